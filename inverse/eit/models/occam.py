"""Chooses the weight of the smooth model's penalty, on the linearised problem of each step."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...gauss_newton import GaussNewton
from .outliers import Outliers

# What the image explains for each effective unknown, over what noise would: 1 at the greatest marginal
# likelihood. Near that, the model's own errors are fitted too. Far above it, plain structure is left out.
_LEAST_EVIDENCE, _MOST_EVIDENCE = 2.5, 12.0
_AGAINST_A_GUESS = 6.0  # less evidence overrules errors that were only assumed
_OVERSTATED = 3.0  # the most that errors are taken to be too large
_AMBITION = 0.12  # of the misfit: a linearisation is not trusted to lower it further in one step
_TRIALS, _CLOSE = 8, 0.1  # weights tried in a step, and a logarithmic distance from the goal that will do
_PACE, _MOST_CHANGE = 2.0, 2.0  # logarithm of the weight for each of that distance, and in one trial
_MOST_SHARE = 0.9  # of the values that effective unknowns can use up


class _Forecast(NamedTuple):
    """Of a step at some weight."""

    misfit: float
    share: float  # effective unknowns for each value
    evidence: float


class Occam:
    """The smoothest image that fits the errors, with two guards against wrong errors.

    Whatever the errors say, the weight falls while the evidence for more structure is strong, and stops
    falling when it is weak.
    """

    def __init__(self, outliers: Outliers, values: int, knows_noise: bool) -> None:
        self._typical, self._errors = outliers.typical, outliers.errors
        self._most_evidence = _MOST_EVIDENCE if knows_noise else _AGAINST_A_GUESS
        self._probe = np.random.default_rng(0).choice([-1.0, 1.0], values)
        self._probed: np.ndarray | None = None
        self._reach, self._last_change = np.inf, 0.0  # of the weight's logarithm, in one step

    def choose(self, search: GaussNewton, laplacian: sparse.csr_array, may_seesaw: bool) -> bool:
        """Set the search's `weight`, and `guess` to its step. Return whether that stops short of the goal."""
        linear, residual = search.linearised(), search.residual.values
        gradient, probe = linear.backward(residual), linear.backward(self._probe)
        now, search.guess = self._typical(residual), None

        def forecast(weight: float) -> _Forecast:
            search.weight = weight
            search.guess = step = search.solve(
                linear, -gradient - weight * (laplacian @ search.x), search.guess
            )
            misfit = self._typical(linear.unexplained(residual + linear.forward(step)))
            x, values = search.x + step, len(residual)
            self._probed = search.solve(linear, probe, self._probed)
            share = np.clip(probe @ self._probed / values, 1e-12, _MOST_SHARE)  # Hutchinson's trace estimate
            evidence = weight * (x @ (laplacian @ x)) * (1 - share) / (share * values * misfit**2)
            return _Forecast(misfit, share, evidence)

        start = search.weight
        if not start:  # near the curvature along steepest descent, the broadest features begin to show
            assert search.M
            direction = search.M(gradient)
            curvature = np.sum(linear.unexplained(linear.forward(direction)) ** 2)
            start = self._first(forecast, float(curvature / (direction @ gradient)) / 10, now)
        least, change = _AMBITION * now, 0.0
        for trial in range(_TRIALS):
            misfit, _, evidence = forecast(start * np.exp(change))
            too_smooth = self._too_smooth(misfit, evidence)
            distance = min(too_smooth, 2 * np.log(misfit / least))
            close = abs(distance) < (_CLOSE if distance == too_smooth else 1)
            if close or trial + 1 == _TRIALS or abs(change) >= self._reach:
                break
            change -= np.clip(_PACE * distance, -_MOST_CHANGE, _MOST_CHANGE)
            change = float(np.clip(change, -self._reach, self._reach))
        if may_seesaw and change * self._last_change < 0:  # with the outliers' weights
            self._reach = abs(change) / 2
        self._last_change = change or self._last_change
        return bool(too_smooth > distance + _CLOSE)

    def _first(self, forecast: Callable[[float], _Forecast], weight: float, now: float) -> float:
        """Thin layers show only far below `weight`, and until then there is no evidence for them."""
        scores = {}
        for _ in range(_TRIALS):
            misfit, share, evidence = forecast(weight)
            scores[weight] = misfit / (1 - share)  # generalised cross-validation
            if misfit < max(now / 2 * (evidence > 1), self._errors) or share >= _MOST_SHARE:
                break
            weight /= 10
        return min(scores, key=scores.__getitem__)

    def _too_smooth(self, misfit: float, evidence: float) -> float:
        """The logarithmic distance from the goal; positive if the weight should fall."""
        excess = (misfit / self._errors) ** 2
        needed = np.clip(_LEAST_EVIDENCE / excess**0.5, 1, _LEAST_EVIDENCE)
        wanted = np.clip(excess, evidence / self._most_evidence, evidence / needed)
        return np.log(min(wanted, excess * _OVERSTATED**2))
