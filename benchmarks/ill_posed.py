"""Four Fredholm equations of the first kind, as in P. C. Hansen's Regularization Tools, by the midpoint rule.

Each function returns the matrix and the solution, at `n` points.
"""

import numpy as np


def midpoints(low, high, n):
    """The points, and the width of their cells."""
    return low + (np.arange(n) + 0.5) * (high - low) / n, (high - low) / n


def shaw(n):
    """Light through a slit."""
    t, width = midpoints(-np.pi / 2, np.pi / 2, n)
    kernel = (np.add.outer(np.cos(t), np.cos(t)) * np.sinc(np.add.outer(np.sin(t), np.sin(t)))) ** 2
    return width * kernel, 2 * np.exp(-6 * (t - 0.8) ** 2) + np.exp(-2 * (t + 0.5) ** 2)


def gravity(n, depth=0.25):
    """The vertical field above a line of mass."""
    t, width = midpoints(0, 1, n)
    kernel = depth / (depth**2 + np.subtract.outer(t, t) ** 2) ** 1.5
    return width * kernel, np.sin(np.pi * t) + 0.5 * np.sin(2 * np.pi * t)


def phillips(n):
    """A raised cosine, blurred by itself."""

    def bump(x):
        return (1 + np.cos(np.pi * x / 3)) * (np.abs(x) < 3)

    t, width = midpoints(-6, 6, n)
    return width * bump(np.subtract.outer(t, t)), bump(t)


def baart(n):
    t, width = midpoints(0, np.pi, n)
    return width * np.exp(np.outer(midpoints(0, np.pi / 2, n)[0], np.cos(t))), np.sin(t)


PROBLEMS = shaw, gravity, phillips, baart


def with_noise(exact, level, seed):
    """Data with white noise of `level` times their RMS, and its deviation."""
    sigma = level * np.sqrt(np.mean(exact**2))
    return np.random.default_rng(seed).normal(exact, sigma), sigma
