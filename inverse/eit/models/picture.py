"""The picture that either model ends with, together with the fit of exactly that picture."""

from typing import NamedTuple

import numpy as np

from ...gauss_newton import WeightedResidual
from .. import terrain
from ..forward import Experiment, GroundResponse, Response
from ..misfit import Misfit, rms


class Tomogram(NamedTuple):
    """A model's final picture and its residual, from which a `Reconstruction` is built."""

    resistivity: np.ndarray
    labels: np.ndarray
    background: float
    contrasts: np.ndarray  # of the resistive and of the conductive bodies
    misfit: Misfit
    residual: WeightedResidual
    sensitivity: np.ndarray | None
    notes: tuple[str, ...] = ()
    warning_messages: tuple[str, ...] = ()
    change: np.ndarray | None = None  # set only by a model that need not take the reference as uniform
    uniform_values: np.ndarray | None = None  # a uniform body's values, set by such a model too
    anomaly: np.ndarray | None = None  # each pixel over the background, if that is not `resistivity` over it


def sensitivity_map(
    experiment: Experiment,
    response: Response,
    sigma: np.ndarray,
    residual: WeightedResidual,
    noise_floor: float,
) -> np.ndarray | None:
    """Return how much a test body at each pixel would change the data, in deviations of the noise.

    The test body has a contrast of e, and is two electrode spacings wide. Return None unless the survey is of
    the ground.
    """
    domain, electrodes = experiment.domain, experiment.survey.electrodes
    if not isinstance(response, GroundResponse):
        return None
    jacobian, squared_slopes = response.sensitivities, (residual.slope**2).astype(np.float32)
    cell_sensitivity = (
        sigma
        * np.sqrt(np.einsum("cv,cv,v->c", jacobian, jacobian, squared_slopes))
        / max(rms(residual.values), noise_floor)
    )
    body_size = (2 * terrain.spacing(electrodes)) ** electrodes.shape[1]
    logs = np.log(np.maximum(cell_sensitivity * body_size / domain.volumes, 1e-30))
    picture = domain.rasterise((domain.to_cells.T @ logs) / domain.to_cells.sum(axis=0))
    return np.where(domain.inside, np.exp(picture), np.nan)
