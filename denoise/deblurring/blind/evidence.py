"""A kernel's fine structure, by raising the evidence for it, with the scene integrated out.

The scene's slopes have a heavy-tailed prior. Expectation propagation (Minka) replaces that by the Gaussian
that matches it best around the present fit, under which the scene's uncertainty is known at each frequency.
"""

import math

import numpy as np
from scipy import fft, ndimage, special

from . import kernel as kernels
from .canvas import Canvas, gathered, power, slopes

# The prior is a mixture of Gaussians with these deviations, in levels: for refining, and for judging.
_SCALES, _WIDER = np.geomspace(0.5, 60, 10), np.geomspace(0.5, 120, 12)
_BINS, _PER_DEVIATION = 128, 8  # of a slope's size, for looking its shrinkage up
# These were tuned on made-up shake.
_WARMING, _DAMPING = 3, 0.3
_MODELLING = 1.0, 0.36  # variances besides the noise's, at first and at last
_CAP, _ISLAND = 50, 0.02
_LEARNT = 0.9  # of the prior's shares, from the scene: a soft one would else lend its softness to the kernel
_JUDGING = 5  # rounds, before the evidence is read


class _Posterior:
    """Of the scene, under the prior's Gaussian stand-in: a mean for each slope, and one variance."""

    def __init__(self, canvas: Canvas, scales: np.ndarray, shares: np.ndarray | float) -> None:
        self._canvas, self._means = canvas, np.zeros((2, *canvas.shape), np.float32)
        self._scales, self._shares = scales, shares
        self._variance, self._pull = 64.0, np.zeros_like(canvas.data)

    def fit(self, blur: np.ndarray, noise: float) -> None:
        """At each frequency: its mean, its variance over the `noise`'s, and the prior's share in it."""
        canvas, ratio = self._canvas, np.float32(noise / self._variance)
        self.spread = 1 / (power(blur) + ratio * canvas.roughness)
        self.unseen = ratio * canvas.roughness * self.spread
        self.spectrum = (blur.conj() * canvas.data + ratio * self._pull) * self.spread
        self.blurred = blur * self.spectrum
        canvas.complete(self.blurred)

    def _heard(self) -> tuple[np.ndarray, float]:
        """What the data alone say of each slope, and with what variance."""
        share, heard = float(self.unseen.mean()) / 2, slopes(self._canvas.image(self.spectrum))
        heard -= share * self._means
        heard /= 1 - share
        return heard, self._variance * share / (1 - share)

    def surprise(self, noise: float) -> float:
        """−2 log evidence for each pixel, but for a constant."""
        heard, doubt = self._heard()
        sizes, totals = np.linspace(0, 20, 400) ** 2, doubt + self._scales**2
        likelihoods = special.logsumexp(-(sizes[:, None] ** 2) / 2 / totals, axis=1, b=self._shares / totals)
        each = self._canvas.image(self._canvas.data - self.blurred) ** 2 / noise
        each -= 2 * np.interp(np.hypot(*heard), sizes, likelihoods)
        each -= ((heard - self._means) ** 2).sum(axis=0) * (doubt / (doubt + self._variance) ** 2)
        return float(each.mean() - np.log(self.spread).mean()) - 2 * math.log1p(doubt / self._variance)

    def update(self, learnt: float = 0.0) -> None:
        """Match the Gaussian to the prior, around the last fit. So much of the prior is fitted to that."""
        heard, doubt = self._heard()
        sizes = np.sqrt(np.einsum("kij,kij->ij", heard, heard)) * np.float32(_PER_DEVIATION / doubt**0.5)
        bins = np.minimum(sizes, _BINS - 1).astype(np.uint8)

        squares = ((np.arange(_BINS) + 0.5) / _PER_DEVIATION) ** 2
        totals = 1 + self._scales**2 / doubt
        odds = np.exp(-squares[:, None] / 2 * (1 / totals - 1 / totals[-1])) * (self._shares / totals)
        odds /= odds.sum(axis=1, keepdims=True)
        gains, kept = odds @ (1 - 1 / totals), odds @ (1 - 1 / totals) ** 2
        found = np.bincount(bins[self._canvas.known], minlength=_BINS) / self._canvas.count
        if learnt:
            self._shares = learnt * (found @ odds) + (1 - learnt) / len(self._scales)
        left = min(float(found @ (gains + (kept - gains**2) * squares / 2)), 0.95)

        heard *= ((1 - _DAMPING) * (gains - left) / (1 - left)).astype(np.float32).take(bins)
        self._means *= _DAMPING
        self._means += heard
        self._pull = fft.rfft2(gathered(self._means))
        self._variance = (
            (1 - _DAMPING) * (doubt * left / (1 - left)) ** 0.5 + _DAMPING * self._variance**0.5
        ) ** 2


def surprise(canvas: Canvas, kernel: np.ndarray, sigma: float) -> float:
    """Of kernels for one picture on canvases of one shape, the likeliest has the least."""
    # A pixel has two slopes but one value. Without these shares, each would pay twice for the contrast that
    # a kernel brings out, and the least blur would win.
    scene, blur, noise = _Posterior(canvas, _WIDER, _WIDER), canvas.spectrum(kernel), _MODELLING[1] + sigma**2
    scene.fit(blur, noise)
    for _ in range(_JUDGING):
        scene.update()
        scene.fit(blur, noise)
    return scene.surprise(noise)


def refined(
    canvas: Canvas, kernel: np.ndarray, sigma: float, rounds: int, steps: int, sparsity: float
) -> np.ndarray:
    """Each round takes `steps` on the kernel. Many let it travel far, and few keep the noise out of it."""
    n, scene = len(kernel), _Posterior(canvas, _SCALES, 1)
    variances = np.geomspace(_MODELLING[0] + sigma**2, _MODELLING[1] + sigma**2, rounds).tolist()
    for turn, variance in enumerate(variances[:1] * _WARMING + variances):
        scene.fit(blur := canvas.spectrum(kernel), variance)
        scene.update(_LEARNT)
        if turn < _WARMING:
            continue
        # A Newton step: expectation-maximisation's curvature, less what the scene would take up.
        spread = scene.spread * np.float32(canvas.count * variance)
        curvature = (power(scene.spectrum) + spread) * scene.unseen
        weights = kernels.levelled(curvature, _CAP)
        pull = scene.spectrum.conj() * (canvas.data - scene.blurred) + (curvature - spread) * blur
        b = canvas.lags(pull * weights, n // 2)
        soft = ndimage.gaussian_filter(kernel, 0.7)
        b -= sparsity * variance * canvas.count**0.5 / (soft + 0.02 * soft.max())
        kernel = kernels.solved(canvas.lags(curvature * weights, n - 1), b, kernel, steps)
    return kernels.pruned(kernel, _ISLAND)
