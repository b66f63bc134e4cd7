"""What LibRaw does not pass on from a raw file: its EXIF, and a DNG's own tags and digest."""

import hashlib
import io
from contextlib import suppress
from typing import IO, Any, NamedTuple

import numpy as np
import rawpy
import tifffile

from ...arrays.boxes import boxes
from ..formats import FormatError
from ..metadata import exif
from ..metadata.exif import Directory

MOSAIC, LINEAR_RAW = 32803, 34892  # photometric interpretations
LINEARISATION_TABLE, DIGEST, TILED_DIGEST = 50712, 50972, 51111
DNG_VERSION, BACKWARD_VERSION = 50706, 50707
_NEWEST_VERSION = (1, 7)
_LOSSLESS = (1, 7, 8)  # compressions: none, lossless JPEG and Deflate
_DIGEST_TILE = (256, 256)
_SEARCHED_BYTES = 1 << 20  # Containers that are not TIFF have their EXIF within this many bytes of the start.
# In Canon's CR3, each directory is a TIFF structure in a box of its own.
_CR3_BOXES = {b"CMT2": exif.EXIF_DIRECTORY, b"CMT4": exif.GPS_DIRECTORY}
_ALL_TAGS = range(1 << 16)


def read_exif(file: IO[bytes], raw: Any) -> bytes | None:
    """Return an EXIF block of the tags that describe the picture, or None if there are none."""
    file.seek(0)
    start = file.read(_SEARCHED_BYTES)
    if start[:2] in (b"II", b"MM") and (block := exif.read_descriptive_tags(file)):
        return block
    if start[4:12] == b"ftypcrx " and b"CMT1" in start:
        directory = Directory.from_block(exif.read_descriptive_tags(io.BytesIO(start.partition(b"CMT1")[2])))
        for box, code in _CR3_BOXES.items():
            if (inner := Directory.from_file(io.BytesIO(start.partition(box)[2]), keep=_ALL_TAGS)).tags:
                directory.tags[code] = inner
        return directory.to_block()
    with suppress(rawpy.LibRawError):  # Others, such as Fujifilm's RAF, have it in their JPEG preview.
        if (preview := raw.extract_thumb()).format == rawpy.ThumbFormat.JPEG:
            return exif.read_descriptive_tags(io.BytesIO(preview.data.partition(exif.PREFIX)[2]))
    return None


class DngTags(NamedTuple):
    """The tags of a DNG: those of its first directory, and those of its raw image, which take precedence."""

    directory: Directory
    is_lossless: bool
    """Whether the raw image holds integers that are decoded exactly."""
    has_other_images: bool


def read_dng_tags(file: IO[bytes], raw: Any) -> DngTags | None:
    """Return a DNG's tags after checking its version and digest, or None if the file is not a DNG."""
    file.seek(0)
    if file.read(4) not in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
        return None
    file.seek(0)
    if DNG_VERSION not in (directory := Directory.from_file(file, keep=_ALL_TAGS)).tags:
        return None
    if (version := directory.numbers(BACKWARD_VERSION)[:2]) > _NEWEST_VERSION:
        raise FormatError(f"DNG {version[0]}.{version[1]} is not supported, only versions up to 1.7")
    file.seek(0)
    with tifffile.TiffFile(file, name="raw.dng") as tiff:
        pages: list[Any] = [*tiff.pages, *(tiff.pages.first.pages or ())]
        page = max(pages, key=lambda page: (page.photometric in (MOSAIC, LINEAR_RAW), not page.subfiletype))
        directory.tags |= Directory.from_file(file, page.offset, keep=_ALL_TAGS).tags
        is_lossless = page.compression in _LOSSLESS and page.sampleformat == 1 and page.bitspersample <= 16
        # The digest of other kinds covers compressed bytes or a mask, and is not checked.
        if is_lossless and {DIGEST, TILED_DIGEST} & set(directory.tags) and not any(p.is_mask for p in pages):
            # LibRaw's values have been through the table, and the digest is of those before it.
            stored = page.asarray() if LINEARISATION_TABLE in directory.tags else raw.raw_image
            _check_digest(np.atleast_3d(stored)[..., : page.samplesperpixel], directory, page.bitspersample)
        return DngTags(directory, is_lossless, len(pages) > 1)


def _check_digest(stored: np.ndarray, directory: Directory, bits: int) -> None:
    """Refuse stored values (row, column, sample) that do not have the MD5 digest that the DNG states."""

    def digest(data: Any) -> bytes:
        return hashlib.md5(data, usedforsecurity=False).digest()

    if stated := bytes(directory.numbers(TILED_DIGEST)):
        is_bytes = bits <= 8 or 0 < len(directory.numbers(LINEARISATION_TABLE)) <= 256
        tiles = (np.moveaxis(stored[box], -1, 0) for box in boxes(stored.shape, _DIGEST_TILE))
        found = digest(b"".join(digest(tile.astype("u1" if is_bytes else "<u2", "C")) for tile in tiles))
    else:  # Lightroom 1.4 wrote the first four bytes of this older digest wrongly.
        stated, found = bytes(directory.numbers(DIGEST))[4:], digest(np.ascontiguousarray(stored, "<u2"))[4:]
    if any(stated) and found != stated:
        raise FormatError("the DNG file is damaged: its raw image fails its checksum")
