"""The choice of β for a blur, from the data's power spectrum and without trial solves.

The spectrum is modelled as |H|²·S + N, where H is the blur's frequency response. The scene's spectrum S is a
power law. The noise's spectrum N is white, plus a Gaussian hump at low frequencies if the data call for one.
Demosaicing, JPEG and errors in a measured PSF all leave such noise, and deblurring amplifies it if only the
white floor is allowed for.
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
from .circulant import periodic_laplacian_eigenvalues
from .lagged import TUKEY_RATIO

# The spectrum is averaged over tiles, whose size and number bound the work.
_MAX_TILE_SIDE = {1: 1 << 14, 2: 512, 3: 128}  # by the number of axes
_MAX_TILES = 16
# no PSF, and no float32 solve, is exact to less than this fraction of the data's span
_MIN_NOISE_PER_SPAN = 1e-4
# candidate correlation lengths, in pixels²; 0 means no hump
_HUMP_SQUARED_LENGTHS = (0.0, 0.25, 0.5, 1.0, 2.0)
_LENS_SOFTNESSES = (0.0, 0.3, 1.0)  # candidate extra fall-offs, as a lens steepens the scene's power law
_SCORING_STEPS = 30
_SCORING_RIDGE = 1e-4  # it holds still the amplitude of a component that the data do not show
_LOG_BETAS = np.arange(-13, 10, 0.05)  # the candidates for β are 5% apart

# The constants below were tuned on the benchmark data.
_BINS_PER_E_FOLD = (1.5, 3, 1.5)  # bins per factor of e in |H|², in squared frequency, and in its direction
_MAX_MEAN_OVER_TYPICAL = 5  # a bin's typical power is at least its mean power over this
# The usual exponent of the scene's power law is the base plus an amount per axis. Candidates lie around it.
_BASE_EXPONENT = 0.4
_EXPONENT_PER_AXIS = 0.5
_EXPONENT_OFFSETS = np.arange(-0.65, 0.7, 0.25)
_LOW_SQUARED_FREQUENCY = 0.1  # bins below this hardly count in the fit
_LOW_FREQUENCY_WEIGHT = 0.01
# The candidate models are averaged with weights exp(−cost / temperature). These priors add to their costs.
_HUMP_COST = 0.03
_EXPONENT_COST = 0.1
_SOFTNESS_COST = 0.005
_TEMPERATURE = 0.007
_PSF_ERROR_LEVEL = 0.025  # a hump below this fraction of the contrast is put down to an error in the PSF
_PSF_ERROR_EXTRA_WEIGHT = 1.3  # such a hump counts this much more than noise
_MIN_SCENE_FACTOR = 0.1  # the measured power may lower the fitted scene to this fraction
_MIN_NOISE_FACTOR = 0.8  # in the scene's fit, a given σ may lower the fitted noise to this fraction
# The typical slope is this factor times powers of the scene's and the noise's mean squared slopes. The two
# exponents sum to ½.
_SLOPE_FACTOR = 1.45
_SLOPE_SCENE_EXPONENT = 0.4
_SLOPE_NOISE_EXPONENT = 0.1

PowerSpectrum = Callable[[tuple[int, ...]], np.ndarray]  # Returns the power on the `rfftn` grid of a shape.


class BetaChoice(NamedTuple):
    """The chosen β for each kind of penalty, and the noise level σ."""

    quadratic: float  # β for least squares
    edge_preserving: float  # β for Huber and TV
    sigma: float

    def beta(self, penalty: Penalty) -> float:
        """Return the β for `penalty`."""
        if isinstance(penalty, LeastSquares):
            return self.quadratic
        beta = self.edge_preserving * (TUKEY_RATIO if isinstance(penalty, Tukey) else 1)
        return max(beta, self.quadratic * (penalty.gamma or 0))  # below γ the penalty is quadratic


class _Bins(NamedTuple):
    """Means over groups of frequencies that are alike in |H|², magnitude and direction."""

    sizes: np.ndarray  # the number of frequencies in each bin
    power: np.ndarray  # the data's mean power
    typical_power: np.ndarray  # the power from the mean logarithm, in which stripes and gratings hardly count
    transfer: np.ndarray  # |H|²
    laplacian: np.ndarray  # the eigenvalue of −div(∇)
    scene_frequency: np.ndarray  # the squared frequency, per unit length
    noise_frequency: np.ndarray  # the squared frequency, per pixel
    known_noise: np.ndarray | float = 1.0  # the noise's power over σ², if σ is given


def _taper(n: int) -> np.ndarray:
    """Return a Tukey window of length `n`, which is flat in its middle half."""
    position = (np.arange(n) + 0.5) / n
    return np.sin(np.pi / 2 * np.minimum(4 * np.minimum(position, 1 - position), 1)) ** 2


def _binned_spectrum(
    term: Fidelity, scales: np.ndarray, floor: float, noise_power: PowerSpectrum | None
) -> _Bins:
    """Estimate the data's power spectrum from windowed tiles, and average it in bins.

    The power in each bin is raised to at least `floor`.
    """
    from scipy.special import digamma

    shape = term.data.shape[1:]
    tile = tuple(n // math.ceil(n / _MAX_TILE_SIDE[len(shape)]) for n in shape)
    window = reduce(np.multiply.outer, map(_taper, tile))
    window /= math.sqrt((window**2).sum())
    corners = list(product(*(range(0, n - t + 1, t) for n, t in zip(shape, tile))))
    corners = [corners[i] for i in np.random.default_rng(0).permutation(len(corners))[:_MAX_TILES]]
    power, periodograms = np.zeros(()), len(corners) * len(term.data)
    for channel, corner in product(term.filled_data, corners):
        patch = channel[tuple(slice(i, i + t) for i, t in zip(corner, tile))]
        power = power + np.abs(to_spectrum((patch - np.average(patch, weights=window)) * window, tile)) ** 2
    power *= term.data.size / term.count / periodograms  # filled holes hold no power
    # The last two terms make the logarithm unbiased for Gaussian noise.
    log_power = np.log(power + floor / 100) + math.log(periodograms) - digamma(periodograms)

    # The window leaks power into the zeros of H, where it would pass for noise, so give H the same leakage.
    transfer = term.operator.squared_response(tile)
    assert transfer is not None
    autocorrelations = [
        from_spectrum(a.astype(complex), tile) for a in (transfer, np.abs(to_spectrum(window, tile)) ** 2)
    ]
    transfer = to_spectrum(autocorrelations[0] * autocorrelations[1], tile).real.clip(1e-12 * transfer.max())

    squared_frequencies = [
        (2 * np.pi * f) ** 2 for f in (*map(np.fft.fftfreq, tile[:-1]), np.fft.rfftfreq(tile[-1]))
    ]
    scene_frequency = reduce(
        np.add.outer, [scale * square for scale, square in zip(scales, squared_frequencies)]
    )
    noise_frequency = reduce(np.add.outer, squared_frequencies)
    laplacian = periodic_laplacian_eigenvalues(tile, scales)
    grids = power, log_power, transfer, laplacian, scene_frequency, noise_frequency
    columns = [grid.ravel()[1:] for grid in grids]  # The mean is left out.
    if noise_power is not None:
        columns.append(noise_power(tile).ravel()[1:])
    bin_index = np.zeros(len(columns[0]), int)
    for column, per_e_fold in zip((columns[2], columns[4], columns[5] / columns[4]), _BINS_PER_E_FOLD):
        level = (per_e_fold * np.log(column.max() / column)).astype(int)
        bin_index = bin_index * (level.max() + 1) + level
    sizes = np.bincount(bin_index)
    power, log_power, *rest = (np.bincount(bin_index, a)[sizes > 0] / sizes[sizes > 0] for a in columns)
    typical_power = np.maximum(np.exp(log_power), power / _MAX_MEAN_OVER_TYPICAL)
    return _Bins(sizes[sizes > 0], power.clip(floor), typical_power.clip(floor), *rest)


def _fit_spectra(bins: _Bins, ndim: int, variance: float | None) -> tuple[np.ndarray, np.ndarray]:
    """Fit the spectra S and N to the bins by Whittle's likelihood, and return them.

    If `variance` is given, N is fixed at that multiple of `bins.known_noise`.
    """
    usual_exponent = _BASE_EXPONENT + _EXPONENT_PER_AXIS * ndim  # the exponent of natural scenes
    models = product(
        usual_exponent + _EXPONENT_OFFSETS,
        _LENS_SOFTNESSES,
        _HUMP_SQUARED_LENGTHS if variance is None else [0.0],
    )
    exponent, softness, hump = np.array(list(models)).T[..., None]
    # In a large bin the model's error exceeds the scatter, so weights grow only as the root of the size. The
    # lowest frequencies have no bearing on β.
    relevance = np.where(bins.scene_frequency > _LOW_SQUARED_FREQUENCY, 1, _LOW_FREQUENCY_WEIGHT)
    weight = np.sqrt(bins.sizes) * relevance
    weight /= weight.sum()
    unit = float(np.median(bins.typical_power))
    power, typical_power = bins.power / unit, bins.typical_power / unit
    scene = bins.scene_frequency**-exponent / (1 + softness * bins.scene_frequency) ** 2
    humps = np.exp(-hump * bins.noise_frequency) + 1e-30
    base_noise = np.full_like(scene, 1.0 if variance is None else bins.known_noise)
    components = np.stack([bins.transfer * scene, base_noise, humps], axis=1)
    amplitudes = (components @ weight) / (components**2 @ (weight / typical_power))
    if variance is not None:
        amplitudes[:, 1] = variance / unit
    amplitudes[hump[:, 0] == 0, 2] = 1e-30
    for _ in range(_SCORING_STEPS):  # Fisher scoring of the log amplitudes, for all the models at once.
        terms = components * amplitudes[..., None]
        total = terms.sum(axis=1)
        shares = terms / total[:, None]
        shares[:, 1] *= variance is None
        score = shares @ (weight * (typical_power / total - 1))[..., None]
        information = (shares * weight) @ shares.transpose(0, 2, 1) + _SCORING_RIDGE * np.eye(3)
        amplitudes *= np.exp(np.linalg.solve(information, score)[..., 0].clip(-1, 1))

    # Picking one model is erratic, so average them, preferring white noise and the usual scene.
    prior = _HUMP_COST * hump + _EXPONENT_COST * (exponent - usual_exponent) ** 2 + _SOFTNESS_COST * softness
    cost = (np.log(total) + typical_power / total) @ weight + prior[:, 0]
    posterior = np.exp((cost.min() - cost) / _TEMPERATURE)
    posterior /= posterior.sum()
    # A hump of a few per cent of the contrast is probably an error in the PSF, which gathers at edges and
    # does about twice the harm of noise. A larger hump is probably noise.
    relative_hump_power = terms[:, 2] @ bins.sizes / (_PSF_ERROR_LEVEL**2 * power @ bins.sizes)
    hump_weight = 1 + _PSF_ERROR_EXTRA_WEIGHT / (1 + relative_hump_power[:, None])
    noise = np.exp(posterior @ np.log(terms[:, 1] + hump_weight * terms[:, 2]))
    scene = np.exp(posterior @ np.log(amplitudes[:, :1] * scene))
    # Scale the scene by the ratio of measured to fitted power, so that it takes its share of the misfit.
    scene *= np.maximum(power / (bins.transfer * scene + noise), _MIN_SCENE_FACTOR)
    return unit * scene, unit * noise


def choose_beta_from_spectrum(
    term: Fidelity,
    scales: np.ndarray,
    sigma: float | None,
    min_sigma: float = 0.0,
    noise_power: PowerSpectrum | None = None,
) -> BetaChoice:
    """Choose the β of least expected error for a data term whose operator is a convolution.

    `scales` is 1/spacing² for each axis. `sigma` is the noise level of a datum of weight 1, or None to
    estimate it. That noise is white, unless `noise_power` gives its spectrum divided by σ². `min_sigma` is a
    level that the noise is known to reach, such as that of rounding.
    """
    gain, weight = term.operator.constant_response() ** 2, term.mean_weight
    span = float(np.ptp(term.filled_data.reshape(len(term.data), -1), axis=1).max())
    if not span:  # nothing to restore, so any β will do
        return BetaChoice(gain * weight, gain * weight, sigma or 0.0)
    floor = max(min_sigma, _MIN_NOISE_PER_SPAN * span) ** 2
    bins = _binned_spectrum(term, scales / scales.max(), floor, noise_power)
    scene, noise = _fit_spectra(bins, len(scales), None)
    if sigma is not None:
        # If σ is too low, the fitted scene would absorb the noise, and β would collapse.
        variance = max(sigma**2 / weight, floor)
        scene = _fit_spectra(bins, len(scales), max(variance, _MIN_NOISE_FACTOR * float(noise.min())))[0]
        noise = np.full_like(noise, np.maximum(variance * bins.known_noise, floor))
    bin_weights, H, D = bins.sizes / bins.sizes.sum(), bins.transfer, bins.laplacian

    betas = gain * np.exp(_LOG_BETAS)[:, None]
    errors = (((betas * D) ** 2 * scene + H * noise) / (H + betas * D) ** 2) @ bin_weights
    best_beta = float(betas[errors.argmin(), 0])
    # Huber and TV act like least squares with β/|∇u|, so match the best linear filter at a typical slope of
    # its result. That lies near the slope of the scene, drawn a little towards that of the noise.
    slope_weights = bin_weights * D * H / (H + best_beta * D) ** 2
    slope = _SLOPE_FACTOR * float(
        (slope_weights @ (H * scene)) ** _SLOPE_SCENE_EXPONENT
        * (slope_weights @ noise) ** _SLOPE_NOISE_EXPONENT
    )
    sigma = math.sqrt(weight * (bin_weights @ noise)) if sigma is None else sigma
    min_spacing = float(scales.max()) ** -0.5
    return BetaChoice(weight * best_beta * min_spacing**2, weight * best_beta * slope * min_spacing, sigma)
