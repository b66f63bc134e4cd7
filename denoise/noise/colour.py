"""The combinations of a colour image's channels that are restored, each on its own."""

import numpy as np

from .bands import COARSE, MIDDLE, Bands, smallest


def principal_colours(detail: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The principal axes of `rows` · `detail`, as rows that combine the channels, and their powers.

    `rows` make the channels of `detail`, which is (channel, ...), equally noisy. The strongest axis is first.
    In a photograph it is brightness, and the others are colour differences, which can be smoothed far more.
    """
    values = detail.reshape(len(detail), -1)
    powers, vectors = np.linalg.eigh(rows @ np.einsum("ci,di->cd", values, values, dtype=float) @ rows.T)
    vectors = vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), range(len(vectors))])
    return (vectors.T @ rows)[::-1], powers[::-1]


def colour_mixing(coefficients: np.ndarray, bands: Bands) -> np.ndarray:
    """The principal colours of (channel, patch, coefficient). A channel with no detail takes no part."""
    fine = coefficients[..., bands.of >= MIDDLE.start]
    detail = (fine**2).sum(axis=2, dtype=float)
    quiet = np.quantile(detail, 0.25, axis=1)
    levels = np.sqrt(quiet + 0.01 * detail.mean(axis=1))
    # Alpha or a label map has edges, but is constant in most places where the others are not.
    live = (detail > 0).mean(axis=1) > 0.25
    if len(live) == 4 and quiet[3] < 0.01 * quiet[:3].min():  # alpha that fades smoothly
        live[3] = False
    if not live.any():
        return np.eye(len(levels))
    rows = np.diag(levels[live].max() / np.where(live, levels, np.inf))[live]
    # A camera puts its fine noise in brightness, which is then a better first axis than the scene's colours.
    noise_axes, powers = principal_colours(fine[:, smallest(detail.sum(axis=0), 0.25)], rows)
    if len(rows) > 1 and powers[0] > 3 * powers[1]:
        return noise_axes
    return principal_colours(coefficients[..., (bands.of >= 0) & (bands.of < COARSE.stop)], rows)[0]
