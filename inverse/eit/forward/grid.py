"""Finite volumes on a rectilinear grid, with potentials on the nodes and conductivities in the cells."""

from collections.abc import Sequence
from functools import cached_property, reduce
from itertools import product

import numpy as np
from scipy import sparse
from scipy.linalg import eigh_tridiagonal

from ...descent.directions import Conjugate
from ...descent.linear import LinearSystem
from ...descent.loop import descend
from ...descent.rules import SD
from ...descent.stopping import below
from ..survey import Survey
from .network import (
    SCREENING,
    Discretisation,
    ImagedRegion,
    Network,
    Solve,
    Solvers,
    check_model_memory,
    rowwise_kron,
)

_BLOCK_SIZE = 2**17  # numbers in one block of right-hand sides, few enough to stay in the cache
_TRANSPOSE_TILE = 1024  # rows and columns that are transposed at once, also to stay in the cache
_MAX_CG_STEPS = 500  # reached only if rounding keeps a solve from meeting its tolerance
_DERIVATIVE_TOLERANCE_FACTOR = 20  # derivatives may be rougher: they only steer a step that is then checked
_SAME_NODE_DISTANCE = 1e-3  # in cells; a position nearer than this to a node gets no node of its own
_DEFAULT_BOX_CELLS = 24  # along a box's longest side
_MIN_BOX_CELLS = 4  # along any side
_BOX_SCREENING = 4 * SCREENING  # the smoother reaches half as far as elsewhere; tuned on the demo
_WALL_LEAK = 1e3  # in cell conductances; a leak to earth that holds the smoother to zero on the walls
_BOX_BODIES_PER_RADIUS = 8  # the smallest body is then a cell and a half of the default grid wide


