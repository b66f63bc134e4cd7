"""Simulated measurements, and the survey of `eit --demo`: two balls in a cube."""

from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from ..descent.loop import Seed
from . import terrain
from ._blas import one_blas_thread
from .survey import Survey

Ball = tuple[tuple[float, float, float], float, int]  # centre, radius, label

DEMO_CELLS = 24
DEMO_CONTRAST = 10.0
DEMO_BODIES: Sequence[Ball] = (((0.32, 0.35, 0.38), 0.2, 2), ((0.68, 0.66, 0.62), 0.2, 1))
_DEMO_GAPS_PER_EDGE = 12  # gaps between the electrodes along each edge of the cube
_DEMO_CURRENT_PAIRS = 41
_DEMO_NOISE = 0.03  # as a fraction of the RMS voltage
# Nearer to a point source the potential is too steep for a grid, so the demo does not measure it.
_DEMO_MIN_SOURCE_DISTANCE = 0.2

_PROBE_LINES = 7  # lines along each axis on which interfaces are sought
_BISECTIONS = 12  # enough to place an interface to 1e-4 of a cell
_MIN_LOG_JUMP = 0.1  # a smaller jump in log conductivity does little harm inside a cell
_MAX_INTERFACES = 8  # per axis


@one_blas_thread()
def simulate(
    survey: Survey, conductivity: Callable[..., np.ndarray], *, cells: int | None = None
) -> np.ndarray:
    """Compute the values that a survey would measure on a body of known conductivity.

    Parameters
    ----------
    survey : Survey
        The electrodes, patterns and geometry. Its values serve only to mark, with NaN, what is not measured.
    conductivity : callable
        A function that takes arrays of coordinates and returns the conductivity there. It is called as
        ``conductivity(x, y)`` for an outline or a prism, ``conductivity(x, z)`` for a profile, and
        ``conductivity(x, y, z)`` in 3D.
    cells : int, optional
        Number of cells across the longest side, at least 8. The default depends on the survey. To test an
        inversion, simulate with more cells than the inversion will use.

    Returns
    -------
    values : (K, M) ndarray
        Noise-free voltages, shaped like `survey.values` and NaN where that is NaN.

    Raises
    ------
    ValueError
        If the conductivity is not positive and finite everywhere, or `cells` is out of range.

    Notes
    -----
    An outline uses the complete electrode model [1]_. In a half-space, the grid is fitted to any layers and
    vertical contacts of the conductivity.

    References
    ----------
    .. [1] E. Somersalo, M. Cheney and D. Isaacson, "Existence and uniqueness for electrode models for
           electric current computed tomography", SIAM J. Appl. Math. 52 (1992) 1023–1040.
           :DOI:`10.1137/0152060`

    Examples
    --------
    A Wenner array with a spacing of 1 m, on uniform ground of 100 Ω·m, reads 100 / 2π ohms:

    >>> import numpy as np
    >>> from inverse.eit import Survey, simulate
    >>> electrodes = [[0, 0], [1, 0], [2, 0], [3, 0]]
    >>> survey = Survey.from_quadrupoles(electrodes, [[1, 4, 2, 3]], [1.0], geometry="half-space")
    >>> values = simulate(survey, lambda x, z: np.full_like(x, 0.01))
    >>> print(f"{2 * np.pi * values[0, 0]:.0f}")
    100
    """
    from .forward import Experiment, discretise

    def log_conductivity(*coordinates: np.ndarray) -> np.ndarray:
        sigma = np.broadcast_to(conductivity(*coordinates), coordinates[0].shape)
        if not np.all(np.isfinite(sigma) & (sigma > 0)):
            raise ValueError("conductivity must be positive and finite everywhere")
        return np.log(sigma)

    domain = discretise(survey, cells)
    if survey.geometry == "half-space" and any(
        map(len, interfaces := _find_interfaces(survey, domain, log_conductivity))
    ):
        domain = discretise(survey, cells, interfaces=interfaces)
    points = domain.cell_points() if survey.is_profile else domain.centres.T[..., None]
    sigma = np.exp(log_conductivity(*points.reshape(len(points), -1)).reshape(points.shape[1:]).mean(axis=1))
    experiment = Experiment(domain, survey, inner=0)
    # The forward models define contact impedance relative to the background, so normalise by it.
    background = np.median(sigma)
    return experiment.readings.table(experiment.at(sigma / background).data / background)


