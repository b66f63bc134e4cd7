"""Maps in files: the one that --sigma names, and those that --save-noise and --save-uncertainty write."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from inverse._shared.memory import check_memory
from inverse._shared.progress import stage
from inverse._shared.safe_output import UserError, atomic_file, open_checked

from ..arrays.axes import part_axes, space_axes
from ..arrays.boxes import Box, box_shape, boxes, on_axes, round_up, whole, with_halo
from ..arrays.casting import to_type
from ..arrays.field import Field, NoValidPixel, long_axes_of
from ..arrays.header import Header, as_stored, upright
from ..engine import sigma_map, tiles
from ..engine.stack import Stack
from ..files.convert import check_fits
from ..files.formats import format_by_suffix
from ..files.source import (
    ChunkedTarget,
    Destination,
    Metadata,
    Picture,
    Source,
    Writer,
    errors_named,
    open_as_it_stands,
)
from ..files.stores import Masked, Scratch, Store, Upright, scratch_beside
from ..noise.level import MAP_HALO, deviation_map
from ..noise.model import white_noise
from ..report import Report


class SigmaFile:
    """A map of deviations in any format. Like a mask, it applies to the image as that is displayed."""

    def __init__(self, path: Path) -> None:
        self._name, self._values = f"--sigma {path}", None
        with errors_named(self._name, path):
            self._source = source = open_as_it_stands(path)
            is_large = np.prod(source.headers[0].shape, dtype=float) > sigma_map.MAX_NODES
            if not (is_large and source.streams and source.metadata.orientation == 1):
                self._values = self._read()

    def _read(self) -> Any:
        matrix = self._source.matrix()
        return sigma_map.checked_map(self._source.read_upright() if matrix is None else matrix)

    def aligned_with(self, header: Header, orientation: int, scratch: Scratch | None = None) -> Any:
        """Return the map for an image stored in this `orientation`. With `scratch`, a large one is lazy."""
        try:
            values = self._values
            if values is None:
                dtype = self._source.headers[0].dtype
                values = _lazy(self._source.stores(scratch)[0], dtype) if scratch else self._read()
            values = sigma_map.aligned_with_stack(values, header.displayed(orientation))
        except ValueError as error:
            raise UserError(f"{self._name}: {error}") from None
        return as_stored(values, header.axes, orientation)


def _lazy(store: Store, dtype: np.dtype) -> Any:
    import dask.array as da

    name, shape = f"sigma-{os.urandom(8).hex()}", store.shape
    sides = box_shape(shape, store.chunks or [1] * len(shape), range(len(shape)), tiles.TILE_VALUES)
    chunks = da.core.normalize_chunks(sides, shape)
    pieces = zip(np.ndindex(*map(len, chunks)), boxes(shape, sides))
    return da.Array(
        {(name, *i): (partial(store.__getitem__, box),) for i, box in pieces}, name, chunks, dtype
    )


def writer_for_map(path: Path, headers: Sequence[Header] = ()) -> Writer:
    """Return the writer for a map, after checking that it can hold that of these arrays."""
    format = format_by_suffix(path)
    if not format or not path.name.lower().endswith((".tif", ".tiff", ".npy", ".nii", ".nii.gz")):
        raise UserError(f"{path}: a map cannot be saved as this; use .tif or .npy, or .nii for a scan")
    if len(headers) > 1:
        raise UserError(f"{path}: a map takes one array, and the file holds {len(headers)}")
    writer: Writer = format.load(format.writer)
    for header in headers:
        check_fits(header, format.name, writer.capacity)
    return writer


class MapFile:
    """A map that is being written, box by box."""

    def __init__(self, store: Store) -> None:
        self._store, self._squares, self._count = store, 0.0, 0

    def write(self, box: Box, values: np.ndarray) -> None:
        self._store[box] = values = to_type(values, np.dtype(np.float32))
        known = values[values > 0]
        self._squares += float(np.einsum("i,i", known, known, dtype=float))
        self._count += known.size

    @property
    def rms(self) -> float:
        """That of the values so far, without those of missing pixels and of alpha."""
        return math.sqrt(self._squares / max(self._count, 1))


@contextmanager
def new_map(path: Path, source: Source, header: Header, scratch: Scratch) -> Iterator[MapFile]:
    """Yield an upright map of float32 for the source's array. It appears whole or not at all."""
    writer, metadata, dtype = writer_for_map(path), source.metadata, np.dtype(np.float32)
    # In NIfTI, a scan's map has the scan's own axes whatever --axes says, so that it lies on the result.
    is_scan = not writer.create and metadata.affine is not None and "S" not in source.headers[0].axes
    header = replace(source.headers[0] if is_scan else header, dtype=dtype).displayed(metadata.orientation)
    colour: Any = "grey" if "S" not in header.axes else "RGB" if header.length("S") == 3 else "channels"
    with atomic_file(path) as partial_path:
        if writer.create:
            target = ChunkedTarget(partial_path, Destination(path, dtype, Path, open_checked), scratch, [])
            [[store]] = writer.create(target, [Header(header.shape, dtype, header.axes, colour)], Metadata())
            yield MapFile(store)
        else:
            assert writer.write
            check_memory(f"{path}: it", 2 * header.nbytes, "use .tif or .npy")
            yield MapFile(store := scratch.array(header.shape, dtype))
            with open_checked(partial_path) as file:
                writer.write(file, Picture(store[whole(header.shape)], header, metadata, path.name))


