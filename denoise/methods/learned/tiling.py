"""Lay a stage out for the kernels, and run it in bands, on all cores.

An image streams by rows. A volume streams along its second axis, as stacks are often thin along the first.
Across the stream, a slab is a flat list of cells one stride wide, and patch p starts at cell p. The cells
that start no patch count as patches with no weight, so neighbours are always the same distance away.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import Any, NamedTuple

import numpy as np

from inverse._shared.compiled import in_bands
from inverse._shared.simd import LANES, aligned

from . import kernels
from .geometry import Lattice, nearest_patches
from .model import Stage, Weights

# The strides at each end of a band that its neighbours, or the mirror at the array's end, may still read.
# Their updates are deferred until all the bands have finished.
_DEFERRED_AT_START = 2
_DEFERRED_AT_END = 5
_COST_PER_PIXEL = 4  # relative to a plain sweep; decides when another thread is worth waking


class _SlabLayout(NamedTuple):
    """The index tables with which the kernels stream one stage through an array of one shape."""

    rows: np.ndarray  # (stride of the stream, sample, pixel): offsets in a channel
    pixels: np.ndarray  # (pixel, sample across the stream): offsets from a row
    places: np.ndarray  # (sample across the stream,): its place in the list of cells
    corners: np.ndarray  # the cells of patch 0
    neighbour_cells: np.ndarray  # the offsets from a patch to its neighbours in the slab
    margin: int  # the largest of those offsets
    is_patch: np.ndarray  # (patch,): 1 for a true patch, and 0 for a cell that starts none
    patch_weights: np.ndarray  # (patch,): the share of it inside the array, across the stream
    slab_weights: np.ndarray  # (slab,): the same along the stream
    # Where a patch finds its noise level: the slab, and the patch within it.
    level_slab: np.ndarray
    level_patch: np.ndarray
    # Likewise for its hidden state from the stage before.
    previous_slab: np.ndarray
    previous_patch: np.ndarray


class _PackedWeights(NamedTuple):
    """A stage's weights, laid out for the kernels.

    The first axis of `analysis` and of each `synthesis` is the slab's parity, because the two halves of a
    cell swap roles from one slab to the next.
    """

    starts: np.ndarray  # each channel's first filter
    analysis: np.ndarray
    synthesis: tuple[np.ndarray, ...]
    deviation: np.ndarray
    encode: np.ndarray
    taps: np.ndarray
    bias: np.ndarray
    decode: np.ndarray
    gate: np.ndarray


def _outer_sum(terms: Sequence[np.ndarray]) -> np.ndarray:
    """Return every sum of one element from each term. The same axis of all the terms becomes one axis."""
    return reduce(lambda a, b: np.kron(a, np.ones_like(b)) + np.kron(np.ones_like(a), b), terms)


def _flat_indices(places: Sequence[np.ndarray], shape: Sequence[int]) -> np.ndarray:
    """Return the flat indices into `shape` of all combinations of `places`, which has one array per axis."""
    return _outer_sum([at * math.prod(shape[axis + 1 :]) for axis, at in enumerate(places)])


def _stream_axis_first(values: Sequence[Any]) -> list[Any]:
    """Reorder `values`, which has one item for each axis, so that the streamed axis comes first."""
    return [values[-2], *values[:-2], values[-1]]


@lru_cache(32)
def _slab_layout(lattice: Lattice, shape: tuple[int, ...], previous_scale: int) -> _SlabLayout:
    """Build a stage's index tables. `previous_scale` is that of the stage before, or 0 for the first."""
    stride, scale, _ = lattice
    length, *across = _stream_axis_first(shape)
    steps = _stream_axis_first([math.prod(shape[a + 1 :]) for a in range(len(shape))])
    cells = [lattice.count(n) + 1 for n in across]
    padding = -math.prod(cells) % kernels.TILE_ROWS

    def padded_list(values: np.ndarray, kind: type) -> np.ndarray:
        return np.pad(values.ravel(), (0, padding)).astype(kind)

    def nearest_in(other_scale: int, gap: int) -> tuple[np.ndarray, np.ndarray]:
        counts = [Lattice(stride, other_scale, 0).count(n) if other_scale else 1 for n in (length, *across)]
        own_counts = [lattice.count(length), *cells]
        slab, *rest = (nearest_patches(n, scale, m, other_scale or 1) for n, m in zip(own_counts, counts))
        return slab, padded_list(_flat_indices(rest, [count + gap for count in counts[1:]]), np.int64)

    pixels = _outer_sum([step * lattice.pixels(n).reshape(-1, scale).T for n, step in zip(across, steps[1:])])
    cell_of, within = zip(*(np.divmod(np.arange(stride * count), stride) for count in cells))
    places = _flat_indices(cell_of, cells) * 2 * stride ** len(shape) + _flat_indices(
        within, [stride] * len(across)
    )
    neighbour_cells = _flat_indices([np.arange(-1, 2)] * len(across), cells)
    return _SlabLayout(
        (steps[0] * lattice.pixels(length).reshape(-1, stride, scale)),
        np.ascontiguousarray(pixels, np.uint64),
        places.astype(np.uint32),
        _flat_indices([np.arange(2)] * len(across), cells),
        neighbour_cells,
        int(neighbour_cells.max()),
        padded_list(reduce(np.outer, [np.arange(count) < count - 1 for count in cells]), np.float32),
        padded_list(reduce(np.outer, [np.append(lattice.weights(n), 0) for n in across]), np.float32),
        lattice.weights(length).astype(np.float32),
        *nearest_in(1, gap=0),
        *nearest_in(previous_scale, gap=1),
    )


