"""The effects' normal equations with the largest effect (the pivot) eliminated.

With D the dummies of the other effects and P the projection on the pivot's, S = D'W(I - P)D. Every piece here is
a sum over the pivot's groups, so partitions that hold whole groups can add theirs.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from panelwise.absorb.layout import first_rows
from panelwise.design.factors import count_codes
from panelwise.runtime.jit import (
    Array,
    CodeTable,
    Longs,
    Matrix,
    OutCodes,
    OutCodeTable,
    OutLongs,
    OutMatrix,
    OutVector,
    Vector,
    kernel,
    or_empty,
)
from panelwise.runtime.simd import AHEAD, add_row, prefetch
from panelwise.runtime.threads import add_up, each, group_lanes

_LARGEST_CLIQUE = 12


@kernel
def _border(
    starts: Longs, codes: CodeTable, weights: Vector, n_large: int, mass: OutMatrix, touched: OutCodes, out: OutMatrix
) -> None:
    """Add the last columns of S, those of the effects from `n_large` on. `mass` is zeroed scratch, a row per part."""
    width = out.shape[1]
    first_small = len(out) - width
    for g in range(len(starts) - 1):
        count = count_large = 0
        total = 0.0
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
                for f in range(n_large, len(codes)):
                    out[np.uint32(level), np.uint64(codes[f, i] - first_small)] += w
            if e < n_large:
                count_large = count
        dense = 4 * (count - count_large) >= width
        for a in range(count):
            level = touched[a]
            scale = -(mass[0, level] if a < count_large else mass[1, level - first_small]) / total
            if dense:
                add_row(out, level, mass, 1, scale)
            else:
                for b in range(count_large, count):
                    out[level, touched[b] - first_small] += scale * mass[1, touched[b] - first_small]
        for a in range(count):
            if a < count_large:
                mass[0, touched[a]] = 0
            else:
                mass[1, touched[a] - first_small] = 0


@kernel
def _collapse(
    starts: Longs,
    codes: CodeTable,
    weights: Vector,
    last_cell: OutLongs,
    cell_starts: OutLongs,
    cell_codes: OutCodeTable,
    cell_weights: OutVector,
    diagonal: OutMatrix,
) -> int:
    """Merge a group's rows that share their levels, and leave out groups that never move.

    `diagonal` gains each level's weight, and that less its part within groups.
    """
    cells = movers = 0
    for g in range(len(starts) - 1):
        first, total = cells, 0.0
        for i in range(starts[g], starts[g + 1]):
            w, cell = weights[i] if len(weights) else 1.0, last_cell[np.uint32(codes[0, i])]
            total += w
            same = first <= cell < cells
            for e in range(len(codes)):
                same = same and cell_codes[cell, e] == codes[e, i]
            if same:
                cell_weights[cell] += w
            else:
                last_cell[np.uint32(codes[0, i])], cell_weights[cells] = cells, w
                for e in range(len(codes)):
                    cell_codes[cells, e] = codes[e, i]
                cells += 1
        if cells - first < 2:
            cells = first
            continue
        movers += 1
        cell_starts[movers] = cells
        for cell in range(first, cells):
            for e in range(len(codes)):
                level = np.uint32(cell_codes[cell, e])
                diagonal[level, 0] += cell_weights[cell]
                diagonal[level, 1] += cell_weights[cell] * (1 - cell_weights[cell] / total)
    return movers


@kernel
def _off_diagonal(starts: Longs, codes: CodeTable, weights: Vector, x: Matrix, sums: OutMatrix, out: OutMatrix) -> None:
    """out += (S less the level weights) x, over cells."""
    n_effects, last_prefetch = codes.shape[1], np.uint64(max(len(codes) - AHEAD, 0) if len(x) > 10_000 else 0)
    for g in range(len(starts) - 1):
        total = 0.0
        add_row(sums, 0, sums, 0, -1.0)
        for cell in range(np.uint64(starts[g]), np.uint64(starts[g + 1])):
            total += weights[cell]
            if cell < last_prefetch:
                prefetch(x, codes[cell + np.uint64(AHEAD), 0])
                prefetch(out, codes[cell + np.uint64(AHEAD), 0])
            for e in range(n_effects):
                add_row(sums, 0, x, codes[cell, e], weights[cell])
        share = -1 / total
        for cell in range(np.uint64(starts[g]), np.uint64(starts[g + 1])):
            for e in range(n_effects):
                add_row(out, codes[cell, e], sums, 0, weights[cell] * share)
                for f in range(n_effects if n_effects > 1 else 0):
                    if f != e:
                        add_row(out, codes[cell, e], x, codes[cell, f], weights[cell])


class Crosstabs:
    """Rows in the pivot's order: `starts` of its groups, and the stacked `codes` of the other effects."""

    def __init__(self, starts: Array, codes: Array, sizes: Sequence[int], weights: Array | None) -> None:
        self.starts, self.codes, self.sizes, self.weights = starts, codes, tuple(sizes), weights
        self.n_levels = sum(sizes)
        self._cells: dict[int, Cells] = {}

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
        """How often movers link two levels of the largest effect here."""
        lanes = Cells(self.starts, self.codes[:1], self.sizes[:1], self.weights).lanes
        cells = np.concatenate([np.diff(starts) for starts, _, _ in lanes]).astype(float)
        return float(cells @ (cells - 1)) / 2

    def border(self, n_large: int) -> Array:
        """The columns of S for the effects from `n_large` on; all of S for 0."""
        shape = (self.n_levels, sum(self.sizes[n_large:]))

        def part(lane: slice) -> Array:
            out, mass, touched = np.zeros(shape), np.zeros((2, self.n_levels)), np.empty(self.n_levels, np.int32)
            starts = self.starts[lane.start : lane.stop + 1]
            _border(starts, self.codes, or_empty(self.weights), n_large, mass, touched, out)
            return out

        whole = [slice(0, len(self.starts) - 1)]
        return add_up(each(part, group_lanes(self.starts, shape[0] * shape[1]) if shape[1] < 1000 else whole))

    def cells(self, n_large: int) -> "Cells":
        if n_large not in self._cells:
            self._cells[n_large] = Cells(self.starts, self.codes[:n_large], self.sizes[:n_large], self.weights)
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


