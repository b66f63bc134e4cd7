"""AVIF, through Pillow or else imagecodecs, and HEIC, through libheif."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from typing import IO, Any

import numpy as np

from ...arrays.header import Header, Pixels, upright
from ..convert import LOSSY_QUALITY
from ..formats import FormatError
from ..metadata import cleanup, exif
from ..source import Capacity, Destination, Metadata, Picture, Source, Writer, flat_header
from ..wording import those_present
from .pillow_formats import PillowSource, save

_ENCODER_SPEED = 8  # of 10; libavif's default takes many times longer than the denoising
_PROPERTY_BYTES = 1 << 16  # A picture's properties lie within this many bytes of the file's start.
# AV1's levels below 6.0, which have the indices up to 15, hold at most this many pixels in a frame.
_SMALL_LEVELS, _SMALL_LEVEL_PIXELS = range(16), 8_912_896
_MONOCHROME = 0x10  # a flag in the av1C box
# The H.273 codes that are treated as sRGB. 2 means unspecified.
_SRGB_PRIMARIES = (1, 2)
_SRGB_TRANSFERS = (1, 2, 6, 13)


class AvifSource(PillowSource):
    """An AVIF file. Pillow keeps the metadata but handles only 8-bit sRGB; imagecodecs does the rest."""

    def read_headers(self) -> None:
        from PIL import AvifImagePlugin

        self.plugin = AvifImagePlugin.AvifImageFile
        with self.path.open("rb") as file:
            start = file.read(_PROPERTY_BYTES)
        item_flags = b"".join(re.findall(rb"av1C\x81.(.)", start, re.DOTALL)) or b"\0"
        flags = item_flags[0]
        self._bits = 12 if flags & 0x60 == 0x60 else 10 if flags & 0x40 else 8
        colour = re.search(rb"colrnclx\0(.)\0(.)", start, re.DOTALL)
        self._colour_codes = (colour[1][0], colour[2][0]) if colour else (2, 2)
        self._auxiliary_images = [
            description
            for box_type, description in ((b"thmb", "previews"), (b"tmap", "the gain map"))
            if box_type in start
        ]
        super().read_headers()
        # libavif enlarges a frame to whatever size the container claims. A grid's tiles must be smaller.
        levels = [byte & 0x1F for byte in b"".join(re.findall(rb"av1C\x81(.)", start, re.DOTALL))]
        is_small = levels and max(levels) in _SMALL_LEVELS and b"grid" not in start
        if is_small and self.image.width * self.image.height > 2 * _SMALL_LEVEL_PIXELS:
            raise FormatError("the AVIF file is damaged: it claims more pixels than its coded frame can hold")
        # Pillow 11 does not notice that a picture is monochrome.
        if self.image.mode == "RGB" and all(item & _MONOCHROME for item in item_flags):
            self.headers = [flat_header(self.image.height, self.image.width, np.uint8, "grey")]
        if self._bits > 8:
            self.headers = [replace(self.headers[0], dtype=np.dtype(np.uint16), white=2**self._bits - 1)]

    @property
    def _is_srgb(self) -> bool:
        return self._colour_codes[0] in _SRGB_PRIMARIES and self._colour_codes[1] in _SRGB_TRANSFERS

    def format_specific(self) -> tuple[str, ...]:
        return () if self._is_srgb else ("its primaries and transfer curve",)

    def read(self) -> list[Pixels]:
        if self._bits == 8:
            [pixels] = super().read()
            return [pixels[..., 0].copy() if pixels.ndim > len(self.headers[0].shape) else pixels]
        import imagecodecs

        with self.decoding():
            pixels, header = imagecodecs.avif_decode(self.path.read_bytes()), self.headers[0]
            pixels = pixels.reshape(*pixels.shape[:2], -1)
            if pixels.shape[-1] < header.length("S"):  # Pillow may have taken grey for colour.
                pixels = pixels[..., [0, 0, 0, -1][: header.length("S")]]
            return [pixels.reshape(header.shape)]

    def rewrite(self, arrays: Sequence[Pixels], file: IO[bytes], to: Destination) -> list[str]:
        removed, lost = list[str](), list(self._auxiliary_images)
        picture = self.result_picture(arrays, removed)
        if self._bits == 8 and (self._is_srgb or self.metadata.icc):
            write_avif(file, picture)
        else:
            import imagecodecs

            pixels = np.ascontiguousarray(upright(picture.pixels, "YXS", self.metadata.orientation))
            options: Any = dict(
                zip(("primaries", "transfer"), self._colour_codes), speed=_ENCODER_SPEED, pixelformat="444"
            )
            file.write(imagecodecs.avif_encode(pixels, LOSSY_QUALITY, bitspersample=self._bits, **options))
            blocks = {
                "the ICC profile": self.metadata.icc,
                "EXIF": self.metadata.exif,
                "XMP": self.metadata.xmp,
            }
            lost += those_present(blocks)
        return cleanup.removal_notes(removed) + [f"lost: {', '.join(lost)}"] * bool(lost)


def write_avif(file: IO[bytes], picture: Picture) -> None:
    chroma = "4:0:0" if picture.header.colour == "grey" else "4:4:4"
    save(file, picture, "AVIF", quality=LOSSY_QUALITY, subsampling=chroma, speed=_ENCODER_SPEED)


AVIF = Writer(write_avif, Capacity(8, grey_alpha=False, blocks=("icc", "exif", "xmp"), side=32768))


class HeicSource(Source):
    """A HEIC file. libheif turns each picture upright. The primary picture comes first."""

    def _open_pictures(self) -> list[Any]:
        library = None
        # pi_heif is a discontinued build of pillow_heif without the encoder. It serves if it is all there is.
        with suppress(ImportError):
            library = import_module("pillow_heif")
        with self.decoding():
            file = (library or import_module("pi_heif")).open_heif(self.path, convert_hdr_to_8bit=False)
            return sorted(file, key=lambda picture: not picture.info["primary"])

    def read_headers(self) -> None:
        pictures = self._open_pictures()
        self.headers, info = list(map(_header, pictures)), pictures[0].info
        block = (info.get("exif") or b"").removeprefix(exif.PREFIX)
        colour, icc = info.get("nclx_profile") or {}, info.get("icc_profile") or None
        is_srgb = colour.get("color_primaries", 2) in _SRGB_PRIMARIES
        is_srgb = is_srgb and colour.get("transfer_characteristics", 2) in _SRGB_TRANSFERS
        format_specific = {
            "its depth and gain maps": any(p.info.get("depth_images") or p.info.get("aux") for p in pictures),
            "its primaries and transfer curve": not (icc or is_srgb),
            "the other pictures' profiles": any((p.info.get("icc_profile") or None) != icc for p in pictures),
        }
        self.metadata = Metadata(
            icc,
            exif.reset_orientation(block) or None,
            exif.reset_xmp_orientation(info.get("xmp") or b"") or None,
            exif.dpi_of(block),
            format_specific=those_present(format_specific),
        )

    def read(self) -> list[Pixels]:
        with self.decoding():
            pairs = zip(self._open_pictures(), self.headers, strict=True)
            return [
                np.array(picture)[:, : header.length("X")].reshape(header.shape) for picture, header in pairs
            ]


def _header(picture: Any) -> Header:
    samples, _, deep = picture.mode.partition(";")
    colour: Any = "RGB" if samples.startswith("RGB") else "grey"
    header = flat_header(
        picture.size[1], picture.size[0], np.uint16 if deep else np.uint8, colour, alpha=picture.has_alpha
    )
    return replace(header, alpha="premultiplied") if picture.premultiplied_alpha else header
