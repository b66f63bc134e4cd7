"""Batches of noisy and clean patches, with what the network is told about the noise."""

from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import fft

from denoise import NoiseModel, estimate_noise
from denoise.methods.learned.geometry import Lattice, patch_means
from denoise.methods.learned.spectra import (
    OPPONENT_COLOURS,
    cosines,
    features,
    in_colours,
    resampled,
)

from . import camera, pictures, volumes
from .draws import crop, log_uniform, turned
from .network import Design

T = TypeVar("T")
_WHITE = 255
_SHOT_SIDE = 256  # large enough for the noise estimate


class Example(NamedTuple):
    """`clean` and `noisy` are (channel, *space). The noise has `spectra` times the square of `level`."""

    clean: np.ndarray
    noisy: np.ndarray
    spectra: np.ndarray
    level: np.ndarray
    elongation: float = 1.0


class Shot(NamedTuple):
    """A whole picture, clean channels and then noisy ones, with the product's estimate of its noise."""

    channels: np.ndarray
    noise: NoiseModel


class Examples:
    """`pool` is the number of made-up scenes of each family, which all batches are cut from."""

    def __init__(self, design: Design, folder: Path, side: int, pool: int, seed: int) -> None:
        self.design, self.side, self.seed = design, side, seed
        self.rng = rng = np.random.default_rng(seed)
        if design.axes == 3:
            self.volumes = volumes.volumes(rng, pool // 2, folder)
            return
        self.photographs = pictures.photographs(folder)
        self.graphics = self._in_channels(pictures.graphics(rng, pool))
        self.specimens = self._in_channels(pictures.specimens(rng, pool, pictures.micrographs(folder)))
        self.subjects = [p for p in self.photographs if min(p.shape[1:]) >= _SHOT_SIDE]
        self.photographs = self._in_channels(self.photographs)
        self.shots = [self._shot() for _ in range(pool if design.channels == 3 else pool // 3)]

    def batch(self, step: int, size: int) -> list[np.ndarray]:
        """Clean and noisy patches in units of the noise, then the network's other arguments.

        They depend on the seed and the step alone, so a run that is resumed ends as one that was not.
        """
        self.rng, rows = np.random.default_rng([self.seed, step]), []
        for _ in range(size):
            clean, noisy, spectra, level, elongation = self._example()
            unit = np.sqrt(spectra.mean() * np.mean(level**2))
            centre = clean.mean(axis=tuple(range(1, clean.ndim)), keepdims=True)
            told = features(spectra, self.design.axes, elongation)
            rows.append(((clean - centre) / unit, (noisy - centre) / unit, spectra, level / unit, told))
        return [np.array(column, np.float32) for column in zip(*rows)]

    def _in_channels(self, scenes: list[np.ndarray]) -> list[np.ndarray]:
        if self.design.channels == 3:
            return scenes
        return [np.tensordot(camera.YCBCR[:1], scene, 1) for scene in scenes]

    def _pick(self, items: list[T]) -> T:
        return items[self.rng.integers(len(items))]

    def _patch(self, scenes: list[np.ndarray]) -> np.ndarray:
        """Usually the busier of two, as flat ones teach little."""
        pair = [crop(self.rng, self._pick(scenes), self.side) for _ in range(2)]
        busy = [np.abs(np.diff(patch[0, ::4])).mean() for patch in pair]
        return turned(self.rng, pair[int(self.rng.random() < 0.7 and busy[1] > busy[0])])

    def _example(self) -> Example:
        rng = self.rng
        if self.design.axes == 3:
            volume, elongation = self._pick(self.volumes)
            clean = turned(rng, crop(rng, volume, self.side))
            return self._with_noise(clean, photons=rng.random() < 0.35)._replace(elongation=elongation)
        colour = self.design.channels == 3
        kind = rng.choice(4, p=[0.48, 0.09, 0.04, 0.39] if colour else [0.72, 0.12, 0.1, 0.06])
        if kind == 3:
            return self._from_shot(self._pick(self.shots))
        clean = self._patch((self.photographs, self.graphics, self.specimens)[kind])
        if colour and rng.random() < 0.4:  # so that BGR does as well as RGB
            clean = clean[rng.permutation(3)]
        return self._with_noise(clean, photons=rng.random() < (0.75 if kind == 2 else 0.12))

    def _with_noise(self, clean: np.ndarray, photons: bool) -> Example:
        """The network is told the truth, a little blurred, as the estimate is never exact."""
        rng, stride = self.rng, self.design.stride
        sigma = log_uniform(rng, 8, 60) if rng.random() < 0.85 else log_uniform(rng, 1, 8)
        sigma /= 1.3 if self.design.axes == 3 else 1  # volumes have less contrast
        if rng.random() < 0.03:
            clean = clean + sigma * pictures.glints(rng, clean.shape[1:])
        noise = rng.standard_normal(clean.shape, np.float32)
        level = np.ones((Lattice(stride, 1, 0).count(self.side),) * self.design.axes)
        if not photons:
            noise *= sigma
        elif rng.random() < 0.1:  # speckle
            looks, clean = log_uniform(rng, 1, 30), clean.clip(0) + 3
            noise, sigma = clean * (rng.gamma(looks, 1 / looks, clean.shape) - 1), looks**-0.5
            level = patch_means((clean + noise).mean(axis=0), stride).clip(max=2 * _WHITE)
        else:
            clean, typical = clean.clip(0), max(float(clean.mean()), 15)
            gain = min(sigma**2 / typical, 60)
            offset = gain * typical * log_uniform(rng, 0.01, 0.6)
            noise, sigma = gain * rng.poisson(clean / gain) - clean + offset**0.5 * noise, 1.0
            level = np.sqrt(gain * patch_means((clean + noise).mean(axis=0), stride).clip(0) + offset)

        spectra = np.full((len(clean), 64), sigma**2 * np.exp(0.05 * rng.standard_normal()))
        if len(clean) == 3:
            clean, noise = np.tensordot(OPPONENT_COLOURS, clean, 1), np.tensordot(OPPONENT_COLOURS, noise, 1)
        if rng.random() < (0.16 if len(clean) == 1 else 0.1):
            for channel in range(len(clean)):
                if channel < 2:
                    power, passed = self._correlation()
                    share = log_uniform(rng, 0.2, 1.5) if channel else 1
                noise[channel] = fft.ifftn(fft.fftn(noise[channel]) * np.sqrt(share * power)).real
                spectra[channel] *= share * passed * np.exp(0.15 * rng.standard_normal(64))
        return Example(clean, clean + noise, spectra, level)

    def _correlation(self) -> tuple[np.ndarray, np.ndarray]:
        """A spectrum of mean 1 at the FFT's frequencies, and in a patch's cosine coefficients."""
        rng, axes = self.rng, self.design.axes
        widths = rng.uniform(0.3, 1.5) * np.exp(rng.normal(0, rng.choice([0.1, 0.6], p=[0.8, 0.2]), axes))
        if axes == 3 and rng.random() < 0.7:  # slices are exposed one by one
            widths[0] = 0
        frequencies = np.meshgrid(*[2 * np.pi * fft.fftfreq(self.side)] * axes, indexing="ij", sparse=True)
        power = np.exp(-sum((width * frequency) ** 2 for width, frequency in zip(widths, frequencies)))
        power = power / power.mean() + log_uniform(rng, 0.003, 1)
        passed = power = power / power.mean()
        response = np.abs(fft.fft(cosines(2 * self.design.stride), self.side)) ** 2 / self.side
        for _ in range(axes):
            passed = np.tensordot(passed, response, (0, 1))
        return power, passed.ravel()

    def _shot(self) -> Shot:
        """Told what the product estimates, the network learns what a camera's noise hides from it."""
        while True:
            clean, noisy = camera.photograph(self.rng, crop(self.rng, self._pick(self.subjects), _SHOT_SIDE))
            clean, noisy = self._in_channels([clean, noisy])
            noise, actual = estimate_noise(noisy, channel_axis=0), (noisy - clean).std()
            if len(noise.mixing) == len(noisy) and actual > 1.3 and 0.4 < noise.sigma / actual < 1.25:
                return Shot(np.concatenate([clean, noisy]).astype(np.float32), noise)

    def _from_shot(self, shot: Shot) -> Example:
        clean, noisy = np.split(
            crop(self.rng, shot.channels, self.side)[:, :: self._pick([1, -1]), :: self._pick([1, -1])], 2
        )
        colours = OPPONENT_COLOURS if len(clean) == 3 else np.eye(1)
        spectra = resampled(in_colours(colours, shot.noise.mixing, shot.noise.spectra), 8)
        level = shot.noise.deviation(patch_means(noisy.mean(axis=0), self.design.stride)) / shot.noise.sigma
        clean, noisy = np.tensordot(colours, clean, 1), np.tensordot(colours, noisy, 1)
        return Example(clean, noisy, spectra + 1e-4 * spectra.mean(), level.clip(0.1))
