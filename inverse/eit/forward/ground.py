"""Flat ground: a grid that is fine around the electrodes and padded far beyond them."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from ..survey import Survey
from .extrusion import extrude, wavenumbers
from .grid import FastPoisson, GridAxis, RectilinearGrid, kron
from .network import SCREENING, Discretisation, Solve, check_room

_REMOTE = 10  # spacings from any other: such an electrode takes part, but does not stretch the picture
_SPECK = 0.75  # spacings; nothing smaller is resolved
_REACH = 3  # times the survey's size: far enough for the padding's end to see a point source
_PROFILE_CELLS, _VOLUME_CELLS = 4, 2  # to a spacing, if the budget allows
_BUDGET = 6e6  # nodes × electrodes in 3D, which sets the time of a forward solve
_PROFILE_COST = 8  # of a node, which a profile has once for each wavenumber
_RELUCTANCE = 4  # times the budget: the first coarsening costs little accuracy, but more must save much work
_COARSENING, _COARSEST = 1.25, 16  # of cells wider than a spacing; the fewest along the longest side
_PADDING_GROWTH, _UPWARD_GROWTH, _DOWNWARD_GROWTH = 1.7, 1.2, 1.1  # of cells; slow within the picture
_DEEP = 4  # cells between the surface and the top electrode: more are worth grading
_THICK, _SLIVER = 0.75, 0.7  # of a cell: a top layer that is halved, and a gap that gets no cell of its own


class Ground(RectilinearGrid):
    """A half-space with point electrodes on or under its surface. `cells` counts along the longest side.

    With two coordinates the ground is constant across the profile, and the potential is a sum of 2D
    fields, one for each of a few wavenumbers in that direction.
    """

    def __init__(self, survey: Survey, cells: int | None = None) -> None:
        electrodes = survey.electrodes
        self.profile = electrodes.shape[1] == 2
        distances = cdist(electrodes, electrodes)
        nearest = np.where(distances > 0, distances, np.inf).min(axis=1)
        spacing = float(np.median(nearest))
        near = nearest <= _REMOTE * spacing
        low, high = electrodes[near].min(axis=0), electrodes[near].max(axis=0)
        levels = np.array([low[-1], high[-1]])
        depth = _depth_seen(survey, distances, near)
        margin = np.maximum(spacing, (max(depth, np.ptp(levels) / 2) - (high - low)) / 2)
        low, high = low - margin, high + margin
        low[-1], high[-1] = min(levels[1] - depth, levels[0] - 2 * spacing), min(levels[1] + depth, 0.0)
        self.radius = float(min((high - low)[-1], (high - low)[:-1].max()))
        self.speck = _SPECK * spacing
        reach = _REACH * max(distances.max(), -low[-1])

        fine = spacing / (_PROFILE_CELLS if self.profile else _VOLUME_CELLS)
        size = (high - low).max() / cells if cells else fine
        cost = len(electrodes) * (_PROFILE_COST if self.profile else 1)
        while True:
            axes = _axes(electrodes, low, high, levels, size, reach)
            work = np.prod([len(axis.nodes) for axis in axes], dtype=float) * cost
            allowed = _BUDGET * (1 if size < 2 * fine else _RELUCTANCE)
            if cells or work <= allowed or size > (high - low).max() / _COARSEST:
                break
            size *= 2 if size < spacing else _COARSENING
        check_room(work / len(electrodes), len(electrodes))
        pixel = size / 2 if self.profile or size >= spacing else size
        counts = np.ceil((high - low) / pixel - 1e-6).astype(int)
        pixels = [end - pixel * np.arange(count - 0.5, 0, -1) for end, count in zip(high, counts)]
        super().__init__(axes, electrodes, pixels)
        if self.profile:
            self._wavenumbers, weights = wavenumbers(size, reach)
            masses = kron([axis.dual for axis in axes])
            self.network, self.ports = extrude(self.network, masses, self.ports, self._wavenumbers, weights)

        # A grid cannot follow the 1/r singularity, so each transfer resistance is scaled to be exact on
        # uniform ground, where the surface acts as a mirror.
        mirrored = cdist(electrodes, electrodes * np.append(np.ones(len(axes) - 1), -1))
        np.fill_diagonal(distances, np.inf)
        exact = (1 / distances + 1 / np.maximum(mirrored, distances.min() / 2)) / (4 * np.pi)
        computed = self._uniform_resistances()
        # The padding's error is nearly a constant, which any dipole cancels. Scaling it would undo that.
        poles = [np.abs(patterns.sum(axis=0)) > 1e-9 for patterns in (survey.currents, survey.measurements)]
        if np.isnan(survey.values[np.ix_(*poles)]).all():
            exact = exact + np.median((computed - exact)[distances >= np.median(distances)])
        self.calibration = exact / computed
        np.fill_diagonal(self.calibration, 1.0)

    def _uniform_resistances(self) -> np.ndarray:
        sources = self.ports.T.toarray()
        if not self.profile:
            return FastPoisson(self.grid, float)(sources) @ self.ports
        parts = zip(self._wavenumbers, np.split(sources, len(self._wavenumbers), axis=1))
        return np.hstack([FastPoisson(self.grid, float, k**2)(part) for k, part in parts]) @ self.ports

    def solvers(self, matrix: sparse.csr_array) -> tuple[Solve, Solve]:
        return Discretisation.solvers(self, matrix) if self.profile else super().solvers(matrix)

    @cached_property
    def smooth(self) -> Solve:
        return FastPoisson(self.grid, float, SCREENING / self.radius**2, 2)


def _depth_seen(survey: Survey, distances: np.ndarray, near: np.ndarray) -> float:
    """Half the widest array, or a quarter of the survey: well past common arrays' median depth of view."""
    drives, senses = (survey.currents != 0) & near[:, None], (survey.measurements != 0) & near[:, None]
    farthest = np.array([distances[drive].max(axis=0, initial=0.0) for drive in drives.T])
    spans = np.array([farthest[:, sense].max(axis=1, initial=0.0) for sense in senses.T]).T
    return float(min(spans[~np.isnan(survey.values)].max() / 2, distances[np.ix_(near, near)].max() / 4))


