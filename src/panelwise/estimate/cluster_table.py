"""All that the checks of a clustered fit read from its rows, in one table.

For contrasts c, the row weights are a = Qc. A *cell* has the rows that a cluster shares with a level of another
grouping. With few clusters the table follows from their cross-products and the cells' sums, which need no a row by row.
With many, one walk through the clusters adds up each one's cells, uses them and clears them, so that no cell is ever
stored.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from panelwise.absorb.layout import Layout, first_rows, stack_codes
from panelwise.absorb.sums import group_sums
from panelwise.design.factors import Factor
from panelwise.runtime.jit import Array, Codes, CodeTable, Longs, Matrix, OutCodes, OutMatrix, Vector, kernel, or_empty
from panelwise.runtime.strips import AHEAD, STRIP, Strip, inline, load, prefetch, repeat, store, strip_of
from panelwise.runtime.threads import add_up, each, group_lanes


class ClusterTable(NamedTuple):
    """The first four are clusters × contrasts."""

    scores: Array
    """Σau."""
    partial_leverage: Array
    """γ = Σa²."""
    sums: Array
    """Σa√w."""
    absorbed: Array
    """a_g'PP'a_g, added up over the fixed effects, where P is an orthonormal basis of one's dummies."""
    powers: Sequence[Array]
    """For each other grouping, levels × 3 × contrasts: Σs, Σs² and Σs⁴ over the scores s of the level's cells."""


class Cells(NamedTuple):
    """Those of one other grouping. Some may have no rows."""

    cluster: Array
    level: Array
    sums: Array
    """Cells × something."""


def cell_parts(cells: Cells, contrasts: Array, inverse_weights: Array, n_clusters: int) -> tuple[Array, Array]:
    """What these add to `absorbed`, and their `powers`. Their sums are those of Q√w, and then of Qu."""
    totals, scores = (part @ contrasts for part in np.hsplit(cells.sums, 2))
    squares = scores * scores
    powers = group_sums(
        np.hstack([scores, squares, squares * squares]), cells.level.astype(np.int32), len(inverse_weights)
    )
    absorbed = group_sums((totals * totals, inverse_weights[cells.level]), cells.cluster.astype(np.int32), n_clusters)
    return absorbed, powers.reshape(len(powers), 3, -1)


class _Room(NamedTuple):
    """For one cluster's cells, by level."""

    sums: OutMatrix
    touched: OutCodes
    last_seen: OutCodes


@inline
def _add_powers(powers: Any, level: Any, strip: Strip, score: Any, per_copy: float) -> None:
    square, first, one = score * score * repeat(per_copy), np.uint64(3) * level, np.uint64(1)
    store(powers, first, strip, load(powers, first, strip) + score)
    store(powers, first + one, strip, load(powers, first + one, strip) + square)
    store(powers, first + one + one, strip, load(powers, first + one + one, strip) + square * square * repeat(per_copy))


@kernel
def _add_row_powers(a: Matrix, residuals: Vector, copies: Vector, levels: Codes, powers: OutMatrix) -> None:
    for first in range(0, a.shape[1], STRIP):
        strip = strip_of(a, first)
        for i in range(np.uint64(len(a))):
            score = load(a, i, strip) * repeat(residuals[i])
            _add_powers(powers, np.uint64(levels[i]), strip, score, 1 / copies[i] if len(copies) else 1.0)


def add_row_powers(a: Array, residuals: Array, copies: Array | None, levels: Array, powers: Array) -> None:
    """For where each row is a cell."""
    _add_row_powers(a, residuals, or_empty(copies), levels, powers.reshape(-1, a.shape[1]))


@kernel
def _walk(
    z: Matrix,
    roots: Vector,
    levels: CodeTable,
    order: Codes,
    starts: Longs,
    to_a: Matrix,
    to_u: Vector,
    inverse_weights: Vector,
    room: _Room,
    by_cluster: OutMatrix,
    powers: OutMatrix,
) -> None:
    """`by_cluster` has four rows for each cluster, and `room.sums` two for each level."""
    (sums, touched, last_seen), one = room, np.uint64(1)
    for cluster in range(len(starts) - 1):
        for first in range(0, powers.shape[1], STRIP):
            strip, visit, count = strip_of(powers, first), cluster * powers.shape[1] + first, np.uint64(0)
            own_score = own_leverage = own_total = absorbed = repeat(0.0)
            for at in range(starts[cluster], starts[cluster + 1]):
                i = np.uint64(order[at] if len(order) else at)
                if at + AHEAD < len(order):
                    prefetch(z, order[at + AHEAD])
                a, u = repeat(0.0), 0.0
                for j in range(np.uint64(z.shape[1])):
                    a += load(to_a, j, strip) * repeat(z[i, j])
                    u += to_u[j] * z[i, j]
                score, total = a * repeat(u), a * repeat(roots[i] if len(roots) else 1.0)
                own_score, own_leverage, own_total = own_score + score, own_leverage + a * a, own_total + total
                for other in range(np.uint64(len(levels))):
                    level = np.uint64(levels[other, i])
                    cell_score, cell_total = score, total
                    if last_seen[level] == visit:
                        cell_score += load(sums, level + level, strip)
                        cell_total += load(sums, level + level + one, strip)
                    else:
                        last_seen[level], touched[count] = visit, level
                        count += one
                    store(sums, level + level, strip, cell_score)
                    store(sums, level + level + one, strip, cell_total)
            for place in range(count):
                level = np.uint64(touched[place])
                total = load(sums, level + level + one, strip)
                absorbed += total * total * repeat(inverse_weights[level])
                _add_powers(powers, level, strip, load(sums, level + level, strip), 1.0)
            store(by_cluster, 4 * cluster, strip, own_score)
            store(by_cluster, 4 * cluster + 1, strip, own_leverage)
            store(by_cluster, 4 * cluster + 2, strip, own_total)
            store(by_cluster, 4 * cluster + 3, strip, absorbed)


def walk_clusters(
    z: Array,
    combination: Array,
    roots: Array | None,
    cluster: Factor,
    others: Sequence[Factor],
    inverse_weights: Sequence[Array],
) -> ClusterTable:
    """Here [a, u] = z @ combination, which is never stored."""
    layout, starts, width = Layout.grouped_by(cluster), first_rows(cluster.counts), combination.shape[1] - 1
    rows = (
        z,
        or_empty(roots),
        stack_codes(others, len(z)),
        np.empty(0, np.int32) if layout.unchanged else layout.source_rows(),
    )
    mixes = combination[:, :-1].copy(), combination[:, -1].copy(), np.concatenate([np.empty(0), *inverse_weights])
    by_cluster, n_levels = np.empty((cluster.size, 4, width)), len(mixes[-1])

    def of_lane(lane: slice) -> Array:
        # Spare rows keep one thread's sums off another's cache line.
        powers = np.zeros((3 * n_levels + 24, width))
        room = _Room(np.empty((2 * n_levels + 16, width)), *np.full((2, n_levels + 32), -1, np.int32))
        _walk(*rows, starts[lane.start : lane.stop + 1], *mixes, room, by_cluster[lane].reshape(-1, width), powers)
        return powers[: 3 * n_levels]

    powers = add_up(each(of_lane, group_lanes(starts, 5 * n_levels * width, 4 * width))).reshape(n_levels, 3, width)
    ends = np.cumsum([0, *map(len, inverse_weights)]).tolist()
    scores, partial_leverage, sums, absorbed = by_cluster.swapaxes(0, 1)
    return ClusterTable(scores, partial_leverage, sums, absorbed, [powers[low:high] for low, high in pairwise(ends)])
