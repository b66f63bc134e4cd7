"""β for a blur, from the data's power spectrum: no trial solves are needed.

The spectrum is modelled as |H|²·S + N. The scene's spectrum S is a power law. The noise's N is white,
plus a hump at low frequencies where the data call for one: demosaicing, JPEG and errors in a measured PSF
all leave such noise, and a deblurrer that knows only the white floor amplifies it.
"""

import math
from collections.abc import Callable
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np

from ..fidelity import Fidelity
from ..operators.blur import from_spectrum, to_spectrum
from ..penalties import LeastSquares, Penalty, Tukey
from .circulant import roughness
from .lagged import TUKEY_RATIO

_TILE, _MOST_TILES = {1: 1 << 14, 2: 512, 3: 128}, 16  # sides, by dimension: they bound the work
_EXACT = 1e-4  # of the data's span: no PSF, and no solve in single precision, is more exact
_HUMPS = (0.0, 0.25, 0.5, 1.0, 2.0)  # squared correlation lengths, in pixels; 0 stands for no hump
_SOFTNESS = (0.0, 0.3, 1.0)  # a scene seen through a lens falls off faster than a power law
_SCORING_STEPS, _SCORING_RIDGE = 30, 1e-4  # the ridge holds still a part that the data do not show
_LOG_BETAS = np.arange(-13, 10, 0.05)  # that are tried, 5% apart
# The rest were tuned on the benchmark data.
_BINS = (1.5, 3, 1.5)  # to a factor of e in |H|², in the frequency, and in its direction
_PEAKS = 5  # a bin's typical power is at least its mean over this
_EXPONENT, _PER_AXIS, _DEVIATIONS = 0.4, 0.5, np.arange(-0.65, 0.7, 0.25)  # of the scene's power law
_LOW, _LOW_WEIGHT = 0.1, 0.01  # a squared frequency below which bins hardly count
_HUMP_COST, _EXPONENT_COST, _SOFTNESS_COST, _TEMPERATURE = 0.03, 0.1, 0.005, 0.007  # in the models' average
_PSF_ERROR, _PSF_HARM = 0.025, 1.3  # a hump's share of the contrast, and its extra weight below that
_LEAST_SCENE, _LEAST_NOISE = 0.1, 0.8  # of the fitted spectra: how far the data, or a given σ, may lower them
_SLOPE, _SCENE_POWER, _NOISE_POWER = 1.45, 0.4, 0.1  # of the typical slope; the powers sum to a root

Power = Callable[[tuple[int, ...]], np.ndarray]  # a power spectrum, on the `rfftn` grid of a shape


class Choice(NamedTuple):
    quadratic: float  # β for least squares
    edge_preserving: float  # β for Huber and TV
    sigma: float

    def beta(self, penalty: Penalty) -> float:
        if isinstance(penalty, LeastSquares):
            return self.quadratic
        beta = self.edge_preserving * (TUKEY_RATIO if isinstance(penalty, Tukey) else 1)
        return max(beta, self.quadratic * (penalty.gamma or 0))  # below γ the penalty is quadratic


class _Bins(NamedTuple):
    """Means over groups of frequencies that are alike."""

    sizes: np.ndarray
    power: np.ndarray  # of the data
    typical: np.ndarray  # the same, from the mean logarithm: stripes and gratings hardly count in it
    transfer: np.ndarray  # |H|²
    roughness: np.ndarray
    scene_frequency: np.ndarray  # squared, per unit length
    noise_frequency: np.ndarray  # squared, per pixel
    known_noise: np.ndarray | float = 1.0  # the power of noise of a given σ, over σ²


def _taper(n: int) -> np.ndarray:
    place = (np.arange(n) + 0.5) / n
    return np.sin(np.pi / 2 * np.minimum(4 * np.minimum(place, 1 - place), 1)) ** 2


