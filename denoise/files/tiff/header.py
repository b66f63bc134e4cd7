"""Interpret a TIFF series: its axes, colours, calibration and metadata."""

import re
from typing import Any

import numpy as np
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, RESUNIT

from ...arrays.header import Colour, Header
from ..formats import FormatError
from ..metadata import exif
from ..source import Metadata
from ..wording import those_present
from .calibration import calibrated, to_float

RAW_PHOTOMETRICS = PHOTOMETRIC.CFA, PHOTOMETRIC.LINEAR_RAW  # a sensor's mosaic, or its values at each pixel
# The colour model and the number of colour samples, for each photometric interpretation.
COLOURS: dict[int, tuple[Colour, int]] = {
    PHOTOMETRIC.MINISWHITE: ("inverted", 1),
    PHOTOMETRIC.MINISBLACK: ("grey", 1),
    PHOTOMETRIC.PALETTE: ("grey", 1),
    PHOTOMETRIC.RGB: ("RGB", 3),
    PHOTOMETRIC.SEPARATED: ("CMYK", 4),
    PHOTOMETRIC.YCBCR: ("YCbCr", 3),
    PHOTOMETRIC.CIELAB: ("Lab", 3),
}
ALPHAS: dict[int, Any] = {EXTRASAMPLE.ASSOCALPHA: "premultiplied", EXTRASAMPLE.UNASSALPHA: "straight"}
_JPEG = (COMPRESSION.JPEG, COMPRESSION.OJPEG)
_IPTC, _PHOTOSHOP, _GEO_KEYS, GDAL_NO_DATA = 33723, 34377, 34735, 42113
# A display table is a path through colour space on which red, green and blue each rise and
# fall a few times at most, in small steps. A palette jumps about, or is mostly padding.
_MAX_SWEEPS = 4  # the path's length over its extent
_MIN_STEPS = 12  # the path's extent over its typical step


def is_indexed(tiff: Any, page: Any) -> bool:
    """Return whether the values are arbitrary palette indices, not intensities with a display table."""
    if page.photometric != PHOTOMETRIC.PALETTE or page.colormap is None:
        return False
    if tiff.is_imagej or tiff.is_ome or tiff.is_lsm:
        return False
    table = page.colormap.astype(float)
    steps = np.abs(np.diff(table)).sum(axis=0)
    extent = np.ptp(table, axis=1).sum()
    typical_step = np.median(steps[steps > 0] if extent else 0)
    return bool(steps.sum() > _MAX_SWEEPS * extent or typical_step > extent / _MIN_STEPS)


def header_of(tiff: Any, series: Any, index: int, ome_root: Any) -> Header:
    """Return the header of a series, which is number `index` in the file. `ome_root` is its parsed XML."""
    page = series.keyframe
    if page.photometric not in COLOURS:
        kind = getattr(page.photometric, "name", page.photometric)
        raise FormatError(f"TIFF colour model {kind} is not supported; develop raw files first")
    if series.dtype is None or series.dtype.kind not in "buif":
        raise FormatError(f"the image holds {series.dtype} values, not real numbers")
    shape, dtype = tuple(series.shape), np.dtype(np.uint8 if series.dtype == bool else series.dtype)
    # Positions, angles and the like are independent, as time points are, so they are labelled T.
    axes = re.sub("[^ZYXSCQ]", "T", series.axes.replace("I", "Q"))
    colour, samples = COLOURS[page.photometric]
    if colour == "YCbCr" and page.compression in _JPEG:
        colour = "RGB"
    extras, alpha = max(0, page.samplesperpixel - samples), None
    if extras and page.extrasamples:
        alpha = ALPHAS.get(page.extrasamples[0])
    imagej = tiff.imagej_metadata or {}
    composite = "C" not in axes and imagej.get("channels") == page.samplesperpixel > 1
    if composite or (samples == 1 and extras and not alpha) or page.samplesperpixel < samples:
        colour, extras, alpha = "channels", 0, None
    if page.samplesperpixel > 1 and "S" not in axes:
        # tifffile stores any axis of length 3 or 4 as colour, but the axis's label says what it really is.
        colour, extras, alpha = "channels" if axes.endswith("YXC") else "grey", 0, None
        axes = axes.replace("YXC", "YXS")
    if is_indexed(tiff, page):
        if "S" in axes:
            raise FormatError("a palette TIFF with further samples is not supported")
        shape, axes, dtype, colour = (*shape, 3), axes + "S", np.dtype(np.uint8), "RGB"
    is_bit_packed = dtype.kind == "u" and page.bitspersample in (6, 7, *range(9, 16), *range(17, 32))
    has_white = is_bit_packed and dtype == series.dtype and not is_indexed(tiff, page)
    white = 2**page.bitspersample - 1 if has_white else None
    guessed = any(axis == "Q" and length > 1 for axis, length in zip(axes, shape))
    header = Header(shape, dtype, axes, colour, extras, alpha, guessed=guessed, white=white)
    nodata = to_float(page.tags.valueof(GDAL_NO_DATA))
    return calibrated(header, tiff, page, ome_root, index).with_nodata([nodata])


def metadata_of(tiff: Any, page: Any) -> Metadata:
    tags = page.tags
    # In these kinds of TIFF, the description and software tags are about the container, not the picture.
    is_container = tiff.is_imagej or page.is_ome or tiff.is_ome or tiff.is_shaped
    with open(tiff.filehandle.path, "rb") as file:
        block = exif.read_descriptive_tags(
            file, page.offset, (exif.DESCRIPTION, exif.SOFTWARE) if is_container else ()
        )
    per_inch = {RESUNIT.INCH: 1.0, RESUNIT.CENTIMETER: 2.54}.get(page.resolutionunit, 0.0)
    x, y = (per_inch * (to_float(tags.valueof(axis + "Resolution")) or 0) for axis in "XY")
    format_specific = {
        "ImageJ metadata": tiff.is_imagej,
        "OME metadata": tiff.is_ome,
        "the display table": page.colormap is not None and not is_indexed(tiff, page),
        "IPTC and Photoshop data": _IPTC in tags or _PHOTOSHOP in tags,
        "the microscope's metadata": tiff.is_lsm or tiff.is_stk or tiff.is_micromanager,
        "the coarser levels": any(series.is_pyramidal for series in tiff.series),
        "the mask": any(series.keyframe.is_mask for series in tiff.series),
        "georeferencing": _GEO_KEYS in tags,
    }
    xmp = tags.valueof(exif.XMP)
    xmp = xmp.encode() if isinstance(xmp, str) else xmp and bytes(xmp)
    dpi, orientation = (x, y) if x > 0 and y > 0 else None, int(tags.valueof(exif.ORIENTATION, 1))
    return Metadata(page.iccprofile, block, xmp, dpi, orientation, those_present(format_specific))
