"""Noise that shifts the mean: that which is clipped at black or white, and that of a magnitude in MRI.

A denoiser returns the mean of what was measured. Near the limit that is a known function of the true value,
in units of the noise's deviation before the clipping or the magnitude. A `Bias` inverts that function.
"""

import math
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from ..arrays.notes import Note
from ..arrays.sample import Sample, rough_quantile
from .level import WINDOW, channel_deviations, local_brightness, place_factors
from .model import NoiseModel

_MIN_PILE = 0.003  # the share of a channel's values that must lie at its limit
_CELL = 6  # pixels; the side of the squares in which the clipped values are counted
_MIN_CELLS, _MAX_PIXELS = 6, 70_000
_MIN_CLEAR = 0.02  # the share of the cells that must have no value clipped at black
_USABLE_SHARES = 0.12, 0.65  # A cell with so many of its values clipped shows the noise's deviation.
# True black is clipped half the time. Counts of photons, which have no bias, are 0 far more often than that.
_SPARSE_SHARES, _MAX_SPARSE = (0.78, 0.99), 0.25  # the latter is relative to the number of usable cells
_MIN_QUANTA = 2.5  # Nor is noise clipped that has a deviation of only one or two steps.
_MIN_PILE_RATIO = 2  # Clipping piles values up at the limit, while one photon is nearly as common as none.
_FAR, _MAX_RISE = 5, 1.5  # Nor is noise that is so much greater at so many deviations from the limit.
_MAX_CORRELATION = 0.4  # Noise with more was filtered after it was clipped, as in a camera's JPEG.
_GAP = 0.3, 1.0  # Between these many deviations from the limit, values must be about as common as expected.
_MAX_CELL_DEVIATION = 1.4  # times the model's; a cell with more holds an edge

_RAYLEIGH_MEAN, _RAYLEIGH_DEVIATION = math.sqrt(math.pi / 2), math.sqrt(2 - math.pi / 2)
_MIN_AIR = 0.08  # the share of the pixels whose local mean must be that of noise alone,
_AIR_RANGE = 0.2  # within about this share
_RAYLEIGH_SKEWNESS = 0.63
_MAX_REFINEMENT = 0.08  # A larger change would mean that dim tissue was taken for air.
_RICIAN_REACH = 40  # deviations, beyond which the bias is under a thousandth of the value
CLIPPED = Note("the noise was clipped at black or white, and the bias that this gave is removed")
SUGGEST_RICIAN = Note(
    "if this is magnitude MRI, --rician, or rician=True, removes the bias of its dark parts"
)


class Bias(NamedTuple):
    """The bias of one channel near a `limit`. `sigma` is negative if that is an upper limit.

    `means` and `truths` tabulate it, in deviations from the limit.
    """

    channel: int
    limit: float
    sigma: float
    means: np.ndarray
    truths: np.ndarray

    def remove(self, values: np.ndarray, fraction: float, factors: np.ndarray | None) -> None:
        """Remove a `fraction` of it from denoised `values`, in place. `factors` scale `sigma` by place."""
        sigma = self.sigma if factors is None else self.sigma * factors
        heights = (values - self.limit) / sigma
        near = (heights > 0) & (heights < self.means[-1])
        heights = heights[near]
        heights = (1 - fraction) * heights + fraction * np.interp(heights, self.means, self.truths)
        values[near] = self.limit + heights * np.broadcast_to(sigma, near.shape)[near]


