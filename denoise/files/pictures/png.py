"""PNG. The pixels go through libpng, which alone keeps 16-bit colour; the other chunks are copied."""

import logging
import os
import struct
import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import IO

import imagecodecs
import numpy as np

from ...arrays.header import Colour, Pixels
from ..formats import FormatError
from ..gzip_files import MAX_DEFLATE_RATIO
from ..metadata import cleanup, exif
from ..source import Capacity, Destination, Metadata, Picture, Source, Writer, flat_header

Chunk = tuple[bytes, bytes]

_SIGNATURE_LENGTH = 8
_HEADER_END = _SIGNATURE_LENGTH + 25
_PALETTE = 3  # a colour type
_HAS_COLOUR, _HAS_ALPHA = 2, 4  # bits of the colour type
_INCHES_PER_METRE = 1 / 0.0254
_XMP_START = b"XML:com.adobe.xmp\0\0\0\0\0"
# Chunks whose layout depends on the colour type and the bit depth.
_TYPE_DEPENDENT_CHUNKS = {b"PLTE", b"tRNS", b"hIST", b"sBIT", b"bKGD"}
# A name that ends in a capital marks a chunk as unsafe to copy once the pixels change. These chunks are known
# to stay valid all the same.
_STILL_VALID_CHUNKS = {*_TYPE_DEPENDENT_CHUNKS, b"gAMA", b"cHRM", b"sRGB", b"iCCP", b"cICP"} - {b"hIST"}
_STILL_VALID_CHUNKS |= {b"mDCV", b"sPLT", b"tIME", b"sCAL", b"pCAL", b"sTER"}
# These chunks are dropped without a note. iDOT is Apple's index into the compressed stream.
_SILENTLY_DROPPED_CHUNKS = {b"IHDR", b"iDOT"}
_PNG_ONLY_CHUNKS = {
    **dict.fromkeys((b"tEXt", b"zTXt", b"iTXt"), "PNG text"),
    **dict.fromkeys((b"gAMA", b"cHRM", b"cICP"), "PNG gamma and primaries"),
}
# libpng's default level takes longer than denoising does, for a file a few per cent smaller.
_COMPRESSION_LEVEL = 2

# libpng logs warnings about valid files. Real faults raise exceptions.
logging.getLogger("imagecodecs").addHandler(logging.NullHandler())


