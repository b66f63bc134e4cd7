"""Estimate a random offset or gain for every row, from the means of short cells along the rows.

Arrays are (..., row, cell). Each column of cells is a profile down the picture, and all the profiles hold
the same stripes. They are split into octaves. In each octave a cell counts by the inverse of the local
variance of what the stripes do not explain, so that a sky tells more than foliage. The stripes are taken to
be white and Gaussian, which says how much of a coarse octave, or of a strong edge, can be theirs.
"""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.fft import dct, idct
from scipy.ndimage import correlate1d, uniform_filter, uniform_filter1d

from inverse._shared.patches import dct_matrix

from ...arrays.units import mix_channels
from .screen import mean_of_finite

# The share of white noise's power in each octave. What is coarser cannot be told from the scene's shading.
_OCTAVE_POWERS = 0.375, 0.1113, 0.0472, 0.0227, 0.01125, 0.0056
_WINDOWS = 5, 5, 9, 15, 25, 41  # rows, over which each octave's local variance is measured
_ROUNDS = 3
_SECTIONS = 6  # of a row; the scene's errors are alike within one, and independent between them
_NEIGHBOURING_CELLS = 3
_FINER_SHARE = 0.3  # of the next finer octave's variance is added, as a place that is busy there is suspect
_CALM_BONUS = 0.25  # Busy cells err together, so the weights are raised to this further power.
_CAUTION = (
    2.2  # The cells that count most were chosen by their own values, so they err more than they seem to.
)
_OUTLIER_POWER = 6  # Power beyond this many times the expected one belongs to an edge or line of the scene.
_EDGE_DEVIATIONS = 6  # A larger step between two whole rows belongs to the scene.
_GAIN_SHARES = 0.0, 0.25, 0.5, 0.75, 1.0  # from pure offsets, to stripes that vanish in the darkest parts
_MIN_CONTRAST = 5  # deviations of a cell's noise; on a more even ground, gains are taken for offsets
_MIN_SIGNIFICANCE = 2  # the stripes' variance over that of their estimate
_MIN_SHARE_OF_NOISE = 0.15  # Stripes with less of the noise's deviation cost about 0.03 dB.
# For white, Gaussian stripes, several measures of their variance agree. For a bar code or a facade, the least
# is a smaller share of the largest than this.
_MIN_AGREEMENT = 0.3
# Lines that dwarf the noise, and make up this share of the picture's variance, are what it is a picture of.
_MAX_OVER_NOISE, _MAX_SHARE = 4, 0.3
_MAX_COLOURS = 4
_MAX_MISSING = 0.3  # Slices are mixed only if so few places are masked in any of them.
_MAX_GAIN = 0.5  # A row that is further off than this cannot be divided by its gain.
_MEDIAN_SQUARE, _QUARTILE_SQUARE = 0.455, 0.1015  # of a standard normal variable


class _Profiles(NamedTuple):
    values: np.ndarray
    known: np.ndarray  # 1 where a cell has data that vary, and otherwise 0
    brightness: np.ndarray

    @classmethod
    def of(cls, pixels: np.ndarray) -> "_Profiles":
        """Take (..., row, cell, pixel) values. Their steps are summed, so that gaps shift no mean."""
        pixels = pixels.astype(np.float32, copy=False)
        steps = np.diff(pixels, axis=-3, prepend=pixels[..., 1:2, :, :])
        known = np.einsum("...i->...", np.abs(steps) > 0).astype(np.float32)  # For booleans, a sum is "any".
        values = np.nan_to_num(mean_of_finite(steps, -1)).cumsum(axis=-2)
        return cls(values, known, np.nan_to_num(mean_of_finite(pixels, -1)))


class _Level(NamedTuple):
    """A row's stripe is a random number of this `variance`, times `base` + `slope` · brightness.

    Stripes are `doubtful` if they are plain to see, but may be the picture's own.
    """

    variance: float
    base: float = 1.0
    slope: float = 0.0
    doubtful: bool = False


