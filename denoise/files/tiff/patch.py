"""A copy of a TIFF file with other pixels.

No library can write back all that microscopes, scanners and mapping tools put in a TIFF, much of it
tied to file offsets. So the file is copied and only its strips or tiles are replaced.
"""

import io
import os
import re
import shutil
from collections import deque
from collections.abc import Iterable, Sequence
from html import escape
from typing import IO, Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC

from ...blocks import boxes
from ..convert import LOSSY_QUALITY
from ..pyramid import shrunk
from ..source import Pixels
from ..stores import Box, RawArray, whole

_CODECS = {
    *("NONE", "LZW", "PACKBITS", "ADOBE_DEFLATE", "DEFLATE", "LZMA", "ZSTD", "LERC"),
    *("JPEG", "JPEG2000", "JPEGXL", "PNG", "WEBP"),
}
_CLASSIC_LIMIT = 2**32
COPIED = 1 << 22  # bytes at a time
_BAND = 1 << 24  # values encoded at a time


def can_patch(series: Any) -> bool:
    """Whether tifffile can encode pixels as this series stores them."""
    return series.transform is None and all(
        any(page.compression == getattr(COMPRESSION, name) for name in _CODECS)
        and page.fillorder == 1
        and page.bitspersample == 8 * series.dtype.itemsize
        and not page.is_ndpi
        for page in (level.keyframe for level in series.levels)
    )


def patch(tiff: Any, changes: Sequence[tuple[Any, Pixels]], file: IO[bytes], name: str) -> None:
    """Copy `tiff` to `file`, which will be called `name`, with new pixels for the given series."""
    tiff.filehandle.seek(0)
    shutil.copyfileobj(tiff.filehandle, file, COPIED)
    encoded = []
    for series, pixels in changes:
        for level in series.levels:  # A pyramid's coarse levels are what a viewer shows first.
            same = pixels.size == level.size
            pixels = pixels.reshape(level.shape) if same else shrunk(pixels, level.shape, whole(level.shape))
            if level.dataoffset is not None:
                file.seek(level.dataoffset)
                stored = np.ascontiguousarray(pixels, pixels.dtype.newbyteorder(tiff.byteorder))
                file.write(stored.reshape(-1).view(np.uint8).data)
            else:
                encoded.append((level, pixels))
    finish(tiff, encoded, file, name)


def finish(tiff: Any, levels: Sequence[tuple[Any, Pixels | RawArray]], file: IO[bytes], name: str) -> None:
    """In a copy of `tiff`, replace the strips or tiles of these levels, and the file's own name."""
    pages = [
        (page, pixels.reshape(len(level), *level.keyframe.shaped), index)
        for level, pixels in levels
        for index, page in enumerate(level)
    ]
    old = (span for page, *_ in pages for span in zip(page.dataoffsets, page.databytecounts, strict=True))
    space = _FreeSpace(file, old)
    tags: list[tuple[int, Any]] = []  # Each tag's place in the file, and its new value.
    for page, planes, index in pages:
        offsets, counts = [], []
        for box in _bands(page.keyframe):
            band = planes[(slice(index, index + 1), *box)][0, 0]
            for segment in _encode(band, page.keyframe, tiff.byteorder):
                offsets.append(space.put(segment))
                counts.append(len(segment))
        own = page.aspage().tags
        for kind in ("Strip", "Tile"):
            if kind + "Offsets" in own:
                tags.append((own[kind + "Offsets"].offset, offsets))
                tags.append((own[kind + "ByteCounts"].offset, counts))
    space.clear_rest()
    if pages and not tiff.is_bigtiff and file.seek(0, os.SEEK_END) >= _CLASSIC_LIMIT:
        raise ValueError("the result outgrows a classic TIFF's 4 GB; convert the input to BigTIFF")
    if tiff.is_ome and "FileName=" in (xml := tiff.ome_metadata):
        # Bio-Formats follows this name, and would open the input instead.
        xml = re.sub(r"FileName=\"[^\"]*", lambda _: f'FileName="{escape(name)}', xml)
        tags.append((tiff.pages.first.tags["ImageDescription"].offset, xml.encode()))
    _overwrite(file, tags)


