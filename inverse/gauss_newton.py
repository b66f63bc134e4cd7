"""Gauss-Newton for any forward model and any parametrisation, with inner steps from the descent core.

    unknowns ─ parametrisation → coefficients ─ forward model → data ─ misfit → residual

Each link gives products with its own Jacobian, and knows nothing of the others.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from .descent.line_search import backtrack
from .descent.linear import Product, improve
from .descent.loop import Halt, Problem, Seed
from .descent.names import Step

_TRIES = 6  # step lengths; each costs a forward solve, and a step under 1/32 is not worth one
_DAMPING = 0.1  # of the global unknowns, times the weight: one that the data hardly see stays put
_DEPENDENT = 1e-10  # of the largest eigenvalue of a Gram matrix: below it is rounding


class Parametrisation(Protocol):
    """The forward model's `coefficients` at the unknowns `x`, and at any global ones, such as a contrast."""

    x: np.ndarray
    coefficients: np.ndarray

    def derivative(self, change: np.ndarray) -> np.ndarray:
        """The change in the coefficients for a small change in `x`."""

    def adjoint(self, gradient: np.ndarray) -> np.ndarray:
        """The transpose of `derivative`."""

    def global_derivatives(self) -> list[np.ndarray]:
        """The derivative of the coefficients with respect to each global unknown."""

    def moved(self, change: np.ndarray, global_change: np.ndarray) -> Self:
        """A new one, with the changes added."""


class Linearisation(Protocol):
    """What a forward model returns for some coefficients: the `data`, and products with their Jacobian."""

    data: np.ndarray

    def derivative(self, change: np.ndarray) -> np.ndarray: ...
    def adjoint(self, residual: np.ndarray) -> np.ndarray: ...


class WeightedResidual(NamedTuple):
    """What a misfit returns for some data. It may have fitted nuisance unknowns, such as a gain, itself."""

    values: np.ndarray
    slope: np.ndarray  # of each value with respect to its datum
    nuisance: np.ndarray  # a row of slopes for each nuisance unknown
    fitted: Any = None  # what the misfit has to tell of them


class Regularisation(Protocol):
    """What a penalty returns for a parametrisation: its `value`, and its derivatives with respect to `x`."""

    value: float

    def gradient(self) -> np.ndarray: ...
    def curvature(self, change: np.ndarray) -> np.ndarray: ...


