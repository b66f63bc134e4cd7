"""β for any operator, by trial solves: the one that is expected to predict fresh data best.

The measure is Stein's unbiased risk estimate where the noise level is known, and generalised
cross-validation where it is not. Both need the degrees of freedom, which a probe reveals.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache

import numpy as np

from ..descent.vectors import dot
from ..fidelity import Fidelity
from ..noise_level import white_noise_level
from ..operators import Identity
from ..penalties import Huber, LeastSquares, Penalty, Tukey
from ..sure import random_signs, sure, vertex
from .lagged import TUKEY_RATIO, Settings, regularise

EPSILON = 0.3  # of the noise: large beside the solver's error, and small enough to act linearly
_STRETCH, _STRETCHES = 1 << 13, 16  # of a long signal; one under twice their total is not worth cutting
_EXACT, _EXACT_BETA = 1e-6, 1e-4  # of the data's spread: noise that is only rounding, and the β for that
# The rest were tuned on the benchmark data.
LS_RUNG, _RUNG, _MOST_RUNGS = 3.0, 1.7, 12  # the ladder's ratios for least squares and for the others
_FIRST_BETA = 0.7  # times the noise level: where the ladder starts
_MOSTLY = 0.75  # of the data must be present for their patches to tell σ
_LEAST_NOISE, _MOST_NOISE = 1e-3, 0.1  # of the spread, for the probe where σ is not known
_TRIAL_CHANGE, _TRIAL_TOL, _TRIAL_STEPS = 0.02, 1e-2, 40  # a trial ends at that share of the noise, or these
_CAUTION = 0.4  # the most by which the degrees of freedom are overcharged


def lowest(risk: Callable[[int], float]) -> float:
    """Walk downhill from rung 0 of a ladder of β, and place the minimum between the rungs."""
    risk = cache(risk)
    rung, way = 0, 1 if risk(1) <= risk(0) else -1
    while abs(rung) < _MOST_RUNGS and risk(rung + way) < risk(rung):
        rung += way
    shift = vertex((-1, 0, 1), (risk(rung - 1), risk(rung), risk(rung + 1)))
    return rung + float(np.clip(np.nan_to_num(shift), -0.5, 0.5))


def probed(
    term: Fidelity, probe: np.ndarray, metric: np.ndarray, penalty: Penalty, settings: Settings
) -> Callable[[float], tuple[float, float]]:
    """From β to the `squares` and `response` that `sure` takes, for Au, each weighted by `metric`."""
    start, disturbed = term.start(), Fidelity(term.operator, term.data + EPSILON * probe, term.weights)

    def solve(beta: float) -> tuple[float, float]:
        result = regularise(term, start.copy(), penalty, beta, settings)
        # As many steps again, so that the two results differ by the probe alone.
        again = replace(settings, max_iter=result.iterations, stops_early=False)
        image = term.forward(result.x)
        shift = term.forward(regularise(disturbed, start.copy(), penalty, beta, again).x) - image
        return dot(image - term.data, metric * (image - term.data)), dot(metric * probe, shift)

    return solve


def _excerpt(term: Fidelity) -> Fidelity:
    """Stretches spread over a long signal, which tell β as well as the whole; any other data as they are."""
    length = term.data.shape[-1]
    if not term.is_diagonal or term.data.ndim != 2 or length <= 2 * _STRETCHES * _STRETCH:
        return term
    starts = np.linspace(0, length - _STRETCH, _STRETCHES, dtype=int)
    places = np.add.outer(starts, np.arange(_STRETCH)).ravel()
    weights = None if term.weights is None else term.weights[:, places]
    if weights is not None and np.count_nonzero(weights) < _STRETCH:
        return term
    return Fidelity(Identity(places.shape), term.data[:, places], weights)


def choose_by_risk(
    term: Fidelity, penalty: Penalty, settings: Settings, sigma: float | None
) -> tuple[float, float]:
    """β and σ, the noise of a datum of weight 1."""
    if isinstance(penalty, Tukey):  # its result jumps with the data, which spoils the estimate
        beta, sigma = choose_by_risk(term, Huber(), settings, sigma)
        return beta * TUKEY_RATIO, sigma
    term = _excerpt(term)
    weights = np.ones_like(term.data[:1]) if term.weights is None else term.weights
    present = weights > 0
    spread = math.sqrt(term.mean_weight) * float(term.data[np.broadcast_to(present, term.data.shape)].std())
    if sigma is None:
        level = math.sqrt(term.mean_weight) * white_noise_level(term.data[0], present[0])
        if term.is_diagonal and present.mean() > _MOSTLY and np.ptp(weights[present]) == 0:
            sigma = level
        level = min(max(level, _LEAST_NOISE * spread), _MOST_NOISE * spread)  # the data need not be smooth
    level = level if sigma is None else sigma
    mass = (float(np.mean(term.mass)) or 1.0) / settings.gradient.scales.max()  # as if the spacing were 1
    quadratic = isinstance(penalty, LeastSquares)
    if not spread or level <= _EXACT * spread:  # the penalty only fills in what exact data leave open
        return _EXACT_BETA * (mass if quadratic else math.sqrt(mass) * (spread or 1.0)), level

    signs = random_signs(term.data.shape, 0).astype(term.data.dtype)
    probe = level * signs * present / np.sqrt(np.where(present, weights, 1))
    tol = min(_TRIAL_CHANGE * level / spread, _TRIAL_TOL) * (_TRIAL_TOL if quadratic else 1)
    rough = replace(settings, tol=tol, max_iter=_TRIAL_STEPS, inner_tol=tol if quadratic else None)
    first, ratio = (mass, LS_RUNG) if quadratic else (_FIRST_BETA * level * math.sqrt(mass), _RUNG)
    solve = probed(term, probe, weights, penalty, rough)

    @cache
    def trial(rung: int) -> tuple[float, float]:
        """The risk, and the noise level that the residual implies."""
        squares, response = solve(first * ratio**rung)
        freedom = response / (EPSILON * level**2)
        implied = math.sqrt(squares / max(term.count - freedom, 1))
        # Under a smoothing operator the risk is flat towards small β, where the solution is ruined.
        caution = 1 if term.is_diagonal else 1 + _CAUTION * max(1 - freedom / term.count, 0) ** 2
        if sigma is not None:
            return sure(squares, caution * response, EPSILON), sigma
        freedom *= caution
        if freedom >= term.count:  # the data are interpolated: all that is known is that more β is better
            return 1e150 / 2.0**rung, implied
        return squares / (1 - freedom / term.count) ** 2, implied

    rung = lowest(lambda rung: trial(rung)[0])
    return first * ratio**rung, trial(round(rung))[1]
