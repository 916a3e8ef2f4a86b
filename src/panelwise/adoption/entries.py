"""Columns that are zero in most rows, such as dummies, and their cross-products by group."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from panelwise.runtime.jit import Array, Codes, Matrix, OutMatrix, Vector, kernel
from panelwise.runtime.threads import add_up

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

    def times(self, coefficients: Array) -> Array:
        """Rows × columns, from a coefficient for each of its columns. No row may lack a level."""
        table = coefficients.reshape(self.levels, self.depth, -1)
        if self.codes is None:
            return self.values @ table[0]
        if self.values is None:
            return table[:, 0].take(self.codes, axis=0)
        return np.einsum("id,idc->ic", self.values, table.take(self.codes, axis=0))


@kernel
def _add_products(
    groups: Codes,
    weights: Vector,
    left_codes: Codes,
    left: Matrix,
    right_codes: Codes,
    right: Matrix,
    rows: int,
    height: int,
    top: int,
    start: int,
    out: OutMatrix,
) -> None:
    """Each group has `height` rows of `out`. These products go from its row `top`, and from the column `start`."""
    for i in range(rows):
        weight = weights[i] if len(weights) else 1.0
        row = left_codes[i] if len(left_codes) else 0
        column = right_codes[i] if len(right_codes) else 0
        if weight == 0 or row < 0 or column < 0:
            continue
        first_row = (groups[i] * height if len(groups) else 0) + top + row * left.shape[1]
        first_column = start + column * right.shape[1]
        for a in range(left.shape[1]):
            factor = weight * left[i, a] if len(left) else weight
            if not len(right):
                out[first_row + a, first_column] += factor
            elif factor != 0:
                for b in range(np.uint64(right.shape[1])):
                    out[first_row + a, np.uint64(first_column) + b] += factor * right[i, b]


def _arrays(entries: Entries) -> tuple[Array, Array]:
    codes = _NO_CODES if entries.codes is None else entries.codes
    return codes, _NO_VALUES if entries.values is None else np.ascontiguousarray(entries.values)


def products(
    left: Sequence[Entries], right: Sequence[Entries], weights: Array, groups: Array | None = None, n_groups: int = 1
) -> Array:
    """Groups × left columns × right columns: Σ w l r' over each group's rows."""
    tops, starts = (np.cumsum([0, *(one.width for one in side)]).tolist() for side in (left, right))
    out, codes = np.zeros((n_groups * tops[-1], starts[-1])), _NO_CODES if groups is None else groups
    for one, top in zip(left, tops, strict=False):
        for other, start in zip(right, starts, strict=False):
            _add_products(codes, weights, *_arrays(one), *_arrays(other), len(weights), tops[-1], top, start, out)
    return out.reshape(n_groups, tops[-1], starts[-1])


def dense_products(left: Array, right: Array, groups: Array, n_groups: int) -> Array:
    """The same for two matrices whose rows are sorted by group."""
    if len(groups) < 16 * n_groups:
        return products([Entries(None, 1, left)], [Entries(None, 1, right)], np.ones(len(groups)), groups, n_groups)
    bounds = np.searchsorted(groups, np.arange(n_groups + 1))
    return np.array([left[low:high].T @ right[low:high] for low, high in pairwise(bounds)])


def times(columns: Sequence[Entries], coefficients: Array) -> Array:
    bounds = np.cumsum([0, *(one.width for one in columns)])
    return add_up(one.times(coefficients[low:high]) for one, (low, high) in zip(columns, pairwise(bounds), strict=True))
