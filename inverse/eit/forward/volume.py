"""Level ground in 3D, on a grid of fourth order that is calibrated on the model's own layers."""

from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..survey import Survey
from .compact import CompactAxis, compact_network
from .grid import FastPoisson
from .ground import JACOBIAN_CHUNK_SIZE, Ground
from .layers import LayeredGround
from .network import Network, Solve, check_model_memory, rowwise_kron, variational_potentials

_TERMS = 19  # the branches of an inner cell: one for each edge and face, and one for its middle
_LOG_STEP = 1e-3  # in a layer's conductivity, for the calibration's derivative by finite differences


class _Solution(NamedTuple):
    fields: np.ndarray  # a column for each electrode
    resistances: np.ndarray  # of the pairs, as the grid gives them
    factors: np.ndarray  # that calibrate those


class Volume(Ground):
    """The ground under electrodes that are spread over an area, or set in boreholes."""

    cells_per_spacing = 2
    work_budget = 6e6
    coarse_budget_factor = 4
    padding_extent = 3  # far enough that from the padding's end the survey is a point source
    padding_growth = 1.7
    downward_growth = 1.1

    def _check_memory(self, node_counts: list[int], electrode_count: int) -> None:
        check_model_memory(np.prod(node_counts, dtype=float), electrode_count)

    def _finish_network(self, survey: Survey, electrodes: np.ndarray) -> None:
        self._axes = [CompactAxis(axis) for axis in self.grid]
        self.ports = reduce(rowwise_kron, map(CompactAxis.ports, self._axes, electrodes.T)).T.tocsr()
        # The layers are averaged over the area that the electrodes cover.
        shares = [
            np.diff(axis.nodes.clip(places.min() - self.spacing / 2, places.max() + self.spacing / 2))
            for axis, places in zip(self.grid[:2], electrodes[self.near].T)
        ]
        self._column_shares = np.outer(*shares).ravel() / np.outer(*shares).sum()
        self._layered = LayeredGround(self._axes, electrodes, self.pairs, self.spacing)
        # What is left of the fine vertical grid's error is removed too, so that uniform ground is exact.
        self._to_exact = self.half_space / self._layered.true(np.ones_like(self.grid[2].widths))

    @cached_property
    def network(self) -> Network:  # type: ignore[override]
        return compact_network(self._axes)

    def _layers(self, sigma: np.ndarray) -> np.ndarray:
        """Return the geometric mean of the conductivity in each layer of cells."""
        return np.exp(self._column_shares @ np.log(sigma).reshape(len(self._column_shares), -1))

    def _factors(self, layers: np.ndarray) -> np.ndarray:
        """Return the factor that makes each pair's transfer resistance exact over these layers."""
        return self.calibration_factors(
            self._to_exact * self._layered.true(layers), self._layered.on_grid(layers)
        )

    def _preconditioner(self, sigma: np.ndarray) -> Solve:
        return FastPoisson(self._axes, np.float32, layers=self._layers(sigma))

    def transfer_resistances(self, sigma: np.ndarray) -> tuple[np.ndarray, _Solution]:
        sources = self.ports.toarray()
        fields = self.solvers_at(sigma).for_data(sources)
        resistances = variational_potentials(fields, sources, self.network.matrix(sigma))[tuple(self.pairs)]
        factors = self._factors(self._layers(sigma))
        return factors * resistances, _Solution(fields, resistances, factors)

    def sensitivities(self, sigma: np.ndarray, solution: _Solution) -> np.ndarray:
        weights = (self.sampling @ sparse.diags_array(solution.factors)).astype(np.float32)
        voltages = self.network.to_voltages.astype(np.float32) @ solution.fields
        cell_branches = self.network.to_conductances.T.tocsr()
        result = np.empty((len(sigma), weights.shape[0]), np.float32)
        chunk_cells = max(1, JACOBIAN_CHUNK_SIZE // (_TERMS * voltages.shape[1]))
        # Cells on the boundary have more branches, so take cells with equally many together.
        counts = np.diff(cell_branches.indptr)
        for count in np.unique(counts):
            alike = np.flatnonzero(counts == count)
            for cells in np.split(alike, range(chunk_cells, len(alike), chunk_cells)):
                entries = cell_branches.indptr[cells, None] + np.arange(count)
                local = voltages[cell_branches.indices[entries]]
                currents = local * cell_branches.data[entries, None].astype(np.float32)
                result[cells] = (weights @ self.pair_products(local, currents)).T

        # The calibration changes with the layers too.
        layers, columns = self._layers(sigma), np.flatnonzero(self._column_shares)
        for layer, step in enumerate(np.exp(_LOG_STEP * np.eye(len(layers)))):
            slopes = (self._factors(layers * step) - solution.factors) / _LOG_STEP
            cells = columns * len(layers) + layer
            result[cells] -= np.outer(
                self._column_shares[columns] / sigma[cells], self.sampling @ (slopes * solution.resistances)
            )
        return result