class GridAxis:
    """One axis of the grid. `leaks` are conductances per unit area from its two ends to infinity."""

    def __init__(self, nodes: np.ndarray, leaks: tuple[float, float] = (0.0, 0.0)) -> None:
        self.nodes, self.widths, self.leaks = nodes, np.diff(nodes), leaks
        count = len(nodes)
        self.mean = sparse.diags_array([0.5, 0.5], offsets=[0, 1], shape=(count - 1, count)).tocsr()
        self.dual = self.mean.T @ sparse.diags_array(self.widths)  # each cell's share of a node's volume
        to_voltages = [sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(count - 1, count))]
        to_conductances = [sparse.diags_array(1 / self.widths)]
        for end, leak in enumerate(leaks):
            if leak:
                to_voltages.append(sparse.eye_array(1, count, k=end * (count - 1)))
                to_conductances.append(leak * sparse.eye_array(1, count - 1, k=end * (count - 2)))
        self.network = Network(sparse.vstack(to_voltages, "csr"), sparse.vstack(to_conductances, "csr"))

    def with_nodes(self, positions: np.ndarray) -> "GridAxis":
        """Return the axis with nodes added at `positions`, except where there nearly is one already."""
        inside = np.abs(self.locate(positions)[1] - 0.5) < 0.5 - _SAME_NODE_DISTANCE
        return GridAxis(np.union1d(self.nodes, positions[inside]), self.leaks)

    def modes(self, conductivity: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the second difference's eigenvalues and vectors, orthonormal under the nodes' volumes.

        Both the differences and the volumes are weighted by the cells' `conductivity`, if that is given.
        """
        conductivity = np.ones_like(self.widths) if conductivity is None else conductivity
        matrix, scale = self.network.matrix(conductivity), (self.dual @ conductivity) ** -0.5
        diagonal, off_diagonal = matrix.diagonal() * scale**2, matrix.diagonal(1) * scale[1:] * scale[:-1]
        values, vectors = eigh_tridiagonal(diagonal, off_diagonal)
        return values, scale[:, None] * vectors

    def locate(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the cell of each position, and how far into that cell it lies, from 0 to 1."""
        index = np.interp(positions, self.nodes, np.arange(len(self.nodes)))
        cell = np.minimum(index.astype(int), len(self.widths) - 1)
        return cell, index - cell

    def interpolation(self, positions: np.ndarray) -> sparse.csr_array:
        """Return the matrix that interpolates linearly from the nodes to `positions`."""
        cell, share = self.locate(positions)
        weights = np.column_stack([1 - share, share]).ravel()
        rows, columns = np.repeat(np.arange(len(cell)), 2), np.column_stack([cell, cell + 1]).ravel()
        return sparse.csr_array((weights, (rows, columns)), shape=(len(cell), len(self.nodes)))


def graded_offsets(size: float, distance: float, growth: float) -> np.ndarray:
    """Return the offsets of nodes whose spacing grows from `size` until they have covered `distance`."""
    count = np.ceil(np.log1p(distance * (growth - 1) / (size * growth)) / np.log(growth))
    return np.cumsum(size * growth ** np.arange(1, count + 1))


def kron(factors: list[sparse.sparray]) -> sparse.csr_array:
    return sparse.csr_array(reduce(lambda a, b: sparse.kron(a, b, "csr"), factors))


def grid_network(axes: list[GridAxis]) -> Network:
    """Return the network that has a branch along every cell edge of the grid."""
    to_voltages, to_conductances = [], []
    for along in axes:
        to_voltages.append(
            kron([a.network.to_voltages if a is along else sparse.eye_array(len(a.nodes)) for a in axes])
        )
        to_conductances.append(kron([a.network.to_conductances if a is along else a.dual for a in axes]))
    return Network(sparse.vstack(to_voltages, "csr"), sparse.vstack(to_conductances, "csr"))


class FastPoisson:
    """Applies (−Δ + shift)^−power exactly, by diagonalising each axis: a few dense matrix products.

    With `layers`, the conductivities of the cells along the last axis, it solves for those layers instead.
    """

    def __init__(
        self,
        axes: Sequence[GridAxis],
        dtype: type,
        shift: float = 0.0,
        power: int = 1,
        layers: np.ndarray | None = None,
    ) -> None:
        values, vectors = zip(*(axis.modes() for axis in axes[:-1]), axes[-1].modes(layers))
        spectrum = reduce(np.add.outer, values).ravel() + shift
        spectrum[spectrum < 1e-12 * spectrum.max()] = np.inf  # the constant, in a closed box
        self._gains: np.ndarray = (spectrum**-power).astype(dtype)
        self._analysis: list[np.ndarray] = [np.ascontiguousarray(v.T, dtype) for v in vectors]
        self._synthesis: list[np.ndarray] = [np.ascontiguousarray(v, dtype) for v in vectors]

    def __call__(self, sources: np.ndarray) -> np.ndarray:
        """Solve for one source, or for each row of `sources`."""
        modes = _apply_along_axes(self._analysis, sources).reshape(sources.shape)
        modes *= self._gains
        return _apply_along_axes(self._synthesis, modes).reshape(sources.shape)


def _apply_along_axes(matrices: list[np.ndarray], array: np.ndarray) -> np.ndarray:
    """Multiply the flattened grids in `array` by one matrix along each of their axes."""
    trailing_size = len(matrices[-1])
    array = array.reshape(-1, trailing_size) @ matrices[-1].T
    for matrix in matrices[-2::-1]:
        array = matrix @ array.reshape(-1, len(matrix), trailing_size)
        trailing_size *= len(matrix)
    return array


def _transposed(array: np.ndarray) -> np.ndarray:
    """Return a single-precision transpose, copied in tiles: a plain copy keeps missing the cache."""
    result = np.empty(array.shape[::-1], np.float32)
    for row, column in product(*(range(0, length, _TRANSPOSE_TILE) for length in array.shape)):
        rows, columns = slice(row, row + _TRANSPOSE_TILE), slice(column, column + _TRANSPOSE_TILE)
        result[columns, rows] = array[rows, columns].T
    return result


class _BlockSystem(LinearSystem):
    """A block of right-hand sides, solved as one system.

    The solve stops on rᵀMr, which unlike rᵀr does not depend on the sizes of the cells.
    """

    def record(self) -> dict[str, float]:
        return {"energy": self.ray[2]}


class RectilinearGrid(Discretisation):
    """A rectilinear grid in 2D or 3D. `pixels` are the output's pixel centres along each axis."""

    tolerance = 1e-3  # the relative error of the potentials, in the energy norm

    def __init__(self, axes: list[GridAxis], electrodes: np.ndarray, pixels: list[np.ndarray]) -> None:
        self.grid, self._pixels = axes, pixels
        self.ports = reduce(rowwise_kron, map(GridAxis.interpolation, axes, electrodes.T)).T.tocsr()
        self.gradient_network = grid_network([GridAxis(axis.nodes) for axis in axes])
        self.to_cells = kron([axis.mean for axis in axes])
        self.volumes = reduce(np.multiply.outer, [axis.widths for axis in axes]).ravel()
        self.nodes = np.stack(np.meshgrid(*(a.nodes for a in axes), indexing="ij"), -1).reshape(-1, len(axes))
        # Pictures run from the top down and from left to right.
        names = "xz" if len(axes) == 2 else "xyz"
        self.axes = {n: p if n == "x" else p[::-1] for n, p in zip(names[::-1], pixels[::-1])}
        # A cell of the padding counts for no more than the largest cell in the picture.
        cells = [np.searchsorted(a.nodes, p).clip(1, len(a.widths)) - 1 for a, p in zip(axes, pixels)]
        largest = np.prod([axis.widths[pictured].max() for axis, pictured in zip(axes, cells)])
        picture_volume = np.prod([len(p) * (p[1] - p[0]) for p in pixels])
        self.volume_fractions = np.minimum(self.volumes, largest) / picture_volume

    @cached_property
    def network(self) -> Network:  # type: ignore[override]
        return grid_network(self.grid)

    @cached_property
    def _uniform_solver(self) -> FastPoisson:
        return FastPoisson(self.grid, np.float32)

    def _preconditioner(self, sigma: np.ndarray) -> Solve:
        """Return the exact solver for a simpler conductivity that resembles `sigma`."""
        return self._uniform_solver

    def solvers_at(self, sigma: np.ndarray) -> Solvers:
        """Return preconditioned conjugate-gradient solvers."""
        matrix = self.network.matrix(sigma).astype(np.float32).todia()
        preconditioner = self._preconditioner(sigma)

        def apply(fields: np.ndarray) -> np.ndarray:
            return np.array([matrix @ field for field in fields])

        def solve_block(sources: np.ndarray, tolerance: float) -> np.ndarray:
            scale = np.maximum(np.abs(sources).max(axis=1, keepdims=True), np.float32(1e-30))
            system = _BlockSystem(apply, np.zeros_like(sources), sources / scale, Conjugate(), preconditioner)
            goal = below("energy", tolerance**2 * system.record()["energy"])
            return descend(system, SD, [goal], max_iter=_MAX_CG_STEPS).x * scale

        def solve(sources: np.ndarray, tolerance: float = self.tolerance) -> np.ndarray:
            rows = _transposed(sources)
            for block in np.array_split(rows, min(len(rows), 1 + rows.size // _BLOCK_SIZE)):
                block[:] = solve_block(block, tolerance)
            return _transposed(rows)

        return Solvers(solve, lambda sources: solve(sources, _DERIVATIVE_TOLERANCE_FACTOR * self.tolerance))

    def imaged_region(self) -> ImagedRegion:
        axes, extensions = [], []
        for axis, pixels in zip(self.grid, self._pixels):
            first, last = axis.locate(pixels[[0, -1]])[0]
            axes.append(GridAxis(axis.nodes[first : last + 2]))
            extensions.append(axes[-1].interpolation(axis.nodes))
        volumes = reduce(np.multiply.outer, [axis.widths for axis in axes]).ravel()
        poisson = FastPoisson(axes, float) if len(axes) == 3 else None
        return ImagedRegion(kron(extensions), self._penalty_network(axes), volumes, poisson)

    def _penalty_network(self, axes: list[GridAxis]) -> Network:
        """Return the network that measures the gradient on `axes`, for the smooth model's penalty."""
        return grid_network(axes)

    def rasterise(self, values: np.ndarray) -> np.ndarray:
        pixels = list(self.axes.values())[::-1]
        matrices = [axis.interpolation(p).toarray() for axis, p in zip(self.grid, pixels)]
        array = values.reshape([len(axis.nodes) for axis in self.grid])
        for matrix in matrices:
            array = np.tensordot(array, matrix, (0, 1))
        return array.T


class Box(RectilinearGrid):
    """A closed box with `cells` cells along its longest side, and point electrodes."""

    depolarisation = 1 / 3

    def __init__(self, survey: Survey, cells: int | None = None) -> None:
        corners = survey.electrodes if survey.boundary is None else survey.boundary
        low, high = corners.min(axis=0), corners.max(axis=0)
        self.cells = cells or _DEFAULT_BOX_CELLS
        counts = np.round(self.cells * (high - low) / (high - low).max()).astype(int)
        check_model_memory(np.prod(counts + 1.0), min(survey.currents.shape))
        axes = [GridAxis(np.linspace(a, b, max(n, _MIN_BOX_CELLS) + 1)) for a, b, n in zip(low, high, counts)]
        super().__init__(axes, survey.electrodes, [axis.mean @ axis.nodes for axis in axes])
        self.radius = float(np.prod(high - low) ** (1 / 3) / 2)
        self.min_body_width = self.radius / _BOX_BODIES_PER_RADIUS

    @cached_property
    def smoother(self) -> Solve:
        walls = [GridAxis(axis.nodes, (_WALL_LEAK / axis.widths[0],) * 2) for axis in self.grid]
        return FastPoisson(walls, float, _BOX_SCREENING / self.radius**2, 2)
