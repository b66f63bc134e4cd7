"""Camera raw files, through rawpy and LibRaw.

Demosaicing smears noise over neighbours and colours, so the sensor's values are restored first.
"""

import os
import re
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import IO, Any

import imagecodecs
import numpy as np
import rawpy
from threadpoolctl import threadpool_limits

from ...arrays.header import Header, Pixels
from ..formats import FormatError
from ..source import Destination, Metadata, Source, flat_header
from . import dng
from .metadata import PANASONIC, read_dng_tags, read_exif

_DAMAGE_MESSAGE = re.compile(rb"unknown file: .*\n")
_BAYER_PERIOD = 2  # The 36 phases of X-Trans, whose period is 6, are too sparse to denoise as channels.
_X_TRANS_PERIOD = 6
_X_TRANS_KERNEL = (0.01, 1, 2, 1, 0.01)  # The outer weights serve only at the edges.
_MAX_PIXELS_PER_BYTE = 512  # That is the bound for lossy JPEG, and lossless codes spend more.
_SECOND_GREEN = 3  # LibRaw's index of that colour
_SIDEWAYS = 4  # the bit of LibRaw's `flip` that swaps width and height
_BT709_PRIMARIES = (0.64, 0.33, 0.30, 0.60, 0.15, 0.06)  # x and y of red, green and blue, which sRGB shares
_D65 = (0.3127, 0.3290)
_stderr_lock = threading.Lock()


@contextmanager
def _raise_on_damage_message() -> Iterator[None]:
    """Raise `FormatError` if LibRaw reports damage, which it may only print on standard error.

    Anything else that is printed meanwhile, as by other threads, is passed on.
    """
    with _stderr_lock, tempfile.TemporaryFile() as captured:
        saved_stderr = os.dup(2)
        try:
            os.dup2(captured.fileno(), 2)
            yield
        finally:
            os.dup2(saved_stderr, 2)
            os.close(saved_stderr)
            captured.seek(0)
            if other_output := _DAMAGE_MESSAGE.sub(b"", text := captured.read()):
                os.write(2, other_output)
            if _DAMAGE_MESSAGE.search(text):
                raise FormatError("the camera raw file is damaged or truncated")


@cache
def _icc_profile(is_colour: bool) -> bytes:
    """Return the profile of LibRaw's pictures, which have the primaries and the curve of BT.709."""
    coded = np.linspace(0, 1, 1024)
    light = np.where(coded < 0.081, coded / 4.5, ((coded + 0.099) / 1.099) ** (1 / 0.45))
    curve = np.rint(65535 * light).astype(np.uint16)
    if is_colour:
        return imagecodecs.cms_profile(
            "rgb", whitepoint=_D65, primaries=_BT709_PRIMARIES, transferfunction=curve
        )
    return imagecodecs.cms_profile("gray", whitepoint=_D65, transferfunction=curve)


