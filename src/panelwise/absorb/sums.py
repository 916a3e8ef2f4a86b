"""Sums by group."""

from collections.abc import Callable

import numpy as np

from panelwise.runtime.jit import NO_WEIGHTS, Array, Codes, Matrix, OutMatrix, kernel
from panelwise.runtime.strips import STRIP, load, repeat, store, strip_of
from panelwise.runtime.threads import chunks, each, row_lanes

_CACHED_ROWS = 256


@kernel
def _add_by_group(values: Matrix, scales: Matrix, codes: Codes, offset: int, out: OutMatrix) -> None:
    """Each group has a row of `out` for each row of `scales`. Those may be empty, which stands for ones."""
    count, is_scaled = len(scales), scales.shape[1] > 0
    for first in range(0, len(codes), _CACHED_ROWS):
        for which in range(count):
            for at in range(0, out.shape[1], STRIP):
                strip, code = strip_of(out, at), codes[first]
                summed = load(out, (code - offset) * count + which, strip)
                for i in range(np.uint64(first), np.uint64(min(first + _CACHED_ROWS, len(codes)))):
                    if codes[i] != code:
                        store(out, (code - offset) * count + which, strip, summed)
                        code = codes[i]
                        summed = load(out, (code - offset) * count + which, strip)
                    summed += load(values, i, strip) * repeat(scales[which, i] if is_scaled else 1.0)
                store(out, (code - offset) * count + which, strip, summed)


Summand = Array | tuple[Array, Array]
"""Values with a row per data row, perhaps with a vector that multiplies them."""


def _split(summand: Summand) -> tuple[Array, Array]:
    values, scale = summand if isinstance(summand, tuple) else (summand, NO_WEIGHTS)
    return np.ascontiguousarray(values), np.ascontiguousarray(scale)


def group_sums(summand: Summand, codes: Array, size: int) -> Array:
    """A size × columns matrix of sums, on one thread."""
    values, scale = _split(summand)
    out = np.zeros((size, values.shape[1]))
    _add_by_group(values, scale[None], codes, 0, out)
    return out


def streamed_group_sums(function: Callable[[slice], Summand], codes: Array, size: int) -> Array:
    """The same, for values that `function` makes one chunk of rows at a time.

    With a stack of vectors to multiply by, the result is a stack of matrices.
    """
    probe, scales = _split(function(slice(0, 1)))
    width, stack = probe.shape[1], len(scales) if scales.ndim == 2 else 1

    def lane_sums(lane: slice) -> tuple[int, Array]:
        low = int(codes[lane].min())  # sorted codes need only their own stretch of the table
        out = np.zeros((int(codes[lane].max()) + 1 - low, stack, width))
        for chunk in chunks(lane, max(width // 2, stack)):
            values, scales = _split(function(chunk))
            _add_by_group(values, scales.reshape(stack, -1), codes[chunk], low, out.reshape(len(out) * stack, width))
        return low, out

    parts = each(lane_sums, row_lanes(len(codes), stack * size * width, width) if len(codes) else [])
    total = parts.pop(0)[1] if parts and len(parts[0][1]) == size else np.zeros((size, stack, width))
    for low, part in parts:
        total[low : low + len(part)] += part
    return total.swapaxes(0, 1) if scales.ndim == 2 else total[:, 0]
