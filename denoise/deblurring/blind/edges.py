"""A kernel from a scene held to few, sharp edges by a penalty on their number (Xu, Zheng and Jia)."""

import numpy as np
from scipy import fft

from . import kernel as kernels
from .canvas import Canvas, gathered, power, slopes

# These were tuned on made-up shake.
_RELAXING = 1.07  # each round of scene and kernel admits fainter edges
_FIRST, _GROWTH, _LAST = 2, 3, 30  # the splitting's stiffness: times the weight at first, and at the end
_CAP, _RIDGE, _STEPS, _ISLAND = 2, 2 * 255**2, 30, 0.03


def sharpest(canvas: Canvas, blur: np.ndarray, weight: float) -> np.ndarray:
    """The spectrum of the scene in which each edge pixel costs `weight` squared levels."""
    source, transfer = blur.conj() * canvas.data, power(blur)
    scene, stiffness = canvas.data, _FIRST * weight / 255**2
    while stiffness < _LAST:
        field = slopes(canvas.image(scene))
        field *= np.einsum("kij,kij->ij", field, field) > weight / stiffness
        scene = fft.rfft2(gathered(field))
        scene *= stiffness
        scene += source
        scene *= 1 / (transfer + np.float32(stiffness) * canvas.roughness)
        stiffness *= _GROWTH
    return scene


def from_edges(canvas: Canvas, kernel: np.ndarray, weight: float, rounds: int) -> np.ndarray:
    n = len(kernel)
    for turn in range(rounds):
        blur = canvas.spectrum(kernel)
        scene = sharpest(canvas, blur, weight / _RELAXING**turn)
        canvas.complete(blur * scene)
        energy = power(scene) * canvas.roughness
        weights = kernels.levelled(energy, _CAP)
        lags = canvas.lags(energy * weights, n - 1)
        lags[n - 1, n - 1] += _RIDGE
        cross = canvas.lags(scene.conj() * canvas.data * (canvas.roughness * weights), n // 2)
        kernel = kernels.solved(lags, cross, kernel, _STEPS)
        kernel = kernels.pruned(kernel * (kernel > kernels.FAINT * kernel.max()), _ISLAND)
    return kernel
