"""A TIFF series' voxel sizes, time step, names and optics, from OME-XML or ImageJ's or Zeiss's metadata."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from ...arrays.header import Header, even_step, micrometres_in, seconds_in


def to_float(value: Any) -> float | None:
    """Convert a tag's value, which may be a fraction, to a float; or return None."""
    try:
        return float(value[0] / value[1] if isinstance(value, tuple) else value)
    except (TypeError, ValueError, ZeroDivisionError):
        return None


def calibrated(header: Header, tiff: Any, page: Any, ome_root: Element | None, index: int) -> Header:
    """Add to the header of series number `index` what the file's metadata say of it."""
    if ome_root is not None and (images := ome_root.findall("{*}Image/{*}Pixels/..")):
        return _from_ome(header, ome_root, images[min(index, len(images) - 1)])
    if tiff.is_lsm:
        lsm = tiff.lsm_metadata
        header = _with_sizes(header, {axis: (lsm.get("VoxelSize" + axis), "m") for axis in "ZYX"})
        return header.with_time_step(lsm.get("TimeIntervall"))
    return _from_imagej(header, tiff.imagej_metadata, page) if tiff.imagej_metadata else header


def _with_sizes(header: Header, sizes: Mapping[str, tuple[Any, Any]]) -> Header:
    """Add voxel sizes, each given with its unit. They are in micrometres if all the units are known."""
    lengths = {
        axis: abs(to_float(size) or 0) * (micrometres_in(unit) or 1) for axis, (size, unit) in sizes.items()
    }
    spacing = {axis: length for axis, length in lengths.items() if 0 < length < np.inf}
    return replace(header, spacing=spacing, micrometres=all(micrometres_in(u) for _, u in sizes.values()))


def _from_ome(header: Header, root: Element, image: Element) -> Header:
    pixels = image.findall("{*}Pixels")[0]
    sizes = {a: (pixels.get(f"PhysicalSize{a}"), pixels.get(f"PhysicalSize{a}Unit", "µm")) for a in "ZYX"}
    header = _with_sizes(header, sizes)
    if step := to_float(pixels.get("TimeIncrement")):
        header = header.with_time_step(step, pixels.get("TimeIncrementUnit", "s"))
    else:
        header = header.with_time_step(even_step(np.diff(_plane_times(pixels))))
    channels = pixels.findall("{*}Channel")
    if all(names := tuple(channel.get("Name", "") for channel in channels)):
        header = replace(header, channels=names)
    nanometres = (1e3 * (micrometres_in(c.get("EmissionWavelengthUnit", "nm")) or 0) for c in channels)
    emission = [(to_float(c.get("EmissionWavelength")) or 0) * unit for c, unit in zip(channels, nanometres)]
    settings = next((element.attrib for element in image.iterfind("{*}ObjectiveSettings")), {})
    lenses = [element.attrib for element in root.iterfind("{*}Instrument/{*}Objective")]
    lens = next((lens for lens in lenses if len(lenses) == 1 or lens.get("ID") == settings.get("ID")), {})
    immersions = settings.get("RefractiveIndex"), settings.get("Medium"), lens.get("Immersion")
    return header.with_optics(lens.get("LensNA"), immersions, emission)


def _plane_times(pixels: Element) -> list[float]:
    """Return when each time point began, in seconds, if the planes have times of their own."""
    times = defaultdict(list)
    for plane in pixels.iterfind("{*}Plane"):
        time, index = to_float(plane.get("DeltaT")), to_float(plane.get("TheT"))
        if time is not None and index is not None:
            times[index].append(time * (seconds_in(plane.get("DeltaTUnit", "s")) or np.nan))
    return [min(times[index]) for index in sorted(times)]


def _from_imagej(header: Header, imagej: Mapping[str, Any], page: Any) -> Header:
    if "unit" in imagej or "spacing" in imagej:
        unit = imagej.get("unit")
        # ImageJ leaves out a spacing of 1.
        sizes = {"Z": (imagej.get("spacing", 1), imagej.get("zunit", unit))}
        for axis in "YX":
            dots = to_float(page.tags.valueof(axis + "Resolution")) or 1
            sizes[axis] = (1 / dots, imagej.get(axis.lower() + "unit", unit))
        header = _with_sizes(header, sizes)
    header = header.with_time_step(to_float(imagej.get("finterval")), imagej.get("tunit", "sec"))

    def values(key: str) -> list[str]:
        """Find a key among the lines that Bio-Formats leaves in "Info"."""
        return re.findall(rf"\b{key}(?: #\d+)?\s*=\s*[\"']?([^\s\"']+)", str(imagej.get("Info", "")))

    immersions = values("RefractiveIndex") + values("Medium") + values("Immersion")
    return header.with_optics(next(iter(values("LensNA")), None), immersions, values("EmissionWavelength"))
