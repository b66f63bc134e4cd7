"""Run a stage's kernels in bands, on all cores."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from inverse._shared.compiled import in_bands
from inverse._shared.simd import LANES, aligned_zeros

from . import kernels
from .geometry import stream_axis_first
from .layout import layout
from .model import PATCH_SAMPLES, Stage
from .packing import packed_stage

# Updates are deferred until all the bands have finished where another band may still read the old values: in
# so many strides at each end of a band, and in those that the mirror at the array's end repeats.
_SHARED_STRIDES = 2
_MIRRORED_STRIDES = 5
_COST_PER_PIXEL = 4  # relative to a plain sweep; decides when another thread is worth waking


class Buffers(NamedTuple):
    """The flat arrays that one thread works in."""

    samples: np.ndarray  # (channel, stride % 2, line, sample)
    moves: np.ndarray  # (channel, line, sample)
    row: np.ndarray  # one mirrored row of pixels
    older_cells: np.ndarray  # (channel, cell, move), for two slabs in turn
    newer_cells: np.ndarray
    levels: np.ndarray  # (slab % 2, patch)
    saturated: np.ndarray  # (slab % 2, patch, filter): the coefficients' magnitudes, with their signs
    states: np.ndarray  # (slab % 3, patch, hidden)
    # The factors and results of the products, for one batch of patches.
    floats: np.ndarray
    shorts: np.ndarray
    sums: np.ndarray

    @classmethod
    def new(cls, patches: int, stride_size: int, row_size: int, width: int, hidden: int) -> "Buffers":
        batch = kernels.BATCH_PATCHES * max(width, hidden, PATCH_SAMPLES)
        return cls(
            samples=aligned_zeros(2 * stride_size),
            moves=aligned_zeros(stride_size),
            row=aligned_zeros(row_size + LANES),
            older_cells=aligned_zeros(2 * stride_size),
            newer_cells=aligned_zeros(2 * stride_size),
            levels=aligned_zeros(2 * patches),
            saturated=aligned_zeros(2 * patches * width, np.int16),
            states=aligned_zeros(3 * patches * hidden),
            floats=aligned_zeros(batch),
            shorts=aligned_zeros(batch, np.int16),
            sums=aligned_zeros(batch, np.int32),
        )


class Deferred(NamedTuple):
    """What a band sets aside instead of writing it, because other bands may still read the old values."""

    slots: np.ndarray  # for each of the band's strides, its row in `moves`, or -1 if it is written at once
    moves: np.ndarray
    states: np.ndarray  # the hidden state of the first and the last slab


@lru_cache(32)
def _deferred_strides(start: int, stop: int, slabs: int) -> tuple[list[int], np.ndarray]:
    """Return the strides of a band that are deferred, and the `slots` of all its strides."""
    strides = np.arange(start, stop + 1)
    is_deferred = (strides < start + _SHARED_STRIDES) | (
        strides > min(stop - _SHARED_STRIDES, slabs - _MIRRORED_STRIDES)
    )
    return strides[is_deferred].tolist(), np.where(is_deferred, is_deferred.cumsum() - 1, -1)


class Sweeps:
    """The compiled counterpart of `reference.Steps`, for a contiguous float32 `u`."""

    def __init__(self, u: np.ndarray, level: np.ndarray) -> None:
        self._shape, self._u = u.shape[1:], u.reshape(-1)
        self._level = level.transpose(stream_axis_first(range(level.ndim))).astype(np.float32, "C").ravel()
        self._hidden, self._scale = np.empty((0, 0), np.int16), 0
        self._idle_buffers: list[Buffers] = []
        self._buffer_sizes: tuple[int, ...] = (0,) * 5

    def step(self, stage: Stage) -> None:
        lattice, weights, channels = stage.weights.lattice, packed_stage(stage), len(stage.weights.counts)
        lines, slabs = layout(lattice, self._shape, self._scale)
        before = self._hidden.reshape(-1) if self._scale else np.zeros(weights.carried, np.int16)
        if lattice.scale != self._scale:
            self._hidden = np.empty((len(slabs.slab_weights), slabs.patches * weights.carried), np.int16)
        after, self._scale = self._hidden, lattice.scale
        needed = (
            slabs.padded,
            channels * lines.size,
            lines.row_samples * lines.scale,
            weights.width,
            weights.hidden,
        )
        if (sizes := tuple(map(max, self._buffer_sizes, needed))) != self._buffer_sizes:
            self._idle_buffers, self._buffer_sizes = [], sizes

        def sweep(start: int, stop: int) -> tuple[list[int], Deferred]:
            strides, slots = _deferred_strides(start, stop, len(after))
            moves = np.zeros((len(strides), channels * lines.size), np.float32)
            deferred = Deferred(slots, moves, np.empty((2, after.shape[1]), np.int16))
            try:
                buffers = self._idle_buffers.pop()
            except IndexError:
                buffers = Buffers.new(*sizes)
            kernels.sweep(
                start, stop, lines, slabs, weights, self._u, self._level, before, after, buffers, deferred
            )
            self._idle_buffers.append(buffers)
            return strides, deferred

        moves: dict[int, np.ndarray] = {}
        for strides, deferred in in_bands(sweep, len(after), _COST_PER_PIXEL * self._u.size):
            after[strides[0]], after[strides[-1] - 1] = deferred.states
            if moves:  # A band starts with the stride that ends the one before.
                deferred.moves[0] += moves[strides[0]]
            moves.update(zip(strides, deferred.moves))
        # Mirrored strides come after those that they fold onto, so no sum depends on where the bands end.
        for stride in (*list(moves)[1:], 0):
            kernels.scatter(stride, lines, self._u, channels, moves[stride], self._idle_buffers[0].row)
