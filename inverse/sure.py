"""Monte Carlo SURE: Stein's unbiased estimate of a restoration's squared error, from the data alone.

For a result u(b) and noise of covariance Σ it is ‖u − b‖² + 2 tr(Σ ∂u/∂b) − tr Σ. A probe p, which is
noise of that covariance, gives the trace as pᵀ(u(b + εp) − u(b)) / ε.
"""

from collections.abc import Sequence

import numpy as np


def random_signs(shape: tuple[int, ...], seed: int) -> np.ndarray:
    """±1, which gives a Monte Carlo trace its least variance."""
    return 2 * np.random.default_rng(seed).integers(0, 2, shape).astype(np.float32) - 1


def sure(squares: float, response: float, epsilon: float) -> float:
    """The risk but for its constant, from `squares` = ‖u − b‖² and `response` = pᵀ(u(b + εp) − u(b))."""
    return squares + 2 * response / epsilon


def vertex(places: Sequence[float], risks: Sequence[float]) -> float:
    """Where the parabola through three risks is least; NaN if it has no minimum."""
    (t0, t1, t2), (s0, s1, s2) = places, risks
    falling, rising = (s1 - s0) / (t1 - t0), (s2 - s1) / (t2 - t1)
    return (t0 + t1) / 2 - falling / (rising - falling) * (t2 - t0) / 2 if rising > falling else np.nan
