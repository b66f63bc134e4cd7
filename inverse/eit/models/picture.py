"""What either model ends with: a picture, and the fit of that very picture."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ...gauss_newton import WeightedResidual
from .. import terrain
from ..forward import Experiment, Response
from ..misfit import Misfit, rms


class Tomogram(NamedTuple):
    resistivity: np.ndarray
    labels: np.ndarray
    background: float
    contrasts: np.ndarray  # resistive, conductive
    misfit: Misfit
    residual: WeightedResidual
    sensitivity: np.ndarray | None
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    change: np.ndarray | None = None  # if the reference is not taken to be uniform; then also
    uniform: np.ndarray | None = None  # the values of a uniform body


def pixels_of(
    points: np.ndarray, axes: Mapping[str, np.ndarray]
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """For `points` as (coordinate, ...), the index of the nearest pixel, and whether they are in it."""
    places = [np.rint((p - c[0]) / (c[1] - c[0])) for p, c in zip(points[::-1], axes.values())]
    index = tuple(place.clip(0, len(c) - 1).astype(int) for place, c in zip(places, axes.values()))
    return index, np.all(np.equal(index, places), axis=0)


def sensitivity_of(
    experiment: Experiment, response: Response, sigma: np.ndarray, residual: WeightedResidual, floor: float
) -> np.ndarray | None:
    """By how many deviations of the noise the data would answer a body of contrast e at each pixel.

    The body is two electrode spacings wide. Only in the ground.
    """
    domain, electrodes = experiment.domain, experiment.survey.electrodes
    if not domain.reciprocal:
        return None
    table, squares = response.sensitivities, (residual.slope**2).astype(np.float32)
    answer = (
        sigma * np.sqrt(np.einsum("cv,cv,v->c", table, table, squares)) / max(rms(residual.values), floor)
    )
    size = (2 * terrain.spacing(electrodes)) ** electrodes.shape[1]
    logs = np.log(np.maximum(answer * size / domain.volumes, 1e-30))
    picture = domain.rasterise((domain.to_cells.T @ logs) / domain.to_cells.sum(axis=0))
    return np.where(domain.inside, np.exp(picture), np.nan)
