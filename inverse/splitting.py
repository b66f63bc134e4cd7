"""Any denoiser as the prior of a convolution's data term, by half-quadratic splitting ("plug and play")."""

from collections.abc import Callable, Sequence

import numpy as np

from .descent.linear import improve
from .descent.loop import Problem
from .fidelity import Fidelity, each_channel
from .operators.blur import corner, fast_shape, filtered

Denoiser = Callable[[np.ndarray, float], np.ndarray]
"""From an array and the deviation of its white noise to a new, cleaner array."""

_INNER, _MIRRORED = 2, 8  # steps: the preconditioner is exact but for the weights and the border
_MULTIPLIER = 0.3  # the share of ADMM's that is kept; all of it is unstable with a trained denoiser


class Splitting(Problem):
    """Each step draws `x` towards the data, and then denoises it for the next of `deviations`.

    The data's noise has the `variance` where their weight is 1. The first deviation is for the start alone.
    """

    def __init__(
        self, term: Fidelity, x: np.ndarray, denoiser: Denoiser, variance: float, deviations: Sequence[float]
    ) -> None:
        self._term, self._denoiser, self._variance, self._deviations = (
            term,
            denoiser,
            variance,
            list(deviations),
        )
        operator = term.operator
        periodic = getattr(operator, "boundary", None) == "periodic"
        self._inner = _MIRRORED if getattr(operator, "boundary", None) == "reflect" else _INNER
        self._grid = operator.input_shape if periodic else fast_shape(operator.input_shape)
        power = operator.squared_response(self._grid)
        assert power is not None, "the operator must be a convolution"
        self._power = term.mean_weight * power
        self.x = denoiser(x, self._deviations[0])
        self._multiplier, self._change = _MULTIPLIER * (x - self.x), 0.0

    def record(self) -> dict[str, float]:
        return {"misfit": self._term.misfit(self.x), "change": self._change, "inner": self._inner}

    def advance(self, step: float) -> None:
        term, grid = self._term, self._grid
        stiffness = np.float32(self._variance / self._deviations.pop(0) ** 2)
        anchor = self.x - self._multiplier
        residual, weights = term.residual(anchor)
        downhill = np.array(term.adjoint(residual if weights is None else residual * weights))
        response, move = 1 / (self._power + stiffness), np.zeros_like(anchor)
        improve(
            lambda p: term.gram(p, weights) + stiffness * p,
            move,
            downhill,
            step="cg",
            max_iter=self._inner,
            M=lambda r: each_channel(lambda c: filtered(c, response, grid)[corner(c.shape)], r),
        )
        fitted = self.x + move
        before, self.x = self.x, self._denoiser(fitted, self._deviations[0])
        self._change = float((self.x - before).std() / (before.std() or 1))
        self._multiplier = _MULTIPLIER * (fitted - self.x)
