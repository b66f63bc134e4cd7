"""OME-Zarr's metadata (OME-NGFF 0.1 to 0.6), and the axis names of plain Zarr arrays."""

import math
import re
from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import Any

from inverse._shared.safe_output import printable

from ...arrays.header import Header, micrometres_in
from ...arrays.xarray import AXIS_LETTERS
from ..formats import FormatError

_AXIS_ORDER = "TCZYX"
_KNOWN_VERSIONS = r"0\.[1-6](?!\d)"  # and their drafts, such as 0.6.dev2
_CHANNEL_COLOURS = ("00FF00", "FF00FF", "00FFFF", "FF0000", "0000FF", "FFFF00")


def attributes(group: Any) -> Mapping[str, Any]:
    """Return a group's OME attributes. From version 0.5 on, they are under the key "ome"."""
    return group.attrs.get("ome", group.attrs)


def multiscales(attributes: Mapping[str, Any]) -> list[Mapping[str, Any]]:
    """Return a group's images, each described as versions 0.4 and 0.5 do. Refuse an unknown version."""
    entries = attributes.get("multiscales", ())
    for entry in entries:
        version = str(entry.get("version") or attributes.get("version") or "0.1")
        if not re.match(_KNOWN_VERSIONS, version):
            raise FormatError(f"OME-Zarr {version} is not supported, only versions 0.1 to 0.6")
    return [_without_coordinate_systems(e) if "coordinateSystems" in e else e for e in entries]


def _without_coordinate_systems(multiscale: Mapping[str, Any]) -> Mapping[str, Any]:
    """Convert from version 0.6, where an image has the axes of the system that its levels are mapped to.

    The image's own transformations lead on to other systems, so they do not count.
    """
    datasets = []
    for dataset in multiscale["datasets"]:
        transformation = dataset["coordinateTransformations"][0]
        steps = transformation.get("transformations", [transformation])
        datasets.append({"path": dataset["path"], "coordinateTransformations": steps})
    output = transformation["output"]
    systems = {system["name"]: system["axes"] for system in multiscale["coordinateSystems"]}
    axes = systems[output if isinstance(output, str) else output["name"]]
    return {"axes": axes, "datasets": datasets, "type": multiscale.get("type")}


def axes_from_names(names: Sequence[Any] | None) -> str | None:
    """Return the axis letters for a plain array's dimension names, or None unless all are understood."""
    axes = "".join(AXIS_LETTERS.get(str(name).lower(), "?") for name in names or ())
    return axes if "?" not in axes and set(axes) & set("ZYX") and len(set(axes)) == len(axes) else None


def header_of(multiscale: Mapping[str, Any], array: Any) -> Header:
    """Return the header of an OME-Zarr image, from its "multiscales" entry and its finest array."""
    axes = [{"name": a} if isinstance(a, str) else a for a in multiscale.get("axes", "tczyx"[-array.ndim :])]
    if len(axes) != array.ndim:
        raise FormatError(f"its metadata names {len(axes)} axes, but the image has the shape {array.shape}")
    letters_by_name = [AXIS_LETTERS.get(axis["name"].lower(), "T") for axis in axes]
    space = [
        i
        for i, axis in enumerate(axes)
        if axis.get("type", letters_by_name[i] in "ZYX" and "space") == "space"
    ]
    if not 1 <= len(space) <= 3:
        raise FormatError(f"its metadata names {len(space)} axes of space, and there must be 1 to 3")
    letters = [
        "C" if "channel" in (a.get("type"), a["name"]) or n == "C" else "T"
        for a, n in zip(axes, letters_by_name)
    ]
    space_letters = [letters_by_name[i] for i in space]
    if len(set(space_letters) & set("ZYX")) < len(space):
        space_letters = list("ZYX"[-len(space) :])
    for i, letter in zip(space, space_letters):
        letters[i] = letter

    owners = multiscale, multiscale["datasets"][0]
    scales = [t["scale"] for o in owners for t in o.get("coordinateTransformations") or () if "scale" in t]
    units = [micrometres_in(axes[i].get("unit")) for i in space]
    sizes = [abs(math.prod(scale[i] for scale in scales)) * (unit or 1) for i, unit in zip(space, units)]
    spacing = {letters[i]: size for i, size in zip(space, sizes) if scales and 0 < size < math.inf}
    header = Header(array.shape, array.dtype, "".join(letters), spacing=spacing, micrometres=all(units))
    for i, axis in enumerate(axes):
        if axis.get("type") == "time" and scales:
            header = header.with_time_step(math.prod(scale[i] for scale in scales), axis.get("unit"))
    return header


def is_strided(multiscale: Mapping[str, Any], index: int) -> bool:
    """Return whether level `index` subsamples the image, rather than averaging blocks of it.

    It does if its first pixel lies on the image's first pixel, and not in the middle of the first block.
    """
    base_shift, level_shift = (
        [
            t["translation"]
            for t in multiscale["datasets"][i].get("coordinateTransformations") or ()
            if "translation" in t
        ]
        for i in (0, index)
    )
    if level_shift:
        return level_shift == base_shift or not (base_shift or any(level_shift[0]))
    return str(multiscale.get("type")).lower().startswith(("nearest", "stride", "subsampl"))


def _axes_of(header: Header) -> str:
    return header.axes.replace("Q", "T").replace("S", "C")


def can_hold(header: Header) -> bool:
    """Return whether OME-Zarr can hold an array with these axes."""
    axes = _axes_of(header)
    return len(set(axes)) == len(axes) and len(set(axes) & set("ZYX")) > 1


def image_attributes(header: Header, name: str) -> tuple[dict[str, Any], tuple[int, ...]]:
    """Return the attributes of a new image, and the order of its axes."""
    axes = _axes_of(header)
    ordered = sorted(axes, key=_AXIS_ORDER.index)
    entries = [
        {"name": a.lower(), "type": {"T": "time", "C": "channel"}.get(a, "space")}
        | ({"unit": "micrometer"} if header.micrometres and a in header.spacing else {})
        | ({"unit": "second"} if header.seconds and a == "T" else {})
        for a in ordered
    ]
    steps = {**header.spacing, "T": header.seconds or 1.0}
    scale = {"type": "scale", "scale": [steps.get(a, 1.0) for a in ordered]}
    datasets = [{"path": "0", "coordinateTransformations": [scale]}]
    multiscale = {"name": printable(header.name or name), "axes": entries, "datasets": datasets}
    ome: dict[str, Any] = {"version": "0.5", "multiscales": [multiscale]}
    if "S" not in header.axes and len(header.channels) == header.length("C"):
        colours = cycle(_CHANNEL_COLOURS if len(header.channels) > 1 else ["FFFFFF"])
        # Each channel also needs a window, which can be set only once there are pixels.
        channels = [{"label": printable(label), "color": c} for label, c in zip(header.channels, colours)]
        ome["omero"] = {"channels": channels}
    return {"ome": ome}, tuple(map(axes.index, ordered))
