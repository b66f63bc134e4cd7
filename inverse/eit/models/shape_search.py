"""Fit the level set by Gauss-Newton, and sharpen its edge whenever the steps stall.

The constants here were tuned on the benchmark surveys.
"""

import copy
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...descent import Reason, Result
from ...descent.stopping import History
from ..bodies import KINDS, add_faint_bodies, label_regions, nearest_pixels, pixel_size
from ..forward import COSTLY_INNER_STEPS, Experiment
from ..forward.tank import Tank
from ..misfit import Misfit, rms
from .contour_search import ContourSearch
from .contours import Contours, kappa_limits
from .level_set import MAX_FITTED_CONTRAST, SIGNS, CompactnessPenalty, LevelSet
from .search import StepOptions, SurveySearch
from .tracing import trace_contours, with_full_picture

# The edge is blurred at first, so that bodies can appear anywhere. Many inner steps steepen ψ by themselves;
# where they are costly and therefore few, the width must shrink faster instead.
_EDGE_WIDTHS = (1.0, 0.5, 0.25)
_COSTLY_EDGE_WIDTHS = (1.0, 0.4, 0.16)
_DEFAULT_CONTRAST = 100.0  # plastic or metal in water; a fitted contrast starts here too
_INITIAL_INNER_STEPS = 4  # few at first, so that coarse shapes come first
_INNER_STEPS_INCREMENT = 3  # added in each outer step
_MAX_STEPS_PER_WIDTH = 12
_MAX_COUNTED_VALUES = 2500  # more values than this average the noise down, so the penalty stops growing
# At the noise level, steps go on while each adds this share of all gains so far: a weak body may still be
# taking shape.
_NOISE_LEVEL_GAIN_SHARE = 0.002
# A costly step must add this share of the gains at its width, unless that is the last width: a blurred image
# is only a start.
_COSTLY_GAIN_SHARE = 0.15
_FAINT_BODY_MISFIT_FACTOR = 20  # a faint body must explain this many times the remaining squared misfit
_FAINT_BODY_ANOMALY_SHARE = 0.06  # it must also explain this share of the uniform body's squared misfit
_MIN_PRESENT_FRACTION = 0.25  # a kind of body is present if its fraction exceeds this anywhere
_TIE_RATIO = 1.1  # two misfits within this ratio are equally good


class _Tuning(NamedTuple):
    """The search's settings for one kind of background.

    `volume`, `surface` and `min_gain` are the shares of the squared misfit that a body's volume, its surface
    and a step must explain.
    """

    volume: float
    surface: float
    min_gain: float
    modelling_error: float  # the share of the uniform body's misfit that is not attributed to bodies
    max_inner: int


_UNIFORM_TUNING = _Tuning(volume=0.12, surface=0.015, min_gain=0.004, modelling_error=0.03, max_inner=15)
# A penalty on volume would hollow out a large body, since its shell alone has the same effect on the data.
_HETEROGENEOUS_TUNING = _Tuning(volume=0.0, surface=0.13, min_gain=0.02, modelling_error=0.25, max_inner=10)


def fit_level_set(
    experiment: Experiment,
    misfit: Misfit,
    step_options: StepOptions,
    kind: str | None,
    contrast: float | str | None,
) -> "tuple[Result, ShapeSearch]":
    """Search for bodies of one `kind`, or of both, and return the run and the finished search."""

    def run_search(kind: str | None) -> tuple[Result, ShapeSearch]:
        misfit_copy = copy.copy(misfit)  # each search finds its own outliers
        search = ShapeSearch(experiment, misfit_copy, step_options, kind, contrast)
        return step_options.run(search, [search.stop], search.labels), search

    run, search = run_search(kind)
    survey, settled = experiment.survey, run.reason in (Reason.NOISE_LEVEL, Reason.STALLED)
    in_boreholes = survey.geometry == "half-space" and survey.depths.any()
    if in_boreholes and settled and search.model.fractions.max(axis=1).min() > _MIN_PRESENT_FRACTION:
        # Between boreholes, a body looks much like two of the other kind, above and below it. One kind alone
        # is the simpler explanation, and wins if it fits about as well.
        simpler = min(map(run_search, KINDS), key=lambda outcome: outcome[0].history["misfit"][-1])
        if simpler[0].history["misfit"][-1] < _TIE_RATIO * max(run.history["misfit"][-1], misfit.noise_floor):
            return simpler
    return run, search


