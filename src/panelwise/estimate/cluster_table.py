"""All that the checks of a clustered fit read from its rows, in one table.

For contrasts c, the row weights are a = Qc. A *cell* has the rows that a cluster shares with a level of another
grouping. With few cells the table follows from the clusters' cross-products and the cells' sums, which need no a row by
row. With many, one walk through the rows uses each cell's sums at its last row, so that only open cells are stored.

A grouping's *powers* are levels × 3 × contrasts: Σs, Σs² and Σs⁴ over the scores s of each level's cells.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from panelwise.absorb.layout import Layout, first_rows, stack_codes
from panelwise.absorb.sums import Summand, group_sums, streamed_group_sums
from panelwise.design.factors import Factor, pair_codes
from panelwise.design.names import Grouping
from panelwise.estimate.level_moments import LevelMoments
from panelwise.estimate.products import mix
from panelwise.runtime.jit import (
    NO_WEIGHTS,
    Array,
    Codes,
    CodeTable,
    Matrix,
    OctetTable,
    OutCodes,
    OutMatrix,
    OutOctets,
    OutVector,
    Vector,
    kernel,
    or_empty,
)
from panelwise.runtime.strips import STRIP, Strip, add_to, inline, load, repeat, store, strip_of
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
    moments: Mapping[Grouping, LevelMoments]
    """For each other grouping. The fine units are its cells."""


class Cells(NamedTuple):
    """Those of one other grouping. Some may have no rows."""

    cluster: Array
    level: Array
    sums: Array
    """Cells × something."""


def cell_sums(cluster: Factor, other: Factor, roots: Array | None, z: Array, to_q: Array, to_u: Array) -> list[Cells]:
    """The sums of Q√w and of Qu, where Q = z @ to_q, for each column u of z @ to_u."""
    codes, first, second = (
        (cluster.codes, *[np.arange(cluster.size)] * 2) if other is cluster else pair_codes(cluster, other)
    )
    # For one outcome, rotating the sums is less work than rotating the rows.
    rotates_rows = len(to_q) > to_q.shape[1] + 1

    def summand(span: slice) -> Summand:
        multipliers = np.empty((1 + to_u.shape[1], span.stop - span.start))
        multipliers[0] = 1 if roots is None else roots[span]
        np.matmul(to_u.T, z[span].T, out=multipliers[1:])
        return mix(z, to_q, span) if rotates_rows else z[span], multipliers

    sums = streamed_group_sums(summand, codes, len(first)).swapaxes(0, 1)
    if not rotates_rows:
        sums = mix(sums.reshape(-1, len(to_q)), to_q).reshape(len(sums), -1, to_q.shape[1])
    pairs = (sums.take([0, at], axis=1) for at in range(1, sums.shape[1]))
    return [Cells(first, second, totals_and_scores.reshape(len(sums), -1)) for totals_and_scores in pairs]


def cell_parts(cells: Cells, contrasts: Array, inverse_weights: Array, n_clusters: int) -> tuple[Array, Array]:
    """What these add to `absorbed`, and their powers. Their sums are those of Q√w, and then of Qu."""
    both = mix(cells.sums.reshape(-1, len(contrasts)), contrasts)
    totals, scores, levels = both[::2].copy(), both[1::2].copy(), cells.level.astype(np.int32)
    squares = scores * scores
    powers = [group_sums(power, levels, len(inverse_weights)) for power in (scores, squares, squares * squares)]
    absorbed = group_sums((totals * totals, inverse_weights[cells.level]), cells.cluster.astype(np.int32), n_clusters)
    return absorbed, np.array(powers).swapaxes(0, 1)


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
    a_and_u: Matrix,
    copies: Vector,
    levels: CodeTable,
    first: int,
    totals: OutMatrix,
    of_u: OutVector,
    powers: OutMatrix,
) -> None:
    """For the rows from `first` on."""
    width, u_cubes, u_fourths = totals.shape[1], 0.0, 0.0
    for at in range(0, width, STRIP):
        strip = strip_of(totals, at)
        cubes = fourths = squared_scores = repeat(0.0)
        u_cubes = u_fourths = 0.0
        for place in range(np.uint64(len(a_and_u))):
            i = place + np.uint64(first)
            a, u = load(a_and_u, place, (at, strip[1], width + 1)), a_and_u[place, np.uint64(width)]
            per_copy = 1 / copies[i] if len(copies) else 1.0
            square, score, root = a * a, a * repeat(u), np.sqrt(per_copy) if len(copies) else 1.0
            cubes += square * a * repeat(root)
            fourths += square * square * repeat(per_copy)
            squared_scores += score * score * repeat(per_copy)
            u_cubes, u_fourths = u_cubes + u * u * u * root, u_fourths + u * u * u * u * per_copy
            for other in range(np.uint64(len(levels))):
                _add_powers(powers, np.uint64(levels[other, i]), strip, score, per_copy)
        add_to(totals, 0, strip, cubes)
        add_to(totals, 1, strip, fourths)
        add_to(totals, 2, strip, squared_scores)
    of_u[0] += u_cubes
    of_u[1] += u_fourths


def _by_grouping(powers: Array, sizes: Sequence[int]) -> list[Array]:
    stacked = powers.reshape(-1, 3, powers.shape[1])
    return [stacked[low:high] for low, high in pairwise([0, *accumulate(sizes)])]


def walk_rows(z: Array, combination: Array, copies: Array | None, others: Sequence[Factor]) -> RowTable:
    """Here [a, u] = z @ combination."""
    width, levels, sizes = combination.shape[1] - 1, stack_codes(others, len(z)), [one.size for one in others]

    def of_lane(lane: slice) -> tuple[Array, Array, Array]:
        sums = np.zeros((3, width)), np.zeros(2), np.zeros((3 * sum(sizes), width))
        for span in chunks(lane, width + 1):
            _add_rows(mix(z, combination, span), or_empty(copies), levels, span.start, *sums)
        return sums

    of_weights, of_residuals, powers = add_up(each(of_lane, row_lanes(len(z), 6 * sum(sizes) * width, 4 * width)))
    return RowTable(of_weights, of_residuals, _by_grouping(powers, sizes))


_SPARE_ROWS = 8
"""They keep one thread's sums off another's cache line."""
_HAS_EARLIER, _HAS_LATER = 1, 2
"""Whether a row's cell has other rows before it, or after it."""


