"""JPEG, WebP and BMP, the 8-bit formats, through Pillow."""

import io
import struct
from collections.abc import Sequence
from typing import IO, Any

import numpy as np
from PIL import BmpImagePlugin, Image, JpegImagePlugin, WebPImagePlugin

from . import exif
from .convert import LOSSY_QUALITY
from .formats import FormatError
from .source import Capacity, Colour, Metadata, Picture, Pixels, Source, Writer, flat_header

_LOSSLESS_EFFORT = 25  # of 100; WebP's default of 80 is slower
# JPEG segments that Pillow writes anew, or that point into the old file or sign it.
_NOT_COPIED = (b"JFIF\0", exif.PREFIX, b"http://ns.adobe.com/xap/", b"ICC_PROFILE", b"Adobe", b"MPF\0", b"JP")
_COLOURS: dict[str, Colour] = {"1": "grey", "L": "grey", "CMYK": "CMYK"}


class _PillowSource(Source):
    _plugin: Any

    def read_headers(self) -> None:
        Image.MAX_IMAGE_PIXELS = None  # The free memory sets the limit instead.
        with self.path.open("rb") as file, self.decoding():
            image = self._plugin(file)
        if getattr(image, "is_animated", False):
            raise FormatError("animations are not supported; save the frames as a TIFF stack")
        self._image = image
        colour = _COLOURS.get(image.mode, "RGB")
        alpha = image.mode == "RGBA"
        self.headers = [flat_header(image.height, image.width, np.uint8, colour, alpha=alpha)]
        block = image.info.get("exif", b"").removeprefix(exif.PREFIX) or None
        icc, xmp = image.info.get("icc_profile"), image.info.get("xmp")
        dpi = self._dpi() or exif.dpi_of(block)
        self.metadata = Metadata(icc, block, xmp, dpi, exif.orientation_of(block), self._private())

    def _dpi(self) -> tuple[float, float] | None:
        x, y = self._image.info.get("dpi", (0, 0))
        return (float(x), float(y)) if x > 0 and y > 0 else None

    def _private(self) -> tuple[str, ...]:
        return ()

    def _decode(self, data: bytes) -> Pixels:
        with self.decoding(), self._plugin(io.BytesIO(data)) as image:
            expanded = {"1": "L", "P": "RGB"}.get(image.mode)
            return np.array(image.convert(expanded) if expanded else image)

    def read(self) -> list[Pixels]:
        return [self._decode(self.path.read_bytes())]

    def _picture(self, arrays: Sequence[Pixels]) -> Picture:
        return Picture(arrays[0], self.headers[0], self.metadata)


class JpegSource(_PillowSource):
    _plugin = JpegImagePlugin.JpegImageFile

    def _dpi(self) -> tuple[float, float] | None:
        # Without a JFIF unit Pillow makes up 72 dpi.
        return super()._dpi() if self._image.info.get("jfif_unit") else None

    def _private(self) -> tuple[str, ...]:
        known = {"COM": "the JPEG comment", "APP13": "IPTC data"}
        return tuple({known.get(name, "vendor data"): None for name, _ in self._other_segments()})

    def _other_segments(self) -> list[tuple[str, bytes]]:
        return [(name, data) for name, data in self._image.applist if not data.startswith(_NOT_COPIED)]

    def read(self) -> list[Pixels]:
        data = self.path.read_bytes()
        pixels = self._decode(data)
        # libjpeg paints mid-grey what is missing before an end marker. Only then would it read
        # on into bytes put before that marker, which tells a cut file from a grey corner.
        if np.isin(pixels[-1, -1], (127, 128)).all() and not self._image.info.get("progressive"):
            end = data.rfind(b"\xff\xd9")
            padded = data[:end] + bytes(range(1, 250)) + data[end:]
            if end > 0 and not np.array_equal(pixels, self._decode(padded)):
                raise FormatError("the file is truncated")
        return [pixels]

    def rewrite(self, arrays: Sequence[Pixels], file: IO[bytes], name: str) -> list[str]:
        info = self._image.info
        segments = b"".join(
            struct.pack(">HH", 0xFFE0 + int(segment[3:]), len(data) + 2) + data
            for segment, data in self._other_segments()
            if segment != "COM"
        )
        options = {"comment": info.get("comment"), "progressive": "progressive" in info}
        write_jpeg(file, self._picture(arrays), extra=segments, **options)
        if "mp" in info:
            return ["lost: the further pictures in the file (previews, depth or gain maps)"]
        return []


