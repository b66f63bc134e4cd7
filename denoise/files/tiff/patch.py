"""Patch new pixels into a copy of a TIFF file.

No library can write back all that microscopes, scanners and mapping tools put in a TIFF, much of it
tied to file offsets. So the file is copied and only its strips or tiles are replaced.
"""

import io
import os
import shutil
import struct
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC

from ...arrays.boxes import Box, boxes, whole
from ...arrays.header import Header, Pixels
from ..convert import LOSSY_QUALITY
from ..metadata import cleanup, exif
from ..pyramid import downsample_box
from ..source import Destination
from ..stores import Masked, PixelMask, RawArray, write_at
from . import ome, refresh

_BYTEWISE_CODECS = ("NONE", "LZW", "PACKBITS", "ADOBE_DEFLATE", "DEFLATE", "LZMA", "ZSTD")
_CODECS = (*_BYTEWISE_CODECS, "LERC", "JPEG", "JPEG2000", "JPEGXL", "PNG", "WEBP")
_CLASSIC_LIMIT = 2**32
_COPY_BUFFER_BYTES = 1 << 22
_BAND_VALUES = 1 << 24  # how many values are encoded at a time


class Level(NamedTuple):
    """One of tifffile's series, or a level of its pyramid, with the new pixels."""

    series: Any
    header: Header
    pixels: Pixels | RawArray
    written: bool = False
    """Whether the pixels are already in their place in the file."""

    def by_pages(self) -> Pixels | RawArray:
        """Return the pixels with the axes (page, sample, depth, length, width, sample)."""
        page = self.series.keyframe
        return self.pixels.reshape(self.series.size // page.size, *page.shaped)


def can_patch(series: Any) -> bool:
    """Return whether we can encode pixels in the way that this series stores them."""
    return series.transform is None and all(
        any(page.compression == getattr(COMPRESSION, name) for name in _CODECS)
        and page.fillorder == 1
        and (page.bitspersample == 8 * series.dtype.itemsize or _can_pack_bits(page))
        and not page.is_ndpi
        for page in (level.keyframe for level in series.levels)
    )


def _can_pack_bits(page: Any) -> bool:
    """Return whether we can write this page's samples of 9 to 15 bits.

    They are bit-packed and then compressed as plain bytes, which works only for strips without a predictor.
    """
    bytewise = any(page.compression == getattr(COMPRESSION, name) for name in _BYTEWISE_CODECS)
    return page.bitspersample in range(9, 16) and bytewise and page.predictor == 1 and not page.is_tiled


def _pack_bits(band: Pixels, bits: int) -> Pixels:
    """Pack each row of samples into bytes, with `bits` bits to a sample."""
    rows = np.unpackbits(band.astype(">u2", order="C").view(np.uint8)).reshape(*band.shape[:2], -1, 16)
    return np.packbits(rows[..., 16 - bits :].reshape(*band.shape[:2], -1), axis=-1)[..., None]


def copy_for_patching(
    tiff: Any, changes: Sequence[Level], masks: Mapping[int, PixelMask], file: IO[bytes]
) -> list[Level]:
    """Copy `tiff` to `file`, and return every pyramid level of the changed series, for `finish` to write."""
    levels = []
    for index, (series, header, pixels, _) in enumerate(changes):
        assert isinstance(pixels, np.ndarray)
        masked = Masked(pixels, [masks[index]]) if index in masks else None
        for level in series.levels:  # A pyramid's coarse levels are what a viewer shows first.
            if pixels.size == level.size:
                pixels = pixels.reshape(level.shape)
            else:
                pixels = downsample_box(masked or pixels, level.shape, whole(level.shape), header.nodata)
            levels.append(Level(level, header, pixels))
    copy_except_raw_levels(tiff, file, [level.series for level in levels])
    return levels


def is_raw(series: Any) -> bool:
    """Return whether the series' values lie in the file contiguously and uncompressed."""
    return series.dataoffset is not None and series.keyframe.bitspersample == 8 * series.dtype.itemsize


def stored_pages(series: Any) -> list[tuple[int, Any]]:
    """Return the index and the page of each of a series' planes, apart from those never acquired."""
    return [(index, page) for index, page in enumerate(series) if page is not None]


def copy_except_raw_levels(tiff: Any, new: IO[bytes], levels: Sequence[Any]) -> None:
    """Copy the file, skipping the pixels of those `levels` that are stored raw: they are filled in next."""
    old = tiff.filehandle
    old.seek(0)
    for start, size in sorted((level.dataoffset, level.nbytes) for level in levels if is_raw(level)):
        while piece := old.read(min(max(start - old.tell(), 0), _COPY_BUFFER_BYTES)):
            new.write(piece)
        old.seek(new.seek(start + size))
    shutil.copyfileobj(old, new, _COPY_BUFFER_BYTES)


def finish(tiff: Any, levels: Sequence[Level], file: IO[bytes], path: Path, to: Destination) -> list[str]:
    """Write these levels into `file`, a copy of the TIFF at `path`. Return notes.

    The previews and the tags that describe the pixels are updated too.
    """
    notes, removed = list[str](), list[str]()
    first, levels = levels[0], list(levels)
    for series in refresh.find_previews(tiff, [level.series for level in levels]):
        preview = (
            refresh.render_preview(first.by_pages(), series, first.header) if can_patch(series) else None
        )
        if preview is None:
            notes.append("the embedded preview could not be made anew, and still shows the input")
        else:
            levels.append(Level(series, first.header, preview))
    for level in levels:
        if is_raw(level.series) and not level.written:
            assert isinstance(level.pixels, np.ndarray)
            write_at(
                file, level.series.dataoffset, level.pixels, level.series.dtype.newbyteorder(tiff.byteorder)
            )
    tags = _replace_segments(tiff, [level for level in levels if not is_raw(level.series)], file)

    updated_pages = []
    for level in levels:
        # Most stacks have such tags on their first page alone, and parsing all the others would be slow.
        pages, second = [(0, level.series.keyframe)], level.series[1] if len(level.series) > 1 else None
        if second is not None and refresh.PIXEL_DEPENDENT_TAGS & set(second.aspage().tags.keys()):
            pages = [(index, page.aspage()) for index, page in stored_pages(level.series)]
        for index, page in pages:
            planes = level.by_pages()
            page_range = slice(index, index + 1) if len(pages) > 1 else slice(0, planes.shape[0])
            tags += [
                (tag.offset, *new)
                for tag, *new in refresh.update_range_tags(page.tags, planes, page_range, level.header)
            ]
            for tag in (page.tags[code] for code in refresh.PIXEL_DEPENDENT_TAGS if code in page.tags):
                old = refresh.raw_value(tiff, tag)
                if (new := refresh.clean_tag_value(tag.code, old, removed)) != old:
                    tags.append((tag.offset, new))
            updated_pages.append(page)
    if (page := tiff.pages.first).is_ome:
        xml = ome.update_for_output(page.description, path, to, notes)
        tags.append((page.tags[exif.DESCRIPTION].offset, xml.encode()))
    _overwrite_tags(file, tags)
    for page in updated_pages:  # Do this last, as removing a tag moves the tags after it.
        removed += [description for code, description in refresh.REMOVED_TAGS.items() if code in page.tags]
        with suppress(struct.error, OverflowError):
            exif.DirectoryEditor(file, page.offset).remove(refresh.REMOVED_TAGS)
            removed += ["identifiers"] * exif.remove_unique_id(file, page.offset)
    return notes + cleanup.removal_notes(removed)


def _replace_segments(tiff: Any, levels: Sequence[Level], file: IO[bytes]) -> list[tuple[Any, ...]]:
    """Write the strips or tiles. Return the offset, new value and type of each tag that lists them."""
    pages = [
        (page, level.by_pages(), index) for level in levels for index, page in stored_pages(level.series)
    ]
    old_segments = (
        span for page, *_ in pages for span in zip(page.dataoffsets, page.databytecounts, strict=True)
    )
    space, offset_type = _FreeSpace(file, old_segments), "Q" if tiff.is_bigtiff else "I"
    tags: list[tuple[Any, ...]] = []
    for page, planes, index in pages:
        offsets, counts = [], []
        for box in _bands(page.keyframe):
            band = planes[(slice(index, index + 1), *box)][0, 0]
            for segment in _encode(band, page.keyframe, tiff.byteorder):
                offsets.append(space.put(segment))
                counts.append(len(segment))
        page_tags = page.aspage().tags
        for kind in ("Strip", "Tile"):
            if kind + "Offsets" in page_tags:
                tags.append((page_tags[kind + "Offsets"].offset, offsets, offset_type))
                tags.append((page_tags[kind + "ByteCounts"].offset, counts, offset_type))
    space.clear_rest()
    if pages and not tiff.is_bigtiff and file.seek(0, os.SEEK_END) >= _CLASSIC_LIMIT:
        raise ValueError("the result outgrows a classic TIFF's 4 GB; convert the input to BigTIFF")
    return tags


def _overwrite_tags(file: IO[bytes], tags: Sequence[tuple[Any, ...]]) -> None:
    """Overwrite tags in place. Each is given as its offset, its new value and optionally its type."""
    if not tags:
        return
    file.seek(0)
    with tifffile.TiffFile(file, name="copy.tif", is_lsm=False) as copy:
        for offset, value, *kind in tags:
            tifffile.TiffTag.fromfile(copy, offset=offset).overwrite(value, dtype=next(iter(kind), None))


def _bands(page: Any) -> list[Box]:
    """Cut a page into bands of whole strips or tiles, in their order, as a page may not fit in memory."""
    _, depth, length, width, samples = page.shaped
    rows = page.tilelength or page.rowsperstrip or length
    rows *= max(_BAND_VALUES // (rows * width * samples), 1)
    return boxes(page.shaped, (1, depth, rows if depth == 1 else length, width, samples))


def _encode(band: Pixels, page: Any, byteorder: Any) -> list[bytes]:
    """Encode a band as the page's strips or tiles are. Its axes are (depth, length, width, samples)."""
    options: dict[str, Any] = {"photometric": "minisblack"}
    if page.bitspersample % 8:
        band = _pack_bits(band, page.bitspersample)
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
    """The space that the old strips or tiles took. New ones fill it in order, then go at the file's end."""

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
        """Write a strip or tile, and return its offset."""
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
        """Overwrite the unused space with zeros, so that none of the old pixels remain."""
        while self._free:
            self._clear(*self._free.popleft())

    def _clear(self, start: int, end: int) -> None:
        self._file.seek(start)
        self._file.write(bytes(end - start))
