"""Update the tags and previews that describe a TIFF's pixels, when those pixels change."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ...arrays.boxes import boxes, whole
from ...arrays.casting import to_type
from ...arrays.header import Header, Pixels
from ..masks import is_valid
from ..metadata import cleanup, exif
from ..pyramid import downsample_box
from ..stores import RawArray

# MinSampleValue, MaxSampleValue, SMinSampleValue and SMaxSampleValue.
RANGE_TAGS = {280: min, 281: max, 340: min, 341: max}
REMOVED_TAGS = {37724: "Photoshop's layers", 52545: "content credentials"}
_PHOTOSHOP_TAG, _GDAL_METADATA_TAG = 34377, 42112
_METADATA_TAGS = _PHOTOSHOP_TAG, _GDAL_METADATA_TAG, exif.XMP, exif.EXIF_DIRECTORY
PIXEL_DEPENDENT_TAGS = {*RANGE_TAGS, *REMOVED_TAGS, *_METADATA_TAGS}
_ROWS_PER_BAND = 1024  # how many rows are searched for their range at a time
# A picture whose aspect ratio differs by more than this shows something else, such as a slide's label.
_MAX_ASPECT_DIFFERENCE = 0.05


def raw_value(tiff: Any, tag: Any) -> bytes:
    tiff.filehandle.seek(tag.valueoffset)
    return tiff.filehandle.read(tag.valuebytecount)


def clean_tag_value(code: int, value: bytes, removed: list[str]) -> bytes:
    """Return a tag's bytes without the parts that described the old pixels."""
    if code == exif.XMP:
        return cleanup.clean_xmp(value, removed)
    if code == _PHOTOSHOP_TAG:
        return cleanup.clean_photoshop(value, removed)
    if code == _GDAL_METADATA_TAG:
        value, count = re.subn(rb"[ \t]*<Item\s+name=\"STATISTICS_[^>]*>[^<]*</Item>\n?", b"", value)
        removed += ["GDAL's statistics"] * bool(count)
    return value


def update_range_tags(
    tags: Any, planes: Pixels | RawArray, pages: slice, header: Header
) -> Iterator[tuple[Any, Any]]:
    """Yield each of the tags for the smallest and largest sample value, with its new value.

    The first axis of `planes` is the page, and `pages` selects those that the tags cover.
    """
    range_tags = [tags[code] for code in RANGE_TAGS if code in tags]
    if not range_tags:
        return
    lows, highs = [], []
    for box in boxes(planes.shape[1:], (planes.shape[1], 1, _ROWS_PER_BAND, *planes.shape[-2:])):
        for page in range(pages.start, pages.stop):
            band = np.moveaxis(planes[(slice(page, page + 1), *box)][0], -1, 1)
            band = band.reshape(band.shape[0] * band.shape[1], -1)
            valid, band = is_valid(band, header.nodata), band.astype(float)
            lows.append(band.min(axis=1, where=valid, initial=np.inf))
            highs.append(band.max(axis=1, where=valid, initial=-np.inf))
    for tag in range_tags:
        pick = RANGE_TAGS[tag.code]
        extremes = np.min(lows, axis=0) if pick is min else np.max(highs, axis=0)
        extremes = extremes if tag.count == len(extremes) else np.full(tag.count, pick(extremes))
        old = np.ravel(list(tag.value) if isinstance(tag.value, bytes) else tag.value).astype(float)
        if not np.isfinite(extremes).all() or old.shape != extremes.shape:
            continue
        # Values such as 0 and 4095 are the ends of the scale, not measurements, so only widen them.
        is_nominal_range = header.dtype.kind != "f" and all(
            v == 0 or (v > 0 and math.log2(v + 1) % 1 == 0) for v in old
        )
        extremes = np.array([pick(pair) for pair in zip(old, extremes)]) if is_nominal_range else extremes
        round_outwards = np.floor if pick is min else np.ceil
        dtype = np.dtype(tag.dataformat[-1])
        yield tag, to_type(extremes if dtype.kind == "f" else round_outwards(extremes), dtype).tolist()


def find_previews(tiff: Any, restored: Sequence[Any]) -> list[Any]:
    """Return the series that are small previews of the first restored series."""
    main = restored[0].keyframe

    def is_preview(series: Any) -> bool:
        page, name = series.keyframe, series.name.lower()
        ratio = page.imagewidth * main.imagelength / (page.imagelength * main.imagewidth)
        reduced = page.is_reduced and (tiff.is_lsm or abs(ratio - 1) < _MAX_ASPECT_DIFFERENCE)
        return name == "thumbnail" or (reduced and not page.is_mask and name not in ("label", "macro"))

    levels = [level for series in restored for level in series.levels]
    return [
        series
        for series in tiff.series
        if not any(series is restored_level for restored_level in levels) and is_preview(series)
    ]


def render_preview(planes: Pixels | RawArray, series: Any, header: Header) -> Pixels | None:
    """Return a preview's new pixels, or None if they cannot be made.

    `planes` is the image, with the axes (page, sample, depth, length, width, sample).
    """
    page, pictures = series.keyframe, []
    if page.imagelength > planes.shape[3] or page.imagewidth > planes.shape[4] or page.imagedepth > 1:
        return None
    preview_shape = (*planes.shape[:3], page.imagelength, page.imagewidth, planes.shape[5])
    for index in range(len(series)):
        source_page, depth = (2 * index + 1) * preview_shape[0] // (2 * len(series)), preview_shape[2] // 2
        box = (
            slice(source_page, source_page + 1),
            slice(0, preview_shape[1]),
            slice(depth, depth + 1),
            *whole(preview_shape[3:]),
        )
        picture = np.moveaxis(downsample_box(planes, preview_shape, box, header.nodata)[0, :, 0], 0, -1)
        picture = picture.reshape(*picture.shape[:2], -1)
        pictures.append(picture[..., np.arange(page.samplesperpixel) % picture.shape[-1]])
    values = np.array(pictures)
    if values.dtype.name != series.dtype.name and series.dtype.kind == "u":
        values = np.where(is_valid(values), values, 0).clip(0).astype(float)
        values *= np.iinfo(series.dtype).max / (values.max() or 1)
    values = values if page.shaped[0] == 1 else np.moveaxis(values, -1, 1)
    return to_type(values, series.dtype).reshape(series.shape)
