"""The `ClusterTable` from one walk through the rows, in an order in which few cells are open at once.

An order does not depend on the columns, so all models on the same rows share it. Throughout, a = z @ to_a, and each
column of z @ to_u is the u of one table.
"""

from collections.abc import Sequence

import numpy as np

from panelwise.absorb.layout import Layout, first_rows, stack_codes
from panelwise.design.factors import Factor
from panelwise.estimate.cluster_table import ClusterTable, add_powers, by_grouping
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
    Vector,
    kernel,
    or_empty,
)
from panelwise.runtime.strips import STRIP, add_to, load, repeat, store, strip_of
from panelwise.runtime.threads import add_up, chunks, each, group_chunks, group_lanes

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
    first_level: int,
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
    The `powers` start at `first_level`.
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
                    add_powers(powers, level - np.uint64(first_level), strip, cell_score, 1.0)
            if place + one == len(a_and_u) or clusters[i + one] != clusters[i]:
                add_to(scores, clusters[i], strip, own_score)
                if outcome == 0:
                    add_to(of_design, clusters[i], strip, own_leverage)
                    add_to(of_design, clusters[i] + n_clusters, strip, own_total)
                    add_to(of_design, clusters[i] + 2 * n_clusters, strip, absorbed)
                own_score = own_leverage = own_total = absorbed = repeat(0.0)


def _links(runs: Array, slots: Array, n_slots: int) -> Array:
    links: Array = np.zeros(slots.shape, np.uint8)
    for own, flags in zip(slots, links, strict=True):
        _link_cells(runs, own, np.full(n_slots, -1, np.int32), flags)
    return links


def _tables(by_cluster: Array) -> list[ClusterTable]:
    """Without their moments."""
    *scores, partial_leverage, sums, absorbed = by_cluster
    return [ClusterTable(own, partial_leverage, sums, absorbed, {}) for own in scores]


class ClusterWalk:
    """Cluster by cluster, with any number of other groupings."""

    def __init__(self, cluster: Factor, others: Sequence[Factor]) -> None:
        self._layout = layout = Layout.grouped_by(cluster)
        self._order, self._starts = None if layout.unchanged else layout.source_rows(), first_rows(cluster.counts)
        self._sizes, clusters = [one.size for one in others], layout.arrange(cluster).codes
        levels = stack_codes(list(map(layout.arrange, others)), layout.rows)
        self._codes = clusters, levels, levels, _links(clusters, levels, sum(self._sizes))

    def tables(
        self, z: Array, to_a: Array, to_u: Array, roots: Array | None, inverse_weights: Sequence[Array]
    ) -> list[tuple[ClusterTable, list[Array]]]:
        """Each with the other groupings' powers."""
        width, n_outcomes, starts, order = to_a.shape[1], to_u.shape[1], self._starts, self._order
        combination, inverses = np.concatenate([to_a, to_u], axis=1), np.concatenate([NO_WEIGHTS, *inverse_weights])
        rows = or_empty(self._layout.move(roots)), *self._codes, inverses
        by_cluster = np.zeros((n_outcomes + 3, len(starts) - 1, width))  # Each lane has clusters of its own.
        of_design = by_cluster[n_outcomes:].reshape(-1, width)

        def of_lane(lane: slice) -> Array:
            powers = np.zeros((n_outcomes, 3 * len(inverses) + _SPARE_ROWS, width))
            waiting = np.empty((n_outcomes, 2 * len(inverses) + _SPARE_ROWS, width))
            for span in chunks(slice(int(starts[lane.start]), int(starts[lane.stop])), width + 1):
                a_and_u = mix(z, combination, span if order is None else order[span])
                for at in range(n_outcomes):
                    _walk(a_and_u, at, span.start, 0, *rows, waiting[at], by_cluster[at], powers[at], of_design)
            return powers[:, :-_SPARE_ROWS]

        lanes = group_lanes(starts, 3 * len(inverses) * width * n_outcomes, 2 * width * n_outcomes)
        powers = add_up(each(of_lane, lanes))
        return [(table, by_grouping(own, self._sizes)) for table, own in zip(_tables(by_cluster), powers, strict=True)]


class LevelWalk:
    """Along the one other grouping, by which the rows are sorted. Its levels are done with as they pass."""

    def __init__(self, cluster: Factor, other: Factor) -> None:
        self._n_clusters, self._starts, slots = cluster.size, first_rows(other.counts), cluster.codes[None]
        self._codes = cluster.codes, other.codes[None], slots, _links(other.codes, slots, cluster.size)

    def tables(
        self, z: Array, to_a: Array, to_u: Array, roots: Array | None, inverse_weights: Array
    ) -> list[tuple[ClusterTable, LevelMoments]]:
        width, n_outcomes, starts = to_a.shape[1], to_u.shape[1], self._starts
        combination, rows = np.concatenate([to_a, to_u], axis=1), (or_empty(roots), *self._codes, inverse_weights)

        def of_lane(lane: slice) -> tuple[Array, Array]:
            by_cluster, moments = (
                np.zeros((n_outcomes + 3, self._n_clusters, width)),
                np.zeros((n_outcomes, 2, 5, width)),
            )
            of_design = by_cluster[n_outcomes:].reshape(-1, width)
            waiting = np.empty((2 * self._n_clusters, width))  # No cell stays open beyond its chunk.
            for levels in group_chunks(starts, lane, width + 1):
                first = int(starts[levels.start])
                a_and_u = mix(z, combination, slice(first, starts[levels.stop]))
                for at in range(n_outcomes):
                    powers = np.zeros((3 * (levels.stop - levels.start), width))
                    _walk(a_and_u, at, first, levels.start, *rows, waiting, by_cluster[at], powers, of_design)
                    moments[at] += LevelMoments.of(powers.reshape(-1, 3, width))
            return by_cluster, moments

        lanes = group_lanes(starts, (n_outcomes + 3) * self._n_clusters * width, 2 * width * n_outcomes)
        by_cluster, moments = add_up(each(of_lane, lanes))
        return [(table, LevelMoments(*own)) for table, own in zip(_tables(by_cluster), moments, strict=True)]
