"""Write a sensor's values as DNG, with what a raw converter needs to develop them as it would the original.

The file is one TIFF directory and one uncompressed strip of 16-bit values.
"""

from fractions import Fraction
from typing import IO, Any

import numpy as np
from tifffile import PHOTOMETRIC

from inverse._shared.safe_output import UserError

from ..metadata import cleanup, exif
from ..metadata.exif import ASCII, BYTE, LONG, RATIONAL, SHORT, SIGNED_RATIONAL, Directory
from ..source import Capacity, Writer
from ..stores import write_at
from .metadata import (
    BACKWARD_VERSION,
    DIGEST,
    DNG_VERSION,
    LINEARISATION_TABLE,
    LOSSY_JPEG,
    TILED_DIGEST,
    DngTags,
)

# DNG is written only from camera raw, as no other source has a sensor's levels and colours.
WRITER = Writer(None, Capacity(types=("uint16",)))

_COMPRESSION, _STRIP_OFFSETS = 259, 273
_MAKE, _MODEL, _IPTC, _MAKER_NOTE, _EXIF_PATTERN = 271, 272, 33723, 37500, 41730
_PATTERN_SIZE, _PATTERN = 33421, 33422
_CAMERA_MODEL, _PLANE_COLOURS = 50708, 50710
_BLACK_SIZE, _BLACK_LEVEL, _BLACK_DELTAS, _WHITE_LEVEL = 50713, 50714, (50715, 50716), 50717
_DEFAULT_SCALE, _CROP_ORIGIN, _CROP_SIZE = 50718, 50719, 50720
_COLOUR_MATRIX, _NEUTRAL, _ILLUMINANT, _D65 = 50721, 50728, 50778, 21
_MAKER_NOTE_SAFETY, _LINEAR_OPCODES = 50741, 51009
# What a DNG passes on: DNG's own range of tags, and the standard ones that still apply.
_DNG_TAGS = range(DNG_VERSION, 52560)
_CARRIED_TAGS = {*_DNG_TAGS, _PATTERN_SIZE, _PATTERN, exif.ORIENTATION, exif.XMP, _IPTC} - {
    LINEARISATION_TABLE,
    *(50974, 50975, 52547),  # SubTileBlockSize, and the factors by which rows and columns are interleaved
    *(52553, 52554, 52555),  # the settings of the JPEG XL encoder
    *(*range(50966, 50972), 51114),  # about the previews
    *range(51177, 51183),  # about the depth map and the enhanced image
    50933,  # the offsets of further colour profiles
}
_OUTDATED_TAGS = {
    DIGEST: "identifiers",
    TILED_DIGEST: "identifiers",
    50781: "identifiers",  # RawDataUniqueID
    50935: "the noise profile",  # NoiseReductionApplied
    51041: "the noise profile",  # NoiseProfile
    50828: "the embedded original",  # OriginalRawFileData
    50973: "the embedded original",  # OriginalRawFileDigest
    52545: "content credentials",  # C2PAManifest
    52550: "statistics",  # ImageStats
}
_ORIENTATION_BY_FLIP = (1, 2, 4, 3, 5, 8, 6, 7)  # EXIF's value for each of LibRaw's
_COLOUR_CODES = {**{letter: code for code, letter in enumerate(b"RGBCMYW")}, ord("E"): 3}  # Emerald is cyan.
_XYZ_FROM_SRGB = np.array(
    [[0.4124564, 0.3575761, 0.1804375], [0.2126729, 0.7151522, 0.0721750], [0.0193339, 0.1191920, 0.9503041]]
)


