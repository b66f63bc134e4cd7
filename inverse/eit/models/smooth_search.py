"""Fit the smooth model by Gauss-Newton."""

import copy
from dataclasses import replace
from typing import Self, cast

import numpy as np

from ..._shared.checks import checked_number
from ...descent import Reason, Result, constant
from ...descent.loop import descend
from ...descent.stopping import History
from ...gauss_newton import Linearised
from ...penalties import LeastSquares, Penalty, penalty_for
from ..forward import ClosedResponse, Experiment, discretise
from ..forward.ground import Ground
from ..forward.network import Solve
from ..misfit import Misfit, rms, robust_deviation
from ..survey import Survey
from .occam import Occam
from .outliers import OutlierWeighting
from .search import StepOptions, SurveySearch
from .smooth import LogConductivity, Roughness, StoredJacobian, lagged_laplacian, laplacian_preconditioner

_MAX_INNER_STEPS = 100
_MAX_INNER_STEPS_IN_BOX = 12  # in a box, each Jacobian product costs as much as a solve
_ASSUMED_ERROR_PER_CENT = 3.0  # the customary error, for a survey that states none
_ASSUMED_ERROR_SHARE = 0.1  # the assumed error is at most this share of the anomaly, which may be weak
_SETTLED_CHANGE = 0.05  # the run ends when a step changes the image by less than this share of its contrast
_BLOCKY_SETTLED_CHANGE = 0.015  # the same, for a penalty that keeps edges
_MIN_OBJECTIVE_GAIN = 0.02  # with least squares, the run also ends when a step gains less than this share
_LARGE_MISFIT_GAIN = 0.3  # the run always goes on after a step that removes this share of the misfit
_EARLY_STEPS = 2  # during these, large residuals are still signal
_MAX_SCREENINGS = 2  # how often a settled search goes on because the bad readings have changed
# A closed body is taken as uniform if its values typically differ from a uniform one's by less than this, or
# if this many inner steps leave more than this share of the misfit.
_UNIFORM_PER_CENT = 3.0
_PROBE_STEPS = 10
_UNEXPLAINED_SHARE = 1 / 3
_KNEE = 5e-4  # as a share of the potentials; smaller voltages are not compared as logarithms


def fit_smooth_model(
    survey: Survey,
    reference: Survey | None,
    step_options: StepOptions,
    penalty: str | Penalty | None = None,
    weight: float | None = None,
    cells: int | None = None,
) -> "tuple[Result, SmoothSearch]":
    """Fit the smooth model, and return the run and the finished search. See `reconstruct` for the options."""
    gradient_penalty = penalty_for(penalty or "ls")
    weight = None if weight is None else checked_number("weight", weight)
    inner = 1 if survey.geometry == "box" else _MAX_INNER_STEPS
    experiment = Experiment(discretise(survey, cells, coarse=True), survey, inner)
    reference_search = reference and image_reference(experiment, reference, step_options, gradient_penalty)
    search = SmoothSearch(experiment, reference, step_options, gradient_penalty, weight)
    if reference_search:
        search.reference_x, search.uniform_values = reference_search.x, reference_search.uniform_values
    return step_options.run(search, [search.stop], search.resistivity), search


def image_reference(
    experiment: Experiment, reference: Survey, step_options: StepOptions, penalty: Penalty
) -> "SmoothSearch | None":
    """Image the reference, and make it the experiment's base, because it decides where the current goes.

    Return the finished search, or None if the reference is better taken as uniform. That is so for a tank of
    water, whose image would show only the errors of the model, but not for a chest or for the ground.
    """
    survey, steps = experiment.survey, step_options.max_iter
    if survey.geometry == "box" or not steps:
        return None
    search = SmoothSearch(experiment.with_survey(reference), None, step_options, penalty, None)
    if survey.geometry != "half-space" and not search.shows_structure():
        return None
    # In 3D, take only one step: finer detail matters little to a ratio, and slows every later solve.
    descend(search, constant(1.0), [search.stop], max_iter=steps if survey.electrodes.shape[1] == 2 else 1)
    experiment.base_conductivity, experiment.solves = search.model.coefficients, search.experiment.solves
    return search


