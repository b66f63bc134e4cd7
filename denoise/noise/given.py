"""Fit what a user says of the noise to one image: a model made by hand or measured elsewhere, or a map."""

from dataclasses import replace

import numpy as np

from inverse._shared.patches import dct_matrix

from ..arrays.notes import Note
from ..arrays.sample import Sample, bayer_phases
from .channels import from_channel_models
from .estimate import noise_model
from .level import local_brightness
from .model import NoiseModel, photon_knots, white_noise
from .places import rms

_DROPPED_PLACES = Note("the noise model is from an image of another shape, so its level by place is not used")
# A formula's variance is never taken as less than this fraction of one photon's, or of the image's mean.
_MIN_VARIANCE = 0.1


def noise_for(
    sample: Sample, sigma: float | NoiseModel | None, sigma_map: np.ndarray | None = None
) -> NoiseModel:
    """Return the model to use on the image of `sample`, and estimate whatever the user has not given.

    `sigma_map` holds deviations as (channel, *nodes), and replaces the model's level.
    """
    noise = noise_model(sample, fitted_to(sample, sigma) if isinstance(sigma, NoiseModel) else sigma)
    return noise if sigma_map is None else _with_map(noise, sigma_map, sample.shape)


def fitted_to(sample: Sample, noise: NoiseModel) -> NoiseModel:
    """Return a given model as it applies to the image of `sample`. This estimates nothing."""
    if noise.formula:
        return _from_formula(sample, *noise.formula)
    if noise.places is None or noise.shape == sample.shape:
        return noise
    channel_models = tuple(fitted_to(sample, model) for model in noise.channel_models)
    return replace(noise, places=None, shape=None, channel_models=channel_models)


def notes_on_places(sigma: float | NoiseModel | None, used: NoiseModel) -> tuple[Note, ...]:
    """Return a note if `sigma` is a model whose places are not in the one that was `used`."""
    is_dropped = (
        isinstance(sigma, NoiseModel) and sigma.places is not None and used.places is not sigma.places
    )
    return (_DROPPED_PLACES,) * is_dropped


def map_of_phases(sigma_map: np.ndarray) -> np.ndarray:
    """Turn the map of a Bayer mosaic into that of its four phases."""
    rows, columns = (max(n // 2, 1) for n in sigma_map.shape[-2:])
    return bayer_phases(sigma_map[0])[..., :rows, :columns]


def _with_map(noise: NoiseModel, sigma_map: np.ndarray, shape: tuple[int, ...]) -> NoiseModel:
    """Return a model with the spectra and colours of `noise`, and the level of the map."""
    if noise.channel_models:
        maps = np.broadcast_to(sigma_map, (len(noise.channel_models), *sigma_map.shape[1:]))[:, None]
        return from_channel_models([_with_map(*pair, shape) for pair in zip(noise.channel_models, maps)])
    level, sigma = rms(sigma_map, axis=0), float(rms(sigma_map))
    if not (sigma and noise.sigma):
        noise = white_noise(sigma, np.eye(noise.mixing.shape[1]), len(shape))
    if not sigma:
        return noise
    noise = replace(noise.with_sigma(sigma), intensities=np.zeros(1), relative=np.ones(1), doubtful=False)
    if level.min() == level.max():
        return replace(noise, places=None, shape=None)
    return replace(noise, places=(level / sigma).astype(np.float32), shape=shape)


def _from_formula(sample: Sample, gain: float, offset: float) -> NoiseModel:
    """Return the model of white noise whose variance is gain · intensity + offset, on the sample's range."""
    tiles, axes = sample.noise_tiles, len(sample.shape)
    valid = np.isfinite(tiles).all(axis=0)
    values = tiles[:, valid]
    if not values.size:
        return white_noise(offset**0.5 if offset > 0 else 0.0, np.eye(len(tiles)), axes)
    # A constant channel, such as alpha, has no noise, unless the sample has missed all that varies.
    varies = values.min(axis=1) < values.max(axis=1)
    used = varies | ~varies.any()
    variances = (gain * values[used].mean(axis=1, dtype=float) + offset).clip(0)
    if not variances.any():
        return white_noise(0.0, np.eye(len(tiles)), axes)
    floor = _MIN_VARIANCE * min(gain**2, variances.mean())
    variances = variances.clip(floor)

    # The cosines across the channels put their mean first, and differences with ever less signal after it.
    cosines = dct_matrix(len(variances))
    sigma = float(np.sqrt(variances.sum() / len(tiles)))
    noise = white_noise(sigma, cosines * (sigma / np.sqrt(variances)) @ np.eye(len(tiles))[used], axes)
    if not gain:
        return noise
    brightness = local_brightness(tiles[used].mean(axis=0), valid)[valid]
    low, high = (max(gain * float(end) + offset, floor) for end in (brightness.min(), brightness.max()))
    intensities, deviations = photon_knots(gain, offset, low, high)
    return replace(noise, intensities=intensities, relative=deviations / sigma)
