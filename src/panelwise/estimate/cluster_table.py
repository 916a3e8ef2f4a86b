"""All that the checks of a clustered fit read from its rows, in one table.

For contrasts c, the row weights are a = Qc. A *cell* has the rows that a cluster shares with a level of another
grouping. With few cells the table follows from the clusters' cross-products and the cells' sums, which need no a row by
row. With many, one of the `walks` uses each cell's sums at its last row, so that only open cells are stored.

A grouping's *powers* are levels × 3 × contrasts: Σs, Σs² and Σs⁴ over the scores s of each level's cells.
"""

from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from panelwise.absorb.layout import stack_codes
from panelwise.absorb.sums import Summand, group_sums, streamed_group_sums
from panelwise.design.factors import Factor, pair_codes
from panelwise.design.names import Grouping
from panelwise.estimate.level_moments import LevelMoments
from panelwise.estimate.products import mix
from panelwise.runtime.jit import (
    Array,
    CodeTable,
    Matrix,
    OutMatrix,
    OutVector,
    Vector,
    kernel,
    or_empty,
)
from panelwise.runtime.strips import STRIP, Strip, add_to, inline, load, repeat, store, strip_of
from panelwise.runtime.threads import add_up, chunks, each, row_lanes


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
def add_powers(powers: Any, level: Any, strip: Strip, score: Any, per_copy: float) -> None:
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
                add_powers(powers, np.uint64(levels[other, i]), strip, score, per_copy)
        add_to(totals, 0, strip, cubes)
        add_to(totals, 1, strip, fourths)
        add_to(totals, 2, strip, squared_scores)
    of_u[0] += u_cubes
    of_u[1] += u_fourths


def by_grouping(powers: Array, sizes: Sequence[int]) -> list[Array]:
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
    return RowTable(of_weights, of_residuals, by_grouping(powers, sizes))