class PngSource(Source):
    def read_headers(self) -> None:
        with self.path.open("rb") as file:
            self._chunks = list(_read_non_pixel_chunks(file))
        by_kind = dict(self._chunks)
        with self.decoding(KeyError, struct.error):
            width, height, self._bit_depth, self._colour_type = struct.unpack_from(">IIBB", by_kind[b"IHDR"])
        if b"acTL" in by_kind:
            raise FormatError("animated PNG is not supported; save the frames as a TIFF stack")
        self._has_transparency_chunk = b"tRNS" in by_kind and not self._colour_type & _HAS_ALPHA
        self._palette = by_kind.get(b"PLTE", b"")
        dtype = np.uint16 if self._bit_depth == 16 else np.uint8
        alpha = self._has_transparency_chunk or bool(self._colour_type & _HAS_ALPHA)
        colour: Colour = "RGB" if self._colour_type & _HAS_COLOUR else "grey"
        self.headers = [flat_header(height, width, dtype, colour, alpha=alpha)]
        self.check_pixel_count(MAX_DEFLATE_RATIO * 8 / max(self._bit_depth, 1))
        self.metadata = _metadata(self._chunks)

    def read(self) -> list[Pixels]:
        with self.decoding():
            return [imagecodecs.png_decode(self.path.read_bytes())]

    def rewrite(self, arrays: Sequence[Pixels], file: IO[bytes], to: Destination) -> list[str]:
        notes = []
        if self._colour_type == _PALETTE:
            notes.append("the palette cannot hold the new colours: written as full colour")
        elif self._bit_depth < 8:
            notes.append(f"{self._bit_depth}-bit grey cannot hold the new values: written as 8-bit")
        elif self._has_transparency_chunk:
            notes.append("the transparent colour is written as an alpha channel")
        chunks, removed = [], list[str]()
        for kind, data in self._chunks:
            if notes and kind == b"bKGD":
                chunks.append((kind, self._convert_background(data)))
            elif kind in {*_SILENTLY_DROPPED_CHUNKS, *(_TYPE_DEPENDENT_CHUNKS if notes else ())}:
                continue
            elif kind[3:].isupper() and kind not in _STILL_VALID_CHUNKS:
                removed.append(f"the chunk {kind.decode('latin-1')}")
            elif kind == b"tEXt" and data.lower().startswith(b"signature\0"):  # ImageMagick's hash
                removed.append("the signature")
            elif kind == b"eXIf":
                chunks.append((kind, cleanup.clean_exif(data.removeprefix(exif.PREFIX), removed)))
            else:
                is_xmp = kind == b"iTXt" and data.startswith(_XMP_START)
                chunks.append((kind, cleanup.clean_xmp(data, removed) if is_xmp else data))
        _write(file, arrays[0], chunks)
        return notes + cleanup.removal_notes(removed)

    def _convert_background(self, data: bytes) -> bytes:
        """Convert a bKGD chunk to the colour type and bit depth that the output is expanded to."""
        if self._colour_type == _PALETTE:
            return b"".join(bytes([0, value]) for value in self._palette[3 * data[0] :][:3])
        if self._bit_depth < 8:
            return bytes([0, min(255, data[1] * 255 // (2**self._bit_depth - 1))])
        return data


def write(file: IO[bytes], picture: Picture) -> None:
    metadata, chunks = picture.metadata, []
    if metadata.icc:
        chunks.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(metadata.icc)))
    if metadata.dpi:
        x, y = (round(dots * _INCHES_PER_METRE) for dots in metadata.dpi)
        chunks.append((b"pHYs", struct.pack(">IIB", x, y, 1)))
    if metadata.exif:
        chunks.append((b"eXIf", metadata.exif))
    if metadata.xmp:
        chunks.append((b"iTXt", _XMP_START + metadata.xmp))
    _write(file, picture.pixels, chunks)


WRITER = Writer(write, Capacity(16, side=10**6))  # The longest side is libpng's limit.


def _write(file: IO[bytes], pixels: Pixels, chunks: Iterable[Chunk]) -> None:
    """Encode the pixels, and insert these chunks after the header."""
    native = np.ascontiguousarray(pixels, pixels.dtype.newbyteorder("="))
    encoded = memoryview(imagecodecs.png_encode(native, level=_COMPRESSION_LEVEL))
    file.write(encoded[:_HEADER_END])
    for kind, data in chunks:
        file.write(struct.pack(">I", len(data)) + kind + data)
        file.write(struct.pack(">I", zlib.crc32(kind + data)))
    file.write(encoded[_HEADER_END:])


def _read_non_pixel_chunks(file: IO[bytes]) -> Iterator[Chunk]:
    """Yield the kind and data of every chunk before IEND, except the pixel data.

    Each checksum is verified, as libpng only warns of most chunks', and stops before the last.
    """
    size = file.seek(0, os.SEEK_END)
    position = _SIGNATURE_LENGTH
    while position + 12 <= size:
        file.seek(position)
        length, kind = struct.unpack(">I4s", file.read(8))
        position += length + 12
        if position > size:
            break
        data = file.read(length)
        if zlib.crc32(data, zlib.crc32(kind)) != int.from_bytes(file.read(4)):
            raise FormatError(
                f"the PNG file is damaged: its chunk {kind.decode('latin-1')} fails its checksum"
            )
        if kind == b"IEND":
            return
        if kind != b"IDAT":
            yield kind, data
    raise FormatError("the file is truncated")


def _metadata(chunks: Sequence[Chunk]) -> Metadata:
    by_kind = dict(chunks)
    icc = dpi = xmp = None
    format_specific = set()
    for kind, data in chunks:
        if kind == b"iCCP":
            try:
                icc = zlib.decompress(data.partition(b"\0")[2][1:])
            except zlib.error:
                format_specific.add("a damaged ICC profile")
        elif kind == b"pHYs" and data[8:] == b"\1":
            x, y = (_to_dpi(dots) for dots in struct.unpack_from(">II", data))
            dpi = (x, y) if x and y else None
        elif kind == b"iTXt" and data.startswith(_XMP_START):
            xmp = data.removeprefix(_XMP_START)
        elif kind in _PNG_ONLY_CHUNKS:
            format_specific.add(_PNG_ONLY_CHUNKS[kind])
    block = by_kind.get(b"eXIf", b"").removeprefix(exif.PREFIX) or None
    return Metadata(icc, block, xmp, dpi, exif.orientation_of(block), tuple(sorted(format_specific)))


def _to_dpi(dots_per_metre: int) -> float:
    """Convert to dpi, preferring a whole number: PNG stores 300 dpi as 11811, which is 299.9994."""
    exact = dots_per_metre / _INCHES_PER_METRE
    return float(round(exact)) if round(round(exact) * _INCHES_PER_METRE) == dots_per_metre else exact
