"""The base for microscope makers' formats: scenes with any axes, cut into series that OME-TIFF can hold."""

import math
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...arrays.boxes import Box, boxes, extent, whole
from ...arrays.header import Header, Pixels
from .. import unacquired
from ..source import Metadata, Source, check_real
from ..stores import PixelMask, Scratch, Store
from ..unacquired import Gaps, Tile

Index = tuple[int, ...]
"""An index along each axis that lies outside a plane."""
PlaneReader = Callable[[Index, slice], Pixels]
"""Reads some rows of the plane at an index. The result may be a view of the open file."""

_BAND_PIXELS = 1 << 26  # A slide's plane may not fit in memory, so it is read in bands.


@dataclass(frozen=True)
class Scene:
    """One scene of a microscope file."""

    key: Any
    """Whatever the format's reader needs to find the scene again."""
    name: str
    sizes: Mapping[str, int]
    """The planned length of each axis: T, C, Z and any others in any order, then Y, X and perhaps S."""
    planes: Mapping[Index, Sequence[Tile]]
    """The planes that were acquired, each with its tiles."""
    dtype: np.dtype[Any]
    micrometres: Mapping[str, float | None]
    channels: Sequence[str] = ()
    seconds: float | None = None
    optics: tuple[Any, Sequence[Any], Sequence[Any]] = (None, (), ())
    """The arguments of `Header.with_optics`."""

    @property
    def outer_sizes(self) -> dict[str, int]:
        return {axis: n for axis, n in self.sizes.items() if axis not in ("Y", "X", "S")}


class _Series(NamedTuple):
    """One array that is cut from a scene."""

    scene: Scene
    header: Header
    planes: Mapping[Index, Index]
    """For each acquired plane of the array, its index in the scene."""


def _split(scene: Scene) -> Iterator[_Series]:
    """Yield one series for each position, tile, angle or other index that OME-TIFF has no axis for.

    A series runs from its first to its last acquired time point and slice.
    """
    outer, groups = scene.outer_sizes, defaultdict(list)
    split = {i: axis for i, axis in enumerate(outer) if axis not in ("T", "C", "Z") and outer[axis] > 1}
    for index in scene.planes:
        groups[tuple(index[i] for i in split)].append(index)
    for fixed, indices in sorted(groups.items()):
        spans = {
            axis: range(outer[axis]) if axis == "C" else range(min(along), max(along) + 1)
            for axis, along in zip(outer, zip(*indices))
        }
        kept = [(i, span) for i, span in enumerate(spans.values()) if len(span) > 1]
        sizes = {axis: len(span) for axis, span in spans.items() if len(span) > 1}
        sizes |= {axis: n for axis, n in scene.sizes.items() if axis in ("Y", "X") or (axis == "S" and n > 1)}
        name = " ".join([scene.name, *(f"{axis}{i + 1}" for axis, i in zip(split.values(), fixed))]).strip()
        colour: Any = "RGB" if "S" in sizes else "grey"
        header = Header(tuple(sizes.values()), check_real(scene.dtype), "".join(sizes), colour)
        header = replace(header, name=name, channels=tuple(scene.channels)).with_time_step(scene.seconds)
        header = header.with_spacing(scene.micrometres, 1.0).with_optics(*scene.optics)
        yield _Series(scene, header, {tuple(at[i] - span.start for i, span in kept): at for at in indices})


class SceneSource(Source):
    """A microscope file. It is read a plane at a time, so that a file of any size can be done by chunks."""

    streams = True

    @abstractmethod
    def open(self) -> AbstractContextManager[Any]:
        """Open the file with the format's library."""

    @abstractmethod
    def scenes(self, file: Any) -> Iterator[Scene]:
        """Yield each scene in the open file. They may add to `lost`."""

    @abstractmethod
    def plane_reader(self, file: Any, scene: Scene) -> PlaneReader:
        """Return the function that reads a scene's planes from the open file."""

    def read_headers(self) -> None:
        self.lost = ["the instrument's other settings"]
        with self.decoding(), self.open() as file:
            scenes = list(self.scenes(file))
        planned = sum(math.prod(scene.outer_sizes.values()) for scene in scenes)
        acquired = sum(len(scene.planes) for scene in scenes)
        unacquired.check_plan(planned, acquired)
        self._series = [series for scene in scenes for series in _split(scene)]
        self.headers = [series.header for series in self._series]
        kept = sum(math.prod(header.shape[: header.axes.index("Y")]) for header in self.headers)
        if kept < planned:
            self.notes.append(
                f"{planned - kept:,} of {planned:,} planes were never acquired, and are left out"
            )
        if acquired < kept:
            self.notes.append(unacquired.missing_note(kept - acquired, kept))
        self._gaps = {i: gaps for i, series in enumerate(self._series) if (gaps := self._find_gaps(series))}
        self.masks = {i: PixelMask(gaps, gaps.shape) for i, gaps in self._gaps.items()}
        self.metadata = Metadata(format_specific=tuple(dict.fromkeys(self.lost)), instrument=True)

    def _find_gaps(self, series: _Series) -> Gaps | None:
        """Return the mask of the planes and tiles that a series lacks, or None if it is complete."""
        scene, header, planes = series
        shape = tuple(1 if axis == "S" else n for axis, n in zip(header.axes, header.shape))
        height, width = header.length("Y"), header.length("X")
        tiles = {index: scene.planes[in_scene] for index, in_scene in planes.items()}
        unacquired.check_plan(math.prod(shape), sum(map(unacquired.area, tiles.values())), "pixels")
        if not all(unacquired.covers(layout, height, width) for layout in set(map(tuple, tiles.values()))):
            self.notes.append("what no tile of the mosaic covers is missing data, and stays empty")
        elif len(planes) * height * width == math.prod(shape):
            return None
        return Gaps(shape, tiles)

    def _read_into(self, allocate: Callable[[tuple[int, ...], np.dtype[Any]], Any]) -> list[Any]:
        """Read each series into an array or store of zeros made by `allocate`. Missing floats become NaN."""
        stores = [allocate(header.shape, header.dtype) for header in self.headers]
        with self.decoding(), self.open() as file:
            for number, (store, (scene, header, planes)) in enumerate(zip(stores, self._series)):
                read, outer_ndim = self.plane_reader(file, scene), header.axes.index("Y")
                gaps = self._gaps.get(number) if header.dtype.kind == "f" else None
                height, *inner = header.shape[outer_ndim:]
                bands = boxes([height], [max(_BAND_PIXELS // header.length("X"), 1)])
                for index in np.ndindex(header.shape[:outer_ndim]) if gaps else planes:
                    for (rows,) in bands:
                        box: Box = (*(slice(i, i + 1) for i in index), rows, *whole(inner))
                        if index in planes:
                            values = read(planes[index], rows).reshape(extent(box))
                        else:
                            values = np.zeros(extent(box), header.dtype)
                        store[box] = np.where(gaps[box], np.nan, values) if gaps else values
        return stores

    def read(self) -> list[Pixels]:
        return self._read_into(np.zeros)

    def stores(self, scratch: Scratch) -> list[Store]:
        return self._read_into(scratch.array)
