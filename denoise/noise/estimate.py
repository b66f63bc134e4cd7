"""Estimate a sample's noise: repair hot pixels, fit a model, and check that it did not measure detail."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from inverse._shared.patches import patch_shape
from inverse.noise_level import white_noise_level

from ..arrays.boxes import joining_axis
from ..arrays.sample import Sample
from .detail import DetailCheck, rounding_step
from .fit import fit_noise_model
from .hot_pixels import HotPixelSearch, replace_pixels, spike_threshold
from .model import NoiseModel, white_noise
from .patches import noisy_patches
from .spectrum import (
    TEXTURE_SLOPE,
    is_plainly_white,
    spectral_slope,
    texture_corrected_variance,
    white_variance,
)

_QUICK_CHECK_PATCHES = 800
_MAX_PATCHES = 8192
# Enough pixels to show the rounding step, and whether hot pixels are common enough to matter.
_CENTRAL_STRIP_PIXELS = 20_000
_MAX_ERROR_FACTOR = 2  # the estimate seldom errs by more, unless it has measured something else


def noise_model(sample: Sample | Sequence[Sample], sigma: float | NoiseModel | None = None) -> NoiseModel:
    """Return the model of the noise in `sample`. Several samples are frames of one shape, to be pooled.

    If `sigma` is a model, it is returned as it is, unless it was made for other channels or axes; then only
    its level counts. A level rescales the estimate. If the two are far apart, the estimate measured
    something else, and the noise is taken to be white.
    """
    frames = [sample] if isinstance(sample, Sample) else sample
    if isinstance(sigma, NoiseModel) and sigma.describes(frames[0].channels, len(frames[0].shape)):
        return sigma
    tiles = frames[0].noise_tiles
    if len(frames) > 1:
        tiles = np.concatenate([frame.noise_tiles for frame in frames], 1 + joining_axis(frames[0].shape))
    model = fitted = _estimate(tiles)
    if fitted.sigma:
        with np.errstate(over="ignore", invalid="ignore"):
            check = DetailCheck(tiles, fitted)
            model = check.noise_lower_bound() if check.model_is_detail() else fitted
    if sigma is None:
        return model
    sigma = float(sigma)
    # The given level is nearer to the fit than to the lower bound, so the fit did measure noise.
    if model.sigma**0.5 * fitted.sigma**0.5 < sigma:
        model = fitted
    if model.sigma / _MAX_ERROR_FACTOR < sigma < model.sigma * _MAX_ERROR_FACTOR:
        return replace(model.with_sigma(sigma), doubtful=False)
    return white_noise(sigma, np.eye(len(tiles)), tiles.ndim - 1)


def _estimate(sample: np.ndarray) -> NoiseModel:
    """Fit a model to `sample`, without checking whether it measures detail."""
    patch = patch_shape(sample.shape[1:])
    # A quick check settles the commonest case, plain white noise, in less time than a small image takes to
    # denoise.
    if len(sample) == 1 and sample.size >= _QUICK_CHECK_PATCHES * math.prod(patch):
        subset = noisy_patches(
            sample, patch, max(_QUICK_CHECK_PATCHES, sample.size // (4 * math.prod(patch)))
        )
        if (
            subset
            and len(subset.intensity) > _QUICK_CHECK_PATCHES / 2
            and is_plainly_white(subset.powers, subset.intensity)
        ):
            variance = white_variance(subset.powers)
            if spectral_slope(subset.powers)[0] > TEXTURE_SLOPE:  # correcting for texture takes more patches
                subset = noisy_patches(sample, patch, _MAX_PATCHES // 2) or subset
                variance = texture_corrected_variance(subset.powers)
            return white_noise(subset.unit * variance[0] ** 0.5, np.eye(1), len(patch))
    strip = _central_strip(sample)
    with np.errstate(over="ignore", invalid="ignore"):
        step, threshold = rounding_step(strip), spike_threshold(strip)
    if len(HotPixelSearch(strip, None, sample.dtype).find(threshold)[1]) > 1:
        sample = replace_pixels(sample, *HotPixelSearch(sample, None, sample.dtype).find(threshold))
    if patches := noisy_patches(sample, patch, _MAX_PATCHES // min(len(sample), 2)):
        return fit_noise_model(patches, patch, sample, step)
    levels = np.array([white_noise_level(channel) for channel in sample])  # too few patches to tell more
    level = float(np.hypot.reduce(levels) / len(levels) ** 0.5)
    return white_noise(level, np.eye(len(sample))[levels > 0], len(patch))


def _central_strip(sample: np.ndarray) -> np.ndarray:
    """Return a strip across the middle of the sample's longest axis."""
    axis = 1 + int(np.argmax(sample.shape[1:]))
    length = sample.shape[axis]
    half_width = max(_CENTRAL_STRIP_PIXELS * sample.shape[axis] // sample[0].size // 2, 8)
    return sample[
        (slice(None),) * axis + (slice(max(length // 2 - half_width, 0), length // 2 + half_width),)
    ]
