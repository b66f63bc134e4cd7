"""Simulated measurements, and the two bodies in a cube of `eit --demo`."""

from collections.abc import Callable, Mapping, Sequence
from itertools import product

import numpy as np

from ..descent.loop import Seed
from .inversion import one_blas_thread
from .survey import Survey

Ball = tuple[tuple[float, float, float], float, int]  # centre, radius, label

DEMO_CELLS, DEMO_CONTRAST = 24, 10.0
DEMO_BODIES: Sequence[Ball] = (((0.32, 0.35, 0.38), 0.2, 2), ((0.68, 0.66, 0.62), 0.2, 1))
_GAPS, _PAIRS, _NOISE = 12, 41, 0.03  # between electrodes on an edge; current patterns; of the RMS voltage
_TOO_NEAR = 0.2  # to a point source, where the potential is too steep for a grid, and is not measured


@one_blas_thread()
def simulate(
    survey: Survey, conductivity: Callable[..., np.ndarray], *, cells: int | None = None
) -> np.ndarray:
    """The table of values that `survey` would measure, with NaN where it has NaN.

    `conductivity(x, y)`, `(x, z)` or `(x, y, z)` takes arrays of coordinates. To test an inversion, give
    more `cells` than it will use.
    """
    from .forward import Experiment, discretise

    domain = discretise(survey, cells)
    sigma = np.broadcast_to(conductivity(*(domain.to_cells @ domain.nodes).T), domain.volumes.shape)
    if not np.all(np.isfinite(sigma) & (sigma > 0)):
        raise ValueError("conductivity must be positive and finite everywhere")
    experiment, values = Experiment(domain, survey, inner=0), survey.values.copy()
    typical = np.median(sigma)  # the models' contact impedance is relative to the background
    values[experiment.measured] = experiment.at(sigma / typical).data / typical
    return values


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
