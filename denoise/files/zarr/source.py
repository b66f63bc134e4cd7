"""Zarr arrays and OME-Zarr images. A result is a copy of the store with other chunks for its images."""

import logging
import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any, Self

import numpy as np
import zarr

from inverse._safe_output import describe

from ..formats import FormatError, first_few
from ..npy import guessed_header
from ..source import Header, Levels, Metadata, Pixels, Source, Target
from ..stores import Box, Scratch, Store, whole
from . import ngff

# zarr opens a group's members together, and asyncio would log the errors of all but the first.
logging.getLogger("asyncio").addHandler(logging.NullHandler())

_METADATA = ("zarr.json", ".zarray", ".zattrs")
_MALFORMED = (LookupError, TypeError, AttributeError)  # what attributes of another structure lead to


@dataclass(frozen=True)
class ZarrArray:
    """Opened at each use, so that a worker which cannot see the folder fails, and does not make its own."""

    path: Path
    order: tuple[int, ...]
    """Which of our axes each stored axis is."""
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    files: tuple[int, ...]

    @classmethod
    def at(cls, path: Path, order: Sequence[int] = ()) -> Self:
        array = zarr.open_array(path, mode="r")
        order = tuple(order or range(array.ndim))
        shapes = array.shape, array.chunks, array.shards or array.chunks
        return cls(path.absolute(), order, *(tuple(s[i] for i in np.argsort(order)) for s in shapes))

    def __getitem__(self, box: Box) -> np.ndarray:
        array = zarr.open_array(self.path, mode="r")
        try:
            values = np.asarray(array[tuple(box[axis] for axis in self.order)])
        except MemoryError:
            raise
        except Exception as error:  # Codecs meet damage with errors of every class.
            raise FormatError(f"a chunk of the Zarr array cannot be read: {describe(error)}") from None
        return values.transpose(np.argsort(self.order))

    def __setitem__(self, box: Box, values: np.ndarray) -> None:
        if not self.path.is_dir():  # Some versions of zarr would make it.
            raise FileNotFoundError(2, os.strerror(2), str(self.path))
        array = zarr.open_array(self.path, mode="r+")
        array[tuple(box[axis] for axis in self.order)] = values.transpose(self.order)


class ZarrSource(Source):
    streams = True

    def read_headers(self) -> None:
        with self.decoding():
            nodes = dict(_walk(zarr.open(self.path, mode="r"), ""))
            labels = "image-label" in ngff.attributes(nodes[""])
        if labels or self.path.resolve().name == "labels":
            raise FormatError("it holds labels, which must not be smoothed")
        self.headers = []
        self._pyramids: list[list[str]] = []
        """For each header, the paths of its levels in the store."""
        arrays = {name: node for name, node in nodes.items() if isinstance(node, zarr.Array)}
        for name, node in nodes.items():
            if name not in arrays and "labels" not in name.split("/"):
                with self.decoding(*_MALFORMED):
                    self._add_images(name, ngff.attributes(node), arrays)
        if not self.headers:
            self._add_plain(arrays)
        others = sorted(set(arrays) - {level for levels in self._pyramids for level in levels})
        self._others = first_few(others)
        private = {
            "its attributes": any(node.attrs for node in nodes.values()),
            "the coarser levels": any(len(levels) > 1 for levels in self._pyramids),
            f"the other arrays ({self._others})": others,
        }
        self.metadata = Metadata(private=tuple(filter(private.get, private)))

    def _add_images(self, name: str, attributes: Any, arrays: dict[str, Any]) -> None:
        for multiscale in () if "image-label" in attributes else attributes.get("multiscales", ()):
            levels = [Path(name, level["path"]).as_posix() for level in multiscale["datasets"]]
            if missing := [level for level in levels if level not in arrays]:
                raise FormatError(f"its metadata lists the array {missing[0]}, which is not in the store")
            for finer, level in pairwise(levels):
                old, new = arrays[finer].shape, arrays[level].shape
                if len(old) != len(new) or not all(0 < n <= o for o, n in zip(old, new)):
                    raise FormatError(f"level {level} of shape {new} is not a coarser copy of {finer}, {old}")
            if known := next((known for known in self._pyramids if levels[0] in known), None):
                known += [level for level in levels if level not in known]  # Another pyramid on that image.
                continue
            guessed_header(arrays[levels[0]].shape, arrays[levels[0]].dtype)  # It must hold numbers.
            self.headers.append(ngff.header_of(multiscale, arrays[levels[0]]))
            self._pyramids.append(levels)

    def _add_plain(self, arrays: dict[str, Any]) -> None:
        """The array itself, or a group's only one with the most axes: the others are likely coordinates."""
        if not arrays:
            raise FormatError("this Zarr group holds no array")
        most = max(array.ndim for array in arrays.values())
        names = sorted(name for name, array in arrays.items() if array.ndim == most)
        if len(names) > 1:
            listed, example = first_few(names, 5), self.path / names[0]
            raise FormatError(f"this group holds several arrays ({listed}); name one, as in {example}")
        array = arrays[names[0]]
        header = guessed_header(array.shape, array.dtype)
        named = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
        if (axes := ngff.named_axes(named)) and len(axes) == array.ndim:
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
    def rewriting(self, target: Target) -> Iterator[list[Levels]]:
        _copy(self.path, target.path, {self.path / level for levels in self._pyramids for level in levels})
        if self._others:
            target.notes.append(f"copied unchanged: {self._others}")
        yield [[ZarrArray.at(target.path / level) for level in levels] for levels in self._pyramids]


def _walk(node: Any, name: str) -> Iterator[tuple[str, Any]]:
    yield name, node
    if isinstance(node, zarr.Group):
        for key, member in sorted(node.members(), key=lambda item: (len(item[0]), item[0])):
            yield from _walk(member, f"{name}/{key}".lstrip("/"))


def _copy(source: Path, target: Path, emptied: set[Path]) -> None:
    """Without the modes, which may be read-only, and without the chunks of the `emptied` arrays."""
    target.mkdir(exist_ok=True)
    metadata = filter(Path.exists, map(source.joinpath, _METADATA))
    for path in metadata if source in emptied else source.iterdir():
        if path.is_dir():
            _copy(path, target / path.name, emptied)
        else:
            shutil.copyfile(path, target / path.name)
