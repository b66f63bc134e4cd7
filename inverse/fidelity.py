"""The data term for Gaussian noise, ½ Σ w (Au − b)², on arrays with the axes (channel, *space)."""

from collections.abc import Callable
from functools import cached_property, partial, reduce
from operator import matmul

import numpy as np

from .descent.linear import improve
from .descent.vectors import dot
from .operators.base import Identity, Mask, Operator, factors_of
from .operators.blur import Blur
from .operators.multigrid import VCycle
from .operators.stencil import Gradient, Stencil
from .sure import random_signs

_FILL_BETA = 0.05  # the smoothing weight for filling holes, small beside the data's weight of 1
_FILL_STEPS = 10  # a few suffice, because the filled values need only be smooth
# The least-squares solve for the initial guess is cut short, because stopping early regularises it.
_START_STEPS = 8
_START_TOL = 1e-3


def map_channels(apply: Callable[[np.ndarray], np.ndarray], array: np.ndarray) -> np.ndarray:
    """Call `apply` on each channel of `array`, and stack the results in the type of `array`."""
    result = apply(array[0])[None] if len(array) == 1 else np.stack([apply(channel) for channel in array])
    return result.astype(array.dtype, copy=False)


def split_masks(operator: Operator) -> tuple[np.ndarray | None, Operator]:
    """Split the leading masks off a product of operators, since they act as weights on the data.

    Return the samples that those masks keep (None if there are no masks), and the rest of the product.
    """
    factors = [factor for factor in factors_of(operator) if type(factor) is not Identity]
    keep = None
    while factors and isinstance(first := factors[0], Mask):
        keep = first.keep if keep is None else keep & first.keep
        del factors[0]
    return keep, reduce(matmul, factors) if factors else Identity(operator.input_shape)


def fill_holes(data: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """Return a copy of `data` in which the samples that are not `valid` are interpolated smoothly."""
    if valid.all():
        return data.copy()
    gradient = Gradient((1.0,) * (data.ndim - 1))
    matrix = Stencil(gradient.faces(np.ones_like(data[0]), _FILL_BETA), valid.astype(data.dtype))
    smooth = np.zeros_like(data)
    M = VCycle(matrix, gradient.scales)
    improve(matrix, smooth, np.where(valid, data, 0), step="cg", max_iter=_FILL_STEPS, M=M)
    return np.where(valid, data, smooth)


class Fidelity:
    """The data term: an operator A, finite data b, and optional weights w.

    The weights have the axes (1 or channel, *space). Where `saturated` is true, the datum says only that Au
    is at least as large.
    """

    def __init__(
        self,
        operator: Operator,
        data: np.ndarray,
        weights: np.ndarray | None = None,
        saturated: np.ndarray | None = None,
    ) -> None:
        self.operator, self.data, self.saturated = operator, data, saturated
        self.weights = None if weights is None else np.ascontiguousarray(weights, data.dtype)
        self.is_identity = type(operator) is Identity
        self.is_convolution = operator.squared_response((1,) * len(operator.input_shape)) is not None
        # Both of these cover only the data whose weight is not zero.
        self.count, self.mean_weight = data.size, 1.0
        if self.weights is not None:
            present_count = int(np.count_nonzero(self.weights))
            self.count = present_count * len(data) // len(self.weights)
            self.mean_weight = float(self.weights.sum()) / present_count

    def forward(self, u: np.ndarray) -> np.ndarray:
        return map_channels(self.operator.forward, u)

    def adjoint(self, y: np.ndarray) -> np.ndarray:
        return map_channels(self.operator.adjoint, y)

    def residual(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Return b − Au and the weights at `u`, which are 0 where Au exceeds a saturated datum."""
        residual = self.data - self.forward(u)
        if self.saturated is None:
            return residual, self.weights
        active = (~self.saturated | (residual >= 0)).astype(u.dtype)
        return residual, active if self.weights is None else active * self.weights

    def misfit(self, u: np.ndarray) -> float:
        """Return the weighted RMS of the residual at `u`."""
        residual, weights = self.residual(u)
        return (dot(residual, residual if weights is None else residual * weights) / self.count) ** 0.5

    def negative_gradient(self, u: np.ndarray) -> np.ndarray:
        """Return AᵀW(b − Au) as a new array."""
        residual, weights = self.residual(u)
        return np.ascontiguousarray(self.adjoint(residual if weights is None else residual * weights))

    def gram(self, p: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        """Return AᵀWAp, where W is the diagonal matrix of `weights`."""
        if weights is None and type(self.operator) is Blur:
            return map_channels(self.operator.gram, p)
        image = self.forward(p)
        return self.adjoint(image if weights is None else image * weights)

    @cached_property
    def mass(self) -> np.ndarray | float:
        """A diagonal approximation to AᵀWA: its row sums for a convolution, or else its mean diagonal."""
        if self.is_identity:
            return 1.0 if self.weights is None else self.weights
        shape = (1 if self.weights is None else len(self.weights), *self.operator.input_shape)
        if self.is_convolution:
            return np.ascontiguousarray(np.abs(self.gram(np.ones(shape, self.data.dtype), self.weights)))
        probe = random_signs(shape, 0).astype(float)
        return dot(probe, self.gram(probe, self.weights)) / probe.size

    @cached_property
    def filled_data(self) -> np.ndarray:
        """The data, with the samples of weight 0 interpolated smoothly."""
        return self.data if self.weights is None else fill_holes(self.data, self.weights > 0)

    def initial_guess(self) -> np.ndarray:
        """Return an initial guess for u.

        For a convolution it is the data, extended over holes and margins. For any other operator it is the
        result of a few least-squares steps.
        """
        shape = self.operator.input_shape
        if self.is_convolution:
            padding = [n - m for n, m in zip(shape, self.operator.output_shape)]
            u = np.pad(self.filled_data, [(0, 0), *((n // 2, n - n // 2) for n in padding)], "edge")
            u /= self.operator.constant_response()
            return u
        u = np.zeros((len(self.data), *shape), self.data.dtype)
        r = np.array(self.adjoint(self.data if self.weights is None else self.data * self.weights))
        gram = partial(self.gram, weights=self.weights)
        return improve(gram, u, r, step="cg", max_iter=_START_STEPS, tol=_START_TOL).x
