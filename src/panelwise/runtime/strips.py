"""Up to eight neighbouring numbers of a row as one value in vector registers, for use inside kernels.

A kernel walks a matrix in strips of columns, `for at in range(0, width, STRIP)`, with `strip = strip_of(matrix, at)`.
All matrices read with one strip must have the same width. A strip of fewer than eight columns is held as two halves
that overlap: the shared columns get the same value in both, so no width needs a mask, a loop or a kernel of its own.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from panelwise.runtime.jit import inline

STRIP = 8
_VECTOR = ir.VectorType(ir.DoubleType(), STRIP)


class _LanesType(types.Type):
    pass


_LANES = _LanesType("panelwise_lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


@inline
def strip_of(matrix: Any, at: int) -> tuple[int, int, int]:
    return at, min(STRIP, matrix.shape[1] - at), matrix.shape[1]


def _shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), lanes))


def _by_size(context: Any, builder: Any, signature: Any, arguments: Any, access: Callable[..., None]) -> None:
    """Emit `access(size, pointers to the two halves)` for halves of 4, 2 and 1 numbers; one of them runs."""
    at, count, width = cgutils.unpack_tuple(builder, arguments[2])
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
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


@inline
def add_to(matrix: Any, row: Any, strip: tuple[int, int, int], value: Any) -> None:
    store(matrix, row, strip, load(matrix, row, strip) + value)


@inline
def add_row(target: Any, i: int, source: Any, j: int, scale: float) -> None:
    """target[i] += scale * source[j], over the width of `target`. `source` may be wider."""
    for at in range(0, target.shape[1], STRIP):
        strip = strip_of(target, at)
        scaled = load(source, j, (at, strip[1], source.shape[1])) * repeat(scale)
        store(target, i, strip, load(target, i, strip) + scaled)  # `add_to` here makes the caller four times slower
