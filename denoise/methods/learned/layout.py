"""The index tables with which the kernels stream one stage through an array of one shape.

An image streams by rows. A volume streams along its second axis, as stacks are often thin along the first.
A slab is a row of patches in an image, and a plane of them in a volume. Across the stream, it is a flat list
of cells one stride wide, and patch p starts at cell p. The cells that start no patch count as patches with
no weight, so neighbours are always the same distance away.
"""

import math
from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np

from inverse._shared.matrix_product import TILE_ROWS
from inverse._shared.simd import LANES

from .geometry import Lattice, nearest_patches, stream_axis_first


class Lines(NamedTuple):
    """How one stride of the stream is mirrored and shrunk into lines of samples.

    A line runs through all the cells, and holds `stride` neighbours along the last axis from each. An image's
    stride has a line for each of its rows of samples; a volume's has four, each made of many rows.
    """

    stride: int
    scale: int
    channel_pixels: int
    length: int  # of a line, with padding
    size: int  # of all the lines of one stride and channel
    row_samples: int
    # A row of samples is the sum of some rows of pixels. Each of those starts at the sum of two offsets.
    stream_offsets: np.ndarray  # (stride of the stream, pixel)
    sources: np.ndarray  # (row of samples, row of pixels, 2): the pixel of that stride, and the other offset
    targets: np.ndarray  # (row of samples,): its start among the lines
    # A mirrored row of pixels has the first `body` pixels of the row from `lead` on, in whole vectors.
    lead: int
    body: int
    ends: np.ndarray  # (other pixel, 2): its place in the mirrored row and in the row; true pixels come first


class Slabs(NamedTuple):
    """Where the patches of a slab find their samples, neighbours, noise level and earlier state."""

    patches: int
    margin: int  # the largest offset from a patch to a neighbour in its slab
    padded: int  # `patches`, with room for that margin and for whole vectors
    # (slab % 2, sample): its place among two strides of lines, which swap roles from one slab to the next
    sample_offsets: np.ndarray
    cell: int  # the number of moves in a cell, for both strides of the slab
    move_offsets: np.ndarray  # where each vector of a patch's moves lies among the cells
    # (slab % 3, triple): the first of each three neighbours along the last axis, among three padded slabs
    neighbours: np.ndarray
    is_patch: np.ndarray  # (patch,): 1 for a true patch, and 0 for a cell that starts none
    patch_weights: np.ndarray  # (patch,): the share of it inside the array, across the stream
    slab_weights: np.ndarray  # (slab,): the same along the stream
    # A patch's noise level is at the sum of an index for its slab and one for its place in the slab.
    level_slab: np.ndarray
    level_patch: np.ndarray
    # Likewise for its hidden state from the stage before.
    previous_slab: np.ndarray
    previous_patch: np.ndarray


def _outer_sum(terms: Sequence[np.ndarray]) -> np.ndarray:
    """Return every sum of one element from each term, as a flat array."""
    return reduce(np.add.outer, terms).ravel()


def _flat_indices(places: Sequence[np.ndarray], shape: Sequence[int]) -> np.ndarray:
    """Return the flat indices into `shape` of all combinations of `places`, which has one array per axis."""
    return _outer_sum([at * math.prod(shape[axis + 1 :]) for axis, at in enumerate(places)])


def _rounded_up(count: int, multiple: int) -> int:
    return count + -count % multiple


def _lines(lattice: Lattice, shape: tuple[int, ...], padded: int) -> Lines:
    stride, scale, _ = lattice
    *depth, height, width = shape
    # An image is taken as a volume with a single plane, and cells one plane deep.
    planes = lattice.pixels(depth[0]).reshape(-1, scale) if depth else np.zeros((1, 1), int)
    cell_depth, length = stride ** len(depth), padded * stride
    row, plane, row_part, plane_part = np.indices((stride, len(planes), scale, planes.shape[1]))
    sources = np.stack([row * scale + row_part, planes[plane, plane_part] * height * width], axis=-1)
    pixels, lead, body = lattice.pixels(width), lattice.lead, width // LANES * LANES
    row_samples, ends = len(pixels) // scale, np.r_[lead + body : len(pixels), :lead]
    targets = (row * cell_depth + plane % cell_depth) * length + plane // cell_depth * row_samples
    return Lines(
        *(stride, scale, math.prod(shape), length, stride * cell_depth * length, row_samples),
        width * lattice.pixels(height).reshape(-1, stride * scale),
        sources.reshape(stride * len(planes), -1, 2),
        targets[:, :, 0, 0].flatten(),
        lead,
        body,
        np.stack([ends, pixels[ends]], axis=-1),
    )


def _sample_offsets(lines: Lines, axes: int) -> np.ndarray:
    side = np.arange(2 * lines.stride)
    planes = side // lines.stride * lines.row_samples + side % lines.stride * lines.length
    rows = side * (lines.size // lines.stride)
    return np.array([_outer_sum([planes, np.roll(rows, n), side][-axes:]) for n in (0, lines.stride)])


@lru_cache(32)
def layout(lattice: Lattice, shape: tuple[int, ...], previous_scale: int) -> tuple[Lines, Slabs]:
    """Build a stage's tables. `previous_scale` is that of the stage before, or 0 for the first."""
    stride, scale, _ = lattice
    length, *across = stream_axis_first(shape)
    cells = [lattice.count(n) + 1 for n in across]
    patches, cell = _rounded_up(math.prod(cells), TILE_ROWS), 2 * stride ** len(shape)
    corners, beside = (_flat_indices([np.arange(low, 2)] * len(across), cells) for low in (0, -1))
    margin = int(beside.max())
    padded = _rounded_up(patches + 2 * margin, LANES)

    def for_patches(values: np.ndarray, kind: type) -> np.ndarray:
        return np.append(values, np.zeros(patches - values.size)).astype(kind)

    def nearest_in(other_scale: int, *, has_cells: bool) -> tuple[np.ndarray, np.ndarray]:
        counts = [Lattice(stride, other_scale, 0).count(n) if other_scale else 1 for n in (length, *across)]
        own_counts, other_shape = [lattice.count(length), *cells], [n + has_cells for n in counts[1:]]
        slab, *rest = (nearest_patches(n, scale, m, other_scale or 1) for n, m in zip(own_counts, counts))
        pitch = _rounded_up(math.prod(other_shape), TILE_ROWS if has_cells else 1)
        return slab * pitch, for_patches(_flat_indices(rest, other_shape), np.int64)

    lines = _lines(lattice, shape, padded)
    return lines, Slabs(
        patches,
        margin,
        padded,
        _sample_offsets(lines, len(shape)),
        cell,
        _outer_sum([corners * cell, np.arange(0, cell, LANES)]),
        np.array(
            [_outer_sum([np.arange(n - 1, n + 2) % 3 * padded, margin + beside[::3]]) for n in range(3)]
        ),
        for_patches(reduce(np.outer, [np.arange(count) < count - 1 for count in cells]), np.float32),
        for_patches(reduce(np.outer, [np.append(lattice.weights(n), 0) for n in across]), np.float32),
        lattice.weights(length).astype(np.float32),
        *nearest_in(1, has_cells=False),
        *nearest_in(previous_scale, has_cells=True),
    )
