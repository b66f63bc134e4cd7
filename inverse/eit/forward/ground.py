"""What a profile and 3D ground share: a grid that is fine at the electrodes and padded far beyond."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from ..survey import Survey, list_values, reading_patterns
from .grid import FastPoisson, GridAxis, RectilinearGrid, graded_offsets
from .network import SCREENING, Solve, rowwise_kron

Interfaces = Sequence[np.ndarray]

JACOBIAN_CHUNK_SIZE = 2**18  # numbers in the part of a Jacobian that is formed at once
_TILE_ELECTRODES = 16  # products of fields are formed for this many electrodes and their partners at once
_REMOTE_SPACINGS = 10  # an electrode this far from all others is modelled, but does not stretch the picture
_POLE_DEPTH_FACTOR = 1.5  # arrays with a remote electrode see this many times as deep as four-electrode ones
_COARSE_CELLS_PER_SPACING = 3  # with 2, a smooth picture and its cells would predict values 2% apart
_OUTSIDE_STEP_SHARE = 0.3  # scales the level set's step outside the boreholes, relative to between them
_MIN_BODY_SPACINGS = 0.75  # nothing narrower is resolved
_COARSENING_FACTOR = 1.25  # cells that are already a spacing wide grow by this until the budget is met
_MIN_CELLS = 16  # coarsening stops at this many cells along the longest side
_UPWARD_GROWTH = 1.2  # the ratio of successive cells, from deep electrodes up to the surface
_MAX_UNGRADED_CELLS = 4  # more cells than this between the surface and the top electrode are graded
_MAX_TOP_LAYER = 0.75  # in cells; a thicker top layer is halved
_MIN_GAP = 0.7  # in cells; a narrower gap between electrodes gets no cell of its own


class Ground(RectilinearGrid):
    """A half-space with point electrodes on or under its surface. `cells` counts along the longest side.

    The grid's last coordinate is the height above the surface. The grid has planes of nodes through the
    `interfaces`, which are given for each axis. `coarse` allows larger cells, for a conductivity without
    sharp edges.

    Only the transfer resistances that the survey's values need are computed. `pairs` holds the two electrodes
    of each, the lower number first, and `sampling` takes them to the values.
    """

    cells_per_spacing: int  # if the budget allows
    work_budget: float  # nodes × electrodes, which sets the time of a solve
    padding_extent: float  # in survey sizes
    # The budget grows by this factor after the first coarsening, which costs little accuracy. Any further
    # coarsening must save much work.
    coarse_budget_factor: float
    padding_growth: float  # the ratio of successive cells in the padding
    downward_growth: float  # the same below the electrodes; slow, because those cells are in the picture

    def __init__(
        self, survey: Survey, cells: int | None = None, interfaces: Interfaces = (), coarse: bool = False
    ) -> None:
        electrodes = np.column_stack([survey.electrodes[:, :-1], -survey.depths])
        distances = cdist(electrodes, electrodes)
        nearest = np.where(distances > 0, distances, np.inf).min(axis=1)
        spacing = float(np.median(nearest))
        self.near = near = nearest <= _REMOTE_SPACINGS * spacing
        low, high = electrodes[near].min(axis=0), electrodes[near].max(axis=0)
        levels = np.array([low[-1], high[-1]])
        self.pairs, self.sampling = _pair_sampling(survey)
        depth = _imaged_depth(self.pairs, distances, near) * (_POLE_DEPTH_FACTOR if survey.remote else 1)
        margin = np.maximum(spacing, (max(depth, np.ptp(levels) / 2) - (high - low)) / 2)
        low, high = low - margin, high + margin
        low[-1], high[-1] = min(levels[1] - depth, levels[0] - 2 * spacing), min(levels[1] + depth, 0.0)
        self.radius = float(min((high - low)[-1], (high - low)[:-1].max()))
        self.min_body_width, self.spacing = _MIN_BODY_SPACINGS * spacing, spacing
        holes = electrodes[survey.depths > 0, :-1]
        holes_enclose_area = len(holes) > 0 and np.ptp(holes, axis=0).min() > spacing
        self._borehole_bounds = (
            (low[:-1] + margin[:-1], high[:-1] - margin[:-1]) if holes_enclose_area else None
        )
        self.span = max(distances.max(), -low[-1])

        finest_size = spacing / self.cells_per_spacing
        cell_size = (
            (high - low).max() / cells
            if cells
            else max(finest_size, coarse * spacing / _COARSE_CELLS_PER_SPACING)
        )
        while True:
            axes = self._build_axes(electrodes, low, high, levels, cell_size)
            work = np.prod([len(axis.nodes) for axis in axes], dtype=float) * len(electrodes)
            allowed_work = self.work_budget * (
                1 if cell_size < 2 * finest_size else self.coarse_budget_factor
            )
            if cells or work <= allowed_work or cell_size > (high - low).max() / _MIN_CELLS:
                break
            cell_size *= 2 if cell_size < spacing else _COARSENING_FACTOR
        self._check_memory([len(axis.nodes) for axis in axes], len(electrodes))
        self.cells = round((high - low).max() / cell_size)
        for index, planes in enumerate(interfaces):
            axes[index] = axes[index].with_nodes(planes)
        pixel = cell_size / 2 if survey.is_profile or cell_size >= spacing else cell_size
        counts = np.ceil((high - low) / pixel - 1e-6).astype(int)
        pixels = [end - pixel * np.arange(count - 0.5, 0, -1) for end, count in zip(high, counts)]
        super().__init__(axes, electrodes, pixels)
        self.half_space = half_space_resistances(electrodes)[tuple(self.pairs)]
        self._separations = distances[tuple(self.pairs)]
        drives, senses = (abs(p.sum(axis=1)) > 1e-9 for p in reading_patterns(survey, list_values(survey)))
        self._has_pole_pole = bool(np.any(drives & senses))
        self._finish_network(survey, electrodes)

    def _check_memory(self, node_counts: list[int], electrode_count: int) -> None:
        """Refuse a grid with these numbers of nodes along its axes, if it would not fit in memory."""
        raise NotImplementedError

    def _finish_network(self, survey: Survey, electrodes: np.ndarray) -> None:
        """Prepare the solves, now that the grid is laid."""
        raise NotImplementedError

    def transfer_resistances(self, sigma: np.ndarray) -> tuple[np.ndarray, Any]:
        """Return the transfer resistance of each of the `pairs`, and what `sensitivities` will need."""
        raise NotImplementedError

    def sensitivities(self, sigma: np.ndarray, solution: Any) -> np.ndarray:
        """Return minus the Jacobian's transpose, as (cells, values), from the `solution` for `sigma`."""
        raise NotImplementedError

    @cached_property
    def _tiles(self) -> list[tuple[slice, slice, np.ndarray]]:
        """The blocks of the table of all electrodes that hold the `pairs`, and the pairs' places in each."""
        tiles = []
        for pairs in np.split(self.pairs, np.flatnonzero(np.diff(self.pairs[0] // _TILE_ELECTRODES)) + 1, 1):
            low, high = pairs.min(axis=1), pairs.max(axis=1) + 1
            places = np.ravel_multi_index(tuple(pairs - low[:, None]), tuple(high - low))
            tiles.append((slice(low[0], high[0]), slice(low[1], high[1]), places))
        return tiles

    def pair_products(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return, as (pairs, cells), the dot products of two arrays of (cells, terms, electrodes)."""
        products = [
            (left[:, :, rows].transpose(0, 2, 1) @ right[:, :, columns]).reshape(len(left), -1).T[places]
            for rows, columns, places in self._tiles
        ]
        return np.vstack(products)

    def calibration_factors(self, exact: np.ndarray, computed: np.ndarray) -> np.ndarray:
        """Return the factors that make the `computed` resistances `exact`, since a grid cannot follow 1/r."""
        # The padding's error is nearly a constant, which any dipole cancels. Scaling it would undo that.
        if not self._has_pole_pole:
            exact = exact + np.mean((computed - exact)[self._separations >= np.median(self._separations)])
        return np.where(self._separations > 0, exact / computed, 1.0)

    def _build_axes(
        self, electrodes: np.ndarray, low: np.ndarray, high: np.ndarray, levels: np.ndarray, cell_size: float
    ) -> list[GridAxis]:
        """Return the grid's axes, which are fine from `low` to `high` and padded beyond.

        The cells are finest between `levels`, the heights of the lowest and the highest electrode.
        """
        axes, padding = [], graded_offsets(cell_size, self.padding_extent * self.span, self.padding_growth)
        for a, b, positions in zip(low[:-1], high[:-1], electrodes.T):
            core = _nodes_through(positions, a, b, cell_size)
            nodes = np.concatenate([core[0] - padding[::-1], core, core[-1] + padding])
            axes.append(GridAxis(nodes, (2 / np.ptp(nodes),) * 2))  # ∂u/∂n = −u/r far from a point source
        # Resolution falls with the distance below the electrodes, and so may the grid's.
        top = levels[1] + cell_size if levels[1] < -_MAX_UNGRADED_CELLS * cell_size else 0.0
        core = _nodes_through(electrodes[:, -1], levels[0] - cell_size, top, cell_size)
        if top < 0:
            above = graded_offsets(cell_size, -top, _UPWARD_GROWTH)
            core = np.append(core, top * (1 - above / above[-1]))
        elif core[-2] < -_MAX_TOP_LAYER * cell_size:
            core = np.insert(core, -1, core[-2] / 2)
        graded = core[0] - graded_offsets(cell_size, max(core[0] - low[-1], cell_size), self.downward_growth)
        nodes = np.concatenate([graded[::-1], core])
        below = graded_offsets(nodes[1] - nodes[0], self.padding_extent * self.span, self.padding_growth)
        nodes = np.concatenate([nodes[0] - below[::-1], nodes])
        return [*axes, GridAxis(nodes, (-1 / nodes[0], 0.0))]

    @cached_property
    def smoother(self) -> Solve:
        solve = FastPoisson(self.grid, float, SCREENING / self.radius**2, 2)
        if self._borehole_bounds is None:
            return solve
        # A body beside a borehole looks much like its mirror image. Let the one between the holes grow first.
        low, high = self._borehole_bounds
        beyond = np.linalg.norm(self.nodes[:, :-1] - self.nodes[:, :-1].clip(low, high), axis=1)
        step_scale = np.interp(beyond, [0, self.spacing], [1, _OUTSIDE_STEP_SHARE])
        return lambda gradient: step_scale * solve(step_scale * gradient)


def half_space_resistances(electrodes: np.ndarray) -> np.ndarray:
    """Return the transfer resistances between all electrodes in flat ground of unit resistivity.

    The surface acts as a mirror, so each source has an image above it.
    """
    images = electrodes * np.append(np.ones(electrodes.shape[1] - 1), -1)
    distances, mirrored = cdist(electrodes, electrodes), cdist(electrodes, images)
    np.fill_diagonal(distances, np.inf)
    return (1 / distances + 1 / np.maximum(mirrored, distances.min() / 2)) / (4 * np.pi)


def _pair_sampling(survey: Survey) -> tuple[np.ndarray, sparse.csr_array]:
    """Return the pairs of electrodes that the values involve, and each value's weights on those pairs."""
    count = len(survey.electrodes)
    ordered = rowwise_kron(*reading_patterns(survey, list_values(survey))).tocoo()
    low, high = np.sort(np.divmod(ordered.col.astype(np.intp), count), axis=0)
    keys, columns = np.unique(low * count + high, return_inverse=True)
    return np.array(np.divmod(keys, count)), sparse.csr_array((ordered.data, (ordered.row, columns)))


def _imaged_depth(pairs: np.ndarray, distances: np.ndarray, near: np.ndarray) -> float:
    """Return the depth of the picture: half the widest array, or a quarter of the survey if that is less.

    This is well past the median depth of investigation of the common arrays.
    """
    widest = distances[tuple(pairs)][near[pairs].all(axis=0)].max(initial=0.0)
    return float(min(widest / 2, distances[np.ix_(near, near)].max() / 4))


def _nodes_through(positions: np.ndarray, start: float, stop: float, size: float) -> np.ndarray:
    """Return nodes about `size` apart that include the `positions`, except where those are crowded."""
    anchors = [start]
    for position in np.unique(positions):
        if anchors[-1] + _MIN_GAP * size <= position <= stop - _MIN_GAP * size:
            anchors.append(position)
    ends = [*anchors[1:], stop]
    pieces = [np.linspace(a, b, max(1, round((b - a) / size)), endpoint=False) for a, b in zip(anchors, ends)]
    return np.append(np.concatenate(pieces), stop)
