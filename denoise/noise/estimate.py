"""Estimate the noise in a sample, and bring the estimate to a level that the user gives."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from inverse.noise_level import white_noise_level

from ..arrays.boxes import joining_axis
from ..arrays.sample import Sample
from ..arrays.units import Units
from .channels import from_channel_models
from .colour import colour_mixing
from .hot_pixels import HotPixelSearch, replace_pixels, spike_threshold
from .model import NoiseModel, white_noise
from .patches import MAX_PLANES, draw_patches
from .trained import Estimate, trained_estimate, with_powers

# One plane of a patch is measured for each so many pixels, within these limits on the number of patches. More
# take time, and gain very little.
_PIXELS_A_PATCH = 2048
_MIN_PATCHES = 256
_MAX_PATCHES = 1024
_MAX_COLOUR_OVER_STEP = 0.03  # in a grey picture, the channels' difference over that of neighbouring pixels
_STRIP_PIXELS = 20_000  # enough to show whether hot pixels are common
# Where the flattest patches hold these many times the noise's power, the network finds a tenth too much.
_LEAKING_DETAIL_RATIOS = 4, 10
_LEAK_FACTOR = 0.9
# If a given level differs from the estimate by more than the first factor, the estimate may have measured
# something else. From there to the second factor, the model fades into white, even noise.
_TRUSTED_FACTORS = 1.5, 4


def noise_model(sample: Sample | Sequence[Sample], sigma: float | NoiseModel | None = None) -> NoiseModel:
    """Return the model of the noise in `sample`. Several samples are frames of one shape, to be pooled.

    If `sigma` is a model, it is returned as it is, unless it was made for other channels or axes; then only
    its level counts. A level rescales the estimate.
    """
    frames = [sample] if isinstance(sample, Sample) else sample
    if isinstance(sigma, NoiseModel) and sigma.describes(frames[0].channels, len(frames[0].shape)):
        return sigma
    estimate = _estimate(frames)
    return estimate.model if sigma is None else _at_level(estimate, float(sigma))


def _estimate(frames: Sequence[Sample]) -> Estimate:
    """Return the raw estimate, made without hot pixels, and lowered where detail has leaked into it."""
    frames = [_exactly_grey(frame) for frame in frames]
    estimate = raw_estimate(frames)
    if estimate.model.channel_models:  # Each of those has been through all of this.
        return estimate
    is_plain = estimate.model.is_white and estimate.model.is_even and not estimate.model.doubtful
    if not is_plain and _has_hot_pixels(frames[0].noise_tiles):
        estimate = raw_estimate([_without_hot_pixels(frame) for frame in frames])
    factor = np.interp(estimate.detail_ratio, _LEAKING_DETAIL_RATIOS, (1, _LEAK_FACTOR))
    if factor == 1:
        return estimate
    return estimate._replace(model=estimate.model.with_sigma(factor * estimate.model.sigma))


def raw_estimate(frames: Sequence[Sample]) -> Estimate:
    """Return what the network finds in `frames`, or a plain estimate if they give it no patches."""
    shape = frames[0].shape
    pixels_a_patch = _PIXELS_A_PATCH * (MAX_PLANES if len(shape) == 3 else 1)
    count = min(len(frames) * max(math.prod(shape) // pixels_a_patch, _MIN_PATCHES), _MAX_PATCHES)
    if not (patches := draw_patches(frames, count)):
        tiles = np.concatenate([frame.noise_tiles for frame in frames], 1 + joining_axis(shape))
        return Estimate.exact(_plain_estimate(tiles))
    mixing, share_nothing = colour_mixing(patches.values[:, 0])
    if not share_nothing:
        return trained_estimate(patches, mixing, shape)
    nothing = white_noise(0.0, np.eye(1), len(shape))
    models = [
        _estimate([frame.of_channel(index) for frame in frames]).model if is_used else nothing
        for index, is_used in enumerate(Units(mixing).used)
    ]
    return Estimate.exact(from_channel_models(models))


def _exactly_grey(frame: Sample) -> Sample:
    """Remove the traces of colour that a codec leaves in a grey picture.

    They would show that there is hardly any noise, and the brightness noise would then pass for detail.
    """
    if frame.channels < 3 or not _is_nearly_grey(frame.trial_tiles[:3]):
        return frame
    return frame.converted(lambda tiles: tiles[[1, 1, 1, *range(3, len(tiles))]])


@np.errstate(over="ignore", invalid="ignore")
def _is_nearly_grey(tiles: np.ndarray) -> bool:
    """Return whether the channels differ far less from each other than from one pixel to the next."""
    colour, steps = np.abs(tiles[::2] - tiles[1]), np.abs(np.diff(tiles[1]))
    colour, steps = colour[np.isfinite(colour)], steps[np.isfinite(steps)]
    return bool(steps.size and colour.mean() < _MAX_COLOUR_OVER_STEP * steps.mean())


def _has_hot_pixels(tiles: np.ndarray) -> bool:
    """Return whether a strip across the middle of `tiles` has enough hot pixels to upset the estimate."""
    axis = 1 + int(np.argmax(tiles.shape[1:]))
    middle, half_width = (
        tiles.shape[axis] // 2,
        max(_STRIP_PIXELS * tiles.shape[axis] // tiles[0].size // 2, 8),
    )
    strip = tiles[(slice(None),) * axis + (slice(max(middle - half_width, 0), middle + half_width),)]
    return len(HotPixelSearch(strip, None, tiles.dtype).find(spike_threshold(strip))[1]) > 1


def _without_hot_pixels(frame: Sample) -> Sample:
    tiles = frame.noise_tiles
    found = HotPixelSearch(tiles, None, tiles.dtype).find(spike_threshold(frame.trial_tiles))
    return replace(frame, noise_tiles=replace_pixels(tiles, *found))


def _plain_estimate(tiles: np.ndarray) -> NoiseModel:
    """Return a model of white noise, for a signal or for an image that is too small or masked for patches."""
    levels = np.array([white_noise_level(channel) for channel in tiles])
    if not levels.any() and (valid := np.isfinite(tiles).all(axis=0)).any():
        # Where gaps leave no small square whole, the values that are left can still be read as a signal.
        levels = np.array([white_noise_level(channel[valid]) for channel in tiles])
    level = float(np.hypot.reduce(levels) / len(levels) ** 0.5)
    return white_noise(level, np.eye(len(tiles))[levels > 0], tiles.ndim - 1)


def _at_level(estimate: Estimate, sigma: float) -> NoiseModel:
    """Return the kind of noise that was estimated, with the deviation `sigma`, and continuous in it."""
    model, upper_bound, _ = estimate
    if model.sigma and sigma:
        if model.channel_models:
            return replace(model.with_sigma(sigma), doubtful=False)
        trust = _trust(model.sigma, sigma)
        model = replace(
            _towards(model, upper_bound, sigma),
            relative=model.relative**trust if trust else np.ones(1),
            intensities=model.intensities if trust else np.zeros(1),
            places=model.places**trust if trust and model.places is not None else None,
        )
        if trust := _trust(model.sigma, sigma):
            scales = np.hypot.reduce(model.mixing * model.sigma)
            mixing = model.mixing * np.where(scales > 0, scales, 1) ** (trust - 1)
            return replace(with_powers(model, mixing, model.spectra**trust).with_sigma(sigma), doubtful=False)
    return white_noise(sigma, np.eye(model.mixing.shape[1]), model.spectra.ndim - 1)


def _trust(estimated: float, given: float) -> float:
    """Return how much of an estimate's shape to keep, from 0 to 1, if the level is known to be `given`."""
    return float(np.interp(abs(math.log(given) - math.log(estimated)), np.log(_TRUSTED_FACTORS), (1, 0)))


def _towards(model: NoiseModel, upper_bound: NoiseModel, sigma: float) -> NoiseModel:
    """Move the spectra towards the `upper_bound`, as far as `sigma` says that the detail is noise too."""
    margin = math.log(_TRUSTED_FACTORS[0])
    excess, room = (math.log(level) - math.log(model.sigma) - margin for level in (sigma, upper_bound.sigma))
    share = min(max(excess, 0) / max(room, margin), 1)
    upper_spectra = upper_bound.spectra * (np.abs(model.mixing).max() / np.abs(upper_bound.mixing).max()) ** 2
    return with_powers(model, model.mixing, model.spectra * (upper_spectra / model.spectra) ** share)
