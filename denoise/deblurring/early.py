"""Deblurring with no penalty: gradient descent on the misfit, stopped when it reaches the noise level."""

import math

import numpy as np

from inverse.descent import Reason, Result
from inverse.descent.directions import Direction
from inverse.descent.linear import LinearSystem
from inverse.descent.loop import Callback, descend
from inverse.descent.names import method_for
from inverse.descent.stopping import below
from inverse.descent.vectors import dot
from inverse.fidelity import Fidelity
from inverse.irls.lagged import Settings


class _NormalEquations(LinearSystem):
    """AᵀWAx = AᵀWb, with the misfit on record, and projected onto x ≥ `floor` if there is one."""

    def __init__(self, term: Fidelity, x: np.ndarray, direction: Direction, floor: float | None) -> None:
        self._term, self._floor = term, floor
        super().__init__(lambda p: term.gram(p, term.weights), x, self._downhill(x), direction)

    def _downhill(self, x: np.ndarray) -> np.ndarray:
        if self._floor is not None:
            np.maximum(x, self._floor, out=x)
        residual, weights = self._term.residual(x)
        pull = residual if weights is None else residual * weights
        self._misfit = math.sqrt(dot(residual, pull) / self._term.count)
        downhill = np.array(self._term.adjoint(pull))
        return downhill if self._floor is None else downhill * ((x > self._floor) | (downhill > 0))

    def record(self) -> dict[str, float]:
        return {**super().record(), "misfit": self._misfit}

    def advance(self, step: float) -> None:
        super().advance(step)
        self.r = self._downhill(self.x)
        self._rr = dot(self.r, self.r)


def descend_to_noise(
    term: Fidelity, x: np.ndarray, level: float, settings: Settings, callback: Callback | None
) -> Result:
    direction, rule = method_for(settings.step)
    problem = _NormalEquations(term, x, direction(), settings.floor)
    stops = [
        below("misfit", level, Reason.NOISE_LEVEL),
        below("residual", settings.tol * problem.record()["residual"]),
    ]
    return descend(problem, rule, stops, max_iter=settings.max_iter, rng=settings.rng, callback=callback)
