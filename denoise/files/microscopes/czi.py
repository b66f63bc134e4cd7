"""Zeiss CZI, through pylibCZIrw, which joins a mosaic's tiles and leaves out the pyramid."""

import os
import struct
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np
from pylibCZIrw import czi

from ...arrays.header import Pixels, even_step
from ..formats import FormatError
from ..source import UNEVEN_TIMES
from ..unacquired import Tile, area
from .scenes import Index, PlaneReader, Scene, SceneSource

_TYPES = {
    "Gray8": "u1",
    "Gray16": "u2",
    "Gray32Float": "f4",
    "Bgr24": "u1",
    "Bgr48": "u2",
    "Bgr96Float": "f4",
}
_OUTER_AXES = "RIHVBTCZ"
_VERSION = struct.Struct("<32xii")  # It follows the header of the file's first segment.


class _SubBlock(NamedTuple):
    """One tile of one plane, at full resolution."""

    coordinates: dict[str, int]
    tile: Tile
    pixel_type: str
    is_compressed: bool

    @property
    def samples(self) -> int:
        return 3 if self.pixel_type.startswith("Bgr") else 1

    @property
    def nbytes(self) -> int:
        return area([self.tile]) * self.samples * np.dtype(_TYPES[self.pixel_type]).itemsize


def _sub_blocks(file: Any) -> list[_SubBlock]:
    """List the file's directory. Only that tells where each axis starts, and which planes are there."""
    found = []

    def add(_: int, info: Any) -> bool:
        box = info.logicalRect
        tile = box.y, box.y + box.h, box.x, box.x + box.w
        found.append(_SubBlock(info.coordinate.to_dict(), tile, info.pixelType.name, info.compressionModeRaw))
        return True

    file.enumerate_subblocks_subset(add, only_layer0=True)
    if unknown := {block.pixel_type for block in found} - set(_TYPES):
        raise FormatError(f"CZI with pixels of the type {min(unknown)} is not supported")
    return found


def _values(blocks: Sequence[_SubBlock], axis: str) -> list[int]:
    return sorted({block.coordinates.get(axis, 0) for block in blocks})


class CziSource(SceneSource):
    @contextmanager
    def open(self) -> Iterator[Any]:
        with self.path.open("rb") as stream:
            major, minor = _VERSION.unpack(stream.read(_VERSION.size))
            if major != 1:
                raise FormatError(f"CZI version {major}.{minor} is not supported, only version 1")
            # libCZI takes names only as UTF-8, so a name that may be in another encoding is not passed to it.
            name, alias = str(self.path), f"/dev/fd/{stream.fileno()}"
            with czi.open_czi(alias if not name.isascii() and os.path.exists(alias) else name) as file:
                yield file

    def scenes(self, file: Any) -> Iterator[Scene]:
        blocks, root = _sub_blocks(file), ElementTree.fromstring(file.raw_metadata)
        if sum(block.nbytes for block in blocks if not block.is_compressed) > self.path.stat().st_size:
            raise FormatError("the CZI file is damaged: its tiles claim more bytes than it has")
        image = "Metadata/Information/Image/"
        names = {
            int(s.get("Index", -1)): s.get("Name") for s in root.iterfind(image + "Dimensions/S/Scenes/*")
        }
        distances = {
            d.get("Id"): d.findtext("Value") for d in root.iterfind("Metadata/Scaling/Items/Distance")
        }
        micrometres = {axis: 1e6 * float(distances.get(axis) or 0) for axis in "ZYX"}
        seconds, (aperture, immersions) = self._time_step(root), _objective(root)
        described = root.findall(image + "Dimensions/Channels/Channel")
        channels = _values(blocks, "C")
        # The subset of a file may keep its channels' numbers, and describe only those channels.
        elements = dict(zip(channels, described) if len(channels) == len(described) else enumerate(described))
        # The channels of a series share a pixel type. If the file's do not, each is a series.
        has_mixed_types = len({block.pixel_type for block in blocks}) > 1
        groups = defaultdict(list)
        for block in blocks:
            channel = block.coordinates.get("C", 0) if has_mixed_types else 0
            groups[block.coordinates.get("S"), channel].append(block)
        has_scenes = len(_values(blocks, "S")) > 1
        ranges: dict[str, Sequence[int]] = {}
        for axis in _OUTER_AXES if blocks else "":
            values = _values(blocks, axis)
            ranges[axis] = range(values[0], values[-1] + 1) if axis in "TZ" else values
        for (scene, channel), own in sorted(groups.items(), key=lambda item: (item[0][0] or 0, item[0][1])):
            axes = ranges | {"C": [channel] if has_mixed_types else channels}
            tops, bottoms, lefts, rights = zip(*(block.tile for block in own))
            top, left, planes = min(tops), min(lefts), defaultdict(list)
            for block in own:
                index = tuple(values.index(block.coordinates.get(axis, 0)) for axis, values in axes.items())
                planes[index].append(tuple(e - start for e, start in zip(block.tile, (top, top, left, left))))
            pixel_type = own[0].pixel_type
            sizes = {axis: len(values) for axis, values in axes.items()}
            sizes |= {"Y": max(bottoms) - top, "X": max(rights) - left, "S": own[0].samples}
            known = [elements[c] for c in axes["C"] if c in elements]
            yield Scene(
                (scene, top, left, axes, pixel_type),
                names.get(scene or 0) or (f"scene {(scene or 0) + 1}" if has_scenes else ""),
                sizes,
                planes,
                np.dtype(_TYPES[pixel_type]),
                micrometres,
                [element.get("Name") or element.get("Id", "") for element in known],
                seconds,
                (aperture, immersions, [element.findtext("EmissionWavelength") for element in known]),
            )

    def _time_step(self, root: Any) -> float | None:
        """Return the seconds between time points, which are given as an interval or as a list."""
        positions = "Metadata/Information/Image/Dimensions/T/Positions/"
        if increment := root.findtext(positions + "Interval/Increment"):
            return float(increment)
        times = [float(time) for time in (root.findtext(positions + "List/Offsets") or "").split()]
        if not (step := even_step(np.diff(times))) and len(times) > 1:
            self.lost.append(UNEVEN_TIMES)
        return step

    def plane_reader(self, file: Any, scene: Scene) -> PlaneReader:
        number, top, left, axes, pixel_type = scene.key

        def read(index: Index, rows: slice) -> Pixels:
            plane = {axis: values[i] for (axis, values), i in zip(axes.items(), index)}
            region = (left, top + rows.start, scene.sizes["X"], rows.stop - rows.start)
            return file.read(region, plane, number, pixel_type=pixel_type)[..., ::-1]  # Blue comes first.

        return read


def _objective(root: Any) -> tuple[str | None, list[str | None]]:
    """Return the NA of the objective that was used, and what the file says of its immersion."""
    settings = "Metadata/Information/Image/ObjectiveSettings/"
    used = [reference.get("Id") for reference in root.iterfind(settings + "ObjectiveRef")]
    lenses = root.findall("Metadata/Information/Instrument/Objectives/Objective")
    lens = min(lenses, key=lambda lens: lens.get("Id") not in used, default=ElementTree.Element("Objective"))
    immersions = [root.findtext(settings + key) for key in ("RefractiveIndex", "Medium")]
    return lens.findtext("LensNA"), [*immersions, lens.findtext("Immersion")]
