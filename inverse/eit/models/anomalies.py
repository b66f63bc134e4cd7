"""Turn a fitted smooth model into a picture, a background, and the bodies that stand out from it."""

import numpy as np

from ..bodies import label_regions, pixel_size
from .picture import Tomogram, sensitivity_map
from .smooth_search import SmoothSearch

_MIN_LOG_CONTRAST = 0.01  # a fainter anomaly is not labelled
_RINGING_SHARE = 0.4  # an anomaly under this share of the opposite kind's peak may be only its ringing


def tomogram_from_smooth(search: SmoothSearch) -> Tomogram:
    """Return the smooth image, with a body wherever an anomaly exceeds half the peak of its kind."""
    experiment, residual = search.experiment, search.residual
    domain, resistivity = experiment.domain, search.resistivity()
    sigma, noise_floor = search.model.coefficients, search.misfit.noise_floor
    sensitivity = sensitivity_map(experiment, search.prediction, sigma, residual, noise_floor)
    visible = domain.inside if sensitivity is None or not np.any(sensitivity > 1) else sensitivity > 1
    change = search.change()
    image = resistivity if change is None else change
    logs = np.log(image, out=np.zeros(visible.shape), where=visible)
    # The background is the reference's level or the median. Large bodies shift the median, and drift shifts
    # everything from the reference, so take the level that more pixels are near.
    candidates = np.nan if change is None else 0.0, np.median(logs[visible])
    pixels_near = [
        np.count_nonzero(np.abs(logs[visible] - level) <= np.std(logs[visible]) / 4) for level in candidates
    ]
    log_background = candidates[int(pixels_near[1] >= pixels_near[0])]
    anomalies = np.array([logs - log_background, log_background - logs]) * visible
    peaks = anomalies.reshape(2, -1).max(axis=1)
    thresholds = np.where(
        peaks > _RINGING_SHARE * peaks.max(), np.maximum(peaks / 2, _MIN_LOG_CONTRAST), np.inf
    )
    regions = np.array([anomaly > level for anomaly, level in zip(anomalies, thresholds)])
    labels = label_regions(regions, domain.min_body_width**logs.ndim / pixel_size(domain.axes))
    background = float(np.exp(log_background) * np.median((resistivity / image)[visible]))
    return Tomogram(
        resistivity,
        labels,
        background,
        np.exp(peaks),
        search.misfit,
        residual,
        sensitivity,
        change=change,
        uniform_values=search.uniform_values,
        anomaly=image / np.exp(log_background),
    )


def on_reference_image(bodies: Tomogram, reference: SmoothSearch) -> Tomogram:
    """Return the picture of `bodies` that were fitted as changes to the `reference`'s smooth image."""
    return bodies._replace(
        resistivity=bodies.resistivity * reference.resistivity() / reference.residual.fitted,
        change=bodies.resistivity / bodies.misfit.reference_background,
        anomaly=bodies.resistivity / bodies.background,
        uniform_values=reference.uniform_values,
        notes=(*bodies.notes, "the reference is not uniform, so the bodies are changes to its smooth image"),
    )
