"""Ground that is constant across a profile (2.5D), on a grid whose columns rise and fall with the terrain.

Each cell is a parallelogram with a biquadratic potential. The potential of a point source is a sum of such
2D fields, one for each of a few wavenumbers across the profile.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse
from scipy.spatial.distance import pdist

from ..._shared.memory import check_memory
from .. import terrain
from ..survey import Survey
from .banded import padded_size, solve_banded
from .extrusion import FINE_RULE, wavenumbers
from .grid import GridAxis, kron
from .ground import JACOBIAN_CHUNK_SIZE, Ground
from .network import FEWER_CELLS_HINT, Network, rowwise_kron

# Element matrices: integrals of products of the three quadratics on (0, 1) and of their slopes. The mass
# matrix is two thirds lumped, which cancels the leading error of a decaying field; the exact mass matrix is
# wrong by 20% two cells from a point source.
_MASS = np.array([[4, 2, -1], [2, 16, 2], [-1, 2, 4]]) / 90 + np.diag([1, 4, 1]) / 9
_STIFFNESS = np.array([[7, -8, 1], [-8, 16, -8], [1, -8, 7]]) / 3
_MIXED = np.array([[-3, -4, 1], [4, 0, -4], [-1, 4, 3]]) / 6
_MAX_DISTANCE_SPANS = 2  # in survey sizes; the mirror images of a source in deep layers lie that far away
# The fields grow with the square of a line's length. Larger ones than this are not kept for the Jacobian, but
# solved for again, a few wavenumbers at a time.
_MAX_FIELD_BYTES = 2**26
_CELL_BYTES = 9000  # for each cell's element matrices and their places in the band; measured


class Profile(Ground):
    """The ground under a line of electrodes, with biquadratic elements and any terrain."""

    cells_per_spacing = 4
    work_budget = 5e5
    coarse_budget_factor = 20
    padding_extent = 20  # no current leaves the grid, so the longest wave must die out within it
    padding_growth = 2.3
    downward_growth = 1.17

    def _check_memory(self, node_counts: list[int], electrode_count: int) -> None:
        nodes, band = np.prod(node_counts, dtype=float), 4 * min(node_counts)
        # Each node has four unknowns, with three bands of doubles, and a field in both precisions.
        needed = nodes * (_CELL_BYTES + 4 * (24 * band + 12 * electrode_count))
        check_memory(
            f"cells: a model of {nodes:.2g} nodes with {electrode_count} sources", needed, FEWER_CELLS_HINT
        )

    def _finish_network(self, survey: Survey, electrodes: np.ndarray) -> None:
        """Assemble the banded element matrices; then calibrate flat ground, or apply the terrain."""
        x_axis, z_axis = self.grid
        nearest = max(pdist(survey.electrodes).min(), min(self.spacing, 2 * x_axis.widths.min()))
        self._wavenumbers, self._weights = wavenumbers(nearest, _MAX_DISTANCE_SPANS * self.span, FINE_RULE)
        slopes = np.diff(terrain.height(survey.surface, x_axis.nodes)) / x_axis.widths
        slope = np.repeat(slopes, len(z_axis.widths))[:, None, None]
        width, height = (
            h.reshape(-1, 1, 1) for h in np.meshgrid(x_axis.widths, z_axis.widths, indexing="ij")
        )
        mixed, mass = np.kron(_MIXED, _MIXED.T), np.kron(_MASS, _MASS)
        stiffness = (
            np.kron(_STIFFNESS, _MASS) / width**2
            + np.kron(_MASS, _STIFFNESS) * (1 + slope**2) / height**2
            - (mixed + mixed.T) * slope / (width * height)
        )
        self._element_matrices = self.volumes[:, None, None] * np.stack(np.broadcast_arrays(stiffness, mass))

        # Unknowns are numbered along the shorter side first, for the narrowest band.
        shape = [2 * len(axis.nodes) - 1 for axis in self.grid]
        numbers = np.arange(np.prod(shape)).reshape(shape, order="C" if shape[0] >= shape[1] else "F")
        self._cell_unknowns = sliding_window_view(numbers, (3, 3))[::2, ::2].reshape(-1, 9)
        ports = rowwise_kron(*map(_quadratic_interpolation, self.grid, electrodes.T)).T.tocsr()[
            numbers.argsort(axis=None)
        ]
        rows, columns = np.broadcast_arrays(self._cell_unknowns[:, :, None], self._cell_unknowns[:, None])
        lower, band = rows >= columns, np.ptp(self._cell_unknowns[0]) + 1
        band_indices = (columns * band + rows - columns)[lower], np.nonzero(lower)[0]
        ports.resize(padded_size(numbers.size, band), len(electrodes))
        self.ports = ports
        size = (ports.shape[0] * band, len(self.volumes))
        self._to_bands = [
            sparse.csc_array((part[lower], band_indices), size) for part in self._element_matrices
        ]

        self._surface = survey.surface
        self._factors, self._uniform_solution = np.ones(len(self.half_space)), None
        if survey.surface is None:
            computed, fields = self.transfer_resistances(np.ones_like(self.volumes))
            self._factors = self.calibration_factors(self.half_space, computed)
            self._uniform_solution = computed * self._factors, fields
        else:
            self._apply_terrain()

    def _apply_terrain(self) -> None:
        """Convert heights above the surface to elevations, and extend the picture to hold all the terrain."""
        self.nodes[:, 1] += terrain.height(self._surface, self.nodes[:, 0])
        heights, (z, x) = terrain.height(self._surface, self.axes["x"]), self.axes.values()
        pixel = z[0] - z[1]
        self.axes = {"z": heights.max() + z[0] - pixel * np.arange(len(z) + np.ptp(heights) // pixel), "x": x}

    def _penalty_network(self, axes: list[GridAxis]) -> Network:
        """Return a network that takes the true gradient at each corner of each cell.

        Differences along the sheared grid lines would drag features up steep slopes.
        """
        if self._surface is None:
            return super()._penalty_network(axes)
        x_axis, z_axis = axes
        slopes = np.diff(terrain.height(self._surface, x_axis.nodes)) / x_axis.widths
        ends = [[sparse.eye_array(len(a.widths), len(a.nodes), k=k) for k in (0, 1)] for a in axes]
        dx, dz = (sparse.diags_array(1 / a.widths) @ (last - first) for a, (first, last) in zip(axes, ends))
        rows = []
        for side, level in product(*ends):
            rows += [kron([side, dz]), kron([dx, level]) - kron([sparse.diags_array(slopes) @ side, dz])]
        corner_volumes = sparse.diags_array(np.outer(x_axis.widths, z_axis.widths).ravel() / 4)
        return Network(sparse.vstack(rows, "csr"), sparse.vstack([corner_volumes] * len(rows), "csr"))

    def rasterise(self, values: np.ndarray) -> np.ndarray:
        if self._surface is None:
            return super().rasterise(values)
        (x_axis, z_axis), (z, x) = self.grid, self.axes.values()
        columns = x_axis.interpolation(x) @ values.reshape(len(x_axis.nodes), -1)
        heights = z - terrain.height(self._surface, x)[:, None]
        return np.array(
            [np.interp(h, z_axis.nodes, column, right=0.0) for h, column in zip(heights, columns)]
        ).T

    def _solve(self, sigma: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Yield groups of wavenumbers, each with its share of the transfer resistances and with its fields.

        The fields' axes are unknown, wavenumber and electrode.
        """
        (unknowns, electrodes), count = self.ports.shape, len(self._wavenumbers)
        stiffness, mass = ((matrix @ sigma).reshape(unknowns, -1) for matrix in self._to_bands)
        band, field = np.empty_like(mass), np.empty((unknowns, electrodes))
        group_size = max(1, _MAX_FIELD_BYTES // (4 * field.size))
        for group in np.split(np.arange(count), range(group_size, count, group_size)):
            resistances, fields = 0.0, np.empty((unknowns, len(group), electrodes), np.float32)
            for slot, (k, root) in enumerate(zip(self._wavenumbers[group], np.sqrt(self._weights[group]))):
                (root * self.ports).toarray(out=field)
                solve_banded(np.add(stiffness, np.multiply(k**2, mass, out=band), out=band), field)
                resistances += root * (self.ports.T @ field)[tuple(self.pairs)]
                fields[:, slot] = field
            yield self._wavenumbers[group], np.asarray(resistances), fields

    def transfer_resistances(self, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        if self._uniform_solution and np.all(sigma == 1):
            return self._uniform_solution
        resistances, all_fields = np.zeros(len(self._factors)), None
        for k, share, fields in self._solve(sigma):
            resistances += share
            all_fields = fields if len(k) == len(self._wavenumbers) else None
        return self._factors * resistances, all_fields

    def sensitivities(self, sigma: np.ndarray, solution: np.ndarray | None) -> np.ndarray:
        electrodes, cells = self.ports.shape[1], len(self.volumes)
        sampling = self.sampling @ sparse.diags_array(self._factors)
        result = np.zeros((cells, sampling.shape[0]), np.float32)
        for k, _, fields in self._solve(sigma) if solution is None else [(self._wavenumbers, None, solution)]:
            chunk_cells = max(1, JACOBIAN_CHUNK_SIZE // (36 * len(k) * electrodes + self.pairs.size))
            for part in (slice(start, start + chunk_cells) for start in range(0, cells, chunk_cells)):
                # The axes of `local` are cell, unknown, wavenumber and electrode.
                local = fields[self._cell_unknowns[part]].astype(float)
                currents, mass_term = self._element_matrices[:, part] @ local.reshape(len(local), 9, -1)
                mass_term *= np.repeat(k**2, electrodes)
                currents += mass_term
                left, right = (array.reshape(len(local), -1, electrodes) for array in (local, currents))
                result[part] += (sampling @ self.pair_products(left, right)).T
        return result


def _quadratic_interpolation(axis: GridAxis, positions: np.ndarray) -> sparse.csr_array:
    """Return the matrix that interpolates from the ends and middles of the cells to `positions`."""
    cell, t = axis.locate(positions)
    weights = np.column_stack([(1 - t) * (1 - 2 * t), 4 * t * (1 - t), t * (2 * t - 1)])
    columns, starts = 2 * cell[:, None] + np.arange(3), 3 * np.arange(len(t) + 1)
    return sparse.csr_array((weights.ravel(), columns.ravel(), starts), (len(t), 2 * len(axis.nodes) - 1))
