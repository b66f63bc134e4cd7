"""Fits the level set by Gauss-Newton, and sharpens its edge whenever steps stop paying.

The numbers here were tuned on the benchmark surveys.
"""

import copy
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ...descent import Reason, Result
from ...descent.stopping import History
from ..bodies import KINDS, add_faint_bodies, clean, pixel_size
from ..forward import COSTLY_INNER, Experiment
from ..forward.tank import Tank
from ..misfit import Misfit, rms
from .contour_search import ContourSearch
from .contours import Contours, limits_of
from .level_set import MOST_CONTRAST, SIGNS, Compactness, Shapes
from .picture import pixels_of
from .search import Stepping, SurveySearch
from .tracing import traced, unframed

# The edge is blurred at first, so that bodies can appear anywhere. Many inner steps steepen ψ by themselves;
# where they are costly and few, the width must do more of that.
_WIDTHS, _COSTLY_WIDTHS = (1.0, 0.5, 0.25), (1.0, 0.4, 0.16)
_CONTRAST = 100.0  # plastic or metal in water; a fitted contrast starts here too
_FIRST_INNER, _MORE_INNER = 4, 3  # inner steps at first, and more in each outer step: coarse shapes first
_PATIENCE = 12  # steps at one width
_INDEPENDENT = 2500  # more values than this average the noise down, and count for more against the penalty
_WEAK_GAIN = 0.002  # of all gains: the noise level may be reached while a weak body is still taking shape
_ROUGH_GAIN = 0.15  # of the gains at one width: a blurred image is only a start, not worth costly steps
_FAINT_GAIN, _FAINT_SHARE = 20, 0.06  # what a faint body must explain: times the rest, and of the anomaly
_PRESENT, _AS_GOOD = 0.25, 1.1  # the fraction at which a kind is present; a misfit ratio that is a tie


class _Caution(NamedTuple):
    """How much of the squared misfit a body's volume, its surface and a step must explain."""

    volume: float
    surface: float
    stall: float
    modelling_error: float  # the share of the uniform body's misfit that is taken to be no body's doing
    most_inner: int


_UNIFORM = _Caution(volume=0.12, surface=0.015, stall=0.004, modelling_error=0.03, most_inner=15)
# A price on volume would hollow out a large body, since its skin has the same effect.
_HETEROGENEOUS = _Caution(volume=0.0, surface=0.13, stall=0.02, modelling_error=0.25, most_inner=10)


def find_shapes(
    experiment: Experiment, misfit: Misfit, stepping: Stepping, kind: str | None, contrast: float | str | None
) -> "tuple[Result, ShapeSearch]":
    """Search for bodies of one `kind`, or of both."""

    def attempt(kind: str | None) -> tuple[Result, ShapeSearch]:
        own = copy.copy(misfit)  # each search finds its own outliers
        search = ShapeSearch(experiment, own, stepping, kind, contrast)
        return stepping.run(search, [search.stop], search.labels), search

    run, search = attempt(kind)
    survey, settled = experiment.survey, run.reason in (Reason.NOISE_LEVEL, Reason.STALLED)
    in_boreholes = survey.geometry == "half-space" and survey.depths.any()
    if in_boreholes and settled and search.model.fractions.max(axis=1).min() > _PRESENT:
        # Between boreholes a body looks much like two of the other kind, above and below it. One kind
        # alone is the simpler story, and wins if it fits about as well.
        simpler = min(map(attempt, KINDS), key=lambda outcome: outcome[0].history["misfit"][-1])
        if simpler[0].history["misfit"][-1] < _AS_GOOD * max(run.history["misfit"][-1], misfit.noise_floor):
            return simpler
    return run, search