def write(
    file: IO[bytes], raw: Any, block: bytes | None, dng: DngTags | None, is_balanced: bool
) -> list[str]:
    """Write LibRaw's values with the EXIF `block` and any tags of a DNG input. Return notes.

    `is_balanced` says that the values have been multiplied by the camera's white balance already.
    """
    notes, removed, lost = list[str](), list[str](), list[str]()
    directory = Directory.from_block(block and cleanup.clean_exif(block, removed))
    if dng:
        values, directory.order = raw.raw_image, dng.directory.order
        _carry_tags(directory, dng, removed)
        if not dng.is_lossless:  # LibRaw has turned floats and lossy values into linear integers.
            for code in _BLACK_DELTAS:
                directory.tags.pop(code, None)
        if dng.directory.numbers(_COMPRESSION) == (LOSSY_JPEG,):  # LibRaw has applied its opcodes.
            directory.tags.pop(_LINEAR_OPCODES, None)
        if not dng.is_lossless or _WHITE_LEVEL not in directory.tags:
            _set_levels(directory, raw, with_black=not dng.is_lossless)
        if dng.has_other_images:
            lost.append("its previews and masks")
    else:
        values = raw.raw_image_visible
        _describe_sensor(directory, raw)
        _set_levels(directory, raw, with_black=True)
        notes += _set_colours(directory, raw, is_balanced)
        lost += ["its previews"] if block else ["its previews", "EXIF"]
    if isinstance(details := directory.tags.get(exif.EXIF_DIRECTORY), Directory):
        details.tags.pop(_EXIF_PATTERN, None)  # It may refer to the sensor's margins.
        # Most maker notes hold offsets into the old file.
        if _MAKER_NOTE in details.tags and directory.numbers(_MAKER_NOTE_SAFETY) != (1,):
            del details.tags[_MAKER_NOTE]
            lost.append("the maker's own data")
    if values.ndim == 3:  # LibRaw may pad three colours to four.
        values = values[..., : raw.num_colors]
    _write_tiff(file, directory, values, raw.num_colors)
    notes += cleanup.removal_notes(removed)
    return [*notes, f"lost: {', '.join(lost)}"] if lost else notes


def _carry_tags(directory: Directory, dng: DngTags, removed: list[str]) -> None:
    for code, tag in dng.directory.tags.items():
        if code in _OUTDATED_TAGS:
            removed.append(_OUTDATED_TAGS[code])
        elif code == exif.XMP and isinstance(tag, tuple):
            directory.set(code, BYTE, cleanup.clean_xmp(tag[2], removed))
        elif code in _CARRIED_TAGS:
            directory.tags[code] = tag


def filter_pattern(raw: Any) -> np.ndarray:
    """Return one period of LibRaw's colour indices, from the corner of the visible area."""
    return np.roll(raw.raw_pattern, (-raw.sizes.top_margin, -raw.sizes.left_margin), (0, 1))


def _describe_sensor(directory: Directory, raw: Any) -> None:
    """Set the version, the camera's name, and the geometry of its visible area."""
    sizes, values = raw.sizes, raw.raw_image_visible
    directory.set(DNG_VERSION, BYTE, (1, 4, 0, 0))
    directory.set(BACKWARD_VERSION, BYTE, (1, 1, 0, 0))
    make, model = (directory.text(code) for code in (_MAKE, _MODEL))
    name = model if model.lower().startswith(make.lower().partition(b" ")[0]) else make + b" " + model
    directory.set(_CAMERA_MODEL, ASCII, (name.strip() or b"Unknown camera") + b"\0")
    directory.set(exif.ORIENTATION, SHORT, [_ORIENTATION_BY_FLIP[sizes.flip & 7]])
    if sizes.pixel_aspect != 1:
        directory.set(_DEFAULT_SCALE, RATIONAL, (sizes.pixel_aspect, 1))
    origin = sizes.crop_left_margin - sizes.left_margin, sizes.crop_top_margin - sizes.top_margin
    crop = sizes.crop_width, sizes.crop_height
    if min(crop) > 0 and min(origin) >= 0 and (np.add(origin, crop) <= values.shape[1::-1]).all():
        directory.set(_CROP_ORIGIN, LONG, origin)
        directory.set(_CROP_SIZE, LONG, crop)
    if values.ndim == 2 and raw.num_colors > 1:
        colours = [_COLOUR_CODES[letter] for letter in raw.color_desc]
        directory.set(_PATTERN_SIZE, SHORT, raw.raw_pattern.shape)
        directory.set(_PATTERN, BYTE, [colours[index] for index in filter_pattern(raw).flat])
        directory.set(_PLANE_COLOURS, BYTE, colours[: raw.num_colors])


