"""What a descent run tells its caller, while it runs and when it ends."""

import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np


class Reason(StrEnum):
    """Why a run ended. Members compare equal to their strings."""

    TOLERANCE = "tolerance"
    NOISE_LEVEL = "noise level"
    STATIONARY = "stationary"
    MAX_ITER = "iteration limit"
    STALLED = "stalled"
    DIVERGED = "diverged"
    INDEFINITE = "non-positive curvature"
    NON_FINITE = "non-finite value"
    LINE_SEARCH = "line search failed"
    WRONG_GRADIENT = "wrong gradient"
    CALLBACK = "stopped by callback"

    @property
    def is_success(self) -> bool:
        return self in (Reason.TOLERANCE, Reason.NOISE_LEVEL, Reason.STATIONARY)


class ConvergenceWarning(UserWarning):
    """A function that returns a bare array did not converge."""


@dataclass(frozen=True)
class State:
    """What a callback sees after each step. `x` is the result so far, and may be live: copy it to keep it.

    `values` has the "step" just taken, the norm of the "residual", and the solver's other records.
    """

    x: np.ndarray = field(repr=False)
    iteration: int
    values: Mapping[str, float]


class LateState(State):
    """Where `x` costs more than a step, a function makes it when it is first read."""

    def __init__(
        self, x: np.ndarray | Callable[[], np.ndarray], iteration: int, values: Mapping[str, float]
    ) -> None:
        vars(self).update(_x=x, iteration=iteration, values=values)

    @property
    def x(self) -> np.ndarray:  # type: ignore[override]
        if callable(make := vars(self)["_x"]):
            vars(self)["_x"] = make()
        return vars(self)["_x"]

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return State, (self.x, self.iteration, self.values)


def show_late(
    callback: Callable[[State], object],
    x: Callable[[], np.ndarray],
    iteration: int,
    values: Mapping[str, float],
) -> None:
    """Call back with a `LateState`. If that is kept, its `x` is made before the run moves on."""
    state = LateState(x, iteration, values)
    alive = weakref.ref(state)
    try:
        callback(state)
    finally:
        del state
        if kept := alive():
            kept.x  # noqa: B018


@dataclass(frozen=True)
class Result:
    """The end of a run.

    `history["step"]` has one entry a step. The problem's own records (such as "residual") have one
    more, as entry 0 describes the start.
    """

    x: np.ndarray = field(repr=False)
    iterations: int
    converged: bool
    reason: Reason
    history: Mapping[str, np.ndarray] = field(repr=False)
