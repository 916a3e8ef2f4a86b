"""Sums of squares within clusters, each in one pass and without numbering any cells."""

from collections.abc import Callable

import numpy as np

from panelwise.absorb.layout import Layout, first_rows
from panelwise.design.factors import Factor
from panelwise.runtime.jit import Array, Codes, Matrix, OutCodes, OutMatrix, Vector, kernel, or_empty
from panelwise.runtime.strips import STRIP, add_to, load, repeat, store, strip_of
from panelwise.runtime.threads import add_up, chunks, each, group_lanes, row_lanes


@kernel
def _add_outer(values: Matrix, codes: Codes, places: Codes, out: OutMatrix) -> None:
    width = values.shape[1]
    for i in range(len(values)):
        first = places[codes[i]] * width
        if first >= 0:
            for at in range(0, width, STRIP):
                strip = strip_of(values, at)
                row = load(values, i, strip)
                for j in range(width):
                    store(out, first + j, strip, load(out, first + j, strip) + row * repeat(values[i, j]))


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


@kernel
def _add_cell_squares(
    values: Matrix,
    roots: Vector,
    order: Codes,
    outer: Codes,
    inner: Codes,
    inverse_weights: Vector,
    is_outer_cluster: int,
    sums: OutMatrix,
    touched: OutCodes,
    last_seen: OutCodes,
    out: OutMatrix,
) -> None:
    """The rows in `order` are grouped by `outer`, so each group's cells are added up, squared and cleared in turn."""
    count = 0
    for at in range(len(order)):
        i = order[at]
        if last_seen[inner[i]] != outer[i]:
            last_seen[inner[i]], touched[count] = outer[i], inner[i]
            count += 1
        root = roots[i] if len(roots) else 1.0
        for first in range(0, out.shape[1], STRIP):
            strip = strip_of(out, first)
            store(sums, inner[i], strip, load(sums, inner[i], strip) + load(values, i, strip) * repeat(root))
        if at + 1 == len(order) or outer[order[at + 1]] != outer[i]:
            for place in range(count):
                cell = touched[place]
                cluster, level = (outer[i], cell) if is_outer_cluster else (cell, outer[i])
                for first in range(0, out.shape[1], STRIP):
                    strip = strip_of(out, first)
                    total = load(sums, cell, strip)
                    add_to(out, cluster, strip, total * total * repeat(inverse_weights[level]))
                    store(sums, cell, strip, repeat(0.0))
            count = 0


def absorbed_squares(
    values: Array, weights: Array | None, cluster: Factor, effect: Factor, level_weights: Array
) -> Array:
    """By cluster: Σ over the effect's levels of (Σ √w values over the cell)²/(the level's weight)."""
    is_outer_cluster = not (effect.codes[1:] >= effect.codes[:-1]).all()
    outer, inner = (cluster, effect) if is_outer_cluster else (effect, cluster)
    order, roots = Layout.grouped_by(outer).source_rows(), or_empty(None if weights is None else np.sqrt(weights))
    starts, width = first_rows(outer.counts), values.shape[1]

    def of_lane(lane: slice) -> Array:
        sums, out = np.zeros((inner.size, width)), np.zeros((cluster.size, width))
        touched, last_seen = np.full((2, inner.size), -1, np.int32)
        own = order[starts[lane.start] : starts[lane.stop]]
        _add_cell_squares(
            values,
            roots,
            own,
            outer.codes,
            inner.codes,
            1 / level_weights,
            is_outer_cluster,
            sums,
            touched,
            last_seen,
            out,
        )
        return out

    return add_up(each(of_lane, group_lanes(starts, (inner.size + cluster.size) * width, width)))
