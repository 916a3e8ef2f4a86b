"""Columns that are zero in most rows, such as dummies, and their cross-products by group."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from panelwise.runtime.jit import Array, Codes, Matrix, OutMatrix, Vector, kernel
from panelwise.runtime.threads import add_up, each, row_lanes

_NO_CODES, _NO_VALUES = np.empty(0, np.int32), np.empty((0, 1))


class Entries(NamedTuple):
    """A row has its `values` in the columns of its level. Without codes there is one level; without values, a one."""

    codes: Array | None
    """-1 for a row that has none."""
    levels: int = 1
    values: Array | None = None

    @property
    def depth(self) -> int:
        return 1 if self.values is None else self.values.shape[1]

    @property
    def width(self) -> int:
        return self.levels * self.depth

    def of_rows(self, rows: slice | Array) -> "Entries":
        codes, values = (None if part is None else part[rows] for part in (self.codes, self.values))
        return Entries(codes, self.levels, values)


@kernel
def _add_products(
    groups: Codes,
    weights: Vector,
    left_codes: Codes,
    left: Matrix,
    right_codes: Codes,
    right: Matrix,
    height: int,
    top: int,
    start: int,
    out: OutMatrix,
) -> None:
    """Each group has `height` rows of `out`. These products go from its row `top`, and from the column `start`."""
    for i in range(np.uint64(len(weights))):
        weight = weights[i]
        row = left_codes[i] if len(left_codes) else 0
        column = right_codes[i] if len(right_codes) else 0
        if weight == 0 or row < 0 or column < 0:
            continue
        first_row = np.uint64((groups[i] * height if len(groups) else 0) + top + row * left.shape[1])
        first_column = np.uint64(start + column * right.shape[1])
        for a in range(np.uint64(left.shape[1])):
            factor = weight * left[i, a] if len(left) else weight
            if not len(right):
                out[first_row + a, first_column] += factor
            elif factor != 0:
                for b in range(np.uint64(right.shape[1])):
                    out[first_row + a, first_column + b] += factor * right[i, b]


def _arrays(entries: Entries, rows: slice) -> tuple[Array, Array]:
    codes = _NO_CODES if entries.codes is None else entries.codes[rows]
    return codes, _NO_VALUES if entries.values is None else np.ascontiguousarray(entries.values[rows])


def products(
    left: Sequence[Entries], right: Sequence[Entries], weights: Array, groups: Array | None = None, n_groups: int = 1
) -> Array:
    """Groups × left columns × right columns: Σ w l r' over each group's rows."""
    tops, starts = (np.cumsum([0, *(one.width for one in side)]).tolist() for side in (left, right))
    codes, cells = _NO_CODES if groups is None else groups, n_groups * tops[-1] * starts[-1]

    def of_lane(lane: slice) -> Array:
        out = np.zeros((n_groups * tops[-1], starts[-1]))
        for one, top in zip(left, tops, strict=False):
            for other, start in zip(right, starts, strict=False):
                sides = *_arrays(one, lane), *_arrays(other, lane)
                _add_products(codes[lane], weights[lane], *sides, tops[-1], top, start, out)
        return out

    lanes = row_lanes(len(weights), cells) if 4 * cells < len(weights) else [slice(0, len(weights))]
    return add_up(each(of_lane, lanes)).reshape(n_groups, tops[-1], starts[-1])


def dense_products(left: Array, right: Array, groups: Array, n_groups: int) -> Array:
    """The same for two matrices whose rows are sorted by group."""
    if len(groups) < 16 * n_groups:  # On so few rows, a call to BLAS costs more than the kernel's loop.
        return products([Entries(None, 1, left)], [Entries(None, 1, right)], np.ones(len(groups)), groups, n_groups)
    bounds = np.searchsorted(groups, np.arange(n_groups + 1))
    return np.array([left[low:high].T @ right[low:high] for low, high in pairwise(bounds)])


@kernel
def _add_times(codes: Codes, values: Matrix, table: Matrix, out: OutMatrix) -> None:
    depth = np.uint64(values.shape[1])
    for i in range(np.uint64(len(out))):
        first = np.uint64(codes[i] if len(codes) else 0) * depth
        for a in range(depth):
            for b in range(np.uint64(out.shape[1])):
                out[i, b] += table[first + a, b] * (values[i, a] if len(values) else 1.0)


def add_times(columns: Sequence[Entries], coefficients: Array, out: Array) -> None:
    """out += the columns times their coefficients. No row may lack a level."""
    bounds = np.cumsum([0, *(one.width for one in columns)])
    table = np.ascontiguousarray(coefficients).reshape(-1, out.shape[1])

    def of_lane(lane: slice) -> None:
        for one, (low, high) in zip(columns, pairwise(bounds), strict=True):
            _add_times(*_arrays(one, lane), table[low:high], out[lane])

    each(of_lane, row_lanes(len(out)))
