"""Sums of squares within clusters, each in one pass and without numbering any cells."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from panelwise.absorb.layout import Layout, first_rows
from panelwise.design.factors import Factor
from panelwise.runtime.jit import Array, Codes, Matrix, OutCodes, OutMatrix, Vector, kernel, or_empty
from panelwise.runtime.strips import STRIP, load, repeat, store, strip_of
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

    sums: OutMatrix
    touched: OutCodes
    last_seen: OutCodes


@kernel
def _add_cell_squares(
    z: Matrix,
    roots: Vector,
    outer: Codes,
    inner: Codes,
    order: Codes,
    combination: Matrix,
    inverse_weights: Vector,
    by_cluster: bool,
    cells: _Cells,
    out: OutMatrix,
) -> None:
    """The rows in `order` are grouped by `outer`, so each group's cells are added up, squared and cleared in turn."""
    sums, touched, last_seen = cells
    for first in range(0, out.shape[1], STRIP):
        strip, at = strip_of(out, first), 0
        last_seen[:] = -1
        while at < len(order):
            group, count = outer[np.uint32(order[at])], 0
            while at < len(order) and outer[np.uint32(order[at])] == group:
                i = np.uint32(order[at])
                cell, row = np.uint32(inner[i]), repeat(0.0)
                for j in range(np.uint64(z.shape[1])):
                    row += load(combination, j, strip) * repeat(z[i, j])
                row = row * repeat(roots[i] if len(roots) else 1.0)
                if last_seen[cell] == group:
                    row += load(sums, cell, strip)
                else:
                    last_seen[cell], touched[count] = group, cell
                    count += 1
                store(sums, cell, strip, row)
                at += 1
            for place in range(np.uint64(count)):
                cell = np.uint32(touched[place])
                cluster, level = (np.uint32(group), cell) if by_cluster else (cell, np.uint32(group))
                total = load(sums, cell, strip)
                store(out, cluster, strip, load(out, cluster, strip) + total * total * repeat(inverse_weights[level]))


def absorbed_squares(
    z: Array, combination: Array, roots: Array | None, cluster: Factor, effect: Factor, level_weights: Array
) -> Array:
    """By cluster: Σ over the effect's levels of (Σ root × a over the cell)²/(the level's weight).

    Here a = z @ combination, which is never stored.
    """
    by_cluster = not (effect.codes[1:] >= effect.codes[:-1]).all()
    outer, inner = (cluster, effect) if by_cluster else (effect, cluster)
    rows = z, or_empty(roots), outer.codes, inner.codes
    order = Layout.grouped_by(outer).source_rows()
    starts = first_rows(outer.counts)
    width = combination.shape[1]

    def of_lane(lane: slice) -> Array:
        cells = _Cells(np.empty((inner.size, width)), *np.empty((2, inner.size), np.int32))
        own, out = order[starts[lane.start] : starts[lane.stop]], np.zeros((cluster.size, width))
        _add_cell_squares(*rows, own, combination, 1 / level_weights, by_cluster, cells, out)
        return out

    return add_up(each(of_lane, group_lanes(starts, (inner.size + cluster.size) * width, 4 * width)))
