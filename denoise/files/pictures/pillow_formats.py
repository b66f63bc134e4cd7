"""WebP and BMP, and the code shared by all the 8-bit formats that are read and written with Pillow."""

import io
import struct
from collections.abc import Sequence
from typing import IO, Any

import numpy as np
from PIL import BmpImagePlugin, Image, WebPImagePlugin

from ...arrays.header import Colour, Pixels
from ..convert import LOSSY_QUALITY
from ..formats import FormatError
from ..metadata import cleanup, exif
from ..source import Capacity, Destination, Metadata, Picture, Source, Writer, flat_header

_LOSSLESS_EFFORT = 25  # of 100; WebP's default of 80 is slower
_COLOUR_BY_MODE: dict[str, Colour] = {"1": "grey", "L": "grey", "CMYK": "CMYK"}


class PillowSource(Source):
    """A picture that is decoded by one of Pillow's image classes, given as `plugin`."""

    plugin: Any

    def read_headers(self) -> None:
        Image.MAX_IMAGE_PIXELS = None  # The free memory sets the limit instead.
        with self.path.open("rb") as file, self.decoding():
            image = self.plugin(file)
        if getattr(image, "is_animated", False):
            raise FormatError("animations are not supported; save the frames as a TIFF stack")
        self.image = image
        colour = _COLOUR_BY_MODE.get(image.mode, "RGB")
        alpha = image.mode == "RGBA"
        self.headers = [flat_header(image.height, image.width, np.uint8, colour, alpha=alpha)]
        block = image.info.get("exif", b"").removeprefix(exif.PREFIX) or None
        icc, xmp = image.info.get("icc_profile"), image.info.get("xmp")
        dpi = self.dpi() or exif.dpi_of(block)
        self.metadata = Metadata(icc, block, xmp, dpi, exif.orientation_of(block), self.format_specific())

    def dpi(self) -> tuple[float, float] | None:
        x, y = self.image.info.get("dpi", (0, 0))
        return (float(x), float(y)) if x > 0 and y > 0 else None

    def format_specific(self) -> tuple[str, ...]:
        """Describe the metadata that only this format can hold."""
        return ()

    def decode(self, data: bytes) -> Pixels:
        with self.decoding(), self.plugin(io.BytesIO(data)) as image:
            expanded = {"1": "L", "P": "RGB"}.get(image.mode)
            return np.array(image.convert(expanded) if expanded else image)

    def read(self) -> list[Pixels]:
        return [self.decode(self.path.read_bytes())]

    def result_picture(
        self, arrays: Sequence[Pixels], removed: list[str], *, keep_video: bool = False
    ) -> Picture:
        """Return the result with the metadata that is still valid. Add what is dropped to `removed`."""
        return Picture(
            arrays[0], self.headers[0], cleanup.clean_metadata(self.metadata, removed, keep_video=keep_video)
        )


class WebpSource(PillowSource):
    plugin = WebPImagePlugin.WebPImageFile

    def read_headers(self) -> None:
        with self.path.open("rb") as file, self.decoding(struct.error):
            (length,) = struct.unpack("<4xI4x", file.read(12))
            if length + 8 > self.path.stat().st_size:
                raise FormatError("the file is truncated")
            while (chunk := struct.unpack("<4sI", file.read(8)))[0] not in (b"VP8 ", b"VP8L", b"ANIM"):
                file.seek(chunk[1] + chunk[1] % 2, io.SEEK_CUR)
        self._lossless = chunk[0] == b"VP8L"
        super().read_headers()

    def read(self) -> list[Pixels]:
        import imagecodecs

        # Pillow would fill a canvas of the claimed size before it found the data short.
        with self.decoding():
            return [imagecodecs.webp_decode(self.path.read_bytes(), hasalpha=bool(self.headers[0].alpha))]

    def rewrite(self, arrays: Sequence[Pixels], file: IO[bytes], to: Destination) -> list[str]:
        removed: list[str] = []
        write_webp(file, self.result_picture(arrays, removed), lossless=self._lossless)
        return cleanup.removal_notes(removed)


class BmpSource(PillowSource):
    plugin = BmpImagePlugin.BmpImageFile

    def rewrite(self, arrays: Sequence[Pixels], file: IO[bytes], to: Destination) -> list[str]:
        write_bmp(file, self.result_picture(arrays, []))
        if self.image.mode in ("1", "P"):
            return ["the palette cannot hold the new values: written with 8 bits a sample"]
        return []


def write_webp(file: IO[bytes], picture: Picture, *, lossless: bool = True) -> None:
    metadata = picture.metadata
    # WebP can store a resolution only in EXIF.
    options = {"exif": exif.with_dpi(metadata.exif, metadata.dpi)} if metadata.dpi else {}
    quality = _LOSSLESS_EFFORT if lossless else LOSSY_QUALITY
    # `exact` keeps the colours under alpha 0.
    save(file, picture, "WEBP", lossless=lossless, quality=quality, exact=True, **options)


def write_bmp(file: IO[bytes], picture: Picture) -> None:
    dpi = picture.metadata.dpi or (0, 0)
    if not picture.header.alpha:
        save(file, picture, "BMP", dpi=dpi)
        return
    # Pillow would write the old header, which cannot declare alpha; this is BITMAPV4HEADER.
    height, width, _ = picture.pixels.shape
    size, start, bit_fields = 4 * height * width, 14 + 108, 3
    dots = [round(value / 0.0254) for value in dpi]
    file.write(struct.pack("<2sI4xI", b"BM", start + size, start))
    file.write(struct.pack("<IiiHHIIii8x", 108, width, height, 1, 32, bit_fields, size, *dots))
    file.write(struct.pack("<4I4s48x", 0xFF0000, 0xFF00, 0xFF, 0xFF000000, b"BGRs"))
    file.write(picture.pixels[::-1, :, [2, 1, 0, 3]].tobytes())


WEBP = Writer(write_webp, Capacity(8, ("RGB",), side=16383))  # The longest side is WebP's limit.
BMP = Writer(write_bmp, Capacity(8, grey_alpha=False, blocks=("dpi",)))


def save(file: IO[bytes], picture: Picture, format: str, **options: Any) -> None:
    """Write a picture with Pillow, with its ICC profile, EXIF and XMP. `options` override those."""
    metadata = picture.metadata
    block = metadata.exif and exif.PREFIX + metadata.exif
    blocks = {"icc_profile": metadata.icc, "exif": block, "xmp": metadata.xmp}
    options = {key: value for key, value in blocks.items() if value} | options
    pixels, cmyk = picture.pixels, picture.header.colour == "CMYK"
    image = (
        Image.frombytes("CMYK", pixels.shape[1::-1], pixels.tobytes()) if cmyk else Image.fromarray(pixels)
    )
    image.save(file, format, **options)
