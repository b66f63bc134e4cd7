"""Simulated measurements, and the two bodies in a cube of `eit --demo`."""

from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from ..descent.loop import Seed
from . import terrain
from ._blas import one_blas_thread
from .survey import Survey

Ball = tuple[tuple[float, float, float], float, int]  # centre, radius, label

DEMO_CELLS, DEMO_CONTRAST = 24, 10.0
DEMO_BODIES: Sequence[Ball] = (((0.32, 0.35, 0.38), 0.2, 2), ((0.68, 0.66, 0.62), 0.2, 1))
_GAPS, _PAIRS, _NOISE = 12, 41, 0.03  # between electrodes on an edge; current patterns; of the RMS voltage
_LINES, _BISECTIONS = 7, 12  # along which interfaces are sought; each is placed to 1e-4 of a cell
_JUMP, _MOST_INTERFACES = 0.1, 8  # in the logarithm: a smaller one does little harm within a cell
_TOO_NEAR = 0.2  # to a point source, where the potential is too steep for a grid, and is not measured


@one_blas_thread()
def simulate(
    survey: Survey, conductivity: Callable[..., np.ndarray], *, cells: int | None = None
) -> np.ndarray:
    """The table of values that `survey` would measure, with NaN where it has NaN.

    `conductivity(x, y)`, `(x, z)` or `(x, y, z)` takes arrays of coordinates. To test an inversion, give
    more `cells` than it will use. In the ground, the grid is fitted to layers and vertical contacts.
    """
    from .forward import Experiment, discretise

    def log_at(*coordinates: np.ndarray) -> np.ndarray:
        sigma = np.broadcast_to(conductivity(*coordinates), coordinates[0].shape)
        if not np.all(np.isfinite(sigma) & (sigma > 0)):
            raise ValueError("conductivity must be positive and finite everywhere")
        return np.log(sigma)

    domain = discretise(survey, cells)
    if survey.geometry == "half-space" and any(map(len, interfaces := _interfaces(survey, domain, log_at))):
        domain = discretise(survey, cells, interfaces=interfaces)
    points = domain.cell_points() if survey.is_profile else domain.centres.T[..., None]
    sigma = np.exp(log_at(*points.reshape(len(points), -1)).reshape(points.shape[1:]).mean(axis=1))
    experiment, values = Experiment(domain, survey, inner=0), survey.values.copy()
    typical = np.median(sigma)  # the models' contact impedance is relative to the background
    values[experiment.measured] = experiment.at(sigma / typical).data / typical
    return values


def _interfaces(survey: Survey, ground: Any, log_at: Callable[..., np.ndarray]) -> list[np.ndarray]:
    """For each axis of the grid, where the conductivity jumps all across it: layers and vertical contacts."""

    def jumps(axis: int, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The median, over a few lines along the axis, of the change from `low` to `high`."""
        lines = [np.quantile(other.nodes, np.linspace(0.2, 0.8, _LINES)) for other in ground.grid]
        points = np.stack(
            np.broadcast_arrays(*lines[:axis], np.array([low, high])[..., None], *lines[axis + 1 :])
        )
        points[-1] += terrain.height(survey.surface, points[0])
        logs = log_at(*points.reshape(len(points), -1)).reshape(points.shape[1:])
        return np.median(np.abs(logs[1] - logs[0]), axis=1)

    found = []
    for axis, nodes in enumerate(axis.nodes for axis in ground.grid):
        places = np.interp(np.arange(0.01, len(nodes) - 1, 0.25), np.arange(len(nodes)), nodes)
        low, high = places[:-1], places[1:]
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            lower = jumps(axis, low, middle) > jumps(axis, middle, high)
            low, high = np.where(lower, low, middle), np.where(lower, middle, high)
        sizes = jumps(axis, low, high)
        largest = np.argsort(-sizes)[:_MOST_INTERFACES]
        found.append(low[largest][sizes[largest] > _JUMP])
    return found


def demo_survey(cells: int = DEMO_CELLS, bodies: Sequence[Ball] = DEMO_BODIES, rng: Seed = 0) -> Survey:
    """41 antipodal current pairs on a unit cube, with data from twice the `cells` and 3% noise."""
    lattice = np.array([at for at in product(range(_GAPS + 1), repeat=3) if {0, _GAPS} & set(at)]) / _GAPS
    # A golden-angle spiral spreads the pairs' directions evenly over a hemisphere.
    height, angle = (np.arange(_PAIRS) + 0.5) / _PAIRS, np.arange(_PAIRS) * np.pi * (3 - np.sqrt(5))
    ring = np.sqrt(1 - height**2)
    directions = np.column_stack([ring * np.cos(angle), ring * np.sin(angle), height])
    targets = directions / np.abs(directions).max(axis=1, keepdims=True) / 2
    currents = np.zeros((len(lattice), _PAIRS))
    for sign in (1, -1):
        nearest = np.linalg.norm(lattice[:, None] - 0.5 - sign * targets, axis=2).argmin(axis=0)
        currents[nearest, range(_PAIRS)] = sign
    apart = np.array([np.linalg.norm(lattice[:, None] - lattice[c != 0], axis=2).min(1) for c in currents.T])
    unmeasured = np.where(apart < _TOO_NEAR, np.nan, 1.0)

    levels = np.array([1, 1 / DEMO_CONTRAST, DEMO_CONTRAST])
    plan = Survey(lattice, currents, None, unmeasured, geometry="box")
    values = simulate(plan, lambda *xyz: levels[_label(bodies, *xyz)], cells=2 * cells)
    noise = _NOISE * np.sqrt(np.nanmean(values**2))
    values += np.random.default_rng(rng).normal(0, noise, values.shape)
    return Survey(lattice, currents, None, values, noise, geometry="box")


def demo_truth(axes: Mapping[str, np.ndarray], bodies: Sequence[Ball] = DEMO_BODIES) -> np.ndarray:
    """The true labels on the pixels of a reconstruction."""
    return _label(bodies, *np.meshgrid(*axes.values(), indexing="ij")[::-1])


def _label(bodies: Sequence[Ball], *coordinates: np.ndarray) -> np.ndarray:
    labels = np.zeros(coordinates[0].shape, np.uint8)
    for centre, radius, label in bodies:
        labels[sum((axis - c) ** 2 for axis, c in zip(coordinates, centre)) < radius**2] = label
    return labels
