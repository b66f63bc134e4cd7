"""One model from grey ones: for channels that share nothing, or the parts of complex values."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays.boxes import whole
from .model import NoiseModel, white_noise
from .places import interpolate


def from_channel_models(models: Sequence[NoiseModel]) -> NoiseModel:
    """Return the model of channels that share nothing, from a grey model of each. Some may have no noise."""
    noisy = [model for model in models if model.sigma]
    sigma = math.hypot(*(model.sigma for model in models)) / len(models) ** 0.5
    if not noisy:
        nothing = white_noise(0.0, np.eye(len(models)), models[0].spectra.ndim - 1)
        return replace(nothing, doubtful=any(model.doubtful for model in models))
    mixing = np.diag([model.mixing.sum() for model in models])[[bool(model.sigma) for model in models]]
    spectra = np.concatenate(np.broadcast_arrays(*(model.spectra for model in noisy)))
    weights = np.square([model.sigma / sigma for model in noisy])

    def pooled(levels: Sequence[Any]) -> np.ndarray:
        return np.sqrt(sum(w * np.square(level) for w, level in zip(weights / weights.sum(), levels)))

    intensities, places, shape = np.zeros(1), None, None
    if curves := [model.intensities for model in noisy if model.signal_dependent]:
        intensities = np.unique(np.quantile(np.concatenate(curves), np.linspace(0, 1, max(map(len, curves)))))
    if grids := [model.places.shape for model in noisy if model.places is not None]:
        nodes = tuple(map(max, zip(*grids)))
        places = pooled(
            [1 if m.places is None else interpolate(m.places, nodes, whole(nodes)) for m in noisy]
        )
        shape = next(model.shape for model in noisy if model.places is not None)
    relative = pooled([model.deviation(intensities) / model.sigma for model in noisy])
    doubtful = any(model.doubtful for model in models)
    return NoiseModel(sigma, mixing, spectra, intensities, relative, doubtful, places, shape, tuple(models))


def of_complex_parts(model: NoiseModel, channels: int) -> NoiseModel:
    """Return the model of real and imaginary parts that each have this grey noise.

    Their values are no brightness, so the level does not follow them.
    """
    return replace(
        model,
        mixing=np.kron(np.eye(channels), model.mixing),
        spectra=model.spectra.repeat(channels, axis=0),
        intensities=np.zeros(1),
        relative=np.ones(1),
    )
