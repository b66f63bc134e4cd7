"""Write a result, either into a copy of its source or through another format's writer."""

import shutil
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from inverse._shared.safe_output import (
    UserError,
    atomic_files,
    check_output,
    open_checked,
    reporting_write_errors,
)

from ..arrays.boxes import whole
from ..arrays.casting import can_hold
from ..arrays.header import Header, Pixels, inverse_orientation
from .convert import check_fits, check_type, fit_metadata, fit_to_format, upright_metadata
from .formats import RAW, Format, format_by_suffix, store_format
from .gzip_files import has_gzip_suffix
from .metadata import cleanup
from .output_folders import atomic_folder, check_replaceable, write_record
from .source import ChunkedTarget, Destination, Levels, Metadata, Picture, Source, Writer
from .stores import Scratch, Upright
from .unacquired import with_zero_as_nodata


def _with_dtype(header: Header, dtype: np.dtype[Any] | None) -> Header:
    """Return the header with this dtype. Refuse a dtype that cannot hold its missing-data values."""
    if dtype is None or dtype.name == header.dtype.name:
        return header
    if lost := [mark for mark in header.nodata if not can_hold(dtype, mark)]:
        raise UserError(f"--dtype {dtype} cannot hold {lost[0]:g}, which marks missing data")
    return replace(header, dtype=dtype, white=None, nodata=()).with_nodata(header.nodata)


def needs_conversion(source: Source, format: Format, dtype: np.dtype[Any] | None) -> bool:
    """Return whether the result goes through the format's writer, rather than into a copy of the source."""
    retyped = dtype is not None and any(dtype.name != header.dtype.name for header in source.results)
    is_own = format is source.format or format.rewrites == source.format.name
    return not is_own or (retyped and not source.can_change_dtype)


def check_format_can_hold(
    format: Format, source: Source, headers: Sequence[Header], dtype: np.dtype[Any] | None
) -> None:
    """Refuse, from the headers alone, a format that cannot hold the result."""
    if not format.writer:
        raise UserError(f"{format.name} is read but not written; choose another with --format or -o")
    writer = format.load(format.writer)
    if any(header.dtype.kind == "c" for header in source.results):
        if not writer.capacity.holds_complex:
            raise UserError(f"{format.name} cannot hold complex values here; write .npy or .nii")
        if dtype is not None:
            raise UserError("complex values keep their type; leave out --dtype")
    if dtype is not None and source.holds_mosaic and dtype != source.results[0].dtype:
        raise UserError(
            f"{source.format.name} is developed to {source.results[0].dtype}, so it takes no --dtype"
        )
    if dtype is not None:
        check_type(dtype, format.name, writer.capacity)
    if needs_conversion(source, format, dtype) and not format.is_store:  # A store holds any arrays.
        if not writer.write:
            raise UserError(
                f"{format.name} is written only from {format.rewrites or format.name}; choose another format"
            )
        if len(headers) > 1 and not writer.capacity.several:
            other = source.format.name if source.format.writer else "TIFF"
            raise UserError(f"its {len(headers)} arrays cannot be written as {format.name}; write {other}")
        for header in headers:
            check_fits(header, format.name, writer.capacity)