def _octaves(values: np.ndarray) -> Iterator[np.ndarray]:
    for octave in range(len(_OCTAVE_POWERS)):
        taps = np.zeros(2 * 2**octave + 1)
        taps[:: 2**octave] = 0.25, 0.5, 0.25
        smooth = correlate1d(values, taps, axis=-2)
        yield values - smooth
        values = smooth


def _local_mean(values: np.ndarray, rows: int) -> np.ndarray:
    return uniform_filter1d(values, rows, axis=-2)


def _local_variance(residual: np.ndarray, known: np.ndarray, rows: int) -> np.ndarray:
    """Return the variance around each cell. It is overstated beside a gap, which distorts the octaves."""
    window = (*[1] * (known.ndim - 2), rows, _NEIGHBOURING_CELLS)
    squares, share = (uniform_filter(values, window).clip(0) for values in (known * residual**2, known))
    return squares / (share**2 + 1e-6)


def _weighted_means(
    band: np.ndarray, weights: np.ndarray, response: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's stripe and total weight. The `weights` have been multiplied by the `response`."""
    total = (weights * response).sum(-1, keepdims=True) + 1e-20
    return (weights * band).sum(-1, keepdims=True) / total, total


def _row_means(
    band: np.ndarray, weights: np.ndarray, response: np.ndarray | float, rows: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's stripe by weighted least squares, and the variance of that estimate."""
    weights = weights * response
    means, total = _weighted_means(band, weights, response)
    # Neighbouring cells see the same structure, so they are worth fewer than their number.
    errors, cells = weights * (band - means * response), band.shape[-1]
    sections = np.add.reduceat(errors, np.arange(0, cells, max(cells // _SECTIONS, 1)), axis=-1)
    together, apart = (_local_mean((e**2).sum(-1, keepdims=True), 2 * rows) for e in (sections, errors))
    return means, (together / (apart.clip(0) + 1e-20)).clip(1, cells) / total


def _variance(values: np.ndarray) -> float:
    """Return the variance of Gaussian values about 0, whatever outliers there are among them."""
    return float(np.median(values**2)) / _MEDIAN_SQUARE


def _best_response(profiles: _Profiles, band: np.ndarray, weights: np.ndarray, floor: float) -> _Level:
    """Return the mixture of offset and gain that best explains the finest octave, with no variance yet."""
    seen, rows = profiles.known > 0, _WINDOWS[0]
    dark, bright = np.quantile(profiles.brightness[seen], (0.01, 0.85)).tolist()
    typical = float(profiles.brightness[seen].mean())
    noise = _variance((band - _row_means(band, weights, 1.0, rows)[0])[seen]) / _OCTAVE_POWERS[0]
    if typical <= dark or (bright - dark) ** 2 < _MIN_CONTRAST**2 * noise:
        return _Level(0.0)

    def misfit(level: _Level) -> float:
        response = level.base + level.slope * profiles.brightness
        residual = band - response * _row_means(band, weights, response, rows)[0]
        return float(np.log(_local_variance(residual, profiles.known, rows) + floor)[seen].mean())

    slopes = (share / (typical - dark) for share in _GAIN_SHARES)
    return min((_Level(0.0, 1 - slope * typical, slope) for slope in slopes), key=misfit)


def _is_far_too_faint(profiles: _Profiles, band: np.ndarray, weights: np.ndarray, cell: int) -> bool:
    """Whether a first look, for offsets and for gains, rules out stripes that matter.

    That spares the full measurement on the faint lines that JPEG's blocks leave in many photographs.
    """
    seen, has_data = profiles.known > 0, profiles.known.any(axis=-1)
    light = profiles.brightness - profiles.brightness[seen].min()
    for response in 1.0, light / (light[seen].mean() or 1):
        means = _weighted_means(band, weights * response, response)[0]
        noise = cell * _variance((band - response * means)[seen])
        if _variance(means[has_data]) > _MIN_SHARE_OF_NOISE**2 * noise / 2:
            return False
    return True


def _measure_level(pixels: np.ndarray, *, forced: bool, with_gain: bool = True) -> _Level | None:
    """Return the level of the stripes, or None if there are none.

    Unless `forced`, they must be strong enough to matter, and are doubtful unless they look like a sensor's.
    """
    profiles = _Profiles.of(pixels)
    band, known, rows = next(_octaves(profiles.values)), profiles.known, _WINDOWS[0]
    if not (seen := known > 0).any() or not (floor := 1e-3 * float(np.median(band[seen] ** 2))):
        return None
    weights = known / (_local_variance(band, known, rows) + floor)
    if not forced and _is_far_too_faint(profiles, band, weights, pixels.shape[-1]):
        return None
    level = _best_response(profiles, band, weights, floor) if with_gain else _Level(0.0)
    response = level.base + level.slope * profiles.brightness
    for _ in range(_ROUNDS - 1):
        residual = band - response * _row_means(band, weights, response, rows)[0]
        weights = known / (_local_variance(residual, known, rows) + floor)
    means, errors = (each[seen.any(axis=-1)] for each in _row_means(band, weights, response, rows))
    variance, error = _variance(means) / _OCTAVE_POWERS[0], float(np.median(errors)) / _OCTAVE_POWERS[0]
    level = level._replace(variance=variance)
    if forced:
        # A median misses stripes that only some rows have. Their spectrum does not. Mixtures of channels or
        # slices, which are measured without gain, keep the median, as they are forced by default too.
        if with_gain:
            level = level._replace(variance=max(variance, _finest_power(means[:, 0])))
        return level if level.variance else None

    noise = pixels.shape[-1] * _variance(residual[seen]) / _OCTAVE_POWERS[0]
    matters = variance > _MIN_SIGNIFICANCE * error and variance - error > _MIN_SHARE_OF_NOISE**2 * noise
    is_subject = variance > max(_MAX_OVER_NOISE**2 * noise, _MAX_SHARE * profiles.brightness[seen].var())
    return _judged(profiles, weights, level._replace(doubtful=is_subject)) if matters else None


def _judged(profiles: _Profiles, weights: np.ndarray, level: _Level) -> _Level | None:
    """Return the level, which is doubtful unless the stripes are white and Gaussian.

    Their small steps and their octaves then give one variance. Blurred or periodic lines give None.
    """
    response, has_data = level.base + level.slope * profiles.brightness, profiles.known.any(axis=-1)
    bands = np.diff(profiles.values, axis=-2, prepend=0), *islice(_octaves(profiles.values), 2)
    (steps, _), (fine, fine_errors), (coarser, errors) = (
        [each[..., 0] for each in _row_means(band, weights, response, _WINDOWS[0])] for band in bands
    )
    # A row that is masked, or too dark to show its gain, would fill the spectrum with its error.
    reliable = has_data & (
        fine_errors <= np.median(fine_errors[has_data]) + level.variance * _OCTAVE_POWERS[0]
    )
    from_steps = np.quantile(steps[has_data] ** 2, 0.25) / _QUARTILE_SQUARE / 2
    if (finest := _finest_power(fine * reliable) / reliable.mean()) <= _MIN_AGREEMENT * level.variance:
        return None
    measures = level.variance, from_steps, finest
    # The coarser octave may hold some of the scene, so its being low says nothing.
    from_coarser = (_variance(coarser[has_data]) - _CAUTION * np.median(errors[has_data])) / _OCTAVE_POWERS[1]
    is_random = min(measures) > _MIN_AGREEMENT * max(*measures, from_coarser)
    return level if is_random else level._replace(doubtful=True)


def _finest_power(means: np.ndarray) -> float:
    """Return the variance of white stripes that would give the highest frequencies of the finest octave.

    A lens leaves little there. The median ignores the peaks of a periodic pattern.
    """
    count = means.shape[-1]
    top = np.arange(2 * count // 3, count)
    coefficients = dct(means, norm="ortho")[..., top] / np.sin(np.pi / 2 * top / count) ** 2
    return _variance(coefficients)


def _estimate(profiles: _Profiles, level: _Level) -> np.ndarray:
    """Return each row's random number, as (..., row, 1)."""
    response, offsets = level.base + level.slope * profiles.brightness, []
    known, finer = profiles.known, np.zeros(())
    # An edge or a line right across the picture would leak into every octave, so its steps are taken out.
    steps = np.diff(profiles.values, axis=-2, prepend=profiles.values[..., :1, :])
    common = np.median(steps, axis=-1, keepdims=True)
    is_edge = common**2 > _EDGE_DEVIATIONS**2 * max(2 * level.variance, _variance(common))
    is_edge &= not level.slope  # A gain's steps are large wherever the scene is bright.
    for octave, band in enumerate(_octaves(profiles.values - (common * is_edge).cumsum(axis=-2))):
        variance, rows = level.variance * _OCTAVE_POWERS[octave], _WINDOWS[octave]
        estimate = np.zeros_like(band[..., :1])
        for _ in range(_ROUNDS):
            busy = _local_variance(band - estimate * response, known, rows) + 1e-3 * variance
            weights = known / (busy + _FINER_SHARE * finer)
            weights *= (weights / (weights.mean(axis=-1, keepdims=True) + 1e-20)) ** _CALM_BONUS
            means, errors = _row_means(band, weights, response, rows)
            errors *= _CAUTION
            power = _local_mean(means**2, 2 * 2**octave + 1)
            scene = (power - _OUTLIER_POWER * (variance + errors)).clip(0)
            estimate = means * variance / (variance + errors + scene)
        offsets.append(estimate)
        finer = busy
    return np.sum(offsets, axis=0)


def _estimate_slices(pixels: np.ndarray, level: _Level) -> np.ndarray:
    """Do as `_estimate`, from the pixels of one channel.

    Slices show much the same scene, so their offsets are sought in the cosines across them. The first
    has a level of its own, since it holds any pattern that is fixed.
    """
    if (
        pixels.ndim < 4
        or len(pixels) < 2
        or level.slope
        or np.isnan(pixels).any(axis=0).mean() > _MAX_MISSING
    ):
        return _estimate(_Profiles.of(pixels), level)
    cosines = dct(pixels, axis=0, norm="ortho")
    numbers = np.zeros((*pixels.shape[:2], 1))
    for group in slice(1), slice(1, None):
        if own := _measure_level(cosines[group], forced=True, with_gain=False):
            numbers[group] = _estimate(_Profiles.of(cosines[group]), own)
    return np.asarray(idct(numbers, axis=0, norm="ortho"))


class RandomStripes(NamedTuple):
    """The level of the stripes in each of the combinations `mixing` of the channels, or None for none."""

    mixing: np.ndarray
    levels: list[_Level | None]

    @classmethod
    def measure(cls, pixels: np.ndarray, *, forced: bool) -> "tuple[RandomStripes | None, bool]":
        """Measure (channel, ..., row, cell, pixel) values, of about size 1. Also say if any were in doubt."""
        seen, mixing = [_measure_level(channel, forced=forced) for channel in pixels], np.eye(len(pixels))
        levels = [None if level and level.doubtful else level for level in seen]
        striped = np.flatnonzero([level is not None for level in levels])
        if not len(striped):
            return None, any(seen)
        if 1 < len(striped) <= _MAX_COLOURS and not all(level.slope for level in levels if level):
            # Offsets show far better in the differences of colours, where there is little detail.
            mixing[np.ix_(striped, striped)] = dct_matrix(len(striped))
            for index, mixed in zip(striped, mix_channels(mixing[striped], pixels)):
                levels[index] = _measure_level(mixed, forced=True, with_gain=False)
        return cls(mixing, levels), False

    def estimate(self, pixels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the offset and the gain of each row of each channel."""
        offsets, gains = np.zeros((2, *pixels.shape[:-2]))
        is_mixed = np.count_nonzero(self.mixing) > len(pixels)
        for index, values in enumerate(mix_channels(self.mixing, pixels) if is_mixed else pixels):
            if level := self.levels[index]:
                numbers = _estimate_slices(values, level)[..., 0]
                offsets[index], gains[index] = level.base * numbers, level.slope * numbers
        return mix_channels(self.mixing.T, offsets), gains.clip(-_MAX_GAIN, _MAX_GAIN)
