"""(I - H_gg)^-e x by its binomial series, for the clusters in which that converges quickly.

    (I - H)^-e x = Σ_j t_j,    with t_0 = x and t_(j+1) = (e + j)/(j + 1) × H t_j.

H_gg is never formed. In the notation of `EffectsHat`, H = PP' + D̃S⁺D̃' + QQ' with D̃ = D - PC and C = P'D, so

    m = P't,    s = S⁺(D't - C'm),    Ht = P(m - Cs) + Ds + QQ't,

and only the groups and levels that the cluster touches take part. The kernel works on a strip of columns of x at once.
"""

from typing import Any, NamedTuple

import numpy as np

from panelwise.absorb.hat import EffectsHat
from panelwise.runtime.jit import (
    Array,
    Codes,
    Longs,
    Matrix,
    OutCodes,
    OutFlags,
    OutLongs,
    OutMatrix,
    OutVector,
    kernel,
)
from panelwise.runtime.strips import STRIP, add_to, inline, load, repeat, store, strip_of
from panelwise.runtime.threads import each, group_lanes

_ACCURACY = 1e-9
_SLOWEST = 0.65
"""A series whose terms shrink by less than this factor is given up."""
_MOST_LEVELS = 2_000
_LANES = (0, STRIP, STRIP)


class SparseRows(NamedTuple):
    starts: OutLongs
    columns: OutCodes
    values: OutVector

    @classmethod
    def of(cls, matrix: Any) -> "SparseRows":
        return cls(matrix.indptr.astype(np.int64, copy=False), matrix.indices.astype(np.int32), matrix.data)


class Touched(NamedTuple):
    """Room for the groups, or the levels, that one cluster touches, and for a strip of numbers for each."""

    is_listed: OutFlags
    listed: OutCodes
    strips: OutMatrix

    @classmethod
    def room_for(cls, size: int) -> "Touched":
        return cls(np.zeros(size, bool), np.empty(size, np.int32), np.empty((size + 2, STRIP)))


class Scratch(NamedTuple):
    term: OutMatrix
    """t_j, by row of the cluster."""
    slopes: OutMatrix
    """Q't."""
    packed: OutMatrix
    """The touched levels' strips, side by side."""
    lengths: OutMatrix
    """The squared lengths of t_0 and of the latest term."""


def _list_touched(matrix: SparseRows, rows: Codes, touched: Touched, count: int) -> int:
    """Add the columns that these rows have to the list, which has `count` so far."""
    for i in rows:
        for at in range(matrix.starts[i], matrix.starts[i + 1]):
            column = matrix.columns[at]
            if not touched.is_listed[column]:
                touched.is_listed[column], touched.listed[count] = True, column
                count += 1
    return count


@inline
def _clear(strips: OutMatrix, which: Codes) -> None:
    for row in which:
        store(strips, row, _LANES, repeat(0.0))


@inline
def _scatter(matrix: SparseRows, i: int, value: Any, out: OutMatrix) -> None:
    """out += (row i of the matrix)' × value."""
    starts, columns, values = matrix
    for at in range(starts[i], starts[i + 1]):
        add_to(out, columns[at], _LANES, value * repeat(values[at]))


@inline
def _gather(matrix: SparseRows, i: int, strips: OutMatrix) -> Any:
    """(Row i of the matrix) × strips."""
    starts, columns, values = matrix
    total = repeat(0.0)
    for at in range(starts[i], starts[i + 1]):
        total += load(strips, columns[at], _LANES) * repeat(values[at])
    return total


def _solve_touched(inverse: Matrix, levels: Codes, packed: OutMatrix, by_level: OutMatrix) -> None:
    """by_level = S⁺ by_level on these levels, four at a time so that the sums do not wait for each other."""
    count = len(levels)
    for a in range(count):
        store(packed, a, _LANES, load(by_level, levels[a], _LANES))
    for a in range(0, count, 4):
        la, lb = levels[a], levels[min(a + 1, count - 1)]
        lc, ld = levels[min(a + 2, count - 1)], levels[min(a + 3, count - 1)]
        row_a, row_b, row_c, row_d = inverse[la], inverse[lb], inverse[lc], inverse[ld]
        sum_a = sum_b = sum_c = sum_d = repeat(0.0)
        for b in range(np.uint64(count)):
            value, level = load(packed, b, _LANES), np.uint32(levels[b])
            sum_a = sum_a + value * repeat(row_a[level])
            sum_b = sum_b + value * repeat(row_b[level])
            sum_c = sum_c + value * repeat(row_c[level])
            sum_d = sum_d + value * repeat(row_d[level])
        store(by_level, la, _LANES, sum_a)
        store(by_level, lb, _LANES, sum_b)
        store(by_level, lc, _LANES, sum_c)
        store(by_level, ld, _LANES, sum_d)


