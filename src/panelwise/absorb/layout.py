"""Rows grouped by one factor, with all columns side by side in each row."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from panelwise.design.factors import Factor, compact, count_codes
from panelwise.runtime.jit import NO_FLAGS, Array, Codes, Flags, Longs, OutCodes, OutMatrix, Vector, kernel
from panelwise.runtime.pointers import AHEAD, load_float, prefetch
from panelwise.runtime.threads import each, row_lanes


@kernel
def _place(codes: Codes, keep: Flags, next_free: OutCodes, position: OutCodes) -> None:
    for i in range(len(codes)):
        if i + 2 * AHEAD < len(codes):
            prefetch(next_free, codes[i + 2 * AHEAD])
        if len(keep) and not keep[i]:
            position[i] = -1
        else:
            position[i] = next_free[codes[i]]
            next_free[codes[i]] += 1


@kernel
def _scatter(codes: Codes, position: Codes, out: OutCodes) -> None:
    for i in range(len(codes)):
        if i + 2 * AHEAD < len(codes):
            prefetch(out, position[i + 2 * AHEAD])
        if position[i] >= 0:
            out[position[i]] = codes[i]


@kernel
def _pack(
    addresses: Longs, strides: Longs, shift: Vector, position: Codes, low: int, high: int, out: OutMatrix
) -> None:
    for i in range(low, high):
        if i + AHEAD < high:
            prefetch(out, position[i + AHEAD])
        if position[i] >= 0:
            row = np.uint32(position[i])
            for j in range(len(addresses)):
                out[row, j] = load_float(addresses[j] + i * strides[j]) - shift[j]


@dataclass(frozen=True, eq=False)
class Layout:
    position: Array
    """Where each input row goes; -1 for a row that is left out."""
    rows: int
    unchanged: bool = False

    @classmethod
    def identity(cls, rows: int) -> "Layout":
        return cls(np.arange(rows, dtype=np.int32), rows, unchanged=True)

    @classmethod
    def grouped_by(cls, factor: Factor, keep: Array | None = None) -> "Layout":
        """A stable counting sort of the rows in `keep`."""
        codes = factor.codes
        if keep is None and (codes[1:] >= codes[:-1]).all():
            return cls.identity(len(codes))
        counts = factor.counts if keep is None else factor.counts - count_codes(codes[~keep], factor.size)
        starts = first_rows(counts)
        position = np.empty(len(codes), np.int32)
        _place(codes, NO_FLAGS if keep is None else keep, starts[:-1].astype(np.int32), position)
        return cls(position, int(starts[-1]))

    def arrange(self, factor: Factor) -> Factor:
        if self.unchanged:
            return factor
        codes = np.empty(self.rows, np.int32)
        _scatter(factor.codes, self.position, codes)
        return compact(codes, factor.labels)

    def pack(self, columns: Sequence[Array], shift: Array | None = None) -> Array:
        """Float64 columns, less `shift`, as a row-major matrix. They cover all input rows, or just the kept ones."""
        position = self.position if len(columns[0]) == len(self.position) else self.position[self.position >= 0]
        # The kernel reads raw addresses, so this check is all that stands between a slip and wrong memory.
        if any(column.dtype != np.float64 or column.shape != position.shape for column in columns):
            raise TypeError("pack needs float64 columns of the layout's length")
        addresses = np.array([column.ctypes.data for column in columns], np.int64)
        strides = np.array([column.strides[0] for column in columns], np.int64)
        shift = np.zeros(len(columns)) if shift is None else shift
        out = np.empty((self.rows, len(columns)))
        each(lambda s: _pack(addresses, strides, shift, position, s.start, s.stop, out), row_lanes(len(position)))
        return out

    def move(self, values: Array | None) -> Array | None:
        """One optional column, such as the weights, in the new order."""
        return values if values is None or self.unchanged else self.pack([values]).ravel()

    def restore(self, values: Array) -> Array:
        """The kept rows' values, back in input order."""
        return values[self.position[self.position >= 0]]

    def source_rows(self) -> Array:
        """The input row behind each arranged row."""
        rows = np.arange(len(self.position), dtype=np.int32)
        if self.unchanged:
            return rows
        out = np.empty(self.rows, np.int32)
        _scatter(rows, self.position, out)
        return out


def first_rows(counts: Array) -> Array:
    """Where each group starts, and where the last one ends."""
    starts = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=starts[1:])
    return starts


def stack_codes(factors: Sequence[Factor], rows: int | None = None) -> Array:
    """One row of codes per factor, numbered so that no two factors share a level."""
    stacked = np.empty((len(factors), len(factors[0].codes) if rows is None else rows), np.int32)
    offsets = first_rows(np.array([factor.size for factor in factors], int)).tolist()

    def fill(part: tuple[int, slice]) -> None:
        row, lane = part
        np.add(factors[row].codes[lane], offsets[row], out=stacked[row, lane])

    # An addition is so cheap that threads pay only on many more rows than usual.
    each(fill, product(range(len(factors)), row_lanes(stacked.shape[1])), stacked.size // 16)
    return stacked


def largest(factors: Sequence[Factor]) -> int:
    return max(range(len(factors)), key=lambda index: factors[index].size)


def group_rows(factors: Sequence[Factor], keep: Array | None = None) -> tuple[Layout, list[Factor], int]:
    """Group by the factor with most levels: the layout, the factors in that order, and which one it was."""
    pivot = largest(factors)
    layout = Layout.grouped_by(factors[pivot], keep)
    return layout, each(layout.arrange, factors, 0 if layout.unchanged else layout.rows), pivot
