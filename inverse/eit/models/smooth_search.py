"""Fits the smooth model by Gauss-Newton, and chooses the penalty's weight on the linearised problem."""

from typing import Any

import numpy as np

from ..._checks import number
from ...descent import Reason, Result, constant
from ...descent.loop import Callback, Halt, Seed, descend
from ...descent.names import Step
from ...descent.result import show_late
from ...descent.stopping import History
from ...gauss_newton import GaussNewton, Linearised
from ...penalties import LeastSquares, Penalty, penalty_for
from ..bodies import clean, pixel_size
from ..forward import Experiment, Response, discretise
from ..misfit import Misfit, rms
from ..survey import Survey
from .picture import Picture, sensitivity_of
from .smooth import LogConductivity, Quadratic, inverse_of, lagged_laplacian

INNER, COSTLY_INNER = 100, 12  # inner steps at most, where products are cheap and where they cost solves
_TOLERANCE = 0.01  # of the inner steps
_ASSUMED, _ANOMALY_SHARE = 3.0, 0.1  # errors where none are given: the field's 3%, or this much of a weak anomaly
_STEEP = 2.5  # slope of the L-curve: while roughness buys so much misfit, the errors were overstated
_AMBITION = 0.2  # of the misfit: a linearisation is not trusted to lower it further in one step
_TRIALS, _CLOSE = 8, 0.05  # weights tried in a step, and a logarithmic distance from the goal that will do
_PACE, _MOST_CHANGE = 1.5, 1.5  # logarithm of the weight for each of that distance, and in one trial
_SETTLED, _BLOCKY_SETTLED = 0.05, 0.015  # a change of the image, over its contrast, that ends the run
_FAINTEST = 0.01  # logarithm of the least contrast that is labelled
KNEE = 1e-4  # of the potentials: smaller differences of them are not compared as logarithms
_CLIP = 3.0  # times the errors, or the typical residual: an outlier counts as no more


def find_image(
    survey: Survey,
    reference: Survey | None,
    cells: int | None,
    max_iter: int,
    callback: Callback | None,
    *,
    penalty: str | Penalty | None,
    weight: float | None,
    inner: int | None,
    **options: Any,
) -> "tuple[Result, SmoothSearch]":
    """The `options` are the other keywords of `SmoothSearch`."""
    shape = penalty_for(penalty or "ls")
    weight = None if weight is None else number("weight", weight)
    experiment = Experiment(discretise(survey, cells, coarse=True), survey, inner or COSTLY_INNER, reference)
    misfit = Misfit(experiment, reference, knee=KNEE)
    search = SmoothSearch(experiment, misfit, penalty=shape, weight=weight, inner=inner, **options)
    watch = (
        (lambda state: show_late(callback, search.resistivity, state.iteration, state.values))
        if callable(callback)
        else callback
    )
    return descend(search, constant(1.0), [search.stop], max_iter=max_iter, callback=watch), search


