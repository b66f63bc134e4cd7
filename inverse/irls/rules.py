"""Rules that choose β from trial solves, as a position on a geometric grid.

Stein's risk estimate and cross-validation judge how well Au predicts the data, so they say little of what A
hardly sees. On an ill-posed problem, one chance peak in the noise can then draw their minimum to a β that
ruins u. The default rule takes all the larger β that the data cannot tell from the best, and among those the
one at which u changes least with β: the quasi-optimality criterion of Tikhonov and Glasko.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..descent.vectors import norm
from ..sure import parabola_minimum

RULES = ("discrepancy", "gcv", "sure")
_MAX_INDEX = 24  # the search goes at most this many grid points down from the first β, and half as many up
_PATIENCE = 2  # it ends after so many points that lower the risk by less than one variance
_SECANT_STEPS = 3
# Risks are in variances of the noise. These were tuned on Fredholm equations of the first kind.
_CHANCE_RISK = 15  # A risk this far below another may still be chance.
_DOUBTFUL_RISK = 5  # If the chosen β forgoes this much, the data may well hold more detail.
_LARGE_CHANGE = 0.04  # of the solution's size, which makes the difference between two β worth a warning
_HARMLESS_STEPS = 2  # On made-up blurs, a β so many grid points below the default did about as well.

_DOUBTFUL = "the data hint at detail that this beta smooths away; compare the result with a smaller one"
_UNSAFE = "the beta of this rule may be fitting noise; compare the result with that of the default rule"
_UNREACHABLE = "the misfit cannot fall to sigma without fitting noise, so a safe beta is used instead"


class Trial(NamedTuple):
    """The outcome of a solve for one β."""

    x: np.ndarray
    squared_residual: float
    risk: float  # in variances of the noise, up to a constant


Trials = Callable[[float], Trial]
"""Solves at a position on the grid, and remembers what it has solved."""


class Choice(NamedTuple):
    position: float
    warning: str = ""


def _explore(trials: Trials) -> tuple[int, int]:
    """Return the index of least risk, and the highest index whose risk is within chance of that."""
    low = high = best = 0
    while (
        low > -_MAX_INDEX and best - low < _PATIENCE and trials(low).risk <= trials(best).risk + _CHANCE_RISK
    ):
        low -= 1
        best = low if trials(low).risk < trials(best).risk - 1 else best
    best = min(range(low, 1), key=lambda index: trials(index).risk)
    while high < _MAX_INDEX // 2 and trials(high).risk <= trials(best).risk + _CHANCE_RISK:
        high += 1
        best = high if trials(high).risk < trials(best).risk else best
    return best, max(i for i in range(best, high + 1) if trials(i).risk <= trials(best).risk + _CHANCE_RISK)


def refined_minimum(risk: Callable[[int], float], index: int) -> float:
    """Return the position of the minimum of `risk` near `index`, by a parabola."""
    shift = parabola_minimum((-1, 0, 1), [risk(index + i) for i in (-1, 0, 1)])
    return index + float(np.clip(np.nan_to_num(shift), -0.5, 0.5))


def _least_risk(trials: Trials, index: int) -> float:
    return refined_minimum(lambda neighbour: trials(neighbour).risk, index)


def _at_misfit(trials: Trials, goal: float, lowest: int) -> float | None:
    """Return the position at which the squared residual is `goal`, or None if that is below `lowest`."""

    def excess(position: float) -> float:
        return math.log(max(trials(position).squared_residual / goal, 1e-30))

    if excess(lowest) > 0:
        return None
    high: float = next((i for i in range(lowest, _MAX_INDEX) if excess(i) > 0), math.inf)
    if high == math.inf:  # Even a constant fits the data.
        return _MAX_INDEX
    low = high - 1
    for _ in range(_SECANT_STEPS):
        position = low - excess(low) * (high - low) / (excess(high) - excess(low))
        low, high = (low, position) if excess(position) > 0 else (position, high)
    return position


def choose(trials: Trials, rule: str | None, noise_energy: float, default: float | None) -> Choice:
    """Apply a rule, or the default if it is None.

    `noise_energy` is the discrepancy principle's goal. `default` is the position of the default β, if that
    comes from a blur's spectrum and not from the trials.
    """
    best, highest = _explore(trials)
    stable = min(range(best, highest + 1), key=lambda index: norm(trials(index + 1).x - trials(index).x))
    safe = _least_risk(trials, best) if highest == best else min(stable + 0.5, highest)

    def is_far(index: int) -> bool:
        return norm(trials(index).x - trials(stable).x) > _LARGE_CHANGE * norm(trials(stable).x)

    if rule is None:
        is_doubtful = trials(stable).risk > trials(best).risk + _DOUBTFUL_RISK and is_far(best)
        return Choice(safe, _DOUBTFUL if is_doubtful else "")
    position = (
        _at_misfit(trials, noise_energy, best - 1) if rule == "discrepancy" else _least_risk(trials, best)
    )
    if position is None:
        return Choice(safe, _UNREACHABLE)
    if default is None:
        is_unsafe = position < safe and is_far(round(position))
    else:
        is_unsafe = position < default - _HARMLESS_STEPS
    return Choice(position, _UNSAFE if is_unsafe else "")
