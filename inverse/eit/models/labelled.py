"""Refit the labels themselves, so that the reported misfit is that of the picture that is returned.

The level set keeps a soft edge and tiny bodies, with which it fits the data better than its labels do.
"""

from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np
from scipy import ndimage, sparse

from ...descent import Reason, constant
from ...descent.loop import descend
from ...descent.stopping import History
from ...gauss_newton import GaussNewton
from ..bodies import KINDS, label_regions, list_bodies, nearest_inside_index, nearest_pixels, pixel_size
from ..forward import COSTLY_INNER_STEPS, Experiment, Response
from ..forward.network import Discretisation
from ..misfit import rms
from .contour_search import ContourSearch
from .level_set import MAX_FITTED_CONTRAST, SIGNS, kappa_from_contrast, sigma_from_kappa
from .picture import Tomogram, sensitivity_map
from .shape_search import ShapeSearch
from .smooth import Roughness

_LOG_CONTRAST_RANGE = (np.log(1.05), np.log(MAX_FITTED_CONTRAST))
_MAX_REFIT_STEPS = 10
_MIN_GAIN = 0.05  # the refit ends when two steps gain less than this share of the squared misfit
_INNER_STEPS = 12  # few enough that the edges keep their shape
_EDGE_SMOOTHING = 1.0  # in widths of the smallest body; over this distance an edge moves as one
_STAIRCASE_BLUR = 0.7  # in pixels; without it, all pixels along a staircase edge would flip at once
_MAX_EDGE_STEP = 1.0  # in pixels; the derivative of an edge is not valid any farther
_MIN_LOG_CONTRAST = np.log(1.5)  # a cell that differs less from the background is in no body


@dataclass
class LabelModel:
    """A `Parametrisation` by labels: `x` is how far their edges have moved outwards, in pixels.

    The coefficients are exactly those of the labels. Only their derivative is that of a softer edge.
    """

    domain: Discretisation
    sampling: sparse.csr_array  # from the pixels to the cells
    depths: np.ndarray  # each pixel's signed depth in the resistive and the conductive bodies, at x = 0
    x: np.ndarray
    log_contrast: np.ndarray
    fit_contrast: bool
    min_pixels: float  # smaller pieces, which a moving edge may shed, are removed

    def __post_init__(self) -> None:
        inside = self.domain.inside
        depths = self.depths + self.x.reshape(inside.shape)
        regions = (depths > 0) & (depths >= depths[::-1]) & inside
        self.labels = label_regions(regions, self.min_pixels)
        self._fractions = np.array([self.sampling @ (self.labels.ravel() == label) for label in (1, 2)])
        kappas, self._kappa_slopes = kappa_from_contrast(self.log_contrast, self.domain.depolarisation)
        self.coefficients, self._sigma_slope = sigma_from_kappa(
            kappas @ self._fractions, self.domain.depolarisation
        )
        self._edge_slopes = kappas @ np.maximum(1 - np.abs(depths), 0).reshape(2, -1)
        self._fitted_kinds = np.flatnonzero(self._fractions.any(axis=1) & self.fit_contrast)

    def derivative(self, change: np.ndarray) -> np.ndarray:
        return self._sigma_slope * (self.sampling @ (self._edge_slopes * change))

    def adjoint(self, gradient: np.ndarray) -> np.ndarray:
        return self._edge_slopes * (self.sampling.T @ (self._sigma_slope * gradient))

    def global_derivatives(self) -> list[np.ndarray]:
        return [
            self._sigma_slope * self._fractions[kind] * self._kappa_slopes[kind]
            for kind in self._fitted_kinds
        ]

    def moved(self, change: np.ndarray, global_change: np.ndarray) -> Self:
        logs = self.log_contrast.copy()
        logs[self._fitted_kinds] = np.clip(
            logs[self._fitted_kinds] + global_change.clip(-1, 1), *_LOG_CONTRAST_RANGE
        )
        return replace(self, x=self.x + change.clip(-_MAX_EDGE_STEP, _MAX_EDGE_STEP), log_contrast=logs)


def _signed_distances(region: np.ndarray) -> np.ndarray:
    """Return each pixel's signed distance from the edge of `region`, in pixels and positive inside."""
    if region.all() or not region.any():
        return np.where(region, np.inf, -np.inf)
    signs = np.where(region, 1, -1)
    depths = ndimage.distance_transform_edt(region) - ndimage.distance_transform_edt(~region) - signs / 2
    return signs * np.maximum(signs * ndimage.gaussian_filter(depths, _STAIRCASE_BLUR, mode="nearest"), 0.05)


def _tomogram_from_contours(domain: Discretisation, search: ContourSearch) -> Tomogram:
    """Return the picture of fitted contours, each with its own contrast. They are sharp, so need no refit."""
    labels, background = search.labels(), search.residual.fitted
    search.misfit.screen(search.residual, search.settled)
    sigma = search.model.conductivity(search.kappa_picture())
    logs = [np.abs(np.log(sigma[labels == label])) for label in (1, 2)]
    contrasts = np.exp([values.sum() / max(values.size, 1) for values in logs])
    resistivity = np.where(domain.inside, background / sigma, np.nan)
    return Tomogram(resistivity, labels, background, contrasts, search.misfit, search.residual, None)


