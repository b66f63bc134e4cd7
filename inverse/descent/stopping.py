"""Stopping rules: functions from the history so far to a reason for ending, or None."""

import math
from collections.abc import Callable, Mapping, Sequence

from .result import Reason

History = Mapping[str, Sequence[float]]
Stop = Callable[[History], Reason | None]
_PERIODS, _SAME = 60, 1e-13  # a multiple of every period up to 6; a relative change that is only rounding


def below(name: str, level: float, reason: Reason = Reason.TOLERANCE) -> Stop:
    """End when the record `name` is at most `level`."""
    return lambda history: reason if history[name][-1] <= level else None


def above(name: str, level: float, reason: Reason = Reason.NOISE_LEVEL) -> Stop:
    """End when the record `name` is at least `level`."""
    return lambda history: reason if history[name][-1] >= level else None


def finite(name: str) -> Stop:
    """End when the record `name` is NaN or infinite."""
    return lambda history: None if math.isfinite(history[name][-1]) else Reason.NON_FINITE


def frozen(name: str, steps: int = _PERIODS) -> Stop:
    """End when `name` is, to rounding, what it was `steps` ago: the iteration stands still or cycles."""

    def stop(history: History) -> Reason | None:
        values = history[name]
        same = len(values) > steps and math.isclose(values[-1], values[-1 - steps], rel_tol=_SAME)
        return Reason.STALLED if same else None

    return stop


def stalled(name: str, patience: int, gain: float = 0.0) -> Stop:
    """End when `patience` steps have not lowered the best `name` by the fraction `gain`."""
    best, best_at = float("inf"), 0

    def stop(history: History) -> Reason | None:
        nonlocal best, best_at
        values = history[name]
        if len(values) == 1 or values[-1] < best - gain * abs(best):
            best, best_at = values[-1], len(values)
        return Reason.STALLED if len(values) - best_at >= patience else None

    return stop
