"""Refine a kernel by maximising the evidence for it, with the scene integrated out.

The scene's slopes have a heavy-tailed prior. Expectation propagation (Minka) replaces that by the Gaussian
that matches it best around the present fit, under which the scene's uncertainty is known at each frequency.
"""

import math

import numpy as np
from scipy import fft, ndimage, special

from . import kernel as kernels
from .canvas import Canvas, adjoint_differences, forward_differences, power

# The prior is a mixture of Gaussians with these deviations, in grey levels.
_REFINING_SCALES = np.geomspace(0.5, 60, 10)
_SCORING_SCALES = np.geomspace(0.5, 120, 12)
# A slope's shrinkage is looked up in a table, by its magnitude.
_TABLE_BINS = 128
_BINS_PER_DEVIATION = 8

# The rest were tuned on synthetic camera shake.
_WARM_UP_ROUNDS = 3  # before the kernel starts to change
_DAMPING = 0.3  # the share of the old Gaussian that an update keeps
_MODEL_ERROR_VARIANCES = 1.0, 0.36  # added to the noise's variance, in the first and last rounds
_ENERGY_CAP = 50  # for `frequency_weights`
_MIN_ISLAND_SHARE = 0.02  # for `prune_islands`
# How far the mixture's weights are fitted to the scene. A soft scene would otherwise lend its softness to
# the kernel.
_PRIOR_ADAPTATION = 0.9
_SCORING_ROUNDS = 5  # before the evidence is computed


class _Posterior:
    """The scene's posterior, under a Gaussian approximation to the prior.

    That Gaussian has a mean for each slope, and one variance. The prior itself mixes Gaussians with the
    deviations `scales` and the weights `shares`.
    """

    def __init__(self, canvas: Canvas, scales: np.ndarray, shares: np.ndarray | float) -> None:
        self._canvas, self._means = canvas, np.zeros((2, *canvas.shape), np.float32)
        self._scales, self._shares = scales, shares
        self._variance, self._prior_term = 64.0, np.zeros_like(canvas.data)

    def fit(self, blur: np.ndarray, noise: float) -> None:
        """Compute the posterior at each frequency, for the spectrum `blur` and the variance `noise`.

        `spectrum` is its mean, `relative_variance` its variance over the noise's, and `prior_share` the
        share of its precision that comes from the prior.
        """
        canvas, ratio = self._canvas, np.float32(noise / self._variance)
        self.relative_variance = 1 / (power(blur) + ratio * canvas.roughness)
        self.prior_share = ratio * canvas.roughness * self.relative_variance
        self.spectrum = (blur.conj() * canvas.data + ratio * self._prior_term) * self.relative_variance
        self.blurred = blur * self.spectrum
        canvas.complete(self.blurred)

    def _cavity(self) -> tuple[np.ndarray, float]:
        """Return the cavity distribution: the mean and variance that the data alone give each slope."""
        share = float(self.prior_share.mean()) / 2
        cavity_mean = forward_differences(self._canvas.image(self.spectrum))
        cavity_mean -= share * self._means
        cavity_mean /= 1 - share
        return cavity_mean, self._variance * share / (1 - share)

    def negative_log_evidence(self, noise: float) -> float:
        """Return −2 log evidence per pixel, up to a constant."""
        cavity_mean, cavity_variance = self._cavity()
        magnitudes, variances = np.linspace(0, 20, 400) ** 2, cavity_variance + self._scales**2
        likelihoods = special.logsumexp(
            -(magnitudes[:, None] ** 2) / 2 / variances, axis=1, b=self._shares / variances
        )
        per_pixel = self._canvas.image(self._canvas.data - self.blurred) ** 2 / noise
        per_pixel -= 2 * np.interp(np.hypot(*cavity_mean), magnitudes, likelihoods)
        site_weight = cavity_variance / (cavity_variance + self._variance) ** 2
        per_pixel -= ((cavity_mean - self._means) ** 2).sum(axis=0) * site_weight
        mean = float(per_pixel.mean() - np.log(self.relative_variance).mean())
        return mean - 2 * math.log1p(cavity_variance / self._variance)

    def update(self, adaptation: float = 0.0) -> None:
        """Match the Gaussian to the prior, around the last fit.

        `adaptation`, from 0 to 1, is how far the mixture's weights are fitted to the scene as well.
        """
        cavity_mean, cavity_variance = self._cavity()
        magnitudes = np.sqrt(np.einsum("kij,kij->ij", cavity_mean, cavity_mean))
        magnitudes *= np.float32(_BINS_PER_DEVIATION / cavity_variance**0.5)
        bins = np.minimum(magnitudes, _TABLE_BINS - 1).astype(np.uint8)

        squares = ((np.arange(_TABLE_BINS) + 0.5) / _BINS_PER_DEVIATION) ** 2
        variances = 1 + self._scales**2 / cavity_variance
        responsibilities = np.exp(-squares[:, None] / 2 * (1 / variances - 1 / variances[-1]))
        responsibilities *= self._shares / variances
        responsibilities /= responsibilities.sum(axis=1, keepdims=True)
        gains = responsibilities @ (1 - 1 / variances)
        squared_gains = responsibilities @ (1 - 1 / variances) ** 2
        histogram = np.bincount(bins[self._canvas.known], minlength=_TABLE_BINS) / self._canvas.count
        if adaptation:
            self._shares = adaptation * (histogram @ responsibilities) + (1 - adaptation) / len(self._scales)
        variance_ratio = min(float(histogram @ (gains + (squared_gains - gains**2) * squares / 2)), 0.95)

        factors = (1 - _DAMPING) * (gains - variance_ratio) / (1 - variance_ratio)
        cavity_mean *= factors.astype(np.float32).take(bins)
        self._means *= _DAMPING
        self._means += cavity_mean
        self._prior_term = fft.rfft2(adjoint_differences(self._means))
        deviation = (cavity_variance * variance_ratio / (1 - variance_ratio)) ** 0.5
        self._variance = ((1 - _DAMPING) * deviation + _DAMPING * self._variance**0.5) ** 2


