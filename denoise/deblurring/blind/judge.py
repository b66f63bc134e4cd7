"""Judge estimates of a kernel without the truth: by the scenes that they give, and by how they agree."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from .canvas import Canvas, power
from .evidence import likeliest_scene
from .statistics import ripple, slope_sizes

_RIM = 6  # pixels beside the frame and unknown pixels, where the scene is too uncertain to judge
_RINGING_WIDTH = 1.5  # pixels; ringing outlasts a blur of this width, and noise does not
_TYPICAL_SQUARED_SLOPE = 100  # of a scene at the standard contrast, for a linear filter
_MODEL_ERROR_VARIANCE = 0.36  # which keeps that filter finite for a picture without noise
_MAX_SUPPORT = 8  # dB; closer agreement than this says no more
_WITNESSES = 3  # this many of the estimates must agree, but never more than all but one of them


class Signs(NamedTuple):
    """The measures by which a kernel is judged. The first three compare its scene with that of no blur."""

    evidence: float  # the rise in twice the log evidence for each pixel
    sharpening: float  # the rise in the sparsity of the slopes
    ringing: float  # the rise in the logarithm of the faint, coarse slopes
    ripple: float  # the traces of shake that are left in the scene
    support: float  # dB; what it would gain if other estimates were the truth

    @property
    def score(self) -> float:
        """The log odds that the kernel sharpens the picture well."""
        return float(np.dot(_WEIGHTS, self)) + _INTERCEPT


# A logistic regression gave these, on 630 estimates from 132 made-up blurs of the training photographs and of
# print. With them the score is the log odds that a kernel gains over 3.5 dB rather than under 1.8.
_WEIGHTS = Signs(evidence=1.2, sharpening=11.0, ringing=-2.2, ripple=-6.3, support=0.57)
_INTERCEPT = -1.7


class Judge:
    """Finds the `Signs` of kernels up to `side` pixels wide on one `picture`, with noise of `sigma`.

    The `witnesses` are estimates from different starts or regions. Wrong ones seldom agree with each other.
    """

    def __init__(
        self, picture: np.ndarray, known: np.ndarray, sigma: float, side: int, witnesses: Sequence[np.ndarray]
    ) -> None:
        self._picture, self._known, self._sigma, self._side = picture, known, sigma, side
        inner = ndimage.binary_erosion(known, iterations=_RIM)
        self._where = inner if inner.any() else known
        self._canvas = canvas = self._canvas_for(dot := np.ones((1, 1)))
        self._unblurred = self._measures(dot)[:3]
        beta = np.float32((sigma**2 + _MODEL_ERROR_VARIANCE) / _TYPICAL_SQUARED_SLOPE)
        self._penalty = beta * canvas.roughness
        self._witnesses = [canvas.spectrum(kernel) for kernel in witnesses]

    def _canvas_for(self, kernel: np.ndarray) -> Canvas:
        # Evidence can be compared only on canvases of one shape.
        return Canvas(self._picture, self._known, np.pad(kernel, (self._side - len(kernel)) // 2))

    def _measures(self, kernel: np.ndarray) -> np.ndarray:
        """Return the first four of the `Signs`, before those of no blur are taken off."""
        scene, negative_log_evidence = likeliest_scene(self._canvas_for(kernel), kernel, self._sigma)
        scene = scene[: len(self._picture), : self._picture.shape[1]]
        steep, faint = slope_sizes(scene, self._where)
        coarse = slope_sizes(scene, self._where, _RINGING_WIDTH)[1]
        return np.array([-negative_log_evidence, steep - faint, coarse, ripple(scene)])

    def _gain(self, blur: np.ndarray, true_blur: np.ndarray) -> float:
        """Return the decibels that a linear filter for the spectrum `blur` would gain, under `true_blur`."""
        scene = power(self._canvas.data) * power(true_blur) / (power(true_blur) + self._penalty) ** 2
        scene[0, 0] = 0
        before = _error(self._canvas, true_blur, scene)
        after = _error(self._canvas, true_blur * blur.conj() / (power(blur) + self._penalty), scene)
        return 10 * float(np.log10(before / after))

    def signs(self, kernel: np.ndarray) -> Signs:
        measures, blur = self._measures(kernel), self._canvas.spectrum(kernel)
        measures[:3] -= self._unblurred
        gains = sorted((self._gain(blur, other) for other in self._witnesses), reverse=True)
        support = min(gains[min(_WITNESSES, len(gains) - 1) - 1], _MAX_SUPPORT)
        return Signs(*[*measures.tolist(), support])


def _error(canvas: Canvas, response: np.ndarray, scene: np.ndarray) -> float:
    """Return the squared error that a filter leaves in a scene of this power, at its best shift."""
    rows = len(response)
    # Zeros between the positive and the negative frequencies put the shifts half a pixel apart.
    finer = np.insert(response * scene, [(rows + 1) // 2] * rows, 0, axis=0)
    overlap = 4 * fft.irfft2(finer, [2 * n for n in canvas.shape]).max()
    total = canvas.lags((power(response) + 1) * scene, 0).item()
    return float(max(total - 2 * overlap, 1e-6 * total, 1e-30))
