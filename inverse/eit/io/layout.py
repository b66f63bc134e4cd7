"""Tells what a file leaves unsaid: whether the electrodes ring a body, or lie along, on or in the ground."""

from typing import NamedTuple

import numpy as np

from .. import terrain
from ..survey import ROUNDED, SECTIONS, SurveyError
from .electrodes import Places
from .rings import is_ring, on_column

_STEEP = 1.5  # rise over run, from which one electrode is under another and not down a slope from it
_CLIFFS = 1 / 3  # of a line's electrodes: if fewer are steeply under another, they are on steep ground
_MAP = 9000  # metres: no elevation is larger, so such a coordinate is a map's
_BENT, _DETOUR = 0.1, 1.1  # a line's width over its length, and its path over that: distances change by 3%
_GENTLE, _BUMP = (
    0.1,
    0.2,
)  # a slope, and spacings of roughness on it: levelling changes values by a few per cent
_NEAR_LIST = 0.5  # spacings: an electrode so little under a listed terrain is on it, and the list is coarse


class Layout(NamedTuple):
    """The arguments of `Survey` that say where it is."""

    electrodes: np.ndarray
    geometry: str
    surface: np.ndarray | None = None
    positions: np.ndarray | None = None


def arrange(
    places: Places, asked: str | None, remote: bool, listed: np.ndarray | None, notes: list[str]
) -> Layout:
    """`listed` is the terrain, if the file has points (x, z) of it. What is assumed goes into `notes`."""
    points = places.points
    if asked == "box":
        return Layout(points, asked)
    spacing, extents = terrain.spacing(points), np.ptp(points, axis=0)
    varies = extents > 1e-6 * extents.max()  # by more than rounding
    if varies.sum() == 3 and extents[2] < _BUMP * spacing:
        varies[2] = False  # nails round a trunk are never quite level
    may_be_closed = asked is None and not remote and listed is None and not _flagged(places).any()
    if asked in SECTIONS or (may_be_closed and is_ring(points[:, varies])):
        lifted = places.axes == "xyz" and not varies[2] and points[:, 2].any()
        return Layout(points[:, varies], asked or "outline", positions=points if lifted else None)
    if may_be_closed and varies.sum() == 3 and on_column(points):
        raise SurveyError(
            "the electrodes form several rings round a column, which is not supported: invert one ring at a "
            "time (if they are in boreholes, set the geometry to half-space)"
        )

    if places.axes == "xy" and not y_is_height(points):
        points = np.column_stack([points, np.zeros(len(points))])
    elif points.shape[1] == 2:
        if places.axes == "xy" and points[:, 1].any():
            notes.append("The coordinate y was taken for the height.")
        points = np.insert(points, 1, 0.0, axis=1)
    tolerance = terrain.ON_SURFACE * spacing
    under, on_ground = _in_ground(points, _flagged(places))
    x = _along_line(points[:, :2], tolerance, not under.any(), notes)
    electrodes = points.copy() if x is None else np.column_stack([x, points[:, 2]])
    heights, ground = points[:, 2], electrodes[on_ground]

    if listed is not None:
        if x is None or not np.array_equal(x, points[:, 0]):
            raise SurveyError("a list of topography points is supported only for a line along x")
        ground = _with_list(ground, listed, spacing)
    elif not on_ground.any() or (asked and heights.max() <= 0 and not _flagged(places).any()):
        ground = np.append(electrodes[0, :-1], max(heights.max(), 0.0))[None]
        if heights.min() < ground[0, -1] - tolerance:
            notes.append(f"The ground was taken to be flat, at height {ground[0, -1]:.6g}.")
    elif x is not None:  # the top of a borehole may stand above the other electrodes
        known = ground[np.argsort(ground[:, 0])]
        ground = electrodes[on_ground | (~under & (heights > np.interp(x, *known.T)))]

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
        electrodes[:, -1] -= _levelled(ground, points, spacing)
        notes.append(f"A relief of {relief:.3g} m was levelled, since 3D ground has no topography.")
    if surface is None:
        electrodes[electrodes[:, -1] > -tolerance, -1] = 0.0
    same = np.array_equal(electrodes if x is None else np.insert(electrodes, 1, 0.0, axis=1), points)
    return Layout(electrodes, "half-space", surface, None if same else points)