def save_errors(path: Path, source: Source, stack: Stack, reports: dict[str, Report]) -> float:
    """Write the error map of a stack in memory, and return its RMS. `reports` are as for `save_noise`."""
    errors = stack.new_errors()
    for box in stack.part_boxes():
        if report := reports.get(stack.label(box)):
            stack.write_errors(errors, box, report.uncertainty)
    errors = upright(errors, stack.header.axes, stack.orientation)
    with scratch_beside(path) as scratch, new_map(path, source, stack.header, scratch) as file:
        file.write(whole(errors.shape), errors)
    return file.rms


def save_noise(
    path: Path,
    source: Source,
    pixels: Masked,
    header: Header,
    reports: dict[str, Report],
    scratch: Scratch,
    *,
    by_chunks: bool,
) -> None:
    """Write the deviation of each of the source's `pixels`.

    `reports` has the run of each part, by its label. A part without one gets 0, and so does alpha.
    """
    new_file, orientation = new_map(path, source, header, scratch), source.metadata.orientation
    pixels, header = Upright.of(pixels, header, orientation), header.displayed(orientation)
    shape, axes = header.shape, header.axes
    space = [axes.index(letter) for letter in space_axes(header)]
    tile = [n if letter in part_axes(header) else 1 for letter, n in zip(axes, shape)]
    if by_chunks:  # A tile's sides are even, so that it holds whole cells of a Bayer mosaic.
        sides = box_shape(
            [shape[axis] for axis in space], [2] * len(space), range(len(space)), tiles.TILE_VALUES
        )
        tile = list(on_axes([round_up(side, 2) for side in sides], space, tile))
    long_axes = long_axes_of([shape[axis] for axis in space])

    def deviations(box: Box) -> np.ndarray:
        around, inside = with_halo(tuple(box[a] for a in space), [shape[a] for a in space], MAP_HALO, 2)
        block = on_axes(around, space, box)
        stack = Stack.of_masked(pixels[block], header, origin=[s.start for s in block])
        everything, result = whole(stack.pixels.shape), np.zeros(stack.pixels.shape, np.float32)
        if report := reports.get(stack.label(everything)):
            part, origin = stack.part(everything), tuple(around[axis].start for axis in long_axes)
            with suppress(NoValidPixel):
                field = Field(part.image, part.channel_axis, part.mask, long_axes=long_axes, origin=origin)
                noise = report.noise or white_noise(report.sigma, np.eye(len(field.raw)), len(long_axes))
                stack.view(result, everything)[...] = deviation_map(noise, field)
        return result[on_axes(inside, space, everything)]

    pieces = boxes(shape, tile)
    with new_file as file, stage(f"{path.name}: writing", len(pieces), "block") as advance:
        for box in pieces:
            file.write(box, deviations(box))
            advance()
