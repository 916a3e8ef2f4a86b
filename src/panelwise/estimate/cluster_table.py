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
from panelwise.runtime.threads import add_up, chunks, each, group_lanes, row_lanes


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


class RowTable(NamedTuple):
    """The same for a fit without clusters, where each row is a cell. Each copy of a row counts as one."""

    of_weights: Array
    """Σa³, Σa⁴ and Σa²u², by contrast."""
    of_residuals: Array
    """Σu³ and Σu⁴."""
    powers: Sequence[Array]


@kernel
def _add_rows(
    a: Matrix, u: Vector, copies: Vector, levels: CodeTable, first: int, totals: OutMatrix, powers: OutMatrix
) -> None:
    for at in range(0, a.shape[1], STRIP):
        strip = strip_of(a, at)
        cubes = fourths = squared_scores = repeat(0.0)
        for i in range(len(a)):
            row, per_copy = load(a, i, strip), 1 / copies[i] if len(copies) else 1.0
            square, score = row * row, row * repeat(u[i])
            cubes += square * row * repeat(np.sqrt(per_copy) if len(copies) else 1.0)
            fourths += square * square * repeat(per_copy)
            squared_scores += score * score * repeat(per_copy)
            for other in range(len(levels)):
                _add_powers(powers, np.uint64(levels[other, first + i]), strip, score, per_copy)
        store(totals, 0, strip, cubes)
        store(totals, 1, strip, fourths)
        store(totals, 2, strip, squared_scores)


def _by_grouping(powers: Array, sizes: Sequence[int]) -> list[Array]:
    stacked = powers.reshape(-1, 3, powers.shape[1])
    return [stacked[low:high] for low, high in pairwise(np.cumsum([0, *sizes]).tolist())]


def walk_rows(z: Array, combination: Array, copies: Array | None, others: Sequence[Factor]) -> RowTable:
    """Here [a, u] = z @ combination."""
    to_a, to_u, width = combination[:, :-1].copy(), combination[:, -1].copy(), combination.shape[1] - 1
    levels, sizes = stack_codes(others, len(z)), [one.size for one in others]

    def of_lane(lane: slice) -> tuple[Array, Array, Array]:
        powers = np.zeros((3 * sum(sizes), width))

        def of_chunk(span: slice) -> tuple[Array, Array]:
            u, own, totals = z[span] @ to_u, None if copies is None else copies[span], np.empty((3, width))
            _add_rows(z[span] @ to_a, u, or_empty(own), levels, span.start, totals, powers)
            each_copy = u if own is None else u / np.sqrt(own)
            return totals, np.array([(u * u) @ each_copy, (u * u) @ (each_copy * each_copy)])

        of_weights, of_residuals = add_up(map(of_chunk, chunks(lane, 2 * width)))
        return of_weights, of_residuals, powers

    of_weights, of_residuals, powers = add_up(each(of_lane, row_lanes(len(z), 6 * sum(sizes) * width, 4 * width)))
    return RowTable(of_weights, of_residuals, _by_grouping(powers, sizes))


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

    powers = add_up(each(of_lane, group_lanes(starts, 5 * n_levels * width, 4 * width)))
    scores, partial_leverage, sums, absorbed = by_cluster.swapaxes(0, 1)
    return ClusterTable(scores, partial_leverage, sums, absorbed, _by_grouping(powers, [one.size for one in others]))
