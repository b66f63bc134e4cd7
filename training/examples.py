"""Batches of noisy and clean patches, with what the denoising network is told about the noise.

Most patches get noise of a known kind. The others are cut from shots: whole pictures, which can go through
a camera, a codec or the noise estimate. At first the network is told a shot's true noise. Later it is told
what the estimate finds, so that it learns to allow for the estimate's errors.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import fft, ndimage

from denoise import NoiseModel
from denoise.arrays.boxes import whole
from denoise.arrays.field import Field
from denoise.arrays.sample import sample_of
from denoise.methods.learned.geometry import Lattice, patch_means
from denoise.methods.learned.setup import suits_colour_network
from denoise.methods.learned.spectra import (
    OPPONENT_COLOURS,
    noise_features,
    resample_spectra,
    spectra_in_colours,
)
from denoise.methods.stabilised import spans_wide_range
from denoise.noise.bayer import split_if_bayer
from denoise.noise.estimate import raw_estimate
from denoise.noise.level import place_factors

from . import pictures, shots
from .draws import log_uniform, pick, random_crop, random_flip
from .network import Batch
from .noises import WHITE_LEVEL, Shot
from .recipes import Recipe
from .scenes import Scenes
from .spectra import patch_power, random_spectrum, randomly_filtered, uneven_gain

_SHOT_SIDE = 192
_VOLUME_SHOT_SIDES = 32, 56
# The camera's share of the shots, by the number of channels: while the true noise is told, and afterwards.
_CAMERA_SHARES = {1: (0.12, 0.1), 3: (0.6, 0.45)}
_MAX_MEASURED_RANGE = 12  # of a shot's levels
_SHOTS_IN_USE = 128  # Patches come from so many shots at a time, and the oldest is replaced as steps pass.
# A share of the noise's variance, added to each patch's error in the loss. The larger one gives busy patches
# more weight, which suits photographs with white noise. Other noise leaves its error in the blank ones.
_BUSY_ERROR_FLOOR = 0.1
_BLANK_ERROR_FLOOR = 0.02
# This share of the photographs with white noise has less of it than the network is told, as `deblur` and
# `restore` give it such pictures. With none, it smooths them far too much, and with 5% too little.
_OVERSTATED_SHARE = 0.003


class Example(NamedTuple):
    """One pair of (channel, *space) patches. The noise's power is `spectra` times the square of `level`."""

    clean: np.ndarray
    noisy: np.ndarray
    spectra: np.ndarray
    level: np.ndarray
    elongation: float = 1.0
    error_floor: float = _BLANK_ERROR_FLOOR
    noise: NoiseModel | None = None  # a shot's estimate, whose level by brightness is not yet in `level`


def _measured(rng: Generator, shot: Shot, clean: np.ndarray, noisy: np.ndarray) -> Example | None:
    """Return a picture with the noise that is measured against its truth, unless that spans a wide range."""
    noise = noisy - clean
    noise -= noise.mean(axis=(1, 2), keepdims=True)
    variance = np.square(noise).mean(axis=0)
    if shot.by_brightness or shot.by_place:
        variance = ndimage.uniform_filter(variance, 31)
    else:
        variance = np.full_like(variance, variance.mean())
    if not variance.min() > variance.max() / _MAX_MEASURED_RANGE**2:
        return None
    # The blocks lie across those of JPEG.
    level, count = np.sqrt(variance), len(variance) // 8 - 1
    blocks = (noise / level)[:, 3 : 3 + 8 * count, 3 : 3 + 8 * count].reshape(len(noise), count, 8, count, 8)
    spectra = np.square(fft.dctn(blocks, axes=(2, 4), norm="ortho")).mean(axis=(1, 3)).reshape(-1, 64)
    return Example(clean, noisy, spectra * np.exp(rng.normal(0, 0.05 if shot.is_white else 0.2)), level)


