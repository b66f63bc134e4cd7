"""What LibRaw does not pass on from a raw file: its EXIF, and a DNG's own tags and digest."""

import hashlib
import io
import re
from contextlib import suppress
from typing import IO, Any, NamedTuple

import numpy as np
import rawpy
import tifffile

from ...arrays.boxes import boxes
from ..formats import FormatError
from ..metadata import exif
from ..metadata.exif import Directory
from ..tiff.header import RAW_PHOTOMETRICS

LINEARISATION_TABLE, DIGEST, TILED_DIGEST = 50712, 50972, 51111
DNG_VERSION, BACKWARD_VERSION = 50706, 50707
_NEWEST_VERSION = (1, 7)
_LOSSLESS = (1, 7, 8)  # compressions: none, lossless JPEG and Deflate
LOSSY_JPEG = 34892  # another compression
PANASONIC = b"IIU\0"  # how an RW2 file starts
_DIGEST_TILE = (256, 256)
_SEARCHED_BYTES = 1 << 20  # Containers that are not TIFF have their EXIF within this many bytes of the start.
# In Canon's CR3, each directory is a TIFF structure in a box of its own.
_CR3_BOXES = {b"CMT2": exif.EXIF_DIRECTORY, b"CMT4": exif.GPS_DIRECTORY}
# Fujifilm and Panasonic have their EXIF in a JPEG preview, and Minolta in a block called TTW.
_EMBEDDED_EXIF = re.compile(rb"(?:Exif\0\0|\0TTW....)(?=II\*\0|MM\0\*)", re.DOTALL)
_PIXEL_DIMENSIONS = (40962, 40963)  # EXIF's width and height
_ALL_TAGS = range(1 << 16)


def read_exif(file: IO[bytes], raw: Any) -> bytes | None:
    """Return an EXIF block of the tags that describe the picture, or None if there are none."""
    file.seek(0)
    start = file.read(_SEARCHED_BYTES)
    if start[4:12] == b"ftypcrx " and b"CMT1" in start:
        directory = Directory.from_block(exif.read_descriptive_tags(io.BytesIO(start.partition(b"CMT1")[2])))
        for box, code in _CR3_BOXES.items():
            if (inner := Directory.from_file(io.BytesIO(start.partition(box)[2]), keep=_ALL_TAGS)).tags:
                directory.tags[code] = inner
        return directory.to_block()
    is_tiff = start[:2] in (b"II", b"MM")
    if (not is_tiff or start.startswith(PANASONIC)) and (found := _EMBEDDED_EXIF.search(start)):
        return _preview_exif(start[found.end() :])
    if is_tiff and (block := exif.read_descriptive_tags(file)):
        return block
    with suppress(rawpy.LibRawError):  # LibRaw gives a preview that has no EXIF the little that it knows.
        if (preview := raw.extract_thumb()).format == rawpy.ThumbFormat.JPEG:
            return _preview_exif(preview.data.partition(exif.PREFIX)[2])
    return None


def _preview_exif(data: bytes) -> bytes | None:
    """Return the descriptive tags of a preview's EXIF, less its size, which is not the picture's."""
    directory = Directory.from_block(exif.read_descriptive_tags(io.BytesIO(data)))
    if isinstance(details := directory.tags.get(exif.EXIF_DIRECTORY), Directory):
        details.tags = {code: tag for code, tag in details.tags.items() if code not in _PIXEL_DIMENSIONS}
    return directory.to_block() if directory.tags else None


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
        page = max(pages, key=lambda page: (page.photometric in RAW_PHOTOMETRICS, not page.subfiletype))
        directory.tags |= Directory.from_file(file, page.offset, keep=_ALL_TAGS).tags
        is_lossless = page.compression in _LOSSLESS and page.sampleformat == 1 and page.bitspersample <= 16
        stated = bytes(directory.numbers(TILED_DIGEST) or directory.numbers(DIGEST))
        if any(stated) and page.compression == LOSSY_JPEG:
            _check_digest(stated, _digest_of_segments(page))
        # The digest of floats, or of an image with a mask, covers values that LibRaw does not give.
        elif any(stated) and is_lossless and not any(other.is_mask for other in pages):
            _check_values(stated, page, raw, directory)
        return DngTags(directory, is_lossless, len(pages) > 1)


def _md5(data: Any) -> bytes:
    return hashlib.md5(data, usedforsecurity=False).digest()


def _check_digest(stated: bytes, found: bytes) -> None:
    if found != stated:
        raise FormatError("the DNG file is damaged: its raw image fails its checksum")


def _digest_of_segments(page: Any) -> bytes:
    """Return the digest of a lossy image, which covers its compressed strips or tiles, and their tables."""
    segments = page.parent.filehandle.read_segments(page.dataoffsets, page.databytecounts, sort=False)
    digests = [_md5(data or b"") for data, _ in segments]
    return _md5(b"".join([*digests, _md5(page.jpegtables)] if page.jpegtables else digests))


def _check_values(stated: bytes, page: Any, raw: Any, directory: Directory) -> None:
    """Check the digest of a lossless image, which covers its values as they are stored."""
    table = directory.numbers(LINEARISATION_TABLE)
    stored = np.atleast_3d(raw.raw_image)[..., : page.samplesperpixel]
    if table or stored.size != page.size:  # LibRaw has applied the table, or changed the layout.
        stored = np.atleast_3d(page.asarray())
    if TILED_DIGEST in directory.tags:
        dtype = "u1" if page.bitspersample <= 8 or 0 < len(table) <= 256 else "<u2"
        tiles = (np.moveaxis(stored[box], -1, 0) for box in boxes(stored.shape, _DIGEST_TILE))
        _check_digest(stated, _md5(b"".join(_md5(tile.astype(dtype, "C")) for tile in tiles)))
    # Lightroom 1.4 spoilt the first four bytes of the older digest, and more where it wrote these four.
    elif not stated.startswith(b"\x08\0\0\0"):
        _check_digest(stated[4:], _md5(np.ascontiguousarray(stored, "<u2"))[4:])