@kernel
def _link_cells(runs: Codes, others: Codes, last_row: OutCodes, links: OutOctets) -> None:
    """A cell has the rows of one run that agree in `others`. `last_row` starts at -1."""
    run_start = 0
    for i in range(len(runs)):
        run_start = run_start if runs[i] == runs[run_start] else i
        earlier = last_row[np.uint32(others[i])]
        is_linked, last_row[np.uint32(others[i])] = earlier >= run_start, i
        links[np.uint64(earlier if is_linked else i)] |= _HAS_LATER
        links[i] = _HAS_EARLIER * is_linked


@kernel
def _walk(
    a_and_u: Matrix,
    outcome: int,
    first: int,
    roots: Vector,
    clusters: Codes,
    levels: CodeTable,
    slots: CodeTable,
    links: OctetTable,
    inverse_weights: Vector,
    waiting: OutMatrix,
    scores: OutMatrix,
    powers: OutMatrix,
    of_design: OutMatrix,
) -> None:
    """For one outcome's u, in the rows from `first` on. The first outcome also fills the three tables `of_design`.

    `levels`, `slots` and `links` have a line for each other grouping. An open cell has its slot's rows of `waiting`.
    """
    width, n_clusters, one = powers.shape[1], len(scores), np.uint64(1)
    for at in range(0, width, STRIP):
        strip = strip_of(powers, at)
        own_score = own_leverage = own_total = absorbed = repeat(0.0)
        for place in range(np.uint64(len(a_and_u))):
            i = place + np.uint64(first)
            a = load(a_and_u, place, (at, strip[1], a_and_u.shape[1]))
            score = a * repeat(a_and_u[place, np.uint64(width + outcome)])
            total = a * repeat(roots[i] if len(roots) else 1.0)
            own_score, own_leverage, own_total = own_score + score, own_leverage + a * a, own_total + total
            for other in range(np.uint64(len(levels))):
                cell_score, cell_total, slot = score, total, np.uint64(2) * np.uint32(slots[other, i])
                if links[other, i] & _HAS_EARLIER:
                    cell_score += load(waiting, slot, strip)
                    cell_total += load(waiting, slot + one, strip)
                if links[other, i] & _HAS_LATER:
                    store(waiting, slot, strip, cell_score)
                    store(waiting, slot + one, strip, cell_total)
                else:
                    level = np.uint64(levels[other, i])
                    absorbed += cell_total * cell_total * repeat(inverse_weights[level])
                    _add_powers(powers, level, strip, cell_score, 1.0)
            if place + one == len(a_and_u) or clusters[i + one] != clusters[i]:
                add_to(scores, clusters[i], strip, own_score)
                if outcome == 0:
                    add_to(of_design, clusters[i], strip, own_leverage)
                    add_to(of_design, clusters[i] + n_clusters, strip, own_total)
                    add_to(of_design, clusters[i] + 2 * n_clusters, strip, absorbed)
                own_score = own_leverage = own_total = absorbed = repeat(0.0)


