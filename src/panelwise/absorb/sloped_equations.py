"""The effects' normal equations where some have slopes: S = D'W(I - P)D, as in `crosstabs`.

P projects on a few orthonormal columns within each group of the largest fixed effect, and an entry of D may be any
number.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from panelwise.absorb.crosstabs import Crosstabs, mirrored
from panelwise.absorb.inverse import sparse_rows
from panelwise.absorb.layout import first_rows
from panelwise.absorb.sloped_kernels import add_border, add_diagonal, multiply_groups, sweep_groups
from panelwise.design.factors import count_codes
from panelwise.runtime.jit import (
    Array,
    or_empty,
)
from panelwise.runtime.threads import add_up, each, group_lanes

_MOST_PRODUCTS = 1e8
_Rows = tuple[Array, Array, Array, Array, Array]
"""What every kernel takes first: the starts, basis, codes, values and weights."""


class SlopedEquations:
    """Rows in the largest fixed effect's order.

    `values` has the entries of D beside its `codes`, or is empty where all are one.
    """

    def __init__(
        self,
        starts: Array,
        basis: Array,
        codes: Array,
        values: Array,
        sizes: Sequence[int],
        weights: Array | None,
        is_plain: Sequence[bool],
        has_level: bool,
    ) -> None:
        self.starts = starts
        self.basis = basis
        self.codes = codes
        self.values = values
        self.weights = weights
        self.sizes, self.n_levels = tuple(sizes), sum(sizes)
        self._is_plain, self._has_level = is_plain, has_level
        self._large: dict[int, SlopedEquations] = {}

    @cached_property
    def level_weights(self) -> Array:
        """Σ w v² by level; one where that is zero."""
        total = np.zeros(self.n_levels)
        for e, codes in enumerate(self.codes):
            if self._is_plain[e]:
                total += (
                    count_codes(codes, self.n_levels)
                    if self.weights is None
                    else np.bincount(codes, self.weights, self.n_levels)
                )
        # A slope's entries come from an orthonormal basis, so their total is one already.
        return np.where(total > 0, total, 1)

    def _over_lanes(self, function: Callable[[slice, _Rows], Any], table_cells: int) -> Any:
        def run(lane: slice) -> Any:
            starts = self.starts[lane.start : lane.stop + 1]
            return function(lane, (starts, self.basis, self.codes, self.values, or_empty(self.weights)))

        return add_up(each(run, group_lanes(self.starts, table_cells)))

    def sweep(self, z: Array, step: Array | None, along: Array) -> tuple[Array, Array]:
        width, rank = z.shape[1], self.basis.shape[1]
        subtracted = np.empty((0, width)) if step is None else np.ascontiguousarray(step)

        def part(lane: slice, rows: _Rows) -> tuple[Array, Array]:
            rhs, totals = np.zeros((self.n_levels + 8, width)), np.zeros((16, width))
            sweep_groups(*rows, subtracted, z, along[lane.start * rank : lane.stop * rank], rhs, totals)
            return rhs[:-8], totals[:3]

        return self._over_lanes(part, self.n_levels * width)

    def dense_cost(self) -> float:
        touched = add_up(np.minimum(np.diff(self.starts), size) for size in self.sizes).astype(float)
        return float(touched @ touched)

    def product_cost(self, n_large: int) -> float:
        return (n_large + 2.0) * len(self._of_large(n_large).basis)

    def border(self, n_large: int) -> Array:
        shape = (self.n_levels, sum(self.sizes[n_large:]))

        def part(_: slice, rows: _Rows) -> Array:
            seen, touched = np.zeros((2, self.n_levels + 16), np.int32)
            mass, out = np.zeros((self.basis.shape[1] + 1, self.n_levels + 8)), np.zeros(shape)
            add_border(*rows, n_large, seen, touched, mass, out)
            return out

        return mirrored(self._over_lanes(part, shape[0] * shape[1]))

    def block(self, n_large: int) -> Array:
        return self._of_large(n_large).border(0)

    def _of_large(self, n_large: int) -> "SlopedEquations":
        """The first components alone, without the groups in which those are constant and so drop out."""
        if n_large not in self._large:
            codes, values, counts = self.codes[:n_large], self.values[:n_large], np.diff(self.starts)
            moves: Any = np.ones(len(counts), bool)
            if self._has_level and all(self._is_plain[:n_large]):
                values = values[:0]
                changes = np.zeros(codes.shape[1], np.int32)
                np.cumsum((codes[:, 1:] != codes[:, :-1]).any(axis=0), out=changes[1:])
                moves = changes[self.starts[1:] - 1] > changes[self.starts[:-1]]
            rows = None if moves.all() else np.flatnonzero(np.repeat(moves, counts))

            def of_movers(array: Array, axis: int) -> Array:
                return array if rows is None or not array.size else array.take(rows, axis)

            self._large[n_large] = SlopedEquations(
                first_rows(counts[moves]),
                of_movers(self.basis, 0),
                of_movers(codes, 1),
                of_movers(values, 1),
                self.sizes[:n_large],
                None if self.weights is None else of_movers(self.weights, 0),
                self._is_plain,
                self._has_level,
            )
        return self._large[n_large]

    def diagonal(self, n_large: int) -> Array:
        large = self._of_large(n_large)

        def part(_: slice, rows: _Rows) -> Array:
            add_diagonal(*rows, out := np.zeros(large.n_levels + 8))
            return out[:-8]

        return large._over_lanes(part, large.n_levels)

    def multiply(self, n_large: int, x: Array) -> Array:
        def part(_: slice, rows: _Rows) -> Array:
            scratch, out = np.empty((np.diff(rows[0]).max(initial=0) + 8, x.shape[1])), np.zeros(x.shape)
            multiply_groups(*rows, x, scratch, out)
            return out

        return self._of_large(n_large)._over_lanes(part, 4 * x.size)

    def is_laplacian(self, n_large: int) -> bool:
        return False

    def is_graph(self, effect: int) -> bool:
        return self._has_level and self._is_plain[effect]

    def links(self, n_large: int, effect: int) -> tuple[Any, Any]:
        """The graph without the slopes, which is near enough to precondition with."""
        size, large = self.sizes[effect], self._of_large(n_large)
        if not self._is_plain[effect]:
            return scipy.sparse.csr_array((size, size)), scipy.sparse.csr_array((0, size))
        own = large.codes[effect : effect + 1] - np.int32(sum(self.sizes[:effect]))
        return Crosstabs(large.starts, own, [size], large.weights).links(1, 0)

    def pair_links(self, n_large: int) -> Any:
        return None

    def sparse_design(self) -> tuple[Any, Any]:
        """P and D, on rows multiplied by √w."""
        (rows, rank), counts = self.basis.shape, np.diff(self.starts)
        root = np.ones((rows, 1)) if self.weights is None else np.sqrt(self.weights)[:, None]
        columns = np.repeat(np.arange(len(counts)) * rank, counts)[:, None] + np.arange(rank)
        entries = root * (self.values.T if len(self.values) else np.ones(self.codes.T.shape))
        return sparse_rows(columns, self.basis * root, len(counts) * rank), sparse_rows(
            self.codes.T, entries, self.n_levels
        )

    def explicit(self, n_large: int) -> Any:
        large = self._of_large(n_large)
        if large.dense_cost() * large.basis.shape[1] > _MOST_PRODUCTS:
            return None

        def part(lane: slice, _: _Rows) -> Any:
            starts = large.starts[lane.start : lane.stop + 1]
            rows = slice(starts[0], starts[-1])
            codes = large.codes[:, rows].T
            root = np.ones((1, 1)) if large.weights is None else np.sqrt(large.weights[rows, None])
            entries = root * (large.values[:, rows].T if len(large.values) else np.ones(codes.shape))
            if n_large == 1:
                whole = scipy.sparse.diags_array(np.bincount(codes[:, 0], entries[:, 0] ** 2, large.n_levels)).tocsr()
            else:
                design = sparse_rows(codes, entries, large.n_levels)
                whole = design.T.tocsr() @ design
            for column in large.basis[rows].T:
                parts = (
                    (entries * root * column[:, None]).ravel(),
                    codes.ravel(),
                    ((starts - starts[0]) * n_large).astype(np.int32),
                )
                by_level = scipy.sparse.csr_array(parts, (len(starts) - 1, large.n_levels)).T.tocsr()
                by_level.sum_duplicates()
                whole = whole - by_level @ by_level.T.tocsr()
            return whole

        return large._over_lanes(part, large.starts[-1])