class Examples:
    """A source of training batches. Each depends on the seed and the step alone, so a run can resume."""

    def __init__(self, recipe: Recipe, scenes: Scenes, seed: int) -> None:
        self._recipe, self._design, self._scenes, self._seed = recipe, recipe.design, scenes, seed
        self._shot = lru_cache(2 * _SHOTS_IN_USE)(self._new_shot)

    def batch(self, step: int) -> Batch:
        rng, rows = np.random.default_rng([self._seed, step]), []
        for _ in range(self._recipe.batch):
            clean, noisy, spectra, level, elongation, error_floor, _ = self._random_example(rng, step)
            spectra = spectra + 1e-4 * spectra.mean()
            unit = float(np.sqrt(spectra.mean() * np.mean(level**2)))
            centre = clean.mean(axis=tuple(range(1, clean.ndim)), keepdims=True)
            features = noise_features(spectra, self._design.axes, elongation, not np.ptp(level))
            rows.append(
                (
                    (clean - centre) / unit,
                    (noisy - centre) / unit,
                    spectra,
                    level / unit,
                    features,
                    error_floor,
                )
            )
        return Batch(*(np.array(column, np.float32) for column in zip(*rows)))

    def _random_example(self, rng: Generator, step: int) -> Example:
        """Draw one example, from a random family of scenes and with a random kind of noise."""
        recipe, scenes = self._recipe, self._scenes
        is_estimated = step > recipe.steps * recipe.true_share
        if rng.random() < recipe.shot_shares[is_estimated]:
            shot = self._shot(int(step * recipe.shots_a_step) + rng.integers(_SHOTS_IN_USE), is_estimated)
            return self._cut_from(rng, shot)
        if self._design.axes == 3:
            volume, elongation = pick(rng, scenes.volumes)
            clean = random_flip(rng, random_crop(rng, volume, recipe.side))
            return self._add_noise(rng, clean, 0.33, 0.3)._replace(elongation=elongation)
        kind = rng.random()
        if kind < 0.78:
            example = self._add_noise(rng, self._random_patch(rng, scenes.photographs), 0.07, 0.1)
            if np.ptp(example.spectra):
                return example
            if rng.random() < _OVERSTATED_SHARE:
                noise = rng.uniform(0.1, 0.9) * (example.noisy - example.clean)
                example = example._replace(noisy=example.clean + noise)
            return example._replace(error_floor=_BUSY_ERROR_FLOOR)
        if kind < 0.89:
            return self._add_noise(rng, self._random_patch(rng, scenes.graphics), 0.12, 0.2)
        return self._add_noise(rng, self._random_patch(rng, scenes.specimens), 0.75, 0.3)

    def _random_patch(self, rng: Generator, scenes: list[np.ndarray]) -> np.ndarray:
        """Return a random patch: usually the busier of two, as flat ones teach little."""
        pair = [random_crop(rng, pick(rng, scenes), self._recipe.side) for _ in range(2)]
        busy = [np.abs(np.diff(patch[0, ::8])).mean() for patch in pair]
        patch = pair[int(rng.random() < 0.7 and busy[1] > busy[0])]
        if self._design.channels == 1:
            patch = pictures.random_grey(rng, patch)
        elif rng.random() < 0.4:  # so that BGR does as well as RGB
            patch = patch[rng.permutation(3)]
        return np.ascontiguousarray(random_flip(rng, patch))

    def _add_noise(
        self, rng: Generator, clean: np.ndarray, signal_dependent_share: float, correlated_share: float
    ) -> Example:
        """Add noise of a known kind. The network is told it a little wrongly, as by an estimate."""
        axes, stride, side = self._design.axes, self._design.stride, self._recipe.side
        sigma = log_uniform(rng, 9, 60) if rng.random() < 0.87 else log_uniform(rng, 1, 9)
        sigma /= 1.3 if axes == 3 else 1  # volumes have less contrast
        if rng.random() < 0.03:
            clean = clean + sigma * pictures.glints(rng, clean.shape[1:])
        noise = rng.standard_normal(clean.shape, np.float32)
        level = np.full((Lattice(stride, 1, 0).count(side),) * axes, sigma)
        if rng.random() > signal_dependent_share:
            noise *= sigma
        elif rng.random() < 0.15:  # speckle
            looks, clean = log_uniform(rng, 1, 80), clean.clip(0) + 3
            noise = clean * (rng.gamma(looks, 1 / looks, clean.shape) - 1)
            level = patch_means((clean + noise).mean(axis=0), stride).clip(max=2 * WHITE_LEVEL) / looks**0.5
        else:
            clean, typical = clean.clip(0), max(float(clean.mean()), 15)
            gain = min(sigma**2 / typical, 60)
            offset = gain * typical * log_uniform(rng, 0.005, 0.6)
            noise = gain * rng.poisson(clean / gain) - clean + offset**0.5 * noise
            level = np.sqrt(gain * patch_means((clean + noise).mean(axis=0), stride).clip(0) + offset)
        if rng.random() < 0.05:
            gain_field = uneven_gain(rng, clean.shape[1:], log_uniform(rng, 1.1, 3))
            noise, level = noise * gain_field, level * patch_means(gain_field, stride)

        spectra = np.full((len(clean), 64), np.exp(rng.normal(0, 0.12 if np.ptp(level) else 0.03)))
        if len(clean) == 3:
            clean, noise = np.tensordot(OPPONENT_COLOURS, clean, 1), np.tensordot(OPPONENT_COLOURS, noise, 1)
        if rng.random() < correlated_share:
            size, seed = fft.next_fast_len(side, real=True), rng.integers(1 << 62)
            spectra *= np.exp(rng.normal(0, 0.12))
            for channel in range(len(clean)):
                if channel < 2:  # the two colour differences share a spectrum
                    power = random_spectrum(rng, (size,) * axes) * (
                        log_uniform(rng, 0.1, 1.5) if channel else 1
                    )
                padded = np.pad(noise[channel], (0, size - side))
                padded = randomly_filtered(np.random.default_rng(seed), padded.astype(np.float32), power)
                noise[channel] = padded[(slice(side),) * axes]
                spectra[channel] *= patch_power(power, 2 * stride) * np.exp(0.1 * rng.standard_normal(64))
        return Example(clean, clean + noise, spectra, level)

    def _new_shot(self, number: int, is_estimated: bool) -> Example:
        """Draw shots until one suits this network, and return it with a `level` for each pixel."""
        rng, design = np.random.default_rng([self._seed, number, 1 + is_estimated]), self._design
        colours = OPPONENT_COLOURS if design.channels == 3 else np.eye(1)
        while True:
            if design.axes == 3:
                shot = shots.random_volume(rng, self._scenes, *_VOLUME_SHOT_SIDES)
            else:
                camera_share = _CAMERA_SHARES[design.channels][is_estimated]
                shot = shots.random_picture(rng, self._scenes, design.channels, _SHOT_SIDE, camera_share)
            # White, even noise is estimated well, and is common enough among the other examples.
            is_plain = shot.is_white and not (shot.by_brightness or shot.by_place)
            if min(shot.noisy.shape[1:]) < self._recipe.side or (is_plain and rng.random() < 0.8):
                continue
            pair = (np.tensordot(colours.astype(np.float32), array, 1) for array in (shot.clean, shot.noisy))
            example = self._estimated(shot, colours, *pair) if is_estimated else _measured(rng, shot, *pair)
            if example:
                return example

    def _estimated(
        self, shot: Shot, colours: np.ndarray, clean: np.ndarray, noisy: np.ndarray
    ) -> Example | None:
        """Return the shot with its estimate, or None if that would not send it to this network."""
        design = self._design
        # A doubtful estimate is lowered later. The network must not learn to undo that.
        noise = raw_estimate([split_if_bayer(sample_of(Field(shot.noisy, 0)))]).model
        is_near = 0.3 * noise.sigma < np.std(shot.noisy - shot.clean) < 3 * noise.sigma
        is_joint = design.channels == 1 or (not noise.channel_models and suits_colour_network(noise))
        is_mosaic = not noise.describes(design.channels, design.axes)
        if not (is_near and is_joint) or is_mosaic or spans_wide_range(noise):
            return None
        spectra = resample_spectra(
            spectra_in_colours(colours, noise.mixing, noise.spectra), 2 * design.stride
        )
        level = place_factors(noise, [whole(noisy.shape[1:])])
        level = np.ones(noisy.shape[1:], np.float32) if level is None else level
        return Example(clean, noisy, spectra, level, shot.elongation, noise=noise)

    def _cut_from(self, rng: Generator, shot: Example) -> Example:
        """Cut a random patch from `shot`. It is not transposed, which would change its spectra."""
        box: list[Any] = []
        for length in shot.level.shape:
            start = rng.integers(length - self._recipe.side + 1)
            box.append(slice(start, start + self._recipe.side))
        flips: list[Any] = [slice(None, None, pick(rng, [1, -1])) for _ in box]
        clean, noisy, level = (
            array[..., *box][..., *flips] for array in (shot.clean, shot.noisy, shot.level)
        )
        # An even level must stay even to the last bit.
        level = patch_means(level - level.min(), self._design.stride) + level.min()
        if shot.noise:
            brightness = patch_means(noisy[0], self._design.stride) / len(noisy) ** 0.5
            level = level * shot.noise.deviation(brightness) / shot.noise.sigma
        return shot._replace(clean=clean, noisy=noisy, level=level)
