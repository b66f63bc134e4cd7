"""The noise level at each pixel of a block, from its brightness and its place in the image."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ..arrays.boxes import Box, bayer_box, extent
from ..arrays.field import Field, long_axes_of
from ..arrays.sample import bayer_mosaic, bayer_phases
from ..arrays.units import Units
from .model import NoiseModel
from .places import interpolate, interpolate_tiles, node_indices

# Brightness is averaged over this many pixels, so that a level does not follow its own pixel's noise.
WINDOW = 5
MAP_HALO = 2 * (WINDOW // 2)  # how far `deviation_map` reads around a pixel, in a mosaic too
# Weights follow the local deviation only between these multiples of σ; a wider range slows the solver.
_DEVIATION_RANGE = 1 / 4, 8


def place_factors(noise: NoiseModel, boxes: Sequence[Box]) -> np.ndarray | None:
    """Return the factor on the deviation at each pixel of a block made of `boxes`, or None if it is 1."""
    if noise.places is None or noise.shape is None:
        return None
    return interpolate_tiles(noise.places, noise.shape, boxes)


def relative_level(
    noise: NoiseModel,
    brightness: Callable[[], np.ndarray],
    boxes: Sequence[Box],
    average: Callable[[np.ndarray], np.ndarray] | None = None,
) -> np.ndarray:
    """Return the deviation over `sigma` in a block made of `boxes`. For even noise that is a single 1.

    `brightness` is only called if the level depends on it. It gives a value for each pixel; or for each
    patch, if `average` is given to turn values of pixels into those of patches.
    """
    factors = place_factors(noise, boxes)
    if factors is not None and average is not None:
        factors = np.sqrt(average(np.square(factors)))
    if not noise.signal_dependent:
        return np.ones(()) if factors is None else factors
    level = noise.deviation(brightness()) / noise.sigma
    return level if factors is None else level * factors.reshape(level.shape)


def local_brightness(intensity: np.ndarray, valid: np.ndarray | None) -> np.ndarray:
    """Return the mean of the valid pixels around each pixel."""
    from scipy.ndimage import uniform_filter

    if valid is None:
        return uniform_filter(intensity, WINDOW)
    total = uniform_filter(np.where(valid, intensity, 0), WINDOW)
    return total / uniform_filter(1.0 * valid, WINDOW).clip(1e-3)


def data_weights(
    noise: NoiseModel, intensity: np.ndarray, valid: np.ndarray | None, boxes: Sequence[Box]
) -> np.ndarray | None:
    """Return the (1, *space) weights for a data term, or None if all pixels count alike.

    A weight is 0 where the pixel is not valid, and elsewhere σ over the local deviation. It follows the
    deviation and not the variance, because the best β grows only a little faster than the deviation.
    """
    if noise.is_even:
        return None if valid is None else valid[None]
    level = relative_level(noise, lambda: local_brightness(intensity, valid), boxes)
    weights = 1 / np.clip(level.reshape(intensity.shape), *_DEVIATION_RANGE)
    return (weights if valid is None else weights * valid)[None]


def deviation_map(noise: NoiseModel, block: Field) -> np.ndarray:
    """Return the deviation of each value of a block, in the block's own shape and order of axes.

    The model must describe the image. If it has more channels, they are the phases of a Bayer mosaic.
    """
    image = block.floats()
    if noise.mixing.shape[1] == len(image):
        return block.in_users_shape(deviations(noise, image, block.boxes)).real
    phases = deviations(noise, bayer_phases(image[0]), [*map(bayer_box, block.boxes)])
    return block.in_users_shape(bayer_mosaic(phases, image.shape[1:]))


def deviations(noise: NoiseModel, image: np.ndarray, boxes: Sequence[Box]) -> np.ndarray:
    """Return the deviation of each value of a (channel, *space) image, which has NaN where it is invalid."""
    if noise.channel_models:
        pairs = zip(noise.channel_models, image[:, None])
        return np.concatenate([deviations(model, channel, boxes) for model, channel in pairs])
    if not noise.sigma:
        return np.zeros_like(image)
    intensity = image[noise.mixing.any(axis=0)].mean(axis=0)
    level = relative_level(noise, lambda: local_brightness(intensity, np.isfinite(intensity)), boxes)
    by_channel = channel_deviations(noise).astype(image.dtype)
    return np.multiply.outer(by_channel, np.broadcast_to(level, intensity.shape), dtype=image.dtype)


def channel_deviations(noise: NoiseModel) -> np.ndarray:
    """Return the typical deviation in each channel."""
    powers = noise.spectra.reshape(len(noise.spectra), -1).mean(axis=1)
    return noise.sigma * np.sqrt(Units(noise.mixing * noise.sigma).unmixing ** 2 @ powers)


def cropped(noise: NoiseModel, box: Box) -> NoiseModel:
    """Return the model for a crop, in which each pixel has the level that it has in the whole image."""
    if noise.places is None or noise.shape is None:
        return noise
    shape = tuple(extent(box)[axis] for axis in long_axes_of(extent(box)))
    return replace(
        noise,
        places=interpolate(noise.places, noise.shape, box).reshape(shape),
        shape=shape,
        channel_models=tuple(cropped(model, box) for model in noise.channel_models),
    )


def coarsened(noise: NoiseModel, max_nodes: int) -> NoiseModel:
    """Return the model with its places on a grid of about `max_nodes` at most."""
    if noise.places is None:
        return noise
    return replace(
        noise,
        places=noise.places[np.ix_(*node_indices(noise.places.shape, max_nodes))],
        channel_models=tuple(coarsened(model, max_nodes) for model in noise.channel_models),
    )
