"""Leica LIF. liffile finds each image's block of memory, and the strides in the XML lay it out.

liffile's own arrays assume that there is no padding, apart from that of some colour pictures.
"""

import logging
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from functools import lru_cache
from itertools import product
from typing import Any, NamedTuple

import liffile
import numpy as np

from ...arrays.header import Pixels, micrometres_in, seconds_in
from ..formats import FormatError
from ..wording import first_few
from .scenes import Index, PlaneReader, Scene, SceneSource

# liffile logs irregularities in the XML. Real faults raise exceptions.
logging.getLogger("liffile").addHandler(logging.NullHandler())

# By DimID. λ and Λ are sweeps of the emission and the excitation, A is a rotation, and M a mosaic's tile.
_AXIS_NAMES = dict(enumerate("XYZTλANQΛML", start=1))
_RED_GREEN_BLUE = [1, 2, 3]  # the values of ChannelTag
_WINDOW_BYTES = 1 << 24


class _Axis(NamedTuple):
    length: int
    stride: int
    """In bytes."""
    origin: float
    step: float
    unit: str


def _image_elements(parent: Any, folder: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the path and element of everything below `parent`. liffile lists only one image of a name."""
    for element in parent.iterfind("Children/Element"):
        yield (path := folder + element.get("Name", "")), element
        yield from _image_elements(element, path + "/")


def _axes(element: Any) -> dict[str, _Axis]:
    """Return the image's axes that are longer than 1, from the slowest in the file to the fastest."""
    axes = []
    for item in element.iterfind("Data/Image/ImageDescription/Dimensions/DimensionDescription"):
        if (length := int(item.get("NumberOfElements"))) > 1:
            step = float(item.get("Length")) / (length - 1)
            axis = _Axis(length, int(item.get("BytesInc")), float(item.get("Origin")), step, item.get("Unit"))
            axes.append((_AXIS_NAMES.get(int(item.get("DimID")), "D" + item.get("DimID")), axis))
    axes.sort(key=lambda pair: -pair[1].stride)
    ends = [(axis.length - 1) * axis.stride for _, axis in axes]
    if len(dict(axes)) < len(axes) or any(a.stride <= sum(ends[i + 1 :]) for i, (_, a) in enumerate(axes)):
        raise FormatError("the LIF file is damaged: the axes of an image overlap")
    return dict(axes)


def _channels(element: Any, pixel_bytes: int) -> tuple[list[list[int]], list[str]]:
    """Return the offsets of each channel's samples, which are one or red, green and blue; and their names."""
    items = element.findall("Data/Image/ImageDescription/Channels/ChannelDescription")
    found = sorted((int(i.get("BytesInc")), int(i.get("ChannelTag")), i.get("LUTName", "")) for i in items)
    triples = [sorted(found[i : i + 3], key=lambda item: item[1]) for i in range(0, len(found), 3)]
    offsets = [[offset for offset, *_ in triple] for triple in triples]
    is_colour = all([tag for _, tag, _ in triple] == _RED_GREEN_BLUE for triple in triples)
    if is_colour and all(max(triple) - min(triple) < pixel_bytes for triple in offsets):
        return offsets, []
    return [[offset] for offset, *_ in found], [name for *_, name in found]


class _Layout(NamedTuple):
    """Where an image's values lie in the file."""

    start: int
    outer: Sequence[Sequence[int]]
    """For each axis outside a plane, the offset of each index."""
    samples: Sequence[int]
    """The offset of each colour within a pixel."""
    rows: _Axis
    columns: _Axis

    def offset(self, index: Index) -> int:
        return sum(offsets[i] for offsets, i in zip(self.outer, index))

    def span(self, rows: int, dtype: np.dtype[Any]) -> int:
        """Return how many bytes these many rows of a plane extend over."""
        last_pixel = (rows - 1) * self.rows.stride + (self.columns.length - 1) * self.columns.stride
        return last_pixel + max(self.samples) + dtype.itemsize


class LifSource(SceneSource):
    def open(self) -> AbstractContextManager[Any]:
        return liffile.LifFile(self.path)

    def scenes(self, file: Any) -> Iterator[Scene]:
        skipped, root = [], file.xml_element.find("Element")
        for path, element in [(root.get("Name", ""), root), *_image_elements(root)]:
            is_image = element.find("Data/Image") is not None
            if is_image and len(axes := _axes(element)) > 1:
                yield self._scene(liffile.LifImage(file, element, path), axes)
            elif is_image or element.find("Data/SingleMoleculeDetection[@IsImage='true']") is not None:
                skipped.append(element.get("Name", ""))
        if skipped:
            self.notes.append(f"lost: what is no image, such as lifetime data: {first_few(skipped)}")

    def _scene(self, image: Any, axes: dict[str, _Axis]) -> Scene:
        element, block, dtype = image.xml_element, image.memory_block, np.dtype(image.dtype)
        if block.offset + block.size > self.path.stat().st_size:
            raise FormatError("the file is truncated")
        # A scan that lacks X or Y, such as an xz or xt scan, has its fastest other axis in that place.
        columns = axes.pop("X" if "X" in axes else [*axes][-1])
        rows = axes.pop("Y" if "Y" in axes else [*axes][-1])
        samples, names = _channels(element, columns.stride)
        emission: list[float] = []
        outer: dict[str, Sequence[int]] = {
            n: range(0, a.length * a.stride, a.stride) for n, a in axes.items()
        }
        if len(samples) == 1 and (sweep := next((name for name in axes if name in ("λ", "Λ")), None)):
            # A sweep of wavelengths stands for channels.
            outer = {"C" if name == sweep else name: offsets for name, offsets in outer.items()}
            stored = range(min(axes[sweep].length, block.size // axes[sweep].stride + 1))
            nanometres = [1e9 * (axes[sweep].origin + i * axes[sweep].step) for i in stored]
            names = [f"{value:.6g} nm" for value in nanometres]
            emission = nanometres if sweep == "λ" else []
        first = min(samples[0])
        if len(samples) > 1:
            outer["C"] = [min(offsets) - first for offsets in samples]
            outer = dict(sorted(outer.items(), key=lambda item: -item[1][1]))
        layout = _Layout(
            block.offset + first, [*outer.values()], [s - first for s in samples[0]], rows, columns
        )
        # The block of an aborted run ends before its last planes.
        room = block.size - first - layout.span(rows.length, dtype)
        candidates = product(*(range(bisect_right(offsets, room)) for offsets in layout.outer))
        acquired = (index for index in candidates if layout.offset(index) <= room)
        sizes = {name: len(offsets) for name, offsets in outer.items()}
        sizes |= {"Y": rows.length, "X": columns.length, "S": len(layout.samples)}
        space = axes | {"Y": rows, "X": columns}
        micrometres = {n: space[n].step * (micrometres_in(space[n].unit) or 0) for n in "ZYX" if n in space}
        seconds = abs(axes["T"].step) * (seconds_in(axes["T"].unit) or 1) if "T" in axes else None
        lens: Any = next((e.attrib for e in element.iter() if "NumericalAperture" in e.attrib), {})
        optics = lens.get("NumericalAperture"), [lens.get("RefractionIndex"), lens.get("Immersion")], emission
        planes = dict.fromkeys(acquired, ((0, rows.length, 0, columns.length),))
        return Scene(layout, image.path, sizes, planes, dtype, micrometres, names, seconds, optics)

    def plane_reader(self, file: Any, scene: Scene) -> PlaneReader:
        layout, dtype, size = scene.key, scene.dtype, self.path.stat().st_size
        strides = layout.rows.stride, layout.columns.stride

        @lru_cache(1)
        def window(number: int) -> np.ndarray:
            """Map the planes that start in one stretch of the file. Mapped pages count as our memory."""
            start = number * _WINDOW_BYTES
            length = min(_WINDOW_BYTES + layout.span(layout.rows.length, dtype), size - start)
            return np.memmap(file.filehandle, np.uint8, "r", start, length)

        def read(index: Index, rows: slice) -> Pixels:
            shape = rows.stop - rows.start, layout.columns.length
            start = layout.start + layout.offset(index) + rows.start * layout.rows.stride
            number, start = divmod(start, _WINDOW_BYTES)
            colours = [np.ndarray(shape, dtype, window(number), start + at, strides) for at in layout.samples]
            return np.stack(colours, axis=-1) if len(colours) > 1 else colours[0]

        return read
