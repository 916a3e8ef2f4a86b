"""What only kernels call: strips of a row in vector registers, raw reads, and cache hints.

A strip is up to eight neighbouring numbers. A kernel walks a matrix in strips of columns, `for at in range(0, width,
STRIP)`, with `strip = strip_of(matrix, at)`. All matrices read with one strip must have the same width. A strip of
fewer than eight columns is held as two halves that overlap: the shared columns get the same value in both, so no width
needs a mask, a loop or a kernel of its own.
"""

from collections.abc import Callable
from typing import Any, TypeVar

STRIP = 8
Strip = tuple[int, int, int]


_Function = TypeVar("_Function", bound=Callable[..., Any])


def inline(function: _Function) -> _Function:
    """Marks a function that only kernels call."""
    return function


def builtin(function: _Function) -> _Function:
    """Declares a function that only kernels call, and whose code is in `lowering`."""
    vars(function)["is_builtin"] = True
    return function


@inline
def strip_of(matrix: Any, at: int) -> Strip:
    return at, min(STRIP, matrix.shape[1] - at), matrix.shape[1]


@builtin
def load(matrix: Any, row: Any, strip: Strip) -> Any:
    """The strip of one row. Such values can be added, subtracted and multiplied."""


@builtin
def store(matrix: Any, row: Any, strip: Strip, value: Any) -> Any:
    """Overwrite the strip of one row."""


@builtin
def repeat(number: Any) -> Any:
    """The number in every lane."""


@inline
def add_to(matrix: Any, row: Any, strip: Strip, value: Any) -> None:
    store(matrix, row, strip, load(matrix, row, strip) + value)


@inline
def add_row(target: Any, i: Any, source: Any, j: int, scale: float) -> None:
    """target[i] += scale * source[j], over the width of `target`. `source` may be wider."""
    for at in range(0, target.shape[1], STRIP):
        strip = strip_of(target, at)
        scaled = load(source, j, (at, strip[1], source.shape[1])) * repeat(scale)
        store(target, i, strip, load(target, i, strip) + scaled)  # `add_to` here makes the caller four times slower


AHEAD = 16
"""How many rows ahead to prefetch."""


@builtin
def load_float(address: Any) -> Any:
    """The float64 at an address: one compiled kernel can then read any number of separate columns."""


@builtin
def load_long(address: Any) -> Any:
    """The eight bytes at an address, as an int64."""


@builtin
def swap_bytes(word: Any) -> Any:
    """An int64 with its bytes in the opposite order."""


@builtin
def prefetch(array: Any, row: Any) -> Any:
    """Start loading array[row], for tables that outgrow the cache. Any row is harmless."""
