"""Model problems from the literature on gradient methods; docs/published-results.md names the sources."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._shared.checks import checked_count, checked_number
from .descent.loop import Seed
from .descent.products import symmetric_operator
from .descent.vectors import dot, norm
from .preconditioners import fast_poisson, laplacian_eigenvalues

__all__ = [
    "GravityValley", "householder", "poisson", "poisson_eigenvalues", "regularized_inverse", "two_point",
]  # fmt: skip


def poisson(
    n: int, coefficient: Callable[[np.ndarray, np.ndarray], ArrayLike] | None = None, *, shift: float = 0.0
) -> Any:
    """Build the five-point matrix of −∇·(a∇u) + shift · u on the unit square, with u = 0 on its boundary.

    The grid has n × n interior points at the spacing h = 1 / (n + 1), with x along its first axis. Each edge
    of the grid takes the harmonic mean of a along it, which is the correct mean across a jump.

    Parameters
    ----------
    n : int
        The number of interior points along each axis.
    coefficient : callable, optional
        ``coefficient(x, y)`` returns a > 0 at arrays of coordinates. The default is a = 1.
    shift : float, optional
        The multiple of the identity to add; zero or positive.

    Returns
    -------
    scipy.sparse.csr_array
        The symmetric positive definite matrix, of shape (n², n²).

    Raises
    ------
    ValueError
        If the coefficient is not positive and finite everywhere.

    References
    ----------
    .. [1] U. Ascher, K. van den Doel, H. Huang and B. Svaiter, "Gradient descent and fast artificial time
           integration", M2AN 43 (2009) 689–708. Equations (1.1) and (1.2).

    Examples
    --------
    >>> from inverse.problems import poisson
    >>> print(poisson(2).toarray())
    [[36. -9. -9.  0.]
     [-9. 36.  0. -9.]
     [-9.  0. 36. -9.]
     [ 0. -9. -9. 36.]]
    >>> poisson(15, lambda x, y: 1 + 99 * (x > 0.5)).shape
    (225, 225)
    """
    from scipy import sparse

    n = checked_count("n", n, minimum=1)
    nodes = np.arange(1, n + 1) / (n + 1)
    edge_points = (np.arange(4 * (n + 1)) + 0.5) / (4 * (n + 1))  # four points on each edge

    def sample_coefficient(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        x, y = np.meshgrid(x, y, indexing="ij")
        a = np.broadcast_to(np.asarray(1.0 if coefficient is None else coefficient(x, y), float), x.shape)
        if not np.all(np.isfinite(a) & (a > 0)):
            raise ValueError("coefficient must be positive and finite everywhere")
        return a

    on_x_edges = 1 / (1 / sample_coefficient(edge_points, nodes)).reshape(n + 1, 4, n).mean(axis=1)
    on_y_edges = 1 / (1 / sample_coefficient(nodes, edge_points)).reshape(n, n + 1, 4).mean(axis=2)
    difference = (n + 1) * (sparse.eye_array(n + 1, n) - sparse.eye_array(n + 1, n, k=-1))
    identity = sparse.eye_array(n)
    along_x, along_y = sparse.kron(difference, identity, "csr"), sparse.kron(identity, difference, "csr")
    gradient = sparse.vstack([along_x, along_y])
    weights = sparse.diags_array(np.concatenate([on_x_edges.ravel(), on_y_edges.ravel()]))
    shift = checked_number("shift", shift, allow_zero=True)
    A = gradient.T @ weights @ gradient + shift * sparse.eye_array(n * n)
    return sparse.csr_array(A).sorted_indices()


def poisson_eigenvalues(n: int) -> np.ndarray:
    """Compute the eigenvalues of ``poisson(n)`` from their closed form.

    Parameters
    ----------
    n : int
        The number of interior points along each axis.

    Returns
    -------
    ndarray
        The n² eigenvalues, in ascending order.

    Examples
    --------
    >>> from inverse.problems import poisson_eigenvalues
    >>> print(poisson_eigenvalues(2).round(3))
    [18. 36. 36. 54.]
    """
    return np.sort(laplacian_eigenvalues((checked_count("n", n, minimum=1),) * 2), axis=None)


def two_point(n: int = 1000, length: float = 11.0) -> Any:
    """Build the matrix tridiag(−1, 2, −1) / h² of −u″ in a two-point boundary value problem.

    Parameters
    ----------
    n : int, optional
        The number of unknowns.
    length : float, optional
        The length that sets the spacing, h = length / n. Both defaults are those of [1]_.

    Returns
    -------
    scipy.sparse.csr_array
        The symmetric positive definite matrix, of shape (n, n).

    References
    ----------
    .. [1] A. Friedlander, J. M. Martínez, B. Molina and M. Raydan, "Gradient method with retards and
           generalizations", SIAM J. Numer. Anal. 36 (1999) 275–289.

    Examples
    --------
    >>> from inverse.problems import two_point
    >>> print(two_point(3, length=3.0).toarray())
    [[ 2. -1.  0.]
     [-1.  2. -1.]
     [ 0. -1.  2.]]
    """
    from scipy import sparse

    h = checked_number("length", length) / checked_count("n", n, minimum=1)
    return sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr") / h**2


def householder(n: int, condition: float, rng: Seed = 0) -> Any:
    """Build a random symmetric positive definite operator with a given condition number.

    The operator is QDQᵀ, where Q is a product of three random Householder reflections [1]_. The diagonal
    matrix D holds the eigenvalues: 1, `condition`, and n − 2 drawn uniformly between them.

    Parameters
    ----------
    n : int
        The number of unknowns; at least 2.
    condition : float
        The condition number; at least 1.
    rng : int or numpy.random.Generator, optional
        The seed or generator for the eigenvalues and the reflections.

    Returns
    -------
    scipy.sparse.linalg.LinearOperator
        The operator, of shape (n, n).

    References
    ----------
    .. [1] A. Friedlander, J. M. Martínez, B. Molina and M. Raydan, "Gradient method with retards and
           generalizations", SIAM J. Numer. Anal. 36 (1999) 275–289.

    Examples
    --------
    >>> import numpy as np
    >>> from inverse.problems import householder
    >>> A = householder(5, condition=100.0)
    >>> print(round(np.linalg.cond(A @ np.eye(5))))
    100
    """
    if checked_number("condition", condition) < 1:
        raise ValueError(f"condition must be at least 1, not {condition}")
    generator = np.random.default_rng(rng)
    eigenvalues = np.r_[1, generator.uniform(1, condition, checked_count("n", n, minimum=2) - 2), condition]
    normals = [w / norm(w) for w in generator.standard_normal((3, n))]

    def reflect(v: np.ndarray, reflections: list[np.ndarray]) -> np.ndarray:
        for w in reflections:
            v = v - 2 * dot(w, v) * w
        return v

    return symmetric_operator(n, lambda v: reflect(eigenvalues * reflect(v, normals[::-1]), normals))


def regularized_inverse(n: int, beta: float = 1e-3) -> Any:
    """Build the operator L⁻² + βL, where L is ``poisson(n)``.

    This is the matrix of the normal equations for recovering the source of a Poisson problem from its
    solution, with a smoothness penalty.

    Parameters
    ----------
    n : int
        The number of interior points along each axis.
    beta : float, optional
        The weight β of the penalty; zero or positive. The default is that of [1]_.

    Returns
    -------
    scipy.sparse.linalg.LinearOperator
        The symmetric positive definite operator, of shape (n², n²).

    References
    ----------
    .. [1] K. van den Doel and U. Ascher, "The chaotic nature of faster gradient descent methods" (2011).
           Equation (15).

    Examples
    --------
    >>> import numpy as np
    >>> from inverse import solve
    >>> from inverse.problems import regularized_inverse
    >>> A = regularized_inverse(7)
    >>> print(A.shape, solve(A, np.ones(49), step="cg").converged)
    (49, 49) True
    """
    beta = checked_number("beta", beta, allow_zero=True)
    L, inverse = poisson(n), fast_poisson((n, n))
    return symmetric_operator(n * n, lambda v: inverse @ (inverse @ v) + beta * (L @ v))


class GravityValley:
    """A nonlinear fit: find the depth h(x) of a buried valley from the gravity anomaly above it.

    Minimise `value`, which is U(h) = ‖data − anomaly(h)‖² + weight · ‖h‖², from `start`. The valley is 4 km
    wide. Lengths are in km and anomalies in mGal. The data are synthetic: the anomalies of `true_depth` on a
    grid ten times finer, plus Gaussian noise.

    Parameters
    ----------
    cells : int, optional
        The number of unknowns. The depth is constant on each cell.
    stations : int, optional
        The number of evenly spaced stations at which the anomaly is measured.
    weight : float, optional
        The weight of the penalty ‖h‖².
    noise : float, optional
        The standard deviation of the noise, in mGal.
    rng : int or numpy.random.Generator, optional
        The seed or generator for the noise.

    Attributes
    ----------
    positions : ndarray
        The centres of the cells.
    stations : ndarray
        The positions of the stations.
    data : ndarray
        The noisy anomaly at each station.
    start : ndarray
        The starting point: a depth of 1 km in every cell.

    Examples
    --------
    >>> from inverse import minimize
    >>> from inverse.problems import GravityValley
    >>> valley = GravityValley(cells=10)
    >>> result = minimize(valley.value, valley.start, jac=valley.gradient, method="cg", max_iter=50)
    >>> error = result.x - valley.true_depth(valley.positions)
    >>> print(valley.data.shape, abs(error).mean() < 0.1)
    (12,) True
    """

    _WIDTH = 4.0  # km
    _G_DELTA_RHO = 6.674e-3 * -1700  # mGal per km, for a fill 1700 kg/m³ lighter than the rock

    def __init__(
        self, cells: int = 50, stations: int = 12, *, weight: float = 0.01, noise: float = 0.1, rng: Seed = 0
    ) -> None:
        self.weight = checked_number("weight", weight, allow_zero=True)
        self.positions = self._cell_centres(checked_count("cells", cells, minimum=1))
        self.stations = np.linspace(0, self._WIDTH, checked_count("stations", stations, minimum=1) + 2)[1:-1]
        self.start = np.ones(cells)
        noise = checked_number("noise", noise, allow_zero=True)
        errors = np.random.default_rng(rng).normal(0, noise, stations)
        self.data = self.anomaly(self.true_depth(self._cell_centres(10 * cells))) + errors

    def _cell_centres(self, cells: int) -> np.ndarray:
        return (np.arange(cells) + 0.5) * self._WIDTH / cells

    def _edge_offsets(self, cells: int) -> np.ndarray:
        """Return the horizontal offset from each station (rows) to each cell edge (columns)."""
        return np.linspace(0, self._WIDTH, cells + 1) - self.stations[:, None]

    def true_depth(self, x: np.ndarray) -> np.ndarray:
        """Return the depth at `x` of the asymmetric valley, about 1 km deep, that produced the data."""
        t = x / self._WIDTH
        return np.sin(np.pi * t) * (0.6 + 0.7 * t)

    def anomaly(self, h: np.ndarray) -> np.ndarray:
        """Return the anomaly GΔρ ∫ ln(1 + h² / (x − xⱼ)²) dx at each station xⱼ, for the depths `h`.

        The integral is exact for a depth that is constant on each cell. A negative depth counts with the
        opposite sign, because U would otherwise have a kink at h = 0.
        """
        from scipy.special import xlogy

        def antiderivative(u: np.ndarray) -> np.ndarray:
            return np.sign(h) * (xlogy(u, u**2 + h**2) - xlogy(u, u**2)) + 2 * h * np.arctan2(u, abs(h))

        u = self._edge_offsets(h.size)
        return self._G_DELTA_RHO * (antiderivative(u[:, 1:]) - antiderivative(u[:, :-1])).sum(axis=1)

    def value(self, h: np.ndarray) -> float:
        """Return the objective U for the depths `h`."""
        misfit = self.data - self.anomaly(h)
        return dot(misfit, misfit) + self.weight * dot(h, h)

    def gradient(self, h: np.ndarray) -> np.ndarray:
        """Return ∇U = −2Dᵀ(data − anomaly) + 2 · weight · h, where D is the Jacobian of `anomaly`."""
        u = self._edge_offsets(h.size)
        angles = np.arctan2(u[:, 1:], abs(h)) - np.arctan2(u[:, :-1], abs(h))
        D = 2 * self._G_DELTA_RHO * angles
        return -2 * np.einsum("ji,j->i", D, self.data - self.anomaly(h)) + 2 * self.weight * h
