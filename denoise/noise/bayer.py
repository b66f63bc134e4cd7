"""Recognise a Bayer mosaic, whose alternating colours would otherwise pass for noise."""

import numpy as np

from inverse._shared.patches import cosine_transform, extract_patches

from ..arrays.sample import Sample
from .model import NoiseModel

_MIN_SIDE = 32
_TESTED_PATCHES = 64
_MIN_PATTERNED_FRACTION = 0.25  # of those patches
# A patch shows a pattern if that has this many times the power of the neighbouring frequencies. Noise does
# so in one patch of 45.
_PEAK_RATIO = 8
# A checkerboard that is weaker than this many times a given sigma is the noise that the user means.
_MIN_CHECKERBOARD_SIGMAS = 1.5

# Signs that alternate by row, by column, and by both, over a flattened 8×8 patch.
_ROWS, _COLUMNS = (-1.0) ** np.indices((8, 8)).reshape(2, 1, 64)
_PATTERNS = np.array([_ROWS, _COLUMNS, _ROWS * _COLUMNS])
_NEIGHBOURING_FREQUENCIES = [8 * row + column for row in range(3) for column in range(3)][1:]
# Hatching along the diagonals with a period of four has harmonics that alternate. Their amplitude is at most
# 1.5 times the sum of these two waves', and noise needs some room beyond that.
_DIAGONAL_WAVES = 1j ** ([[1, 1], [1, -1]] @ np.indices((8, 8)).reshape(2, 64)) / 8
_HATCHING_RATIO = 1.8


def split_if_bayer(sample: Sample, sigma: float | NoiseModel | None = None) -> Sample:
    """Return the sample of the four phases if the image is a Bayer mosaic, and otherwise `sample` itself."""
    if isinstance(sigma, NoiseModel) and not sigma.formula:
        is_mosaic = sigma.describes(4, len(sample.shape)) and _is_mosaic(sample, 0)
    else:
        is_mosaic = _is_mosaic(sample, float(sigma or 0))
    return sample.bayer_phases() if is_mosaic else sample


def _is_mosaic(sample: Sample, sigma: float) -> bool:
    """Look for the alternation of red and blue along both axes, or for the checkerboard of green alone."""
    if sample.is_bayer:
        return True
    if sample.channels > 1 or len(sample.shape) < 2 or min(sample.shape[-2:]) < _MIN_SIDE:
        return False
    with np.errstate(over="ignore", invalid="ignore"):
        patch = (1, 8, 8)[-len(sample.shape) :]
        patches = extract_patches(sample.noise_tiles[0], patch, _TESTED_PATCHES).astype(float)
        if not (valid := np.isfinite(patches)).all():  # Give a masked pixel the mean of its phase.
            cells, valid = patches.reshape(-1, 4, 2, 4, 2), valid.reshape(-1, 4, 2, 4, 2)
            means = cells.sum((1, 3), where=valid, keepdims=True) / valid.sum((1, 3), keepdims=True)
            patches = np.where(valid, cells, means).reshape(-1, 64)
        patches -= patches.mean(axis=1, keepdims=True)
        above_noise = np.abs(patches @ _PATTERNS[2, 0] / 64) > _MIN_CHECKERBOARD_SIGMAS * sigma
        patches /= np.abs(patches).max(axis=1, keepdims=True)
    usable = np.isfinite(patches).all(axis=1)
    patches, above_noise = patches[usable], above_noise[usable]
    power = cosine_transform(patches * _PATTERNS, (8, 8)) ** 2
    threshold = np.maximum(
        _PEAK_RATIO * power[..., _NEIGHBOURING_FREQUENCIES].mean(axis=-1),
        (_HATCHING_RATIO * np.abs(_DIAGONAL_WAVES @ patches.T).sum(axis=0)) ** 2,
    )
    rows, columns, checkerboard = power[..., 0] > threshold + 1e-6
    patterned = np.count_nonzero((rows & columns) | (checkerboard & above_noise))
    return bool(patterned > _MIN_PATTERNED_FRACTION * len(patches))
