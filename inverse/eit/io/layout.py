"""Infers a survey's layout from its electrodes: round a body, along a line, or on or in the ground."""

from typing import NamedTuple

import numpy as np

from .. import terrain
from ..survey import RING_GEOMETRIES, ROUNDING_TOLERANCE, SurveyError
from .electrodes import ElectrodePositions
from .rings import is_column_of_rings, is_ring

_MAX_GROUND_SLOPE = 1.5  # rise over run above which one electrode is under another, not down a slope from it
# If a smaller fraction of a line's electrodes lie steeply under another, they are on steep ground.
_MAX_STEEP_FRACTION = 1 / 3
_MAX_ELEVATION = 9000  # metres; a larger coordinate must be a map coordinate

# Straightening a line within these limits changes its distances by about 3%.
_MAX_BEND = 0.1  # the line's width over its length
_MAX_PATH_RATIO = 1.1  # the path along the line over its length

# Levelling 3D ground within these limits changes the values by a few per cent.
_MAX_LEVELLED_SLOPE = 0.1
_MAX_LEVELLED_ROUGHNESS = 0.2  # in electrode spacings, on top of the slope

# Listed topography is coarse, so an electrode up to this many spacings under it counts as on the surface.
_TOPOGRAPHY_TOLERANCE = 0.5


class Layout(NamedTuple):
    """The arguments of `Survey` that describe its geometry and where its electrodes are."""

    electrodes: np.ndarray
    geometry: str
    surface: np.ndarray | None = None
    positions: np.ndarray | None = None


def infer_layout(
    positions: ElectrodePositions,
    geometry: str | None,
    has_remote: bool,
    topography: np.ndarray | None,
    notes: list[str],
) -> Layout:
    """Infer the geometry, unless one is given, and convert the positions to its coordinates.

    `topography` holds the terrain's points (x, z), if the file lists any. Assumptions are added to `notes`.
    """
    points = positions.points
    if geometry == "box":
        return Layout(points, geometry)
    spacing, extents = terrain.spacing(points), np.ptp(points, axis=0)
    varies = extents > 1e-6 * extents.max()  # by more than rounding
    if varies.sum() == 3 and extents[2] < _MAX_LEVELLED_ROUGHNESS * spacing:
        varies[2] = False  # nails round a trunk are never quite level
    may_be_closed = (
        geometry is None and not has_remote and topography is None and not _flagged_buried(positions).any()
    )
    if geometry in RING_GEOMETRIES or (may_be_closed and is_ring(points[:, varies])):
        elevated = positions.axes == "xyz" and not varies[2] and points[:, 2].any()
        return Layout(points[:, varies], geometry or "outline", positions=points if elevated else None)
    if may_be_closed and varies.sum() == 3 and is_column_of_rings(points):
        raise SurveyError(
            "the electrodes form several rings round a column, which is not supported: invert one ring at a "
            "time (if they are in boreholes, set the geometry to half-space)"
        )

    if positions.axes == "xy" and not y_is_height(points):
        points = np.column_stack([points, np.zeros(len(points))])
    elif points.shape[1] == 2:
        if positions.axes == "xy" and points[:, 1].any():
            notes.append("The coordinate y was taken for the height.")
        points = np.insert(points, 1, 0.0, axis=1)
    tolerance = terrain.SURFACE_TOLERANCE * spacing
    buried, on_ground = _classify_buried(points, _flagged_buried(positions))
    x = _distance_along_line(points[:, :2], tolerance, not buried.any(), notes)
    electrodes = points.copy() if x is None else np.column_stack([x, points[:, 2]])
    heights, ground = points[:, 2], electrodes[on_ground]

    if topography is not None:
        if x is None or not np.array_equal(x, points[:, 0]):
            raise SurveyError("a list of topography points is supported only for a line along x")
        ground = _merge_topography(ground, topography, spacing)
    elif not on_ground.any() or (geometry and heights.max() <= 0 and not _flagged_buried(positions).any()):
        ground = np.append(electrodes[0, :-1], max(heights.max(), 0.0))[None]
        if heights.min() < ground[0, -1] - tolerance:
            notes.append(f"The ground was taken to be flat, at height {ground[0, -1]:.6g}.")
    elif x is not None:  # the top of a borehole may stand above the other electrodes
        sorted_ground = ground[np.argsort(ground[:, 0])]
        ground = electrodes[on_ground | (~buried & (heights > np.interp(x, *sorted_ground.T)))]

    relief, surface = np.ptp(ground[:, -1]), None
    if relief <= tolerance:
        electrodes[:, -1] -= ground[:, -1].max()
        if ground[:, -1].max() < -tolerance:
            notes.append(
                f"The ground was taken to be level at elevation {ground[:, -1].max():.6g}; for electrodes "
                "buried under height 0, set the geometry to half-space."
            )
    elif x is not None:
        surface = ground[np.argsort(ground[:, 0])]
    else:
        electrodes[:, -1] -= _heights_for_levelling(ground, points, spacing)
        notes.append(f"A relief of {relief:.3g} m was levelled, since 3D ground has no topography.")
    if surface is None:
        electrodes[electrodes[:, -1] > -tolerance, -1] = 0.0
    unchanged = np.array_equal(electrodes if x is None else np.insert(electrodes, 1, 0.0, axis=1), points)
    return Layout(electrodes, "half-space", surface, None if unchanged else points)


