"""Fits the smooth model by Gauss-Newton, and chooses the penalty's weight on the linearised problem."""

import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np

from ..._checks import count, number
from ...descent import Reason, Result, constant
from ...descent.loop import Callback, Halt, Seed, descend
from ...descent.names import Step, method_for
from ...descent.result import show_late
from ...descent.stopping import History
from ...gauss_newton import GaussNewton, Linearised
from ...penalties import LeastSquares, Penalty, penalty_for
from ..forward import Experiment, Response, discretise
from ..forward.network import Solve
from ..misfit import Misfit, rms, robust_deviation
from ..survey import Survey
from .smooth import LogConductivity, Roughness, Tabulated, inverse_of, lagged_laplacian

_INNER, _BOX_INNER = 100, 12  # inner steps at most; in a box each product costs as much as a solve
_TOLERANCE = 0.01  # of the inner steps
_ASSUMED, _ANOMALY_SHARE = 3.0, 0.1  # errors, if none are given: the field's 3%, or this of a weak anomaly
# What the image explains for each effective unknown, over what noise would: 1 at the greatest marginal
# likelihood. Near that, the model's own errors are fitted too. Far above it, plain structure is left out.
_LEAST_EVIDENCE, _MOST_EVIDENCE = 2.5, 12.0
_AGAINST_A_GUESS = 6.0  # less evidence overrules errors that were only assumed
_OVERSTATED = 3.0  # the most that errors are taken to be too large
_AMBITION = 0.12  # of the misfit: a linearisation is not trusted to lower it further in one step
_TRIALS, _CLOSE = 8, 0.1  # weights tried in a step, and a logarithmic distance from the goal that will do
_PACE, _MOST_CHANGE = 2.0, 2.0  # logarithm of the weight for each of that distance, and in one trial
_SETTLED, _BLOCKY_SETTLED = 0.05, 0.015  # a change of the image, over its contrast, that ends the run
_STALL, _LEAP = 0.02, 0.3  # so does a gain of this share of the objective, but never this of the misfit
_EARLY, _EARLY_SHARE = 2, 0.9  # for so many steps large residuals are signal, and this share is no outlier
_MOST_SHARE = 0.9  # of the values that effective unknowns can use up
_AT_ONE = 0.6  # of the squared misfit: an electrode whose readings have so much is named
_WORTH_TELLING = 0.7  # the share of the misfit that is left without the outliers
KNEE = 5e-4  # of the potentials: smaller differences of them are not compared as logarithms
_OUTLIER, _GROSS = 3.0, 12.0  # deviations from which a residual's pull grows no more, and from which it fades


def find_image(
    survey: Survey,
    reference: Survey | None,
    *,
    penalty: str | Penalty | None = None,
    weight: float | None = None,
    step: Step = "cg",
    inner: int | None = None,
    cells: int | None = None,
    max_iter: int = 50,
    rng: Seed = None,
    callback: Callback | None = None,
) -> "tuple[Result, SmoothSearch]":
    """The arguments are those of `reconstruct`."""
    method_for(step)
    shape, max_iter = penalty_for(penalty or "ls"), count("max_iter", max_iter)
    inner = None if inner is None else count("inner", inner, least=1)
    weight = None if weight is None else number("weight", weight)
    experiment = Experiment(
        discretise(survey, cells, coarse=True), survey, 1 if survey.geometry == "box" else _INNER, reference
    )
    options: dict[str, Any] = {"penalty": shape, "step": step, "inner": inner, "rng": rng}
    first = None
    if reference and survey.geometry == "half-space":  # its layers decide where the current goes
        before = copy.copy(experiment)
        before.survey = reference
        first = SmoothSearch(before, Misfit(before, None, KNEE), weight=None, **options)
        # In 3D one step must do. Finer detail matters little to a ratio, and slows every later solve.
        descend(
            first, constant(1.0), [first.stop], max_iter=max_iter if survey.is_profile else min(max_iter, 1)
        )
        experiment.start, experiment.solves = first.model.coefficients, before.solves
    search = SmoothSearch(experiment, Misfit(experiment, reference, KNEE), weight=weight, **options)
    if first:
        search.before, search.uniform = first.x, first.uniform
    watch = (
        (lambda state: show_late(callback, search.resistivity, state.iteration, state.values))
        if callable(callback)
        else callback
    )
    return descend(search, constant(1.0), [search.stop], max_iter=max_iter, callback=watch), search