def _axes(
    electrodes: np.ndarray, low: np.ndarray, high: np.ndarray, levels: np.ndarray, size: float, reach: float
) -> list[GridAxis]:
    """Fine from `low` to `high`, and finest between the `levels` of the lowest and highest electrodes."""
    axes, padding = [], _growing(size, reach)
    for a, b, positions in zip(low[:-1], high[:-1], electrodes.T):
        core = _through(positions, a, b, size)
        nodes = np.concatenate([core[0] - padding[::-1], core, core[-1] + padding])
        axes.append(GridAxis(nodes, (2 / np.ptp(nodes),) * 2))  # ∂u/∂n = −u/r far from a point source
    # Resolution falls with the distance below the electrodes, and so may the grid's.
    top = levels[1] + size if levels[1] < -_DEEP * size else 0.0
    core = _through(electrodes[:, -1], levels[0] - size, top, size)
    if top < 0:
        above = _growing(size, -top, _UPWARD_GROWTH)
        core = np.append(core, top * (1 - above / above[-1]))
    elif core[-2] < -_THICK * size:
        core = np.insert(core, -1, core[-2] / 2)
    graded = core[0] - _growing(size, max(core[0] - low[-1], size), _DOWNWARD_GROWTH)
    nodes = np.concatenate([graded[::-1], core])
    nodes = np.concatenate([nodes[0] - _growing(nodes[1] - nodes[0], reach)[::-1], nodes])
    return [*axes, GridAxis(nodes, (-1 / nodes[0], 0.0))]


def _through(positions: np.ndarray, start: float, stop: float, size: float) -> np.ndarray:
    """Nodes about `size` apart that pass through the electrodes, except where those crowd."""
    anchors = [start]
    for position in np.unique(positions):
        if anchors[-1] + _SLIVER * size <= position <= stop - _SLIVER * size:
            anchors.append(position)
    ends = [*anchors[1:], stop]
    pieces = [np.linspace(a, b, max(1, round((b - a) / size)), endpoint=False) for a, b in zip(anchors, ends)]
    return np.append(np.concatenate(pieces), stop)


def _growing(size: float, distance: float, growth: float = _PADDING_GROWTH) -> np.ndarray:
    """Offsets of nodes whose spacing grows from `size` until they have covered `distance`."""
    count = np.ceil(np.log1p(distance * (growth - 1) / (size * growth)) / np.log(growth))
    return np.cumsum(size * growth ** np.arange(1, count + 1))