def _find_interfaces(
    survey: Survey, ground: Any, log_conductivity: Callable[..., np.ndarray]
) -> list[np.ndarray]:
    """Find layers and vertical contacts: for each axis, where the conductivity jumps across the grid."""

    def jump_sizes(axis: int, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Return the jump in log conductivity from `low` to `high`, as a median over the probe lines."""
        lines = [np.quantile(other.nodes, np.linspace(0.2, 0.8, _PROBE_LINES)) for other in ground.grid]
        points = np.stack(
            np.broadcast_arrays(*lines[:axis], np.array([low, high])[..., None], *lines[axis + 1 :])
        )
        points[-1] += terrain.height(survey.surface, points[0])
        logs = log_conductivity(*points.reshape(len(points), -1)).reshape(points.shape[1:])
        return np.median(np.abs(logs[1] - logs[0]), axis=1)

    interfaces = []
    for axis, nodes in enumerate(axis.nodes for axis in ground.grid):
        samples = np.interp(np.arange(0.01, len(nodes) - 1, 0.25), np.arange(len(nodes)), nodes)
        low, high = samples[:-1], samples[1:]
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            in_lower_half = jump_sizes(axis, low, middle) > jump_sizes(axis, middle, high)
            low, high = np.where(in_lower_half, low, middle), np.where(in_lower_half, middle, high)
        sizes = jump_sizes(axis, low, high)
        largest = np.argsort(-sizes)[:_MAX_INTERFACES]
        interfaces.append(low[largest][sizes[largest] > _MIN_LOG_JUMP])
    return interfaces


def demo_survey(cells: int = DEMO_CELLS, bodies: Sequence[Ball] = DEMO_BODIES, rng: Seed = 0) -> Survey:
    """Simulate the survey of ``eit --demo``: balls in a unit cube, measured with 3% noise.

    The cube has 866 electrodes on its faces. Each of 41 current patterns drives an antipodal pair, and the
    potential is measured at every electrode at least 0.2 away from both.

    Parameters
    ----------
    cells : int, optional
        Number of cells across the cube that the inversion is meant to use. The data are simulated on twice
        as many.
    bodies : sequence of (centre, radius, label), optional
        The balls, each with its centre as (x, y, z). Label 1 is resistive and label 2 conductive, by a factor
        of 10 from the background conductivity of 1. The default is one ball of each kind.
    rng : int, numpy.random.Generator or None, optional
        Seed or generator for the noise.

    Returns
    -------
    survey : Survey
        A survey with the geometry "box". Its `errors` are the standard deviation of the Gaussian noise, which
        is 3% of the RMS voltage.

    Examples
    --------
    >>> from inverse.eit import demo_survey
    >>> survey = demo_survey(cells=8, bodies=[((0.5, 0.5, 0.5), 0.25, 1)])
    >>> print(survey.geometry, survey.values.shape)
    box (41, 866)
    """
    nodes = product(range(_DEMO_GAPS_PER_EDGE + 1), repeat=3)
    lattice = np.array([node for node in nodes if {0, _DEMO_GAPS_PER_EDGE} & set(node)]) / _DEMO_GAPS_PER_EDGE
    # A golden-angle spiral spreads the pairs' directions evenly over a hemisphere.
    height = (np.arange(_DEMO_CURRENT_PAIRS) + 0.5) / _DEMO_CURRENT_PAIRS
    angle = np.arange(_DEMO_CURRENT_PAIRS) * np.pi * (3 - np.sqrt(5))
    ring = np.sqrt(1 - height**2)
    directions = np.column_stack([ring * np.cos(angle), ring * np.sin(angle), height])
    targets = directions / np.abs(directions).max(axis=1, keepdims=True) / 2
    currents = np.zeros((len(lattice), _DEMO_CURRENT_PAIRS))
    for sign in (1, -1):
        nearest = np.linalg.norm(lattice[:, None] - 0.5 - sign * targets, axis=2).argmin(axis=0)
        currents[nearest, range(_DEMO_CURRENT_PAIRS)] = sign
    source_distances = np.array(
        [np.linalg.norm(lattice[:, None] - lattice[c != 0], axis=2).min(1) for c in currents.T]
    )
    placeholder_values = np.where(source_distances < _DEMO_MIN_SOURCE_DISTANCE, np.nan, 1.0)

    conductivities = np.array([1, 1 / DEMO_CONTRAST, DEMO_CONTRAST])
    blank_survey = Survey(lattice, currents, None, placeholder_values, geometry="box")
    values = simulate(blank_survey, lambda *xyz: conductivities[_label_points(bodies, *xyz)], cells=2 * cells)
    noise = _DEMO_NOISE * np.sqrt(np.nanmean(values**2))
    values += np.random.default_rng(rng).normal(0, noise, values.shape)
    return Survey(lattice, currents, None, values, noise, geometry="box")


def demo_truth(axes: Mapping[str, np.ndarray], bodies: Sequence[Ball] = DEMO_BODIES) -> np.ndarray:
    """Return the demo's true labels on the pixels of a reconstruction with these `axes`."""
    return _label_points(bodies, *np.meshgrid(*axes.values(), indexing="ij")[::-1])


def _label_points(bodies: Sequence[Ball], *coordinates: np.ndarray) -> np.ndarray:
    """Return the label of the ball that contains each point, or 0 for the background."""
    labels = np.zeros(coordinates[0].shape, np.uint8)
    for centre, radius, label in bodies:
        labels[sum((axis - c) ** 2 for axis, c in zip(coordinates, centre)) < radius**2] = label
    return labels
