"""Measures of how sharp a picture looks, and of the traces that shake leaves in it."""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from .canvas import forward_differences, power

_TILE_SIDE = 64  # pixels; the ripple shows echoes up to about half of this apart
_TILE_STRIDE = 5 / 8  # of the side
_RIPPLE_BAND = 0.06, 0.25  # cycles a pixel: above the scene's large shapes, and below where noise takes over
_TREND_WIDTH = 0.047  # cycles a pixel
_CHANCE_VARIANCE = 1.4  # what the ripple's measure would give for one tile of plain noise, squared
_MEDIAN_TO_DEVIATION = 1.48


def steepness(picture: np.ndarray, where: np.ndarray) -> float:
    """Return the steepest fine slopes over the steepest coarse ones, in the direction where it is least."""
    steepest = []
    for width in 0.7, 2.5:
        down, right = (slope[where] for slope in np.gradient(ndimage.gaussian_filter(picture, width)))
        steepest.append(
            [np.quantile(np.abs(slope), 0.999) for slope in (down, right, down + right, down - right)]
        )
    return float(np.min(np.divide(steepest[0], np.add(steepest[1], 1e-6))))


def slope_sizes(picture: np.ndarray, where: np.ndarray, width: float = 0) -> tuple[float, float]:
    """Return the logarithms of two means of the slopes' sizes, after a Gaussian blur of this `width`.

    The first is the RMS, which the steepest edges set. The second, the squared mean root, is set by the many
    faint slopes. Blur spreads each edge over more pixels, and so brings the two together.
    """
    slopes = np.hypot(*forward_differences(ndimage.gaussian_filter(picture, width)))[where] + 1e-6
    return math.log(np.mean(slopes**2)) / 2, 2 * math.log(np.mean(np.sqrt(slopes)))


def ripple(picture: np.ndarray) -> float:
    """Return the deviation of the logarithm of the power spectrum from its trend, beyond that of chance.

    Shake repeats everything along one path, which puts the same ripples in the spectrum of every tile.
    """
    side = min(_TILE_SIDE, min(picture.shape) // 2)
    stride, taper = int(_TILE_STRIDE * side), np.hanning(side + 2)[1:-1].astype(np.float32)
    tiles = sliding_window_view(ndimage.laplace(picture), (side, side))[::stride, ::stride]
    spectrum = np.log(power(fft.fft2(tiles * np.outer(taper, taper))) + 1e-3).mean(axis=(0, 1))
    spectrum -= ndimage.gaussian_filter(spectrum, _TREND_WIDTH * side, mode="wrap")
    frequency = np.hypot.outer(*[fft.fftfreq(side)] * 2)
    band = spectrum[(frequency > _RIPPLE_BAND[0]) & (frequency < _RIPPLE_BAND[1])]
    deviation = _MEDIAN_TO_DEVIATION * np.median(np.abs(band - np.median(band)))
    return math.sqrt(max(deviation**2 - _CHANCE_VARIANCE / math.prod(tiles.shape[:2]), 0))
