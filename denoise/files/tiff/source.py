"""Read TIFF files, and choose whether to write one back by patching a copy or as a new file."""

import hashlib
import logging
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import IO, Any

import numpy as np
import tifffile

from inverse._shared.memory import check_memory
from inverse._shared.safe_output import open_checked

from ...arrays.boxes import boxes, extent, whole
from ...arrays.header import Header, Pixels
from .. import unacquired
from ..formats import RAW, FormatError
from ..metadata import cleanup
from ..metadata.exif import DESCRIPTION
from ..source import ChunkedTarget, Destination, Levels, Metadata, Picture, Source, WrongFormat
from ..stores import PixelMask, RawArray, Scratch, Store
from . import ome, patch, recode
from .header import RAW_PHOTOMETRICS, header_of, is_indexed, metadata_of
from .write import CarriedTags, create, write

# tifffile logs damage and carries on. `_check_complete` raises errors for the damage that matters.
logging.getLogger("tifffile").addHandler(logging.NullHandler())

_AUXILIARY_NAMES = {"thumbnail", "label", "macro"}
# None of these codecs makes data smaller by more than this factor. The others set no useful bound.
_BOUNDED_CODECS, _MAX_RATIO = ("LZW", "PACKBITS", "DEFLATE", "ADOBE_DEFLATE", "JPEG"), 4096
_MAX_WHOLE_PAGE_BYTES = 1 << 27  # A larger page is decoded a strip or tile at a time.
_BYTE_ORDERS: Any = "<>"
_HASHED_VALUES = 1 << 22  # how many are hashed at a time


