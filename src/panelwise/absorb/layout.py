"""Rows grouped by one factor, with all columns side by side in each row."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate, product

import numpy as np

from panelwise.design.columns import Dummies, Part, offsets_of
from panelwise.design.factors import Factor, compact, count_codes
from panelwise.runtime.jit import NO_FLAGS, Array, Codes, Flags, Longs, OutCodes, OutMatrix, Vector, kernel, or_empty
from panelwise.runtime.strips import AHEAD, load_float, prefetch
from panelwise.runtime.threads import each, row_lanes

_TILE = 128
_MOST_STREAMS = 16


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
def _number_kept(keep: Flags, position: OutCodes) -> int:
    kept = 0
    for i in range(len(keep)):
        position[i] = (kept + 1) * keep[i] - 1
        kept += keep[i]
    return kept


def _is_sorted(codes: Array) -> bool:
    return bool((codes[1:] >= codes[:-1]).all())


@kernel
def _scatter(codes: Codes, position: Codes, out: OutCodes) -> None:
    for i in range(len(codes)):
        if i + 2 * AHEAD < len(codes):
            prefetch(out, position[i + 2 * AHEAD])
        if position[i] >= 0:
            out[position[i]] = codes[i]


@kernel
def _pack(
    addresses: Longs,
    strides: Longs,
    targets: Longs,
    shift: Vector,
    position: Codes,
    low: int,
    high: int,
    out: OutMatrix,
) -> None:
    for i in range(low, high):
        if i + AHEAD < high:
            prefetch(out, position[i + AHEAD])
        if position[i] >= 0:
            row = np.uint32(position[i])
            for j in range(len(addresses)):
                out[row, np.uint64(targets[j])] = load_float(addresses[j] + i * strides[j]) - shift[j]


@kernel
def _pack_wide(
    addresses: Longs,
    strides: Longs,
    targets: Longs,
    shift: Vector,
    position: Codes,
    low: int,
    high: int,
    out: OutMatrix,
) -> None:
    """A few columns of a few rows at a time, as the processor can follow only so many streams."""
    for first in range(low, high, _TILE):
        last = min(first + _TILE, high)
        for i in range(first, last):
            if position[i] >= 0:
                row = out[position[i]]
                for j in range(0, len(row), 8):
                    prefetch(row, j)
        for left in range(0, len(addresses), 8):
            for i in range(first, last):
                if position[i] >= 0:
                    row = out[position[i]]
                    for j in range(np.uint64(left), np.uint64(min(left + 8, len(addresses)))):
                        row[np.uint64(targets[j])] = load_float(addresses[j] + i * strides[j]) - shift[j]


@kernel
def _pack_dummies(
    column: Codes, value: Vector, offset: int, position: Codes, low: int, high: int, out: OutMatrix
) -> None:
    for i in range(low, high):
        if column[i] >= 0 and position[i] >= 0:
            out[position[i], offset + column[i]] = value[i] if len(value) else 1.0


def _counts_without(factor: Factor, rows: Array) -> Array:
    return factor.counts - count_codes(factor.codes.take(rows), factor.size)


@dataclass(frozen=True, eq=False)
class Layout:
    position: Array
    """Where each input row goes; -1 for a row that is left out."""
    rows: int
    unchanged: bool = False
    left_out: Array | None = None

    @classmethod
    def identity(cls, rows: int) -> "Layout":
        return cls(np.arange(rows, dtype=np.int32), rows, unchanged=True)

    @classmethod
    def keeping(cls, keep: Array | None, rows: int) -> "Layout":
        """The rows in `keep`, in their own order."""
        if keep is None:
            return cls.identity(rows)
        position = np.empty(rows, np.int32)
        return cls(position, _number_kept(keep, position), left_out=np.flatnonzero(~keep))

    @classmethod
    def grouped_by(cls, factor: Factor, keep: Array | None = None) -> "Layout":
        """A stable counting sort of the rows in `keep`."""
        codes = factor.codes
        if (len(codes) < 20_000 or _is_sorted(codes[:1000])) and _is_sorted(codes):
            return cls.keeping(keep, len(codes))
        left_out = None if keep is None else np.flatnonzero(~keep)
        starts = first_rows(factor.counts if left_out is None else _counts_without(factor, left_out))
        position = np.empty(len(codes), np.int32)
        _place(codes, NO_FLAGS if keep is None else keep, starts[:-1].astype(np.int32), position)
        return cls(position, int(starts[-1]), left_out=left_out)

    def arrange(self, factor: Factor) -> Factor:
        if self.unchanged:
            return factor
        codes = np.empty(self.rows, np.int32)
        _scatter(factor.codes, self.position, codes)
        if self.rows == len(self.position):
            return Factor.counted(codes, factor.source, factor.counts)
        if self.left_out is None or 2 * len(self.left_out) > self.rows:
            return compact(codes, factor.source)
        return Factor.counted(codes, factor.source, _counts_without(factor, self.left_out))

    @cached_property
    def kept_positions(self) -> Array:
        return (
            self.position if self.rows == len(self.position) else self.position.take(np.flatnonzero(self.position >= 0))
        )

    def positions_for(self, rows: int) -> Array:
        """For a column that covers either all input rows, or just the kept ones."""
        return self.position if rows == len(self.position) else self.kept_positions

    def pack(self, parts: Sequence[Part], shift: Array | None = None) -> Array:
        """Float64 columns less `shift`, and dummies, as a row-major matrix."""
        offsets = offsets_of(parts)
        has_dummies = any(isinstance(part, Dummies) for part in parts)
        out = (np.zeros if has_dummies else np.empty)((self.rows, offsets[-1]))
        plain = [(part, at) for part, at in zip(parts, offsets, strict=False) if not isinstance(part, Dummies)]
        for length in {len(column) for column, _ in plain}:
            self._fill([(column, at) for column, at in plain if len(column) == length], shift, out)
        for part, at in zip(parts, offsets, strict=False):
            if isinstance(part, Dummies):
                position = self.positions_for(len(part.column))
                fill = partial(_pack_dummies, part.column, or_empty(part.value), at, position)
                each(lambda lane, fill=fill: fill(lane.start, lane.stop, out), row_lanes(len(position)))  # type: ignore[misc]
        return out

    def _fill(self, columns: Sequence[tuple[Array, int]], shift: Array | None, out: Array) -> None:
        position = self.positions_for(len(columns[0][0]))
        # The kernel reads raw addresses, so this check is all that stands between a slip and wrong memory.
        if any(column.dtype != np.float64 or column.shape != position.shape for column, _ in columns):
            raise TypeError("pack needs float64 columns of the layout's length")
        places = [(column.__array_interface__["data"][0], column.strides[0], at) for column, at in columns]
        addresses, strides, targets = np.array(places, np.int64).T.copy()
        less = np.zeros(len(columns)) if shift is None else shift[targets]
        run = _pack_wide if len(columns) > _MOST_STREAMS else _pack
        each(
            lambda s: run(addresses, strides, targets, less, position, s.start, s.stop, out),
            row_lanes(len(position), 0, len(columns)),
        )

    def move(self, values: Array | None) -> Array | None:
        """One optional column, such as the weights, in the new order."""
        return values if values is None or self.unchanged else self.pack([values]).ravel()

    def restore(self, values: Array) -> Array:
        """The kept rows' values, back in input order."""
        return values[self.kept_positions]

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
    counts.cumsum(out=starts[1:])
    return starts


def stack_codes(factors: Sequence[Factor], rows: int | None = None) -> Array:
    """One row of codes per factor, numbered so that no two factors share a level."""
    if len(factors) == 1:
        return factors[0].codes[None]
    stacked = np.empty((len(factors), len(factors[0].codes) if rows is None else rows), np.int32)
    offsets = [0, *accumulate(factor.size for factor in factors)]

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
    largest_fe = largest(factors)
    layout = Layout.grouped_by(factors[largest_fe], keep)
    return layout, each(layout.arrange, factors, 0 if layout.unchanged else layout.rows), largest_fe