def tomogram_from_shapes(experiment: Experiment, search: ShapeSearch) -> Tomogram:
    """Return the final picture of a level-set search, after refitting its labels to the data."""
    if search.contours:
        return _tomogram_from_contours(experiment.domain, search.contours)
    domain, labels, level_set, misfit = experiment.domain, search.labels(), search.model, search.misfit
    points = domain.cell_points()
    index, in_picture = nearest_pixels(points, domain.axes)
    # A point just under a slanting rim or surface may fall in a pixel of air.
    nearest = nearest_inside_index(domain.inside)
    pixels = np.ravel_multi_index(nearest, labels.shape)[index]
    depths = np.array([_signed_distances(labels[nearest] == label) for label in (1, 2)])
    pixel_volume = pixel_size(domain.axes)
    min_pixels = min((body.size for body in list_bodies(labels, domain.axes)), default=0.0) / pixel_volume / 2
    min_pixels = min(min_pixels, domain.min_body_width**labels.ndim / pixel_volume) / 2**labels.ndim
    smoothing_pixels = _EDGE_SMOOTHING * domain.min_body_width / pixel_volume ** (1 / labels.ndim)
    in_ground = experiment.survey.geometry == "half-space"

    def make_refit(counted: np.ndarray) -> GaussNewton:
        """Set up the refit. Only the cells' sample points that are `counted` take their pixel's label."""
        csr_parts = (
            counted.ravel() / pixels.shape[1],
            pixels.ravel(),
            np.arange(0, pixels.size + 1, pixels.shape[1]),
        )
        sampling = sparse.csr_array(csr_parts, (len(pixels), labels.size))
        start = LabelModel(
            domain,
            sampling,
            depths,
            np.zeros(labels.size),
            level_set.log_contrast,
            level_set.fit_contrast,
            min_pixels,
        )
        return GaussNewton(
            experiment.at,
            misfit.fit,
            lambda model: Roughness(sparse.csr_array((labels.size, labels.size)), model.x),
            start,
            inner=_INNER_STEPS if experiment.uses_reciprocity else COSTLY_INNER_STEPS,
            M=lambda gradient: ndimage.gaussian_filter(
                gradient.reshape(labels.shape), smoothing_pixels
            ).ravel(),
            prediction=None if labels.any() else misfit.uniform,
        )

    def stop(history: History) -> Reason | None:
        values = history["objective"]
        stalled = len(values) > 2 and values[-1] > (1 - _MIN_GAIN) * values[-3]
        goal = (1 + _MIN_GAIN) * max(misfit.rms_misfit(search.residual), misfit.noise_floor)
        as_good = misfit.rms_misfit(refit.residual) < goal
        return Reason.STALLED if stalled or as_good else None

    refit, notes = make_refit(in_picture | (not in_ground)), []
    if in_ground and labels.ravel()[pixels[~in_picture]].any():
        extended = make_refit(np.ones_like(in_picture))
        if extended.objective() < refit.objective():
            refit, notes = extended, ["the bodies at the picture's edge go on beyond it"]
    if labels.any() and search.settled:
        descend(refit, constant(1.0), [stop], max_iter=_MAX_REFIT_STEPS)

    misfit.screen(refit.residual, search.settled)
    model, response = cast(LabelModel, refit.model), cast(Response, refit.prediction)
    background, contrasts, sigma = refit.residual.fitted, np.exp(model.log_contrast), model.coefficients
    resistivity = np.where(domain.inside, background * np.append(1, contrasts**-SIGNS)[model.labels], np.nan)
    sensitivity = sensitivity_map(experiment, response, sigma, refit.residual, misfit.noise_floor)
    warning_messages = (
        _warnings_of_outside_bodies(search, sigma, np.all(~in_picture, axis=1), points.mean(axis=2))
        if in_ground
        else ()
    )
    return Tomogram(
        resistivity,
        model.labels,
        background,
        contrasts,
        misfit,
        refit.residual,
        sensitivity,
        tuple(notes),
        warning_messages,
    )


def _warnings_of_outside_bodies(
    search: ShapeSearch, shown_sigma: np.ndarray, outside_picture: np.ndarray, centres: np.ndarray
) -> tuple[str, ...]:
    """Return a warning for each kind of body that the level set has outside the picture, if it matters.

    It matters if its effect on the data is larger than the remaining residual.
    """
    sigma, residual = search.model.coefficients, search.residual
    logs, warning_messages = np.log(sigma * search.background() / residual.fitted / shown_sigma), []
    for kind, sign in zip(KINDS, SIGNS):
        change = sigma * logs * (outside_picture & (sign * logs > _MIN_LOG_CONTRAST))
        effect = residual.slope * search.prediction.derivative(change)
        if rms(effect - effect.mean()) > max(rms(residual.values), search.misfit.noise_floor):
            place = centres[:, np.argmax(change * search.prediction.adjoint(residual.slope * effect))]
            coordinates = ", ".join(
                f"{name} {value:.6g}" for name, value in zip(list(search.model.domain.axes)[::-1], place)
            )
            warning_messages.append(
                f"the data call for {kind} ground outside the picture, towards {coordinates}"
            )
    return tuple(warning_messages)
