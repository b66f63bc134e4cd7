"""The compiled kernels of one stage, which stream through the array in slabs and update it in place.

A slab is a row of patches in an image and a plane of them in a volume; `tiling.py` makes it a flat list.
Two strides of samples, two slabs of coefficients and three of hidden state are all that a thread holds.

`layout` is a `tiling._SlabLayout` and `packed` a `tiling._PackedWeights`. `reference.step` is the same
computation in plain NumPy.
"""

from functools import partial
from typing import Any

import numpy as np

from inverse._shared.compiled import kernel
from inverse._shared.simd import (
    HAS_WIDE_REGISTERS,
    LANES,
    aligned_zeros,
    broadcast,
    full,
    load,
    maximum,
    minimum,
    multiply_add,
    sqrt,
    store,
)

from .model import FLUX_LIMIT, HIDDEN_MAX, SATURATION

# The rows in a tile of a matrix product. Six fill AVX2's registers, and twelve keep AVX-512 busy.
TILE_ROWS = 12 if HAS_WIDE_REGISTERS else 6
_BATCH_PATCHES = 48  # patches that go through all the products together, within the L1 cache
_TO_FIXED_POINT = 65535 / HIDDEN_MAX  # between stages the hidden state is held in 16 bits, to save memory

_kernel = partial(kernel, maths="exact")


@partial(_kernel, inline=True)
def _add_six_rows(sums: Any, a: Any, first: int, pitch: int, w: Any) -> Any:
    """Return the six `sums`, each plus `w` times an element of `a`."""
    return (
        multiply_add(broadcast(a, first), w, sums[0]),
        multiply_add(broadcast(a, first + pitch), w, sums[1]),
        multiply_add(broadcast(a, first + 2 * pitch), w, sums[2]),
        multiply_add(broadcast(a, first + 3 * pitch), w, sums[3]),
        multiply_add(broadcast(a, first + 4 * pitch), w, sums[4]),
        multiply_add(broadcast(a, first + 5 * pitch), w, sums[5]),
    )


@_kernel
def _tiled_product(
    a: Any, first: int, pitch: int, offsets: Any, b: Any, out: Any, start: int, rows: int, add: bool
) -> None:
    """Set out[row] to Σᵢ a[row + offsets[i]] · b[i] for `rows` rows, or add that to it if `add`.

    `first` and `start` are flat indices, and the rows of `a` are `pitch` apart. `b` is in panels:
    (columns / LANES, offset, depth, LANES).
    """
    depth, width = b.shape[2], out.shape[-1]
    for panel in range(len(b)):
        for row in range(0, rows, TILE_ROWS):
            upper = lower = full(0), full(0), full(0), full(0), full(0), full(0)
            for i in range(len(offsets)):
                at, column = first + (row + offsets[i]) * pitch, (panel * len(offsets) + i) * depth * LANES
                for k in range(0, depth, 4):
                    for unrolled in range(4):
                        here, w = at + k + unrolled, load(b, column + (k + unrolled) * LANES)
                        upper = _add_six_rows(upper, a, here, pitch, w)
                        if TILE_ROWS > 6:
                            lower = _add_six_rows(lower, a, here + 6 * pitch, pitch, w)
            at = start + row * width + panel * LANES
            for total in (upper + lower)[:TILE_ROWS]:
                store(out, at, total + load(out, at) if add else total)
                at += width


