"""The compiled kernels of one stage, which stream through the array in slabs and update it in place.

Two strides of samples, two slabs of coefficients and three of hidden state are all that a thread holds.
The filters run in float32, so that faint noise on a bright signal keeps its precision. All that follows is
bounded in deviations of the noise, so the other three products run in 16-bit integers.

`lines` and `slabs` are the tables of `layout.py`, `weights` is a `packing.PackedStage`, and `buffers` and
`deferred` come from `tiling.py`. `reference.step` is the same computation in plain NumPy.
"""

from functools import partial
from typing import Any

import numpy as np

from inverse._shared.compiled import kernel
from inverse._shared.matrix_product import SHORT_MAX, TILE_ROWS, multiply
from inverse._shared.simd import (
    LANES,
    broadcast,
    full,
    load,
    load_runs,
    maximum,
    minimum,
    multiply_add,
    sqrt,
    store,
)

from .model import FLUX_LIMIT, PATCH_SAMPLES, SATURATION

BATCH_PATCHES = 4 * TILE_ROWS  # patches that go through the products together, within the L1 cache
MAGNITUDE_SCALE = float(SHORT_MAX * SATURATION)  # into 16 bits, as no magnitude reaches 1 / SATURATION
_SATURATED_LIMIT = float(MAGNITUDE_SCALE * FLUX_LIMIT / (1 + SATURATION * FLUX_LIMIT))

_kernel = partial(kernel, maths="exact", allocates=False)
_part = partial(_kernel, is_entry=False)


@_part
def _clear(array: Any, start: int, stop: int) -> None:
    for at in range(start, stop, LANES):
        store(array, at, full(0))


@_part
def _gather(stride: int, lines: Any, u: Any, channels: int, samples: Any, row: Any) -> None:
    """Mirror and shrink one stride of `u` into its lines in `samples`."""
    sources, ends = lines.sources, lines.ends
    for channel in range(channels):
        for r in range(len(sources)):
            target = (2 * channel + stride % 2) * lines.size + lines.targets[r]
            sums, start = (samples, target) if lines.scale == 1 else (row, 0)
            for part in range(sources.shape[1]):
                source = channel * lines.channel_pixels + lines.stream_offsets[stride, sources[r, part, 0]]
                source += sources[r, part, 1]
                for x in range(0, lines.body, LANES):
                    values, at = load(u, source + x), start + lines.lead + x
                    store(sums, at, values + load(sums, at) if part else values)
                for i in range(len(ends)):
                    value, at = u[source + ends[i, 1]], start + ends[i, 0]
                    sums[at] = value + sums[at] if part else value
            if lines.scale > 1:
                for i in range(lines.row_samples):
                    at = lines.scale * i
                    value = row[np.uint64(at)] + row[np.uint64(at + 1)]
                    if lines.scale == 4:
                        value += row[np.uint64(at + 2)] + row[np.uint64(at + 3)]
                    samples[np.uint64(target + i)] = value


@_kernel
def scatter(stride: int, lines: Any, u: Any, channels: int, moves: Any, row: Any) -> None:
    """Subtract the adjoint of `_gather` from `u`."""
    sources, ends = lines.sources, lines.ends
    for channel in range(channels):
        for r in range(len(sources)):
            values, start = moves, channel * lines.size + lines.targets[r]
            if lines.scale > 1:
                for i in range(lines.row_samples):  # Each vector leaves `scale` copies before the next.
                    store(row, lines.scale * i, broadcast(moves, start + i))
                values, start = row, 0
            for part in range(sources.shape[1]):
                target = channel * lines.channel_pixels + lines.stream_offsets[stride, sources[r, part, 0]]
                target += sources[r, part, 1]
                for x in range(0, lines.body, LANES):
                    store(u, target + x, load(u, target + x) - load(values, start + lines.lead + x))
                for i in range(len(ends)):
                    u[target + ends[i, 1]] -= values[start + ends[i, 0]]


