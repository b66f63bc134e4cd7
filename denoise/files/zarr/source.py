"""Zarr arrays and OME-Zarr images. A result is a copy of the store, with new chunks for its images."""

import logging
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import pairwise, takewhile
from pathlib import Path
from typing import Any

import zarr

from ...arrays.boxes import whole
from ...arrays.header import Header, Pixels
from ..formats import FormatError, store_format
from ..metadata import cleanup
from ..output_folders import RECORD_NAME
from ..scientific.npy import guess_header
from ..source import ChunkedTarget, Levels, Metadata, Source
from ..stores import Scratch, Store
from ..wording import first_few, those_present
from . import ngff
from .array import ZarrArray, nodata_values, update_array_metadata

# zarr opens a group's members together, and asyncio would log the errors of all but the first.
logging.getLogger("asyncio").addHandler(logging.NullHandler())

_METADATA_FILES = ("zarr.json", ".zarray", ".zattrs")
_MALFORMED_ERRORS = (LookupError, TypeError, AttributeError)  # Malformed attributes raise these errors.


class ZarrSource(Source):
    streams = can_change_dtype = True

    def read_headers(self) -> None:
        with self.decoding():
            nodes = dict(_walk(zarr.open(self.path, mode="r"), ""))
            resolved = self.path.resolve()
            parent_stores = list(takewhile(store_format, resolved.parents))
            groups = (nodes[""], *(zarr.open(group, mode="r") for group in parent_stores))
            is_labels = any("image-label" in ngff.attributes(node) for node in groups)
        if is_labels or any(folder.name == "labels" for folder in (resolved, *parent_stores[:-1])):
            self.refuse_labels()
        self.headers = []
        self._pyramids: list[list[str]] = []
        """For each header, the paths of its levels in the store."""
        self._strided: set[str] = set()
        arrays = {name: node for name, node in nodes.items() if isinstance(node, zarr.Array)}
        for name, node in nodes.items():
            if name not in arrays and "labels" not in name.split("/"):
                with self.decoding(*_MALFORMED_ERRORS):
                    self._add_images(name, ngff.attributes(node), arrays)
        if not self.headers:
            self._add_plain_array(arrays)
        with self.decoding(*_MALFORMED_ERRORS, ValueError):
            self.headers = [
                h.with_nodata(nodata_values(arrays[levels[0]]))
                for h, levels in zip(self.headers, self._pyramids)
            ]
        others = sorted(set(arrays) - {level for levels in self._pyramids for level in levels})
        self._other_arrays = first_few(others)
        format_specific = {
            "its attributes": any(node.attrs for node in nodes.values()),
            "the scale of its packed values": any(
                "scale_factor" in arrays[pyramid[0]].attrs for pyramid in self._pyramids
            ),
            "the coarser levels": any(len(levels) > 1 for levels in self._pyramids),
            f"the other arrays ({self._other_arrays})": others,
        }
        self.metadata = Metadata(format_specific=those_present(format_specific))

    def _add_images(self, name: str, attributes: Any, arrays: dict[str, Any]) -> None:
        """Add a header and a pyramid for each OME-Zarr image in the group called `name`."""
        for multiscale in () if "image-label" in attributes else ngff.multiscales(attributes):
            levels = [Path(name, level["path"]).as_posix() for level in multiscale["datasets"]]
            if missing := [level for level in levels if level not in arrays]:
                raise FormatError(f"its metadata lists the array {missing[0]}, which is not in the store")
            self._strided |= {level for i, level in enumerate(levels) if i and ngff.is_strided(multiscale, i)}
            for finer, level in pairwise(levels):
                finer_shape, level_shape = arrays[finer].shape, arrays[level].shape
                if len(finer_shape) != len(level_shape) or not all(
                    0 < n <= o for o, n in zip(finer_shape, level_shape)
                ):
                    raise FormatError(
                        f"level {level} of shape {level_shape} is not a coarser copy of "
                        f"{finer}, {finer_shape}"
                    )
            if existing := next((existing for existing in self._pyramids if levels[0] in existing), None):
                # This is a second pyramid of the same image.
                existing += [level for level in levels if level not in existing]
                continue
            # This is called only to check that the array holds numbers.
            guess_header(arrays[levels[0]].shape, arrays[levels[0]].dtype)
            labels = (channel.get("label") for channel in (attributes.get("omero") or {}).get("channels", ()))
            channels = tuple(str(label) for label in labels if label)
            self.headers.append(replace(ngff.header_of(multiscale, arrays[levels[0]]), channels=channels))
            self._pyramids.append(levels)

    def _add_plain_array(self, arrays: dict[str, Any]) -> None:
        """Add the array of a store that is not OME-Zarr.

        In a group, that is the only array with the most axes, as the others are likely to be coordinates.
        """
        if not arrays:
            raise FormatError("this Zarr group holds no array")
        max_ndim = max(array.ndim for array in arrays.values())
        names = sorted(name for name, array in arrays.items() if array.ndim == max_ndim)
        if len(names) > 1:
            listed, example = first_few(names, 5), self.path / names[0]
            raise FormatError(f"this group holds several arrays ({listed}); name one, as in {example}")
        array = arrays[names[0]]
        header = guess_header(array.shape, array.dtype)
        dimension_names = getattr(array.metadata, "dimension_names", None)
        dimension_names = dimension_names or array.attrs.get("_ARRAY_DIMENSIONS")
        if (axes := ngff.axes_from_names(dimension_names)) and len(axes) == array.ndim:
            colour = "S" in axes and array.shape[axes.index("S")] in (3, 4)
            header = Header(array.shape, array.dtype, axes, "RGB" if colour else "grey")
            header = header if colour else replace(header, axes=axes.replace("S", "C"))
        self.headers, self._pyramids = [header], [names]

    def stores(self, scratch: Scratch | None) -> list[Store]:
        with self.decoding():
            return [ZarrArray.at(self.path / levels[0]) for levels in self._pyramids]

    def read(self) -> list[Pixels]:
        return [array[whole(array.shape)] for array in self.stores(None)]

    @contextmanager
    def rewrite_by_chunks(self, target: ChunkedTarget) -> Iterator[list[Levels]]:
        names = [level for levels in self._pyramids for level in levels]
        _copy_store(self.path, target.path, {self.path / name for name in names})
        if self._other_arrays:
            target.notes.append(f"copied unchanged: {self._other_arrays}")
        removed: list[str] = []
        update_array_metadata(target.path, names, target.to.dtype, removed)
        target.notes.extend(cleanup.removal_notes(removed))
        yield [
            [replace(ZarrArray.at(target.path / level), strided=level in self._strided) for level in levels]
            for levels in self._pyramids
        ]


def _walk(node: Any, name: str) -> Iterator[tuple[str, Any]]:
    """Yield the path and the node of `node` and of everything below it."""
    yield name, node
    if isinstance(node, zarr.Group):
        for key, member in sorted(node.members(), key=lambda item: (len(item[0]), item[0])):
            yield from _walk(member, f"{name}/{key}".lstrip("/"))


def _copy_store(source: Path, target: Path, emptied: set[Path]) -> None:
    """Copy a store, except the chunks of the `emptied` arrays and the permissions, which may be read-only."""
    target.mkdir(exist_ok=True)
    metadata = filter(Path.exists, map(source.joinpath, _METADATA_FILES))
    for path in metadata if source in emptied else source.iterdir():
        if path.is_dir():
            _copy_store(path, target / path.name, emptied)
        elif path.name != RECORD_NAME:
            shutil.copyfile(path, target / path.name)
