"""Tells whether electrodes ring a body, and whether that is a slice or a long trunk."""

import copy
from itertools import product

import numpy as np

from ..survey import SECTIONS, Survey

_WIDER = 1.5  # times as long: a gap that is clearly not one of the even ones
_FEWEST_IN_RING, _STRAIGHT = 6, 1e-3  # electrodes; a turn, in radians, that is only rounding
_EVEN_OVAL, _OVAL = 3, 4  # the most that a ring's radius varies, if it might be boreholes and if not
_MOST_TURNING, _SHARPEST, _WIDEST = 8 * np.pi, 2.2, 2.6  # radians: lenient to a gnarled trunk, not to a grid
_TRIAL_CELLS, _TRIAL_RADII, _TRIAL_SIGMAS = 16, (0.3, 0.45, 0.6), (0.02, 50.0)  # rough cores, cheap to try
_ROUND = 0.1  # of its radius: how far a lying column's electrodes may stray from a circle
_HOLES_APART = 3  # times the step down them: boreholes are farther apart, and a column's electrodes nearer


def is_ring(points: np.ndarray) -> bool:
    """Whether the points go once round their centre, in short steps and without sharp turns back."""
    if points.shape[1] != 2 or len(points) < _FEWEST_IN_RING:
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
    if np.mean(turns < _STRAIGHT) >= 0.5 or points[:, 1].max() <= 0:
        even = np.abs(steps).max() < _WIDER * np.median(np.abs(steps))
        return bool(even and radii.min() > radii.max() / _EVEN_OVAL)
    widest = np.abs(np.angle(np.roll(ring, -1) / ring)).max()
    smooth = turns.sum() < _MOST_TURNING and turns.max() < _SHARPEST
    return bool(smooth and radii.min() > radii.max() / _OVAL and widest < _WIDEST)


def on_column(points: np.ndarray) -> bool:
    """Whether points in 3D form several rings round one axis, upright or lying."""
    for axis in range(3):
        section = np.unique(np.delete(points, axis, axis=1).round(6), axis=0)
        offsets = (section - section.mean(axis=0)) @ [1, 1j]
        ring, steps = offsets[np.argsort(np.angle(offsets))], np.diff(np.unique(points[:, axis].round(6)))
        if len(ring) < _FEWEST_IN_RING or not len(steps):
            continue
        circle = np.ptp(np.abs(ring)) < _ROUND * np.abs(ring).max()
        around = np.median(np.abs(np.diff(ring)))
        if around < _HOLES_APART * steps.max() and (
            circle or (axis == 2 and is_ring(np.c_[ring.real, ring.imag]))
        ):
            return True
    return False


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
        radii = np.linalg.norm(tank.centres - tank.outline.points.mean(axis=0), axis=1)
        for core, sigma in [(0.0, 1.0), *product(_TRIAL_RADII, _TRIAL_SIGMAS)]:
            predicted = experiment.at(np.where(radii < core * tank.radius, sigma, 1.0)).data
            ratios = np.log((abs(survey.values[experiment.measured]) + 1e-100) / (abs(predicted) + 1e-100))
            misfits.append((np.mean(np.abs(ratios - np.median(ratios))), geometry))
    return min(misfits)[1]