class SmoothSearch(GaussNewton):
    """Occam's inversion: the smoothest image that fits the errors, with two guards against wrong errors.

    Whatever the errors say, the weight falls while the evidence for more structure is strong, and stops
    falling when it is weak.
    """

    model: LogConductivity
    prediction: Response
    M: Solve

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
        flat = LogConductivity(to_cells, to_cells.T.tocsr(), np.zeros(to_cells.shape[1]), experiment.start)
        self.before = flat.x  # the reference's image
        self.uniform = misfit.uniform.data  # the values of a uniform body
        self.laplacian = lagged_laplacian(region, penalty, flat.x)
        super().__init__(
            experiment.at,
            misfit.fit,
            lambda model: Roughness(self.laplacian, model.x),
            flat,
            weight=weight or 0.0,
            inner=inner or (_BOX_INNER if experiment.survey.geometry == "box" else _INNER),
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
        self._reach, self._last_change = np.inf, 0.0  # of the weight's logarithm, in one step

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
        if not self._steps:  # one wrong reading with a small error must not set the background
            self.misfit.weights = np.minimum(self._plain_weights, np.median(self._plain_weights))
            self.move_to(self.model, self.prediction)
        self._discount_outliers()
        if blocky and self._steps:
            self.laplacian = lagged_laplacian(self.region, self._shape, self.x)
            self.M = inverse_of(self.laplacian, self.region)
        self.move_to(self.model, self.prediction)
        stored = self.experiment.domain.reciprocal
        self._linear = (Tabulated if stored else Linearised)(self.model, self.prediction, self.residual)
        held_back = not self._given and self._choose_weight()
        before, objective, misfit = self.x, self.objective(), self.misfit.size(self.residual)
        try:
            step = super().advance(step)
        except Halt:
            step = 0.0
        self._steps += 1
        moved = np.std(self.x - before) > (_BLOCKY_SETTLED if blocky else _SETTLED) * np.std(self.x)
        moved &= blocky or self.objective() < (1 - _STALL) * objective
        moved |= self.misfit.size(self.residual) < (1 - _LEAP) * misfit
        self._settled = not step or not (moved or held_back or (blocky and self._steps == 1))
        return step

    def linearised(self) -> Linearised:
        return self._linear

    def _choose_weight(self) -> bool:
        """Set `weight`, and `guess` to its step. Return whether the step stops short of the goal."""
        linear = self.linearised()
        gradient, probe = linear.backward(self.residual.values), linear.backward(self._probe)
        now, self.guess = self._typical(self.residual.values), None

        def foreseen() -> tuple[float, float, float]:
            """At the present weight: the misfit, the effective unknowns for each value, and the evidence."""
            self.guess = self.solve(linear, -gradient - self.weight * (self.laplacian @ self.x), self.guess)
            typical = self._typical(linear.unexplained(self.residual.values + linear.forward(self.guess)))
            x, values = self.x + self.guess, len(self._probe)
            self._probed = self.solve(linear, probe, self._probed)
            share = np.clip(probe @ self._probed / values, 1e-12, _MOST_SHARE)  # Hutchinson's trace estimate
            return (
                typical,
                share,
                self.weight * (x @ (self.laplacian @ x)) * (1 - share) / (share * values * typical**2),
            )

        if not self.weight:  # near the curvature along steepest descent, the broadest features begin to show
            direction = self.M(gradient)
            curvature = np.sum(linear.unexplained(linear.forward(direction)) ** 2)
            self.weight = float(curvature / (direction @ gradient)) / 10
            # Thin layers show only far below that, and until then there is no evidence for them.
            scores = {}
            for _ in range(_TRIALS):
                typical, share, evidence = foreseen()
                scores[self.weight] = typical / (1 - share)  # generalised cross-validation
                if typical < max(now / 2 * (evidence > 1), self.errors) or share >= _MOST_SHARE:
                    break
                self.weight /= 10
            self.weight = min(scores, key=scores.__getitem__)
        least, start, change = _AMBITION * now, self.weight, 0.0
        most = _MOST_EVIDENCE if self.misfit.knows_noise else _AGAINST_A_GUESS
        for trial in range(_TRIALS):
            typical, _, evidence = foreseen()
            excess = (typical / self.errors) ** 2
            needed = np.clip(_LEAST_EVIDENCE / excess**0.5, 1, _LEAST_EVIDENCE)
            wanted = np.clip(excess, evidence / most, evidence / needed)
            too_smooth = np.log(min(wanted, excess * _OVERSTATED**2))
            distance = min(too_smooth, 2 * np.log(typical / least))
            if abs(distance) < (_CLOSE if distance == too_smooth else 1) or trial + 1 == _TRIALS:
                break
            if abs(change) >= self._reach:
                break
            change -= np.clip(_PACE * distance, -_MOST_CHANGE, _MOST_CHANGE)
            change = float(np.clip(change, -self._reach, self._reach))
            self.weight = start * np.exp(change)
        if self._steps > _EARLY and change * self._last_change < 0:  # it and the outliers' weights may seesaw
            self._reach = abs(change) / 2
        self._last_change = change or self._last_change
        return bool(too_smooth > distance + _CLOSE)

    def freeze(self) -> None:
        """Keep the weight, and invert the Hessian of a uniform body (by Woodbury), for `restarted` to use."""
        self._given = self.weight = self.weight or 1.0  # any will do if no frame differs from the reference
        self.misfit.weights = self._plain_weights
        self.move_to(replace(self.model, x=np.zeros_like(self.x)), self.misfit.uniform)
        linear, smooth = Linearised(self.model, self.prediction, self.residual), self.M
        rows = np.array([linear.backward(unit) for unit in np.eye(len(self._probe))])
        images = smooth(rows.T)
        images = np.linalg.solve(rows @ images + self.weight * np.eye(len(rows)), images.T)

        def inverse(gradient: np.ndarray) -> np.ndarray:
            image = smooth(gradient)
            return image - (rows @ image) @ images

        self.M, self.guess, self._steps, self._settled = inverse, None, 0, False

    def restarted(self, experiment: Experiment, misfit: Misfit) -> Self:
        """A frozen search on other values of the same measurements."""
        search = copy.copy(self)
        search.experiment, search.misfit, search._plain_weights = experiment, misfit, misfit.weights
        search._forward, search._misfit = experiment.at, misfit.fit
        search.move_to(self.model, self.prediction)
        return search

    def resistivity(self) -> np.ndarray:
        return self._picture(self.before + self.x)

    def change(self) -> np.ndarray | None:
        before = self.misfit.background_before
        return None if np.isnan(before) else self._picture(self.x) / before

    def _picture(self, x: np.ndarray) -> np.ndarray:
        domain = self.experiment.domain
        logs = domain.rasterise(self.region.spread @ x)
        return np.where(domain.inside, self.residual.fitted * np.exp(-logs), np.nan)

    def outliers(self) -> tuple[str, ...]:
        """A note on them, if they are much of the misfit."""
        sizes, deviation = self._sizes(self.residual.values)
        kept = sizes[sizes <= _OUTLIER * deviation]
        if rms(kept) >= _WORTH_TELLING * rms(sizes):
            return ()
        text = f"without the {len(sizes) - len(kept)} readings that fit worst, the misfit is {rms(kept):.3g}"
        survey, (pattern, channel) = self.experiment.survey, np.nonzero(self.experiment.measured)
        uses = (survey.currents[:, pattern] != 0) | (survey.measurements[:, channel] != 0)
        shares = uses @ sizes**2 / (sizes @ sizes)
        if shares.max() > max(_AT_ONE, 2 * uses[shares.argmax()].mean()) and len(sizes) - len(kept) > 3:
            text += f"; most of it is in readings with electrode {shares.argmax() + 1}"
        return (text,)

    def _sizes(self, residual: np.ndarray) -> tuple[np.ndarray, float]:
        """The residual's sizes in units of the errors, and their robust deviation."""
        sizes = np.abs(residual * self._plain_weights / self.misfit.weights)
        return sizes, max(robust_deviation(sizes), self.errors)

    def _typical(self, residual: np.ndarray) -> float:
        """The winsorised root mean square. Leaving the outliers out would hide what is yet to explain."""
        sizes, deviation = self._sizes(residual)
        return rms(np.minimum(sizes, _OUTLIER * deviation))

    def _discount_outliers(self) -> None:
        """Huber's weights, and harsher ones only far out: they shut out what the image has yet to explain."""
        sizes, deviation = self._sizes(self.residual.values)
        if self._steps < _EARLY:
            deviation = max(deviation, float(np.quantile(sizes, _EARLY_SHARE)) / _OUTLIER)
        excess = np.maximum(sizes / (_OUTLIER * deviation), 1) * np.maximum(sizes / (_GROSS * deviation), 1)
        self.misfit.weights = self._plain_weights / np.sqrt(excess)
