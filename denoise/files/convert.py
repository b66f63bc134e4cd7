"""Fit a picture to a format that cannot hold all of it, and report what is lost."""

import io
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from inverse._shared.safe_output import UserError

from ..arrays.casting import full_scale, to_type
from ..arrays.header import Colour, Header, Pixels, is_sideways, upright
from .masks import is_valid
from .metadata import exif
from .source import Capacity, Metadata, Picture, flat_header

# At a lower quality, quantisation rounds the result back towards the input's own noisy coefficients.
LOSSY_QUALITY = 98
_BLOCK_DESCRIPTIONS = {"icc": "the ICC profile", "exif": "EXIF", "xmp": "XMP", "dpi": "the resolution"}
# Floats are taken to be on a scale of 0 to 1 if they pass both of these tests.
_MAX_OVERSHOOT = 0.25  # how far noise and ringing may take values outside that range
_MIN_PEAK = 1 / 16  # A picture with a lower peak would be nearly black on that scale.


def check_type(dtype: np.dtype[np.generic], name: str, capacity: Capacity) -> None:
    """Refuse a dtype that the user asked for if the format cannot hold it."""
    types = {8: ("uint8",), 16: ("uint8", "uint16"), None: capacity.types}[capacity.bits]
    if types is not None and dtype.name not in types:
        only = f", only {', '.join(types)}" * bool(types)
        raise UserError(f"{name} cannot hold --dtype {dtype}{only}; write .tif")


def check_fits(header: Header, name: str, capacity: Capacity) -> None:
    """Refuse, from the header alone, what `fit_to_format` could not convert."""
    fits = len(header.shape) in capacity.dimensions
    if capacity.bits:
        is_stack = any(n > 1 for n, a in zip(header.shape, header.axes, strict=True) if a not in "YXS")
        is_multiband = header.colour == "channels" and header.length("S") != 3
        fits = "Y" in header.axes and not is_stack and not is_multiband
    if not fits or ("S" in header.axes and not capacity.bits and "RGB" not in capacity.colours):
        suggested_suffix = ".csv" if len(header.shape) == 1 else ".tif"
        raise UserError(
            f"{name} cannot hold an array of shape {header.shape}; write {suggested_suffix} or .npy"
        )
    if capacity.bits and header.colour in ("Lab", "YCbCr"):
        raise UserError(f"{name} cannot hold {header.colour} colour; write .tif")
    if max(header.shape) > capacity.side:
        raise UserError(f"{name} holds at most {capacity.side} pixels a side; write .tif")


def fit_to_format(picture: Picture, name: str, capacity: Capacity) -> tuple[Picture, list[str]]:
    """Convert the picture to what the format called `name` can hold. Return it, and notes on the changes."""
    notes: list[str] = []
    original_header, orientation = picture.header, picture.metadata.orientation
    picture = Picture(
        upright(picture.pixels, original_header.axes, orientation),
        original_header.displayed(orientation),
        upright_metadata(picture.metadata),
        picture.name,
    )
    if capacity.bits:
        picture = _to_flat_picture(picture, name, capacity, notes)
    elif (types := capacity.types) and (old_dtype := picture.header.dtype).name not in types:
        new_dtype = np.dtype(
            next((candidate for candidate in types if np.can_cast(old_dtype, candidate)), types[-1])
        )
        notes.append(f"{name} cannot hold {old_dtype.name}: written as {new_dtype.name}")
        picture = replace(
            picture,
            pixels=to_type(picture.pixels, new_dtype),
            header=replace(picture.header, dtype=new_dtype),
        )
    metadata = fit_metadata(picture.metadata, original_header, name, capacity, notes)
    return replace(picture, metadata=metadata), notes


def fit_metadata(
    metadata: Metadata, header: Header, name: str, capacity: Capacity, notes: list[str]
) -> Metadata:
    """Return the metadata that the format can hold, and add a note that lists what is lost."""
    lost = list(metadata.format_specific)
    for key, description in _BLOCK_DESCRIPTIONS.items():
        block = getattr(metadata, key)
        if block and (key not in capacity.blocks or (key != "icc" and len(block) > capacity.block_bytes)):
            lost.append(description)
            metadata = replace(metadata, **{key: None})  # type: ignore[arg-type]
    if not capacity.axis_labels and header.axes not in ("X", "YX", "YXS") and not capacity.bits:
        lost.append(f"the axis labels {header.axes}")
    if header.spacing and not (capacity.calibration and capacity.calibrates(header)):
        lost.append("the voxel sizes")
    if header.seconds and not (capacity.time_step and capacity.calibrates(header)):
        lost.append("the time step")
    if lost_nodata := header.nodata[capacity.marks :]:
        lost.append(f"that {', '.join(f'{mark:g}' for mark in lost_nodata)} marks missing data")
    if lost:
        notes.append(f"lost in {name}: {', '.join(lost)}")
    return metadata


def upright_metadata(metadata: Metadata) -> Metadata:
    """Return the metadata for pixels that were turned upright. Many viewers honour the tag only in JPEG."""
    if not 2 <= metadata.orientation <= 8:
        return replace(metadata, orientation=1)
    dpi = metadata.dpi
    return replace(
        metadata,
        exif=metadata.exif and exif.reset_orientation(metadata.exif),
        xmp=metadata.xmp and exif.reset_xmp_orientation(metadata.xmp),
        dpi=(dpi[1], dpi[0]) if dpi and is_sideways(metadata.orientation) else dpi,
        orientation=1,
    )