def _to_panels(matrix: np.ndarray) -> np.ndarray:
    """Rearrange (..., offset, depth, column) as (..., panel, offset, depth, lane)."""
    return aligned(np.moveaxis(matrix.reshape(*matrix.shape[:-1], -1, LANES), -2, -4))


@lru_cache(64)
def _pack_weights(weights: Weights) -> _PackedWeights:
    """Lay `weights` out for the kernels, leaving the noise's deviation and the bias to be filled in."""
    stride, axes, order = weights.lattice.stride, weights.axes, _stream_axis_first(range(weights.axes))
    halves = weights.bank.reshape(-1, *(2, stride) * axes)
    stream, *across = (1 + 2 * axis for axis in order)
    bank = halves.transpose(*across, stream, stream + 1, *(axis + 1 for axis in across), 0)
    bank = bank.reshape(2 ** (axes - 1), 2, -1, len(weights.bank))
    bank = np.array([bank, bank[:, ::-1]]).reshape(2, len(bank), -1, len(weights.bank))
    starts = np.cumsum([0, *weights.counts])
    synthesis = [_to_panels(part.swapaxes(2, 3)) for part in np.split(bank, starts[1:-1], axis=3)]
    return _PackedWeights(
        starts,
        _to_panels(bank),
        # Always three, so that one compilation serves grey and colour.
        (*synthesis, *synthesis[:1] * (3 - len(synthesis))),
        np.empty(0),
        _to_panels(weights.encode[None]),
        aligned(weights.taps.reshape(*[3] * axes, -1).transpose(*order, axes)).reshape(3**axes, -1),
        np.empty(0),
        _to_panels(weights.decode[None]),
        aligned(weights.gate * [[1], [1], [0.5]]),  # the kernel's diffusivity runs from 0 to 2
    )


class Sweeps:
    """The compiled counterpart of `reference.Steps`, for a contiguous float32 `u`."""

    def __init__(self, u: np.ndarray, level: np.ndarray) -> None:
        self._shape, self._u = u.shape[1:], u.reshape(len(u), -1)
        level = level.transpose(_stream_axis_first(range(level.ndim)))
        self._level = np.ascontiguousarray(level.reshape(len(level), -1), np.float32)
        self._hidden, self._scale = np.empty((0, 0, 0), np.uint16), 0

    def step(self, stage: Stage) -> None:
        lattice = stage.weights.lattice
        weights = _pack_weights(stage.weights)._replace(deviation=stage.deviation, bias=stage.bias)
        layout, width = _slab_layout(lattice, self._shape, self._scale), stage.weights.carried
        before = self._hidden if self._scale else np.zeros((1, 1, width), np.uint16)
        if lattice.scale != self._scale:
            self._hidden = np.empty((len(layout.slab_weights), len(layout.patch_weights), width), np.uint16)
        after, self._scale = self._hidden, lattice.scale

        def sweep(start: int, stop: int) -> tuple[Any, ...]:
            strides = np.arange(start, stop + 1)
            deferred = strides[(strides < start + _DEFERRED_AT_START) | (strides > stop - _DEFERRED_AT_END)]
            return deferred, *kernels.sweep(
                start, stop, layout, weights, self._u, self._level, before, after, deferred
            )

        moves: dict[int, Any] = defaultdict(int)
        for deferred, deferred_moves, states in in_bands(sweep, len(after), _COST_PER_PIXEL * self._u.size):
            after[deferred[0]], after[deferred[-1] - 1] = states
            for index, move in zip(deferred.tolist(), deferred_moves):
                moves[index] += move
        # Mirrored strides come after those that they fold onto, so no sum depends on where the bands end.
        for index in (*list(moves)[1:], 0):
            kernels.scatter(
                self._u, layout.rows[index], layout.pixels, layout.places, moves[index], index % 2
            )
