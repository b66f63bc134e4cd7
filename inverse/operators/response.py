"""The convolution that is nearest to AᵀA, whose inverse preconditions least-squares problems."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .base import Array, Operator, Shape
from .blur import corner, fast_shape, filtered, to_spectrum

_NODES_PER_OCTAVE = 2
# Where a probe's response hardly correlates with it, as by chance in a small band, this much is assumed.
_MIN_CORRELATION = 0.3
_MIN_RESPONSE = 1e-6  # of the largest; single precision measures no less


@dataclass(frozen=True)
class Response:
    """The eigenvalues `power` of a convolution, on the `rfftn` grid of `grid`."""

    grid: Shape
    power: Array

    @classmethod
    def offered_by(cls, operator: Operator, weight: float = 1.0) -> Response | None:
        """Return the operator's own `squared_response` times `weight`, or None if it has none."""
        periodic = getattr(operator, "boundary", None) == "periodic"
        grid = operator.input_shape if periodic else fast_shape(operator.input_shape)
        power = operator.squared_response(grid)
        return None if power is None else cls(grid, weight * power)

    @classmethod
    def measured(cls, probe: Array, product: Array) -> Response:
        """Estimate the response from AᵀA's `product` with a `probe` of white noise, both (channel, *space).

        In each band of frequencies it is the typical eigenvalue among those that are not zero. The others
        do not slow CG, and a mean that included them would amplify what A cannot see.
        """
        grid = fast_shape(probe.shape[1:])
        bands = [_bands(np.fft.fftfreq(n) * n) for n in grid[:-1]] + [_bands(np.arange(grid[-1] // 2 + 1))]
        sums = np.zeros((3, *map(len, bands)))
        for before, after in zip(probe, product):
            before, after = to_spectrum(before, grid), to_spectrum(after, grid)
            for total, (a, b) in zip(sums, ((before, before), (before, after), (after, after))):
                total += _along_axes(bands, a.real * b.real + a.imag * b.imag)
        given, common, returned = sums
        typical = returned / np.maximum(common, _MIN_CORRELATION * np.sqrt(given * returned) + 1e-30)
        logarithms = np.log(typical.clip(_MIN_RESPONSE * typical.max())).astype(np.float32)
        return cls(grid, np.exp(_along_axes([band.T for band in bands], logarithms)))

    def inverse(self, shift: Array | np.floating, exponent: float = 1.0) -> Callable[[Array], Array]:
        """Return a function that applies (convolution + `shift`) ** −`exponent` along the last axes."""
        response = 1 / (self.power + shift) ** exponent

        def apply(r: Array) -> Array:
            result, space = np.empty_like(r), r.shape[-len(self.grid) :]
            for index in np.ndindex(r.shape[: -len(self.grid)]):
                result[index] = filtered(r[index], response, self.grid)[corner(space)]
            return result

        return apply


def _bands(frequencies: Array) -> Array:
    """Return the (node, frequency) weights that interpolate linearly in the frequency's logarithm."""
    position = _NODES_PER_OCTAVE * np.log2(np.abs(frequencies) / 2 + 1)
    nodes = np.arange(np.ceil(position.max()) + 1)
    weights = np.maximum(1 - np.abs(position - nodes[:, None]), 0).astype(np.float32)
    return weights[weights.any(axis=1)]


def _along_axes(matrices: Sequence[Array], array: Array) -> Array:
    """Multiply `array` along each axis by that axis's matrix, without BLAS, whose sums depend on threads."""
    for matrix in matrices:  # Each pass takes the first axis, and moves it to the end.
        array = np.einsum("ji,i...->...j", matrix, array)
    return array
