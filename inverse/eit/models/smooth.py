"""The logarithm of the conductivity at every node, with a penalty on its gradient."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from ...gauss_newton import Linearised, WeightedResidual
from ...penalties import TV, LeastSquares, Penalty, penalty_for
from ..forward import Response
from ..forward.network import Region, Solve, factorise

_WIDEST = 14.0  # a factor of a million from the background; more would only spoil the matrix's condition
_TV_GAMMA = 0.1  # of the mean gradient, which is Huber's γ
_SHIFT = 1e-3  # of the Laplacian's lowest eigenvalue, roughly: makes it regular


@dataclass
class LogConductivity:
    """A `Parametrisation`: the `coefficients` are the exponentials of `x`, averaged over each cell."""

    to_cells: sparse.csr_array
    from_cells: sparse.csr_array  # the transpose
    x: np.ndarray
    start: np.ndarray  # multiplies them

    def __post_init__(self) -> None:
        self.coefficients = self.start * np.exp(self.to_cells @ self.x)

    def derivative(self, change: np.ndarray) -> np.ndarray:
        return self.coefficients * (self.to_cells @ change)

    def adjoint(self, gradient: np.ndarray) -> np.ndarray:
        return self.from_cells @ (self.coefficients * gradient)

    def global_derivatives(self) -> list[np.ndarray]:
        return []

    def moved(self, change: np.ndarray, global_change: np.ndarray) -> Self:
        return replace(self, x=np.clip(self.x + change, -_WIDEST, _WIDEST))


class Tabulated(Linearised):
    """With a stored Jacobian, folded onto the unknowns. With all the padding, there are far more cells."""

    def __init__(self, model: LogConductivity, response: Response, residual: WeightedResidual) -> None:
        super().__init__(model, response, residual)
        fold = (model.from_cells @ sparse.diags_array(-model.coefficients)).astype(np.float32)
        self._table = fold @ response.sensitivities
        self._table *= residual.slope.astype(np.float32)

    def forward(self, change: np.ndarray) -> np.ndarray:
        return (change.astype(np.float32) @ self._table).astype(float)

    def backward(self, values: np.ndarray) -> np.ndarray:
        return (self._table @ self.unexplained(values).astype(np.float32)).astype(float)


@dataclass
class Roughness:
    """The `Regularisation` ½ xᵀ L x."""

    matrix: sparse.csr_array
    x: np.ndarray

    def __post_init__(self) -> None:
        self.value = float(self.x @ self.gradient()) / 2

    def gradient(self) -> np.ndarray:
        return self.matrix @ self.x

    def curvature(self, change: np.ndarray) -> np.ndarray:
        return self.matrix @ change


def lagged_laplacian(region: Region, penalty: Penalty, x: np.ndarray) -> sparse.csr_array:
    """−∇·g∇ with the penalty's diffusivity g at `x`, scaled to give `x` the roughness that g = 1 does."""
    links, volumes = region.links, region.volumes
    squares = links.shares.T @ (links.drops @ x) ** 2
    if isinstance(penalty, LeastSquares) or not squares.any():
        return links.matrix(np.ones_like(volumes))
    gradient = np.sqrt(squares / volumes)
    gamma = penalty.gamma or np.average(gradient, weights=volumes) * (
        _TV_GAMMA if isinstance(penalty, TV) else 1
    )
    diffusivity = penalty_for(penalty, float(gamma)).diffusivity(gradient)
    return links.matrix(diffusivity * squares.sum() / (diffusivity @ squares))


def inverse_of(matrix: sparse.csr_array, region: Region) -> Solve:
    """The preconditioner of the inner steps: it leaves them only what the data add to the penalty.

    It keeps the mean, which is the background's to fit. Free of any penalty, it would run away.
    """
    shift = sparse.diags_array(_SHIFT / matrix.shape[0] * matrix.diagonal())
    solve = region.poisson or factorise(matrix + shift)

    def inverse(gradient: np.ndarray) -> np.ndarray:
        change = solve(gradient - gradient.mean(axis=0))
        return change - change.mean(axis=0)

    return inverse