@cache
def _clipped_means() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Tabulate, for Gaussian noise about true values, the mean after clipping and the share clipped."""
    truths = np.linspace(-2, 3.5, 56)
    clipped = np.array([math.erfc(truth / math.sqrt(2)) / 2 for truth in truths])
    return truths, truths * (1 - clipped) + np.exp(-(truths**2) / 2) / math.sqrt(2 * math.pi), clipped


def find_clipping(sample: Sample, noise: NoiseModel) -> list[Bias]:
    """Return the bias at each limit of each channel at which Gaussian noise has been clipped."""
    if len(sample.shape) < 2 or min(sample.shape[-2:]) < _CELL:
        return []
    found, (truths, means, _) = [], _clipped_means()
    for channel in np.flatnonzero(noise.mixing.any(axis=0)).tolist():
        trial = sample.trial_tiles[channel].ravel()
        for sign, limit in (1, float(np.fmin.reduce(trial))), (-1, float(np.fmax.reduce(trial))):
            if np.count_nonzero(trial == limit) < max(_MIN_PILE * len(trial), _CELL * _MIN_CELLS):
                continue
            if noise.correlation > _MAX_CORRELATION:
                return []
            scale = channel_deviations(noise)[channel] / noise.sigma
            usual = scale * max(float(noise.deviation(limit)), noise.sigma)
            sigma = _deviation_before_clipping(sample.noise_tiles[channel], limit, sign, usual)
            if sigma and scale * noise.deviation(limit + sign * _FAR * sigma) < _MAX_RISE * sigma:
                found.append(Bias(channel, limit, sign * sigma, means[truths >= 0], truths[truths >= 0]))
    return found


def _deviation_before_clipping(tiles: np.ndarray, limit: float, sign: int, usual: float) -> float | None:
    """Return the deviation from the cells' means and shares of clipped values, or None if they do not fit."""
    rows, columns = (n // _CELL for n in tiles.shape[-2:])
    cells = tiles[..., : rows * _CELL, : columns * _CELL].reshape(-1, rows, _CELL, columns, _CELL)
    cells = cells[:, :: min(cells.size // _MAX_PIXELS + 1, rows)]
    shares = (cells == limit).sum(axis=2, dtype=np.uint8).astype(np.float32) @ np.full(_CELL, _CELL**-2, "f4")
    if (usable := (shares > _USABLE_SHARES[0]) & (shares < _SPARSE_SHARES[1])).sum() < _MIN_CELLS:
        return None
    # Only brighter parts can tell clipped noise from a detector's faint light, whose noise grows with it.
    if sign > 0 and np.mean(shares == 0) < _MIN_CLEAR:
        return None
    heights, shares = sign * (cells.swapaxes(2, 3)[usable] - limit) / usual, shares[usable]
    # Clipped noise is scattered. The rim of a saturated lamp or of a padded area is not.
    at_limit = heights == 0
    changes = sum(np.diff(at_limit, axis=axis).mean(axis=(1, 2)) for axis in (1, 2)) / 2
    is_noise = (changes > shares * (1 - shares)) & (heights.std(axis=(1, 2)) < _MAX_CELL_DEVIATION)
    usable = is_noise & (shares < _USABLE_SHARES[1])
    is_sparse = np.count_nonzero(is_noise & (shares > _SPARSE_SHARES[0])) > _MAX_SPARSE * usable.sum()
    if usable.sum() < max(_MIN_CELLS, len(shares) / 4) or is_sparse or np.nanmin(heights) < 0:
        return None
    truths, means, clipped = _clipped_means()
    heights, levels = heights[usable], np.interp(-shares[usable], -clipped, truths)
    sigma = float(np.median(heights.mean(axis=(1, 2)) / np.interp(levels, truths, means)))
    quantum = float(heights[heights > 0].min())
    if np.count_nonzero(heights == 0) < _MIN_PILE_RATIO * np.count_nonzero(heights == quantum):
        return None
    # Behind a tone curve, one photon lies far from none. That leaves a gap which Gaussian noise would fill.
    low, high = (np.interp(levels - bound, truths, clipped).mean() for bound in _GAP)
    is_gaussian = np.mean((heights > _GAP[0] * sigma) & (heights < _GAP[1] * sigma)) > (high - low) / 2
    return sigma * usual if is_gaussian and sigma > _MIN_QUANTA * quantum else None


@cache
def _rician_moments() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Tabulate true values, and the mean and the variance of their magnitude under noise of deviation 1."""
    from scipy.special import i0e, i1e

    truths = np.append(np.linspace(0, 4, 41), np.geomspace(4.2, _RICIAN_REACH, 30))
    half = truths**2 / 4
    means = _RAYLEIGH_MEAN * ((1 + 2 * half) * i0e(half) + 2 * half * i1e(half))
    return truths, means, 2 + truths**2 - means**2


def rician_noise(sample: Sample, noise: NoiseModel, sigma: float | None) -> tuple[NoiseModel, float]:
    """Return the model of a magnitude's noise, and the deviation of its real and imaginary parts.

    That deviation is `sigma` if it is given, and otherwise the one that explains the level of `noise`.
    """
    truths, means, variances = _rician_moments()
    tiles, boxes = sample.tiles_for_trial(large=True)
    valid = np.isfinite(tiles).all(axis=0) & tiles.any(axis=0)  # A background that was blanked tells nothing.
    if not (noise.sigma and valid.any()):
        return noise, 0.0
    brightness = np.array([local_brightness(channel, valid)[valid] for channel in tiles], float)
    factors = place_factors(noise, boxes)
    level = noise.deviation(brightness.mean(axis=0))
    brightness /= 1 if factors is None else factors[valid]

    def rms_level(sigma: float) -> float:
        return sigma * float(np.interp(brightness / sigma, means, variances).mean()) ** 0.5

    measured = noise.sigma * float(np.mean(np.square(level / noise.sigma))) ** 0.5
    if sigma is None:
        sigma = measured
        for _ in range(8):
            sigma *= measured / rms_level(sigma)
        sigma = _from_air(brightness, sigma, valid.ndim)
    if sample.channels > 1:
        return noise.with_sigma(noise.sigma * rms_level(sigma) / measured), sigma
    knots = np.flatnonzero(truths <= 6)[::4]
    exact = replace(
        noise.with_sigma(sigma), intensities=sigma * means[knots], relative=variances[knots] ** 0.5
    )
    return exact, sigma


def _from_air(brightness: np.ndarray, rough: float, axes: int) -> float:
    """Refine a deviation by the mean of the air around the body, if there is some. That is far more exact."""
    sigma, scatter = rough, _RAYLEIGH_DEVIATION / _RAYLEIGH_MEAN / WINDOW ** (axes / 2)
    for _ in range(4):
        air = brightness[np.abs(brightness / (_RAYLEIGH_MEAN * sigma) - 1) < 1.5 * scatter]
        if len(air) < _MIN_AIR * brightness.size:
            return rough
        sigma = float(air.mean()) / _RAYLEIGH_MEAN
    return sigma if abs(sigma / rough - 1) < _MAX_REFINEMENT else rough


def rician_biases(channels: int, sigma: float) -> list[Bias]:
    truths, means, _ = _rician_moments()
    return [Bias(channel, 0.0, sigma, means, truths) for channel in range(channels)]


def has_rayleigh_background(sample: Sample, noise: NoiseModel) -> bool:
    """Whether the darkest parts have the mean that the magnitude of their noise alone would have.

    Photon counts have that ratio at one brightness too, but their noise goes on rising in brighter parts.
    """
    if sample.channels > 1 or not noise.signal_dependent or len(sample.shape) < 2:
        return False
    darkest, sigma = noise.intensities[0], noise.sigma * noise.relative[0] / _RAYLEIGH_DEVIATION
    if not abs(darkest / (_RAYLEIGH_MEAN * sigma) - 1) < _AIR_RANGE or (sample.trial_tiles < 0).any():
        return False
    [tiles] = sample.trial_tiles
    if noise.deviation(rough_quantile(tiles, 0.95)) > (1 + _AIR_RANGE) * sigma:
        return False
    air = tiles[np.abs(local_brightness(tiles, np.isfinite(tiles)) / darkest - 1) < _AIR_RANGE]
    if len(air := air[np.isfinite(air)]) < _MIN_AIR * tiles.size:
        return False
    # Rayleigh's distribution leans to the right, and has next to no values near 0.
    scores = (air - air.mean()) / air.std()
    return bool(
        abs(np.mean(scores**3) - _RAYLEIGH_SKEWNESS) < 0.2 and np.mean(air < 0.1 * air.mean()) < 0.015
    )
