"""Decides whether electrodes form a ring round a body, and whether that is a thin slice or a long prism."""

import copy
from itertools import product

import numpy as np

from ..survey import RING_GEOMETRIES, Survey

_MIN_RING_ELECTRODES = 6
_MAX_EVEN_GAP_RATIO = 1.5  # a gap this many times the median means that the electrodes are unevenly spaced
_STRAIGHT_TOLERANCE = 1e-3  # radians; a smaller turn is only rounding
_MAX_RADIUS_RATIO = 4  # a ring's largest radius over its smallest
_MAX_RADIUS_RATIO_STRICT = 3  # the same limit, for electrodes that might be in boreholes

# These limits, in radians, admit a gnarled trunk but not a grid.
_MAX_TOTAL_TURN = 8 * np.pi
_MAX_TURN = 2.2
_MAX_ANGULAR_GAP = 2.6  # between neighbours, seen from the centre

# The trial models are coarse concentric cores, which are cheap to solve.
_TRIAL_CELLS = 16
_TRIAL_RADII = (0.3, 0.45, 0.6)
_TRIAL_CONDUCTIVITIES = (0.02, 50.0)

_CIRCLE_TOLERANCE = 0.1  # how far a horizontal column's electrodes may stray from a circle, in radii
# Boreholes are more than this many times as far apart as the electrodes down them. The electrodes round a
# column are closer together.
_BOREHOLE_SPACING_RATIO = 3


def is_ring(points: np.ndarray) -> bool:
    """Return whether the points go once round their centre, in short steps and without sharp reversals."""
    if points.shape[1] != 2 or len(points) < _MIN_RING_ELECTRODES:
        return False
    if abs(np.sign(np.diff(points[:, 0])).sum()) == len(points) - 1:  # a line over a hill never turns back
        return False
    offsets = (points - points.mean(axis=0)) @ [1, 1j]
    ring = offsets[np.argsort(np.angle(offsets))]
    steps = np.roll(ring, -1) - ring
    if not (ring.all() and steps.all()):
        return False
    turns = np.abs(np.angle(steps / np.roll(steps, 1)))
    radii = np.abs(ring)
    # Two boreholes or two parallel lines also go round a centre, but with long gaps at their ends.
    if np.mean(turns < _STRAIGHT_TOLERANCE) >= 0.5 or points[:, 1].max() <= 0:
        even = np.abs(steps).max() < _MAX_EVEN_GAP_RATIO * np.median(np.abs(steps))
        return bool(even and radii.min() > radii.max() / _MAX_RADIUS_RATIO_STRICT)
    widest_gap = np.abs(np.angle(np.roll(ring, -1) / ring)).max()
    smooth = turns.sum() < _MAX_TOTAL_TURN and turns.max() < _MAX_TURN
    return bool(smooth and radii.min() > radii.max() / _MAX_RADIUS_RATIO and widest_gap < _MAX_ANGULAR_GAP)


def is_column_of_rings(points: np.ndarray) -> bool:
    """Return whether 3D points form several rings round one vertical or horizontal axis."""
    for axis in range(3):
        section = np.unique(np.delete(points, axis, axis=1).round(6), axis=0)
        offsets = (section - section.mean(axis=0)) @ [1, 1j]
        ring = offsets[np.argsort(np.angle(offsets))]
        axial_steps = np.diff(np.unique(points[:, axis].round(6)))
        if len(ring) < _MIN_RING_ELECTRODES or not len(axial_steps):
            continue
        is_circle = np.ptp(np.abs(ring)) < _CIRCLE_TOLERANCE * np.abs(ring).max()
        ring_spacing = np.median(np.abs(np.diff(ring)))
        if ring_spacing < _BOREHOLE_SPACING_RATIO * axial_steps.max() and (
            is_circle or (axis == 2 and is_ring(np.c_[ring.real, ring.imag]))
        ):
            return True
    return False


def choose_ring_geometry(survey: Survey) -> str:
    """Return "outline" or "prism", whichever fits the ring's voltages better.

    Voltages fall off several times faster in a prism, where current can escape along the axis. Each geometry
    is tried as a uniform body and with several concentric cores.
    """
    from ..forward import Experiment
    from ..forward.tank import Tank

    trial, misfits = copy.copy(survey), []
    for geometry in RING_GEOMETRIES:
        trial.geometry = geometry
        tank = Tank(trial, _TRIAL_CELLS)
        experiment = Experiment(tank, trial)
        radii = np.linalg.norm(tank.centres - tank.outline.points.mean(axis=0), axis=1)
        for core_radius, sigma in [(0.0, 1.0), *product(_TRIAL_RADII, _TRIAL_CONDUCTIVITIES)]:
            predicted = experiment.at(np.where(radii < core_radius * tank.radius, sigma, 1.0)).data
            log_ratios = np.log((abs(experiment.readings.values) + 1e-100) / (abs(predicted) + 1e-100))
            misfits.append((np.mean(np.abs(log_ratios - np.median(log_ratios))), geometry))
    return min(misfits)[1]
