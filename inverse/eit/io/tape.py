"""Between distances along the ground, as a tape or a cable measures them, and horizontal ones."""

import numpy as np

from .. import terrain
from .layout import distances
from .text import Row


def unrolled(points: np.ndarray, surface: np.ndarray) -> np.ndarray:
    """Points (x, z) as they would lie if the ground were rolled out flat."""
    x, z = points.T
    along = terrain.continued(x, surface[:, 0], distances(surface))
    return np.column_stack([along, np.minimum(z - terrain.height(surface, x), 0.0)])


def from_tape(taped: np.ndarray, rows: list[Row]) -> np.ndarray:
    """Points (x, z) from rising distances along the ground and their heights. The first keeps its x."""
    steps, rises = np.diff(taped, axis=0).T
    for bad in np.flatnonzero(np.abs(rises) >= steps):
        raise rows[bad + 1].fault(
            f"the height changes by {abs(rises[bad]):.4g} m in {steps[bad]:.4g} m along the ground"
        )
    return np.column_stack([taped[0, 0] + np.append(0, np.cumsum(np.sqrt(steps**2 - rises**2))), taped[:, 1]])


def draped(along: np.ndarray, surface: np.ndarray) -> np.ndarray:
    """The points at these distances along the ground from its first point. Beyond its ends it is level."""
    known = distances(surface)
    beyond = along - np.clip(along, 0, known[-1])
    return np.column_stack(
        [np.interp(along, known, surface[:, 0]) + beyond, np.interp(along, known, surface[:, 1])]
    )


def listed_terrain(points: np.ndarray, rows: list[Row], taped: bool) -> np.ndarray:
    """A file's list of heights as a surface: in order, without repeats, and with horizontal x."""
    for bad in np.flatnonzero(~np.isfinite(points).all(axis=1)):
        raise rows[bad].fault("expected the distance and height of a topography point")
    points, first = np.unique(points, axis=0, return_index=True)
    for bad in np.flatnonzero(np.diff(points[:, 0]) == 0):
        raise rows[first[bad + 1]].fault(f"the topography has two heights at {points[bad, 0]:.6g} m")
    return from_tape(points, [rows[index] for index in first]) if taped else points
