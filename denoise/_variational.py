"""What deblurring and implicit denoising share around the IRLS solver."""

import numpy as np

from .noise import NoiseModel


def mixed(matrix: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """`matrix` applied across the channels of (channel, *space)."""
    return np.einsum("kc,c...->k...", matrix.astype(channels.dtype), channels)


def weights_for(noise: NoiseModel, intensity: np.ndarray, valid: np.ndarray | None) -> np.ndarray | None:
    """Weights of the axes (1, *space): 0 where not valid, and elsewhere σ over the local deviation.

    Not over the variance, because the best β grows only a little faster than the deviation.
    """
    if not noise.signal_dependent:
        return None if valid is None else valid[None]
    from scipy.ndimage import uniform_filter

    if valid is None:
        local = uniform_filter(intensity, 5)
    else:
        local = uniform_filter(np.where(valid, intensity, 0), 5) / uniform_filter(1.0 * valid, 5).clip(1e-3)
    weights = 1 / np.clip(noise.deviation(local) / noise.sigma, 1 / 4, 8)
    return (weights if valid is None else weights * valid)[None]