class Output:
    """The output for one source's result, in `dtype` if that is given.

    The constructor refuses a result that the format cannot hold. `output_for` maps another input file of the
    same set to its output path. `history` is as for a `Picture`.
    """

    def __init__(
        self,
        path: Path,
        source: Source,
        headers: Sequence[Header],
        dtype: np.dtype[Any] | None = None,
        output_for: Callable[[Path], Path] | None = None,
        history: str = "",
    ) -> None:
        self._path, self._source, self._dtype, self._history = path, source, dtype, history
        self._output_for = output_for or (lambda other: path.with_name(other.name))
        self.format = format = store_format(path) or format_by_suffix(path) or source.format
        self._needs_conversion = needs_conversion(source, format, dtype)
        if format.is_store and path.is_dir() and not store_format(path) and any(path.iterdir()):
            raise UserError(f"{path}: this folder is not a {format.name} store, so it will not be replaced")
        check_output(path, source.members, folder=format.is_store)
        if format.is_store:
            check_replaceable(path)
        keep_user_axes = source.format.holds == "arrays" or format.is_store
        keep_user_axes = keep_user_axes or (
            self._needs_conversion and all(header.guessed for header in source.results)
        )
        first, *others = (
            _with_dtype(header, dtype) for header in (headers if keep_user_axes else source.results)
        )
        if first.colour == "RGB" and first.length("S") - first.extras == 4:
            first = replace(first, extras=1, alpha="straight")
        self.headers = [first, *others]
        check_format_can_hold(format, source, self.headers, dtype)

    @property
    def _writer(self) -> Writer:
        return self.format.load(self.format.writer)

    @property
    def streams(self) -> bool:
        """Whether the output can be written by chunks, without being in memory whole."""
        return (
            bool(self._writer.create) if self._needs_conversion else self._source.streams_to(self._path.name)
        )

    def _destination(self, stack: ExitStack) -> Destination:
        """Return a destination whose files appear when `stack` closes, and only if all were written."""
        add = stack.enter_context(atomic_files())

        def open_new(path: Path) -> IO[bytes]:
            if path != self._path:
                check_output(path, self._source.members)
            stack.enter_context(reporting_write_errors(path))
            return open_checked(add(path))

        return Destination(self._path, self._dtype, self._output_for, open_new, self._history)

    def _fit_pictures(self, arrays: Sequence[Pixels], to: Destination, notes: list[str]) -> list[Picture]:
        """Fit each array to the output format, and add to `notes` what that changed."""
        metadata, pictures = self._cleaned_metadata(notes), []
        for index, (pixels, header) in enumerate(zip(arrays, self.headers, strict=True)):
            if self._writer.capacity.marks and index in self._source.masks:
                header = with_zero_as_nodata(header, pixels, self._source.masks[index])
            picture, fit_notes = fit_to_format(
                Picture(pixels, header, metadata, to.path.name), self.format.name, self._writer.capacity
            )
            pictures.append(replace(picture, history=to.history))
            notes += fit_notes
        if (
            self._dtype == np.uint16
            and self._writer.capacity.bits
            and self._source.results[0].dtype == np.uint8
        ):
            notes.append("the values keep their units, so in 16 bits the picture looks dark")
        return pictures

    def _cleaned_metadata(self, notes: list[str]) -> Metadata:
        """Return the source's metadata without the fields that described the old pixels; add to `notes`."""
        removed: list[str] = []
        metadata = cleanup.clean_metadata(self._source.metadata, removed)
        if self._source.format.name == RAW:
            notes.append(f"developed to {self.format.name}; denoise --format dng keeps it raw")
        elif not self._source.format.writer:
            ome = self.format.name == "TIFF" and metadata.instrument
            kind = "OME-TIFF, with its calibration" if ome else self.format.name
            notes.append(f"{self._source.format.name} is read but not written, so the result is {kind}")
        notes += cleanup.removal_notes(removed) if "exif" in self._writer.capacity.blocks else []
        return metadata

    def write(self, arrays: Sequence[Pixels], *, changed: bool = True) -> list[str]:
        """Write the file whole or not at all. Return notes on what changed besides the pixels."""
        source, notes = self._source, list[str]()
        is_packed_alike = has_gzip_suffix(source.path.name) == has_gzip_suffix(self._path.name)
        with ExitStack() as stack:
            to = self._destination(stack)
            with to.open(self._path) as file:
                if self._needs_conversion:
                    assert self._writer.write, "a store goes by chunks"
                    self._writer.write(file, *self._fit_pictures(source.develop(arrays), to, notes))
                elif changed or self._dtype is not None or not (source.may_be_copied and is_packed_alike):
                    notes += source.rewrite(arrays, file, to)
                else:
                    with source.path.open("rb") as original:  # Encoding again could only lose quality.
                        shutil.copyfileobj(original, file)
        return list(dict.fromkeys(notes))

    @contextmanager
    def by_chunks(self, scratch: Scratch, notes: list[str]) -> Iterator[list[Levels]]:
        """Yield the stores to fill for each array, which lie in the source's orientation.

        The output appears only if the `with` block succeeds.
        """
        source = self._source
        if not self.streams:
            stores = [scratch.array(header.shape, header.dtype) for header in self.headers]
            yield [[store] for store in stores]
            notes += self.write([store[whole(store.shape)] for store in stores])
            return
        with ExitStack() as stack:
            to = self._destination(stack)
            if self.format.is_store:
                partial = stack.enter_context(atomic_folder(self._path))
            else:
                with to.open(self._path) as file:
                    partial = Path(file.name)
            target = ChunkedTarget(partial.absolute(), to, scratch, notes)
            if self._needs_conversion and (create := self._writer.create):
                orientation, capacity = source.metadata.orientation, self._writer.capacity
                metadata = upright_metadata(self._cleaned_metadata(notes))
                metadata = fit_metadata(metadata, self.headers[0], self.format.name, capacity, notes)
                headers = [header.displayed(orientation) for header in self.headers]
                levels = create(target, headers, metadata)
                yield [
                    [Upright.of(store, header, inverse_orientation(orientation)) for store in stores]
                    for stores, header in zip(levels, headers, strict=True)
                ]
                self._writer.finish(levels)
            else:
                with source.rewrite_by_chunks(target) as levels:
                    yield levels
            if self.format.is_store:
                write_record(partial, levels[0][0].path)
