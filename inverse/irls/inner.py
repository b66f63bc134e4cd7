"""Preconditioners for the inner systems AᵀWA − div(faces·∇)."""

from collections.abc import Callable

import numpy as np

from ..descent.linear import Product
from ..fidelity import Fidelity
from ..operators.multigrid import VCycle
from ..operators.stencil import Stencil
from ..penalties import TV, LeastSquares, Penalty
from .circulant import Circulant

PRECONDITIONERS = ("auto", "banded", "multigrid", "circulant", "jacobi", "none")
NEARLY_ALL = 0.99  # of the data: with fewer, the holes count in the choice of a solver and of β
_STIFF = 30  # β over the data's weight, from which smoothing reaches too far for Jacobi's local steps
# Inner steps: so many at first, one more for each so many outer steps, and the most. Tuned for speed.
_CIRCULANT_STEPS, _MULTIGRID_STEPS, _OTHER_STEPS = (3, 8, 23), (2, 10, 10), (3, 1, 30)


def jacobi(matrix: Stencil) -> Product:
    inverse = 1 / matrix.diagonal()
    return lambda r: inverse * r


def banded(matrix: Stencil) -> Product:
    """The exact inverse of a tridiagonal `matrix`."""
    from scipy.linalg import lapack

    if matrix.space == (1,):
        return jacobi(matrix)
    beside = -matrix.faces[0, :-1].astype(float)
    # Summed afresh in double precision, and raised a little, so that rounding cannot make a pivot vanish.
    diagonals = Stencil(matrix.faces.astype(float), matrix.mass).diagonal() * (1 + 1e-14)
    factors = [lapack.dpttrf(diagonal, beside)[:2] for diagonal in diagonals]
    return lambda r: np.array(
        [lapack.dpttrs(*factors[c % len(factors)], channel)[0] for c, channel in enumerate(r)], r.dtype
    )


def fastest(term: Fidelity, penalty: Penalty, beta: float) -> str:
    """The preconditioner that measures fastest on problems of this kind."""
    signal = len(term.operator.input_shape) == 1
    if term.is_convolution and not term.is_diagonal and not (signal and isinstance(penalty, TV)):
        return "circulant"
    if signal:
        return "banded"
    stiff = isinstance(penalty, LeastSquares) and beta > _STIFF * np.mean(term.mass)
    inpainting = term.is_diagonal and term.count < NEARLY_ALL * term.data.size
    return "multigrid" if stiff or inpainting else "jacobi"


class Preconditioner:
    """Builds the preconditioner called `name` for each inner system of one problem."""

    def __init__(self, name: str, term: Fidelity, scales: np.ndarray) -> None:
        if name == "banded" and len(scales) != 1:
            raise ValueError("the preconditioner 'banded' is for signals, not for images or volumes")
        if name == "circulant" and not term.is_convolution:
            raise ValueError("the preconditioner 'circulant' needs an operator made of blurs and masks")
        self.name, self._term, self._scales = name, term, scales
        self.circulant = Circulant(term, scales) if name == "circulant" else None

    def steps(self, outer: int) -> int:
        """How many inner steps pay. The early weights are about to change, so the early solves are rough."""
        schedule = _MULTIGRID_STEPS if self.name == "multigrid" and self._term.is_diagonal else _OTHER_STEPS
        first, every, most = _CIRCULANT_STEPS if self.name == "circulant" else schedule
        return min(first + outer // every, most)

    def __call__(self, faces: np.ndarray, typical: Callable[[], float], margins: bool) -> Product | None:
        """`typical()` is a representative conductance, at unit spacing. `margins` is for `Circulant`."""
        if self.circulant is not None:
            return self.circulant(faces, typical(), margins)
        if self.name == "none":
            return None
        matrix = Stencil(faces, self._term.mass)
        if self.name == "multigrid":
            return VCycle(matrix, self._scales)
        return banded(matrix) if self.name == "banded" else jacobi(matrix)
