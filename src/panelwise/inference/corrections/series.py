"""(I - H_gg)^-exponent x by its power series, for the clusters in which that converges quickly.

H_gg is applied through the few levels that a cluster touches, and is never formed.
"""

import numpy as np

from panelwise.absorb.hat import EffectsHat
from panelwise.runtime.jit import Array, Codes, Longs, Matrix, OutCodes, OutFlags, OutMatrix, Vector, inline, kernel
from panelwise.runtime.strips import STRIP, add_to, load, repeat, store, strip_of
from panelwise.runtime.threads import each, group_lanes

_ACCURACY = 1e-9
_SLOWEST = 0.65
"""A series whose terms shrink by less than this factor is given up."""
_MOST_LEVELS = 2_000
_LANES = (0, STRIP, STRIP)


@inline
def _mark(columns: Codes, low: int, high: int, seen: OutFlags, touched: OutCodes, count: int) -> int:
    for a in range(low, high):
        if not seen[columns[a]]:
            seen[columns[a]], touched[count] = True, columns[a]
            count += 1
    return count


@inline
def _solve_touched(inverse: Matrix, levels: Codes, count: int, compact: OutMatrix, by_level: OutMatrix) -> None:
    """by_level = S⁺ by_level on these levels, four at a time so that the sums do not wait for each other."""
    for a in range(count):
        store(compact, a, _LANES, load(by_level, levels[a], _LANES))
    for a in range(0, count, 4):
        la, lb = levels[a], levels[min(a + 1, count - 1)]
        lc = levels[min(a + 2, count - 1)]
        ld = levels[min(a + 3, count - 1)]
        row_a, row_b, row_c, row_d = inverse[la], inverse[lb], inverse[lc], inverse[ld]
        sum_a = sum_b = sum_c = sum_d = repeat(0.0)
        for b in range(np.uint64(count)):
            value = load(compact, b, _LANES)
            level = np.uint32(levels[b])
            sum_a = sum_a + value * repeat(row_a[level])
            sum_b = sum_b + value * repeat(row_b[level])
            sum_c = sum_c + value * repeat(row_c[level])
            sum_d = sum_d + value * repeat(row_d[level])
        store(by_level, la, _LANES, sum_a)
        store(by_level, lb, _LANES, sum_b)
        store(by_level, lc, _LANES, sum_c)
        store(by_level, ld, _LANES, sum_d)


