"""Noise of every kind on a clean picture or volume, and what instruments and software then do to it."""

import io
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from PIL import Image

from denoise.methods.learned.spectra import OPPONENT_COLOURS

from . import camera
from .draws import log_uniform, pick
from .spectra import random_spectrum, randomly_filtered, uneven_gain

WHITE_LEVEL = 255
_NOTABLE_SPREAD = 0.04  # a level varies if its logarithm has a larger deviation than this
_NOTABLE_CLIPPED_SHARE = 0.03


@dataclass(frozen=True)
class Shot:
    """A (channel, *space) pair, and what kind of noise lies between the two."""

    clean: np.ndarray
    noisy: np.ndarray
    is_white: bool = True
    by_brightness: bool = False
    by_place: bool = False
    elongation: float = 1.0


def spoiled(rng: Generator, clean: np.ndarray, signal_dependent_share: float) -> Shot:
    """Add noise of a random kind and level to `clean`, and process the result as an instrument might."""
    sigma = log_uniform(rng, *[(3, 60), (0.7, 4), (40, 300)][rng.choice(3, p=[0.71, 0.22, 0.07])])
    space, is_wide = clean.shape[1:], rng.random() < 0.08
    if is_wide:  # linear light over several decades, in a gradient or behind a window
        light = uneven_gain(rng, space, math.e)
        light = light > np.quantile(light, rng.uniform(0.4, 0.9)) if rng.random() < 0.4 else light
        light = log_uniform(rng, 3, 3000) ** ((light - 1.0 * light.min()) / np.ptp(1.0 * light))
        clean = (clean.clip(0) + 5) ** rng.uniform(1, 2.2) * light
        clean, sigma = (clean * (60 / np.quantile(clean, 0.3))).astype(np.float32), min(sigma, 25)
    if is_wide or rng.random() < signal_dependent_share:
        shot = _with_signal_dependent_noise(rng, clean, sigma, 60 if is_wide else max(clean.mean(), 5))
    else:
        shot = with_noise(rng, clean, sigma)

    clean, noise = shot.clean, shot.noisy - shot.clean
    if rng.random() < (0.28 if len(space) == 2 else 0.36):
        noise, shot = correlated(rng, noise), replace(shot, is_white=False)
    if rng.random() < (0.2 if len(space) == 2 else 0.28):
        noise, shot = noise * uneven_gain(rng, space, log_uniform(rng, 1.4, 8)), replace(shot, by_place=True)
    if rng.random() < 0.03:  # rows with offsets of their own
        offsets = (
            rng.standard_normal((*space[:-1], 1)) * np.median(np.abs(noise)) * log_uniform(rng, 0.4, 1.5)
        )
        noise, shot = noise + offsets, replace(shot, is_white=False)
    if len(clean) > 1 and rng.random() < 0.3:  # channels with unequal gains or noise
        gains = np.exp(rng.normal(0, rng.choice([0.2, 0.8]), (len(clean), 1, 1)))
        clean, noise = clean * (gains if rng.random() < 0.4 else 1), noise * gains
    shot = replace(shot, clean=clean, noisy=clean + noise)
    if not is_wide and rng.random() < (0.2 if len(space) == 2 else 0.12):
        shot = processed(rng, shot)
    return finished(rng, shot, may_clip=not is_wide)


def with_noise(rng: Generator, clean: np.ndarray, sigma: float, plain: bool = False) -> Shot:
    """Add white, even noise, which is Gaussian if `plain` and mostly so otherwise."""
    kind = 0 if plain else rng.random()
    noise: np.ndarray
    if kind < 0.94:
        noise = rng.standard_normal(clean.shape, np.float32)
    else:
        noise = rng.uniform(-1.73, 1.73, clean.shape) if kind < 0.97 else rng.laplace(0, 0.71, clean.shape)
    return Shot(clean, clean + sigma * noise)


