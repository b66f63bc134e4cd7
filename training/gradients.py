"""A stage's update and its explicit gradients. With PyTorch's autograd, a step takes four times as long.

Arrays are (patch, width), apart from images, which are (channel, pixel). A name that starts with `g_` is
the gradient of minus the loss with respect to what follows, except for `g_u`, which is that of the loss
itself. A stage subtracts its update, so with these signs the backward pass needs no negation.
"""

from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from denoise.methods.learned.model import FLUX_LIMIT, HIDDEN_MAX, SATURATION
from inverse._shared.simd import (
    LANES,
    aligned,
    broadcast,
    full,
    load,
    maximum,
    minimum,
    multiply_add,
    sqrt,
    store,
)

from .products import add_bank_gradient, analyse, exact_kernel, product, subtract_synthesis

_HUGE = np.float32(1e30)
_inline = partial(exact_kernel, inline=True)


class LatticeTables(NamedTuple):
    """The index tables of a stage's lattice, for arrays of one shape."""

    # (pixel within a sample, cell × sample): the flat indices that add up to each sample. A cell is one
    # stride wide, and a patch is two cells wide.
    pixels: np.ndarray
    runs: np.ndarray  # where each patch's samples lie among the cells', in runs of `LANES`
    neighbours: np.ndarray  # (patch, tap); -1 beyond the lattice
    inside: np.ndarray  # (patch,): the share of each patch that lies inside the array
    previous: np.ndarray  # (patch,): the patch of the stage before, whose hidden state each one takes over
    edges: np.ndarray  # where each channel's filters start, and where the last ones end


@_inline
def _clip(x: Any, low: Any, high: Any) -> Any:
    return minimum(maximum(x, low), high)


@_inline
def _is_positive(x: Any) -> Any:
    """Return 1 in the lanes where `x` is positive, and 0 in the others."""
    return _clip(x * full(_HUGE), full(0), full(1))


@exact_kernel
def _forward(
    u: Any,
    before: Any,
    level: Any,
    deviation: Any,
    bias: Any,
    weights: Any,
    tables: Any,
    saved: Any,
    scratch: Any,
) -> None:
    """Step `u` in place, and fill the arrays in `saved`. `before` is the hidden state that is carried in."""
    _, synthesis, encode, taps, decode, gate, transposed_bank, _, _, _ = weights
    pixels, runs, neighbours, inside, previous, edges = tables
    patches, c, magnitude, state, hidden, z, flux = saved
    (count, width), hidden_width = c.shape, hidden.shape[1]
    analyse(u, pixels, runs, edges, transposed_bank, patches, c)
    for p in range(count):
        for n in range(0, width, LANES):
            size, sigma = abs(load(c, p * width + n)), load(deviation, n) * broadcast(level, p)
            store(magnitude, p * width + n, size / multiply_add(full(SATURATION), size, sigma))
        for n in range(0, hidden_width, LANES):
            carried = load(before, previous[p] * hidden_width + n) if n < before.shape[1] else full(0)
            store(state, p * hidden_width + n, carried)
    product(magnitude, encode, state, True)

    for p in range(count):
        for n in range(0, hidden_width, LANES):
            total = load(bias, n)
            for t in range(len(taps)):
                q = neighbours[p, t]
                if q >= 0:
                    tap = load(taps, t * hidden_width + n)
                    total = multiply_add(tap, load(state, q * hidden_width + n), total)
            store(hidden, p * hidden_width + n, _clip(total, full(0), full(HIDDEN_MAX)))
    product(hidden, decode, z, False)

    for p in range(count):
        for n in range(0, width, LANES):
            at = p * width + n
            x = load(z, at) + multiply_add(load(gate, n), load(magnitude, at), load(gate, width + n))
            limit = full(FLUX_LIMIT) * broadcast(level, p) * load(deviation, n)
            step = load(gate, 2 * width + n) * broadcast(inside, p) * full(0.5)
            gated = load(gate, 3 * width + n) + x / sqrt(multiply_add(x, x, full(1)))
            store(z, at, x)
            store(flux, at, _clip(load(c, at), full(0) - limit, limit) * step * gated)
    subtract_synthesis(flux, pixels, runs, edges, synthesis, scratch[0][0], u)


@_inline
def _accumulate(array: Any, at: int, value: Any) -> None:
    store(array, at, load(array, at) + value)


