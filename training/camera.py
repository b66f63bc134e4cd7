"""A simulated camera: photon noise on a Bayer mosaic, then all that a camera does to make a JPEG."""

import io
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from PIL import Image
from scipy import ndimage

from .draws import log_uniform

# JPEG's luma and chroma (ITU-R BT.601).
YCBCR = np.array([[0.299, 0.587, 0.114], [-0.1687, -0.3313, 0.5], [0.5, -0.4187, -0.0813]], np.float32)
_GAMMA = 2.2  # of the tone curve
_TOE = 0.004  # added before the tone curve, so that its slope at black is finite
_DERIVATIVE_TAPS = (-1, 0, 1), (-1, 0, 2, 0, -1)  # first and second derivatives


def _mix_channels(matrix: np.ndarray, channels: np.ndarray) -> np.ndarray:
    return np.tensordot(matrix.astype(np.float32), channels, 1)


def _blur(array: np.ndarray, width: float) -> np.ndarray:
    return ndimage.gaussian_filter(array, width, axes=(-2, -1), truncate=3)


def _filter_axis(plane: np.ndarray, taps: Sequence[float], axis: int) -> np.ndarray:
    return ndimage.correlate1d(plane, taps, axis, mode="mirror")


def bayer_sites(shape: tuple[int, ...]) -> np.ndarray:
    """Return the (3, *shape) mask of the sites of each colour in a Bayer mosaic."""
    rows, columns = np.indices(shape) % 2
    return np.arange(3).reshape(3, 1, 1) == rows + columns


def demosaic(mosaic: np.ndarray, adaptive: bool) -> np.ndarray:
    """Demosaic by Hamilton and Adams's method.

    Green is interpolated first, along edges if `adaptive`, and then the other colours' differences from it.
    """
    sites = bayer_sites(mosaic.shape)
    guesses = [_filter_axis(mosaic, [-0.25, 0.5, 0.5, 0.5, -0.25], axis) for axis in (0, 1)]
    slope, curvature = (
        [np.abs(_filter_axis(mosaic, taps, axis)) for axis in (0, 1)] for taps in _DERIVATIVE_TAPS
    )
    roughness = 1e-6 + adaptive * np.add(slope, curvature)
    green = np.where(sites[1], mosaic, np.average(guesses, 0, 1 / roughness**2))
    tent = [0.5, 1, 0.5]
    return np.array(
        [green + _filter_axis(_filter_axis((mosaic - green) * s, tent, 0), tent, 1) for s in sites]
    )


@dataclass(frozen=True)
class _Processing:
    """The settings with which one camera turns its raw mosaic into a picture."""

    colour_matrix: np.ndarray
    adaptive: bool
    contrast: float
    luma_blur: float
    chroma_blur: float
    coring: float  # the share of faint detail that the camera's own denoising removes
    coring_width: float  # the size of that detail, in pixels
    sharpening: float

    def develop(self, mosaic: np.ndarray, threshold: float | None = None) -> tuple[np.ndarray, float]:
        """Return the picture, and the threshold below which its detail was suppressed.

        Without a `threshold`, it is chosen from the picture's own detail.
        """
        linear = _mix_channels(self.colour_matrix, demosaic(mosaic, self.adaptive)).clip(0, 1)
        black = _TOE ** (1 / _GAMMA)
        tone = ((linear + _TOE) ** (1 / _GAMMA) - black) / ((1 + _TOE) ** (1 / _GAMMA) - black)
        tone += self.contrast * tone * (1 - tone) * (2 * tone - 1)
        planes = _mix_channels(YCBCR, 255 * tone)
        luma = _blur(planes[0], self.luma_blur)
        detail = luma - _blur(luma, self.coring_width)
        threshold = threshold or 2 * float(np.median(np.abs(detail))) + 1e-3
        detail_gain = (1 + self.sharpening) * (1 - self.coring / (1 + (detail / threshold) ** 2))
        planes[0], planes[1:] = luma + (detail_gain - 1) * detail, _blur(planes[1:], self.chroma_blur)
        return _mix_channels(np.linalg.inv(YCBCR), planes).clip(0, 255), threshold


def photograph(rng: Generator, scene: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Photograph `scene` with a random camera, and return the clean picture and the noisy one.

    The clean picture has had the same processing, but has no noise and no compression.
    """
    crosstalk = np.array([[0.1, 0.8, 0.1], [0.3, 0.3, 0.4], [0.05, 0.75, 0.2]])
    processing = _Processing(
        colour_matrix=np.eye(3) + rng.uniform(0.1, 0.7) * (np.eye(3) - crosstalk),
        adaptive=rng.random() < 0.5,
        contrast=rng.uniform(0, 0.6),
        luma_blur=rng.uniform(0.3, 0.8),
        chroma_blur=log_uniform(rng, 0.6, 5),
        coring=rng.uniform(0.1, 0.95) * (rng.random() < 0.75),
        coring_width=log_uniform(rng, 0.9, 2.2),
        sharpening=rng.uniform(0, 1.3) * (rng.random() < 0.7),
    )
    light = (_blur(scene, log_uniform(rng, 0.35, 2)) * (rng.uniform(0.5, 1.1) / 255)) ** _GAMMA
    sites = bayer_sites(scene.shape[1:])
    mosaic = (_mix_channels(np.linalg.inv(processing.colour_matrix), light).clip(0) * sites).sum(axis=0)
    white_balance = np.tensordot([rng.uniform(1.3, 2.4), 1, rng.uniform(1.3, 2.4)], sites, 1)
    photon_gain = log_uniform(rng, 1.2e-4, 3e-3) * white_balance
    variance = photon_gain * mosaic + (photon_gain * log_uniform(rng, 0.7, 5)) ** 2
    noisy, threshold = processing.develop(rng.normal(mosaic, np.sqrt(variance)).astype(np.float32))
    picture = Image.fromarray(np.moveaxis(noisy, 0, 2).round().astype(np.uint8))
    if rng.random() < 0.75:
        file = io.BytesIO()
        picture.save(file, "JPEG", quality=int(rng.integers(72, 99)), subsampling=int(rng.integers(3)))
        picture = Image.open(file)
    return processing.develop(mosaic, threshold)[0], np.moveaxis(np.asarray(picture, np.float32), 2, 0)
