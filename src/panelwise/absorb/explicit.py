"""The effects' equations as a sparse matrix, a row at a time (Gustavson 1978)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from panelwise.absorb.layout import first_rows
from panelwise.design.factors import count_codes
from panelwise.runtime.jit import Array, Codes, CodeTable, Longs, OutCodes, OutLongs, OutVector, Vector, kernel
from panelwise.runtime.strips import AHEAD, prefetch
from panelwise.runtime.threads import each, group_lanes

Lane = tuple[Array, Array, Array]
"""Where each group's cells start, and the cells' levels and weights."""


@kernel
def _list_cells(codes: CodeTable, next_free: OutLongs, cells: OutCodes) -> None:
    for cell in range(len(codes)):
        for e in range(codes.shape[1]):
            level = np.uint32(codes[cell, e])
            cells[next_free[level]] = cell
            next_free[level] += 1


@kernel
def _fill_rows(
    first: int,
    starts: Longs,
    cells: Codes,
    codes: CodeTable,
    weights: Vector,
    groups: CodeTable,
    shares: Vector,
    slot: OutLongs,
    ends: OutLongs,
    columns: OutCodes,
    values: OutVector,
) -> int:
    """Row r sums over `cells[starts[r]:starts[r + 1]]`. Returns the row at which the room ran out.

    `groups` has the first and last cell of each cell's group, and `shares` its part of that group's weight.
    """
    for row in range(first, len(starts) - 1):
        base = filled = ends[row]
        if base + len(slot) > len(columns):
            return row
        for at in range(starts[row], starts[row + 1]):
            cell, later = cells[at], cells[min(at + AHEAD, len(cells) - 1)]
            prefetch(codes, later)
            prefetch(weights, later)
            prefetch(groups, later)
            prefetch(shares, later)
            low, high = (groups[cell, 0], groups[cell, 1]) if len(groups) else (cell, cell)
            for other in range(low, high + 1):
                value = weights[cell] * ((other == cell) - (shares[other] if len(groups) else 0.0))
                for e in range(codes.shape[1]):
                    column = np.uint32(codes[other, e])
                    if slot[column] < base:
                        slot[column], columns[filled], values[filled] = filled, column, 0.0
                        filled += 1
                    values[np.uint64(slot[column])] += value
        ends[row + 1] = filled
    return len(starts) - 1


def _groups(lanes: Sequence[Lane], weights: Array) -> tuple[Array, Array]:
    counts = np.concatenate([np.diff(starts) for starts, _, _ in lanes])
    starts = first_rows(counts).astype(np.int32)
    totals = np.add.reduceat(weights, starts[:-1]) if len(weights) else weights
    return np.column_stack([starts[:-1], starts[1:] - 1]).repeat(counts, axis=0), weights / totals.repeat(counts)


def sparse_equations(lanes: Sequence[Lane], size: int, *, within_groups: bool) -> Any:
    """D'WD or, within the groups, S. The columns of a row are in no order."""
    codes = np.concatenate([codes for _, codes, _ in lanes])
    weights = np.concatenate([weights for _, _, weights in lanes])
    groups, shares = _groups(lanes, weights) if within_groups else (np.empty((0, 2), np.int32), np.empty(0))
    starts = first_rows(count_codes(codes.ravel(), size))
    _list_cells(codes, starts.copy(), cells := np.empty(codes.size, np.int32))

    def rows(lane: slice) -> Any:
        own = starts[lane.start : lane.stop + 1]
        slot, ends = np.full(size, -1), np.zeros(len(own), np.int64)
        columns, values, done = np.empty(0, np.int32), np.empty(0), 0
        while done < len(own) - 1:
            columns.resize(2 * len(columns) + (own[-1] - own[0]) // 2 + size, refcheck=False)
            values.resize(len(columns), refcheck=False)
            done = _fill_rows(done, own, cells, codes, weights, groups, shares, slot, ends, columns, values)
        parts = values[: ends[-1]], columns[: ends[-1]], ends.astype(np.int32)
        return scipy.sparse.csr_array(parts, (len(own) - 1, size))

    return scipy.sparse.vstack(each(rows, group_lanes(starts, size)), format="csr")