class WebpSource(_PillowSource):
    _plugin = WebPImagePlugin.WebPImageFile

    def read_headers(self) -> None:
        with self.path.open("rb") as file, self.decoding(struct.error):
            (length,) = struct.unpack("<4xI4x", file.read(12))
            if length + 8 > self.path.stat().st_size:
                raise FormatError("the file is truncated")
            while (chunk := struct.unpack("<4sI", file.read(8)))[0] not in (b"VP8 ", b"VP8L", b"ANIM"):
                file.seek(chunk[1] + chunk[1] % 2, io.SEEK_CUR)
        self._lossless = chunk[0] == b"VP8L"
        super().read_headers()

    def rewrite(self, arrays: Sequence[Pixels], file: IO[bytes], name: str) -> list[str]:
        write_webp(file, self._picture(arrays), lossless=self._lossless)
        return []


class BmpSource(_PillowSource):
    _plugin = BmpImagePlugin.BmpImageFile

    def rewrite(self, arrays: Sequence[Pixels], file: IO[bytes], name: str) -> list[str]:
        write_bmp(file, self._picture(arrays))
        if self._image.mode in ("1", "P"):
            return ["the palette cannot hold the new values: written with 8 bits a sample"]
        return []


def write_jpeg(file: IO[bytes], picture: Picture, **options: Any) -> None:
    if picture.metadata.dpi:
        options["dpi"] = picture.metadata.dpi
    _save(file, picture, "JPEG", quality=LOSSY_QUALITY, subsampling="4:4:4", **options)


def write_webp(file: IO[bytes], picture: Picture, *, lossless: bool = True) -> None:
    metadata = picture.metadata
    # WebP has no place for a resolution but EXIF.
    options = {"exif": exif.with_dpi(metadata.exif, metadata.dpi)} if metadata.dpi else {}
    quality = _LOSSLESS_EFFORT if lossless else LOSSY_QUALITY
    # `exact` keeps the colours under alpha 0.
    _save(file, picture, "WEBP", lossless=lossless, quality=quality, exact=True, **options)


def write_bmp(file: IO[bytes], picture: Picture) -> None:
    dpi = picture.metadata.dpi or (0, 0)
    if not picture.header.alpha:
        _save(file, picture, "BMP", dpi=dpi)
        return
    # Pillow would write the old header, which cannot declare alpha; this is BITMAPV4HEADER.
    height, width, _ = picture.pixels.shape
    size, start, bit_fields = 4 * height * width, 14 + 108, 3
    dots = [round(value / 0.0254) for value in dpi]
    file.write(struct.pack("<2sI4xI", b"BM", start + size, start))
    file.write(struct.pack("<IiiHHIIii8x", 108, width, height, 1, 32, bit_fields, size, *dots))
    file.write(struct.pack("<4I4s48x", 0xFF0000, 0xFF00, 0xFF, 0xFF000000, b"BGRs"))
    file.write(picture.pixels[::-1, :, [2, 1, 0, 3]].tobytes())


# A JPEG segment holds 64 KB. The longest sides are libjpeg's and WebP's.
JPEG = Writer(write_jpeg, Capacity(8, ("grey", "RGB", "CMYK"), alpha=False, block_bytes=65500, side=65500))
WEBP = Writer(write_webp, Capacity(8, ("RGB",), side=16383))
BMP = Writer(write_bmp, Capacity(8, grey_alpha=False, blocks=("dpi",)))


def _save(file: IO[bytes], picture: Picture, format: str, **options: Any) -> None:
    metadata = picture.metadata
    block = metadata.exif and exif.PREFIX + metadata.exif
    blocks = {"icc_profile": metadata.icc, "exif": block, "xmp": metadata.xmp}
    options = {key: value for key, value in blocks.items() if value} | options
    pixels, cmyk = picture.pixels, picture.header.colour == "CMYK"
    image = (
        Image.frombytes("CMYK", pixels.shape[1::-1], pixels.tobytes()) if cmyk else Image.fromarray(pixels)
    )
    # Given a real file, Pillow writes to its descriptor and overlooks a short write to a full disk.
    encoded = io.BytesIO()
    image.save(encoded, format, **options)
    file.write(encoded.getbuffer())
