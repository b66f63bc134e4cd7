"""Turns the level set's labels back into a conductivity, so that the misfit is that of what is handed over.

The level set keeps a soft edge and specks, with which it fits better than its labels do.
"""

from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np
from scipy import ndimage, sparse

from ...descent import Reason, constant
from ...descent.loop import descend
from ...descent.stopping import History
from ...gauss_newton import GaussNewton
from ..bodies import KINDS
from ..forward import Experiment, Response
from ..misfit import rms
from .picture import Tomogram, pixels_of, sensitivity_of
from .shape_search import ShapeSearch
from .smooth import Roughness

_SIGNS = np.array([-1.0, 1.0])  # of the logarithm of a resistive and of a conductive body's conductivity
_LOG_CONTRASTS = (np.log(1.05), np.log(1000.0))
_REFITS, _GAIN = 3, 0.02  # steps on the contrasts, while each gains this share of the squared misfit
_ANOMALY = np.log(1.5)  # a cell that differs by less from the background is in no body


@dataclass
class Contrasts:
    """A `Parametrisation` of fixed bodies: `x` holds the logarithms of the two contrasts."""

    fractions: np.ndarray  # of each cell that is resistive, and that is conductive
    depolarisation: float | None
    x: np.ndarray

    def __post_init__(self) -> None:
        pure, d = np.exp(_SIGNS * self.x), self.depolarisation
        if d is None:
            self.coefficients = np.exp(_SIGNS * self.x @ self.fractions)
            self._slopes = _SIGNS[:, None] * self.fractions * self.coefficients
        else:  # Maxwell's rule, as in the level set
            kappa = (pure - 1) / (1 + d * (pure - 1)) @ self.fractions
            self.coefficients = 1 + kappa / (1 - d * kappa)
            slopes = _SIGNS * pure / (1 + d * (pure - 1)) ** 2
            self._slopes = slopes[:, None] * self.fractions / (1 - d * kappa) ** 2

    def derivative(self, change: np.ndarray) -> np.ndarray:
        return change @ self._slopes

    def adjoint(self, gradient: np.ndarray) -> np.ndarray:
        return self._slopes @ gradient

    def global_derivatives(self) -> list[np.ndarray]:
        return []

    def moved(self, change: np.ndarray, global_change: np.ndarray) -> Self:
        return replace(self, x=np.clip(self.x + change.clip(-1, 1), *_LOG_CONTRASTS))


def picture_of_shapes(experiment: Experiment, search: ShapeSearch) -> Tomogram:
    domain, labels, shapes = experiment.domain, search.labels(), search.model
    points = domain.cell_points()
    index, pictured = pixels_of(points, domain.axes)
    # A point just under a slanting rim or surface may fall in a pixel of air.
    nearest = ndimage.distance_transform_edt(~domain.inside, return_distances=False, return_indices=True)
    at_points = labels[tuple(nearest)][index]
    in_ground = experiment.survey.geometry == "half-space"

    def fit(at_points: np.ndarray) -> GaussNewton:
        fractions = np.array([np.mean(at_points == label, axis=1) for label in (1, 2)])
        start = Contrasts(fractions, domain.depolarisation, shapes.log_contrast)
        known = None if fractions.any() else search.misfit.uniform
        free = sparse.csr_array((2, 2))
        return GaussNewton(
            experiment.at, search.misfit.fit, lambda m: Roughness(free, m.x), start, inner=2, prediction=known
        )

    fitted, notes = fit(at_points * (pictured | (not in_ground))), []
    if (
        in_ground
        and at_points[~pictured].any()
        and (going_on := fit(at_points)).objective() < fitted.objective()
    ):
        fitted, notes = going_on, ["the bodies at the picture's edge go on beyond it"]
    if shapes.fit_contrast and labels.any():

        def stalled(history: History) -> Reason | None:
            values = history["objective"]
            return Reason.STALLED if len(values) > 1 and values[-1] > (1 - _GAIN) * values[-2] else None

        descend(fitted, constant(1.0), [stalled], max_iter=_REFITS)

    background, contrasts, sigma = fitted.residual.fitted, np.exp(fitted.x), fitted.model.coefficients
    resistivity = np.where(domain.inside, background * np.append(1, contrasts**-_SIGNS)[labels], np.nan)
    response = cast(Response, fitted.prediction)
    seen = sensitivity_of(experiment, response, sigma, fitted.residual, search.misfit.noise_floor)
    doubts = _outside(search, sigma, np.all(~pictured, axis=1), points.mean(axis=2)) if in_ground else ()
    return Tomogram(
        resistivity, labels, background, contrasts, search.misfit, fitted.residual, seen, tuple(notes), doubts
    )


def _outside(
    search: ShapeSearch, shown: np.ndarray, beyond: np.ndarray, centres: np.ndarray
) -> tuple[str, ...]:
    """Tell of what the level set has `beyond` the picture, if that explains more than is left."""
    sigma, residual = search.model.coefficients, search.residual
    logs, doubts = np.log(sigma * search.background() / residual.fitted / shown), []
    for kind, sign in zip(KINDS, _SIGNS):
        change = sigma * logs * (beyond & (sign * logs > _ANOMALY))
        effect = residual.slope * search.prediction.derivative(change)
        if rms(effect - effect.mean()) > max(rms(residual.values), search.misfit.noise_floor):
            place = centres[:, np.argmax(change * search.prediction.adjoint(residual.slope * effect))]
            where = ", ".join(
                f"{name} {value:.6g}" for name, value in zip(list(search.model.domain.axes)[::-1], place)
            )
            doubts.append(f"the data call for {kind} ground outside the picture, towards {where}")
    return tuple(doubts)
