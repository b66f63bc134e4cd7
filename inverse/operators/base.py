"""The `Operator` base class, the simplest operators, and products of operators."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

Array = NDArray[Any]
Shape = tuple[int, ...]


def as_shape(shape: int | Sequence[int], name: str = "shape") -> Shape:
    """Return `shape` as a tuple, after checking that it holds positive integers."""
    lengths = np.atleast_1d(np.asarray(shape))
    if lengths.ndim != 1 or (lengths.size and lengths.dtype.kind not in "iu") or (lengths < 1).any():
        raise ValueError(f"{name} must be positive whole numbers, not {shape!r}")
    return tuple(lengths.tolist())


def checked_mask(name: str, values: ArrayLike) -> Array:
    """Return a boolean copy of `values`, after checking that this loses nothing."""
    mask = np.array(values, dtype=bool)
    if not np.array_equal(mask, values):
        raise ValueError(f"{name} must hold only True and False, or 1 and 0")
    return mask


def by_parts(operator: Operator, apply: Callable[[Array], Array], x: Array) -> Array:
    """Call `apply`, which is `operator`'s map or adjoint. A real one takes a complex `x` in two parts."""
    if operator.is_complex or x.dtype.kind != "c":
        return apply(x)
    return apply(np.ascontiguousarray(x.real)) + 1j * apply(np.ascontiguousarray(x.imag))


class Operator(ABC):
    """The base class of linear maps from arrays of one shape to arrays of another.

    ``A @ x`` applies the operator, ``A.T @ y`` applies its adjoint, and ``A @ B`` is the product that applies
    B first. ``2 * A`` and ``A / 2`` are its multiples. A subclass sets the two shapes and defines `forward`
    and `adjoint`.

    Attributes
    ----------
    input_shape : tuple of int
        The shape of the arrays that the operator takes.
    output_shape : tuple of int
        The shape of the arrays that it returns.
    is_complex : bool
        Whether it has complex entries. `forward` and `adjoint` must then take complex arrays too, and the
        adjoint is the conjugate transpose. Otherwise they are only given real ones.

    Examples
    --------
    >>> import numpy as np
    >>> from inverse.operators import Operator
    >>> class PairSums(Operator):
    ...     input_shape, output_shape = (4,), (2,)
    ...     def forward(self, x):
    ...         return x[::2] + x[1::2]
    ...     def adjoint(self, y):
    ...         return np.repeat(y, 2)
    >>> A = PairSums()
    >>> print(A @ [1, 2, 3, 4], A.T @ [1, 2])
    [3. 7.] [1. 1. 2. 2.]
    """

    input_shape: Shape
    output_shape: Shape
    is_complex: bool = False

    @abstractmethod
    def forward(self, x: Array) -> Array:
        """Return Ax for a floating-point array of `input_shape`, leaving x as it is."""

    @abstractmethod
    def adjoint(self, y: Array) -> Array:
        """Return Aᵀy for a floating-point array of `output_shape`, leaving y as it is."""

    def squared_response(self, shape: Shape) -> Array | None:
        """Return the squared frequency response on the `rfftn` grid of `shape`, or None if there is none.

        For an operator that has one, `tikhonov` can use the circulant preconditioner and choose β from the
        data's spectrum.
        """
        return None

    def constant_response(self) -> float:
        """Return the signed gain for a constant input. It is used only if there is a `squared_response`."""
        return 1.0

    @property
    def T(self) -> Operator:
        """The adjoint, as an operator."""
        return FunctionPair(self.adjoint, self.forward, self.output_shape, self.input_shape, self.is_complex)

    @overload
    def __matmul__(self, other: Operator) -> Operator: ...
    @overload
    def __matmul__(self, other: ArrayLike) -> Array: ...
    def __matmul__(self, other: Any) -> Operator | Array:
        if isinstance(other, Operator):
            return Product(self, other)
        if hasattr(other, "rmatvec") or hasattr(other, "tocsr"):
            from .adapters import as_operator  # imported late, because that module imports this one

            return Product(self, as_operator(other, output_shape=self.input_shape, allow_complex=True))
        x = np.asarray(other)
        if x.dtype.kind not in "biufc":
            raise TypeError(f"the operator takes numbers, not {x.dtype}")
        if x.shape != self.input_shape:
            raise ValueError(f"the operator takes shape {self.input_shape}, not {x.shape}")
        if x.dtype not in (np.float32, np.complex64):
            x = x.astype(complex if x.dtype.kind == "c" else float)
        return by_parts(self, self.forward, x)

    def __mul__(self, factor: complex) -> Operator:
        if not isinstance(factor, int | float | complex | np.number):
            return NotImplemented
        return Product(_Gain(factor, self.output_shape), self)

    __rmul__ = __mul__

    def __truediv__(self, divisor: complex) -> Operator:
        return self * (1 / divisor)

    def to_scipy(self) -> LinearOperator:
        """Return the operator as a `LinearOperator` on flattened arrays, for SciPy's solvers and PyLops."""
        from scipy.sparse.linalg import LinearOperator

        return LinearOperator(
            (math.prod(self.output_shape), math.prod(self.input_shape)),
            matvec=lambda x: (self @ x.reshape(self.input_shape)).ravel(),
            rmatvec=lambda y: (self.T @ y.reshape(self.output_shape)).ravel(),
            dtype=complex if self.is_complex else float,
        )

    def __repr__(self) -> str:
        return f"<{type(self).__name__.lstrip('_')} {self.input_shape} -> {self.output_shape}>"


