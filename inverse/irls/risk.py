"""The choice of β for any operator: trial solves find the β that is expected to predict fresh data best.

The criterion is Stein's unbiased risk estimate if the noise level is known, and generalised cross-validation
if it is not. Both need the degrees of freedom of the fit, which are estimated by solving again with a random
probe added to the data. The trial values of β form a geometric grid, on which `rules` choose.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from ..descent.vectors import dot
from ..fidelity import Fidelity
from ..noise_level import white_noise_along_lines, white_noise_level
from ..operators import Identity
from ..penalties import Huber, LeastSquares, Penalty, Tukey
from ..sure import random_signs
from .inner import NEARLY_COMPLETE_FRACTION
from .lagged import TUKEY_RATIO, Settings, regularise
from .rules import Trial, choose, refined_minimum
from .spectrum import choose_beta_from_spectrum

# The size of the probe relative to the noise: large beside the solver's error, yet small enough to act
# linearly.
PROBE_EPSILON = 0.3
# A long signal is represented by a few segments, if it is more than twice as long as all of them together.
_SEGMENT_LENGTH = 1 << 13
_SEGMENT_COUNT = 16
_NOISELESS_LEVEL = 1e-6  # noise below this fraction of the data's standard deviation is only rounding
_NOISELESS_BETA = 1e-4  # the relative β for such data

# The constants below were tuned on the benchmark data.
LS_BETA_RATIO = 3.0  # the ratio between neighbouring trial values of β, for least squares
_BETA_RATIO = 1.7  # the same ratio for the other penalties
_OPERATOR_BETA_RATIO = 2.5  # and for those under an operator, where trials cost more
_MAX_GRID_INDEX = 12  # the search goes at most this many grid points from the first β
_FIRST_BETA_PER_NOISE = 0.7  # the first trial β over the noise level
# σ is measured from patches only if more than this fraction of the data is present
_MIN_PRESENT_FRACTION = 0.75
# If σ is not known, the probe's noise level is kept between these fractions of the data's standard deviation.
_MIN_PROBE_LEVEL = 1e-3
_MAX_PROBE_LEVEL = 0.1
_TRIAL_CHANGE_PER_NOISE = 0.02  # a trial solve ends when a step changes u by this fraction of the noise
_MAX_TRIAL_TOL = 1e-2
_MAX_TRIAL_STEPS = 40
# A trial that goes on from another takes few outer steps, but thorough ones, or it would hardly move.
_OPERATOR_TRIAL: dict[str, Any] = {"tol": 3e-3, "max_iter": 10, "inner": 20}
_MAX_DOF_INFLATION = 0.4  # the degrees of freedom are overstated by up to this fraction, for safety
_FEW_DOF = 30  # but not the first so many, for which the default rule is guard enough


def find_minimum_index(risk: Callable[[int], float]) -> float:
    """Return the fractional grid index at which `risk(index)` has a local minimum.

    Walk downhill over the integers from index 0, then interpolate between them by a parabola.
    """
    risk = cache(risk)
    index, direction = 0, 1 if risk(1) <= risk(0) else -1
    while abs(index) < _MAX_GRID_INDEX and risk(index + direction) < risk(index):
        index += direction
    return refined_minimum(risk, index)


def _solve_with_probe(
    term: Fidelity,
    probe: np.ndarray,
    risk_weights: np.ndarray,
    starts: np.ndarray,
    penalty: Penalty,
    beta: float,
    settings: Settings,
) -> tuple[float, float]:
    """Move the two `starts` to the solutions without and with `probe` added to the data.

    Return the squared residual and the probe's response, as `sure` takes them. Both are measured on Au, and
    weighted by `risk_weights`.
    """
    result = regularise(term, starts[0], penalty, beta, settings)
    # Take the same number of steps, so that the two results differ only because of the probe.
    same_steps = replace(settings, max_iter=result.iterations, stops_early=False)
    perturbed = Fidelity(term.operator, term.data + PROBE_EPSILON * probe, term.weights)
    perturbed.mass = term.mass
    predicted = term.forward(result.x)
    shift = term.forward(regularise(perturbed, starts[1], penalty, beta, same_steps).x) - predicted
    squared_residual = dot(predicted - term.data, risk_weights * (predicted - term.data))
    return squared_residual, dot(risk_weights * probe, shift)


def make_probed_solver(
    term: Fidelity, probe: np.ndarray, risk_weights: np.ndarray, penalty: Penalty, settings: Settings
) -> Callable[[float], tuple[float, float]]:
    """Return a function of β that gives the squared residual and the response to `probe`, for `sure`."""
    start = term.initial_guess()
    return lambda beta: _solve_with_probe(
        term, probe, risk_weights, np.stack([start] * 2), penalty, beta, settings
    )


def _shorten_long_signal(term: Fidelity) -> Fidelity:
    """Cut a long 1D signal down to evenly spread segments, which determine β as well as the whole does.

    Any other data term is returned unchanged.
    """
    length = term.data.shape[-1]
    if not term.is_identity or term.data.ndim != 2 or length <= 2 * _SEGMENT_COUNT * _SEGMENT_LENGTH:
        return term
    starts = np.linspace(0, length - _SEGMENT_LENGTH, _SEGMENT_COUNT, dtype=int)
    indices = np.add.outer(starts, np.arange(_SEGMENT_LENGTH)).ravel()
    weights = None if term.weights is None else term.weights[:, indices]
    if weights is not None and np.count_nonzero(weights) < _SEGMENT_LENGTH:
        return term
    return Fidelity(Identity(indices.shape), term.data[:, indices], weights)


class _Grid:
    """Trial solves at β = `first_beta` · `ratio` ** position, each of which is made only once.

    The risk is Stein's if `sigma` is given, and otherwise that of cross-validation. `noise_level` sets the
    size of the probe and of the first β. If `is_guarded`, the degrees of freedom are overstated.
    """

    def __init__(
        self,
        term: Fidelity,
        penalty: Penalty,
        settings: Settings,
        sigma: float | None,
        noise_level: float,
        data_std: float,
        is_guarded: bool,
    ) -> None:
        self._term, self._penalty, self._sigma, self._noise_level = term, penalty, sigma, noise_level
        self._inflation = _MAX_DOF_INFLATION * (is_guarded and not term.is_identity)
        self._weights = weights = np.ones_like(term.data[:1]) if term.weights is None else term.weights
        signs = random_signs(term.data.shape, 0).astype(term.data.dtype)
        self._probe = noise_level * signs * (weights > 0) / np.sqrt(np.where(weights > 0, weights, 1))
        self._start = np.stack([term.initial_guess()] * 2)
        self._solved: dict[float, tuple[Trial, np.ndarray, float]] = {}

        mass, quadratic = _unit_mass(term, settings), isinstance(penalty, LeastSquares)
        self.first_beta = mass if quadratic else _FIRST_BETA_PER_NOISE * noise_level * math.sqrt(mass)
        self.ratio = LS_BETA_RATIO if quadratic else _BETA_RATIO if term.is_identity else _OPERATOR_BETA_RATIO
        tol = min(_TRIAL_CHANGE_PER_NOISE * noise_level / data_std, _MAX_TRIAL_TOL)
        if quadratic:
            tol = max(tol * _MAX_TRIAL_TOL, 0 if term.is_identity else settings.tol)
            self._settings = replace(settings, tol=tol, max_iter=_MAX_TRIAL_STEPS, inner_tol=tol)
        elif term.is_identity:
            self._settings = replace(settings, tol=tol, max_iter=_MAX_TRIAL_STEPS, inner_tol=None)
        else:
            self._settings = replace(settings, inner_tol=None, **_OPERATOR_TRIAL)

    def __call__(self, position: float) -> Trial:
        if position not in self._solved:
            self._solved[position] = self._solve(position)
        return self._solved[position][0]

    def implied_sigma(self, position: float) -> float:
        """Return the noise level that the residual implies, at the nearest position that has been solved."""
        return self._solved[self._nearest(position)][2]

    def _nearest(self, position: float) -> float:
        return min(self._solved, key=lambda solved: abs(solved - position))

    def _solve(self, position: float) -> tuple[Trial, np.ndarray, float]:
        term, beta = self._term, self.first_beta * self.ratio**position
        # Denoising converges in a few steps from the data. Anything else goes on from the nearest trial.
        is_fresh = term.is_identity or not self._solved
        pair = (self._start if is_fresh else self._solved[self._nearest(position)][1]).copy()
        squared_residual, response = _solve_with_probe(
            term, self._probe, self._weights, pair, self._penalty, beta, self._settings
        )
        dof = response / (PROBE_EPSILON * self._noise_level**2)
        implied_sigma = math.sqrt(squared_residual / max(term.count - dof, 1))
        # Under a smoothing operator the risk is flat towards small β, where the solution is ruined.
        dof += self._inflation * max(1 - dof / term.count, 0) ** 2 * max(dof - _FEW_DOF, 0)
        if self._sigma is not None:
            risk = squared_residual / self._sigma**2 + 2 * dof
        elif dof < term.count and squared_residual:
            risk = term.count * math.log(squared_residual / (1 - dof / term.count) ** 2)
        else:  # The fit interpolates the data, so all that is known is that a larger β is better.
            risk = 1e150 / 2.0**position
        return Trial(pair[0], squared_residual, risk), pair, implied_sigma


def _unit_mass(term: Fidelity, settings: Settings) -> float:
    """Return the mean diagonal of AᵀWA, as it would be if the spacing were 1."""
    if (mass := float(np.mean(term.mass))) < 0:
        raise ValueError("the operator's adjoint is wrong: A'A has a negative diagonal")
    return (mass or 1.0) / settings.gradient.scales.max()


def choose_beta(
    term: Fidelity, penalty: Penalty, settings: Settings, sigma: float | None, rule: str | None
) -> tuple[float, float, str]:
    """Return the β that `rule` chooses, the noise level σ of a datum of weight 1, and any warning."""
    if rule == "gcv" and sigma is not None:  # The point of this rule is that a wrong σ cannot mislead it.
        beta, _, warning = choose_beta(term, penalty, settings, None, rule)
        return beta, sigma, warning
    # Tukey's result is discontinuous in the data, which spoils the trials, so they use Huber's penalty.
    tried, factor = (Huber(), TUKEY_RATIO) if isinstance(penalty, Tukey) else (penalty, 1)
    spectral_beta, has_holes = None, term.count <= NEARLY_COMPLETE_FRACTION * term.data.size
    if term.is_convolution and not term.is_identity and not has_holes:
        choice = choose_beta_from_spectrum(term, settings.gradient.scales, sigma)
        if rule is None:
            return choice.beta(penalty), choice.sigma, ""
        spectral_beta, sigma = choice.beta(penalty) / factor, None if rule == "gcv" else choice.sigma
    beta, sigma, warning = _choose_by_risk(term, tried, settings, sigma, rule, spectral_beta)
    return beta * factor, sigma, warning


def _choose_by_risk(
    term: Fidelity,
    penalty: Penalty,
    settings: Settings,
    sigma: float | None,
    rule: str | None,
    spectral_beta: float | None,
) -> tuple[float, float, str]:
    """Do the work of `choose_beta` by trial solves. `spectral_beta` is the default β, for a blur."""
    term = _shorten_long_signal(term)
    weights = np.ones_like(term.data[:1]) if term.weights is None else term.weights
    present = weights > 0
    data_std = math.sqrt(term.mean_weight) * float(term.data[np.broadcast_to(present, term.data.shape)].std())
    if sigma is None:
        noise_level = math.sqrt(term.mean_weight) * (
            white_noise_level(term.data[0], present[0])
            if term.is_identity
            else white_noise_along_lines(term.data)
        )
        is_measurable = present.mean() > _MIN_PRESENT_FRACTION and np.ptp(weights[present]) == 0
        if term.is_identity and is_measurable and rule != "gcv":
            sigma = noise_level
        elif rule in ("discrepancy", "sure"):
            raise ValueError(f"the rule {rule!r} needs sigma, which cannot be measured in these data")
        # The data need not be smooth, so the estimate may be far off.
        noise_level = min(max(noise_level, _MIN_PROBE_LEVEL * data_std), _MAX_PROBE_LEVEL * data_std)
    noise_level = noise_level if sigma is None else sigma
    # With exact data, the penalty only fills in what the data leave undetermined.
    if not data_std or noise_level <= _NOISELESS_LEVEL * data_std:
        mass = _unit_mass(term, settings)
        scale = mass if isinstance(penalty, LeastSquares) else math.sqrt(mass) * (data_std or 1.0)
        return _NOISELESS_BETA * scale, noise_level, ""

    grid = _Grid(term, penalty, settings, sigma, noise_level, data_std, rule is None)
    if term.is_identity and rule is None:  # Nothing is hidden from the risk, so its minimum needs no guard.
        position, warning = find_minimum_index(lambda index: grid(index).risk), ""
    else:
        default = None if spectral_beta is None else math.log(spectral_beta / grid.first_beta, grid.ratio)
        position, warning = choose(grid, rule, term.count * noise_level**2, default)
    sigma = grid.implied_sigma(position) if sigma is None else sigma
    return grid.first_beta * grid.ratio**position, sigma, warning