def y_is_height(points: np.ndarray) -> bool:
    """Return whether the second coordinate of points (x, y) is a height rather than a map coordinate.

    pyGIMLi calls the vertical axis of a 2D survey y, but `x y` may also be a map of surface electrodes.
    """
    x, y = np.unique(points, axis=0).T
    if np.abs(y).max() > _MAX_ELEVATION:
        return False
    if len(np.unique(x)) == len(x):  # a profile, unless it is too steep for ground or jumps to and fro
        steep = np.abs(np.diff(y)) > _MAX_GROUND_SLOPE * np.diff(x)
        return bool(steep.mean() < _MAX_STEEP_FRACTION)
    if y.max() > 0:
        return False
    columns = [level for level in np.unique(x) if np.sum(x == level) > 1]
    if len(columns) < max(2, len(np.unique(x))):
        return True
    # Columns of electrodes are boreholes, unless they form a grid with square meshes.
    return bool(np.diff(columns).min() > _MAX_GROUND_SLOPE * np.median(np.diff(np.unique(y))))


def _flagged_buried(positions: ElectrodePositions) -> np.ndarray:
    """Return a mask of the electrodes that the file marks as buried."""
    return np.zeros(len(positions.points), bool) if positions.buried is None else positions.buried


def _classify_buried(points: np.ndarray, flagged: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return masks of the electrodes that are certainly buried, and of those certainly on the surface.

    The top electrode of a borehole may be either, so it is in neither mask.
    """
    from scipy.spatial.distance import cdist

    if flagged.any():
        return flagged, ~flagged
    run = cdist(points[:, :2], points[:, :2])
    is_above = points[:, 2:] - points[:, 2] > _MAX_GROUND_SLOPE * run
    under = is_above.any(axis=0)
    moves_onward = np.all(np.diff(run[0]) > ROUNDING_TOLERANCE * np.abs(np.diff(points[:, 2])))
    if not under.any() or (moves_onward and under.mean() < _MAX_STEEP_FRACTION):
        return np.zeros_like(under), np.ones_like(under)
    nearest = np.flatnonzero(under)[cdist(points, points[under]).argmin(axis=1)]
    return under, ~under & ~is_above[np.arange(len(points)), nearest]


def _distance_along_line(
    map_points: np.ndarray, tolerance: float, may_bend: bool, notes: list[str]
) -> np.ndarray | None:
    """Return each electrode's x along the line, or None if the electrodes are not on one line.

    A single line cannot detect changes across it, so it is treated as a profile. If `may_bend`, a slightly
    bent line is straightened.
    """
    if np.ptp(map_points[:, 1]) <= tolerance and np.abs(map_points[:, 1]).max() < _MAX_ELEVATION:
        return map_points[:, 0]
    axes = np.linalg.svd(map_points - map_points.mean(axis=0), full_matrices=False)[2]
    along, across = ((map_points - map_points[0]) @ axes.T).T
    along = along * (1 if along.mean() >= 0 else -1) + 0.0
    if np.ptp(across) > tolerance:
        order = np.argsort(along)
        path = terrain.cumulative_distances(map_points[order])
        if (
            not may_bend
            or np.ptp(across) > _MAX_BEND * np.ptp(along)
            or path[-1] > _MAX_PATH_RATIO * np.ptp(along)
        ):
            return None
        along[order] = path
        along -= along[0]
        notes.append(f"The line bends by {np.ptp(across):.3g} m, and was straightened.")
    notes.append("x is the distance along the line from its first electrode.")
    return along


def _merge_topography(ground: np.ndarray, topography: np.ndarray, spacing: float) -> np.ndarray:
    """Merge the listed topography with the `ground` electrodes that lie on it or outside its range."""
    topography = topography[np.argsort(topography[:, 0])]
    x, z = ground.T
    overlaps = np.any(
        (topography[:, 0] > x.min(initial=np.inf)) & (topography[:, 0] < x.max(initial=-np.inf))
    )
    if overlaps or np.all(z < topography[:, 1].min() - _TOPOGRAPHY_TOLERANCE * spacing):
        listed_heights = np.interp(x, topography[:, 0], topography[:, 1], -np.inf, -np.inf)
        ground = ground[z > listed_heights - _TOPOGRAPHY_TOLERANCE * spacing]
    between_electrodes = (
        np.abs(topography[:, :1] - ground[:, 0]).min(axis=1, initial=np.inf)
        > terrain.SURFACE_TOLERANCE * spacing
    )
    return np.vstack([ground, topography[between_electrodes]])


def _heights_for_levelling(ground: np.ndarray, points: np.ndarray, spacing: float) -> np.ndarray:
    """Return the height of the ground above each point; raise `SurveyError` if it is too uneven to level."""
    from scipy.spatial.distance import cdist

    rise, run = ground[:, 2:] - ground[:, 2], cdist(ground[:, :2], ground[:, :2])
    excess = rise - _MAX_LEVELLED_SLOPE * run - _MAX_LEVELLED_ROUGHNESS * spacing
    if excess.max() > 0:
        worst = np.unravel_index(excess.argmax(), excess.shape)
        raise SurveyError(
            f"topography is not supported in 3D, and the ground rises {rise[worst]:.3g} m in "
            f"{run[worst]:.3g} m, too much to level: invert each line by itself, or give level electrodes"
        )
    return ground[cdist(points[:, :2], ground[:, :2]).argmin(axis=1), 2]
