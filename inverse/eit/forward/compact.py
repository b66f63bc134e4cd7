"""A compact scheme of fourth order on a rectilinear grid, as Numerov's method is in one dimension.

Each node shares a little of its volume with its neighbours, which cancels the leading error of the second
difference. In 3D that couples a node to all 26 around it, and the scheme is still separable.
"""

from itertools import product

import numpy as np
from scipy import sparse
from scipy.linalg import eigh

from .grid import GridAxis, kron
from .network import Network

_SHARED = 1 / 12  # a cell of width h takes h times this, times its squared difference, from the mass matrix


class CompactAxis(GridAxis):
    """One axis of the compact scheme, on the nodes of `axis`."""

    def __init__(self, axis: GridAxis) -> None:
        super().__init__(axis.nodes, axis.leaks)
        differences = self.network.to_voltages
        shape = (differences.shape[0], len(self.widths))
        self.shared_mass = Network(
            differences, sparse.diags_array(-_SHARED * self.widths, shape=shape).tocsr()
        )

    def modes(self, conductivity: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        conductivity = np.ones_like(self.widths) if conductivity is None else conductivity
        mass = np.diag(self.dual @ conductivity) + self.shared_mass.matrix(conductivity).toarray()
        return eigh(self.network.matrix(conductivity).toarray(), mass)

    def ports(self, positions: np.ndarray) -> sparse.csr_array:
        """Return the nodes' weights for an electrode at each position.

        The scheme keeps its order if a point is spread over the nodes with a variance of h² / 12. Linear
        interpolation gives some or all of that between two nodes, and smoothing adds the rest.
        """
        linear, share = self.interpolation(positions), self.locate(positions)[1]
        smoothing = sparse.diags_array(1 / self.dual.sum(axis=1)) @ self.shared_mass.matrix(
            np.ones_like(self.widths)
        )
        missing = np.maximum(1 - share * (1 - share) / _SHARED, 0)
        return sparse.csr_array(linear + sparse.diags_array(missing / 2) @ linear @ smoothing)


def compact_network(axes: list[CompactAxis]) -> Network:
    """Return the network with a branch for the difference along each edge, and for each mixed difference."""
    to_voltages, to_conductances = [], []
    for differenced in filter(any, product([False, True], repeat=len(axes))):
        chosen = list(zip(axes, differenced))
        to_voltages.append(
            kron([a.network.to_voltages if d else sparse.eye_array(len(a.nodes)) for a, d in chosen])
        )
        # The stiffness matrix along one axis meets the mass matrices along the others.
        masses = [a.shared_mass.to_conductances if d else a.dual for a, d in chosen]
        terms = [
            [*masses[:i], a.network.to_conductances, *masses[i + 1 :]] for i, (a, d) in enumerate(chosen) if d
        ]
        to_conductances.append(sum(map(kron, terms)))
    return Network(sparse.vstack(to_voltages, "csr"), sparse.vstack(to_conductances, "csr"))