class CameraSource(Source):
    may_be_copied = False  # The output is in another format, or lacks the input's previews.

    def read_headers(self) -> None:
        with self.path.open("rb") as file, self.decoding(), _raise_on_damage_message():
            try:
                self._raw = raw = rawpy.imread(file)
                # Check the sensor's size before LibRaw unpacks it.
                self.headers = [flat_header(raw.sizes.raw_height, raw.sizes.raw_width, np.uint16, "grey")]
                self.check_pixel_count(_MAX_PIXELS_PER_BYTE)
                self._mosaic = raw.raw_image_visible
            except rawpy.LibRawError:
                raise FormatError(
                    "the camera raw file is damaged, or from a camera that LibRaw does not know"
                ) from None
            self._dng_tags, block = read_dng_tags(file, raw), read_exif(file, raw)
            file.seek(0)
            start = file.read(32)
        self._marks_dead_pixels = start.startswith(PANASONIC)  # They hold 0.
        self._is_phase_one = not self._dng_tags and (b"IIII" in start or b"MMMM" in start)
        lost = ("the maker's own data",) if block else ("EXIF",)
        self.metadata = Metadata(_icc_profile(raw.num_colors > 1), block, format_specific=lost)
        is_regular = self._mosaic.shape[:2] == (raw.sizes.height, raw.sizes.width)
        fits_dng = is_regular and self._period in (1, _BAYER_PERIOD, _X_TRANS_PERIOD)
        if self.options.undeveloped and not fits_dng:
            raise FormatError("its sensor's layout cannot be written as DNG; write .tif")
        has_phases = self._period <= _BAYER_PERIOD
        self.holds_mosaic = self.options.undeveloped or (has_phases and not self.options.developed)
        if not (self.holds_mosaic or self.options.developed):
            self.notes.append("its colour filters are not in Bayer's pattern, so it is developed first")
        sizes = raw.sizes
        shape = (sizes.width, sizes.height) if sizes.flip & _SIDEWAYS else (sizes.height, sizes.width)
        if sizes.pixel_aspect != 1 or not is_regular:
            shape = self._develop_mosaic().shape[:2]  # LibRaw stretches or rotates such pictures.
        self._developed_header = flat_header(
            shape[0], shape[1], np.uint16, "RGB" if raw.num_colors > 1 else "grey"
        )
        self.headers = [self._mosaic_header() if self.holds_mosaic else self._developed_header]

    @property
    def results(self) -> list[Header]:
        return [self._developed_header]

    @property
    def _period(self) -> int:
        """The period of the colour filters: 2 for Bayer, 6 for X-Trans, and 1 if there are none."""
        return 1 if self._raw.raw_pattern is None else len(self._raw.raw_pattern)

    def _mosaic_header(self) -> Header:
        """Return the header of the mosaic as a small picture, with each of its `_phases` as one colour.

        An X-Trans mosaic is instead interpolated to three colours at its full size.
        """
        period, (height, width, *_) = self._period, self._mosaic.shape
        if period == _X_TRANS_PERIOD:
            return flat_header(height, width, self._mosaic.dtype, "RGB")
        samples = period**2 * (self._raw.num_colors if self._mosaic.ndim == 3 else 1)
        shape = (-(-height // period), -(-width // period), samples)
        return Header(shape, self._mosaic.dtype, "YXS", "RGB" if samples > 1 else "grey")

    def _phases(self) -> list[Pixels]:
        """Return a view of the mosaic for each position in the filter pattern, or for each colour plane."""
        if self._mosaic.ndim == 3:
            return [self._mosaic[..., colour] for colour in range(self._raw.num_colors)]
        period = self._period
        return [self._mosaic[row::period, column::period] for row, column in np.ndindex(period, period)]

    def read(self) -> list[Pixels]:
        if not self.holds_mosaic:
            return [self._develop_mosaic()]
        if self._period == _X_TRANS_PERIOD:
            return [self._interpolated()]
        size = self.headers[0].shape[:2]
        padded = [np.pad(p, [(0, n - m) for n, m in zip(size, p.shape)], "edge") for p in self._phases()]
        return [np.stack(padded, axis=-1)]

    def _colours(self) -> Pixels:
        """Return the colour of each pixel's filter: 0 for red, 1 for green and 2 for blue."""
        colours = self._raw.raw_colors_visible
        return np.where(colours == _SECOND_GREEN, 1, colours)

    def _interpolated(self) -> Pixels:
        """Fill in each pixel's two other colours from its neighbours. Its own colour keeps its value.

        Interpolating the colours themselves would leave false colour along edges, which passes for noise.
        Their differences from green are far smoother, so the second round interpolates those.
        """
        from scipy.ndimage import correlate1d

        def smoothed(values: Pixels) -> Pixels:
            for axis in (0, 1):
                values = correlate1d(values, _X_TRANS_KERNEL, axis, np.float32, "constant")
            return values

        mosaic, colours = self._mosaic.astype(np.float32), self._colours()
        picture, green = np.empty((3, *mosaic.shape), np.float32), np.float32(0)
        for _ in range(2):
            for colour, plane in enumerate(picture):
                own = colours == colour
                plane[...] = smoothed(own * (mosaic - green)) / smoothed(own.view(np.uint8))
            picture += mosaic - np.choose(colours, picture)
            green = picture[1].copy()
        np.rint(picture.clip(0, np.iinfo(self._mosaic.dtype).max, out=picture), out=picture)
        return np.moveaxis(picture, 0, -1).astype(self._mosaic.dtype, order="C")

    def _store(self, restored: Pixels) -> None:
        """Put the restored values back into LibRaw's mosaic."""
        if self._period == _X_TRANS_PERIOD:
            pairs = [(self._mosaic, np.take_along_axis(restored, self._colours()[..., None], -1)[..., 0])]
        else:
            pairs = [(p, restored[: p.shape[0], : p.shape[1], i]) for i, p in enumerate(self._phases())]
        for old, new in pairs:
            # A burnt-out pixel that fell below the white level would take on the white balance's tint.
            is_measured = old < self._raw.white_level
            if self._marks_dead_pixels:  # LibRaw fills them in, as long as they keep their mark.
                is_measured &= old > 0
            np.copyto(old, new, where=is_measured)

    def develop(self, arrays: Sequence[Pixels]) -> Sequence[Pixels]:
        if not self.holds_mosaic:
            return arrays
        self._store(arrays[0])
        return [self._develop_mosaic()]

    def rewrite(self, arrays: Sequence[Pixels], file: IO[bytes], to: Destination) -> list[str]:
        self._store(arrays[0])
        is_bayer = self._period == _BAYER_PERIOD and self._raw.num_colors == 3
        if is_bayer and (self._is_phase_one or (self._marks_dead_pixels and not self._mosaic.all())):
            self._apply_corrections()
        return dng.write(file, self._raw, self.metadata.exif, self._dng_tags, self._is_balanced())

    @contextmanager
    def _copy(self) -> Iterator[Any]:
        """Yield a second reading with our values, as developing changes what LibRaw tells of the sensor."""
        with self.path.open("rb") as file, self.decoding(), rawpy.imread(file) as raw:
            raw.raw_image_visible[:] = self._mosaic
            yield raw

    def _apply_corrections(self) -> None:
        """Correct the mosaic as LibRaw does when it develops this format, and would not do to a DNG.

        It applies Phase One's black levels and calibration, and fills in dead pixels. In the picture asked
        for here, each pixel has its corrected count in its own colour.
        """
        with self._copy() as raw:
            picture = raw.postprocess(
                demosaic_algorithm=rawpy.DemosaicAlgorithm.LINEAR,
                output_color=rawpy.ColorSpace.raw,
                gamma=(1, 1),
                no_auto_scale=True,
                no_auto_bright=True,
                user_flip=0,
                output_bps=16,
            )
        for ((row, column), index), phase in zip(
            np.ndenumerate(dng.filter_pattern(self._raw)), self._phases()
        ):
            black = self._raw.black_level_per_channel[index]
            corrected = picture[row::2, column::2, 1 if index == _SECOND_GREEN else index] + black
            # The picture is cut off at black, and the noise below that is to stay.
            np.copyto(phase, corrected, where=corrected != np.maximum(phase, black))

    def _is_balanced(self) -> bool:
        """Return whether the camera has applied its white balance, as in Nikon's and Sony's small raw.

        rawpy does not pass on LibRaw's flag for that, so it shows only in the gains of a trial development.
        """
        is_full_colour = self._mosaic.ndim == 3 and self._raw.num_colors == 3
        if self._dng_tags or not is_full_colour or min(self._raw.camera_whitebalance[:3]) <= 0:
            return False
        with self._copy() as raw:
            raw.dcraw_process(rawpy.Params(use_camera_wb=True))
            return getattr(raw, "auto_whitebalance", None) == [1, 1, 1, 1]  # Old versions do not tell.

    def _develop_mosaic(self) -> Any:
        """Develop with the camera's white balance, or daylight's, and an exposure that ignores the scene.

        LibRaw would otherwise take the brightest patch for white, and guess a missing white balance.
        """
        has_balance = self._raw.camera_whitebalance[0] > 0
        # LibRaw's threads interpolate overlapping bands of an X-Trans mosaic in place, so the seams would
        # differ from run to run.
        threads = 1 if self._period == _X_TRANS_PERIOD else None
        with self.decoding(), threadpool_limits(threads, "openmp"):
            picture = self._raw.postprocess(
                use_camera_wb=has_balance, no_auto_bright=True, adjust_maximum_thr=0, output_bps=16
            )
        return picture[..., 0] if picture.shape[-1] == 1 else picture