class ShapeSearch(SurveySearch):
    """Adds the level set's schedule: its penalty's weight, its inner steps, its widths and its end.

    In a plane body the last stage is a search of its own, `contours`, with a perfectly sharp edge.
    """

    model: Shapes

    def __init__(
        self,
        experiment: Experiment,
        misfit: Misfit,
        stepping: Stepping,
        kind: str | None,
        contrast: float | str | None,
    ) -> None:
        self._given_inner = stepping.inner
        in_tank = experiment.survey.electrode_width is not None
        self._fit_contrast = contrast == "fit" or (contrast is None and not in_tank)
        self._widths = _WIDTHS if experiment.reciprocal else _COSTLY_WIDTHS
        self._caution = caution = _HETEROGENEOUS if misfit.heterogeneous else _UNIFORM
        self._most_inner = caution.most_inner if experiment.reciprocal else COSTLY_INNER
        self._steps = self._steps_at_width = 0
        self._gain = self._gain_at_width = 0.0
        self._stalled = False
        self.contours: ContourSearch | None = None

        domain = experiment.domain
        first = _CONTRAST if contrast is None or contrast == "fit" else float(contrast)
        self._limits = limits_of(
            MOST_CONTRAST if self._fit_contrast else first, fixed=contrast not in (None, "fit")
        )
        contrasts = [first if kind in (None, name) else 1.0 for name in KINDS]
        flat = Shapes(domain, np.zeros(len(domain.nodes)), self._widths[0], np.log(contrasts))
        uniform = misfit.uniform.scaled(float(flat.coefficients[0]))  # a flat ψ needs no new solve
        penalty = partial(Compactness, volume=caution.volume, surface=caution.surface)
        super().__init__(
            experiment,
            misfit,
            penalty,
            flat,
            step=stepping.step,
            M=domain.smooth,
            rng=stepping.rng,
            prediction=uniform,
        )
        self._anomaly = float(self.residual.values @ self.residual.values)
        share = caution.modelling_error if misfit.heterogeneous or not misfit.knows_noise else 0.0
        self._floor = max(misfit.noise_floor, share * rms(self.residual.values))

    def record(self) -> dict[str, float]:
        if self.contours:
            return {**self.contours.record(), "width": 0.0}
        return {**super().record(), "width": self.model.width}

    @property
    def settled(self) -> bool:
        if self.contours:
            return self.contours.settled
        return self._stalled and self.model.width == self._widths[-1]

    def stop(self, history: History) -> Reason | None:
        """The noise level ends a run only once the shapes are sharp: a blurred image fits too soon."""
        if self.misfit.at_noise_level((self.contours or self).residual) and (
            self.settled or self._steps == 0
        ):
            return Reason.NOISE_LEVEL
        return Reason.STALLED if self.settled else None

    def advance(self, step: float) -> float:
        domain = self.model.domain
        if self._stalled and not self.contours:
            if isinstance(domain, Tank) and self.model.width == self._widths[-2]:
                self.contours = self._outlined(unframed(domain))
            else:
                self._sharpen()
        if self.contours:
            return self.contours.advance(step)
        if self._steps > 1:  # before that, the largest residuals are the signal
            self.misfit.discount_outliers(self.residual)
            self.residual = self.misfit.fit(self.prediction.data)
        self.weight = self._unexplained()
        self.inner = self._given_inner or min(_FIRST_INNER + _MORE_INNER * self._steps, self._most_inner)
        before = self.objective()
        step = self.try_step(step)  # if no length helps, a sharper edge may
        self._judge(before - self.objective())
        return step

    def _sharpen(self) -> None:
        shapes, stage = self.model, self._widths.index(self.model.width)
        if self._fit_contrast and stage == 0:  # until now, contrast could be traded for blur
            shapes = shapes.with_free_contrast()
        self.move_to(shapes.sharpened(self._widths[stage + 1]))
        self._steps_at_width, self._gain_at_width = 0, 0.0

    def _outlined(self, domain: Tank) -> ContourSearch:
        shapes, none = self.model, np.zeros(0)
        peaks = np.tanh(shapes.log_contrast / 2) * SIGNS
        kappa = shapes.over_background(peaks, domain.rasterise(self.x).ravel())
        start = traced(Contours(domain, none, none, self._limits), kappa.reshape(domain.inside.shape))
        noise, solid = rms(self.residual.values), not self._fit_contrast
        return ContourSearch(self.experiment, self.misfit, start, np.sign(peaks), noise, solid)

    def _unexplained(self) -> float:
        """What features are weighed against: the present squared misfit, as modelling error hides noise."""
        values = self.residual.values
        return max(rms(values), self._floor) ** 2 * min(len(values), _INDEPENDENT)

    def _judge(self, gain: float) -> None:
        """Count a step that lowered the objective by `gain`, and decide whether steps still pay."""
        self._steps += 1
        self._steps_at_width += 1
        self._gain += gain
        self._gain_at_width += gain
        worthwhile = self._caution.stall * self.weight
        if self.misfit.at_noise_level(self.residual):
            worthwhile = max(worthwhile, _WEAK_GAIN * self._gain)
        if not self.experiment.reciprocal and self.model.width != self._widths[-1]:
            worthwhile = max(worthwhile, _ROUGH_GAIN * self._gain_at_width)
        self._stalled = gain < worthwhile or self._steps_at_width == _PATIENCE

    def background(self) -> float:
        """The resistivity at ψ = 0, where a blurred edge moves the relative conductivity away from 1."""
        return self.residual.fitted / float(replace(self.model, x=np.zeros_like(self.x)).coefficients[0])

    def labels(self) -> np.ndarray:
        if self.contours:
            return self.contours.labels()
        domain, axes = self.model.domain, self.model.domain.axes
        fractions = self.model.fractions_at(domain.rasterise(self.x))[0].reshape(2, *map(len, axes.values()))
        labels = clean(fractions > 0.5, domain.speck ** len(axes) / pixel_size(axes))
        sharp = self.model.width == self._widths[-1]
        if sharp and self.experiment.reciprocal and not self.misfit.heterogeneous:
            add_faint_bodies(labels, fractions, self._needs)
        return labels

    def _needs(self, pixels: np.ndarray) -> bool:
        """Whether the anomaly on `pixels` explains far more than is left, and a fair share of the whole."""
        domain, sigma = self.model.domain, self.model.coefficients
        pixel_of_node = pixels_of(domain.nodes.T, domain.axes)[0]
        without = replace(self.model, x=np.where(pixels[pixel_of_node], 0.0, self.x)).coefficients
        effect = self.effects(self.prediction.derivative(sigma * np.log(sigma / without)))
        return float(effect @ effect) > max(_FAINT_GAIN * self._unexplained(), _FAINT_SHARE * self._anomaly)
