"""Random spectra of noise, and random gains that vary across a picture."""

from functools import cache

import numpy as np
from numpy.random import Generator
from scipy import fft

from inverse._shared.patches import dct_matrix

from .draws import log_uniform, smooth_field

# The share of each kind of spectrum, in pictures and in volumes.
_KINDS = {
    "blurred": (0.33, 0.33),
    "along the scan": (0.13, 0.1),
    "blotchy": (0.2, 0.14),
    "band-limited": (0.12, 0.13),
    "back-projected": (0.22, 0.3),
}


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


def _band_limited(rng: Generator, frequencies: list[np.ndarray], widths: np.ndarray) -> np.ndarray:
    """Return a power that ends sharply, in a box or a disc, as zero-filling and low-pass filters leave it."""
    inverse_cutoffs = np.where(widths > 0, 0.25 + widths / 2, 0).tolist()
    scaled = (np.abs(frequency) * factor for factor, frequency in zip(inverse_cutoffs, frequencies))
    radius = np.linalg.norm(np.broadcast_arrays(*scaled), rng.choice([2, np.inf]), axis=0)
    return 1 / (1 + radius ** log_uniform(rng, 4, 24))


def _bumps(rng: Generator, frequencies: list[np.ndarray]) -> np.ndarray:
    """Return a smooth, random factor on a spectrum, as sharpening, demosaicing and echoes give."""
    lags = rng.integers(-4, 5, (4, len(frequencies))).tolist()
    phases = (sum(step * frequency for step, frequency in zip(lag, frequencies)) for lag in lags)
    return np.exp(sum(rng.normal(0, 0.25) * np.cos(phase) for phase in phases))


def random_spectrum(rng: Generator, shape: tuple[int, ...]) -> np.ndarray:
    """Return the power, with a mean of 1, that optics, resampling, a scanner or tomography gives to noise."""
    frequencies = _frequencies(shape)
    kind = rng.choice(list(_KINDS), p=[shares[len(shape) - 2] for shares in _KINDS.values()])
    widths = rng.uniform(0.3, 1.5) * np.exp(rng.normal(0, rng.choice([0.08, 0.4], p=[0.8, 0.2]), len(shape)))
    if len(shape) == 3 and rng.random() < 0.5:  # Slices are exposed one by one.
        widths[0] = 0
    if kind == "along the scan":
        widths = np.eye(len(shape))[-1 - rng.integers(2)] * log_uniform(rng, 0.35, 3)
    if kind == "back-projected":
        power = _back_projected(rng, frequencies)
    elif kind == "band-limited":
        power = _band_limited(rng, frequencies, widths)
    elif kind == "blotchy":  # with finer noise on top
        wide = _gaussian(frequencies, (widths > 0) * log_uniform(rng, 1.2, 4))
        power = _gaussian(frequencies, widths * rng.uniform(0.3, 1)) + log_uniform(rng, 0.1, 1.5) * wide
    else:
        power = _gaussian(frequencies, widths)
    floor = log_uniform(rng, 0.02, 1) if rng.random() < 0.33 else log_uniform(rng, 1e-6, 0.02)
    power = (power / power.mean() + floor) * (_bumps(rng, frequencies) if rng.random() < 0.3 else 1)
    return (power / power.mean()).astype(np.float32)


def _half(spectrum: np.ndarray) -> np.ndarray:
    """Return the part of a whole `spectrum` that a real FFT has."""
    return spectrum[..., : spectrum.shape[-1] // 2 + 1]


def filtered(noise: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Return white `noise` with the spectrum `power`, which has the same shape."""
    return fft.irfftn(fft.rfftn(noise) * np.sqrt(_half(power)), power.shape)


def randomly_filtered(rng: Generator, noise: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Return white `noise` with the spectrum `power`, either everywhere or only on average.

    Real correlated noise is seldom the same everywhere. A network that knew no other would take each local
    excess for a strand or a speck of the scene.
    """
    is_ramp, chance = power.flat[0] < power.max() / 2, rng.random()
    if chance < (0.55 if is_ramp else 0.08):
        return _streaked(rng, noise, power)
    return _with_bursts(rng, noise, power) if chance > (0.85 if is_ramp else 0.7) else filtered(noise, power)


def _streaked(rng: Generator, noise: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Filter `noise` into streaks whose direction turns across the picture, as the noisiest rays do in CT."""
    down, across = _frequencies(power.shape)[-2:]
    double_angle, depth = 2 * np.arctan2(down, _half(across)), rng.uniform(0.15, 0.55)
    places = np.ix_(*(np.arange(length, dtype=np.float32) for length in power.shape[-2:]))
    turn = rng.uniform(0, 7) + sum(rng.normal(0, 0.02) * place for place in places)
    transform = fft.rfftn(noise) * np.sqrt(_half(power) / (1 + depth**2 / 2))
    parts = (
        wave(turn) * fft.irfftn(transform * wave(double_angle), power.shape) for wave in (np.cos, np.sin)
    )
    return fft.irfftn(transform, power.shape) + depth * sum(parts)


def _with_bursts(rng: Generator, noise: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Filter `noise` so that its weak frequencies come in bursts, as after adaptive interpolation."""
    gain = np.exp(rng.uniform(0.3, 0.8) * smooth_field(rng, power.shape, log_uniform(rng, 0.2, 3)))
    bursts = noise * (gain / np.sqrt(np.square(gain).mean())).astype(np.float32)
    is_weak = 1 / (1 + (_half(power) / log_uniform(rng, 0.1, 1.5)) ** 2)
    transform = (1 - is_weak) * fft.rfftn(noise) + is_weak * fft.rfftn(bursts)
    return fft.irfftn(transform * np.sqrt(_half(power)), power.shape)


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