class SmoothSearch(SurveySearch):
    """The smooth model's search.

    Before each step it discounts the outliers, and lets `Occam` choose the weight unless one is given. After
    each step it decides which readings are left out.
    """

    model: LogConductivity
    M: Solve
    tolerance = 0.01

    def __init__(
        self,
        experiment: Experiment,
        reference: Survey | None,
        step_options: StepOptions,
        penalty: Penalty,
        weight: float | None,
    ) -> None:
        self._reference, self._gradient_penalty, self._fixed_weight = reference, penalty, weight
        misfit = Misfit(experiment, reference, _KNEE)
        self.region = region = experiment.domain.imaged_region()
        to_cells = (experiment.domain.to_cells @ region.to_all_nodes).tocsr()
        flat = LogConductivity(to_cells, to_cells.T.tocsr(), np.zeros(to_cells.shape[1]))
        self.reference_x = flat.x  # the reference's log conductivity, to which `x` is added
        self.uniform_values = misfit.uniform.data  # the values of a uniform body
        self.laplacian = lagged_laplacian(region, penalty, flat.x)
        super().__init__(
            experiment,
            misfit,
            lambda model: Roughness(self.laplacian, model.x),
            flat,
            weight=weight or 0.0,
            inner=step_options.inner
            or (_MAX_INNER_STEPS_IN_BOX if experiment.survey.geometry == "box" else _MAX_INNER_STEPS),
            step=step_options.step,
            M=laplacian_preconditioner(self.laplacian, region),
            rng=step_options.rng,
            prediction=copy.copy(misfit.uniform),  # so that its Jacobian is freed after the first step
        )
        assumed_error = min(_ASSUMED_ERROR_PER_CENT, _ASSUMED_ERROR_SHARE * misfit.rms_misfit(self.residual))
        self.outliers = OutlierWeighting(
            misfit, 1.0 if misfit.has_errors else max(assumed_error, misfit.noise_floor)
        )
        self._occam = Occam(self.outliers, len(self.residual.values), misfit.has_errors)
        self._steps, self._settled = 0, False
        self._times_screened = 0  # by the standard of a finished image

    def record(self) -> dict[str, float]:
        return {**super().record(), "weight": self.weight}

    def stop(self, history: History) -> Reason | None:
        if self.misfit.at_noise_level(self.residual) and (
            self._settled or not (self._steps or self._fixed_weight)
        ):
            return Reason.NOISE_LEVEL
        return Reason.STALLED if self._settled else None

    def advance(self, step: float) -> float:
        blocky = not isinstance(self._gradient_penalty, LeastSquares)
        if not self._steps:  # one wrong reading with a small error must not set the background
            self.misfit.reweigh(np.minimum(self.misfit.base_weights, np.median(self.misfit.base_weights)))
            self.move_to(self.model, self.prediction)
        self.misfit.reweigh(self.outliers.weights(self.residual.values, early=self._steps < _EARLY_STEPS))
        if blocky and self._steps:
            self.laplacian = lagged_laplacian(self.region, self._gradient_penalty, self.x)
            self.M = laplacian_preconditioner(self.laplacian, self.region)
        self.move_to(self.model, self.prediction)
        in_ground = isinstance(self.experiment.domain, Ground)
        self._linear = (StoredJacobian if in_ground else Linearised)(
            self.model, self.prediction, self.residual
        )
        weight_held_back = not self._fixed_weight and self._occam.choose_weight(
            self, self.laplacian, self._steps > _EARLY_STEPS
        )
        previous_x, objective, misfit = self.x, self.objective(), self.misfit.rms_misfit(self.residual)
        step = self.try_step(step)
        self._steps += 1
        del self._linear  # it holds two Jacobians
        min_change = _BLOCKY_SETTLED_CHANGE if blocky else _SETTLED_CHANGE
        progressed = np.std(self.x - previous_x) > min_change * np.std(self.x)
        progressed &= blocky or self.objective() < (1 - _MIN_OBJECTIVE_GAIN) * objective
        progressed |= self.misfit.rms_misfit(self.residual) < (1 - _LARGE_MISFIT_GAIN) * misfit
        self._settled = not step or not (progressed or weight_held_back or (blocky and self._steps == 1))
        # Only a settled image shows which readings are bad. It then takes a further step without them.
        finished = self._settled or self._times_screened > 0
        if self.misfit.screen(self.residual, finished) and self._settled:
            self._times_screened += 1
            self._settled = self._times_screened > _MAX_SCREENINGS
        return step

    def linearised(self) -> Linearised:
        return self._linear

    def shows_structure(self) -> bool:
        """Return whether the data are far from a uniform body's, in a way that broad features explain."""
        if robust_deviation(self.misfit.per_cent(self.residual)) < _UNIFORM_PER_CENT:
            return False
        probe, residual = copy.copy(self), self.residual.values
        probe.inner, linear = _PROBE_STEPS, Linearised(self.model, self.prediction, self.residual)
        step = probe.solve(linear, -linear.backward(residual))
        return rms(linear.unexplained(residual + linear.forward(step))) < _UNEXPLAINED_SHARE * rms(residual)

    def freeze_hessian(self) -> None:
        """Fix the weight, and invert the Hessian at a uniform body, for `for_frame` to reuse.

        The inverse comes from the Woodbury identity.
        """
        # The weight is still 0 if no frame differs from the reference, and then any weight will do.
        self._fixed_weight = self.weight = self.weight or 1.0
        self.misfit.weights = self.misfit.base_weights  # other frames have other bad readings
        self.move_to(replace(self.model, x=np.zeros_like(self.x)), self.misfit.uniform)
        self.experiment.base_fields = cast(ClosedResponse, self.prediction).fields
        linear, inverse_laplacian = Linearised(self.model, self.prediction, self.residual), self.M
        jacobian = np.array([linear.backward(unit) for unit in np.eye(len(self.residual.values))])
        images = inverse_laplacian(jacobian.T)
        images = np.linalg.solve(jacobian @ images + self.weight * np.eye(len(jacobian)), images.T)

        def inverse(gradient: np.ndarray) -> np.ndarray:
            image = inverse_laplacian(gradient)
            return image - (jacobian @ image) @ images

        self.M, self.guess, self._steps, self._settled = inverse, None, 0, False
        self._times_screened = 0

    def for_frame(self, frame: Survey) -> Self:
        """Return a copy of this frozen search, set up for another frame of the same measurements."""
        search = copy.copy(self)
        search.experiment = self.experiment.with_survey(frame)
        search.misfit = Misfit(search.experiment, self._reference, _KNEE)
        search.outliers = OutlierWeighting(search.misfit, self.outliers.error_level)
        search._forward, search._misfit = search.experiment.at, search.misfit.fit
        search.move_to(self.model, self.prediction)
        return search

    def resistivity(self) -> np.ndarray:
        """Return the current picture of the resistivity."""
        return self._resistivity_of(self.reference_x + self.x)

    def change(self) -> np.ndarray | None:
        """Return the picture of the resistivity over the reference's, or None without a reference."""
        reference_background = self.misfit.reference_background
        return None if np.isnan(reference_background) else self._resistivity_of(self.x) / reference_background

    def _resistivity_of(self, x: np.ndarray) -> np.ndarray:
        """Return the picture of the resistivity for the log conductivity `x`, with NaN in the air."""
        domain = self.experiment.domain
        logs = domain.rasterise(self.region.to_all_nodes @ x)
        return np.where(domain.inside, self.residual.fitted * np.exp(-logs), np.nan)
