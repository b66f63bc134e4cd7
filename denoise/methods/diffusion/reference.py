"""Diffusion in plain NumPy: the definition that `kernels` must match, and the quicker way on small jobs."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from inverse.descent.vectors import dot

from .grid import OPEN, Grid

BLUR, WINDOW = 1 / 4, 1 / 3  # the outer taps of [¼ ½ ¼] and [⅓ ⅓ ⅓]


class Sums(NamedTuple):
    """Per channel, for r = −Av with A = R̂(w) frozen."""

    rr: np.ndarray
    rAr: np.ndarray
    vr: np.ndarray
    residual_r: np.ndarray  # (v − data)ᵀr


def _at(array: np.ndarray, grid: Grid, axis: int | None = None) -> np.ndarray:
    """The cells of `array`, or the next after each along `axis`."""
    index = list(grid.inside)
    if axis is not None:
        index[axis + 1] = slice(2, None)
    return array[tuple(index)]


def _magnitudes(grid: Grid, w: np.ndarray) -> list[np.ndarray]:
    """For each axis's faces, |∇w| by forward differences; or just the difference across, unless isotropic."""
    squares = [
        np.einsum("c,c...->...", (grid.gains / h**2).astype(w.dtype), (_at(w, grid, a) - _at(w, grid)) ** 2)
        for a, h in enumerate(grid.spacing)
    ]
    return [np.sqrt(sum(squares))] * len(squares) if grid.isotropic else list(map(np.sqrt, squares))


def _total(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a * b).reshape(len(a), -1).sum(axis=1).astype(float)


def mean_gradient(grid: Grid, w: np.ndarray) -> float:
    """Of |∇w|, over the cells that have an open face ahead."""
    counts = _at(grid.weights, grid).any(axis=0)
    return float((_magnitudes(grid, w)[0] * counts).sum() / max(np.count_nonzero(counts), 1))


def sweep(
    grid: Grid,
    w: np.ndarray,
    gamma: float,
    v: np.ndarray,
    out: np.ndarray | None = None,
    steps: np.ndarray | None = None,
    data: np.ndarray | None = None,
) -> Sums | None:
    """With r = ∇·(g∇v) and g = weight / max(γ, |∇w|/level), write v + steps·r to `out`.

    With no `steps` it writes r, and with no `out` nothing. Given `data`, it returns the sums.
    """
    r = np.zeros_like(v)
    conductances = []
    for a, magnitude in enumerate(_magnitudes(grid, w)):
        level = (_at(grid.level, grid).astype(w.dtype) + _at(grid.level, grid, a)) / (2 * OPEN)
        g = _at(grid.weights[a], grid) / np.maximum(magnitude / level, gamma) / (OPEN * grid.spacing[a] ** 2)
        flux = g * (_at(v, grid, a) - _at(v, grid))
        _at(r, grid)[...] += flux
        _at(r, grid, a)[...] -= flux
        conductances.append(g)
    if out is not None:
        out[...] = r if steps is None else v + steps.astype(v.dtype).reshape(-1, *[1] * len(grid.shape)) * r
    if data is None:
        return None
    jumps = (_at(r, grid, a) - _at(r, grid) for a in range(len(grid.shape)))
    rAr = np.sum([_total(g * jump, jump) for g, jump in zip(conductances, jumps)], axis=0)
    return Sums(_total(r, r), rAr, _total(v, r), _total(v - data, r))


def sweeper(grid: Grid, dtype: np.dtype) -> Callable[..., Sums | None]:
    """`sweep` on a grid that will not change again."""
    return partial(sweep, grid)


def compare(
    w: np.ndarray, data: np.ndarray, before: np.ndarray, probed: np.ndarray, probe: np.ndarray
) -> tuple[float, float, float]:
    """‖w − data‖², ‖w − before‖² and probeᵀ(probed − w)."""
    return dot(w - data, w - data), dot(w - before, w - before), dot(probe, probed - w)


def blur_shares(spacing: tuple[float, ...], tap: float) -> list[float]:
    """The outer tap along each axis: `tap` along the finest, and less where cells lie further apart."""
    return [tap / h**2 for h in spacing]


def _blur(grid: Grid, array: np.ndarray, tap: float) -> np.ndarray:
    """The cells of `array`, without its ghosts, after three taps along each axis."""
    for axis, side in enumerate(blur_shares(grid.spacing, tap), start=-len(grid.shape)):
        line = np.moveaxis(array, axis, 0)
        array = np.moveaxis((1 - 2 * side) * line[1:-1] + side * (line[:-2] + line[2:]), 0, axis)
    return array


def smooth(grid: Grid, w: np.ndarray) -> np.ndarray:
    out = np.empty_like(w)
    out[grid.inside] = _blur(grid, w, BLUR)
    return grid.mirror(out)


def weigh_edges(grid: Grid, w: np.ndarray, scales: np.ndarray, floor: float) -> None:
    """Lower the weight of faces that an edge crosses, to 1 / √(floor + E/level²) where that is below 1.

    E is the squared difference of the smoothed image across the face, summed over the channels with
    `scales[axis, channel]`, and averaged over the neighbouring faces.
    """
    blurred, level = smooth(grid, w), _at(grid.level, grid).astype(w.dtype) / OPEN
    for a, (weights, scale) in enumerate(zip(grid.weights, scales.astype(w.dtype))):
        jump = np.diff(blurred, axis=a + 1, append=blurred.take([-1], axis=a + 1))
        energy = _blur(grid, np.einsum("c,c...->...", scale, jump**2), WINDOW)
        _at(weights, grid)[...] = _at(weights, grid) / np.sqrt(np.maximum(floor + energy / level**2, 1)) + 0.5
