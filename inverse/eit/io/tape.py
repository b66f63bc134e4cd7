"""Converts between horizontal distances and distances along the ground, as a tape or a cable measures."""

import numpy as np

from .. import terrain
from .text import Row


def flatten_terrain(points: np.ndarray, surface: np.ndarray) -> np.ndarray:
    """Return the points (x, z) as they would lie if the ground were rolled out flat."""
    x, z = points.T
    along = terrain.interpolate_with_trend(x, surface[:, 0], terrain.cumulative_distances(surface))
    return np.column_stack([along, np.minimum(z - terrain.height(surface, x), 0.0)])


def tape_to_horizontal(taped: np.ndarray, rows: list[Row]) -> np.ndarray:
    """Convert rows of (increasing distance along the ground, height) to (x, z). The first keeps its x."""
    steps, rises = np.diff(taped, axis=0).T
    for bad in np.flatnonzero(np.abs(rises) >= steps):
        raise rows[bad + 1].error(
            f"the height changes by {abs(rises[bad]):.4g} m in {steps[bad]:.4g} m along the ground"
        )
    return np.column_stack([taped[0, 0] + np.append(0, np.cumsum(np.sqrt(steps**2 - rises**2))), taped[:, 1]])


def drape_on_surface(along: np.ndarray, surface: np.ndarray) -> np.ndarray:
    """Return the points (x, z) at the distances `along` the surface from its first point.

    The surface is taken to be level beyond its ends.
    """
    surface_distances = terrain.cumulative_distances(surface)
    beyond = along - np.clip(along, 0, surface_distances[-1])
    return np.column_stack(
        [
            np.interp(along, surface_distances, surface[:, 0]) + beyond,
            np.interp(along, surface_distances, surface[:, 1]),
        ]
    )


def topography_to_surface(points: np.ndarray, rows: list[Row], taped: bool) -> np.ndarray:
    """Convert a file's topography points to a surface: sorted, without duplicates and with horizontal x.

    `taped` says that the file's distances are measured along the ground.
    """
    for bad in np.flatnonzero(~np.isfinite(points).all(axis=1)):
        raise rows[bad].error("expected the distance and height of a topography point")
    points, first = np.unique(points, axis=0, return_index=True)
    for bad in np.flatnonzero(np.diff(points[:, 0]) == 0):
        raise rows[first[bad + 1]].error(f"the topography has two heights at {points[bad, 0]:.6g} m")
    return tape_to_horizontal(points, [rows[index] for index in first]) if taped else points