class SmoothSearch(GaussNewton):
    """Occam's inversion: the smoothest image that fits the errors, with two guards against wrong errors.

    The weight falls further while the L-curve is steep. It never falls below the one of greatest marginal
    likelihood, where the image would begin to fit noise.
    """

    model: LogConductivity
    prediction: Response

    def __init__(
        self,
        experiment: Experiment,
        misfit: Misfit,
        *,
        penalty: Penalty,
        weight: float | None,
        step: Step,
        inner: int | None,
        rng: Seed,
    ) -> None:
        self.experiment, self.misfit, self._shape, self._given = experiment, misfit, penalty, weight
        self.region = region = experiment.domain.region()
        to_cells = (experiment.domain.to_cells @ region.spread).tocsr()
        flat = LogConductivity(to_cells, to_cells.T.tocsr(), np.zeros(to_cells.shape[1]))
        self.laplacian = lagged_laplacian(region, penalty, flat.x)
        super().__init__(
            experiment.at,
            lambda data: self.misfit.fit(data),
            lambda model: Quadratic(self.laplacian, model.x),
            flat,
            weight=weight or 0.0,
            inner=inner or (INNER if experiment.reciprocal else COSTLY_INNER),
            step=step,
            M=inverse_of(self.laplacian, region),
            rng=rng,
            prediction=misfit.uniform,
        )
        self.tolerance, self._plain_weights = _TOLERANCE, misfit.weights
        assumed = min(_ASSUMED, _ANOMALY_SHARE * misfit.size(self.residual))
        self.errors = 1.0 if misfit.knows_noise else max(assumed, misfit.noise_floor)
        self._probe = np.random.default_rng(0).choice([-1.0, 1.0], len(self.residual.values))
        self._probed: np.ndarray | None = None
        self._steps, self._settled = 0, False

    def record(self) -> dict[str, float]:
        return {
            "misfit": self.misfit.size(self.residual),
            "residual": float(np.linalg.norm(self.residual.values)),
            "pde_solves": self.experiment.solves,
            "weight": self.weight,
        }

    def stop(self, history: History) -> Reason | None:
        if self.misfit.at_noise_level(self.residual) and (self._settled or not (self._steps or self._given)):
            return Reason.NOISE_LEVEL
        return Reason.STALLED if self._settled else None

    def advance(self, step: float) -> float:
        blocky = not isinstance(self._shape, LeastSquares)
        if self._steps > 1:  # before that, the largest residuals are the signal
            self.misfit.discount_outliers(self.residual)
        if blocky and self._steps:
            self.laplacian = lagged_laplacian(self.region, self._shape, self.x)
            self.M = inverse_of(self.laplacian, self.region)
        self.move_to(self.model, self.prediction)
        held_back = not self._given and self._choose_weight()
        before = self.x
        try:
            step = super().advance(step)
        except Halt:
            step = 0.0
        self._steps += 1
        moved = np.std(self.x - before) > (_BLOCKY_SETTLED if blocky else _SETTLED) * np.std(self.x)
        self._settled = not step or not (moved or held_back or (blocky and self._steps == 1))
        return step

    def _choose_weight(self) -> bool:
        """Set `weight`, and `guess` to its step. Return whether the step stops short of the goal."""
        linear = Linearised(self.model, self.prediction, self.residual)
        gradient, probe = linear.backward(self.residual.values), linear.backward(self._probe)
        if not self.weight:  # the curvature along steepest descent, at which the broadest features begin to show
            direction = self.M(gradient)
            curvature = np.sum(linear.unexplained(linear.forward(direction)) ** 2)
            self.weight = float(curvature / (direction @ gradient)) / 10
        least, self.guess = _AMBITION * self._typical(self.residual.values), None
        for trial in range(_TRIALS):
            self.guess = self.solve(linear, -gradient - self.weight * (self.laplacian @ self.x), self.guess)
            residual, x = linear.unexplained(self.residual.values + linear.forward(self.guess)), self.x + self.guess
            slope = self.weight * (x @ (self.laplacian @ x)) / (residual @ residual)
            typical = self._typical(residual)
            too_smooth = np.log(max((typical / self.errors) ** 2, slope / _STEEP))
            if slope < _STEEP:
                # MacKay's condition, with the effective number of unknowns from one random probe
                self._probed = self.solve(linear, probe, self._probed)
                fitted = np.clip(probe @ self._probed / len(residual), 1e-9, 0.9)
                too_smooth = min(too_smooth, np.log(slope * (1 - fitted) / fitted))
            distance = min(too_smooth, 2 * np.log(typical / least))
            if DEBUG: print(f"   w {self.weight:.3g} typ {typical:.3g} slope {slope:.3g} d {too_smooth:.2f} {distance:.2f}")
            if abs(distance) < (_CLOSE if distance == too_smooth else 1) or trial + 1 == _TRIALS:
                break
            self.weight *= float(np.exp(-np.clip(_PACE * distance, -_MOST_CHANGE, _MOST_CHANGE)))
        return bool(too_smooth > distance + _CLOSE)

    def resistivity(self) -> np.ndarray:
        domain = self.experiment.domain
        logs = domain.rasterise(self.region.spread @ self.x)
        return np.where(domain.inside, self.residual.fitted * np.exp(-logs), np.nan)

    def _typical(self, residual: np.ndarray) -> float:
        """The root mean square in units of the errors, with outliers cut down."""
        sizes = np.abs(residual * self._plain_weights / self.misfit.weights)
        return rms(np.minimum(sizes, _CLIP * max(1.48 * float(np.median(sizes)), self.errors)))
DEBUG=False


def picture_of_smooth(search: SmoothSearch) -> Picture:
    """The image, and as its bodies whatever stands out from the median by half as much as the most."""
    experiment, residual = search.experiment, search.residual
    domain, resistivity = experiment.domain, search.resistivity()
    sigma, floor = search.model.coefficients, search.misfit.noise_floor
    seen = sensitivity_of(experiment, search.prediction, sigma, residual, floor)
    visible = domain.inside if seen is None or not np.any(seen > 1) else seen > 1
    background = float(np.median(resistivity[visible]))
    logs = np.log(resistivity / background, out=np.zeros(visible.shape), where=visible)
    level = max(np.abs(logs).max() / 2, _FAINTEST)
    labels = clean(np.array([logs > level, logs < -level]), domain.speck**logs.ndim / pixel_size(domain.axes))
    contrasts = [np.abs(logs[labels == label]).max(initial=0.0) for label in (1, 2)]
    return Picture(resistivity, labels, background, np.exp(contrasts), search.misfit, residual, seen)