def _bins(term: Fidelity, scales: np.ndarray, floor: float, noise_power: Power | None) -> _Bins:
    from scipy.special import digamma

    shape = term.data.shape[1:]
    tile = tuple(n // math.ceil(n / _TILE[len(shape)]) for n in shape)
    window = reduce(np.multiply.outer, map(_taper, tile))
    window /= math.sqrt((window**2).sum())
    corners = list(product(*(range(0, n - t + 1, t) for n, t in zip(shape, tile))))
    corners = [corners[i] for i in np.random.default_rng(0).permutation(len(corners))[:_MOST_TILES]]
    power, count = np.zeros(()), len(corners) * len(term.data)
    for channel, first in product(term.filled, corners):
        part = channel[tuple(slice(i, i + t) for i, t in zip(first, tile))]
        power = power + np.abs(to_spectrum((part - np.average(part, weights=window)) * window, tile)) ** 2
    power *= term.data.size / term.count / count  # filled holes hold no power
    logarithm = np.log(power + floor / 100) + math.log(count) - digamma(count)  # unbiased for Gaussian noise

    # The window leaks power into the zeros of H, where it would pass for noise; so let H leak too.
    transfer = term.operator.squared_response(tile)
    assert transfer is not None
    lags = [
        from_spectrum(a.astype(complex), tile) for a in (transfer, np.abs(to_spectrum(window, tile)) ** 2)
    ]
    transfer = to_spectrum(lags[0] * lags[1], tile).real.clip(1e-12 * transfer.max())

    squares = [(2 * np.pi * f) ** 2 for f in (*map(np.fft.fftfreq, tile[:-1]), np.fft.rfftfreq(tile[-1]))]
    scene = reduce(np.add.outer, [scale * square for scale, square in zip(scales, squares)])
    noise = reduce(np.add.outer, squares)
    columns = [a.ravel()[1:] for a in (power, logarithm, transfer, roughness(tile, scales), scene, noise)]
    if noise_power is not None:
        columns.append(noise_power(tile).ravel()[1:])
    key = np.zeros(len(columns[0]), int)
    for column, per_e_fold in zip((columns[2], columns[4], columns[5] / columns[4]), _BINS):
        level = (per_e_fold * np.log(column.max() / column)).astype(int)
        key = key * (level.max() + 1) + level
    sizes = np.bincount(key)
    power, logarithm, *rest = (np.bincount(key, a)[sizes > 0] / sizes[sizes > 0] for a in columns)
    typical = np.maximum(np.exp(logarithm), power / _PEAKS)
    return _Bins(sizes[sizes > 0], power.clip(floor), typical.clip(floor), *rest)


def _spectra(bins: _Bins, axes: int, variance: float | None) -> tuple[np.ndarray, np.ndarray]:
    """S and N, by Whittle's likelihood. Noise of a given `variance` has the known spectrum."""
    usual = _EXPONENT + _PER_AXIS * axes  # the exponent of natural scenes
    models = product(usual + _DEVIATIONS, _SOFTNESS, _HUMPS if variance is None else [0.0])
    exponent, softness, hump = np.array(list(models)).T[..., None]
    # The model errs more than large bins scatter, and the lowest frequencies have no bearing on β.
    weight = np.sqrt(bins.sizes) * np.where(bins.scene_frequency > _LOW, 1, _LOW_WEIGHT)
    weight /= weight.sum()
    unit = float(np.median(bins.typical))
    power, typical = bins.power / unit, bins.typical / unit
    scene = bins.scene_frequency**-exponent / (1 + softness * bins.scene_frequency) ** 2
    humps = np.exp(-hump * bins.noise_frequency) + 1e-30
    broad = np.full_like(scene, 1.0 if variance is None else bins.known_noise)
    parts = np.stack([bins.transfer * scene, broad, humps], axis=1)
    size = (parts @ weight) / (parts**2 @ (weight / typical))
    if variance is not None:
        size[:, 1] = variance / unit
    size[hump[:, 0] == 0, 2] = 1e-30
    for _ in range(_SCORING_STEPS):  # Fisher scoring of the logarithms, for all the models at once
        terms = parts * size[..., None]
        total = terms.sum(axis=1)
        shares = terms / total[:, None]
        shares[:, 1] *= variance is None
        score = shares @ (weight * (typical / total - 1))[..., None]
        information = (shares * weight) @ shares.transpose(0, 2, 1) + _SCORING_RIDGE * np.eye(3)
        size *= np.exp(np.linalg.solve(information, score)[..., 0].clip(-1, 1))

    # Picking one model is erratic, so average them, preferring white noise and the usual scene.
    prior = _HUMP_COST * hump + _EXPONENT_COST * (exponent - usual) ** 2 + _SOFTNESS_COST * softness
    cost = (np.log(total) + typical / total) @ weight + prior[:, 0]
    belief = np.exp((cost.min() - cost) / _TEMPERATURE)
    belief /= belief.sum()
    # A hump of a few per cent of the contrast is likely the PSF's own error, which gathers at edges and
    # does about twice the harm of noise. A larger one is likely noise.
    loudness = terms[:, 2] @ bins.sizes / (_PSF_ERROR**2 * power @ bins.sizes)
    noise = np.exp(belief @ np.log(terms[:, 1] + (1 + _PSF_HARM / (1 + loudness[:, None])) * terms[:, 2]))
    scene = np.exp(belief @ np.log(size[:, :1] * scene))
    scene *= np.maximum(power / (bins.transfer * scene + noise), _LEAST_SCENE)  # its share of what is left
    return unit * scene, unit * noise


def choose_from_spectrum(
    term: Fidelity,
    scales: np.ndarray,
    sigma: float | None,
    least: float = 0.0,
    noise_power: Power | None = None,
) -> Choice:
    """The β of least expected error for a convolution.

    `sigma` is the noise of a datum of weight 1. It is white, unless `noise_power` gives its spectrum over σ².
    `least` is a deviation that the noise is known to reach, such as that of rounding.
    """
    gain, weight = term.operator.constant_response() ** 2, term.mean_weight
    span = float(np.ptp(term.filled.reshape(len(term.data), -1), axis=1).max())
    if not span:  # nothing to restore, so any β will do
        return Choice(gain * weight, gain * weight, sigma or 0.0)
    floor = max(least, _EXACT * span) ** 2
    bins = _bins(term, scales / scales.max(), floor, noise_power)
    scene, noise = _spectra(bins, len(scales), None)
    if sigma is not None:
        # Fitted beside too low a σ, the scene would absorb the noise, and β would collapse.
        variance = max(sigma**2 / weight, floor)
        scene = _spectra(bins, len(scales), max(variance, _LEAST_NOISE * float(noise.min())))[0]
        noise = np.full_like(noise, np.maximum(variance * bins.known_noise, floor))
    share, H, D = bins.sizes / bins.sizes.sum(), bins.transfer, bins.roughness

    trials = gain * np.exp(_LOG_BETAS)[:, None]
    errors = (((trials * D) ** 2 * scene + H * noise) / (H + trials * D) ** 2) @ share
    best = float(trials[errors.argmin(), 0])
    # Huber and TV act like least squares with β/|∇u|, so match the best linear filter at a typical slope of
    # its result. That lies near the slope of the scene, drawn a little towards that of the noise.
    passed = share * D * H / (H + best * D) ** 2
    slope = _SLOPE * float((passed @ (H * scene)) ** _SCENE_POWER * (passed @ noise) ** _NOISE_POWER)
    sigma = math.sqrt(weight * (share @ noise)) if sigma is None else sigma
    finest = float(scales.max()) ** -0.5
    return Choice(weight * best * finest**2, weight * best * slope * finest, sigma)
