"""Plug-and-play restoration: half-quadratic splitting, with any operator, and any denoiser as the prior."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .descent.linear import improve
from .descent.loop import Problem
from .descent.vectors import add_multiple
from .fidelity import Fidelity
from .operators.response import Response

Denoiser = Callable[[np.ndarray, float], np.ndarray]
"""A function from an array and the standard deviation of its white noise to a new, cleaner array."""


class Stage(NamedTuple):
    """The parameters of one step."""

    coupling: float  # the weight that holds the fit near the last denoised image, where a datum has 1
    deviation: float  # the noise level that the denoiser is then told of


class Scheme(NamedTuple):
    """How the steps are taken."""

    damping: float  # the fraction of ADMM's multiplier to keep; all of it is unstable with a network
    inner_steps: int  # the most steps in a fit to the data
    inner_tol: float = 0.0  # the fall in the residual that ends them sooner
    inner_rule: str = "cg"
    # The power to which the preconditioner is raised. A few steps with all of it can put large errors where
    # the operator sees little, unless it is nearly exact.
    preconditioning: float = 1.0
    momentum: float = 0.0  # the fraction of the last step that is added before the next
    warm_start: float = 0.0  # the fraction of the last fit's move with which the next one begins


class Splitting(Problem):
    """Alternates between drawing `x` towards the data and denoising it.

    Each step takes the next stage of `schedule`, which may be a generator that watches `x`. If a `response`
    is given, it preconditions the fits to the data.
    """

    def __init__(
        self,
        term: Fidelity,
        x: np.ndarray,
        denoiser: Denoiser,
        schedule: Iterator[Stage],
        scheme: Scheme,
        response: Response | None,
    ) -> None:
        self.term, self.x, self._denoiser, self._schedule = term, x, denoiser, schedule
        self._scheme, self._response = scheme, response
        self._extrapolated, self._move = x.copy(), np.zeros_like(x) if scheme.warm_start else None
        self._multiplier: np.ndarray | None = None
        self.change, self.inner_steps = 0.0, 0

    def record(self) -> dict[str, float]:
        return {"misfit": self.term.misfit(self.x), "change": self.change, "inner": self.inner_steps}

    def advance(self, step: float) -> None:
        coupling, deviation = next(self._schedule)
        self.fit(coupling)
        self.denoise(deviation)

    def fit(self, coupling: float) -> None:
        """Take the first half of a step: make the move that best trades the misfit against its own size."""
        term, scheme, weight = self.term, self._scheme, np.float32(coupling)
        fitted, move = self._extrapolated, self._move
        if move is not None:
            move *= scheme.warm_start
            fitted += move
        # Arrays are reused and freed as early as can be, since memory peaks here.
        anchor = fitted if (u := self._multiplier) is None else np.subtract(fitted, u, out=u)
        downhill = term.negative_gradient(anchor)
        self._multiplier = None
        del anchor, u
        if move is not None:
            add_multiple(downhill, -coupling, move)
            move -= fitted

        def matrix(p: np.ndarray) -> np.ndarray:
            return term.gram(p, term.weights) + weight * p

        M = None if self._response is None else self._response.inverse(weight, scheme.preconditioning)
        steps, tol = scheme.inner_steps, scheme.inner_tol
        self.inner_steps = improve(
            matrix, fitted, downhill, step=scheme.inner_rule, max_iter=steps, tol=tol, M=M
        ).iterations
        if move is not None:
            move += fitted

    def denoise(self, deviation: float) -> None:
        """Take the second half of a step. Called before any step, it denoises the starting point."""
        fitted, previous = self._extrapolated, self.x
        self.x = self._denoiser(fitted, deviation)
        self._extrapolated = self.x - previous
        self.change = float(self._extrapolated.std() / (previous.std() or 1))
        self._extrapolated *= self._scheme.momentum
        self._extrapolated += self.x
        self._multiplier = np.subtract(fitted, self.x, out=fitted)
        self._multiplier *= self._scheme.damping