@exact_kernel
def _backward(
    g_u: Any,
    g_hidden: Any,
    g_before: Any,
    level: Any,
    deviation: Any,
    g_deviation: Any,
    g_bias: Any,
    weights: Any,
    g_weights: Any,
    tables: Any,
    saved: Any,
    scratch: Any,
) -> None:
    """Take `g_u` back through `_forward` in place, and add to the other gradients.

    `g_hidden` comes in from the next stage. It is left at zero, ready for the next example.
    """
    bank, _, _, taps, _, gate, _, transposed_synthesis, transposed_encode, transposed_decode = weights
    g_bank, g_synthesis, g_encode, g_taps, g_decode, g_gate = g_weights
    pixels, runs, neighbours, inside, previous, edges = tables
    patches, c, magnitude, state, hidden, z, flux = saved
    (count, width), hidden_width = c.shape, hidden.shape[1]
    # Two gradients overwrite arrays that are no longer needed by then.
    (g_patches, g_c), g_magnitude, g_z = scratch, flux, z
    analyse(g_u, pixels, runs, edges, transposed_synthesis, g_patches, g_c)
    add_bank_gradient(flux, g_patches, edges, g_synthesis)

    for p in range(count):
        for n in range(0, width, LANES):
            at, local = p * width + n, full(FLUX_LIMIT) * broadcast(level, p)
            x, value, limit = load(z, at), load(c, at), local * load(deviation, n)
            g_flux, step = load(g_c, at) * broadcast(inside, p) * full(0.5), load(gate, 2 * width + n)
            inverse_norm = full(1) / sqrt(multiply_add(x, x, full(1)))
            clipped = _clip(value, full(0) - limit, limit)
            g_gated = g_flux * (load(gate, 3 * width + n) + x * inverse_norm)
            beyond = _is_positive(value - clipped) - _is_positive(clipped - value)
            g_x = g_flux * step * clipped * inverse_norm * inverse_norm * inverse_norm
            store(g_z, at, g_x)
            store(g_c, at, g_gated * step * (full(1) - abs(beyond)))
            store(g_magnitude, at, g_x * load(gate, n))
            _accumulate(g_deviation, n, g_gated * step * beyond * local)
            _accumulate(g_gate, n, g_x * load(magnitude, at))
            _accumulate(g_gate, width + n, g_x)
            _accumulate(g_gate, 2 * width + n, g_gated * clipped)
            _accumulate(g_gate, 3 * width + n, g_flux * step * clipped)
    product(hidden.T, g_z, g_decode, True)
    product(g_z, transposed_decode, g_hidden, True)

    for at in range(0, hidden.size, LANES):
        value = load(hidden, at)
        store(g_hidden, at, load(g_hidden, at) * _is_positive(minimum(value, full(HIDDEN_MAX) - value)))
    g_state = hidden  # which is not needed any more
    for p in range(count):
        for n in range(0, hidden_width, LANES):
            at, total = p * hidden_width + n, full(0)
            own = load(state, at)
            for t in range(len(taps)):
                # The patch that has this one at the tap t lies at the opposite tap.
                q = neighbours[p, len(taps) - 1 - t]
                if q >= 0:
                    g = load(g_hidden, q * hidden_width + n)
                    total = multiply_add(load(taps, t * hidden_width + n), g, total)
                    _accumulate(g_taps, t * hidden_width + n, own * g)
            store(g_state, at, total)
            _accumulate(g_bias, n, load(g_hidden, at))
            if n < g_before.shape[1]:
                _accumulate(g_before, previous[p] * hidden_width + n, total)
    g_hidden[:] = 0
    product(magnitude.T, g_state, g_encode, True)
    product(g_state, transposed_encode, g_magnitude, True)

    for p in range(count):
        for n in range(0, width, LANES):
            at, local = p * width + n, broadcast(level, p)
            value, sigma = load(c, at), load(deviation, n)
            divisor = multiply_add(full(SATURATION), abs(value), sigma * local)
            g = load(g_magnitude, at) * local / (divisor * divisor)
            _accumulate(g_c, at, g * sigma * (_is_positive(value) * full(2) - full(1)))
            _accumulate(g_deviation, n, full(0) - g * abs(value))
    add_bank_gradient(g_c, patches, edges, g_bank)
    subtract_synthesis(g_c, pixels, runs, edges, bank, g_patches[0], g_u)


@lru_cache(32)
def _scratch(shape: tuple[int, ...]) -> np.ndarray:
    """Return an array that all stages share, so that it stays in the cache."""
    return aligned(np.zeros(shape))


class StagePasses:
    """One stage's forward and backward passes, for one example at a time.

    `load` takes the weights for a batch, and `gradients` returns the loss's gradients in the same order.
    """

    def __init__(self, tables: LatticeTables, hidden: int, carried: int) -> None:
        count, width, self._tables = len(tables.inside), tables.edges[-1], tuple(tables)
        patches = aligned(np.zeros((len(tables.edges) - 1, count, 64)))
        rows = [aligned(np.zeros((count, n))) for n in (width, width, hidden, hidden, width, width)]
        self._saved, self._g_hidden = (patches, *rows), aligned(np.zeros((count, hidden)))
        self._scratch = _scratch(patches.shape), _scratch((count, width))
        self._carried, self._g_carried = rows[3][:, :carried], self._g_hidden[:, :carried]

    def load(self, level: np.ndarray, deviation: np.ndarray, bias: np.ndarray, *weights: np.ndarray) -> None:
        """Take each example's `level`, `deviation` and `bias`, and then the weights that they share."""
        bank, synthesis, encode, _taps, decode, _gate = weights
        self._level, self._deviation, self._bias = level, deviation, bias
        self._weights = tuple(map(aligned, (*weights, bank.T, synthesis.T, encode.T, decode.T)))
        self._g_deviation, self._g_bias = aligned(0 * deviation), aligned(0 * bias)
        self._g_weights = tuple(aligned(0 * array) for array in weights)

    def forward(self, example: int, u: np.ndarray, previous: "StagePasses | None") -> None:
        before = previous._carried if previous else self._carried[:, :0]
        noise = self._level[example], self._deviation[example], self._bias[example]
        _forward(u, before, *noise, self._weights, self._tables, self._saved, self._scratch)

    def backward(self, example: int, g_u: np.ndarray, previous: "StagePasses | None") -> None:
        hidden = self._g_hidden, previous._g_carried if previous else self._g_carried[:, :0]
        noise = (array[example] for array in (self._level, self._deviation, self._g_deviation, self._g_bias))
        _backward(
            g_u, *hidden, *noise, self._weights, self._g_weights, self._tables, self._saved, self._scratch
        )

    def gradients(self) -> list[np.ndarray]:
        return [-gradient for gradient in (self._g_deviation, self._g_bias, *self._g_weights)]
