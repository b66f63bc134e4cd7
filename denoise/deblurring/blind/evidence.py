"""A kernel's fine structure, by raising the evidence for it, with the scene integrated out.

The scene's slopes have a heavy-tailed prior. Expectation propagation (Minka) replaces that by the Gaussian
that matches it best around the present fit, under which the scene's uncertainty is known at each frequency.
"""

import numpy as np
from scipy import fft, ndimage

from . import kernel as kernels
from .canvas import Canvas, gathered, power, slopes

_SCALES = np.geomspace(0.5, 60, 10)  # the prior: equal shares of Gaussians with these deviations, in levels
_BINS, _PER_DEVIATION = 128, 8  # of a slope's size, for looking its shrinkage up
# These were tuned on made-up shake.
_WARMING, _DAMPING = 3, 0.3
_MODELLING = 1.0, 0.36  # variances besides the noise's, at first and at last
_CAP, _STEPS, _ISLAND = 30, 15, 0.02


class _Slopes:
    """The Gaussian that stands for the prior: a mean for each slope, and one variance."""

    def __init__(self, canvas: Canvas) -> None:
        self._canvas, self._means = canvas, np.zeros((2, *canvas.shape), np.float32)
        self.variance, self.pull = 64.0, np.zeros_like(canvas.data)

    def update(self, scene: np.ndarray, share: float) -> None:
        """`share` of the prior's variance is left in the slopes of `scene`."""
        # What the data alone say of each slope, and with what variance.
        heard = slopes(scene)
        heard -= share * self._means
        heard /= 1 - share
        doubt = self.variance * share / (1 - share)
        sizes = np.sqrt(np.einsum("kij,kij->ij", heard, heard)) * np.float32(_PER_DEVIATION / doubt**0.5)
        bins = np.minimum(sizes, _BINS - 1).astype(np.uint8)

        squares = ((np.arange(_BINS) + 0.5) / _PER_DEVIATION) ** 2
        totals = 1 + _SCALES**2 / doubt
        odds = np.exp(-squares[:, None] / 2 * (1 / totals - 1 / totals[-1])) / totals
        odds /= odds.sum(axis=1, keepdims=True)
        gains, kept = odds @ (1 - 1 / totals), odds @ (1 - 1 / totals) ** 2
        found = np.bincount(bins[self._canvas.known], minlength=_BINS) / self._canvas.count
        left = min(float(found @ (gains + (kept - gains**2) * squares / 2)), 0.95)

        heard *= ((1 - _DAMPING) * (gains - left) / (1 - left)).astype(np.float32).take(bins)
        self._means *= _DAMPING
        self._means += heard
        self.pull = fft.rfft2(gathered(self._means))
        self.variance = (
            (1 - _DAMPING) * (doubt * left / (1 - left)) ** 0.5 + _DAMPING * self.variance**0.5
        ) ** 2


def refined(
    canvas: Canvas, kernel: np.ndarray, sigma: float, rounds: int, sparsity: float = 0.1
) -> np.ndarray:
    n, prior = len(kernel), _Slopes(canvas)
    variances = np.geomspace(_MODELLING[0] + sigma**2, _MODELLING[1] + sigma**2, rounds).tolist()
    for turn, variance in enumerate(variances[:1] * _WARMING + variances):
        blur, ratio = canvas.spectrum(kernel), np.float32(variance / prior.variance)
        spread = 1 / (power(blur) + ratio * canvas.roughness)
        unseen = ratio * canvas.roughness * spread  # the share of each frequency that the prior decides
        scene = (blur.conj() * canvas.data + ratio * prior.pull) * spread
        canvas.complete(blurred := blur * scene)
        prior.update(canvas.image(scene), float(unseen.mean()) / 2)
        if turn < _WARMING:
            continue
        # A Newton step: expectation-maximisation's curvature, less what the scene would take up.
        spread *= np.float32(canvas.count * variance)
        curvature = (power(scene) + spread) * unseen
        weights = kernels.levelled(curvature, _CAP)
        b = canvas.lags(
            (scene.conj() * (canvas.data - blurred) + (curvature - spread) * blur) * weights, n // 2
        )
        soft = ndimage.gaussian_filter(kernel, 0.7)
        b -= sparsity * variance * canvas.count**0.5 / (soft + 0.02 * soft.max())
        kernel = kernels.solved(canvas.lags(curvature * weights, n - 1), b, kernel, _STEPS)
    return kernels.pruned(kernel, _ISLAND)
