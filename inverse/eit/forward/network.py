"""The forward problem as a resistor network, to which both meshes and grids reduce."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from ..._shared.memory import check_memory

Solve = Callable[[np.ndarray], np.ndarray]

# Level-set updates are smoothed by (−Δ + SCREENING / radius²)⁻², which reaches a quarter of a radius.
SCREENING = 20.0
FEWER_CELLS_HINT = "ask for fewer cells"
_NODE_BYTES = 900  # for each node; measured on tanks, profiles and volumes
_FIELD_BYTES = 35  # for each node and source; measured likewise


@dataclass(frozen=True)
class Network:
    """Branches between nodes, with the system matrix Gᵀ diag(Cσ + fixed) G for cell conductivities σ."""

    to_voltages: sparse.csr_array  # G: node potentials to the voltage across each branch
    to_conductances: sparse.csr_array  # C: cell conductivities to branch conductances
    fixed: np.ndarray | float = 0.0  # branch conductances that do not depend on σ

    def matrix(self, sigma: np.ndarray) -> sparse.csr_array:
        conductances = sparse.diags_array(self.to_conductances @ sigma + self.fixed)
        return (self.to_voltages.T @ (conductances @ self.to_voltages)).tocsr()


def check_model_memory(nodes: float, sources: int, *, jacobian: bool = False) -> None:
    """Refuse a mesh or a grid that would not fit in memory together with its fields."""
    bytes_needed = nodes * (_NODE_BYTES + _FIELD_BYTES * (1 + jacobian) * sources)
    check_memory(
        f"cells: a model of {nodes:.2g} nodes with {sources} sources", bytes_needed, FEWER_CELLS_HINT
    )


def factorise(matrix: sparse.sparray) -> Solve:
    """Return a direct solver for a symmetric positive definite matrix."""
    options = {"SymmetricMode": True}
    try:
        return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options).solve
    except RuntimeError as error:
        if "alloc" in str(error).lower():  # SuperLU reports a lack of memory as a RuntimeError
            raise MemoryError from None
        raise


class Solvers(NamedTuple):
    """Two solvers, each of which returns a field for every column of sources.

    They differ only if they are iterative.
    """

    for_data: Solve
    for_derivatives: Solve  # may be less accurate


class ImagedRegion(NamedTuple):
    """The nodes that the picture covers. Beyond them, the values at the picture's edge are continued."""

    to_all_nodes: sparse.csr_array  # extends values on these nodes to the whole grid
    gradient_network: Network
    volumes: np.ndarray
    poisson: Solve | None  # an approximate inverse of the Laplacian, where a factorisation is too costly


class Discretisation:
    """What the inversion needs of a mesh or a grid. Conductivities live on cells, level sets on nodes."""

    network: Network  # carries the current
    ports: sparse.csr_array  # a unit current into each electrode, as a source at the network's nodes
    cells: int  # across the longest side

    nodes: np.ndarray  # coordinates of the level set's nodes
    gradient_network: Network  # gives the gradient and the Laplacian on those nodes, without boundary terms
    to_cells: sparse.csr_array  # the mean over each cell's corners
    volumes: np.ndarray  # of the cells
    radius: float  # half the width of the region that the electrodes can see
    min_body_width: float  # narrower bodies are not reported
    axes: dict[str, np.ndarray]  # pixel centres along each axis of the output
    volume_fractions: np.ndarray  # each cell's share of the imaged region
    # The depolarisation factor of a round body, for mixing by Maxwell's rule. With None, cells mix log σ.
    depolarisation: float | None = None

    def solvers_at(self, sigma: np.ndarray) -> Solvers:
        """Return the solvers for the cells' conductivities `sigma`."""
        solve = factorise(self.network.matrix(sigma))
        return Solvers(solve, solve)

    @cached_property
    def smoother(self) -> Solve:
        """The screened Poisson solver that preconditions level-set updates."""
        raise NotImplementedError

    def imaged_region(self) -> ImagedRegion:
        """Return the part of the mesh or grid on which the smooth model has unknowns."""
        return ImagedRegion(
            sparse.eye_array(len(self.nodes), format="csr"), self.gradient_network, self.volumes, None
        )

    def rasterise(self, values: np.ndarray) -> np.ndarray:
        """Interpolate node values to the output pixels, with 0 outside the body."""
        raise NotImplementedError

    @cached_property
    def inside(self) -> np.ndarray:
        """A mask of the pixels that show the body, and not the air."""
        return self.rasterise(np.ones(len(self.nodes))) > 0.5

    @cached_property
    def centres(self) -> np.ndarray:
        """The coordinates of the cells' centres."""
        return self.to_cells @ self.nodes

    def cell_points(self) -> np.ndarray:
        """Return points that sample each cell evenly, as (coordinate, cell, point)."""
        corners = self.nodes[self.to_cells.indices].reshape(len(self.volumes), -1, self.nodes.shape[1])
        return np.moveaxis(corners + corners.mean(axis=1, keepdims=True), 2, 0) / 2


def variational_potentials(fields: np.ndarray, sources: np.ndarray, matrix: sparse.csr_array) -> np.ndarray:
    """Return the transfer resistances between all `sources`, to second order in the `fields`' errors."""
    fields = fields.astype(float)
    return sources.T @ fields + fields.T @ (sources - matrix @ fields)


def rowwise_kron(left: sparse.csr_array, right: sparse.csr_array) -> sparse.csr_array:
    """Return the matrix whose row i is the Kronecker product of row i of `left` and row i of `right`."""
    rows = np.repeat(np.arange(left.shape[0]), np.diff(left.indptr))
    pairs = right[rows].tocoo()
    columns = left.indices[pairs.row].astype(np.intp) * right.shape[1] + pairs.col
    shape = (left.shape[0], left.shape[1] * right.shape[1])
    return sparse.csr_array((left.data[pairs.row] * pairs.data, (rows[pairs.row], columns)), shape=shape)
