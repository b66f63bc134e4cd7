"""The smooth model: the logarithm of the conductivity at every node, with a penalty on its gradient."""

from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np
from scipy import sparse

from ...gauss_newton import Linearised, WeightedResidual
from ...penalties import TV, LeastSquares, Penalty, penalty_for
from ..forward import GroundResponse, Response
from ..forward.network import ImagedRegion, Solve, factorise

_MAX_LOG_CONTRAST = 14.0  # a factor of a million; more would only make the matrix ill-conditioned
_TV_GAMMA_SHARE = 0.1  # TV's default γ as a share of the mean gradient, which is Huber's default γ
_DIAGONAL_SHIFT = 1e-3  # makes the Laplacian invertible; roughly a share of its lowest non-zero eigenvalue


@dataclass
class LogConductivity:
    """A `Parametrisation` whose `coefficients` are exp(each cell's mean of `x`)."""

    to_cells: sparse.csr_array
    from_cells: sparse.csr_array  # the transpose of `to_cells`
    x: np.ndarray

    def __post_init__(self) -> None:
        self.coefficients = np.exp(self.to_cells @ self.x)

    def derivative(self, change: np.ndarray) -> np.ndarray:
        return self.coefficients * (self.to_cells @ change)

    def adjoint(self, gradient: np.ndarray) -> np.ndarray:
        return self.from_cells @ (self.coefficients * gradient)

    def global_derivatives(self) -> list[np.ndarray]:
        return []

    def moved(self, change: np.ndarray, global_change: np.ndarray) -> Self:
        return replace(self, x=np.clip(self.x + change, -_MAX_LOG_CONTRAST, _MAX_LOG_CONTRAST))


class StoredJacobian(Linearised):
    """A linearisation that stores the Jacobian with respect to the unknowns.

    That is much smaller than the Jacobian with respect to the cells, most of which are padding.
    """

    def __init__(self, model: LogConductivity, response: Response, residual: WeightedResidual) -> None:
        super().__init__(model, response, residual)
        to_unknowns = (model.from_cells @ sparse.diags_array(-model.coefficients)).astype(np.float32)
        self._jacobian = to_unknowns @ cast(GroundResponse, response).sensitivities
        self._jacobian *= residual.slope.astype(np.float32)

    def forward(self, change: np.ndarray) -> np.ndarray:
        return (change.astype(np.float32) @ self._jacobian).astype(float)

    def backward(self, values: np.ndarray) -> np.ndarray:
        return (self._jacobian @ self.unexplained(values).astype(np.float32)).astype(float)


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


def lagged_laplacian(region: ImagedRegion, penalty: Penalty, x: np.ndarray) -> sparse.csr_array:
    """Return the matrix of −∇·g∇, where g is the penalty's diffusivity at `x`.

    The matrix is scaled so that `x` has the same roughness as with g = 1.
    """
    network, volumes = region.gradient_network, region.volumes
    squares = network.to_conductances.T @ (network.to_voltages @ x) ** 2
    if isinstance(penalty, LeastSquares) or not squares.any():
        return network.matrix(np.ones_like(volumes))
    gradient = np.sqrt(squares / volumes)
    gamma = penalty.gamma or np.average(gradient, weights=volumes) * (
        _TV_GAMMA_SHARE if isinstance(penalty, TV) else 1
    )
    diffusivity = penalty_for(penalty, float(gamma)).diffusivity(gradient)
    return network.matrix(diffusivity * squares.sum() / (diffusivity @ squares))


def laplacian_preconditioner(matrix: sparse.csr_array, region: ImagedRegion) -> Solve:
    """Return the inverse of the penalty's matrix, as a preconditioner for the inner steps.

    The inner steps then have to resolve only what the data add to the penalty. The preconditioner leaves the
    mean unchanged: the fitted background accounts for the mean, which has no penalty and would run away.
    """
    shift = sparse.diags_array(_DIAGONAL_SHIFT / matrix.shape[0] * matrix.diagonal())
    solve = region.poisson or factorise(matrix + shift)

    def inverse(gradient: np.ndarray) -> np.ndarray:
        change = solve(gradient - gradient.mean(axis=0))
        return change - change.mean(axis=0)

    return inverse
