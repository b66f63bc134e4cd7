"""Kernels for the linear parts of a stage. They take one example at a time, which stays in the cache."""

from functools import partial
from typing import Any

import numpy as np

from inverse._shared.compiled import kernel
from inverse._shared.simd import LANES, broadcast, full, load, multiply_add, store

TILE_ROWS = 8  # enough independent sums to keep both of a core's multipliers busy
exact_kernel = partial(kernel, maths="exact")


@exact_kernel
def product(a: Any, b: Any, out: Any, add: bool) -> None:
    """Set `out` to `a` @ `b`, or add that to it. On matrices this small, BLAS takes twice as long.

    `a` may have any strides, but the rows of the others must be contiguous. `out` must have a multiple of
    `TILE_ROWS` rows and of `LANES` columns.
    """
    down, along = a.strides[0] // a.itemsize, a.strides[1] // a.itemsize
    b_pitch, out_pitch = b.strides[0] // b.itemsize, out.strides[0] // out.itemsize
    for row in range(0, out.shape[0], TILE_ROWS):
        for column in range(0, out.shape[1], LANES):
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = full(0)
            for k in range(len(b)):
                at, w = row * down + k * along, load(b, k * b_pitch + column)
                s0 = multiply_add(broadcast(a, at), w, s0)
                s1 = multiply_add(broadcast(a, at + down), w, s1)
                s2 = multiply_add(broadcast(a, at + 2 * down), w, s2)
                s3 = multiply_add(broadcast(a, at + 3 * down), w, s3)
                s4 = multiply_add(broadcast(a, at + 4 * down), w, s4)
                s5 = multiply_add(broadcast(a, at + 5 * down), w, s5)
                s6 = multiply_add(broadcast(a, at + 6 * down), w, s6)
                s7 = multiply_add(broadcast(a, at + 7 * down), w, s7)
            at = row * out_pitch + column
            for total in (s0, s1, s2, s3, s4, s5, s6, s7):
                store(out, at, total + load(out, at) if add else total)
                at += out_pitch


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
    """Subtract Kᵀ`c` from `image`. `scratch` has the shape of one channel's patches."""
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