def _overwrite(file: IO[bytes], tags: Sequence[tuple[int, Any]]) -> None:
    if not tags:
        return
    file.seek(0)
    with tifffile.TiffFile(file, name="copy.tif", is_lsm=False) as copy:
        offset_type = "Q" if copy.is_bigtiff else "I"
        for offset, value in tags:
            tag = tifffile.TiffTag.fromfile(copy, offset=offset)
            tag.overwrite(value, dtype=None if isinstance(value, bytes) else offset_type)


def _bands(page: Any) -> list[Box]:
    """A page in pieces of whole strips or tiles, in their order, as one page may not fit in memory."""
    _, depth, length, width, samples = page.shaped
    rows = page.tilelength or page.rowsperstrip or length
    rows *= max(_BAND // (rows * width * samples), 1)
    return boxes(page.shaped, (1, depth, rows if depth == 1 else length, width, samples))


def _encode(band: Pixels, page: Any, byteorder: Any) -> list[bytes]:
    """The strips or tiles of (depth, length, width, samples), cut and compressed as the page's are."""
    options: dict[str, Any] = {"photometric": "minisblack"}
    if band.shape[-1] > 1:
        options["planarconfig"] = "contig"
    plane = band.squeeze(tuple(axis for axis in (0, 3) if band.shape[axis] == 1))
    if page.compression == COMPRESSION.JPEG:
        options["compressionargs"] = {"level": LOSSY_QUALITY}
        if page.photometric == PHOTOMETRIC.YCBCR and page.planarconfig == 1:
            options |= {"photometric": "rgb", "subsampling": page.subsampling or (2, 2)}
        elif page.photometric == PHOTOMETRIC.RGB and page.planarconfig == 1:
            options |= {"photometric": "rgb", "subsampling": (1, 1)}
            options["compressionargs"]["outcolorspace"] = "rgb"
    scratch = io.BytesIO()
    tifffile.imwrite(
        scratch,
        plane,
        bigtiff=True,
        byteorder=byteorder,
        compression=page.compression,
        predictor=page.predictor,
        tile=page.tile,
        rowsperstrip=page.rowsperstrip or None,
        volumetric=page.imagedepth > 1,
        metadata=None,
        **options,
    )
    scratch.seek(0)
    with tifffile.TiffFile(scratch) as encoded:
        new, data = encoded.pages.first, scratch.getvalue()
        return [data[o : o + n] for o, n in zip(new.dataoffsets, new.databytecounts, strict=True)]


class _FreeSpace:
    """Where the old segments lay. New ones go there in order, and at the end once it is full."""

    def __init__(self, file: IO[bytes], segments: Iterable[tuple[int, int]]) -> None:
        self._file = file
        self._free: deque[list[int]] = deque()
        for start, count in sorted(segment for segment in segments if all(segment)):
            if self._free and start <= self._free[-1][1]:
                self._free[-1][1] = max(self._free[-1][1], start + count)
            else:
                self._free.append([start, start + count])
        if self._free and self._free[-1][1] >= file.seek(0, os.SEEK_END):
            file.truncate(self._free.pop()[0])

    def put(self, segment: bytes) -> int:
        while self._free and self._free[0][1] - self._free[0][0] < len(segment):
            self._clear(*self._free.popleft())
        if self._free:
            offset = self._file.seek(self._free[0][0])
            self._free[0][0] += len(segment)
        else:
            offset = self._file.seek(0, os.SEEK_END)
        self._file.write(segment)
        return offset

    def clear_rest(self) -> None:
        while self._free:
            self._clear(*self._free.popleft())

    def _clear(self, start: int, end: int) -> None:
        self._file.seek(start)
        self._file.write(bytes(end - start))
