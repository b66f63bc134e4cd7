"""Collect a TIFF's tags for a new file, for when its own strips or tiles cannot hold the new pixels."""

import json
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from inverse._shared.safe_output import UserError

from ...arrays.header import Header
from ..metadata import exif
from ..source import Destination, Metadata
from . import ome, refresh
from .write import CarriedTags

# Tags that say how the pixels are stored, that point elsewhere in the file, or that the writer makes itself.
_STORAGE_TAGS = {*range(254, 267), *range(273, 285), *range(288, 294), 296, 317, *range(320, 326), 330, 332}
_STORAGE_TAGS |= {*range(338, 342), 347, 400, *range(512, 533), 32997, 32998, 34675, 42113, 50674, exif.XMP}
# These tags of LSM, STK, Fluoview and NDPI files hold offsets into the old file.
_VENDOR_OFFSET_TAGS = {34412, *range(33628, 33632), 34361, 34362, 34386, 65420, 65426}
_UNCARRIED_TAGS = {*_STORAGE_TAGS, *_VENDOR_OFFSET_TAGS, *exif.DESCRIPTIVE, *refresh.REMOVED_TAGS}
_POINTER_TYPES = (13, 18)  # A tag of these types points to a directory.
# The entries of `Metadata.format_specific` that the carried tags preserve.
_PRESERVED_METADATA = ("ImageJ metadata", "OME metadata", "IPTC and Photoshop data", "georeferencing")


def collect_carried_tags(
    tiff: Any,
    chosen: Sequence[Any],
    headers: Sequence[Header],
    metadata: Metadata,
    path: Path,
    to: Destination,
    notes: list[str],
    removed: list[str],
) -> tuple[Metadata, list[CarriedTags]]:
    """Return the metadata, and the tags to carry over for each series.

    The returned metadata's `format_specific` lists only what will be lost.
    """
    first = tiff.pages.first
    description = first.description if first.is_ome or tiff.is_imagej else None
    drop_description = any(header.shape != tuple(series.shape) for header, series in zip(headers, chosen))
    lost = [item for item in metadata.format_specific if item not in _PRESERVED_METADATA]
    if description and first.is_ome:
        if headers[0].dtype.name not in ome.TYPES:
            raise UserError(f"OME-TIFF cannot hold {headers[0].dtype}, only {', '.join(ome.TYPES)}")
        description = ome.with_pixel_type(ome.update_for_output(description, path, to, notes), to.dtype)
        if not ome.is_set(description):
            description = ome.renumber_pages(description, map(len, chosen))
    if len(chosen) < len(tiff.series):
        lost.append("the further pictures")
        # The OME-XML lists the dropped pictures as images, so the writer must make new XML.
        drop_description = drop_description or (first.is_ome and not ome.is_set(first.description))
    if description and drop_description:
        description, lost = None, [*lost, "OME metadata" if first.is_ome else "ImageJ metadata"]
    result: list[CarriedTags] = []
    for series in chosen:
        tags, shaped_metadata = series.keyframe.tags, None
        kept = [tag for tag in tags if tag.code not in _UNCARRIED_TAGS]
        removed += [item for code, item in refresh.REMOVED_TAGS.items() if code in tags]
        values = [(t, refresh.clean_tag_value(t.code, refresh.raw_value(tiff, t), removed)) for t in kept]
        if tiff.is_shaped:
            with suppress(ValueError):
                shaped_metadata = {
                    k: v for k, v in json.loads(series.keyframe.shaped_description).items() if k != "shape"
                }
        rows = [(t.code, t.dtype, len(v) * t.count // t.valuebytecount, v, True) for t, v in values if v]
        options: dict[str, Any] = {}
        resolution = tuple(tags.valueof(code) for code in (exif.X_RESOLUTION, exif.Y_RESOLUTION))
        if all(fraction and all(fraction) for fraction in resolution):
            options = {"resolution": resolution, "resolutionunit": series.keyframe.resolutionunit}
        if shaped_metadata and not drop_description:
            options["metadata"] = shaped_metadata
        if description:
            options |= {"metadata": None, "description": None if result else description.encode()}
        rows = [row for row in rows if row[1] not in _POINTER_TYPES]
        result.append(CarriedTags(rows, options, tiff.byteorder))
    return replace(metadata, format_specific=tuple(lost)), result
