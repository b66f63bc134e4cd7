"""Accept a user's operator: wrap a matrix or a SciPy or PyLops operator, and check its shapes and adjoint."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .base import Array, FunctionPair, Operator, Shape, as_shape
from .radon import Radon

ADJOINT_TOLERANCE = 1e-3  # far above single precision's rounding, and below what would spoil the solves


def as_operator(
    operator: Any,
    input_shape: Sequence[int] | None = None,
    output_shape: Sequence[int] | None = None,
    *,
    allow_complex: bool = False,
) -> Operator:
    """Wrap a matrix, a SciPy `LinearOperator` or a PyLops operator as an `Operator`.

    Those act on flat vectors, and the two shapes say how the vectors are reshaped into arrays. A shape that
    is not given is taken from a PyLops operator's `dims` or `dimsd`, or else from the other shape if the
    operator is square. Otherwise it stays flat.

    Parameters
    ----------
    operator : ndarray, sparse matrix, linear operator or Operator
        The linear map. An `Operator` is returned unchanged, whatever the shapes.
    input_shape : sequence of int, optional
        The shape of the arrays that the result takes.
    output_shape : sequence of int, optional
        The shape of the arrays that the result returns.
    allow_complex : bool, optional
        Whether to accept complex entries.

    Returns
    -------
    Operator
        The same map, on arrays of those shapes.

    Raises
    ------
    TypeError
        If `operator` is none of the kinds above, or is complex and that is not allowed.
    ValueError
        If a shape does not match the size of the operator.

    Examples
    --------
    >>> import numpy as np
    >>> from inverse.operators import as_operator
    >>> total = as_operator(np.ones((1, 6)), input_shape=(2, 3))
    >>> total.input_shape, total.output_shape
    ((2, 3), (1,))
    >>> print(total @ np.ones((2, 3)))
    [6.]
    """
    if isinstance(operator, Operator):
        return operator
    from scipy.sparse.linalg import aslinearoperator

    try:
        matrix = aslinearoperator(operator)
    except (TypeError, ValueError):
        raise TypeError(
            "operator must be an Operator, a matrix, or a SciPy or PyLops linear operator, "
            f"not {type(operator).__name__}"
        ) from None
    is_complex = np.dtype(matrix.dtype).kind == "c"
    if is_complex and not allow_complex:
        raise TypeError("operator must be real, not complex, unless you give allow_complex=True")
    rows, columns = matrix.shape

    def fold(given: Sequence[int] | None, own: str, other: Sequence[int] | None, n: int) -> Shape:
        """Choose a shape for `n` values: `given`, or the operator's attribute `own`, or `other`, or flat."""
        if given is None:
            given = getattr(operator, own, (n,))
            if len(given) == 1 and rows == columns and other is not None:
                given = other
        if math.prod(as_shape(given)) != n:
            raise ValueError(f"a {rows}×{columns} operator does not fit shape {as_shape(given)}")
        return as_shape(given)

    return FunctionPair(
        lambda x: matrix.matvec(x.ravel()),
        lambda y: matrix.rmatvec(y.ravel()),
        fold(input_shape, "dims", output_shape, columns),
        fold(output_shape, "dimsd", input_shape, rows),
        is_complex,
    )


def operator_for_data(operator: Any, shape: Sequence[int] | None, data_shape: Shape) -> Operator:
    """Return `operator` as an `Operator` that gives `data_shape`, and takes `shape` if that is known."""
    checked = as_operator(operator, shape, data_shape, allow_complex=True)
    if checked.output_shape != data_shape:
        is_other_width = isinstance(checked, Radon) and checked.output_shape[-1:] == data_shape[-1:]
        hint = "; make it with the same circle= as the sinogram" if is_other_width else ""
        raise ValueError(f"the operator gives shape {checked.output_shape}, but data has {data_shape}{hint}")
    if shape is not None and as_shape(shape) != checked.input_shape:
        raise ValueError(f"shape is {as_shape(shape)}, but the operator takes {checked.input_shape}")
    return checked


def in_two_parts(operator: Operator) -> Operator:
    """Return a complex operator as a real one, whose output has a last axis for its two parts."""

    def forward(x: Array) -> Array:
        y = operator.forward(x)
        return np.stack([y.real, y.imag], -1)

    def adjoint(y: Array) -> Array:
        return np.ascontiguousarray(operator.adjoint(y[..., 0] + 1j * y[..., 1]).real)

    return FunctionPair(forward, adjoint, operator.input_shape, (*operator.output_shape, 2))


def adjoint_test(operator: Any, *, tol: float = 1e-6, rng: Any = 0) -> float:
    """Check an operator's adjoint, by testing that ⟨Ax, y⟩ = ⟨x, Aᵀy⟩ for random x and y.

    Parameters
    ----------
    operator : Operator, ndarray, sparse matrix or linear operator
        The operator to check, in any form that `as_operator` takes.
    tol : float, optional
        The largest relative difference between the two inner products that passes.
    rng : int or numpy.random.Generator, optional
        The seed or generator for x and y.

    Returns
    -------
    float
        The relative difference between the two inner products.

    Raises
    ------
    ValueError
        If the difference exceeds `tol`.

    Examples
    --------
    >>> import numpy as np
    >>> from inverse.operators import Blur, adjoint_test
    >>> adjoint_test(Blur(np.ones((3, 3)) / 9, (8, 8))) < 1e-12
    True
    """
    return check_adjoint(as_operator(operator, allow_complex=True), tol, np.random.default_rng(rng), float)


def check_adjoint(operator: Operator, tol: float, rng: np.random.Generator, dtype: type) -> float:
    """Do the work of `adjoint_test`, on arrays whose real parts have the type `dtype`."""

    def noise(shape: Shape) -> Array:
        values = rng.standard_normal(shape, dtype)
        return values + 1j * rng.standard_normal(shape, dtype) if operator.is_complex else values

    x = noise(operator.input_shape)
    forward = operator.forward(x)
    # Including Ax in y keeps both products far from zero, so the ratio measures only the adjoint's error.
    y = forward + np.sqrt(np.mean(np.abs(forward) ** 2)) * noise(operator.output_shape)
    left, right = np.vdot(forward, y), np.vdot(x, operator.adjoint(y))
    error = float(abs(left - right) / max(abs(left), abs(right), np.finfo(float).tiny))
    if not error <= tol:
        raise ValueError(f"the operator's adjoint is wrong: <Ax, y> = {left:.9g}, but <x, A'y> = {right:.9g}")
    return error
