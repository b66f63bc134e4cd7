"""Make a 3D grid exact over layered ground.

A grid cannot follow the potential near a point source, and what it gets wrong there depends on the layers
under the electrodes. So each transfer resistance is multiplied by the ratio of the true value to the grid's,
both for ground with the model's mean conductivity at each depth. Only lateral changes are left to the grid.

Over layers, both values are sums over the vertical modes of the potential. A mode with the eigenvalue λ
spreads sideways as K₀(r√λ) / 2π in truth, and on the grid as the solution of its horizontal differences.
"""

import numpy as np
from scipy.special import k0

from .compact import CompactAxis
from .grid import GridAxis, graded_offsets

_SUBDIVISIONS = 6  # of each layer of cells, which leaves the true modes a few tenths of a per cent off
_DEPTH_FACTOR = 30  # the true modes reach this many times as deep as the grid
_DEPTH_GROWTH = 1.25  # the ratio of successive cells on the way there
_BOREHOLE_RADIUS = 1e-3  # in electrode spacings; keeps K₀ finite between the electrodes of one hole


class LayeredGround:
    """The transfer resistances between `pairs` of electrodes over layers, on a `grid` and in truth.

    A `layers` argument holds the conductivity of each layer of the grid's cells, from the bottom up.
    """

    def __init__(
        self, grid: list[CompactAxis], electrodes: np.ndarray, pairs: np.ndarray, spacing: float
    ) -> None:
        *horizontal, self._vertical = grid
        heights, self._pairs = electrodes[:, 2], pairs
        # Boreholes have many pairs of electrodes, but few pairs of places on the map.
        places, index = np.unique(electrodes[pairs.T, :2], axis=0, return_inverse=True)
        self._place_of_pair = index.ravel()
        self._distances = np.maximum(np.hypot(*(places[:, 0] - places[:, 1]).T), _BOREHOLE_RADIUS * spacing)
        (x_values, x_modes), (y_values, y_modes) = (axis.modes() for axis in horizontal)
        self._horizontal_values = np.add.outer(y_values, x_values)
        self._x_products, self._y_products = (
            (axis.ports(ends[0]) @ modes) * (axis.ports(ends[1]) @ modes)
            for axis, modes, ends in zip(horizontal, (x_modes, y_modes), places.T)
        )

        nodes = self._vertical.nodes
        fine = np.interp(
            np.arange(_SUBDIVISIONS * (len(nodes) - 1) + 1) / _SUBDIVISIONS, range(len(nodes)), nodes
        )
        deeper = nodes[0] - graded_offsets(fine[1] - fine[0], -_DEPTH_FACTOR * nodes[0], _DEPTH_GROWTH)
        self._fine = GridAxis(np.append(deeper[::-1], fine), (-1 / deeper[-1], 0.0)).with_nodes(heights)
        self._layer_of_fine_cell = self._vertical.locate(self._fine.mean @ self._fine.nodes)[0]
        self._grid_ports, self._fine_ports = self._vertical.ports(heights), self._fine.interpolation(heights)

    def on_grid(self, layers: np.ndarray) -> np.ndarray:
        """Return the transfer resistances that the grid gives."""
        values, modes = self._vertical.modes(layers)
        gains = 1 / np.add.outer(self._horizontal_values, values)
        spreads = np.einsum("px,pxz->pz", self._x_products, np.tensordot(self._y_products, gains, 1))
        return self._sum_modes(self._grid_ports @ modes, spreads)

    def true(self, layers: np.ndarray) -> np.ndarray:
        """Return the true transfer resistances, but for the small error of a fine vertical grid."""
        values, modes = self._fine.modes(layers[self._layer_of_fine_cell])
        distances, index = np.unique(self._distances, return_inverse=True)
        spreads = k0(np.outer(distances, np.sqrt(values)))[index] / (2 * np.pi)
        return self._sum_modes(self._fine_ports @ modes, spreads)

    def _sum_modes(self, amplitudes: np.ndarray, spreads: np.ndarray) -> np.ndarray:
        """Sum over the modes, given their `amplitudes` at each electrode and `spreads` between the places."""
        return np.einsum("pz,pz,pz->p", *amplitudes[self._pairs], spreads[self._place_of_pair])
