"""Sums within clusters, and within their cells with another grouping. Each takes one pass, and numbers no cells."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from panelwise.absorb.layout import Layout, first_rows
from panelwise.design.factors import Factor
from panelwise.estimate.regression import CellPowers
from panelwise.runtime.jit import Array, Codes, Matrix, OutCodes, OutMatrix, Vector, kernel, or_empty
from panelwise.runtime.strips import STRIP, Strip, inline, load, repeat, store, strip_of
from panelwise.runtime.threads import add_up, chunks, each, group_lanes, row_lanes


@kernel
def _add_outer(values: Matrix, codes: Codes, places: Codes, out: OutMatrix) -> None:
    width = values.shape[1]
    for i in range(np.uint64(len(values))):
        first = places[np.uint32(codes[i])] * width
        if first >= 0:
            for at in range(0, width, STRIP):
                strip = strip_of(values, at)
                row = load(values, i, strip)
                for j in range(np.uint64(width)):
                    own = np.uint64(first) + j
                    store(out, own, strip, load(out, own, strip) + row * repeat(values[i, j]))


def grams_by_cluster(read: Callable[[slice], Array], width: int, cluster: Factor, chosen: Array) -> Array:
    """The cross-product of the rows that `read` gives, for each chosen cluster."""
    places = np.full(cluster.size, -1, np.int32)
    places[chosen] = np.arange(len(chosen))

    def of_lane(lane: slice) -> Array:
        out = np.zeros((len(chosen) * width, width))
        for span in chunks(lane, width):
            _add_outer(read(span), cluster.codes[span], places, out)
        return out

    lanes = row_lanes(len(cluster.codes), len(chosen) * width**2, 4 * width)
    return add_up(each(of_lane, lanes)).reshape(-1, width, width)


class _Cells(NamedTuple):
    """Room for the cells of one outer group, by inner level."""

    scores: OutMatrix
    sums: OutMatrix
    touched: OutCodes
    last_seen: OutCodes


@inline
def _add_powers(powers: Any, level: Any, strip: Strip, score: Any, per_copy: float) -> None:
    square = score * score * repeat(per_copy)
    first = np.uint64(3) * level
    store(powers, first, strip, load(powers, first, strip) + score)
    store(powers, first + np.uint64(1), strip, load(powers, first + np.uint64(1), strip) + square)
    store(
        powers,
        first + np.uint64(2),
        strip,
        load(powers, first + np.uint64(2), strip) + square * square * repeat(per_copy),
    )


@kernel
def _add_row_powers(a: Matrix, values: Matrix, copies: Vector, levels: Codes, powers: OutMatrix) -> None:
    for first in range(0, a.shape[1], STRIP):
        strip, last = strip_of(a, first), values.shape[1] - 1
        for i in range(np.uint64(len(a))):
            score = load(a, i, strip) * repeat(values[i, last])
            _add_powers(powers, np.uint64(levels[i]), strip, score, 1 / copies[i] if len(copies) else 1.0)


def row_powers(values: Array, copies: Array | None, contrasts: Array, levels: Array, powers: Array) -> None:
    """Add each row's s, s² and s⁴ to its level, where s = au and a = Qc. `powers` is levels × 3 × contrasts."""
    a = values @ np.vstack([contrasts, np.zeros(contrasts.shape[1])])
    _add_row_powers(a, values, or_empty(copies), levels, powers.reshape(-1, a.shape[1]))


@kernel
def _add_cells(
    z: Matrix,
    roots: Vector,
    outer: Codes,
    inner: Codes,
    order: Codes,
    to_a: Matrix,
    to_u: Vector,
    inverse_weights: Vector,
    by_cluster: bool,
    cells: _Cells,
    absorbed: OutMatrix,
    powers: OutMatrix,
) -> None:
    """The rows in `order` are grouped by `outer`, so each group's cells are added up, used and cleared in turn."""
    scores, sums, touched, last_seen = cells
    for first in range(0, absorbed.shape[1], STRIP):
        strip, at = strip_of(absorbed, first), 0
        last_seen[:] = -1
        while at < len(order):
            group, count = outer[np.uint32(order[at])], 0
            while at < len(order) and outer[np.uint32(order[at])] == group:
                i = np.uint32(order[at])
                cell, a, u = np.uint32(inner[i]), repeat(0.0), 0.0
                for j in range(np.uint64(z.shape[1])):
                    a += load(to_a, j, strip) * repeat(z[i, j])
                    u += to_u[j] * z[i, j]
                score, total = a * repeat(u), a * repeat(roots[i] if len(roots) else 1.0)
                if last_seen[cell] == group:
                    score += load(scores, cell, strip)
                    total += load(sums, cell, strip)
                else:
                    last_seen[cell], touched[count] = group, cell
                    count += 1
                store(scores, cell, strip, score)
                store(sums, cell, strip, total)
                at += 1
            for place in range(np.uint64(count)):
                cell = np.uint32(touched[place])
                cluster, level = (np.uint32(group), cell) if by_cluster else (cell, np.uint32(group))
                total = load(sums, cell, strip)
                store(
                    absorbed,
                    cluster,
                    strip,
                    load(absorbed, cluster, strip) + total * total * repeat(inverse_weights[level]),
                )
                _add_powers(powers, np.uint64(level), strip, load(scores, cell, strip), 1.0)


def cell_powers(
    z: Array, combination: Array, roots: Array | None, cluster: Factor, other: Factor, level_weights: Array
) -> CellPowers:
    """Here [a, u] = z @ combination, which is never stored."""
    by_cluster = not (other.codes[1:] >= other.codes[:-1]).all()
    outer, inner = (cluster, other) if by_cluster else (other, cluster)
    rows = z, or_empty(roots), outer.codes, inner.codes
    order, starts = Layout.grouped_by(outer).source_rows(), first_rows(outer.counts)
    to_a, to_u, width = combination[:, :-1].copy(), combination[:, -1].copy(), combination.shape[1] - 1
    # The lanes have different outer groups, so they share the table by those.
    shapes = (cluster.size, width), (3 * other.size, width)
    shared = np.zeros(shapes[not by_cluster])

    def of_lane(lane: slice) -> Array:
        cells = _Cells(*np.empty((2, inner.size, width)), *np.empty((2, inner.size), np.int32))
        own, table = order[starts[lane.start] : starts[lane.stop]], np.zeros(shapes[by_cluster])
        tables = (shared, table) if by_cluster else (table, shared)
        _add_cells(*rows, own, to_a, to_u, 1 / level_weights, by_cluster, cells, *tables)
        return table

    summed = add_up(each(of_lane, group_lanes(starts, 4 * inner.size * width, 4 * width)))
    absorbed, powers = (shared, summed) if by_cluster else (summed, shared)
    return CellPowers(powers.reshape(-1, 3, width), absorbed)
