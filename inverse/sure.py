"""Monte Carlo SURE: Stein's unbiased estimate of a restoration's squared error, from the data alone.

For a result u(b) and noise of covariance Σ, the estimate is ‖u − b‖² + 2 tr(Σ ∂u/∂b) − tr Σ. The trace is
estimated as pᵀ(u(b + εp) − u(b)) / ε, where the probe p is random noise of the same covariance.
"""

from collections.abc import Sequence

import numpy as np


def random_signs(shape: tuple[int, ...], seed: int) -> np.ndarray:
    """Return a float32 array of random ±1, the probe that gives a Monte Carlo trace its least variance."""
    return 2 * np.random.default_rng(seed).integers(0, 2, shape, np.int32).astype(np.float32) - 1


def sure(squared_residual: float, probe_response: float, epsilon: float) -> float:
    """Return the risk estimate without its constant term, −tr Σ.

    `squared_residual` is ‖u − b‖², and `probe_response` is pᵀ(u(b + εp) − u(b)).
    """
    return squared_residual + 2 * probe_response / epsilon


def parabola_minimum(positions: Sequence[float], risks: Sequence[float]) -> float:
    """Return the position of the minimum of the parabola through three points, or NaN if it has none."""
    (t0, t1, t2), (s0, s1, s2) = positions, risks
    left_slope, right_slope = (s1 - s0) / (t1 - t0), (s2 - s1) / (t2 - t1)
    if not right_slope > left_slope:
        return np.nan
    return (t0 + t1) / 2 - left_slope / (right_slope - left_slope) * (t2 - t0) / 2
