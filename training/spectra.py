"""Random spectra of noise, and random gains that vary across a picture."""

from functools import cache

import numpy as np
from numpy.random import Generator
from scipy import fft

from denoise.methods.learned.spectra import dct_matrix

from .draws import log_uniform


def _frequencies(shape: tuple[int, ...]) -> list[np.ndarray]:
    """Return the angular frequency of an FFT along each axis, in arrays that broadcast."""
    per_axis = ((2 * np.pi * fft.fftfreq(length)).astype(np.float32) for length in shape)
    return list(np.meshgrid(*per_axis, indexing="ij", sparse=True))


def _gaussian(frequencies: list[np.ndarray], widths: np.ndarray) -> np.ndarray:
    """Return the power of white noise after a Gaussian blur, with a mean of 1."""
    power = np.ones(1, np.float32)
    for width, frequency in zip(widths.tolist(), frequencies):
        power = power * np.exp(-((width * frequency) ** 2))
    return power / power.mean()


def _back_projected(rng: Generator, frequencies: list[np.ndarray]) -> np.ndarray:
    """Return the power of a tomogram's noise: a windowed ramp, perhaps with a missing wedge of angles."""
    down, across, *along_axis = (frequencies[axis] for axis in rng.permutation(len(frequencies)))
    radius = np.hypot(down, across)
    window = np.exp(-((radius / rng.uniform(0.9, 3)) ** rng.uniform(2, 4)))
    power = (radius + 0.03) ** rng.uniform(0.5, 1.4) * window
    angle = np.arctan2(np.abs(down), np.abs(across))
    if rng.random() < 0.35:
        power = power / (1 + np.exp(12 * (angle - rng.uniform(0.8, 1.3))))
    elif rng.random() < 0.6:  # Rays along the body's longest axis are the noisiest.
        power = power * np.exp(rng.normal(0, 0.7) * np.cos(2 * angle))
    for frequency in along_axis:
        power = power * np.exp(-((rng.choice([0, rng.uniform(0.3, 0.9)]) * frequency) ** 2))
    return power / power.mean()


def random_spectrum(rng: Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Return the power, with a mean of 1, that optics, resampling, a scanner or tomography gives to noise."""
    frequencies, kind = _frequencies(shape), rng.random()
    widths = rng.uniform(0.3, 1.5) * np.exp(rng.normal(0, rng.choice([0.08, 0.4], p=[0.8, 0.2]), len(shape)))
    if len(shape) == 3 and rng.random() < 0.65:  # slices are exposed one by one
        widths[0] = 0
    if kind < 0.15:  # an amplifier smears the noise along the scan
        widths = np.eye(len(shape))[-1 - rng.integers(2)] * log_uniform(rng, 0.35, 3)
    power = _gaussian(frequencies, widths)
    if kind > (0.8 if len(shape) == 2 else 0.65):
        power = _back_projected(rng, frequencies)
    elif 0.15 < kind < 0.4:  # blotches, with finer noise on top
        wide = _gaussian(frequencies, (widths > 0) * log_uniform(rng, 1.2, 4))
        power = _gaussian(frequencies, widths * rng.uniform(0.3, 1)) + log_uniform(rng, 0.1, 1.5) * wide
    floor = log_uniform(rng, 0.02, 1) if rng.random() < 0.35 else log_uniform(rng, 1e-4, 0.02)
    power = power + floor
    return (power / power.mean()).astype(np.float32)


def filtered(noise: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Return white `noise` with the spectrum `power`, which has the same shape."""
    half = power[..., : power.shape[-1] // 2 + 1]
    return fft.irfftn(fft.rfftn(noise) * np.sqrt(half), power.shape)


@cache
def _cosine_responses(size: int, length: int) -> np.ndarray:
    return np.abs(fft.fft(dct_matrix(size), length)).astype(np.float32) ** 2 / length


def patch_power(power: np.ndarray, size: int) -> np.ndarray:
    """Return the flattened power of the cosine coefficients of a patch, `size` wide, of such noise."""
    for length in power.shape:
        power = np.tensordot(power, _cosine_responses(size, length), (0, 1))
    return power.ravel()


def uneven_gain(rng: Generator, shape: tuple[int, ...], ratio: float) -> np.ndarray:
    """Return a smooth gain with a mean of 1, whose highest value is `ratio` times its lowest.

    It is a bowl, a hill or a slope, as vignetting and receiver coils give, or an irregular field.
    """
    places = np.meshgrid(
        *(np.linspace(-1, 1, n, dtype=np.float32) for n in shape), indexing="ij", sparse=True
    )
    kind, field = rng.random(), np.zeros(shape, np.float32)
    if kind < 0.45:
        for place in places:
            field += (place - rng.normal(0, 0.2)) ** 2
        field = field ** rng.uniform(0.5, 1.5) if kind < 0.25 else np.exp(-rng.uniform(1, 4) * field)
    elif kind < 0.7:
        for place, slope in zip(places, rng.normal(size=len(shape)) ** 3):
            field += slope * place
    else:
        for _ in range(3):
            field += np.cos(sum(rng.normal(0, 1.8) * place for place in places) + rng.uniform(0, 7))
    field = (field - field.min()) / np.ptp(field)
    field = 1 + (ratio - 1) * (field if rng.random() < 0.7 else 1 - field)
    return field / field.mean()
