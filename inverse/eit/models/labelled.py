"""Fits the labels themselves, so that the misfit is that of what is handed over.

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
from ..bodies import KINDS, clean, list_bodies, nearest_inside, pixel_size
from ..forward import COSTLY_INNER, Experiment, Response
from ..forward.network import Discretisation
from ..misfit import rms
from .contour_search import ContourSearch
from .level_set import MOST_CONTRAST, SIGNS, mixed, unmixed
from .picture import Tomogram, pixels_of, sensitivity_of
from .shape_search import ShapeSearch
from .smooth import Roughness

_LOG_CONTRASTS = (np.log(1.05), np.log(MOST_CONTRAST))
_REFITS, _GAIN = 5, 0.05  # steps, while each gains this share of the squared misfit
_INNER = 6  # few, so that the edges keep their shape
_REACH = 1.0  # specks, over which an edge moves as one
_ROUNDING = 0.7  # pixels; without it, all pixels of a stair would change their label at once
_STRIDE = 1.0  # pixels that an edge may move in a step: its slope is known no farther
_ANOMALY = np.log(1.5)  # a cell that differs by less from the background is in no body


@dataclass
class Labelled:
    """A `Parametrisation` by labels: `x` is how far their edges have moved outwards, in pixels.

    The coefficients are those of the very labels. Only their derivative is that of a softer edge.
    """

    domain: Discretisation
    sampling: sparse.csr_array  # from the pixels to the cells
    depths: np.ndarray  # of each pixel within the resistive and the conductive bodies, before they moved
    x: np.ndarray
    log_contrast: np.ndarray
    fit_contrast: bool
    crumb: float  # pixels; a moving edge may shed such pieces

    def __post_init__(self) -> None:
        inside = self.domain.inside
        depths = self.depths + self.x.reshape(inside.shape)
        regions = (depths > 0) & (depths >= depths[::-1]) & inside
        self.labels = clean(regions, self.crumb)
        self._fractions = np.array([self.sampling @ (self.labels.ravel() == label) for label in (1, 2)])
        kappas, self._kappa_slopes = mixed(self.log_contrast, self.domain.depolarisation)
        self.coefficients, self._slope = unmixed(kappas @ self._fractions, self.domain.depolarisation)
        self._edges = kappas @ np.maximum(1 - np.abs(depths), 0).reshape(2, -1)
        self._fitted = np.flatnonzero(self._fractions.any(axis=1) & self.fit_contrast)

    def derivative(self, change: np.ndarray) -> np.ndarray:
        return self._slope * (self.sampling @ (self._edges * change))

    def adjoint(self, gradient: np.ndarray) -> np.ndarray:
        return self._edges * (self.sampling.T @ (self._slope * gradient))

    def global_derivatives(self) -> list[np.ndarray]:
        return [self._slope * self._fractions[kind] * self._kappa_slopes[kind] for kind in self._fitted]

    def moved(self, change: np.ndarray, global_change: np.ndarray) -> Self:
        logs = self.log_contrast.copy()
        logs[self._fitted] = np.clip(logs[self._fitted] + global_change.clip(-1, 1), *_LOG_CONTRASTS)
        return replace(self, x=self.x + change.clip(-_STRIDE, _STRIDE), log_contrast=logs)


def _depths(region: np.ndarray) -> np.ndarray:
    """The signed distance from the edge, in pixels, and positive in `region`."""
    if region.all() or not region.any():
        return np.where(region, np.inf, -np.inf)
    signs = np.where(region, 1, -1)
    depths = ndimage.distance_transform_edt(region) - ndimage.distance_transform_edt(~region) - signs / 2
    return signs * np.maximum(signs * ndimage.gaussian_filter(depths, _ROUNDING, mode="nearest"), 0.05)


def _picture_of_contours(domain: Discretisation, search: ContourSearch) -> Tomogram:
    """Contours are as sharp as their labels, and each has its own contrast."""
    labels, background = search.labels(), search.residual.fitted
    sigma = search.model.conductivity(search.picture())
    logs = [np.abs(np.log(sigma[labels == label])) for label in (1, 2)]
    contrasts = np.exp([values.sum() / max(values.size, 1) for values in logs])
    resistivity = np.where(domain.inside, background / sigma, np.nan)
    return Tomogram(resistivity, labels, background, contrasts, search.misfit, search.residual, None)


def picture_of_shapes(experiment: Experiment, search: ShapeSearch) -> Tomogram:
    if search.contours:
        return _picture_of_contours(experiment.domain, search.contours)
    domain, labels, shapes, misfit = experiment.domain, search.labels(), search.model, search.misfit
    points = domain.cell_points()
    index, pictured = pixels_of(points, domain.axes)
    # A point just under a slanting rim or surface may fall in a pixel of air.
    nearest = nearest_inside(domain.inside)
    pixels = np.ravel_multi_index(nearest, labels.shape)[index]
    depths = np.array([_depths(labels[nearest] == label) for label in (1, 2)])
    pixel = pixel_size(domain.axes)
    crumb = min((body.size for body in list_bodies(labels, domain.axes)), default=0.0) / pixel / 2
    crumb, reach = (
        min(crumb, domain.speck**labels.ndim / pixel) / 2**labels.ndim,
        _REACH * domain.speck / pixel ** (1 / labels.ndim),
    )
    in_ground = experiment.survey.geometry == "half-space"

    def fit(counted: np.ndarray) -> GaussNewton:
        shares = (
            counted.ravel() / pixels.shape[1],
            pixels.ravel(),
            np.arange(0, pixels.size + 1, pixels.shape[1]),
        )
        sampling = sparse.csr_array(shares, (len(pixels), labels.size))
        start = Labelled(
            domain, sampling, depths, np.zeros(labels.size), shapes.log_contrast, shapes.fit_contrast, crumb
        )
        return GaussNewton(
            experiment.at,
            misfit.fit,
            lambda model: Roughness(sparse.csr_array((labels.size, labels.size)), model.x),
            start,
            inner=_INNER if experiment.reciprocal else COSTLY_INNER,
            M=lambda gradient: ndimage.gaussian_filter(gradient.reshape(labels.shape), reach).ravel(),
            prediction=None if labels.any() else misfit.uniform,
        )

    def done(history: History) -> Reason | None:
        values = history["objective"]
        stalled = len(values) > 1 and values[-1] > (1 - _GAIN) * values[-2]
        as_good = misfit.size(fitted.residual) < (1 + _GAIN) * max(
            misfit.size(search.residual), misfit.noise_floor
        )
        return Reason.STALLED if stalled or as_good else None

    fitted, notes = fit(pictured | (not in_ground)), []
    if in_ground and labels.ravel()[pixels[~pictured]].any():
        going_on = fit(np.ones_like(pictured))
        if going_on.objective() < fitted.objective():
            fitted, notes = going_on, ["the bodies at the picture's edge go on beyond it"]
    if labels.any() and search.settled:
        descend(fitted, constant(1.0), [done], max_iter=_REFITS)

    model, response = cast(Labelled, fitted.model), cast(Response, fitted.prediction)
    background, contrasts, sigma = fitted.residual.fitted, np.exp(model.log_contrast), model.coefficients
    resistivity = np.where(domain.inside, background * np.append(1, contrasts**-SIGNS)[model.labels], np.nan)
    seen = sensitivity_of(experiment, response, sigma, fitted.residual, misfit.noise_floor)
    doubts = _outside(search, sigma, np.all(~pictured, axis=1), points.mean(axis=2)) if in_ground else ()
    return Tomogram(
        resistivity, model.labels, background, contrasts, misfit, fitted.residual, seen, tuple(notes), doubts
    )


def _outside(
    search: ShapeSearch, shown: np.ndarray, beyond: np.ndarray, centres: np.ndarray
) -> tuple[str, ...]:
    """Tell of what the level set has `beyond` the picture, if that explains more than is left."""
    sigma, residual = search.model.coefficients, search.residual
    logs, doubts = np.log(sigma * search.background() / residual.fitted / shown), []
    for kind, sign in zip(KINDS, SIGNS):
        change = sigma * logs * (beyond & (sign * logs > _ANOMALY))
        effect = residual.slope * search.prediction.derivative(change)
        if rms(effect - effect.mean()) > max(rms(residual.values), search.misfit.noise_floor):
            place = centres[:, np.argmax(change * search.prediction.adjoint(residual.slope * effect))]
            where = ", ".join(
                f"{name} {value:.6g}" for name, value in zip(list(search.model.domain.axes)[::-1], place)
            )
            doubts.append(f"the data call for {kind} ground outside the picture, towards {where}")
    return tuple(doubts)