class Identity(Operator):
    """The operator that returns its input unchanged.

    Parameters
    ----------
    shape : int or sequence of int
        The shape of the input and of the output.

    Examples
    --------
    >>> from inverse.operators import Identity
    >>> print(Identity(3) @ [1, 2, 3])
    [1. 2. 3.]
    """

    def __init__(self, shape: int | Sequence[int]) -> None:
        self.input_shape = self.output_shape = as_shape(shape)

    def forward(self, x: Array) -> Array:
        """Return `x` itself, without a copy."""
        return x

    def adjoint(self, y: Array) -> Array:
        """Return `y` itself, without a copy."""
        return y

    def squared_response(self, shape: Shape) -> Array:
        """Return ones on the `rfftn` grid of `shape`."""
        return np.ones((*shape[:-1], shape[-1] // 2 + 1))


class Mask(Identity):
    """The operator that keeps some samples and sets the others to zero.

    Parameters
    ----------
    keep : array_like of bool
        True (or 1) at the samples to keep. Its shape is that of the input and of the output.

    Raises
    ------
    ValueError
        If `keep` holds anything but True and False, or 1 and 0.

    Examples
    --------
    >>> from inverse.operators import Mask
    >>> print(Mask([True, False, True]) @ [1, 2, 3])
    [1. 0. 3.]
    """

    def __init__(self, keep: ArrayLike) -> None:
        self.keep = checked_mask("keep", keep)
        super().__init__(self.keep.shape)

    def forward(self, x: Array) -> Array:
        """Return a copy of `x` with zeros where `keep` is false."""
        return np.where(self.keep, x, 0)

    def adjoint(self, y: Array) -> Array:
        """Apply the mask to `y`, since a mask is its own adjoint."""
        return self.forward(y)


class _Gain(Operator):
    """Multiplication by a number."""

    def __init__(self, factor: complex, shape: Shape) -> None:
        self.is_complex = np.iscomplexobj(factor)
        self._factor = complex(factor) if self.is_complex else float(factor.real)  # These keep float32.
        self.input_shape = self.output_shape = shape

    def forward(self, x: Array) -> Array:
        return self._factor * x

    def adjoint(self, y: Array) -> Array:
        return self._factor.conjugate() * y


class Product(Operator):
    """A product of operators. The last of its `factors` is applied first."""

    def __init__(self, left: Operator, right: Operator) -> None:
        if left.input_shape != right.output_shape:
            raise ValueError(f"cannot compose {left} with {right}: the shapes do not meet")
        self.factors: list[Operator] = [*factors_of(left), *factors_of(right)]
        self.input_shape, self.output_shape = right.input_shape, left.output_shape
        self.is_complex = left.is_complex or right.is_complex

    def forward(self, x: Array) -> Array:
        for factor in reversed(self.factors):
            x = by_parts(factor, factor.forward, x)
        return x

    def adjoint(self, y: Array) -> Array:
        for factor in self.factors:
            y = by_parts(factor, factor.adjoint, y)
        return y

    def squared_response(self, shape: Shape) -> Array | None:
        powers: list[Any] = [factor.squared_response(shape) for factor in self.factors]
        return None if any(power is None for power in powers) else math.prod(powers, start=np.ones(()))

    def constant_response(self) -> float:
        return math.prod(factor.constant_response() for factor in self.factors)


def factors_of(operator: Operator) -> list[Operator]:
    """Return the factors of a product, or a list of just `operator` if it is not one."""
    return operator.factors if isinstance(operator, Product) else [operator]


@dataclass(eq=False, repr=False)
class FunctionPair(Operator):
    """An operator given by two functions, which may return flat arrays."""

    _forward: Callable[[Array], Array]
    _adjoint: Callable[[Array], Array]
    input_shape: Shape
    output_shape: Shape
    is_complex: bool = False

    def forward(self, x: Array) -> Array:
        return np.reshape(self._forward(x), self.output_shape)

    def adjoint(self, y: Array) -> Array:
        return np.reshape(self._adjoint(y), self.input_shape)


_Pair = FunctionPair  # the name in pickles from earlier releases
