"""Picture formats read with imageio; and Netpbm and JPEG 2000, whose bit depth imageio would reduce."""

import io
import math
from dataclasses import replace
from typing import IO, Any

import imageio.v3 as imageio
import numpy as np
from PIL import Image, UnidentifiedImageError

from inverse._shared.memory import check_memory

from ...arrays.header import Header, Pixels
from ..formats import FormatError, usual_suffixes
from ..source import Capacity, Metadata, Picture, Source, Writer, flat_header
from ..wording import those_present

# Pillow recognises these formats, but has no decoder of its own for them.
_UNDECODABLE_FORMATS = {"EPS", "BUFR", "GRIB", "HDF5", "MPEG", "WMF"}
_DECODER_COPIES = 8  # OpenJPEG works in 32 bits, so it needs this many times the 8-bit picture's memory.
# The best that LZW and runs of equal pixels can do, and one bit a pixel.
_MAX_PIXELS_PER_BYTE = {"GIF": 2731, "PPM": 8, **dict.fromkeys(("TGA", "PCX", "QOI", "PSD", "SGI"), 1024)}
_DTYPE_BY_DEEP_MODE = {
    "I;16": np.uint16,
    "I;16L": np.uint16,
    "I;16B": np.uint16,
    "I": np.int32,
    "F": np.float32,
}


class ImageioSource(Source):
    def read_headers(self) -> None:
        Image.MAX_IMAGE_PIXELS = None  # The free memory sets the limit instead.
        unknown_format_error = FormatError(
            f"not an image or a table that can be read ({', '.join(usual_suffixes())})"
        )
        with self.decoding():
            try:
                image = Image.open(self.path)
            except UnidentifiedImageError:
                if self.format.signature:
                    raise
                raise unknown_format_error from None
        with image:
            if image.format in _UNDECODABLE_FORMATS:
                raise unknown_format_error
            if not self.format.signature:
                self.format = replace(self.format, name="PFM" if image.format == "PPM" else str(image.format))
            with self.decoding():
                self.headers = [self._header(image)]
            self.check_pixel_count(_MAX_PIXELS_PER_BYTE.get(str(image.format), math.inf))
            lost = {"its timing": self._frame_count > 1, "its comment": image.info.get("comment")}
            self.metadata = Metadata(image.info.get("icc_profile"), format_specific=those_present(lost))

    def _header(self, image: Any) -> Header:
        # Pillow presents Photoshop's layers as frames, but the picture is their composite.
        self._frame_count = 1 if image.format == "PSD" else getattr(image, "n_frames", 1)
        self._tile, self._cmyk = image.tile[0] if image.tile else None, image.mode == "CMYK"
        if image.mode in _DTYPE_BY_DEEP_MODE:
            self._mode = None
            header = flat_header(image.height, image.width, _DTYPE_BY_DEEP_MODE[image.mode], "grey")
        else:
            grey, alpha = image.mode in ("1", "L", "LA"), image.has_transparency_data
            self._mode = ("L" if grey else "RGB") + "A" * alpha
            header = flat_header(image.height, image.width, np.uint8, "grey" if grey else "RGB", alpha=alpha)
        if self._frame_count == 1:
            return header
        return replace(header, shape=(self._frame_count, *header.shape), axes="T" + header.axes)

    def read(self) -> list[Pixels]:
        index: Any = ... if self._frame_count > 1 else 0
        header = self.headers[0]
        with self.decoding():
            pixels = imageio.imread(self.path.read_bytes(), plugin="pillow", index=index, mode=self._mode)
            return [np.array(pixels, header.dtype).reshape(header.shape)]


class NetpbmSource(ImageioSource):
    """A Netpbm file. Pillow alone would stretch its values to fill 8 or 16 bits, and cut colour to 8 bits."""

    def read_headers(self) -> None:
        super().read_headers()
        assert self._tile
        codec, _, start, _ = self._tile
        with self.path.open("rb") as file:
            comments = b"#" in file.read(start)
            file.seek(self.headers[0].nbytes, io.SEEK_CUR)
            format_specific = {
                "its comments": comments,
                "its further pictures": codec != "ppm_plain" and b"P" in file.read(3),
            }
        self.metadata = Metadata(format_specific=those_present(format_specific))

    def _header(self, image: Any) -> Header:
        header, (codec, _, _, arguments) = super()._header(image), image.tile[0]
        max_value = 65535 if image.mode == "I" else 255
        max_value = arguments[-1] if codec != "raw" and image.mode != "1" else max_value
        dtype = np.dtype(np.uint16 if max_value > 255 else np.uint8)
        return replace(header, dtype=dtype, white=None if max_value in (255, 65535) else max_value)

    def read(self) -> list[Pixels]:
        header = self.headers[0]
        if not header.white and (header.dtype == np.uint8 or "S" not in header.axes):
            return super().read()
        assert self._tile
        data, count = self.path.read_bytes()[self._tile[2] :], header.nbytes // header.dtype.itemsize
        with self.decoding():
            if self._tile[0] == "ppm_plain":
                values = np.array(
                    [int(w) for line in io.BytesIO(data) for w in line.partition(b"#")[0].split()]
                )
            else:
                values = np.frombuffer(data, header.dtype.newbyteorder(">"), count)
            return [values[:count].astype(header.dtype).reshape(header.shape)]


def write_netpbm(file: IO[bytes], picture: Picture) -> None:
    pixels, header = picture.pixels, picture.header
    max_value = header.white or np.iinfo(pixels.dtype).max
    file.write(
        f"P{6 if pixels.ndim == 3 else 5}\n{pixels.shape[1]} {pixels.shape[0]}\n{max_value}\n".encode()
    )
    file.write(pixels.astype(pixels.dtype.newbyteorder(">")).tobytes())


NETPBM = Writer(write_netpbm, Capacity(16, alpha=False, blocks=()))


class Jpeg2000Source(ImageioSource):
    def read_headers(self) -> None:
        import imagecodecs

        super().read_headers()
        check_memory("it", _DECODER_COPIES * self.headers[0].nbytes, "crop it")
        with self.decoding():  # Only decoding reveals the bit depth of a colour picture.
            self._pixels = pixels = imagecodecs.jpeg2k_decode(self.path.read_bytes())
        samples = pixels.shape[2] if pixels.ndim == 3 else 1
        if samples > 4:
            raise FormatError(f"a JPEG 2000 file with {samples} components is not supported")
        colour: Any = "CMYK" if self._cmyk else "RGB" if samples > 2 else "grey"
        alpha = samples in (2, 4) and not self._cmyk
        self.headers = [flat_header(len(pixels), pixels.shape[1], pixels.dtype, colour, alpha=alpha)]

    def read(self) -> list[Pixels]:
        return [self._pixels]