@_kernel
def _gather(u: Any, rows: Any, pixels: Any, places: Any, samples: Any, half: int) -> None:
    """Mirror and shrink one stride of `u` into one half of each cell of `samples`."""
    across = samples.shape[-1] // (2 * len(rows))
    for channel in range(len(samples)):
        for r in range(len(rows)):
            out = samples[channel].reshape(-1)[(half * len(rows) + r) * across :]
            for part in range(rows.shape[1] * len(pixels)):
                line, columns = u[channel, rows[r, part // len(pixels)] :], pixels[part % len(pixels)]
                if part:
                    for i in range(len(places)):
                        out[places[i]] += line[columns[i]]
                else:
                    for i in range(len(places)):
                        out[places[i]] = line[columns[i]]


@_kernel
def scatter(u: Any, rows: Any, pixels: Any, places: Any, moves: Any, half: int) -> None:
    """Subtract the adjoint of `_gather` from `u`."""
    across = moves.shape[-1] // (2 * len(rows))
    for channel in range(len(moves)):
        for r in range(len(rows)):
            move = moves[channel].reshape(-1)[(half * len(rows) + r) * across :]
            for part in range(rows.shape[1] * len(pixels)):
                line, columns = u[channel, rows[r, part // len(pixels)] :], pixels[part % len(pixels)]
                for i in range(len(places)):
                    line[columns[i]] -= move[places[i]]


@partial(_kernel, inline=True)
def _saturated_magnitude(value: Any, sigma: Any) -> Any:
    """Return a coefficient's magnitude in deviations of the noise, saturating softly as it grows."""
    return abs(value) / multiply_add(full(SATURATION), abs(value), sigma)


@_kernel
def _analyse(
    slab: int,
    layout: Any,
    packed: Any,
    level: Any,
    before: Any,
    samples: Any,
    c: Any,
    state: Any,
    magnitudes: Any,
) -> None:
    """Compute a slab's filter coefficients into `c`, and the state that they encode into `state`."""
    width, hidden, cell, carried = c.shape[1], state.shape[1], samples.shape[-1], before.shape[2]
    deviation = packed.deviation
    is_patch = layout.is_patch
    level = level[layout.level_slab[slab]]
    level_patch = layout.level_patch
    before, previous_patch = before[layout.previous_slab[slab]], layout.previous_patch
    corners, no_offset, margin, encode = layout.corners, layout.corners[:1], layout.margin, packed.encode
    for first in range(0, len(is_patch), _BATCH_PATCHES):
        count = min(_BATCH_PATCHES, len(is_patch) - first)
        for channel in range(len(samples)):
            low, high = packed.starts[channel], packed.starts[channel + 1]
            bank = packed.analysis[slab % 2, low // LANES : high // LANES]
            start = (margin + first) * width + low
            _tiled_product(samples[channel], first * cell, cell, corners, bank, c, start, count, False)
        for p in range(first, first + count):
            patch_level = full(level[level_patch[p]])
            for n in range(0, width, LANES):
                value, sigma = load(c, (margin + p) * width + n), load(deviation, n) * patch_level
                store(magnitudes, (p - first) * width + n, _saturated_magnitude(value, sigma))
        _tiled_product(
            magnitudes, 0, width, no_offset, encode, state, (margin + first) * hidden, count, False
        )
        for p in range(first, first + count):
            keep, source, at = full(is_patch[p]), previous_patch[p] * carried, (margin + p) * hidden
            for n in range(0, hidden, LANES):
                total = load(state, at + n)
                if n < carried:
                    total = multiply_add(load(before, source + n), full(1 / _TO_FIXED_POINT), total)
                store(state, at + n, keep * total)


@_kernel
def _synthesise(
    slab: int,
    layout: Any,
    packed: Any,
    level: Any,
    c: Any,
    states: Any,
    after: Any,
    moves: Any,
    activations: Any,
    z: Any,
) -> None:
    """Finish a slab once its neighbours' state is known: add Kᵀ of its flux to `moves`.

    The hidden state for the next stage goes to `after`. `activations` and `z` are scratch space.
    """
    width, hidden, cell, carried = c.shape[1], states.shape[2], moves.shape[-1], after.shape[1]
    taps = packed.taps
    bias = packed.bias
    decode = packed.decode
    no_offset = layout.corners[:1]
    back_offsets = -layout.corners
    margin = layout.margin
    deviation = packed.deviation
    gate = packed.gate
    level = level[layout.level_slab[slab]]
    level_patch = layout.level_patch
    patch_weights, slab_weights = layout.patch_weights, layout.slab_weights[slab]
    neighbour_offsets = np.empty((3, len(layout.neighbour_cells)), np.int64)
    for i in range(3):
        neighbour_offsets[i] = (
            (slab + i - 1) % 3 * states.shape[1] + margin + layout.neighbour_cells
        ) * hidden
    neighbours = neighbour_offsets.reshape(-1)
    for first in range(0, len(patch_weights), _BATCH_PATCHES):
        count = min(_BATCH_PATCHES, len(patch_weights) - first)
        for p in range(first, first + count, 6):
            for n in range(0, hidden, LANES):
                s0 = s1 = s2 = s3 = s4 = s5 = load(bias, n)
                for tap in range(len(neighbours)):
                    at, weight = neighbours[tap] + p * hidden + n, load(taps, tap * hidden + n)
                    s0 = multiply_add(load(states, at), weight, s0)
                    s1 = multiply_add(load(states, at + hidden), weight, s1)
                    s2 = multiply_add(load(states, at + 2 * hidden), weight, s2)
                    s3 = multiply_add(load(states, at + 3 * hidden), weight, s3)
                    s4 = multiply_add(load(states, at + 4 * hidden), weight, s4)
                    s5 = multiply_add(load(states, at + 5 * hidden), weight, s5)
                row = p
                for total in (s0, s1, s2, s3, s4, s5):
                    total = minimum(maximum(total, full(0)), full(HIDDEN_MAX))
                    store(activations, (row - first) * hidden + n, total)
                    if n < carried:
                        store(after, row * carried + n, multiply_add(total, full(_TO_FIXED_POINT), full(0.5)))
                    row += 1
        _tiled_product(activations, 0, hidden, no_offset, decode, z, 0, count, False)
        for p in range(first, first + count):
            patch_level, share = full(level[level_patch[p]]), full(patch_weights[p] * slab_weights)
            for n in range(0, width, LANES):
                value, sigma = load(c, (margin + p) * width + n), load(deviation, n) * patch_level
                x = load(z, (p - first) * width + n) + load(gate, width + n)
                x = multiply_add(load(gate, n), _saturated_magnitude(value, sigma), x)
                value = minimum(maximum(value, sigma * full(-FLUX_LIMIT)), sigma * full(FLUX_LIMIT))
                value = value * load(gate, 2 * width + n) * share
                flux = multiply_add(value, x / sqrt(multiply_add(x, x, full(1))), value)
                store(c, (margin + p) * width + n, flux)
        for channel in range(len(moves)):
            bank = packed.synthesis[channel][slab % 2]
            start = (margin + first) * width + packed.starts[channel]
            _tiled_product(c, start, width, back_offsets, bank, moves[channel], first * cell, count, True)


@_kernel
def sweep(
    start: int,
    stop: int,
    layout: Any,
    packed: Any,
    u: Any,
    level: Any,
    before: Any,
    after: Any,
    deferred: Any,
) -> Any:
    """Apply the stage to the slabs from `start` to `stop`.

    `before` is the hidden state from the stage before, and `after` receives the new one; they may be the
    same array. Other bands read this band's edges, so what belongs there is returned instead of written:
    the moves of the strides listed in `deferred`, and the hidden state of the first and last slab.
    """
    patches, width, hidden = len(layout.patch_weights), len(packed.deviation), len(packed.bias)
    channels = len(packed.starts) - 1
    cell = packed.analysis.shape[3]
    padded = len(layout.patch_weights) + 2 * layout.margin
    samples = np.zeros((channels, padded, cell), np.float32)
    moves = aligned_zeros(channels * patches * cell).reshape(channels, patches, cell)
    c = aligned_zeros(2 * padded * width).reshape(2, padded, width)
    states = aligned_zeros(3 * padded * hidden).reshape(3, padded, hidden)
    scratch = aligned_zeros(_BATCH_PATCHES * max(width, hidden)).reshape(_BATCH_PATCHES, -1)
    z = aligned_zeros(_BATCH_PATCHES * width).reshape(_BATCH_PATCHES, width)
    deferred_moves = np.empty((len(deferred), channels, patches, cell), np.float32)
    deferred_state = np.empty((2, patches, after.shape[2]), np.uint16)

    first = max(start - 1, 0)
    _gather(u, layout.rows[first], layout.pixels, layout.places, samples, first % 2)
    for ahead in range(first, stop + 2):
        if ahead <= stop and ahead < len(layout.slab_weights):
            _gather(u, layout.rows[ahead + 1], layout.pixels, layout.places, samples, (ahead + 1) % 2)
            _analyse(ahead, layout, packed, level, before, samples, c[ahead % 2], states[ahead % 3], scratch)
        else:
            states[ahead % 3] = 0
        slab = ahead - 1
        if slab < start:
            continue
        if slab < stop:
            state = (
                deferred_state[1] if slab == stop - 1 else deferred_state[0] if slab == start else after[slab]
            )
            _synthesise(slab, layout, packed, level, c[slab % 2], states, state, moves, scratch, z)
        # Stride `slab` is complete; the other half of `moves` waits for the next slab.
        place = np.searchsorted(deferred, slab)
        if deferred[place] == slab:
            deferred_moves[place] = moves
        else:
            scatter(u, layout.rows[slab], layout.pixels, layout.places, moves, slab % 2)
        for at in range(0, moves.size, cell):
            for n in range(at + slab % 2 * cell // 2, at + (slab % 2 + 1) * cell // 2):
                moves.flat[n] = 0
    return deferred_moves, deferred_state