class ShapeSearch(SurveySearch):
    """The level set's search, which schedules the penalty's weight, the inner steps and the edge's width.

    In a tank or a trunk, the last stage is a separate search, `contours`, with perfectly sharp edges.
    """

    model: LevelSet

    def __init__(
        self,
        experiment: Experiment,
        misfit: Misfit,
        step_options: StepOptions,
        kind: str | None,
        contrast: float | str | None,
    ) -> None:
        self._given_inner = step_options.inner
        in_tank = experiment.survey.electrode_width is not None
        self._fit_contrast = contrast == "fit" or (contrast is None and not in_tank)
        self._widths = _EDGE_WIDTHS if experiment.uses_reciprocity else _COSTLY_EDGE_WIDTHS
        self._tuning = tuning = _HETEROGENEOUS_TUNING if misfit.heterogeneous else _UNIFORM_TUNING
        self._max_inner = tuning.max_inner if experiment.uses_reciprocity else COSTLY_INNER_STEPS
        self._steps = self._steps_at_width = 0
        self._total_gain = self._gain_at_width = 0.0
        self._stalled = False
        self.contours: ContourSearch | None = None

        domain = experiment.domain
        initial_contrast = _DEFAULT_CONTRAST if contrast is None or contrast == "fit" else float(contrast)
        self._kappa_limits = kappa_limits(
            MAX_FITTED_CONTRAST if self._fit_contrast else initial_contrast,
            fixed=contrast not in (None, "fit"),
        )
        contrasts = [initial_contrast if kind in (None, name) else 1.0 for name in KINDS]
        flat = LevelSet(domain, np.zeros(len(domain.nodes)), self._widths[0], np.log(contrasts))
        uniform = misfit.uniform.scaled(float(flat.coefficients[0]))  # a flat ψ needs no new solve
        penalty = partial(CompactnessPenalty, volume=tuning.volume, surface=tuning.surface)
        super().__init__(
            experiment,
            misfit,
            penalty,
            flat,
            step=step_options.step,
            M=domain.smoother,
            rng=step_options.rng,
            prediction=uniform,
        )
        self._uniform_squared_misfit = float(self.residual.values @ self.residual.values)
        modelling_error = tuning.modelling_error if misfit.heterogeneous or not misfit.has_errors else 0.0
        self._misfit_floor = max(misfit.noise_floor, modelling_error * rms(self.residual.values))

    def record(self) -> dict[str, float]:
        if self.contours:
            return {**self.contours.record(), "width": 0.0}
        return {**super().record(), "width": self.model.width}

    @property
    def settled(self) -> bool:
        """Whether the last stage has stalled, so that the search is finished."""
        if self.contours:
            return self.contours.settled
        return self._stalled and self.model.width == self._widths[-1]

    def stop(self, history: History) -> Reason | None:
        """Return why to stop, or None.

        The noise level ends a run only once the shapes are sharp, as a blurred image reaches it too soon.
        """
        if self.misfit.at_noise_level((self.contours or self).residual) and (
            self.settled or self._steps == 0
        ):
            return Reason.NOISE_LEVEL
        return Reason.STALLED if self.settled else None

    def advance(self, step: float) -> float:
        domain = self.model.domain
        if self._stalled and not self.contours:
            if isinstance(domain, Tank) and self.model.width == self._widths[-2]:
                self.contours = self._start_contour_search(with_full_picture(domain))
            else:
                self._sharpen()
        if self.contours:
            return self.contours.advance(step)
        if self._steps > 1:  # until then, the largest residuals are signal
            self.misfit.discount_outliers(self.residual)
            self.residual = self.misfit.fit(self.prediction.data)
        self.weight = self._unexplained_misfit()
        self.inner = self._given_inner or min(
            _INITIAL_INNER_STEPS + _INNER_STEPS_INCREMENT * self._steps, self._max_inner
        )
        previous_objective = self.objective()
        step = self.try_step(step)  # if no step length helps, a sharper edge still may
        self._update_progress(previous_objective - self.objective())
        return step

    def _sharpen(self) -> None:
        """Move on to the next, narrower width of the edge."""
        level_set, stage = self.model, self._widths.index(self.model.width)
        # At the first width the contrast stays fixed, because it could be traded for blur.
        if self._fit_contrast and stage == 0:
            level_set = level_set.with_fitted_contrast()
        self.move_to(level_set.sharpened(self._widths[stage + 1]))
        self._steps_at_width, self._gain_at_width = 0, 0.0

    def _start_contour_search(self, domain: Tank) -> ContourSearch:
        """Trace the level set's bodies as contours, and return a search that starts from them."""
        level_set, empty = self.model, np.zeros(0)
        peaks = np.tanh(level_set.log_contrast / 2) * SIGNS
        kappa = level_set.excess_over_background(peaks, domain.rasterise(self.x).ravel())
        start = trace_contours(
            Contours(domain, empty, empty, self._kappa_limits), kappa.reshape(domain.inside.shape)
        )
        max_noise, favour_full_contrast = rms(self.residual.values), not self._fit_contrast
        return ContourSearch(
            self.experiment, self.misfit, start, np.sign(peaks), max_noise, favour_full_contrast
        )

    def _unexplained_misfit(self) -> float:
        """Return the squared misfit against which bodies and steps are weighed.

        The current misfit is used instead of the noise level, because modelling error hides the noise.
        """
        values = self.residual.values
        return max(rms(values), self._misfit_floor) ** 2 * min(len(values), _MAX_COUNTED_VALUES)

    def _update_progress(self, gain: float) -> None:
        """Count a step that lowered the objective by `gain`, and decide whether the search has stalled."""
        self._steps += 1
        self._steps_at_width += 1
        self._total_gain += gain
        self._gain_at_width += gain
        min_gain = self._tuning.min_gain * self.weight
        if self.misfit.at_noise_level(self.residual):
            min_gain = max(min_gain, _NOISE_LEVEL_GAIN_SHARE * self._total_gain)
        if not self.experiment.uses_reciprocity and self.model.width != self._widths[-1]:
            min_gain = max(min_gain, _COSTLY_GAIN_SHARE * self._gain_at_width)
        self._stalled = gain < min_gain or self._steps_at_width == _MAX_STEPS_PER_WIDTH

    def background(self) -> float:
        """Return the resistivity at ψ = 0, where blurred edges move the relative conductivity from 1."""
        return self.residual.fitted / float(replace(self.model, x=np.zeros_like(self.x)).coefficients[0])

    def labels(self) -> np.ndarray:
        if self.contours:
            return self.contours.labels()
        domain, axes = self.model.domain, self.model.domain.axes
        fractions = self.model.fractions_at(domain.rasterise(self.x))[0].reshape(2, *map(len, axes.values()))
        labels = label_regions(fractions > 0.5, domain.min_body_width ** len(axes) / pixel_size(axes))
        sharp = self.model.width == self._widths[-1]
        if sharp and self.experiment.uses_reciprocity and not self.misfit.heterogeneous:
            add_faint_bodies(labels, fractions, self._data_require)
        return labels

    def _data_require(self, pixels: np.ndarray) -> bool:
        """Return whether the data require the faint anomaly on `pixels`.

        It must explain far more than the misfit that remains, and a fair share of the uniform body's.
        """
        domain, sigma = self.model.domain, self.model.coefficients
        pixel_of_node = nearest_pixels(domain.nodes.T, domain.axes)[0]
        without = replace(self.model, x=np.where(pixels[pixel_of_node], 0.0, self.x)).coefficients
        effect = self.residual_changes(self.prediction.derivative(sigma * np.log(sigma / without)))
        return float(effect @ effect) > max(
            _FAINT_BODY_MISFIT_FACTOR * self._unexplained_misfit(),
            _FAINT_BODY_ANOMALY_SHARE * self._uniform_squared_misfit,
        )