def _to_flat_picture(picture: Picture, name: str, capacity: Capacity, notes: list[str]) -> Picture:
    """Convert a picture to rows, columns and samples, in a bit depth and colour model that the format has."""
    header, metadata = picture.header, picture.metadata
    order = [header.axes.index(axis) for axis in "YXS" if axis in header.axes]
    pixels = np.moveaxis(picture.pixels, order, range(len(order)))
    pixels = pixels.reshape(*pixels.shape[:2], header.length("S"))
    colour: Colour = "RGB" if header.colour == "channels" else header.colour
    colour_count = {"RGB": 3, "CMYK": 4}.get(colour, 1)
    values = pixels[..., :colour_count]
    alpha = pixels[..., colour_count : colour_count + 1] if header.alpha else None
    if pixels.shape[-1] > colour_count + bool(header.alpha):
        notes.append(f"lost in {name}: the samples beyond colour and alpha")
    to_rgb = colour == "CMYK" and colour not in capacity.colours
    use_16_bits = capacity.bits == 16 and pixels.itemsize > 1 and not to_rgb
    dtype = np.dtype(np.uint16 if use_16_bits else np.uint8)
    max_value = 65535 if use_16_bits else 255
    opacity = (
        None if alpha is None else np.clip(alpha / np.float32(header.white or full_scale(alpha.dtype)), 0, 1)
    )
    known_white = header.white or (
        full_scale(values.dtype) if values.dtype.kind == "u" and (metadata.icc or to_rgb) else None
    )
    values = _to_bit_depth(values, dtype, name, notes, known_white, header.nodata)
    if opacity is not None and header.alpha == "premultiplied":
        values = np.rint(np.minimum(values / np.maximum(opacity, 1 / max_value), max_value)).astype(dtype)
    if colour == "inverted":
        values, colour = max_value - values, "grey"
    if to_rgb:
        method = "its ICC profile" if metadata.icc else "the plain formula, as it has no ICC profile"
        notes.append(f"{name} cannot hold CMYK: converted to sRGB by {method}")
        values, colour, metadata = _cmyk_to_rgb(values, metadata), "RGB", replace(metadata, icc=None)
    if opacity is not None and not capacity.alpha:
        notes.append(f"{name} cannot hold alpha: the picture is laid over white")
        white = 0 if colour == "CMYK" else max_value
        values, opacity = np.rint(values * opacity + white * (1 - opacity)).astype(dtype), None
    holds_grey = "grey" in capacity.colours and (opacity is None or capacity.grey_alpha)
    if colour == "grey" and not holds_grey:
        lost = ", without the grey ICC profile" if metadata.icc else ""
        notes.append(f"{name} cannot hold this grey picture: written as RGB{lost}")
        values, colour, metadata = values.repeat(3, axis=-1), "RGB", replace(metadata, icc=None)
    if opacity is not None:
        values = np.concatenate([values, np.rint(opacity * max_value).astype(dtype)], axis=-1)
    header = flat_header(values.shape[0], values.shape[1], dtype, colour, alpha=opacity is not None)
    return Picture(values.reshape(header.shape), header, metadata, picture.name)


def _to_bit_depth(
    values: Pixels,
    dtype: np.dtype[np.generic],
    name: str,
    notes: list[str],
    white: float | None,
    nodata: Sequence[float],
) -> Pixels:
    """Convert to an unsigned `dtype`, rescaling if need be so that values neither wrap nor all turn black."""
    max_value = full_scale(dtype)
    if values.dtype.kind == "u" and values.itemsize <= dtype.itemsize and white in (None, max_value):
        return values.astype(dtype, copy=False)
    valid = is_valid(values, nodata)
    low = min(0.0, float(values.min(where=valid, initial=0)))
    high = float(values.max(where=valid, initial=0))
    if values.dtype.kind == "f":
        if low > -_MAX_OVERSHOOT and _MIN_PEAK < high < 1 + _MAX_OVERSHOOT:
            low, high = 0.0, 1.0
    elif white:
        high = white
    elif low == 0:  # Cameras put 10 to 14 bits in a 16-bit word.
        high = max(max_value, 2.0 ** int(high).bit_length() - 1)
    high = high if high > low else low + 1
    unsupported = "this range" if values.dtype == dtype else values.dtype.name
    missing = "" if valid.all() else f", with {'NaN' if np.isnan(values).any() else 'missing data'} as 0"
    notes.append(
        f"{name} cannot hold {unsupported}: {low:.6g} to {high:.6g} scaled to 0 to {max_value:.0f}{missing}"
    )
    scaled = np.subtract(np.where(valid, values, low), low, dtype=np.result_type(values.dtype, np.float32))
    scaled /= (high - low) / max_value
    return np.rint(np.clip(scaled, 0, max_value)).astype(dtype)


def _cmyk_to_rgb(values: Pixels, metadata: Metadata) -> Pixels:
    from PIL import Image, ImageCms

    image = Image.frombytes("CMYK", (values.shape[1], values.shape[0]), values.tobytes())
    if not metadata.icc:
        return np.asarray(image.convert("RGB"))
    profile, srgb = io.BytesIO(metadata.icc), ImageCms.createProfile("sRGB")
    return np.asarray(ImageCms.profileToProfile(image, profile, srgb, outputMode="RGB"))
