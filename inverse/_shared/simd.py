"""Sixteen float32 lanes as one value inside a compiled kernel.

Numba's own vectoriser cannot keep a tile of a matrix product in registers. These intrinsics spell it out.
LLVM maps the lanes to whatever registers the processor has. Every lane takes the same operations in the same
order, so a result does not depend on its place in an array. Nothing here checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, config
from numba.core.codegen import get_host_cpu_features
from numba.extending import intrinsic, lower_builtin, models, register_jitable, register_model, type_callable

LANES = 16
_FEATURES = getattr(config, "CPU_FEATURES", None)  # a user may name another processor's
# Whether one register holds all the lanes. Numba's cache keeps the code for each processor apart.
HAS_WIDE_REGISTERS = "+avx512f" in (get_host_cpu_features() if _FEATURES is None else _FEATURES)
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)
_SHORTS = ir.VectorType(ir.IntType(16), LANES)
# The annotation hides Numba's own, which counts the typing context as an argument.
_intrinsic: Callable[[Any], Any] = intrinsic


class _Lanes(types.Type):
    """Numba's type for a vector of `LANES` float32 values."""


_lanes = _Lanes("Lanes")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))


def _address(context: Any, builder: Any, signature: Any, arguments: Any, kind: Any) -> Any:
    """Emit a pointer of the type `kind` to the element that the arguments (array, flat index) name."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.bitcast(builder.gep(data, [arguments[1]]), kind.as_pointer())


def _splat(builder: Any, value: Any) -> Any:
    """Emit a vector with `value` in every lane."""
    first = builder.insert_element(_FLOATS(ir.Undefined), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INTEGERS(None))


def _llvm_intrinsic(name: str) -> Callable[..., Any]:
    """Return a function that emits a call of the LLVM vector intrinsic `name`."""

    def call(builder: Any, *values: Any) -> Any:
        kind = ir.FunctionType(_FLOATS, [_FLOATS] * len(values))
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32")
        return builder.call(function, values)

    return call


@_intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """Load `LANES` values from the flat index `start` of a contiguous float32 or uint16 array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = _SHORTS if array.dtype == types.uint16 else _FLOATS
        values = builder.load(_address(context, builder, signature, arguments, kind), align=2)
        return values if kind is _FLOATS else builder.sitofp(builder.zext(values, _INTEGERS), _FLOATS)

    return _lanes(array, types.intp), emit


@_intrinsic
def store(_: Any, array: Any, start: Any, values: Any) -> Any:
    """Store `values` at the flat index `start` of a contiguous float32 or uint16 array.

    For uint16 the values must be in range, and are rounded down.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        kind, values = _FLOATS, arguments[2]
        if array.dtype == types.uint16:
            kind, values = _SHORTS, builder.trunc(builder.fptosi(values, _INTEGERS), _SHORTS)
        builder.store(values, _address(context, builder, signature, arguments, kind), align=2)

    return types.none(array, types.intp, _lanes), emit


@_intrinsic
def broadcast(_: Any, array: Any, index: Any) -> Any:
    """Load one element of a contiguous float32 array into every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _splat(builder, builder.load(_address(context, builder, signature, arguments, ir.FloatType())))

    return _lanes(array, types.intp), emit


@_intrinsic
def full(_: Any, value: Any) -> Any:
    """Return a vector with `value` in every lane."""
    return _lanes(types.float32), lambda _, builder, __, arguments: _splat(builder, arguments[0])


def _overload_for_lanes(function: Callable[..., Any], count: int, emit: Callable[..., Any]) -> None:
    """Make `function` compile to `emit` when it is called with `count` arguments that are all vectors."""

    def typer(a: Any, b: Any = None, c: Any = None) -> Any:
        return _lanes if [a, b, c][:count] == [_lanes] * count else None

    type_callable(function)(lambda _: typer)
    lower_builtin(function, *[_Lanes] * count)(lambda _, builder, __, arguments: emit(builder, *arguments))


@register_jitable
def aligned_zeros(size: int) -> np.ndarray:
    """Return `size` float32 zeros that start on a cache line, so that no load straddles two."""
    memory = np.zeros(size + LANES, np.float32)
    start = -np.int64(memory.ctypes.data) // memory.itemsize % LANES
    return memory[start : start + size]


def aligned(array: np.ndarray) -> np.ndarray:
    """Return a contiguous float32 copy of `array` that starts on a cache line."""
    copy = aligned_zeros(array.size).reshape(array.shape)
    copy[...] = array
    return copy


def multiply_add(a: Any, b: Any, c: Any) -> Any:
    return a * b + c


def sqrt(a: Any) -> Any:
    return a**0.5


def minimum(a: Any, b: Any) -> Any:
    return min(a, b)


def maximum(a: Any, b: Any) -> Any:
    return max(a, b)


_overload_for_lanes(operator.add, 2, ir.IRBuilder.fadd)
_overload_for_lanes(operator.sub, 2, ir.IRBuilder.fsub)
_overload_for_lanes(operator.mul, 2, ir.IRBuilder.fmul)
_overload_for_lanes(operator.truediv, 2, ir.IRBuilder.fdiv)
_overload_for_lanes(abs, 1, _llvm_intrinsic("fabs"))
_overload_for_lanes(sqrt, 1, _llvm_intrinsic("sqrt"))
_overload_for_lanes(multiply_add, 3, _llvm_intrinsic("fmuladd"))
_overload_for_lanes(minimum, 2, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
_overload_for_lanes(maximum, 2, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
