"""Random draws that the scenes and the noise share."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np
from numpy.random import Generator
from scipy import ndimage

T = TypeVar("T")


def pick(rng: Generator, items: Sequence[T]) -> T:
    return items[int(rng.integers(len(items)))]


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def smooth_field(rng: Generator, shape: tuple[int, ...], width: float | tuple[float, ...]) -> np.ndarray:
    """Return a Gaussian random field with unit deviation and features about `width` across."""
    transform = np.fft.rfftn(rng.standard_normal(shape, np.float32))
    field = np.fft.irfftn(ndimage.fourier_gaussian(transform, width, shape[-1]), shape, range(len(shape)))
    return (field - field.mean()) / (field.std() + 1e-12)


def random_crop(rng: Generator, scene: np.ndarray, side: int) -> np.ndarray:
    """Return a random square or cube from a (channel, *space) array."""
    corner = [rng.integers(length - side + 1) for length in scene.shape[1:]]
    return scene[:, *(slice(start, start + side) for start in corner)]


def random_flip(rng: Generator, scene: np.ndarray) -> np.ndarray:
    """Mirror and transpose `scene` at random. A volume's first axis stays first: it may be the coarse one."""
    scene = scene[
        :, *(slice(None, None, direction) for direction in 1 - 2 * rng.integers(2, size=scene.ndim - 1))
    ]
    return scene.swapaxes(-1, -2) if rng.random() < 0.5 else scene
