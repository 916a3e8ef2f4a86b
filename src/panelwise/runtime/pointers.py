"""Raw reads and cache hints for the kernels."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic


def _load(_context: Any, address: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.load(builder.inttoptr(arguments[0], ir.DoubleType().as_pointer()), align=1)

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