def negative_log_evidence(canvas: Canvas, kernel: np.ndarray, sigma: float) -> float:
    """Return −2 log evidence per pixel for `kernel`, up to a constant. The likeliest kernel has the least.

    Values are comparable only for one picture, on canvases of one shape.
    """
    return likeliest_scene(canvas, kernel, sigma)[1]


def likeliest_scene(canvas: Canvas, kernel: np.ndarray, sigma: float) -> tuple[np.ndarray, float]:
    """Return the scene's posterior mean under `kernel`, and `negative_log_evidence`."""
    # A pixel has two slopes but one value. Without weighting the mixture by its scales, each pixel would pay
    # twice for the contrast that a kernel brings out, and the least blur would win.
    scene = _Posterior(canvas, _SCORING_SCALES, _SCORING_SCALES)
    blur = canvas.spectrum(kernel)
    noise = _MODEL_ERROR_VARIANCES[1] + sigma**2
    scene.fit(blur, noise)
    for _ in range(_SCORING_ROUNDS):
        scene.update()
        scene.fit(blur, noise)
    return canvas.image(scene.spectrum), scene.negative_log_evidence(noise)


def refine_by_evidence(
    canvas: Canvas, kernel: np.ndarray, sigma: float, rounds: int, steps: int, sparsity: float
) -> np.ndarray:
    """Return `kernel` after `rounds` of raising its evidence.

    Each round takes `steps` on the kernel. Many steps let it travel far, and few keep the noise out of it.
    `sparsity` weighs a penalty on its faint parts.
    """
    n, scene = len(kernel), _Posterior(canvas, _REFINING_SCALES, 1)
    first, last = _MODEL_ERROR_VARIANCES
    variances = np.geomspace(first + sigma**2, last + sigma**2, rounds).tolist()
    for index, variance in enumerate(variances[:1] * _WARM_UP_ROUNDS + variances):
        scene.fit(blur := canvas.spectrum(kernel), variance)
        scene.update(_PRIOR_ADAPTATION)
        if index < _WARM_UP_ROUNDS:
            continue
        # A Newton step. Its curvature is that of expectation-maximisation, less what the scene would absorb.
        uncertainty = scene.relative_variance * np.float32(canvas.count * variance)
        curvature = (power(scene.spectrum) + uncertainty) * scene.prior_share
        weights = kernels.frequency_weights(curvature, _ENERGY_CAP)
        right_side = scene.spectrum.conj() * (canvas.data - scene.blurred) + (curvature - uncertainty) * blur
        b = canvas.lags(right_side * weights, n // 2)
        smoothed = ndimage.gaussian_filter(kernel, 0.7)
        b -= sparsity * variance * canvas.count**0.5 / (smoothed + 0.02 * smoothed.max())
        kernel = kernels.solve_kernel(canvas.lags(curvature * weights, n - 1), b, kernel, steps)
    return kernels.prune_islands(kernel, _MIN_ISLAND_SHARE)
