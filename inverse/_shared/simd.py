"""Sixteen float32 lanes as one value inside a compiled kernel.

Numba's own vectoriser gives up on most loops that are short or nested. These intrinsics spell it out.
LLVM maps the lanes to whatever registers the processor has. Every lane takes the same operations in the same
order, so a result does not depend on its place in an array. Nothing here checks bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils, config
from numba.core.codegen import get_host_cpu_features
from numba.extending import lower_builtin, models, register_model, type_callable
from numpy.typing import DTypeLike

LANES = 16
_CACHE_LINE = 64  # bytes
# A user may name another processor's features. Numba's cache keeps the code for each processor apart.
_NAMED_FEATURES = getattr(config, "CPU_FEATURES", None)
FEATURES = (get_host_cpu_features() if _NAMED_FEATURES is None else _NAMED_FEATURES).split(",")
_FLOATS = ir.VectorType(ir.FloatType(), LANES)
_INTEGERS = ir.VectorType(ir.IntType(32), LANES)
# Adding this rounds a float32 to a whole number, which its lowest bits then hold.
_ROUNDING_OFFSET = 1.5 * 2**23
# The annotation hides Numba's own, which counts the typing context as an argument.
intrinsic: Callable[[Any], Any] = extending.intrinsic


class _Lanes(types.Type):
    """Numba's type for a vector of `LANES` float32 values."""


_lanes = _Lanes("Lanes")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))


def element_pointer(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    """Emit a pointer to the element with this flat `index`."""
    return builder.gep(context.make_array(array_type)(context, builder, array).data, [index])


def _lanes_pointer(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, Any]:
    """Emit a pointer to the values that the arguments (array, flat index) name. Return their type too."""
    builder.function.attributes.add("optsize")  # Unrolling such loops gains little, and is slow to compile.
    kind = ir.VectorType(context.get_data_type(signature.args[0].dtype), LANES)
    pointer = element_pointer(context, builder, signature.args[0], *arguments[:2])
    return builder.bitcast(pointer, kind.as_pointer()), kind


def splat(builder: Any, value: Any) -> Any:
    """Emit a vector with `value` in every lane."""
    vector = ir.VectorType(value.type, LANES)(ir.Undefined)
    first = builder.insert_element(vector, value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _INTEGERS(None))


def selected(builder: Any, first: Any, second: Any, lanes: range) -> Any:
    """Emit a vector of these `lanes` of two vectors, laid end to end."""
    return builder.shuffle_vector(first, second, ir.VectorType(ir.IntType(32), len(lanes))(list(lanes)))


def joined(builder: Any, vectors: list[Any]) -> Any:
    """Emit the concatenation of `vectors`, whose number is a power of two."""
    while len(vectors) > 1:
        lanes = range(2 * vectors[0].type.count)
        vectors = [selected(builder, low, high, lanes) for low, high in zip(vectors[::2], vectors[1::2])]
    return vectors[0]


def call_llvm(builder: Any, name: str, result_type: Any, *values: Any) -> Any:
    """Emit a call of one of LLVM's own functions."""
    kind = ir.FunctionType(result_type, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _llvm_intrinsic(name: str) -> Callable[..., Any]:
    """Return a function that emits a call of the LLVM vector intrinsic `name`."""
    return lambda builder, *values: call_llvm(builder, f"llvm.{name}.v{LANES}f32", _FLOATS, *values)


@intrinsic
def load(_: Any, array: Any, start: Any) -> Any:
    """Load `LANES` values from the flat index `start` of a contiguous float32, int32 or int16 array."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer, kind = _lanes_pointer(context, builder, signature, arguments)
        values = builder.load(pointer, align=2)
        return values if kind == _FLOATS else builder.sitofp(values, _FLOATS)

    return _lanes(array, types.intp), emit


@intrinsic
def store(_: Any, array: Any, start: Any, values: Any) -> Any:
    """Store `values` at the flat index `start` of a contiguous float32 or int16 array.

    For int16 the values must be in range, and are rounded to the nearest.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        (pointer, kind), values = _lanes_pointer(context, builder, signature, arguments), arguments[2]
        if kind != _FLOATS:
            rounded = builder.fadd(values, _FLOATS(_ROUNDING_OFFSET))
            values = builder.trunc(builder.bitcast(rounded, _INTEGERS), kind)
        builder.store(values, pointer, align=2)

    return types.none(array, types.intp, _lanes), emit


@intrinsic
def load_runs(_: Any, array: Any, start: Any, length: Any, pitch: Any) -> Any:
    """Fill the lanes from a float32 array with runs of `length` values, 2 or 4, that start `pitch` apart."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        _, start, length, pitch = arguments
        first = element_pointer(context, builder, array, arguments[0], start)

        def runs_of(count: int) -> Any:
            run = ir.VectorType(ir.FloatType(), count).as_pointer()
            starts = [builder.gep(first, [builder.mul(pitch, pitch.type(i))]) for i in range(LANES // count)]
            return joined(builder, [builder.load(builder.bitcast(at, run), align=4) for at in starts])

        result = cgutils.alloca_once(builder, _FLOATS)
        with builder.if_else(builder.icmp_signed("==", length, length.type(2))) as branches:
            for branch, count in zip(branches, (2, 4)):
                with branch:
                    builder.store(runs_of(count), result)
        return builder.load(result)

    return _lanes(array, types.intp, types.intp, types.intp), emit


@intrinsic
def broadcast(_: Any, array: Any, index: Any) -> Any:
    """Load one element of a contiguous float32 array into every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return splat(builder, builder.load(element_pointer(context, builder, array, *arguments)))

    return _lanes(array, types.intp), emit


@intrinsic
def full(_: Any, value: Any) -> Any:
    """Return a vector with `value` in every lane."""
    return _lanes(types.float32), lambda _, builder, __, arguments: splat(builder, arguments[0])


def _overload_for_lanes(function: Callable[..., Any], count: int, emit: Callable[..., Any]) -> None:
    """Make `function` compile to `emit` when it is called with `count` arguments that are all vectors."""

    def typer(a: Any, b: Any = None, c: Any = None) -> Any:
        return _lanes if [a, b, c][:count] == [_lanes] * count else None

    type_callable(function)(lambda _: typer)
    lower_builtin(function, *[_Lanes] * count)(lambda _, builder, __, arguments: emit(builder, *arguments))


def aligned_zeros(size: int, dtype: DTypeLike = np.float32) -> np.ndarray:
    """Return `size` zeros that start on a cache line, so that no load straddles two."""
    memory = np.zeros(size + _CACHE_LINE, dtype)
    start = -memory.ctypes.data % _CACHE_LINE // memory.itemsize
    return memory[start : start + size]


def aligned(array: np.ndarray, dtype: DTypeLike = np.float32) -> np.ndarray:
    """Return a contiguous copy of `array` that starts on a cache line."""
    copy = aligned_zeros(array.size, dtype).reshape(array.shape)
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