class TiffSource(Source):
    can_change_dtype = True

    def read_headers(self) -> None:
        self._tifffile_options: dict[str, Any] = {}
        with self._open() as tiff, self.decoding():
            xml, is_camera_raw = tiff.ome_metadata or "", _is_camera_raw(tiff)
            ome_root = None if ome.is_set(xml) else ome.parse(xml)
        if is_camera_raw:
            raise WrongFormat(RAW)
        self._hashes = set() if ome_root is None else ome.plane_hashes(ome_root)
        # In a plain copy, Bio-Formats would follow the file names in the XML back to the input.
        self.may_be_copied = not ome.referenced_files(xml)
        if ome.is_set(xml):
            self._tifffile_options = {"is_ome": False, "is_mmstack": False}
            self.notes.append("one file of an OME set: its own planes are read")
        with self._open() as tiff:
            with self.decoding():  # tifffile parses pages when they are first used.
                _check_page_chain(tiff)
                if ome_root is not None:  # tifffile makes a list with a place for each plane.
                    unacquired.check_plan(ome.planned_planes(ome_root), len(tiff.pages))
                self._series_indices = [i for i, s in enumerate(tiff.series) if not _is_auxiliary(s)] or [0]
                chosen = self._series(tiff)
                for series in chosen:
                    _check_complete(tiff, series)
            # A tag of the wrong type or count raises one of these errors.
            with self.decoding(TypeError, ValueError, IndexError):
                self.headers = [header_of(tiff, tiff.series[i], i, ome_root) for i in self._series_indices]
                self.metadata = metadata_of(tiff, chosen[0].keyframe)
                self._patchable = all(patch.can_patch(s) and not is_indexed(tiff, s.keyframe) for s in chosen)
                self.streams = all(map(_can_stream, chosen, self.headers))
            with self.decoding():
                self.masks = dict(_read_masks(tiff, self.headers)) | dict(self._find_missing_planes(chosen))

    def _check_hashes(self, tiff: Any, decoded: Sequence[Pixels | RawArray]) -> None:
        """Refuse a file in which some planes have the hashes that its OME-XML states, and others do not.

        OME does not say which bytes are hashed, so if no plane fits, its writer may have meant other bytes.
        """
        if not (stated := self._hashes):
            return
        arrays, found = dict(zip(self._series_indices, decoded)), set[str]()
        with self.decoding():
            for index, series in enumerate(tiff.series):  # Previews and labels may have hashes too.
                found.update(_plane_hashes(series, arrays[index] if index in arrays else series.asarray()))
        if not stated & found:
            self.notes.append("no plane has the checksum (HashSHA1) that is stated for it; is it damaged?")
        elif stated - found:
            raise FormatError("the TIFF file is damaged: a plane fails its checksum, HashSHA1")

    def _find_missing_planes(self, chosen: Sequence[Any]) -> Iterator[tuple[int, PixelMask]]:
        """Yield a header's index and its mask, if its metadata list planes that have no page."""
        for index, (series, header) in enumerate(zip(chosen, self.headers)):
            if not patch.is_raw(series) and (missing := np.array([page is None for page in series])).any():
                plane = header.length("Y") * header.length("X")
                unacquired.check_plan(plane * missing.size, plane * int((~missing).sum()), "pixels")
                self.notes.append(unacquired.missing_note(int(missing.sum()), missing.size))
                yield index, unacquired.mask_of_planes(missing, header)

    def _open(self) -> Any:
        with self.decoding():
            return tifffile.TiffFile(self.path, **self._tifffile_options)

    def _series(self, tiff: Any) -> list[Any]:
        """Return tifffile's series for each header."""
        return [tiff.series[i] for i in self._series_indices]

    def read(self) -> list[Pixels]:
        with self._open() as tiff:
            pairs = zip(self._series(tiff), self.headers, strict=True)
            arrays = [self._decode(tiff, series, header) for series, header in pairs]
            self._check_hashes(tiff, arrays)
            return arrays

    def _decode(self, tiff: Any, series: Any, header: Header) -> Pixels:
        """Decode a series, expanding a palette and samples of 1, 2 or 4 bits to 8 bits."""
        with self.decoding():
            pixels, page = series.asarray(), series.keyframe
        with self.decoding(IndexError):  # The palette may be too short.
            if is_indexed(tiff, page):
                table = page.colormap.T
                pixels = (table >> 8 if table.max() > 255 else table).astype(np.uint8)[pixels.astype(np.intp)]
            elif pixels.dtype == bool:
                pixels = pixels * np.uint8(255)
            elif page.bitspersample in (2, 4) and page.colormap is None:
                pixels = pixels * np.uint8(255 // (2**page.bitspersample - 1))
        return _flip_lab_signs(_reshaped(pixels, header.shape), header)

    def _recoded_headers(self, to: Destination) -> list[Header] | None:
        """Return the headers for a newly written file, or None if a copy of this one can be patched."""
        if to.dtype is not None and any(to.dtype.name != header.dtype.name for header in self.headers):
            return [replace(header, dtype=to.dtype, white=None) for header in self.headers]
        return None if self._patchable else self.headers

    def _carried_metadata(
        self, headers: list[Header], to: Destination, notes: list[str]
    ) -> tuple[Metadata, list[CarriedTags]]:
        """Return the metadata and tags to carry into a newly written file, and note the losses."""
        removed: list[str] = []
        with self._open() as tiff:
            metadata = cleanup.clean_metadata(self.metadata, removed)
            metadata, tags = recode.collect_carried_tags(
                tiff, self._series(tiff), headers, metadata, self.path, to, notes, removed
            )
        lost = f"; lost: {', '.join(metadata.format_specific)}" * bool(metadata.format_specific)
        if headers is self.headers:
            cause = "its palette, bit depth or compression cannot hold the new values"
            notes.append(f"{cause}: written as plain {headers[0].dtype.name}{lost}")
        elif lost:
            notes.append(f"written anew as {headers[0].dtype.name}{lost}")
        notes += cleanup.removal_notes(removed)
        return metadata, tags

    def rewrite(self, arrays: Sequence[Pixels], file: IO[bytes], to: Destination) -> list[str]:
        stored = list(map(_flip_lab_signs, arrays, self.headers))
        if headers := self._recoded_headers(to):
            metadata, tags = self._carried_metadata(headers, to, notes := list[str]())
            write(file, *(Picture(*pair, metadata) for pair in zip(stored, headers)), carried=tags)
            return notes
        with self._open() as tiff:
            changes = list(map(patch.Level, self._series(tiff), self.headers, stored))
            return patch.finish(
                tiff, patch.copy_for_patching(tiff, changes, self.masks, file), file, self.path, to
            )

    def stores(self, scratch: Scratch) -> list[Store]:
        if not self.streams:
            return super().stores(scratch)
        with self._open() as tiff, self.decoding():
            path = self.path.absolute()
            stores = [_raw_store(tiff, s, path) or _decode_to_scratch(s, scratch) for s in self._series(tiff)]
            self._check_hashes(tiff, stores)
            return list(stores)

    @contextmanager
    def rewrite_by_chunks(self, target: ChunkedTarget) -> Iterator[list[Levels]]:
        partial, to, scratch, notes = target
        if headers := self._recoded_headers(to):
            yield create(target, headers, *self._carried_metadata(headers, to, notes))
            return
        with self._open() as tiff:

            def store_for(level: Any) -> RawArray:
                return _raw_store(tiff, level, partial) or scratch.array(level.shape, level.dtype)

            pyramids = [series.levels for series in self._series(tiff)]
            stores = [[store_for(level) for level in levels] for levels in pyramids]
            with open_checked(partial) as file:
                patch.copy_except_raw_levels(tiff, file, list(chain(*pyramids)))
            for store in chain(*stores):
                if store.path == partial:
                    store.allocate()
            yield [list(levels) for levels in stores]
            filled = [
                patch.Level(level, header, store, store.path == partial)
                for header, levels, level_stores in zip(self.headers, pyramids, stores, strict=True)
                for level, store in zip(levels, level_stores, strict=True)
            ]
            with open_checked(partial) as file:
                notes += patch.finish(tiff, filled, file, self.path, to)


def _plane_hashes(series: Any, values: Pixels | RawArray) -> Iterator[str]:
    """Yield the SHA-1 hash of each plane in both byte orders. A plane may not fit in memory."""
    size = series.keyframe.size
    planes = values.reshape(series.size // size, size)
    for index in range(planes.shape[0]):
        digests = {order: hashlib.sha1(usedforsecurity=False) for order in _BYTE_ORDERS}
        for box in boxes([size], [_HASHED_VALUES]):
            piece = planes[(slice(index, index + 1), *box)]
            for order, digest in digests.items():
                digest.update(piece.astype(piece.dtype.newbyteorder(order)).tobytes())
        yield from (digest.hexdigest() for digest in digests.values())


def _is_camera_raw(tiff: Any) -> bool:
    """Return whether the TIFF is a camera raw file. The first page of one is often an ordinary preview."""
    if not len(tiff.pages):
        return False
    first = tiff.pages.first
    pages = [first, *(first.pages or ())] if "Make" in first.tags else [first]
    return first.is_dng or any(getattr(page, "photometric", 0) in RAW_PHOTOMETRICS for page in pages)


def _read_masks(tiff: Any, headers: Sequence[Header]) -> Iterator[tuple[int, PixelMask]]:
    """Yield a header's index and its mask, from GDAL's mask pages, which are 0 where there is no data."""
    for series in (series for series in tiff.series if series.keyframe.is_mask):
        for index, header in enumerate(headers):
            if tuple(series.shape) == (header.length("Y"), header.length("X")):
                check_memory("its mask", 2 * series.size, "mark missing data by a value instead")
                shape = tuple(n if axis in "YX" else 1 for axis, n in zip(header.axes, header.shape))
                yield index, PixelMask(series.asarray(), shape, valid=True)


def _can_stream(series: Any, header: Header) -> bool:
    """Return whether the decoded strips or tiles are the array's values, with no conversion needed."""
    page = series.keyframe
    unconverted = header.shape == tuple(series.shape) and page.bitspersample >= 8 and series.transform is None
    return unconverted and header.colour != "Lab"


def _raw_store(tiff: Any, series: Any, path: Path) -> RawArray | None:
    """Return a store over the series' bytes in the file at `path`, or None unless they are stored raw."""
    if not patch.is_raw(series):
        return None
    return RawArray(path, series.dataoffset, tuple(series.shape), series.dtype.newbyteorder(tiff.byteorder))


def _decode_to_scratch(series: Any, scratch: Scratch) -> RawArray:
    """Decode a series once, into a scratch file.

    A strip is as wide as the image, so each block along it would otherwise decode it again.
    """
    store = scratch.array(series.shape, series.dtype)
    pages = store.reshape(len(series), *series.keyframe.shaped)
    for index, page in patch.stored_pages(series):
        if page.keyframe.nbytes <= _MAX_WHOLE_PAGE_BYTES:
            pieces = [(_reshaped(page.asarray(), pages.shape[1:]), (0,) * 5)]
        else:
            segments = page.segments(buffersize=_MAX_WHOLE_PAGE_BYTES // 4, maxworkers=1)
            pieces = ((values[None], origin) for values, origin, _ in segments if values is not None)  # type: ignore[assignment]
        for values, origin in pieces:
            box = tuple(slice(a, min(a + m, n)) for a, m, n in zip(origin, values.shape, pages.shape[1:]))
            pages[(slice(index, index + 1), *box)] = values[whole(extent(box))][None]
    return store


def _reshaped(pixels: Pixels, shape: tuple[int, ...]) -> Pixels:
    try:
        return pixels.reshape(shape)
    except ValueError as error:  # tifffile gives no pixels for a page that it cannot make sense of.
        raise FormatError(error) from None


def _is_auxiliary(series: Any) -> bool:
    """Return whether a series is a preview, mask, slide label or the like, and not an image to restore."""
    page = series.keyframe
    return bool(page.is_reduced or page.is_mask or series.name.lower() in _AUXILIARY_NAMES)


def _check_page_chain(tiff: Any) -> None:
    """Refuse a file whose chain of pages is cut off.

    A truncated stack looks like a shorter one, except that its last page points to a further page.
    """
    if not len(tiff.pages):
        raise FormatError("the file is truncated: it holds no image")
    if tiff.is_scanimage or tiff.is_ndpi:  # tifffile finds their pages without the chain.
        return
    file, tiff_format = tiff.filehandle, tiff.tiff
    file.seek(tiff.pages.next_page_offset)
    chain_ends = file.read(tiff_format.offsetsize) == bytes(tiff_format.offsetsize)
    # OME-XML stands last in the file, and tifffile drops a tag whose value is cut off.
    file.seek(tiff.pages.first.offset)
    (count,) = struct.unpack(tiff_format.tagnoformat, file.read(tiff_format.tagnosize))
    codes = [
        struct.unpack_from(tiff_format.byteorder + "H", file.read(tiff_format.tagsize))[0]
        for _ in range(count)
    ]
    if not chain_ends or (DESCRIPTION in codes and DESCRIPTION not in tiff.pages.first.tags):
        raise FormatError("the file is truncated")


def _check_complete(tiff: Any, series: Any) -> None:
    """Refuse a series whose strips or tiles are not all in the file."""
    if patch.is_raw(series):
        end = series.dataoffset + series.nbytes
    else:
        ends = (
            map(sum, zip(p.dataoffsets, p.databytecounts, strict=False))
            for _, p in patch.stored_pages(series)
        )
        end = max(max(page_ends, default=np.inf) for page_ends in ends)
    declared_planes = (tiff.imagej_metadata or {}).get("images", 1) if len(tiff.series) == 1 else 1
    page = series.keyframe
    planes = series.size // max(1, page.imagelength * page.imagewidth)
    # tifffile would fill with black any strips or tiles that are not listed.
    unlisted = len(page.dataoffsets) < np.prod(page.chunked) and not page.is_contiguous
    is_bounded = getattr(page.compression, "name", "") in _BOUNDED_CODECS and all(page.databytecounts)
    if is_bounded and page.size / 8 * np.min(page.bitspersample) > _MAX_RATIO * sum(page.databytecounts):
        raise FormatError(f"the TIFF file is damaged: its strips or tiles cannot hold the shape {page.shape}")
    if end > tiff.filehandle.size or unlisted or (not tiff.is_ome and planes < declared_planes):
        raise FormatError("the file is truncated")


def _flip_lab_signs(pixels: Pixels, header: Header) -> Pixels:
    """Flip the sign bit of Lab's a and b, which are signed numbers in an unsigned array.

    This makes them continuous across zero. Doing it again restores the stored values.
    """
    if header.colour != "Lab" or pixels.dtype.kind != "u":
        return pixels
    pixels = pixels.copy()
    np.moveaxis(pixels, header.axes.index("S"), 0)[1:3] ^= 1 << (8 * pixels.itemsize - 1)
    return pixels
