"""From a smooth image to its picture, its background and the bodies that stand out from that."""

import numpy as np

from ..bodies import clean, pixel_size
from .picture import Tomogram, sensitivity_of
from .smooth_search import SmoothSearch

_FAINTEST = 0.01  # logarithm of the least contrast that is labelled
_RINGING = 0.4  # of the strongest anomaly: one of the other kind that is weaker may be its echo


def picture_of_smooth(search: SmoothSearch) -> Tomogram:
    """The image, and as its bodies whatever stands out by half as much as the most of its kind."""
    experiment, residual = search.experiment, search.residual
    domain, resistivity = experiment.domain, search.resistivity()
    sigma, floor = search.model.coefficients, search.misfit.noise_floor
    seen = sensitivity_of(experiment, search.prediction, sigma, residual, floor)
    visible = domain.inside if seen is None or not np.any(seen > 1) else seen > 1
    change = search.change()
    image = resistivity if change is None else change
    logs = np.log(image, out=np.zeros(visible.shape), where=visible)
    # Large bodies move the median, and drift leaves the reference behind: take the one that more is near.
    candidates = np.nan if change is None else 0.0, np.median(logs[visible])
    near = [
        np.count_nonzero(np.abs(logs[visible] - level) <= np.std(logs[visible]) / 4) for level in candidates
    ]
    middle = candidates[int(near[1] >= near[0])]
    anomalies = np.array([logs - middle, middle - logs]) * visible
    peaks = anomalies.reshape(2, -1).max(axis=1)
    levels = np.where(peaks > _RINGING * peaks.max(), np.maximum(peaks / 2, _FAINTEST), np.inf)
    regions = np.array([anomaly > level for anomaly, level in zip(anomalies, levels)])
    labels = clean(regions, domain.speck**logs.ndim / pixel_size(domain.axes))
    background = float(np.exp(middle) * np.median((resistivity / image)[visible]))
    fit = search.misfit, residual, seen, search.outliers.notes(residual.values, experiment)
    return Tomogram(
        resistivity, labels, background, np.exp(peaks), *fit, change=change, uniform=search.uniform
    )
