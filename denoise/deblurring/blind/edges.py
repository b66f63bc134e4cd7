"""Estimate a kernel from a scene that an L0 penalty holds to few, sharp edges (Xu, Zheng and Jia)."""

import numpy as np
from scipy import fft

from . import kernel as kernels
from .canvas import Canvas, adjoint_differences, forward_differences, power

# These were tuned on synthetic camera shake.
_WEIGHT_DECAY = 1.07  # divides the weight in each round, which admits fainter edges
# The stiffness of the half-quadratic splitting starts at a multiple of the weight, and grows up to a limit.
_FIRST_STIFFNESS_FACTOR = 2
_STIFFNESS_GROWTH = 3
_MAX_STIFFNESS = 30
_ENERGY_CAP = 2  # for `frequency_weights`
_RIDGE = 2 * 255**2  # the weight of the kernel's squared norm
_KERNEL_STEPS = 30  # in each solve for the kernel
_MIN_ISLAND_SHARE = 0.03  # for `prune_islands`


def _sparse_edge_scene(canvas: Canvas, blur: np.ndarray, weight: float) -> np.ndarray:
    """Return the spectrum of the best scene, where each edge pixel costs `weight` squared grey levels."""
    source, transfer = blur.conj() * canvas.data, power(blur)
    scene, stiffness = canvas.data, _FIRST_STIFFNESS_FACTOR * weight / 255**2
    while stiffness < _MAX_STIFFNESS:
        field = forward_differences(canvas.image(scene))
        field *= np.einsum("kij,kij->ij", field, field) > weight / stiffness
        scene = fft.rfft2(adjoint_differences(field))
        scene *= stiffness
        scene += source
        scene *= 1 / (transfer + np.float32(stiffness) * canvas.roughness)
        stiffness *= _STIFFNESS_GROWTH
    return scene


def refine_by_edges(canvas: Canvas, kernel: np.ndarray, weight: float, rounds: int) -> np.ndarray:
    """Improve `kernel` by `rounds` of solving for a scene of sharp edges and then for the kernel."""
    n = len(kernel)
    for index in range(rounds):
        blur = canvas.spectrum(kernel)
        scene = _sparse_edge_scene(canvas, blur, weight / _WEIGHT_DECAY**index)
        canvas.complete(blur * scene)
        energy = power(scene) * canvas.roughness
        weights = kernels.frequency_weights(energy, _ENERGY_CAP)
        lags = canvas.lags(energy * weights, n - 1)
        lags[n - 1, n - 1] += _RIDGE
        cross = canvas.lags(scene.conj() * canvas.data * (canvas.roughness * weights), n // 2)
        kernel = kernels.solve_kernel(lags, cross, kernel, _KERNEL_STEPS)
        kernel = kernel * (kernel > kernels.FAINT_SHARE * kernel.max())
        kernel = kernels.prune_islands(kernel, _MIN_ISLAND_SHARE)
    return kernel