@_part
def _analyse(slab: int, lines: Any, slabs: Any, weights: Any, level: Any, before: Any, buffers: Any) -> None:
    """Filter a slab's samples. Keep the saturated coefficients, and the state that their sizes encode."""
    width, hidden, carried, starts = weights.width, weights.hidden, weights.carried, weights.starts
    floats, sums, levels, shorts = buffers.floats, buffers.sums, buffers.levels, buffers.shorts
    for first in range(0, slabs.patches, BATCH_PATCHES):
        count, row = min(BATCH_PATCHES, slabs.patches - first), slab % 2 * slabs.patches + first
        for p in range(count):
            levels[row + p] = level[slabs.level_slab[slab] + slabs.level_patch[first + p]]
        for channel in range(len(starts) - 1):
            low, filters = starts[channel], starts[channel + 1] - starts[channel]
            multiply(
                buffers.samples, 2 * channel * lines.size + first * lines.stride, lines.stride,
                slabs.sample_offsets[slab % 2], PATCH_SAMPLES, weights.analysis, low * PATCH_SAMPLES,
                floats, count, filters,
            )  # fmt: skip
            for p in range(count):
                per_level = full(1) / broadcast(levels, row + p)
                for n in range(0, filters, LANES):
                    c = load(floats, p * filters + n) * load(weights.per_deviation, low + n) * per_level
                    c = c / multiply_add(abs(c), full(1 / SHORT_MAX), full(1 / MAGNITUDE_SCALE))
                    store(buffers.saturated, (row + p) * width + low + n, c)
                    store(shorts, p * width + low + n, abs(c))
        multiply(shorts, 0, width // 2, weights.pairs, width // 2, weights.encode, 0, sums, count, hidden)
        for p in range(count):
            keep = broadcast(slabs.is_patch, first + p)
            source = (slabs.previous_slab[slab] + slabs.previous_patch[first + p]) * carried
            at = (slab % 3 * slabs.padded + slabs.margin + first + p) * hidden
            for n in range(0, hidden, LANES):
                total = load(sums, p * hidden + n) * load(weights.encode_scales, n)
                store(
                    buffers.states,
                    at + n,
                    keep * (total + load(before, source + n) if n < carried else total),
                )


@partial(_part, inline=True)
def _add_three_taps(sums: Any, states: Any, at: int, taps: Any, tap: int, pitch: int) -> Any:
    """Add to the `sums` of six patches in a row the state of each one's three neighbours along that row."""
    left, middle, right = load(taps, tap), load(taps, tap + pitch), load(taps, tap + 2 * pitch)
    x = (
        load(states, at), load(states, at + pitch), load(states, at + 2 * pitch),
        load(states, at + 3 * pitch), load(states, at + 4 * pitch), load(states, at + 5 * pitch),
        load(states, at + 6 * pitch), load(states, at + 7 * pitch),
    )  # fmt: skip
    return (
        multiply_add(x[2], right, multiply_add(x[1], middle, multiply_add(x[0], left, sums[0]))),
        multiply_add(x[3], right, multiply_add(x[2], middle, multiply_add(x[1], left, sums[1]))),
        multiply_add(x[4], right, multiply_add(x[3], middle, multiply_add(x[2], left, sums[2]))),
        multiply_add(x[5], right, multiply_add(x[4], middle, multiply_add(x[3], left, sums[3]))),
        multiply_add(x[6], right, multiply_add(x[5], middle, multiply_add(x[4], left, sums[4]))),
        multiply_add(x[7], right, multiply_add(x[6], middle, multiply_add(x[5], left, sums[5]))),
    )


@_part
def _synthesise(slab: int, slabs: Any, weights: Any, after: Any, buffers: Any, cells: Any) -> None:
    """Finish a slab once its neighbours' state is known: add Lᵀ of its flux to `cells`.

    The hidden state for the next stage goes to `after`.
    """
    width, hidden, carried, starts = weights.width, weights.hidden, weights.carried, weights.starts
    shorts, sums, gate, neighbours = buffers.shorts, buffers.sums, weights.gate, slabs.neighbours[slab % 3]
    for first in range(0, slabs.patches, BATCH_PATCHES):
        count, row = min(BATCH_PATCHES, slabs.patches - first), slab % 2 * slabs.patches + first
        for p in range(0, count, 6):  # Six sums at once share their loads, and keep the multipliers busy.
            for n in range(0, hidden, LANES):
                bias = load(weights.bias, n)
                totals = bias, bias, bias, bias, bias, bias
                for triple in range(len(neighbours)):
                    at, tap = (neighbours[triple] + first + p) * hidden + n, 3 * triple * hidden + n
                    totals = _add_three_taps(totals, buffers.states, at, weights.taps, tap, hidden)
                patch = p
                for total in totals:
                    total = minimum(maximum(total, full(0)), full(SHORT_MAX))
                    store(shorts, patch * hidden + n, total)
                    if n < carried:
                        store(after, (first + patch) * carried + n, total)
                    patch += 1
        multiply(shorts, 0, hidden // 2, weights.pairs, hidden // 2, weights.decode, 0, sums, count, width)
        for p in range(count):
            for n in range(0, width, LANES):
                c = load(buffers.saturated, (row + p) * width + n)
                z = multiply_add(abs(c), load(gate, n), load(gate, width + n))
                z = multiply_add(load(sums, p * width + n), load(gate, 2 * width + n), z)
                c = minimum(maximum(c, full(-_SATURATED_LIMIT)), full(_SATURATED_LIMIT))
                # One division both undoes the saturation and gives twice the diffusivity, middle + z / root.
                root = sqrt(multiply_add(z, z, full(1)))
                divisor = root * multiply_add(abs(c), full(-SATURATION), full(MAGNITUDE_SCALE))
                c = c * load(weights.flux_scales, n) * multiply_add(load(gate, 3 * width + n), root, z)
                store(shorts, p * width + n, c / divisor)
        for channel in range(len(starts) - 1):
            low, filters = starts[channel], starts[channel + 1] - starts[channel]
            multiply(
                shorts, low, width // 2, weights.pairs, filters // 2, weights.synthesis, low * PATCH_SAMPLES,
                sums, count, PATCH_SAMPLES,
            )  # fmt: skip
            slab_scale = slabs.slab_weights[slab] * weights.move_scales[channel]
            for p in range(count):
                scale = broadcast(buffers.levels, row + p) * broadcast(slabs.patch_weights, first + p)
                scale = scale * full(slab_scale)
                for n in range(PATCH_SAMPLES // LANES):
                    at = (channel * slabs.padded + first + p) * slabs.cell + slabs.move_offsets[n]
                    store(
                        cells,
                        at,
                        multiply_add(load(sums, p * PATCH_SAMPLES + n * LANES), scale, load(cells, at)),
                    )


@_part
def _join_halves(lines: Any, slabs: Any, channels: int, older: Any, newer: Any, moves: Any) -> None:
    """Fill one stride's lines of `moves` from the cells of the slabs that end and start with it."""
    stride, cell = lines.stride, slabs.cell
    for channel in range(channels):
        for line in range(lines.size // lines.length):
            for p in range(0, slabs.patches, LANES // stride):
                at = (channel * slabs.padded + p) * cell + line * stride
                total = load_runs(older, at + cell // 2, stride, cell) + load_runs(newer, at, stride, cell)
                store(moves, channel * lines.size + line * lines.length + p * stride, total)


@_kernel
def sweep(
    start: int, stop: int, lines: Any, slabs: Any, weights: Any, u: Any, level: Any, before: Any, after: Any,
    buffers: Any, deferred: Any,
) -> None:  # fmt: skip
    """Apply the stage to the slabs from `start` to `stop`.

    `before` is the hidden state from the stage before, and `after` receives the new one; they may be the
    same array.
    """
    channels, states_size = len(weights.starts) - 1, slabs.padded * weights.hidden
    older, newer, cells_size = buffers.older_cells, buffers.newer_cells, 2 * channels * lines.size
    zero, first = np.int64(0), max(start - 1, 0)  # A literal 0 would have `_clear` compiled a second time.
    _clear(buffers.states, zero, 3 * states_size)
    _clear(older, zero, cells_size)
    for stride in range(first, stop + 3):
        # Each stride completes the samples of one slab, and so the neighbours of the slab before that.
        ahead, slab = stride - 1, stride - 2
        if stride < min(stop + 2, len(lines.stream_offsets)):
            _gather(stride, lines, u, channels, buffers.samples, buffers.row)
            if ahead >= first:
                _analyse(ahead, lines, slabs, weights, level, before, buffers)
        else:
            _clear(buffers.states, ahead % 3 * states_size, (ahead % 3 + 1) * states_size)
        if slab < start:
            continue
        _clear(newer, zero, cells_size)
        if slab < stop:
            state = (
                deferred.states[int(slab == stop - 1)] if slab == start or slab == stop - 1 else after[slab]
            )
            _synthesise(slab, slabs, weights, state, buffers, newer)
        slot = deferred.slots[slab - start]
        _join_halves(
            lines, slabs, channels, older, newer, buffers.moves if slot < 0 else deferred.moves[slot]
        )
        if slot < 0:
            scatter(slab, lines, u, channels, buffers.moves, buffers.row)
        older, newer = newer, older