def _set_levels(directory: Directory, raw: Any, *, with_black: bool) -> None:
    is_flat, black = raw.raw_image.ndim == 2, np.array(raw.black_level_per_channel)
    directory.set(_WHITE_LEVEL, LONG, [raw.white_level] * (1 if is_flat else raw.num_colors))
    if with_black:
        pattern = filter_pattern(raw) if is_flat else np.arange(raw.num_colors)[None, None]
        levels = black[pattern[:1, :1] if is_flat and not np.ptp(black) else pattern]
        directory.set(_BLACK_SIZE, SHORT, levels.shape[:2])
        directory.set(_BLACK_LEVEL, LONG, levels.ravel().tolist())


def _set_colours(directory: Directory, raw: Any, is_balanced: bool) -> list[str]:
    """Set the colour matrix and the white balance. Return a note if LibRaw has no matrix for the camera."""
    colours, notes = raw.num_colors, []
    if colours == 1:
        return []
    matrix = raw.rgb_xyz_matrix[:colours].astype(float)
    gains = np.array(raw.camera_whitebalance[:colours], np.float32)
    if not matrix.any():
        if colours != 3:
            raise UserError("LibRaw has no colour matrix for this camera, and DNG needs one; write .tif")
        notes.append("LibRaw has no colour matrix for this camera, so the DNG has that of sRGB")
    # LibRaw takes the balanced values for sRGB if it has no matrix, and in Nikon's small raw.
    if not matrix.any() or (is_balanced and directory.text(_MAKE).startswith(b"NIKON")):
        matrix = np.linalg.inv(_XYZ_FROM_SRGB) / np.array(raw.daylight_whitebalance[:3])[:, None]
    if is_balanced:
        matrix, gains = matrix * (gains / gains.min())[:, None], np.ones_like(gains)
    directory.set(_ILLUMINANT, SHORT, [_D65])
    directory.set(_COLOUR_MATRIX, SIGNED_RATIONAL, matrix.ravel().tolist())
    if gains.min() > 0:
        directory.set(_NEUTRAL, RATIONAL, _neutral(gains / gains.min()))
    return notes


def _neutral(gains: np.ndarray) -> list[Fraction]:
    """Return the colour of a grey, from which LibRaw works out the very gains that it would have used.

    It inverts the colour in single precision. If that rounds a gain wrongly, a grey a trifle darker may not.
    """
    greys = ((1 - np.arange(1000)[:, None] / 2**22) / gains).astype(np.float32)
    inverses = 1 / greys
    errors = np.abs(inverses / inverses.min(axis=1, keepdims=True) - gains).max(axis=1)
    return [Fraction(value) for value in greys[errors.argmin()].tolist()]


def _write_tiff(file: IO[bytes], directory: Directory, values: np.ndarray, colours: int) -> None:
    height, width, samples = np.atleast_3d(values).shape
    for code, kind, numbers in (
        (254, LONG, [0]),  # NewSubfileType: the main image
        (256, LONG, [width]),  # ImageWidth
        (257, LONG, [height]),  # ImageLength
        (258, SHORT, [16] * samples),  # BitsPerSample
        (_COMPRESSION, SHORT, [1]),  # none
        (262, SHORT, [PHOTOMETRIC.CFA if samples < colours else PHOTOMETRIC.LINEAR_RAW]),
        (_STRIP_OFFSETS, LONG, [0]),
        (277, SHORT, [samples]),  # SamplesPerPixel
        (278, LONG, [height]),  # RowsPerStrip
        (279, LONG, [values.nbytes]),  # StripByteCounts
        (284, SHORT, [1]),  # PlanarConfiguration: a pixel's samples lie together
    ):
        directory.set(code, kind, numbers)
    if exif.ORIENTATION not in directory.tags:  # DNG requires it.
        directory.set(exif.ORIENTATION, SHORT, [1])
    directory.set(_STRIP_OFFSETS, LONG, [start := len(directory.to_block())])
    file.write(directory.to_block())
    write_at(file, start, values, np.dtype(directory.order + "u2"))
