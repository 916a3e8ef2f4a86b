"""The machine code of the functions that are marked `builtin`. It is written in Numba's extension API."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from panelwise.runtime.strips import STRIP

_VECTOR = ir.VectorType(ir.DoubleType(), STRIP)


class _LanesType(types.Type):
    pass


_LANES = _LanesType("panelwise_lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes))


def _by_size(context: Any, builder: Any, signature: Any, arguments: Any, access: Callable[..., None]) -> None:
    """Emit `access(size, pointers to the two halves)` for halves of 4, 2 and 1 numbers; one of them runs."""
    at, count, width = cgutils.unpack_tuple(builder, arguments[2])
    data = cgutils.create_struct_proxy(signature.args[0])(context, builder, value=arguments[0]).data
    start = builder.gep(data, [builder.add(builder.mul(arguments[1], width), at)])

    def emit(size: int) -> None:
        halves = start, builder.gep(start, [builder.sub(count, count.type(size))])
        access(size, [builder.bitcast(half, ir.VectorType(ir.DoubleType(), size).as_pointer()) for half in halves])

    with builder.if_else(builder.icmp_signed(">=", count, count.type(4)), likely=True) as (wide, narrow):
        with wide:
            emit(4)
        with narrow, builder.if_else(builder.icmp_signed(">=", count, count.type(2))) as (pair, single):
            with pair:
                emit(2)
            with single:
                emit(1)


@intrinsic
def load(_context: Any, matrix: Any, row: Any, strip: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = cgutils.alloca_once(builder, _VECTOR)

        def read(size: int, halves: list[Any]) -> None:
            lanes = [half * size + lane % size for half in (0, 1) for lane in range(4)]
            builder.store(_shuffle(builder, *(builder.load(half, align=8) for half in halves), lanes), result)  # type: ignore[call-arg]

        _by_size(context, builder, signature, arguments, read)
        return builder.load(result)

    return _LANES(matrix, types.int64, strip), generate


@intrinsic
def store(_context: Any, matrix: Any, row: Any, strip: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def write(size: int, halves: list[Any]) -> None:
            for first, half in zip((0, 4), halves, strict=True):
                builder.store(
                    _shuffle(builder, arguments[3], arguments[3], [*range(first, first + size)]), half, align=8
                )

        _by_size(context, builder, signature, arguments, write)
        return context.get_dummy_value()

    return types.void(matrix, types.int64, strip, value), generate


@intrinsic
def repeat(_context: Any, number: Any) -> Any:
    """The number in every lane."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(ir.Constant(_VECTOR, ir.Undefined), arguments[0], ir.IntType(32)(0))
        return _shuffle(builder, first, first, [0] * STRIP)

    return _LANES(types.float64), generate


def _define(instruction: str, *operators: Callable[[Any, Any], Any]) -> None:
    for operation in operators:
        type_callable(operation)(lambda _context: lambda a, b: _LANES if a == b == _LANES else None)
        lower_builtin(operation, _LanesType, _LanesType)(
            lambda _context, builder, _signature, pair: getattr(builder, instruction)(*pair, flags=["contract"])
        )


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul)


@intrinsic
def prefetch(_context: Any, array: Any, row: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        byte, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        hint = builder.module.declare_intrinsic(
            "llvm.prefetch", [byte], ir.FunctionType(ir.VoidType(), [byte, *[word] * 3])
        )
        view = cgutils.create_struct_proxy(signature.args[0])(context, builder, value=arguments[0])
        stride = builder.extract_value(view.strides, 0)
        first = builder.gep(builder.bitcast(view.data, byte), [builder.mul(arguments[1], stride)])
        for address in (first, builder.gep(first, [builder.sub(stride, stride.type(1))]))[: signature.args[0].ndim]:
            builder.call(hint, [address, word(0), word(3), word(1)])
        return context.get_dummy_value()

    return types.void(array, types.int64), generate


def _reader(kind: Any, machine_type: Any) -> Any:
    def read(_context: Any, address: Any) -> Any:
        def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            return builder.load(builder.inttoptr(arguments[0], machine_type.as_pointer()), align=1)

        return kind(types.int64), generate

    return intrinsic(read)


load_float = _reader(types.float64, ir.DoubleType())
load_long = _reader(types.int64, ir.IntType(64))


@intrinsic
def swap_bytes(_context: Any, word: Any) -> Any:
    return types.int64(types.int64), lambda _context, builder, _signature, arguments: builder.bswap(arguments[0])


@intrinsic
def borrowed(_context: Any, value: Any) -> Any:
    """The same arrays, alone or in tuples, without an owner. The caller keeps them alive, so no view is counted."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        def without_owner(kind: Any, given: Any) -> Any:
            if isinstance(kind, types.BaseTuple):
                for at, member in enumerate(kind):
                    given = builder.insert_value(given, without_owner(member, builder.extract_value(given, at)), at)
            elif isinstance(kind, types.Array):
                array = cgutils.create_struct_proxy(kind)(context, builder, value=given)
                array.meminfo = cgutils.get_null_value(array.meminfo.type)
                return array._getvalue()
            return given

        return without_owner(value, arguments[0])

    return value(value), generate