def y_is_height(points: np.ndarray) -> bool:
    """pyGIMLi calls the vertical of a 2D survey y, but `x y` may also be a map of surface electrodes."""
    x, y = np.unique(points, axis=0).T
    if np.abs(y).max() > _MAP:
        return False
    if len(np.unique(x)) == len(x):  # a profile, unless it is too steep for ground or jumps to and fro
        steep = np.abs(np.diff(y)) > _STEEP * np.diff(x)
        return bool(steep.mean() < _CLIFFS)
    if y.max() > 0:
        return False
    columns = [level for level in np.unique(x) if np.sum(x == level) > 1]
    if len(columns) < max(2, len(np.unique(x))):
        return True
    # Boreholes, unless it is a grid with square meshes.
    return bool(np.diff(columns).min() > _STEEP * np.median(np.diff(np.unique(y))))


def _flagged(places: Places) -> np.ndarray:
    return np.zeros(len(places.points), bool) if places.buried is None else places.buried


def _in_ground(points: np.ndarray, flagged: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which electrodes are surely buried, and which surely not. The top one of a borehole may be either."""
    from scipy.spatial.distance import cdist

    if flagged.any():
        return flagged, ~flagged
    run = cdist(points[:, :2], points[:, :2])
    over = points[:, 2:] - points[:, 2] > _STEEP * run
    under = over.any(axis=0)
    onward = np.all(np.diff(run[0]) > ROUNDED * np.abs(np.diff(points[:, 2])))
    if not under.any() or (onward and under.mean() < _CLIFFS):
        return np.zeros_like(under), np.ones_like(under)
    nearest = np.flatnonzero(under)[cdist(points, points[under]).argmin(axis=1)]
    return under, ~under & ~over[np.arange(len(points)), nearest]


def _along_line(plan: np.ndarray, tolerance: float, may_bend: bool, notes: list[str]) -> np.ndarray | None:
    """Each electrode's x, if all are on one line, which sees nothing of what changes across it."""
    if np.ptp(plan[:, 1]) <= tolerance and np.abs(plan[:, 1]).max() < _MAP:
        return plan[:, 0]
    axes = np.linalg.svd(plan - plan.mean(axis=0), full_matrices=False)[2]
    along, across = ((plan - plan[0]) @ axes.T).T
    along = along * (1 if along.mean() >= 0 else -1) + 0.0
    if np.ptp(across) > tolerance:
        order = np.argsort(along)
        path = distances(plan[order])
        if not may_bend or np.ptp(across) > _BENT * np.ptp(along) or path[-1] > _DETOUR * np.ptp(along):
            return None
        along[order] = path
        along -= along[0]
        notes.append(f"The line bends by {np.ptp(across):.3g} m, and was straightened.")
    notes.append("x is the distance along the line from its first electrode.")
    return along


def _with_list(ground: np.ndarray, listed: np.ndarray, spacing: float) -> np.ndarray:
    """The listed terrain, and the electrodes that are on it or where it tells nothing."""
    listed = listed[np.argsort(listed[:, 0])]
    x, z = ground.T
    amid = np.any((listed[:, 0] > x.min(initial=np.inf)) & (listed[:, 0] < x.max(initial=-np.inf)))
    if amid or np.all(z < listed[:, 1].min() - _NEAR_LIST * spacing):
        ground = ground[z > np.interp(x, listed[:, 0], listed[:, 1], -np.inf, -np.inf) - _NEAR_LIST * spacing]
    apart = np.abs(listed[:, :1] - ground[:, 0]).min(axis=1, initial=np.inf) > terrain.ON_SURFACE * spacing
    return np.vstack([ground, listed[apart]])


def _levelled(ground: np.ndarray, points: np.ndarray, spacing: float) -> np.ndarray:
    """The height of the ground over each of the points, if it is near enough to level."""
    from scipy.spatial.distance import cdist

    rise, run = ground[:, 2:] - ground[:, 2], cdist(ground[:, :2], ground[:, :2])
    excess = rise - _GENTLE * run - _BUMP * spacing
    if excess.max() > 0:
        worst = np.unravel_index(excess.argmax(), excess.shape)
        raise SurveyError(
            f"topography is not supported in 3D, and the ground rises {rise[worst]:.3g} m in "
            f"{run[worst]:.3g} m, too much to level: invert each line by itself, or give level electrodes"
        )
    return ground[cdist(points[:, :2], ground[:, :2]).argmin(axis=1), 2]


def distances(path: np.ndarray) -> np.ndarray:
    """From the first point of a path to each, along it."""
    return np.append(0.0, np.cumsum(np.linalg.norm(np.diff(path, axis=0), axis=1)))
