"""Finite volumes on a rectilinear grid, with potentials on the nodes and conductivities in the cells."""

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
from .network import SCREENING, Discretisation, Network, Region, Solve, Solvers, check_room, row_products

_BLOCK = 2**17  # numbers in one block of right-hand sides: the iteration then stays in the cache
_STRIP = 1024  # rows and columns that are transposed at once, for the cache too
_MOST_STEPS = 500  # only ends a solve that rounding keeps from its tolerance
_ROUGHER = 20  # times the tolerance, for derivatives: they only steer a step that is then checked
_SAME_NODE = 1e-3  # of a cell
_BOX_CELLS, _FEWEST_CELLS = 24, 4  # along a box's longest side by default, and along any side
_BOX_SCREENING = 4 * SCREENING  # the smoother reaches half as far as elsewhere; tuned on the demo
_EARTHED = 1e3  # times a cell's conductance: a leak that holds the smoother to zero on the walls
_BOX_SPECK = 8  # smallest bodies to a radius: each is a cell and a half of the default grid


class GridAxis:
    """One direction of the grid. `leaks` are conductances per unit area from its two ends to infinity."""

    def __init__(self, nodes: np.ndarray, leaks: tuple[float, float] = (0.0, 0.0)) -> None:
        self.nodes, self.widths, self._leaks = nodes, np.diff(nodes), leaks
        count = len(nodes)
        self.mean = sparse.diags_array([0.5, 0.5], offsets=[0, 1], shape=(count - 1, count)).tocsr()
        self.dual = self.mean.T @ sparse.diags_array(self.widths)  # each cell's share of a node's volume
        drops = [sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(count - 1, count))]
        shares = [sparse.diags_array(1 / self.widths)]
        for end, leak in enumerate(leaks):
            if leak:
                drops.append(sparse.eye_array(1, count, k=end * (count - 1)))
                shares.append(leak * sparse.eye_array(1, count - 1, k=end * (count - 2)))
        self.network = Network(sparse.vstack(drops, "csr"), sparse.vstack(shares, "csr"))

    def with_nodes(self, positions: np.ndarray) -> "GridAxis":
        """With nodes at `positions` too, except where there nearly is one."""
        inside = np.abs(self.find(positions)[1] - 0.5) < 0.5 - _SAME_NODE
        return GridAxis(np.union1d(self.nodes, positions[inside]), self._leaks)

    def modes(self) -> tuple[np.ndarray, np.ndarray]:
        """Eigenvalues and vectors of the second difference, orthonormal under the nodes' volumes."""
        matrix = self.network.matrix(np.ones_like(self.widths))
        scale = self.dual.sum(axis=1) ** -0.5
        diagonal, beside = matrix.diagonal() * scale**2, matrix.diagonal(1) * scale[1:] * scale[:-1]
        values, vectors = eigh_tridiagonal(diagonal, beside)
        return values, scale[:, None] * vectors

    def find(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cell of each position, and how far into it that lies, from 0 to 1."""
        place = np.interp(positions, self.nodes, np.arange(len(self.nodes)))
        cell = np.minimum(place.astype(int), len(self.widths) - 1)
        return cell, place - cell

    def interpolation(self, positions: np.ndarray) -> sparse.csr_array:
        cell, share = self.find(positions)
        weights = np.column_stack([1 - share, share]).ravel()
        rows, columns = np.repeat(np.arange(len(cell)), 2), np.column_stack([cell, cell + 1]).ravel()
        return sparse.csr_array((weights, (rows, columns)), shape=(len(cell), len(self.nodes)))


def kron(factors: list[sparse.sparray]) -> sparse.csr_array:
    return sparse.csr_array(reduce(lambda a, b: sparse.kron(a, b, "csr"), factors))


def grid_network(axes: list[GridAxis]) -> Network:
    """A branch along every cell edge."""
    drops, shares = [], []
    for along in axes:
        drops.append(kron([a.network.drops if a is along else sparse.eye_array(len(a.nodes)) for a in axes]))
        shares.append(kron([a.network.shares if a is along else a.dual for a in axes]))
    return Network(sparse.vstack(drops, "csr"), sparse.vstack(shares, "csr"))


class FastPoisson:
    """Applies (−Δ + shift)^−power exactly, by diagonalising each axis: a few dense matrix products."""

    def __init__(self, axes: list[GridAxis], dtype: type, shift: float = 0.0, power: int = 1) -> None:
        values, vectors = zip(*(axis.modes() for axis in axes))
        spectrum = reduce(np.add.outer, values).ravel() + shift
        spectrum[spectrum < 1e-12 * spectrum.max()] = np.inf  # the constant, in a closed box
        self._gains: np.ndarray = (spectrum**-power).astype(dtype)
        self._analysis: list[np.ndarray] = [np.ascontiguousarray(v.T, dtype) for v in vectors]
        self._synthesis: list[np.ndarray] = [np.ascontiguousarray(v, dtype) for v in vectors]

    def __call__(self, sources: np.ndarray) -> np.ndarray:
        """Solve for one source, or for each row of `sources`."""
        modes = _along_each(self._analysis, sources).reshape(sources.shape)
        modes *= self._gains
        return _along_each(self._synthesis, modes).reshape(sources.shape)


def _along_each(matrices: list[np.ndarray], array: np.ndarray) -> np.ndarray:
    after = len(matrices[-1])
    array = array.reshape(-1, after) @ matrices[-1].T
    for matrix in matrices[-2::-1]:
        array = matrix @ array.reshape(-1, len(matrix), after)
        after *= len(matrix)
    return array


def _transposed(array: np.ndarray) -> np.ndarray:
    """In single precision, and in strips: a plain copy of a large transpose keeps missing the cache."""
    result = np.empty(array.shape[::-1], np.float32)
    for row, column in product(*(range(0, length, _STRIP) for length in array.shape)):
        rows, columns = slice(row, row + _STRIP), slice(column, column + _STRIP)
        result[columns, rows] = array[rows, columns].T
    return result


class _AllSources(LinearSystem):
    """All sources as one system. Stops on rᵀMr, which unlike rᵀr is not swayed by the size of the cells."""

    def record(self) -> dict[str, float]:
        return {"energy": self.ray[2]}


class RectilinearGrid(Discretisation):
    """A rectilinear grid in 2D or 3D. `pixels` are the output's pixel centres along each axis."""

    tolerance = 1e-3  # of the potentials, in the energy norm

    def __init__(self, axes: list[GridAxis], electrodes: np.ndarray, pixels: list[np.ndarray]) -> None:
        self.grid, self._pixels = axes, pixels
        self.network = grid_network(axes)
        self.ports = reduce(row_products, map(GridAxis.interpolation, axes, electrodes.T)).T.tocsr()
        self.links = grid_network([GridAxis(axis.nodes) for axis in axes])
        self.to_cells = kron([axis.mean for axis in axes])
        self.volumes = reduce(np.multiply.outer, [axis.widths for axis in axes]).ravel()
        self.nodes = np.stack(np.meshgrid(*(a.nodes for a in axes), indexing="ij"), -1).reshape(-1, len(axes))
        # Pictures run from the top down and from left to right.
        names = "xz" if len(axes) == 2 else "xyz"
        self.axes = {n: p if n == "x" else p[::-1] for n, p in zip(names[::-1], pixels[::-1])}
        # Padding counts no more than the largest cell in the picture.
        cells = [np.searchsorted(a.nodes, p).clip(1, len(a.widths)) - 1 for a, p in zip(axes, pixels)]
        largest = np.prod([axis.widths[pictured].max() for axis, pictured in zip(axes, cells)])
        picture = np.prod([len(p) * (p[1] - p[0]) for p in pixels])
        self.importance = np.minimum(self.volumes, largest) / picture

    @cached_property
    def _uniform(self) -> FastPoisson:
        return FastPoisson(self.grid, np.float32)

    def solvers_at(self, sigma: np.ndarray) -> Solvers:
        """Conjugate gradients, preconditioned by the exact solver for a uniform conductivity."""
        single = self.network.matrix(sigma).astype(np.float32).todia()

        def apply(fields: np.ndarray) -> np.ndarray:
            return np.array([single @ field for field in fields])

        def solve_block(sources: np.ndarray, tolerance: float) -> np.ndarray:
            scale = np.maximum(np.abs(sources).max(axis=1, keepdims=True), np.float32(1e-30))
            system = _AllSources(apply, np.zeros_like(sources), sources / scale, Conjugate(), self._uniform)
            goal = below("energy", tolerance**2 * system.record()["energy"])
            return descend(system, SD, [goal], max_iter=_MOST_STEPS).x * scale

        def solve(sources: np.ndarray, tolerance: float = self.tolerance) -> np.ndarray:
            rows = _transposed(sources)
            for block in np.array_split(rows, min(len(rows), 1 + rows.size // _BLOCK)):
                block[:] = solve_block(block, tolerance)
            return _transposed(rows)

        return Solvers(solve, lambda sources: solve(sources, _ROUGHER * self.tolerance))

    def region(self) -> Region:
        axes, spreads = [], []
        for axis, pixels in zip(self.grid, self._pixels):
            first, last = axis.find(pixels[[0, -1]])[0]
            axes.append(GridAxis(axis.nodes[first : last + 2]))
            spreads.append(axes[-1].interpolation(axis.nodes))
        volumes = reduce(np.multiply.outer, [axis.widths for axis in axes]).ravel()
        poisson = FastPoisson(axes, float) if len(axes) == 3 else None
        return Region(kron(spreads), self._gradient(axes), volumes, poisson)

    def _gradient(self, axes: list[GridAxis]) -> Network:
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
        counts = np.round((cells or _BOX_CELLS) * (high - low) / (high - low).max()).astype(int)
        check_room(np.prod(counts + 1.0), min(survey.currents.shape))
        axes = [GridAxis(np.linspace(a, b, max(n, _FEWEST_CELLS) + 1)) for a, b, n in zip(low, high, counts)]
        super().__init__(axes, survey.electrodes, [axis.mean @ axis.nodes for axis in axes])
        self.radius = float(np.prod(high - low) ** (1 / 3) / 2)
        self.speck = self.radius / _BOX_SPECK

    @cached_property
    def smooth(self) -> Solve:
        walls = [GridAxis(axis.nodes, (_EARTHED / axis.widths[0],) * 2) for axis in self.grid]
        return FastPoisson(walls, float, _BOX_SCREENING / self.radius**2, 2)
