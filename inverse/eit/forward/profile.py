"""Ground that is constant across a profile (2.5D), on a grid whose columns rise and fall with the terrain.

Each cell is a parallelogram with a biquadratic potential. The potential of a point source is a sum of such
2D fields, one for each of a few wavenumbers across the profile.
"""

from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import sparse
from scipy.spatial.distance import pdist

from .. import terrain
from ..survey import Survey
from .banded import padded, solve_banded
from .extrusion import FINE, wavenumbers
from .grid import GridAxis, kron
from .ground import Ground, half_space_resistances
from .network import CHUNK, Network, Solvers, row_products

# Integrals of the three quadratics on (0, 1) and their slopes. The mass is two thirds lumped, which cancels
# the leading error of a decaying field; the exact one is wrong by 20% two cells from a point source.
_MASS = np.array([[4, 2, -1], [2, 16, 2], [-1, 2, 4]]) / 90 + np.diag([1, 4, 1]) / 9
_STIFFNESS = np.array([[7, -8, 1], [-8, 16, -8], [1, -8, 7]]) / 3
_MIXED = np.array([[-3, -4, 1], [4, 0, -4], [-1, 4, 3]]) / 6
_FARTHEST = 2  # times the survey's size: the images of a source in deep layers lie that far


class Profile(Ground):
    cells_to_spacing, budget, reluctance = 4, 5e5, 20
    node_cost = 16  # four unknowns for each of eight wavenumbers, with no voltages of branches
    reach = 20  # no current leaves the grid, so the longest wave must die out within it
    padding_growth, downward_growth = 2.3, 1.17

    def _connect(self, survey: Survey, electrodes: np.ndarray) -> None:
        across, up = self.grid
        nearest = max(pdist(survey.electrodes).min(), min(self.spacing, 2 * across.widths.min()))
        self._k, weights = wavenumbers(nearest, _FARTHEST * self.span, FINE)
        slopes = np.diff(terrain.height(survey.surface, across.nodes)) / across.widths
        slope = np.repeat(slopes, len(up.widths))[:, None, None]
        width, height = (h.reshape(-1, 1, 1) for h in np.meshgrid(across.widths, up.widths, indexing="ij"))
        mixed, mass = np.kron(_MIXED, _MIXED.T), np.kron(_MASS, _MASS)
        stiffness = (
            np.kron(_STIFFNESS, _MASS) / width**2
            + np.kron(_MASS, _STIFFNESS) * (1 + slope**2) / height**2
            - (mixed + mixed.T) * slope / (width * height)
        )
        self._matrices = self.volumes[:, None, None] * np.stack(np.broadcast_arrays(stiffness, mass))

        # Unknowns are numbered along the shorter side first, for the narrowest band.
        shape = [2 * len(axis.nodes) - 1 for axis in self.grid]
        numbers = np.arange(np.prod(shape)).reshape(shape, order="C" if shape[0] >= shape[1] else "F")
        self._unknowns = sliding_window_view(numbers, (3, 3))[::2, ::2].reshape(-1, 9)
        ports = row_products(*map(_quadratics, self.grid, electrodes.T)).T.tocsr()[numbers.argsort(axis=None)]
        rows, columns = np.broadcast_arrays(self._unknowns[:, :, None], self._unknowns[:, None])
        lower, band = rows >= columns, np.ptp(self._unknowns[0]) + 1
        places = (columns * band + rows - columns)[lower], np.nonzero(lower)[0]
        ports.resize(padded(numbers.size, band), len(electrodes))
        self.ports = sparse.vstack([np.sqrt(weight) * ports for weight in weights], "csr")
        size = (ports.shape[0] * band, len(self.volumes))
        self._to_bands = [sparse.csc_array((part[lower], places), size) for part in self._matrices]

        self._surface = survey.surface
        if survey.surface is None:
            self.uniform_fields = self.solvers_at(np.ones_like(self.volumes)).for_data(self.ports.toarray())
            self.calibrate(survey, half_space_resistances(electrodes), self.ports.T @ self.uniform_fields)
        else:
            self._raise_picture()

    def _raise_picture(self) -> None:
        """From heights over the surface to elevations, in a picture that holds the whole terrain."""
        self.nodes[:, 1] += terrain.height(self._surface, self.nodes[:, 0])
        heights, (z, x) = terrain.height(self._surface, self.axes["x"]), self.axes.values()
        pixel = z[0] - z[1]
        self.axes = {"z": heights.max() + z[0] - pixel * np.arange(len(z) + np.ptp(heights) // pixel), "x": x}

    def _gradient(self, axes: list[GridAxis]) -> Network:
        """At each corner of each cell. Along the grid's lines it would drag features up steep slopes."""
        if self._surface is None:
            return super()._gradient(axes)
        across, up = axes
        slopes = np.diff(terrain.height(self._surface, across.nodes)) / across.widths
        ends = [[sparse.eye_array(len(a.widths), len(a.nodes), k=k) for k in (0, 1)] for a in axes]
        dx, dz = (sparse.diags_array(1 / a.widths) @ (last - first) for a, (first, last) in zip(axes, ends))
        rows = []
        for side, level in product(*ends):
            rows += [kron([side, dz]), kron([dx, level]) - kron([sparse.diags_array(slopes) @ side, dz])]
        shares = sparse.diags_array(np.outer(across.widths, up.widths).ravel() / 4)
        return Network(sparse.vstack(rows, "csr"), sparse.vstack([shares] * len(rows), "csr"))

    def rasterise(self, values: np.ndarray) -> np.ndarray:
        if self._surface is None:
            return super().rasterise(values)
        (across, up), (z, x) = self.grid, self.axes.values()
        columns = across.interpolation(x) @ values.reshape(len(across.nodes), -1)
        heights = z - terrain.height(self._surface, x)[:, None]
        return np.array([np.interp(h, up.nodes, column, right=0.0) for h, column in zip(heights, columns)]).T

    def solvers_at(self, sigma: np.ndarray) -> Solvers:
        unknowns = self.ports.shape[0] // len(self._k)
        stiffness, mass = ((matrix @ sigma).reshape(unknowns, -1) for matrix in self._to_bands)

        def solve(sources: np.ndarray) -> np.ndarray:
            """Each factor is used while it is in the cache, and not kept: one call serves all products."""
            fields, band = np.array(sources, float, order="C"), np.empty_like(mass)
            for k, part in zip(self._k, np.split(fields, len(self._k))):
                solve_banded(np.add(stiffness, np.multiply(k**2, mass, out=band), out=band), part)
            return fields

        return Solvers(solve, solve)

    def sensitivities(self, fields: np.ndarray, sampling: sparse.csr_array) -> np.ndarray:
        electrodes, cells = fields.shape[1], len(self.volumes)
        fields = fields.reshape(len(self._k), -1, electrodes).transpose(1, 0, 2)
        result, step = (
            np.empty((cells, sampling.shape[0]), np.float32),
            max(1, CHUNK // (electrodes + 72) // electrodes),
        )
        for part in (slice(start, start + step) for start in range(0, cells, step)):
            local = fields[self._unknowns[part]]  # cell, unknown, wavenumber, electrode
            stiff, heavy = self._matrices[:, part] @ local.reshape(len(local), 9, -1)
            heavy *= np.repeat(self._k**2, electrodes)
            left, right = (
                a.reshape(len(a), -1, electrodes) for a in (local, np.add(stiff, heavy, out=stiff))
            )
            result[part] = (sampling @ (left.transpose(0, 2, 1) @ right).reshape(len(left), -1).T).T
        return result


def _quadratics(axis: GridAxis, positions: np.ndarray) -> sparse.csr_array:
    """Interpolation from the ends and middles of the cells."""
    cell, t = axis.find(positions)
    weights = np.column_stack([(1 - t) * (1 - 2 * t), 4 * t * (1 - t), t * (2 * t - 1)])
    columns, starts = 2 * cell[:, None] + np.arange(3), 3 * np.arange(len(t) + 1)
    return sparse.csr_array((weights.ravel(), columns.ravel(), starts), (len(t), 2 * len(axis.nodes) - 1))