def _with_signal_dependent_noise(rng: Generator, clean: np.ndarray, sigma: float, typical: float) -> Shot:
    """Add photon noise, speckle, or noise after a tone curve: about `sigma` at the `typical` brightness."""
    light, kind, noise = clean.clip(0), rng.random(), rng.standard_normal(clean.shape, np.float32)
    if kind < 0.68:
        gain = min(sigma**2 / typical, 12 * typical)
        if rng.random() < 0.04:  # single photons
            gain = typical * log_uniform(rng, 3, 100)
        offset = gain * typical * log_uniform(rng, 0.003, 0.8) * (rng.random() < 0.7)
        level = np.sqrt(gain * light + offset)
        if gain < typical / 50:
            noise *= level
        else:
            counts = rng.poisson(light / gain)
            counts = rng.gamma(counts + 1e-9) if rng.random() < 0.15 else counts  # as in a photomultiplier
            noise = gain * counts - light + offset**0.5 * noise
    elif kind < 0.86:
        looks = max((typical / sigma) ** 2, 1)
        level, noise = light, light * (rng.gamma(looks, 1 / looks, clean.shape) - 1)
    else:
        level = sigma * np.exp(np.interp(light, np.linspace(0, light.max() + 1, 4), rng.normal(0, 0.4, 4)))
        noise *= level
    # Only what varies from patch to patch counts.
    rows, columns = (length // 16 for length in level.shape[-2:])
    cells = np.square(level[..., : 16 * rows, : 16 * columns]).reshape(len(level), -1, 16, columns, 16)
    spread = np.log(cells.mean(axis=(0, 2, 4)) + 1e-6).std() / 2
    return Shot(light, light + noise, by_brightness=spread > _NOTABLE_SPREAD)


def correlated(rng: Generator, noise: np.ndarray) -> np.ndarray:
    """Filter `noise` at random. Colour noise may get a spectrum and a level of its own."""
    powers, colours = [random_spectrum(rng, noise.shape[1:])] * len(noise), np.eye(len(noise))
    if len(noise) == 3 and rng.random() < 0.5:
        powers[1:] = [random_spectrum(rng, noise.shape[1:]) * log_uniform(rng, 0.03, 1.5)] * 2
        colours = OPPONENT_COLOURS
    colours, seed = colours.astype(np.float32), rng.integers(1 << 62)  # The channels' streaks are alike.
    components = zip(np.tensordot(colours, noise.astype(np.float32), 1), powers)
    return np.tensordot(
        colours.T, [randomly_filtered(np.random.default_rng(seed), *c) for c in components], 1
    )


def processed(rng: Generator, shot: Shot) -> Shot:
    """Return the `shot` enlarged or, if it is a picture, perhaps compressed, straightened or demosaiced."""
    kind = rng.random()
    if shot.clean.ndim == 4 or kind < 0.34:
        return _enlarged(rng, shot)
    if kind < 0.48:
        return _straightened(rng, shot)
    if kind < 0.64 and len(shot.clean) in (1, 3):
        return _demosaiced(rng, shot)
    if np.std(shot.noisy - shot.clean) < 4:  # The codec would leave none of the noise.
        return shot
    shot = _clipped(shot, 0, WHITE_LEVEL)
    return replace(shot, noisy=jpeg(shot.noisy, int(rng.integers(60, 98))), is_white=False)


def _resampled(shot: Shot, resample: Callable[[np.ndarray], np.ndarray]) -> Shot:
    return replace(shot, clean=resample(shot.clean), noisy=resample(shot.noisy), is_white=False)


def _enlarged(rng: Generator, shot: Shot) -> Shot:
    """Enlarge a corner of the `shot` to fill it, linearly or by Lanczos's kernels, which resemble splines."""
    factor, lobes = rng.choice([2, log_uniform(rng, 1.15, 3)]), rng.choice([1, 2, 3, 3, 4, 8])
    first_axis = 2 if shot.clean.ndim == 4 and rng.random() < 0.4 else 1  # Slices may stay as they are.
    start = rng.choice([0, 0.25, rng.random()])

    def enlarge(array: np.ndarray) -> np.ndarray:
        for axis in range(first_axis, array.ndim):
            steps = np.arange(array.shape[axis], dtype=np.float32)
            offsets = np.abs(steps[:, None] / factor + start - steps[: int(len(steps) / factor) + lobes + 1])
            weights = 1 - offsets if lobes == 1 else np.sinc(offsets) * np.sinc(offsets / lobes)
            weights[offsets >= lobes] = 0
            weights = (weights / weights.sum(axis=1, keepdims=True)).astype(np.float32)
            array = np.moveaxis(np.moveaxis(array, axis, -1)[..., : weights.shape[1]] @ weights.T, -1, axis)
        return array

    return _resampled(shot, enlarge)


def _straightened(rng: Generator, shot: Shot) -> Shot:
    side, turn = shot.clean.shape[-1], log_uniform(rng, 0.003, 0.1)
    margin, method = side * turn + 1, pick(rng, [Image.Resampling.BILINEAR, Image.Resampling.BICUBIC])
    size, matrix = (int(side - 2 * margin),) * 2, (1, -turn, margin, turn, 1, 0)

    def straighten(channels: np.ndarray) -> np.ndarray:
        planes = (Image.fromarray(plane.astype(np.float32)) for plane in channels)
        return np.array([plane.transform(size, Image.Transform.AFFINE, matrix, method) for plane in planes])

    # At a small angle, the interpolation smooths some places more than others.
    return replace(_resampled(shot, straighten), by_place=shot.by_place or turn * side < 3)


def _demosaiced(rng: Generator, shot: Shot) -> Shot:
    """Take the `shot` with a plain colour camera, as many microscopes have. A grey one is grey again."""
    sites, adaptive = camera.bayer_sites(shot.clean.shape[1:]), rng.random() < 0.6
    colours = np.eye(3) if len(shot.clean) == 3 else rng.dirichlet([0.5] * 3)[None]

    def demosaic(array: np.ndarray) -> np.ndarray:
        return np.tensordot(colours, camera.demosaic((array * sites).sum(axis=0), adaptive), 1)

    return _resampled(shot, demosaic)


def _clipped(shot: Shot, low: float, high: float) -> Shot:
    noisy = shot.noisy.clip(low, high)
    by_brightness = shot.by_brightness or np.mean(noisy != shot.noisy) > _NOTABLE_CLIPPED_SHARE
    return replace(shot, clean=shot.clean.clip(low, high), noisy=noisy, by_brightness=by_brightness)


def finished(rng: Generator, shot: Shot, may_clip: bool = True) -> Shot:
    """Perhaps round and clip the `shot`, and give it hot pixels or a border, which are not noise."""
    if may_clip and rng.random() < 0.3:
        high = WHITE_LEVEL if rng.random() < 0.8 else np.quantile(shot.noisy, rng.uniform(0.5, 1)).round() + 1
        shot = _clipped(replace(shot, noisy=shot.noisy.round()), 0, high)
    pair, space = np.array([shot.clean, shot.noisy], np.float32), shot.clean.shape[1:]
    if rng.random() < 0.06:
        is_hot = rng.random(pair.shape[1:] if rng.random() < 0.5 else space) < log_uniform(rng, 1e-4, 1.5e-2)
        height = np.std(pair[1] - pair[0]) * log_uniform(rng, 8, 200) * rng.uniform(0.5, 1, space)
        pair += is_hot * height * rng.choice([1, 1, np.sign(rng.standard_normal())])
    if rng.random() < 0.06:  # a field of view, with nothing beyond it
        field = uneven_gain(rng, space, 2)
        pair[..., field > np.quantile(field, rng.uniform(0.4, 0.9))] = pair.min() - rng.choice([0, 100])
    if len(space) == 2 and rng.random() < 0.5:
        pair = pair.swapaxes(-1, -2)
    return replace(shot, clean=pair[0], noisy=pair[1])


def jpeg(picture: np.ndarray, quality: int) -> np.ndarray:
    """Return a grey or colour `picture` after JPEG compression. Other channels are compressed one by one."""
    if len(picture) not in (1, 3):
        return np.concatenate([jpeg(channel[None], quality) for channel in picture])
    file, pixels = io.BytesIO(), np.moveaxis(picture, 0, 2).clip(0, WHITE_LEVEL).round().astype(np.uint8)
    Image.fromarray(pixels.squeeze()).save(file, "JPEG", quality=quality)
    return np.moveaxis(np.atleast_3d(np.asarray(Image.open(file), np.float32)), 2, 0)