class Hat(NamedTuple):
    largest_fe: SparseRows
    """P."""
    others: SparseRows
    """D."""
    partial_leverage: SparseRows
    """C."""
    inverse: OutMatrix
    """S⁺."""
    regressors: OutMatrix
    """Its first k columns are Q."""
    k: int


def _times_hat(
    hat: Hat, rows: Codes, groups: Codes, levels: Codes, by_group: OutMatrix, by_level: OutMatrix, scratch: Scratch
) -> None:
    """term = H_gg term."""
    largest_fe, others, partial_leverage, inverse, regressors, k = hat
    term, slopes = scratch.term, scratch.slopes
    _clear(by_group, groups)
    _clear(by_level, levels)
    slopes[:] = 0
    for r in range(len(rows)):  # m, D't and Q't.
        i, value = rows[r], load(term, r, _LANES)
        _scatter(largest_fe, i, value, by_group)
        _scatter(others, i, value, by_level)
        for j in range(k):
            add_to(slopes, j, _LANES, value * repeat(regressors[i, j]))
    for g in groups:  # D't - C'm.
        _scatter(partial_leverage, g, load(by_group, g, _LANES) * repeat(-1.0), by_level)
    _solve_touched(inverse, levels, scratch.packed, by_level)
    for g in groups:  # m - Cs.
        store(by_group, g, _LANES, load(by_group, g, _LANES) - _gather(partial_leverage, g, by_level))
    for r in range(len(rows)):
        i = rows[r]
        value = _gather(largest_fe, i, by_group) + _gather(others, i, by_level)
        for j in range(k):
            value += load(slopes, j, _LANES) * repeat(regressors[i, j])
        store(term, r, _LANES, value)


@kernel
def _sum_series(
    hat: Hat,
    starts: Longs,
    order: Codes,
    exponent: float,
    groups: Touched,
    levels: Touched,
    scratch: Scratch,
    x: OutMatrix,
    done: OutFlags,
) -> None:
    term, lengths = scratch.term, scratch.lengths
    for cluster in range(len(starts) - 1):
        if done[cluster]:
            continue
        rows = order[starts[cluster] : starts[cluster + 1]]
        own_groups = groups.listed[: _list_touched(hat.largest_fe, rows, groups, 0)]
        n_levels = _list_touched(hat.others, rows, levels, 0)
        own_levels = levels.listed[: _list_touched(hat.partial_leverage, own_groups, levels, n_levels)]
        for g in own_groups:
            groups.is_listed[g] = False
        for level in own_levels:
            levels.is_listed[level] = False

        is_converging = len(own_levels) <= _MOST_LEVELS
        for at in range(0, x.shape[1], STRIP):
            strip, squares = strip_of(x, at), repeat(0.0)
            for r in range(len(rows)):
                value = load(x, rows[r], strip)
                store(term, r, _LANES, value)
                squares += value * value
            store(lengths, 0, _LANES, squares)
            j, relative_square = 0, 1.0
            while is_converging and relative_square > _ACCURACY**2:
                _times_hat(hat, rows, own_groups, own_levels, groups.strips, levels.strips, scratch)
                squares = repeat(0.0)
                for r in range(len(rows)):
                    value = load(term, r, _LANES) * repeat((exponent + j) / (j + 1))
                    store(term, r, _LANES, value)
                    add_to(x, rows[r], strip, value)
                    squares += value * value
                store(lengths, 1, _LANES, squares)
                before, relative_square, j = relative_square, 0.0, j + 1
                for lane in range(STRIP):
                    relative_square = max(relative_square, lengths[1, lane] / max(lengths[0, lane], 1e-300))
                is_converging = relative_square <= max(_SLOWEST**2 * before, _ACCURACY**2)
        done[cluster] = is_converging


def by_series(
    effects: EffectsHat, regressors: Array, k: int, order: Array, starts: Array, exponent: float, x: Array, done: Array
) -> None:
    """Correct the rows of x in the clusters that are not `done`, and mark those that succeed. The others' are spoilt.

    `order` lists the rows cluster by cluster, from `starts`.
    """
    largest_fe, others, partial_leverage = map(SparseRows.of, (effects.largest_fe, effects.others, effects.shares))
    hat = Hat(largest_fe, others, partial_leverage, np.ascontiguousarray(effects.inverse), regressors, int(k))
    n_groups, n_levels = effects.shares.shape

    def run(lane: slice) -> None:
        own = starts[lane.start : lane.stop + 1]
        heights = np.diff(own).max(initial=0), k, n_levels, 2
        scratch = Scratch(*(np.empty((height + 2, STRIP)) for height in heights))
        groups, levels = Touched.room_for(n_groups), Touched.room_for(n_levels)
        _sum_series(hat, own, order, float(exponent), groups, levels, scratch, x, done[lane])

    each(run, group_lanes(starts))