class Cells:
    """The movers' distinct combinations of levels, which is all that S depends on."""

    def __init__(self, starts: Array, codes: Array, sizes: Sequence[int], weights: Array | None) -> None:
        self.sizes = sizes
        parts = each(
            lambda lane: self._collapse(starts[lane.start : lane.stop + 1], codes, or_empty(weights)),
            group_lanes(starts, 8 * sum(sizes)),
        )
        self.lanes = [part[:3] for part in parts]
        self.diagonal = add_up(part[3] for part in parts)

    def __sizeof__(self) -> int:
        return self.diagonal.nbytes + sum(array.nbytes for lane in self.lanes for array in lane)

    def _collapse(self, starts: Array, codes: Array, weights: Array) -> tuple[Array, Array, Array, Array]:
        rows, n_levels = int(starts[-1] - starts[0]), sum(self.sizes)
        cell_starts, diagonal = np.zeros(len(starts), np.int64), np.zeros((n_levels, 2))
        cell_codes, cell_weights = np.empty((rows, len(codes)), np.int32), np.empty(rows)
        last_cell = np.full(n_levels, -1, np.int64)
        movers = _collapse(starts, codes, weights, last_cell, cell_starts, cell_codes, cell_weights, diagonal)
        cells = int(cell_starts[movers])
        cell_starts.resize(movers + 1, refcheck=False)
        cell_codes.resize((cells, len(codes)), refcheck=False)
        cell_weights.resize(cells, refcheck=False)
        return cell_starts, cell_codes, cell_weights, diagonal

    def multiply(self, x: Array) -> Array:
        def part(lane: tuple[Array, Array, Array]) -> Array:
            out = np.zeros(x.shape)
            _off_diagonal(*lane, x, np.zeros((1, x.shape[1])), out)
            return out

        return add_up([self.diagonal[:, :1] * x, *each(part, self.lanes)])

    def links(self, effect: int) -> tuple[Any, Any]:
        from scipy import sparse

        offsets = first_rows(np.array(self.sizes))

        def part(lane: tuple[Array, Array, Array]) -> tuple[Any, Any]:
            starts, codes, weights = lane
            shape = (len(starts) - 1, self.sizes[effect])
            levels = codes[:, effect] - np.int32(offsets[effect])
            table = sparse.csr_array((weights, levels, starts.astype(np.int32)), shape, copy=len(self.sizes) > 1)
            if len(self.sizes) > 1:
                table.sum_duplicates()
            wide = np.diff(table.indptr) > _LARGEST_CLIQUE
            narrow = table[~wide] if wide.any() else table
            scale = np.repeat(1 / np.sqrt(narrow @ np.ones(shape[1])), np.diff(narrow.indptr))
            scaled = sparse.csr_array((narrow.data * scale, narrow.indices, narrow.indptr), narrow.shape)
            return scaled.T.tocsr() @ scaled, table[wide]

        parts = each(part, self.lanes)
        return add_up(pairs for pairs, _ in parts), sparse.vstack([stars for _, stars in parts], format="csr")