@kernel
def _sum_series(
    starts: Longs,
    order: Codes,
    p_starts: Longs,
    p_columns: Codes,
    p_values: Vector,
    d_starts: Longs,
    d_columns: Codes,
    d_values: Vector,
    c_starts: Longs,
    c_columns: Codes,
    c_values: Vector,
    inverse: Matrix,
    regressors: Matrix,
    k: int,
    exponent: float,
    group_seen: OutFlags,
    level_seen: OutFlags,
    groups: OutCodes,
    levels: OutCodes,
    by_group: OutMatrix,
    by_level: OutMatrix,
    compact: OutMatrix,
    small: OutMatrix,
    term: OutMatrix,
    x: OutMatrix,
    done: OutFlags,
) -> None:
    """In place. p, d and c are the sparse P, D and P'D of `EffectsHat`; the first k columns of q are the regressors.

    `small` holds Q'x in k rows, and then the squared lengths of the first and of the latest term.
    """
    for cluster in range(len(starts) - 1):
        if done[cluster]:
            continue
        rows, n_groups, n_levels = order[starts[cluster] : starts[cluster + 1]], 0, 0
        for i in rows:
            n_groups = _mark(p_columns, p_starts[i], p_starts[i + 1], group_seen, groups, n_groups)
            n_levels = _mark(d_columns, d_starts[i], d_starts[i + 1], level_seen, levels, n_levels)
        for g in groups[:n_groups]:
            n_levels = _mark(c_columns, c_starts[g], c_starts[g + 1], level_seen, levels, n_levels)
            group_seen[g] = False
        for level in levels[:n_levels]:
            level_seen[level] = False
        converging = n_levels <= _MOST_LEVELS
        for at in range(0, x.shape[1], STRIP):
            strip = strip_of(x, at)
            squares = repeat(0.0)
            step = 0
            left = 1.0
            for r in range(len(rows)):
                value = load(x, rows[r], strip)
                store(term, r, _LANES, value)
                squares += value * value
            store(small, k, _LANES, squares)
            while converging and left > _ACCURACY**2:
                for g in groups[:n_groups]:
                    store(by_group, g, _LANES, repeat(0.0))
                for level in levels[:n_levels]:
                    store(by_level, level, _LANES, repeat(0.0))
                for j in range(k):
                    store(small, j, _LANES, repeat(0.0))
                for r in range(len(rows)):
                    i, value = rows[r], load(term, r, _LANES)
                    for a in range(p_starts[i], p_starts[i + 1]):
                        add_to(by_group, p_columns[a], _LANES, value * repeat(p_values[a]))
                    for a in range(d_starts[i], d_starts[i + 1]):
                        add_to(by_level, d_columns[a], _LANES, value * repeat(d_values[a]))
                    for j in range(k):
                        add_to(small, j, _LANES, value * repeat(regressors[i, j]))
                for g in groups[:n_groups]:
                    mean = load(by_group, g, _LANES)
                    for a in range(c_starts[g], c_starts[g + 1]):
                        add_to(by_level, c_columns[a], _LANES, mean * repeat(-c_values[a]))
                _solve_touched(inverse, levels, n_levels, compact, by_level)
                for g in groups[:n_groups]:
                    mean = load(by_group, g, _LANES)
                    for a in range(c_starts[g], c_starts[g + 1]):
                        mean -= load(by_level, c_columns[a], _LANES) * repeat(c_values[a])
                    store(by_group, g, _LANES, mean)
                squares = repeat(0.0)
                for r in range(len(rows)):
                    i, value = rows[r], repeat(0.0)
                    for a in range(p_starts[i], p_starts[i + 1]):
                        value += load(by_group, p_columns[a], _LANES) * repeat(p_values[a])
                    for a in range(d_starts[i], d_starts[i + 1]):
                        value += load(by_level, d_columns[a], _LANES) * repeat(d_values[a])
                    for j in range(k):
                        value += load(small, j, _LANES) * repeat(regressors[i, j])
                    value = value * repeat((exponent + step) / (step + 1))
                    store(term, r, _LANES, value)
                    add_to(x, i, strip, value)
                    squares += value * value
                store(small, k + 1, _LANES, squares)
                before, left, step = left, 0.0, step + 1
                for lane in range(STRIP):
                    left = max(left, small[k + 1, lane] / max(small[k, lane], 1e-300))
                converging = left <= max(_SLOWEST**2 * before, _ACCURACY**2)
        done[cluster] = converging


def by_series(
    hat: EffectsHat, regressors: Array, k: int, order: Array, starts: Array, exponent: float, x: Array, done: Array
) -> None:
    """Correct the rows of x in the clusters that are not `done`, and mark those that succeed. The others' are spoilt.

    `order` lists the rows cluster by cluster, from `starts`.
    """
    sparse = [
        part
        for matrix in (hat.pivot, hat.others, hat.shares)
        for part in (matrix.indptr.astype(np.int64, copy=False), matrix.indices.astype(np.int32), matrix.data)
    ]
    n_groups, n_levels = hat.shares.shape

    def run(lane: slice) -> None:
        own = starts[lane.start : lane.stop + 1]
        seen = np.zeros(n_groups, bool), np.zeros(n_levels, bool)
        touched = np.empty(n_groups, np.int32), np.empty(n_levels, np.int32)
        heights = n_groups, n_levels, n_levels, k + 2, np.diff(own).max(initial=0)
        scratch = [np.empty((height + 2, STRIP)) for height in heights]
        _sum_series(
            own, order, *sparse, hat.inverse, regressors, k, float(exponent), *seen, *touched, *scratch, x, done[lane]
        )  # type: ignore[call-arg]

    each(run, group_lanes(starts))
