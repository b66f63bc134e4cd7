"""The definition of learned diffusion, in plain NumPy. The tests hold the kernels and the training to it."""

from functools import reduce

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from .geometry import Lattice, nearest_patches
from .model import FLUX_LIMIT, HIDDEN_MAX, SATURATION, Stage


def _patches(lattice: Lattice, u: np.ndarray) -> np.ndarray:
    """Mirror and shrink one channel, and return the samples of its patches as (*lattice, sample)."""
    for axis, length in enumerate(u.shape):
        u = reduce(
            np.add, (u.take(pixels, axis) for pixels in lattice.pixels(length).reshape(-1, lattice.scale).T)
        )
    windows = sliding_window_view(u, (2 * lattice.stride,) * u.ndim)[(np.s_[:: lattice.stride],) * u.ndim]
    return windows.reshape(*windows.shape[: u.ndim], -1)


def _patches_adjoint(lattice: Lattice, patches: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Add each sample of the `patches` to the pixels that it was made from, in an array of this `shape`."""
    stride, axes = lattice.stride, len(shape)
    u = patches.reshape(*patches.shape[:-1], *[2 * stride] * axes)
    for axis, length in enumerate(shape):  # Each pass joins the patches along one axis.
        halves = np.moveaxis(u, (axis, axes), (0, 1))
        cells = np.zeros_like(halves, shape=(len(halves) + 1, stride, *halves.shape[2:]))
        cells[:-1] += halves[:, :stride]
        cells[1:] += halves[:, stride:]
        mirrored = cells.reshape(-1, *cells.shape[2:]).repeat(lattice.scale, 0)
        inside = np.arange(length) + lattice.lead
        u, outside = mirrored[inside], np.delete(np.arange(len(mirrored)), inside)
        for place, pixel in zip(outside, lattice.pixels(length)[outside]):
            u[pixel] += mirrored[place]
        u = np.moveaxis(u, 0, axis)
    return u


def _regrid(values: np.ndarray, scale: int, lattice: Lattice, shape: tuple[int, ...]) -> np.ndarray:
    """Transfer per-patch `values` from a lattice of this `scale` to `lattice`, by the nearest patch."""
    places = (nearest_patches(lattice.count(n), lattice.scale, m, scale) for n, m in zip(shape, values.shape))
    return values[np.ix_(*places)]


def step(stage: Stage, u: np.ndarray, hidden: np.ndarray, level: np.ndarray) -> np.ndarray:
    """Apply one stage to the (channel, *space) array `u` in place, and return the new hidden state.

    `hidden` and `level` have one entry for each patch of the stage's lattice.
    """
    weights = stage.weights
    shape, edges = u.shape[1:], np.cumsum(weights.counts)[:-1]
    banks = np.split(weights.bank, edges)
    c = np.concatenate([_patches(weights.lattice, channel) @ bank.T for channel, bank in zip(u, banks)], -1)
    sigma = level[..., None] * stage.deviation
    c /= sigma
    magnitude = np.abs(c) / (1 + SATURATION * np.abs(c))

    state = np.pad(magnitude @ weights.encode + hidden, [(1, 1)] * len(shape) + [(0, 0)])
    hidden = np.tile(stage.bias.astype(state.dtype), (*c.shape[:-1], 1))
    for tap, at in zip(weights.taps, np.ndindex(*[3] * len(shape))):
        hidden += tap * state[*map(slice, at, np.add(at, c.shape[:-1]))]
    hidden = hidden.clip(0, HIDDEN_MAX)
    direct, bias, alpha, middle = weights.gate
    z = hidden @ weights.decode + direct * magnitude + bias
    diffusivity = (middle + z / np.sqrt(1 + z * z)) / 2

    inside = reduce(np.multiply.outer, map(weights.lattice.weights, shape))[..., None].astype(u.dtype)
    flux = inside * alpha * diffusivity * sigma * c.clip(-FLUX_LIMIT, FLUX_LIMIT)
    for channel, part, bank in zip(u, np.split(flux, edges, -1), np.split(weights.synthesis, edges)):
        channel -= _patches_adjoint(weights.lattice, part @ bank, shape)
    return hidden * (np.arange(hidden.shape[-1]) < weights.carried)


class Steps:
    """Applies stages to `u` in place. `level` multiplies the noise in each patch of the finest lattice."""

    def __init__(self, u: np.ndarray, level: np.ndarray) -> None:
        self._u, self._level = u, level
        self._hidden, self._scale = np.zeros([1] * u.ndim, u.dtype), 1

    def step(self, stage: Stage) -> None:
        lattice, shape = stage.weights.lattice, self._u.shape[1:]
        hidden = _regrid(self._hidden, self._scale, lattice, shape)
        self._hidden = step(stage, self._u, hidden, _regrid(self._level, 1, lattice, shape))
        self._scale = lattice.scale
