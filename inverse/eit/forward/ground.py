"""The ground: a grid that is fine around the electrodes and padded far beyond them."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from ..survey import Survey
from .grid import FastPoisson, GridAxis, RectilinearGrid
from .network import SCREENING, Solve, check_room

Interfaces = Sequence[np.ndarray]

_REMOTE = 10  # spacings from any other: such an electrode takes part, but does not stretch the picture
_POLE = 1.5  # times as deep as four electrodes is what arrays with a remote one see
_COARSE = 3  # cells to a spacing; with 2, a smooth picture's own values are 2% from those of its cells
_OUTSIDE = 0.3  # of a level set's step between boreholes, beyond them
_SPECK = 0.75  # spacings; nothing smaller is resolved
_COARSENING, _COARSEST = 1.25, 16  # of cells wider than a spacing; the fewest along the longest side
_UPWARD_GROWTH = 1.2  # of cells, from deep electrodes to the surface
_DEEP = 4  # cells between the surface and the top electrode: more are worth grading
_THICK, _SLIVER = 0.75, 0.7  # of a cell: a top layer that is halved, and a gap that gets no cell of its own


class Ground(RectilinearGrid):
    """A half-space with point electrodes on or under its surface. `cells` counts along the longest side.

    The grid's last coordinate is the height over the surface. It has planes through the `interfaces`, which
    are given for each axis. It is `coarse` for a conductivity without sharp edges.
    """

    reciprocal = True
    cells_to_spacing = 2  # if the budget allows
    budget, node_cost = 6e6, 1  # nodes × electrodes, which sets the time of a solve; the memory of a node
    reach = 3  # times the survey's size: far enough for the padding's end to see a point source
    reluctance = (
        4  # times the budget: the first coarsening costs little accuracy, but more must save much work
    )
    padding_growth, downward_growth = 1.7, 1.1  # of cells; slow within the picture

    def __init__(
        self, survey: Survey, cells: int | None = None, interfaces: Interfaces = (), coarse: bool = False
    ) -> None:
        electrodes = np.column_stack([survey.electrodes[:, :-1], -survey.depths])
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
        self.speck, self.spacing = _SPECK * spacing, spacing
        holes = electrodes[survey.depths > 0, :-1]
        apart = len(holes) > 0 and np.ptp(holes, axis=0).min() > spacing
        self._between = (low[:-1] + margin[:-1], high[:-1] - margin[:-1]) if apart else None
        self.span = max(distances.max(), -low[-1])

        fine = spacing / self.cells_to_spacing
        size = (high - low).max() / cells if cells else max(fine, coarse * spacing / _COARSE)
        while True:
            axes = self._lay_axes(electrodes, low, high, levels, size)
            work = np.prod([len(axis.nodes) for axis in axes], dtype=float) * len(electrodes)
            allowed = self.budget * (1 if size < 2 * fine else self.reluctance)
            if cells or work <= allowed or size > (high - low).max() / _COARSEST:
                break
            size *= 2 if size < spacing else _COARSENING
        check_room(work / len(electrodes) * self.node_cost, len(electrodes))
        for index, planes in enumerate(interfaces):
            axes[index] = axes[index].with_nodes(planes)
        pixel = size / 2 if survey.is_profile or size >= spacing else size
        counts = np.ceil((high - low) / pixel - 1e-6).astype(int)
        pixels = [end - pixel * np.arange(count - 0.5, 0, -1) for end, count in zip(high, counts)]
        super().__init__(axes, electrodes, pixels)
        self._connect(survey, electrodes)

    def _connect(self, survey: Survey, electrodes: np.ndarray) -> None:
        """Finish the network, and calibrate it."""
        computed = FastPoisson(self.grid, float)(self.ports.T.toarray()) @ self.ports
        self.calibrate(survey, half_space_resistances(electrodes), computed)

    def calibrate(self, survey: Survey, exact: np.ndarray, computed: np.ndarray) -> None:
        """A grid cannot follow 1/r, so each transfer resistance is scaled to be exact on uniform ground."""
        distances = cdist(survey.electrodes, survey.electrodes)
        # The padding's error is nearly a constant, which any dipole cancels. Scaling it would undo that.
        poles = [np.abs(patterns.sum(axis=0)) > 1e-9 for patterns in (survey.currents, survey.measurements)]
        if np.isnan(survey.values[np.ix_(*poles)]).all():
            exact = exact + np.median((computed - exact)[distances >= np.median(distances)])
        self.calibration = np.where(distances > 0, exact / computed, 1.0)

    def _lay_axes(
        self, electrodes: np.ndarray, low: np.ndarray, high: np.ndarray, levels: np.ndarray, size: float
    ) -> list[GridAxis]:
        """Fine from `low` to `high`, and finest between the `levels` of the lowest and highest electrodes."""
        axes, padding = [], _growing(size, self.reach * self.span, self.padding_growth)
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
        graded = core[0] - _growing(size, max(core[0] - low[-1], size), self.downward_growth)
        nodes = np.concatenate([graded[::-1], core])
        below = _growing(nodes[1] - nodes[0], self.reach * self.span, self.padding_growth)
        nodes = np.concatenate([nodes[0] - below[::-1], nodes])
        return [*axes, GridAxis(nodes, (-1 / nodes[0], 0.0))]

    @cached_property
    def smooth(self) -> Solve:
        solve = FastPoisson(self.grid, float, SCREENING / self.radius**2, 2)
        if self._between is None:
            return solve
        # A body beside a borehole looks much like its mirror image. Let the one between the holes grow first.
        low, high = self._between
        beyond = np.linalg.norm(self.nodes[:, :-1] - self.nodes[:, :-1].clip(low, high), axis=1)
        favour = np.interp(beyond, [0, self.spacing], [1, _OUTSIDE])
        return lambda gradient: favour * solve(favour * gradient)


def half_space_resistances(electrodes: np.ndarray) -> np.ndarray:
    """Between all electrodes in flat ground of unit resistivity, whose surface acts as a mirror."""
    images = electrodes * np.append(np.ones(electrodes.shape[1] - 1), -1)
    distances, mirrored = cdist(electrodes, electrodes), cdist(electrodes, images)
    np.fill_diagonal(distances, np.inf)
    return (1 / distances + 1 / np.maximum(mirrored, distances.min() / 2)) / (4 * np.pi)


def _depth_seen(survey: Survey, distances: np.ndarray, near: np.ndarray) -> float:
    """Half the widest array, or a quarter of the survey: well past common arrays' median depth of view."""
    drives, senses = (survey.currents != 0) & near[:, None], (survey.measurements != 0) & near[:, None]
    farthest = np.array([distances[drive].max(axis=0, initial=0.0) for drive in drives.T])
    spans = np.array([farthest[:, sense].max(axis=1, initial=0.0) for sense in senses.T]).T
    depth = min(spans[~np.isnan(survey.values)].max() / 2, distances[np.ix_(near, near)].max() / 4)
    return float(depth * (_POLE if survey.remote else 1))


def _through(positions: np.ndarray, start: float, stop: float, size: float) -> np.ndarray:
    """Nodes about `size` apart that pass through the electrodes, except where those crowd."""
    anchors = [start]
    for position in np.unique(positions):
        if anchors[-1] + _SLIVER * size <= position <= stop - _SLIVER * size:
            anchors.append(position)
    ends = [*anchors[1:], stop]
    pieces = [np.linspace(a, b, max(1, round((b - a) / size)), endpoint=False) for a, b in zip(anchors, ends)]
    return np.append(np.concatenate(pieces), stop)


def _growing(size: float, distance: float, growth: float) -> np.ndarray:
    """Offsets of nodes whose spacing grows from `size` until they have covered `distance`."""
    count = np.ceil(np.log1p(distance * (growth - 1) / (size * growth)) / np.log(growth))
    return np.cumsum(size * growth ** np.arange(1, count + 1))
