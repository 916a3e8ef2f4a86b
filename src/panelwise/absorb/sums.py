"""Sums by group."""

from collections.abc import Callable

import numpy as np

from panelwise.runtime.jit import NO_WEIGHTS, Array, Codes, Matrix, OutMatrix, Vector, kernel
from panelwise.runtime.strips import STRIP, load, repeat, store, strip_of
from panelwise.runtime.threads import chunks, each, row_lanes

_CACHED_ROWS = 256


@kernel
def _add_by_group(values: Matrix, scale: Vector, codes: Codes, offset: int, out: OutMatrix) -> None:
    for first in range(0, len(codes), _CACHED_ROWS):
        for at in range(0, out.shape[1], STRIP):
            strip, code = strip_of(out, at), codes[first]
            summed = load(out, code - offset, strip)
            for i in range(np.uint64(first), np.uint64(min(first + _CACHED_ROWS, len(codes)))):
                if codes[i] != code:
                    store(out, code - offset, strip, summed)
                    code = codes[i]
                    summed = load(out, code - offset, strip)
                summed += load(values, i, strip) * repeat(scale[i] if len(scale) else 1.0)
            store(out, code - offset, strip, summed)


Summand = Array | tuple[Array, Array]
"""Values with a row per data row, perhaps with a vector that multiplies them."""


def _split(summand: Summand) -> tuple[Array, Array]:
    values, scale = summand if isinstance(summand, tuple) else (summand, NO_WEIGHTS)
    return np.ascontiguousarray(values), np.ascontiguousarray(scale)


def group_sums(summand: Summand, codes: Array, size: int) -> Array:
    """A size × columns matrix of sums, on one thread."""
    values, scale = _split(summand)
    out = np.zeros((size, values.shape[1]))
    _add_by_group(values, scale, codes, 0, out)
    return out


def streamed_group_sums(function: Callable[[slice], Summand], codes: Array, size: int) -> Array:
    """The same, for values that `function` makes one chunk of rows at a time.

    With a stack of vectors to multiply by, the result is a stack of matrices.
    """
    probe, scales = _split(function(slice(0, 1)))
    width, stack = probe.shape[1], len(scales) if scales.ndim == 2 else 1

    def lane_sums(lane: slice) -> tuple[int, Array]:
        low = int(codes[lane].min())  # sorted codes need only their own stretch of the table
        out = np.zeros((stack, int(codes[lane].max()) + 1 - low, width))
        for chunk in chunks(lane, max(width // 2, stack)):
            values, scales = _split(function(chunk))
            for scale, own in zip(scales.reshape(stack, -1), out, strict=True):
                _add_by_group(values, scale, codes[chunk], low, own)
        return low, out

    parts = each(lane_sums, row_lanes(len(codes), stack * size * width, width) if len(codes) else [])
    total = parts.pop(0)[1] if parts and parts[0][1].shape[1] == size else np.zeros((stack, size, width))
    for low, part in parts:
        total[:, low : low + part.shape[1]] += part
    return total if scales.ndim == 2 else total[0]