class Walk:
    """An order of the rows in which few cells are open at once: by cluster, or by level of the only other grouping.

    It does not depend on the columns, so all models on the same rows share it.
    """

    def __init__(self, cluster: Factor, others: Sequence[Factor], by_level: bool = False) -> None:
        runs = others[0] if by_level else cluster
        self._layout = layout = Layout.grouped_by(runs)
        self._order, self._starts = None if layout.unchanged else layout.source_rows(), first_rows(runs.counts)
        self._by_level, self._n_clusters, self._sizes = by_level, cluster.size, [one.size for one in others]
        self._clusters = layout.arrange(cluster).codes
        self._levels = stack_codes(list(map(layout.arrange, others)), layout.rows)
        self._slots: Array = self._clusters[None] if by_level else self._levels
        self._n_slots = cluster.size if by_level else sum(self._sizes)
        self._links: Array = np.zeros(self._levels.shape, np.uint8)
        for slots, links in zip(self._slots, self._links, strict=True):
            last_row = np.full(self._n_slots, -1, np.int32)
            _link_cells(self._levels[0] if by_level else self._clusters, slots, last_row, links)

    def tables(
        self, z: Array, to_a: Array, to_u: Array, roots: Array | None, inverse_weights: Sequence[Array]
    ) -> list[tuple[ClusterTable, list[Array]]]:
        """Here a = z @ to_a. Each column u of z @ to_u has a table without moments, and the others' powers."""
        width, n_outcomes, starts, order = to_a.shape[1], to_u.shape[1], self._starts, self._order
        combination, inverses = np.concatenate([to_a, to_u], axis=1), np.concatenate([NO_WEIGHTS, *inverse_weights])
        rows = or_empty(self._layout.move(roots)), self._clusters, self._levels, self._slots, self._links, inverses
        # A lane has whole runs, so all can write to the tables of those. Each needs its own tables of the others.
        shapes = (n_outcomes + 3, self._n_clusters, width), (n_outcomes, 3 * len(inverses) + _SPARE_ROWS, width)
        shared, own_shape = (np.zeros(shapes[1]), shapes[0]) if self._by_level else (np.zeros(shapes[0]), shapes[1])

        def of_lane(lane: slice) -> Array:
            own, waiting = np.zeros(own_shape), np.empty((n_outcomes, 2 * self._n_slots + _SPARE_ROWS, width))
            by_cluster, powers = (own, shared) if self._by_level else (shared, own)
            of_design = by_cluster[n_outcomes:].reshape(-1, width)
            for span in chunks(slice(int(starts[lane.start]), int(starts[lane.stop])), width + 1):
                a_and_u = mix(z, combination, span if order is None else order[span])
                for at in range(n_outcomes):
                    _walk(a_and_u, at, span.start, *rows, waiting[at], by_cluster[at], powers[at], of_design)
            return own

        summed = add_up(each(of_lane, group_lanes(starts, math.prod(own_shape), 2 * width * n_outcomes)))
        by_cluster, powers = (summed, shared) if self._by_level else (shared, summed)
        *scores, partial_leverage, sums, absorbed = by_cluster
        return [
            (
                ClusterTable(own, partial_leverage, sums, absorbed, {}),
                _by_grouping(by_level[:-_SPARE_ROWS], self._sizes),
            )
            for own, by_level in zip(scores, powers, strict=True)
        ]
