"""The effects' normal equations where some have slopes: S = D'W(I - P)D, as in `crosstabs`.

P projects on a few orthonormal columns within each group of the pivot, and an entry of D may be any number.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from panelwise.absorb.crosstabs import Crosstabs
from panelwise.absorb.inverse import sparse_rows
from panelwise.absorb.layout import first_rows
from panelwise.design.factors import count_codes
from panelwise.runtime.jit import Array, CodeTable, Longs, Matrix, OutCodes, OutMatrix, Vector, inline, kernel, or_empty
from panelwise.runtime.strips import STRIP, add_to, load, repeat, store, strip_of
from panelwise.runtime.threads import add_up, each, group_lanes

_MOST_PRODUCTS = 1e8


@inline
def _entry(values: Matrix, e: int, i: int) -> float:
    return values[e, i] if len(values) else 1.0


@kernel
def _sweep(
    starts: Longs,
    basis: Matrix,
    codes: CodeTable,
    values: Matrix,
    weights: Vector,
    step: Matrix,
    z: OutMatrix,
    along: OutMatrix,
    rhs: OutMatrix,
    totals: OutMatrix,
) -> None:
    """Subtract D `step` and then the projection, whose coordinates accumulate in `along`."""
    width = basis.shape[1]
    for g in range(len(starts) - 1):
        rows = range(np.uint64(starts[g]), np.uint64(starts[g + 1]))
        for at in range(0, z.shape[1], STRIP):
            strip = strip_of(z, at)
            within = between = whole = repeat(0.0)
            for i in rows:
                row = load(z, i, strip)
                for e in range(len(codes) if len(step) else 0):
                    row -= load(step, codes[e, i], strip) * repeat(_entry(values, e, i))
                store(z, i, strip, row)
                whole += row * repeat(weights[i] if len(weights) else 1.0)
            for s in range(width):
                summed = repeat(0.0)
                for i in rows:
                    summed += load(z, i, strip) * repeat(basis[i, s] * (weights[i] if len(weights) else 1.0))
                for i in rows:
                    store(z, i, strip, load(z, i, strip) - summed * repeat(basis[i, s]))
                add_to(along, g * width + s, strip, summed)
                between += summed * summed
            for i in rows:
                row = load(z, i, strip)
                weighted = row * repeat(weights[i] if len(weights) else 1.0)
                within += weighted * row
                for e in range(len(codes)):
                    add_to(rhs, codes[e, i], strip, weighted * repeat(_entry(values, e, i)))
            add_to(totals, 0, strip, within)
            add_to(totals, 1, strip, between)
            add_to(totals, 2, strip, whole)


@kernel
def _multiply(
    starts: Longs,
    basis: Matrix,
    codes: CodeTable,
    values: Matrix,
    weights: Vector,
    x: Matrix,
    scratch: OutMatrix,
    out: OutMatrix,
) -> None:
    """out += S x. `scratch` has a row for each row of the largest group."""
    for at in range(0, x.shape[1], STRIP):
        strip = strip_of(x, at)
        for g in range(len(starts) - 1):
            first = np.uint64(starts[g])
            rows = range(first, np.uint64(starts[g + 1]))
            for i in rows:
                row = repeat(0.0)
                for e in range(len(codes)):
                    row += load(x, codes[e, i], strip) * repeat(_entry(values, e, i))
                store(scratch, i - first, strip, row)
            for s in range(basis.shape[1]):
                summed = repeat(0.0)
                for i in rows:
                    summed += load(scratch, i - first, strip) * repeat(
                        basis[i, s] * (weights[i] if len(weights) else 1.0)
                    )
                for i in rows:
                    store(scratch, i - first, strip, load(scratch, i - first, strip) - summed * repeat(basis[i, s]))
            for i in rows:
                weighted = load(scratch, i - first, strip) * repeat(weights[i] if len(weights) else 1.0)
                for e in range(len(codes)):
                    add_to(out, codes[e, i], strip, weighted * repeat(_entry(values, e, i)))


@kernel
def _border(
    starts: Longs,
    basis: Matrix,
    codes: CodeTable,
    values: Matrix,
    weights: Vector,
    n_large: int,
    seen: OutCodes,
    touched: OutCodes,
    mass: OutMatrix,
    out: OutMatrix,
) -> None:
    """Add the last columns of S, those of the components from `n_large` on."""
    first_small = len(out) - out.shape[1]
    for g in range(len(starts) - 1):
        count = count_large = 0
        for e in range(len(codes)):
            for i in range(starts[g], starts[g + 1]):
                level, weighted = codes[e, i], _entry(values, e, i) * (weights[i] if len(weights) else 1.0)
                if seen[level] <= 0:
                    touched[count], seen[level] = level, count + 1
                    for s in range(basis.shape[1]):
                        mass[s, count] = 0
                    count += 1
                for s in range(basis.shape[1]):
                    mass[s, np.uint32(seen[level] - 1)] += weighted * basis[i, s]
                for f in range(n_large, len(codes)):
                    out[level, np.uint32(codes[f, i] - first_small)] += weighted * _entry(values, f, i)
            count_large = count if e < n_large else count_large
        for a in range(count):
            row, seen[touched[a]] = out[touched[a]], 0
            for s in range(basis.shape[1]):
                for b in range(np.uint64(count_large), np.uint64(count)):
                    row[np.uint32(touched[b] - first_small)] -= mass[s, a] * mass[s, b]


class SlopedEquations:
    """Rows in the pivot's order. `values` has the entries of D beside its `codes`, or is empty where all are one."""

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
        self.starts, self.basis, self.codes, self.values, self.weights = starts, basis, codes, values, weights
        self.sizes, self.n_levels = tuple(sizes), sum(sizes)
        self._is_plain, self._has_level = is_plain, has_level
        self._large: dict[int, SlopedEquations] = {}

    def _by_level(self, factor: Array | None) -> Array:
        """Σ w v² × `factor` by level."""
        total = np.zeros(self.n_levels)
        for e, codes in enumerate(self.codes):
            parts = [
                part
                for part in (self.weights, self.values[e] ** 2 if len(self.values) else None, factor)
                if part is not None
            ]
            total += np.bincount(codes, math.prod(parts), self.n_levels) if parts else count_codes(codes, self.n_levels)
        return total

    @cached_property
    def level_weights(self) -> Array:
        weights = self._by_level(None)
        return np.where(weights > 0, weights, 1)

    def _over_lanes(self, function: Callable[[slice, tuple[Any, ...]], Any], table_cells: int) -> Any:
        def run(lane: slice) -> Any:
            return function(
                lane,
                (self.starts[lane.start : lane.stop + 1], self.basis, self.codes, self.values, or_empty(self.weights)),
            )

        return add_up(each(run, group_lanes(self.starts, table_cells)))

    def sweep(self, z: Array, step: Array | None, along: Array) -> tuple[Array, Array]:
        width, rank = z.shape[1], self.basis.shape[1]
        subtracted = np.empty((0, width)) if step is None else np.ascontiguousarray(step)

        def part(lane: slice, rows: tuple[Any, ...]) -> tuple[Array, Array]:
            rhs, totals = np.zeros((self.n_levels + 8, width)), np.zeros((16, width))
            _sweep(*rows, subtracted, z, along[lane.start * rank : lane.stop * rank], rhs, totals)  # type: ignore[call-arg]
            return rhs[:-8], totals[:3]

        return self._over_lanes(part, self.n_levels * width)

    def dense_cost(self) -> float:
        touched = add_up(np.minimum(np.diff(self.starts), size) for size in self.sizes).astype(float)
        return float(touched @ touched)

    def border(self, n_large: int) -> Array:
        shape = (self.n_levels, sum(self.sizes[n_large:]))

        def part(_: slice, rows: tuple[Any, ...]) -> Array:
            seen, touched = np.zeros((2, self.n_levels + 16), np.int32)
            _border(
                *rows,
                n_large,
                seen,
                touched,
                np.empty((self.basis.shape[1], self.n_levels + 8)),
                out := np.zeros(shape),
            )  # type: ignore[call-arg]
            return out

        return self._over_lanes(part, shape[0] * shape[1])

    def _of_large(self, n_large: int) -> "SlopedEquations":
        """The first components alone, without the groups in which those are constant and so drop out."""
        if n_large not in self._large:
            codes, values, counts = self.codes[:n_large], self.values[:n_large], np.diff(self.starts)
            moves: Any = np.ones(len(counts), bool)
            if self._has_level and all(self._is_plain[:n_large]):
                values = values[:0]
                moves = (
                    np.minimum.reduceat(codes, self.starts[:-1], 1) < np.maximum.reduceat(codes, self.starts[:-1], 1)
                ).any(0)
            rows = slice(None) if moves.all() else np.repeat(moves, counts)
            self._large[n_large] = SlopedEquations(
                first_rows(counts[moves]),
                self.basis[rows],
                np.ascontiguousarray(codes[:, rows]),
                np.ascontiguousarray(values[:, rows]),
                self.sizes[:n_large],
                None if self.weights is None else self.weights[rows],
                self._is_plain,
                self._has_level,
            )
        return self._large[n_large]

    def diagonal(self, n_large: int) -> Array:
        large = self._of_large(n_large)
        leverage = np.einsum("ij,ij->i", large.basis, large.basis) * (1 if large.weights is None else large.weights)
        return large._by_level(np.where(leverage < 1 - 1e-9, 1 - leverage, 0))

    def multiply(self, n_large: int, x: Array) -> Array:
        def part(_: slice, rows: tuple[Any, ...]) -> Array:
            _multiply(*rows, x, np.empty((np.diff(rows[0]).max(initial=0) + 8, x.shape[1])), out := np.zeros(x.shape))  # type: ignore[call-arg]
            return out

        return self._of_large(n_large)._over_lanes(part, x.size)

    def is_laplacian(self, n_large: int) -> bool:
        return False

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
        pivot, others = large.sparse_design()
        shares = pivot.T.tocsr() @ others
        return others.T.tocsr() @ others - shares.T.tocsr() @ shares
