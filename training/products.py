"""Kernels for the linear parts of a stage. They take one example at a time, which stays in the cache."""

from functools import partial
from typing import Any

import numpy as np

from inverse._shared.compiled import kernel
from inverse._shared.matrix_product import TILE_ROWS, multiply
from inverse._shared.simd import LANES, load, store

exact_kernel = partial(kernel, maths="exact")


@exact_kernel
def product(a: Any, b: Any, out: Any, add: bool) -> None:
    """Set `out` to `a` @ `b`, or add that to it. On matrices this small, BLAS takes twice as long.

    `a` may have any strides, but the rows of the others must be contiguous. `out` must have at least
    `TILE_ROWS` rows, and a multiple of `LANES` columns.
    """
    down, along = a.strides[0] // a.itemsize, a.strides[1] // a.itemsize
    b_pitch, out_pitch = b.strides[0] // b.itemsize, out.strides[0] // out.itemsize
    (rows, columns), depth = out.shape, len(b)
    memory = np.empty((depth + TILE_ROWS) * columns + LANES, np.float32)
    memory = memory[-np.int64(memory.ctypes.data) // memory.itemsize % LANES :]  # It starts on a cache line.
    packed, tile, offsets = memory[: depth * columns], memory[depth * columns :], np.arange(depth) * along
    for k in range(depth):
        for column in range(0, columns, LANES):
            store(packed, column * depth + k * LANES, load(b, k * b_pitch + column))
    for row in range(0, rows, TILE_ROWS):
        first = min(row, rows - TILE_ROWS)  # The last tile may overlap the one before.
        multiply(a, first * down, down, offsets, depth, packed, 0, tile, TILE_ROWS, columns)
        for r in range(row, first + TILE_ROWS):
            for column in range(0, columns, LANES):
                at, total = r * out_pitch + column, load(tile, (r - first) * columns + column)
                store(out, at, total + load(out, at) if add else total)


@exact_kernel
def analyse(
    image: Any, pixels: Any, runs: Any, edges: Any, transposed_bank: Any, patches: Any, c: Any
) -> None:
    """Apply K to the (channel, pixel) `image`: fill each channel's `patches`, and the coefficients `c`.

    Channel i has the filters from `edges[i]` to `edges[i + 1]`. Any further channels are left alone.
    """
    cells = np.empty(pixels.shape[1], np.float32)
    for channel in range(len(patches)):
        samples, values = patches[channel], image[channel]
        for i in range(len(cells)):
            cells[i] = values[pixels[0, i]]
        for part in range(1, len(pixels)):
            for i in range(len(cells)):
                cells[i] += values[pixels[part, i]]
        for i in range(len(runs)):
            store(samples, i * LANES, load(cells, runs[i]))
        filters = slice(edges[channel], edges[channel + 1])
        product(samples, transposed_bank[:, filters], c[:, filters], False)


@exact_kernel
def subtract_synthesis(
    c: Any, pixels: Any, runs: Any, edges: Any, bank: Any, scratch: Any, image: Any
) -> None:
    """Subtract the transposed `bank` times `c` from `image`. `scratch` holds one channel's patches."""
    for channel in range(len(edges) - 1):
        filters, values = slice(edges[channel], edges[channel + 1]), image[channel]
        product(c[:, filters], bank[filters], scratch, False)
        cells = np.zeros(pixels.shape[1], np.float32)
        for i in range(len(runs)):
            store(cells, runs[i], load(cells, runs[i]) + load(scratch, i * LANES))
        for part in range(len(pixels)):
            for i in range(len(cells)):
                values[pixels[part, i]] -= cells[i]


@exact_kernel
def add_bank_gradient(c: Any, patches: Any, edges: Any, g_bank: Any) -> None:
    """Add the gradient of ⟨c, Ku⟩ with respect to the bank, given the `patches` of u."""
    for channel in range(len(patches)):
        filters = slice(edges[channel], edges[channel + 1])
        product(c[:, filters].T, patches[channel], g_bank[filters], True)
