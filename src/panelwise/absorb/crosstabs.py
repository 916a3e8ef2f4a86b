"""The effects' normal equations with the largest fixed effect (the largest fixed effect) eliminated.

With D the dummies of the other fixed effects and P the projection on the largest fixed effect's, S = D'W(I - P)D. Every
piece here is a sum over the largest fixed effect's groups, so partitions that hold whole groups can add theirs.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from panelwise.absorb.movers import MoverCells
from panelwise.design.factors import count_codes
from panelwise.runtime.jit import (
    Array,
    CodeTable,
    Longs,
    OutCodes,
    OutMatrix,
    Vector,
    kernel,
    or_empty,
)
from panelwise.runtime.seeds import batches
from panelwise.runtime.strips import AHEAD, add_row, prefetch
from panelwise.runtime.threads import add_up, each, group_lanes

_NARROW = 16


@kernel
def _border(
    starts: Longs, codes: CodeTable, weights: Vector, n_large: int, mass: OutMatrix, touched: OutCodes, out: OutMatrix
) -> None:
    """Add the last columns of S, those of the effects from `n_large` on. Their own block is right on and below
    its diagonal. `mass` is zeroed scratch, a row per part.
    """
    width = out.shape[1]
    first_small = len(out) - width
    for g in range(len(starts) - 1):
        count = count_large = 0
        total, rows = 0.0, range(np.uint64(starts[g]), np.uint64(starts[g + 1]))
        if len(codes) == 1 and starts[g + 1] - starts[g] <= width <= _NARROW:  # the usual panel, with fewer branches
            for i in rows:
                w = weights[i] if len(weights) else 1.0
                total += w
                mass[1, np.uint32(codes[0, i])] += w
            for i in rows:
                w, own = weights[i] if len(weights) else 1.0, np.uint32(codes[0, i])
                add_row(out, own, mass, 1, -w / total)
                out[own, own] += w
            for i in rows:
                mass[1, np.uint32(codes[0, i])] = 0
            continue
        for i in range(starts[g], starts[g + 1]):
            total += weights[i] if len(weights) else 1.0
            if n_large and i + AHEAD < codes.shape[1]:
                prefetch(out, codes[0, i + AHEAD])
                prefetch(mass[0], codes[0, i + AHEAD])
        for e in range(len(codes)):
            part, offset = (0, 0) if e < n_large else (1, first_small)
            for i in range(starts[g], starts[g + 1]):
                w, level = weights[i] if len(weights) else 1.0, codes[e, i]
                if mass[part, np.uint64(level - offset)] == 0:
                    touched[count] = level
                    count += 1
                mass[part, np.uint64(level - offset)] += w
                for f in range(n_large, len(codes) if e < n_large else e + 1):
                    out[np.uint32(level), np.uint64(codes[f, i] - first_small)] += w
            if e < n_large:
                count_large = count
        low, high = width, 0
        for b in range(count_large, count if width > _NARROW else 0):
            low, high = min(low, touched[b] - first_small), max(high, touched[b] - first_small + 1)
        for a in range(count):
            level = touched[a]
            scale = -(mass[0, level] if a < count_large else mass[1, level - first_small]) / total
            if width <= _NARROW:
                add_row(out, level, mass, 1, scale)
            elif 6 * (count - count_large) >= high - low:
                for j in range(np.uint64(low), np.uint64(high if a < count_large else level - first_small + 1)):
                    out[np.uint32(level), j] += scale * mass[1, j]
            else:
                for b in range(count_large, count):
                    column = np.uint32(touched[b] - first_small)
                    out[np.uint32(level), column] += scale * mass[1, column]
        for a in range(count):
            if a < count_large:
                mass[0, touched[a]] = 0
            else:
                mass[1, touched[a] - first_small] = 0


def mirrored(border: Array) -> Array:
    """With the upper half of its last, square, block copied from the lower."""
    square = border[len(border) - border.shape[1] :]
    for own in batches(len(square), 256):  # In blocks that stay in the cache.
        square[: own.start, own] = square[own, : own.start].T
        places = np.arange(own.stop - own.start)
        square[own, own] = np.where(places[:, None] < places, square[own, own].T, square[own, own])
    return border


class Crosstabs:
    """Rows grouped by the largest fixed effect: `starts` of its groups, and the stacked `codes` of the others."""

    def __init__(self, starts: Array, codes: Array, sizes: Sequence[int], weights: Array | None) -> None:
        self.starts, self.codes, self.sizes, self.weights = starts, codes, tuple(sizes), weights
        self.n_levels = sum(sizes)
        self._cells: dict[int, MoverCells] = {}

    @cached_property
    def level_weights(self) -> Array:
        weights = np.zeros(self.n_levels)
        for row in self.codes:
            weights += (
                count_codes(row, len(weights)) if self.weights is None else np.bincount(row, self.weights, len(weights))
            )
        return weights

    def dense_cost(self) -> float:
        """Roughly the multiplications that forming all of S takes."""
        rows = np.diff(self.starts)
        touched = add_up(np.minimum(rows, size) for size in self.sizes).astype(float)
        return float(touched @ touched)

    def mover_pairs(self) -> float:
        """How often movers link two levels of the largest fixed effect here."""
        lanes = MoverCells(self.starts, self.codes[:1], self.sizes[:1], self.weights).lanes
        cells = np.concatenate([np.diff(starts) for starts, _, _ in lanes]).astype(float)
        return float(cells @ (cells - 1)) / 2

    def product_cost(self, n_large: int) -> float:
        return n_large * sum(len(weights) for _, _, weights in self.cells(n_large).lanes)

    def border(self, n_large: int) -> Array:
        """The columns of S for the effects from `n_large` on; all of S for 0."""
        shape = (self.n_levels, sum(self.sizes[n_large:]))

        def part(lane: slice) -> Array:
            out = np.zeros(shape)
            mass = np.zeros((2, self.n_levels))
            touched = np.empty(self.n_levels, np.int32)
            starts = self.starts[lane.start : lane.stop + 1]
            _border(starts, self.codes, or_empty(self.weights), n_large, mass, touched, out)
            return out

        whole = [slice(0, len(self.starts) - 1)]
        lanes = group_lanes(self.starts, shape[0] * shape[1], 2 + shape[1] // 16) if shape[1] < 1000 else whole
        return mirrored(add_up(each(part, lanes)))

    def block(self, n_large: int) -> Array:
        """The block of S for the first `n_large` effects, which the others do not enter."""
        return Crosstabs(self.starts, self.codes[:n_large], self.sizes[:n_large], self.weights).border(0)

    def cells(self, n_large: int) -> MoverCells:
        if n_large not in self._cells:
            self._cells[n_large] = MoverCells(self.starts, self.codes[:n_large], self.sizes[:n_large], self.weights)
        return self._cells[n_large]

    def diagonal(self, n_large: int) -> Array:
        """About the diagonal of S for the first `n_large` effects; zero for a level that no mover has."""
        return self.cells(n_large).diagonal[:, 1]

    def multiply(self, n_large: int, x: Array) -> Array:
        """The block of S for the first `n_large` effects, times x."""
        return self.cells(n_large).multiply(x)

    def links(self, n_large: int, effect: int) -> tuple[Any, Any]:
        """One effect's graph: the weights between its levels, and the groups too wide to spell out pair by pair."""
        return self.cells(n_large).links(effect)

    def is_graph(self, effect: int) -> bool:
        return True

    def is_laplacian(self, n_large: int) -> bool:
        return n_large == 1

    def explicit(self, n_large: int) -> Any:
        return self.cells(n_large).explicit()

    def pair_links(self, n_large: int) -> Any:
        return self.cells(n_large).crossed()
