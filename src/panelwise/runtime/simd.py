"""Vector instructions for the kernels.

Rows are a handful of numbers wide. A compiler's own vectorisation spends longer on its aliasing and
length checks than on such a row, so the two row operations that dominate are spelled out here.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_DOUBLE = ir.DoubleType()


def _row_operation(squares: bool) -> Callable[..., None]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def row(position: int) -> tuple[Any, Any]:
            array = context.make_array(signature.args[position])(context, builder, arguments[position])
            width = builder.extract_value(array.shape, 1)
            return builder.gep(array.data, [builder.mul(arguments[position + 1], width)]), width

        (target, width), (source, _) = row(0), row(2)

        def update(offset: Any, lanes: int) -> None:
            vector = ir.VectorType(_DOUBLE, lanes)
            scale = ir.Constant(vector, ir.Undefined)
            for lane in range(lanes):
                scale = builder.insert_element(scale, arguments[4], ir.IntType(32)(lane))
            into, out_of = (builder.bitcast(builder.gep(p, [offset]), vector.as_pointer()) for p in (target, source))
            value = builder.load(out_of, align=8)
            term = builder.fmul(builder.fmul(value, value) if squares else value, scale)
            builder.store(builder.fadd(builder.load(into, align=8), term), into, align=8)

        integer = width.type
        with cgutils.for_range_slice(builder, integer(0), builder.and_(width, integer(-4)), integer(4)) as (at, _):
            update(at, 4)
            # An opaque no-op keeps LLVM from unrolling a loop that mostly runs once.
            builder.asm(ir.FunctionType(ir.VoidType(), []), "", "", [], side_effect=True)
        for lanes in (2, 1):
            with builder.if_then(builder.icmp_signed("!=", builder.and_(width, integer(lanes)), integer(0))):
                update(builder.and_(width, integer(-2 * lanes)), lanes)
        return context.get_dummy_value()

    @intrinsic
    def operation(_context: Any, target: Any, i: Any, source: Any, j: Any, scale: Any) -> Any:
        return types.void(target, types.int64, source, types.int64, types.float64), generate

    return operation


add_row = _row_operation(squares=False)
"""`add_row(target, i, source, j, scale)`: target[i] += scale * source[j], over the width of `target`."""

add_squares = _row_operation(squares=True)
"""`add_squares(target, i, source, j, scale)`: target[i] += scale * source[j] ** 2."""


def _load(_context: Any, address: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.load(builder.inttoptr(arguments[0], _DOUBLE.as_pointer()), align=1)

    return types.float64(types.int64), generate


load_float = intrinsic(_load)
"""The float64 at an address: one compiled kernel can then read any number of separate columns."""


def _prefetch(_context: Any, array: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        byte, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        hint = builder.module.declare_intrinsic(
            "llvm.prefetch", [byte], ir.FunctionType(ir.VoidType(), [byte, *[word] * 3])
        )
        view = context.make_array(signature.args[0])(context, builder, arguments[0])
        stride = builder.extract_value(view.strides, 0)
        first = builder.gep(builder.bitcast(view.data, byte), [builder.mul(arguments[1], stride)])
        for address in (first, builder.gep(first, [builder.sub(stride, stride.type(1))]))[: signature.args[0].ndim]:
            builder.call(hint, [address, word(0), word(3), word(1)])
        return context.get_dummy_value()

    return types.void(array, types.int64), generate


prefetch = intrinsic(_prefetch)
"""`prefetch(array, i)`: start loading array[i], for tables that outgrow the cache. Any i is harmless."""

AHEAD = 16
"""How many rows ahead to prefetch."""
