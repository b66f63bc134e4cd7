"""The product of small matrices inside a compiled kernel, in float32 or in 16-bit integers.

The sums of a tile of the result stay in registers. Integers take half the time on x86, where one instruction
multiplies two pairs and adds them. Their sums are exact, and so the same on every processor.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from .simd import FEATURES, LANES, aligned, call_llvm, element_pointer, intrinsic, joined, selected, splat

SHORT_MAX = 2**15 - 1
TILE_ROWS = 6
# A panel is `LANES` columns. Six rows of one panel fill the registers, unless a register holds all the lanes.
_TILE_PANELS = 4 if "+avx512f" in FEATURES else 1
# The instruction that multiplies pairs and adds them, for each feature of x86, and its number of sums.
_PAIR_INSTRUCTIONS = {
    "+avx512bw": ("llvm.x86.avx512.pmaddw.d.512", 16),
    "+avx2": ("llvm.x86.avx2.pmadd.wd", 8),
    "+sse2": ("llvm.x86.sse2.pmadd.wd", 4),
}
_INT32, _INDEX = ir.IntType(32), ir.IntType(64)
_SUMS, _SHORTS = ir.VectorType(_INT32, LANES), ir.VectorType(ir.IntType(16), 2 * LANES)


def packed_floats(matrix: np.ndarray) -> np.ndarray:
    """Lay a matrix out as the `b` of `multiply`. Its columns must be a multiple of `LANES`."""
    return aligned(matrix.reshape(len(matrix), -1, LANES).swapaxes(0, 1)).ravel()


def packed_shorts(matrix: np.ndarray) -> np.ndarray:
    """Do the same for 16-bit integers, in which two rows make one step of the product."""
    return aligned(matrix.reshape(len(matrix) // 2, 2, -1, LANES).transpose(2, 0, 3, 1), np.int16).ravel()


def largest_scales(matrix: np.ndarray, *, signed: bool) -> np.ndarray:
    """Return the factors by which to multiply the columns of `b` before it is rounded to 16 bits.

    No sum can then overflow, whatever `a` holds. Unless `a` is `signed`, it must not be negative.
    """
    rising, falling = matrix.clip(min=0).sum(axis=0), (-matrix).clip(min=0).sum(axis=0)
    reach = rising + falling if signed else np.maximum(rising, falling)
    room = 2**31 // SHORT_MAX - len(matrix)  # Rounding may add up to 1 to each element.
    return 1 / np.maximum(np.maximum(reach / room, np.abs(matrix).max(axis=0) / (SHORT_MAX - 1)), 1e-12)


def _add_pair_products(builder: Any, total: Any, pair: Any, b: Any) -> Any:
    """Emit total + a₀b₀ + a₁b₁, where `pair` points to a₀ and a₁, and each lane of `b` holds two integers."""
    b = builder.bitcast(b, _SHORTS)
    for feature, (name, count) in _PAIR_INSTRUCTIONS.items():
        if feature in FEATURES:
            a = builder.bitcast(splat(builder, builder.load(pair)), _SHORTS)
            runs = [range(start, start + 2 * count) for start in range(0, 2 * LANES, 2 * count)]
            factors = [[selected(builder, x, x, run) for x in (a, b)] for run in runs]
            sums = [call_llvm(builder, name, ir.VectorType(_INT32, count), *both) for both in factors]
            return builder.add(total, joined(builder, sums))
    # On ARM, each of these two becomes one instruction that widens, multiplies and adds.
    for half in 0, 1:
        a = builder.load(builder.gep(builder.bitcast(pair, _SHORTS.element.as_pointer()), [_INDEX(half)]))
        both = splat(builder, a), selected(builder, b, b, range(half, 2 * LANES, 2))
        total = builder.add(total, builder.mul(*(builder.sext(x, _SUMS) for x in both)))
    return total


def _add_float_products(builder: Any, total: Any, a: Any, b: Any) -> Any:
    """Emit total + ab, where `a` points to one float."""
    return call_llvm(builder, f"llvm.fmuladd.v{LANES}f32", b.type, splat(builder, builder.load(a)), b, total)


def _emit_tile(builder: Any, rows: list[Any], offsets: Any, depth: Any, panels: list[Any]) -> list[list[Any]]:
    """Emit the loop over one tile, from pointers to `rows` of `a` and `panels` of `b`. Return its sums."""
    kind = panels[0].type.pointee
    add_products = _add_pair_products if kind == _SUMS else _add_float_products
    sums = [[cgutils.alloca_once_value(builder, kind(None)) for _ in panels] for _ in rows]
    with cgutils.for_range(builder, depth) as step:
        offset = builder.load(builder.gep(offsets, [step.index]))
        weights = [builder.load(builder.gep(panel, [step.index]), align=4) for panel in panels]
        for row, row_sums in zip(rows, sums):
            for weight, slot in zip(weights, row_sums):
                builder.store(
                    add_products(builder, builder.load(slot), builder.gep(row, [offset]), weight), slot
                )
    return [[builder.load(slot) for slot in row_sums] for row_sums in sums]


def _product_function(module: Any, element: Any) -> Any:
    """Return the LLVM function behind `multiply`, whose `element` is a float or a pair of integers."""
    name, vector = f"multiply_{element}", ir.VectorType(element, LANES).as_pointer()
    if name in module.globals:
        return module.globals[name]
    arguments = element.as_pointer(), _INDEX, _INDEX.as_pointer(), _INDEX, vector, vector, _INDEX, _INDEX
    function = ir.Function(module, ir.FunctionType(ir.VoidType(), arguments), name)
    function.linkage = "internal"
    function.attributes.add("noinline")
    function.attributes.add("optsize")
    a, pitch, offsets, depth, b, out, row_count, panel_count = function.args
    builder = ir.IRBuilder(function.append_basic_block())

    def starts(pointer: Any, first: Any, count: int, step: Any) -> list[Any]:
        return [
            builder.gep(pointer, [builder.mul(builder.add(first, _INDEX(i)), step)]) for i in range(count)
        ]

    # The panels are shared evenly among as few tiles as will hold them, since a narrow tile is slow.
    tile_count = builder.udiv(builder.add(panel_count, _INDEX(_TILE_PANELS - 1)), _INDEX(_TILE_PANELS))
    with cgutils.for_range(builder, tile_count) as tile:
        first, last = (
            builder.udiv(builder.mul(builder.add(tile.index, _INDEX(i)), panel_count), tile_count)
            for i in (0, 1)
        )
        for width in range(1, _TILE_PANELS + 1):
            with (
                builder.if_then(builder.icmp_unsigned("==", builder.sub(last, first), _INDEX(width))),
                cgutils.for_range_slice(builder, _INDEX(0), row_count, _INDEX(TILE_ROWS)) as (row, _),
            ):
                rows, panels = starts(a, row, TILE_ROWS, pitch), starts(b, first, width, depth)
                sums = _emit_tile(builder, rows, offsets, depth, panels)
                for target, row_sums in zip(
                    starts(builder.gep(out, [first]), row, TILE_ROWS, panel_count), sums
                ):
                    for panel, total in enumerate(row_sums):
                        builder.store(total, builder.gep(target, [_INDEX(panel)]), align=4)
    builder.ret_void()
    return function


@intrinsic
def multiply(
    _: Any, a: Any, a_start: Any, pitch: Any, offsets: Any, depth: Any, b: Any, b_start: Any, out: Any,
    rows: Any, columns: Any,
) -> Any:  # fmt: skip
    """Set out[r, c] to the sum of a[a_start + r·pitch + offsets[k]] · b[k, c] over k < `depth`.

    All arrays are flat, and `b` is packed, from `b_start` on. `rows` must be a multiple of `TILE_ROWS`. If
    `a` and `b` are int16, `out` is int32, and `pitch`, `offsets` and `depth` count pairs of elements.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def pointer(place: int, start: Any = None) -> Any:
            return element_pointer(
                context, builder, signature.args[place], arguments[place], start or _INDEX(0)
            )

        _, a_start, pitch, _, depth, _, b_start, _, rows, columns = arguments
        function = _product_function(builder.module, context.get_data_type(out.dtype))
        panels = builder.udiv(columns, _INDEX(LANES))
        values = pointer(0, a_start), pitch, pointer(3), depth, pointer(5, b_start), pointer(7), rows, panels
        builder.call(function, [builder.bitcast(v, slot.type) for v, slot in zip(values, function.args)])

    index = types.int64
    return types.none(a, index, index, offsets, index, b, index, out, index, index), emit
