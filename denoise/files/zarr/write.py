"""New Zarr stores, for pixels that come from another format."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.codecs import BloscCodec

from ...arrays.casting import type_limits
from ...arrays.header import Header
from ..source import Capacity, ChunkedTarget, Levels, Metadata, Writer
from . import ngff
from .array import ZarrArray

# The side of a new array's chunks, for each number of spatial axes.
_CHUNK_SIDES = {1: 1 << 18, 2: 512, 3: 64}
_WINDOW_SIDE = 512  # A channel is displayed with the range of a central region that is this wide.


def create(target: ChunkedTarget, headers: Sequence[Header], metadata: Metadata) -> list[Levels]:
    """Create a store to fill. It is OME-Zarr if its name ends in .ome.zarr, or if it is calibrated."""
    path, name, notes = target.path, target.to.path.name, target.notes
    wants_ome = name.lower().endswith(".ome.zarr") or any(h.spacing or h.seconds for h in headers)
    if len(headers) == 1:
        return [[_create_image(path, name, headers[0], wants_ome, notes)]]
    collection: Any = {"ome": {"version": "0.5", "bioformats2raw.layout": 3}}
    zarr.create_group(path, attributes=collection if wants_ome else {})
    return [
        [_create_image(path / str(i), name, header, wants_ome, notes)] for i, header in enumerate(headers)
    ]


def _window(array: Any, channel: int) -> dict[str, float]:
    """Return the range of a channel's type, and that of the values in the middle of its middle plane."""
    lengths = dict(zip(array.metadata.dimension_names, array.shape))
    place: dict[str, Any] = {name: n // 2 for name, n in lengths.items()} | {"c": channel}
    for name in set("yx") & set(lengths):
        place[name] = slice(max(place[name] - _WINDOW_SIDE // 2, 0), place[name] + _WINDOW_SIDE // 2)
    values = np.asarray(array[tuple(map(place.get, lengths))], float)
    values = values[np.isfinite(values)]
    start, end = (values.min(), values.max()) if values.size else (0, 1)
    low, high = (start, end) if array.dtype.kind == "f" else type_limits(array.dtype)
    return {"min": float(low), "max": float(high), "start": float(start), "end": float(end)}


def _set_windows(images: list[Levels]) -> None:
    """Give each named channel of an OME-Zarr image the range of values that viewers are to display."""
    for path in (levels[0].path for levels in images if levels[0].path.name == "0"):
        group = zarr.open_group(path.parent, mode="r+")
        if "omero" in (ome := ngff.attributes(group)):
            for index, channel in enumerate(ome["omero"]["channels"]):
                channel["window"] = _window(group["0"], index)
            group.attrs["ome"] = dict(ome)


WRITER = Writer(
    None,
    Capacity(blocks=(), marks=True, calibration=True, time_step=True, calibrates=ngff.can_hold),
    create,
    _set_windows,
)


def _create_image(path: Path, name: str, header: Header, ome: bool, notes: list[str]) -> ZarrArray:
    axes, order = header.axes.replace("Q", "T"), tuple(range(len(header.shape)))
    if ome and ngff.can_hold(header):
        attributes, order = ngff.image_attributes(header, name.partition(".")[0])
        zarr.create_group(path, attributes=attributes)
        path, axes = path / "0", axes.replace("S", "C")
        spacing_remark = ", with its voxel sizes" * bool(header.spacing)
        notes.append(f"written as OME-Zarr in the order {''.join(axes[i] for i in order)}{spacing_remark}")
    elif ome:
        notes.append(f"OME-Zarr cannot hold the axes {axes}: written as a plain array")
    name_axes = len(set(axes)) == len(axes) and (ome or not header.guessed)
    side = _CHUNK_SIDES[sum(a in "ZYX" and n > 1 for a, n in zip(axes, header.shape)) or 1]
    chunks = [min(n, side) if a in "ZYX" else n if a == "S" else 1 for a, n in zip(axes, header.shape)]
    zarr.create_array(
        path,
        shape=tuple(header.shape[i] for i in order),
        dtype=header.dtype.newbyteorder("="),
        chunks=tuple(chunks[i] for i in order),
        compressors=BloscCodec(cname="zstd", clevel=1, shuffle="shuffle"),
        fill_value=header.nodata[0] if header.nodata else 0,
        attributes={"missing_value": header.nodata[0]} if header.nodata else None,
        dimension_names=[axes[i].lower() for i in order] if name_axes else None,
    )
    return ZarrArray.at(path, order)