class GaussNewton(Problem):
    """Minimises ½‖r‖² + weight · penalty when run by `descend(problem, constant(1), ...)`.

    Each step takes `inner` steps of the rule `step` on the normal equations, preconditioned by `M`, and
    backtracks. Few inner steps regularise by themselves. `weight` and `inner` may be changed between steps.
    `prediction` is the forward model's at `start`, if that is known.
    """

    tolerance = 0.0  # ends the inner steps sooner
    guess: np.ndarray | None = None  # where they start, if not at no change

    def __init__(
        self,
        forward: Callable[[np.ndarray], Linearisation],
        misfit: Callable[[np.ndarray], WeightedResidual],
        penalty: Callable[[Any], Regularisation],
        start: Parametrisation,
        *,
        weight: float = 1.0,
        inner: int = 10,
        step: Step = "cg",
        M: Product | None = None,
        rng: Seed = None,
        prediction: Linearisation | None = None,
    ) -> None:
        self._forward, self._misfit, self._penalty = forward, misfit, penalty
        self.weight, self.inner, self._rule, self.M = weight, inner, step, M
        self._rng = np.random.default_rng(0 if rng is None else rng)
        self.move_to(start, prediction)

    def move_to(self, model: Parametrisation, prediction: Linearisation | None = None) -> None:
        self.model, self.x = model, model.x
        self.prediction = prediction or self._forward(model.coefficients)
        self.residual = self._misfit(self.prediction.data)
        self._regularisation = self._penalty(model)

    def objective(self) -> float:
        r = self.residual.values
        return float(r @ r) / 2 + self.weight * self._regularisation.value

    def record(self) -> dict[str, float]:
        return {"objective": self.objective()}

    def advance(self, step: float) -> float:
        model, prediction = self.model, self.prediction
        change, global_change, slope = self._direction()

        def objective_at(length: float) -> float:
            self.move_to(model.moved(length * change, length * global_change))
            return self.objective()

        try:
            return backtrack(objective_at, self.objective(), slope, step, tries=_TRIES)[0]
        except Halt:
            self.move_to(model, prediction)
            raise

    def linearised(self) -> "Linearised":
        return Linearised(self.model, self.prediction, self.residual, _DAMPING * self.weight)

    def _direction(self) -> tuple[np.ndarray, np.ndarray, float]:
        """The changes in `x` and in the global unknowns, and the objective's slope along the first."""
        linear = self.linearised()
        gradient = linear.backward(self.residual.values) + self.weight * self._regularisation.gradient()
        change = self.solve(linear, -gradient, self.guess)
        slope = float(gradient @ change)
        if slope > 0:  # lagged steps need not end downhill
            change, slope = -change, -slope
        return change, linear.global_change(change), slope

    def solve(self, linear: "Linearised", right: np.ndarray, guess: np.ndarray | None = None) -> np.ndarray:
        """Inner steps on the normal equations, until their residual is `tolerance` times the right side."""

        def hessian(change: np.ndarray) -> np.ndarray:
            curvature = self.weight * self._regularisation.curvature(change)
            return linear.backward(linear.forward(change)) + curvature

        change = np.zeros_like(right) if guess is None else guess.copy()
        left = right.copy() if guess is None else right - hessian(change)
        tol = self.tolerance * float(np.linalg.norm(right) / (np.linalg.norm(left) + 1e-300))
        improve(hessian, change, left, step=self._rule, max_iter=self.inner, tol=tol, M=self.M, rng=self._rng)
        return change


class Linearised:
    """The residual as a linear function of the change in `x`.

    The few global and nuisance unknowns are eliminated, which leaves the inner steps to x.
    """

    def __init__(
        self,
        model: Parametrisation,
        prediction: Linearisation,
        residual: WeightedResidual,
        damping: float = 0.0,
    ) -> None:
        self._model, self._prediction, self._residual = model, prediction, residual
        rows = [residual.slope * prediction.derivative(change) for change in model.global_derivatives()]
        self._others, self._globals = np.vstack([*rows, residual.nuisance]), len(rows)
        self._inverse = inverse_gram(self._others, (np.arange(len(self._others)) < len(rows)) * damping)

    def forward(self, change: np.ndarray) -> np.ndarray:
        return self._residual.slope * self._prediction.derivative(self._model.derivative(change))

    def unexplained(self, values: np.ndarray) -> np.ndarray:
        """What the eliminated unknowns leave of `values`."""
        return values - (self._inverse @ (self._others @ values)) @ self._others

    def backward(self, values: np.ndarray) -> np.ndarray:
        return self._model.adjoint(self._prediction.adjoint(self._residual.slope * self.unexplained(values)))

    def global_change(self, change: np.ndarray) -> np.ndarray:
        if not self._globals:
            return np.zeros(0)
        residual = self._residual.values + self.forward(change)
        return -(self._inverse @ (self._others @ residual))[: self._globals]


def inverse_gram(rows: np.ndarray, damping: np.ndarray | float = 0.0) -> np.ndarray:
    """(RRᵀ + diag(damping))⁺, for rows R of any scale that may depend on each other."""
    gram = rows @ rows.T + damping * np.eye(len(rows))
    scale = 1 / np.sqrt(np.maximum(np.diag(gram), 1e-300))
    return scale * np.linalg.pinv(scale * gram * scale[:, None], _DEPENDENT, hermitian=True) * scale[:, None]
