"""Tells what a file leaves unsaid: whether the electrodes ring a body, or lie on or in flat ground."""

import copy
from itertools import product

import numpy as np

from ..survey import SECTIONS, Survey, SurveyError

_LEVEL = 0.05  # spacings: relief, or a bend, that is taken for level or straight
_WIDER = 1.5  # times as long: a gap that is clearly not one of the even ones, or a rise that is clearly steep
_FEWEST_IN_RING, _STRAIGHT = 6, 1e-3  # electrodes; a turn, in radians, that is only rounding
_EVEN_OVAL, _OVAL = 3, 4  # the most that a ring's radius varies, if it might be boreholes and if not
_MOST_TURNING, _SHARPEST, _WIDEST = 8 * np.pi, 2.2, 2.6  # radians: lenient to a gnarled trunk, not to a grid
_TRIAL_CELLS, _TRIAL_RADII, _TRIAL_SIGMAS = 16, (0.3, 0.45, 0.6), (0.02, 50.0)  # rough cores, cheap to try


def arrange(points: np.ndarray, names: str, geometry: str | None, remote: bool) -> tuple[np.ndarray, str]:
    """The electrodes as `Survey` takes them, and their geometry. `names` are the file's coordinates."""
    if geometry == "box":
        return points, geometry
    extents = np.ptp(points, axis=0)
    varies = extents > 1e-6 * extents.max()  # by more than rounding
    if geometry in SECTIONS or (geometry is None and not remote and _is_ring(points[:, varies])):
        return points[:, varies], geometry or "outline"

    if names == "xyz" and not points[:, 2].any():
        points, names = points[:, :2], "xy"
    if names == "xy" and not _y_is_height(points):
        points = np.column_stack([points, np.zeros(len(points))])
    places, heights = points[:, :-1], points[:, -1]
    heights = heights - max(heights.max(), 0.0)  # flat ground may be given at its elevation
    gaps = np.linalg.norm(points[:, None] - points, axis=2)
    tolerance = _LEVEL * np.median(np.where(gaps > 0, gaps, np.inf).min(axis=1))
    heights[heights > -tolerance] = 0.0
    if geometry is None and np.ptp(heights) > tolerance:
        _refuse_topography(places, heights)

    if places.shape[1] == 2:
        offsets = places - places.mean(axis=0)
        along, across = np.linalg.svd(offsets, full_matrices=False)[2]
        # One straight line sees nothing of what changes across it.
        if np.ptp(offsets @ across) <= tolerance:
            places = places @ (along * np.sign(along[np.abs(along).argmax()]))
    return np.column_stack([places, heights]), "half-space"


def _is_ring(points: np.ndarray) -> bool:
    """Whether the points go once round their centre, in short steps and without sharp turns back."""
    if points.shape[1] != 2 or len(points) < _FEWEST_IN_RING:
        return False
    offsets = (points - points.mean(axis=0)) @ [1, 1j]
    ring = offsets[np.argsort(np.angle(offsets))]
    steps = np.roll(ring, -1) - ring
    if not (ring.all() and steps.all()):
        return False
    turns = np.abs(np.angle(steps / np.roll(steps, 1)))
    radii = np.abs(ring)
    # Two boreholes or two parallel lines also go round a centre, but with long gaps at their ends.
    if np.mean(turns < _STRAIGHT) >= 0.5 or points[:, 1].max() <= 0:
        even = np.abs(steps).max() < _WIDER * np.median(np.abs(steps))
        return bool(even and radii.min() > radii.max() / _EVEN_OVAL)
    widest = np.abs(np.angle(np.roll(ring, -1) / ring)).max()
    smooth = turns.sum() < _MOST_TURNING and turns.max() < _SHARPEST
    return bool(smooth and radii.min() > radii.max() / _OVAL and widest < _WIDEST)


def _y_is_height(points: np.ndarray) -> bool:
    """pyGIMLi calls the vertical of a 2D survey y, but `x y` may also be a map of surface electrodes."""
    x, y = points.T
    if np.ptp(y) == 0:
        return False
    if y.max() <= 0 and len(np.unique(x)) < len(x):  # boreholes, unless it is a grid with square meshes
        columns = [level for level in np.unique(x) if np.sum(x == level) > 1]
        if len(columns) < max(2, len(np.unique(x))):
            return True
        return bool(np.diff(columns).min() > _WIDER * np.median(np.diff(np.unique(y))))
    # A profile over hills: x only ever grows, and the line is not straight.
    forward = np.all(np.diff(x) > 0) or np.all(np.diff(x) < 0)
    bend = np.abs(y - np.interp(x, np.sort(x)[[0, -1]], y[np.argsort(x)[[0, -1]]])).max()
    return bool(forward and bend > _LEVEL * np.median(np.abs(np.diff(x))))


def _refuse_topography(places: np.ndarray, heights: np.ndarray) -> None:
    """An electrode under the surface is in a borehole if another lies steeply above or below it."""
    apart = np.linalg.norm(places[:, None] - places, axis=2)
    in_borehole = np.any(np.abs(heights[:, None] - heights) > _WIDER * apart, axis=1)
    for stray in np.flatnonzero((heights < 0) & ~in_borehole):
        raise SurveyError(
            f"topography is not supported: electrode {stray + 1} is {-heights[stray]:.3g} m below the top "
            "and in no borehole (if it is buried under flat ground, set the geometry to half-space)"
        )


def best_section(survey: Survey) -> str:
    """Whether a ring of electrodes is on a slice or round a long trunk, each with a concentric core or none.

    The voltages tell: they fall off several times faster where current can escape along the axis.
    """
    from ..forward import Experiment
    from ..forward.tank import Tank

    trial, misfits = copy.copy(survey), []
    for geometry in SECTIONS:
        trial.geometry = geometry
        tank = Tank(trial, _TRIAL_CELLS)
        experiment = Experiment(tank, trial)
        radii = np.linalg.norm(tank.to_cells @ tank.nodes - tank.outline.points.mean(axis=0), axis=1)
        for core, sigma in [(0.0, 1.0), *product(_TRIAL_RADII, _TRIAL_SIGMAS)]:
            predicted = experiment.at(np.where(radii < core * tank.radius, sigma, 1.0)).data
            ratios = np.log((abs(survey.values[experiment.measured]) + 1e-100) / (abs(predicted) + 1e-100))
            misfits.append((np.mean(np.abs(ratios - np.median(ratios))), geometry))
    return min(misfits)[1]
