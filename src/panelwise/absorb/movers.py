"""The largest fixed effect's groups that meet several levels of the other large ones. The iterations run on them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from panelwise.absorb.explicit import Lane, sparse_equations
from panelwise.absorb.layout import first_rows
from panelwise.runtime.jit import (
    Array,
    CodeTable,
    Longs,
    Matrix,
    OutCodeTable,
    OutLongs,
    OutMatrix,
    OutVector,
    Vector,
    kernel,
    or_empty,
)
from panelwise.runtime.strips import AHEAD, STRIP, add_to, load, prefetch, repeat, strip_of
from panelwise.runtime.threads import add_up, each, group_lanes

_LARGEST_CLIQUE = 12
_MOST_PRODUCTS = 2e8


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
def _off_diagonal(starts: Longs, codes: CodeTable, weights: Vector, x: Matrix, out: OutMatrix) -> None:
    """out += (S less the level weights) x, over cells."""
    n_effects, last_prefetch = codes.shape[1], np.uint64(max(len(codes) - AHEAD, 0) if len(x) > 10_000 else 0)
    for at in range(0, x.shape[1], STRIP):
        strip = strip_of(x, at)
        for g in range(len(starts) - 1):
            cells, total, summed = range(np.uint64(starts[g]), np.uint64(starts[g + 1])), 0.0, repeat(0.0)
            for cell in cells:
                if cell < last_prefetch:
                    prefetch(x, codes[cell + np.uint64(AHEAD), 0])
                    prefetch(out, codes[cell + np.uint64(AHEAD), 0])
                row = load(x, codes[cell, 0], strip)
                if n_effects > 1:
                    row += load(x, codes[cell, 1], strip)
                for e in range(2, n_effects):
                    row += load(x, codes[cell, e], strip)
                total, summed = total + weights[cell], summed + repeat(weights[cell]) * row
            less_mean = summed * repeat(-1 / total)
            for cell in cells:
                if n_effects == 1:
                    level = codes[cell, 0]
                    add_to(out, level, strip, repeat(weights[cell]) * less_mean)
                    continue
                if n_effects == 2:
                    one, other, weight = codes[cell, 0], codes[cell, 1], repeat(weights[cell])
                    add_to(out, one, strip, weight * (less_mean + load(x, other, strip)))
                    add_to(out, other, strip, weight * (less_mean + load(x, one, strip)))
                    continue
                for e in range(n_effects):
                    row, level = less_mean, codes[cell, e]
                    for f in range(n_effects):
                        if f != e:
                            row += load(x, codes[cell, f], strip)
                    add_to(out, level, strip, repeat(weights[cell]) * row)


class MoverCells:
    """The movers' distinct combinations of levels, which is all that S depends on."""

    def __init__(self, starts: Array, codes: Array, sizes: Sequence[int], weights: Array | None) -> None:
        self.sizes = sizes
        parts = each(
            lambda lane: self._collapse(starts[lane.start : lane.stop + 1], codes, or_empty(weights)),
            group_lanes(starts, 8 * sum(sizes), 5),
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
        def part(lane: Lane) -> Array:
            out = np.zeros(x.shape)
            _off_diagonal(*lane, x, out)
            return out

        return add_up([self.diagonal[:, :1] * x, *each(part, self.lanes)])

    def links(self, effect: int) -> tuple[Any, Any]:
        offsets = first_rows(np.array(self.sizes))

        def part(lane: Lane) -> tuple[Any, Any]:
            starts, codes, weights = lane
            shape = (len(starts) - 1, self.sizes[effect])
            levels = codes[:, effect] - np.int32(offsets[effect])
            table = scipy.sparse.csr_array((weights, levels, starts.astype(np.int32)), shape, copy=len(self.sizes) > 1)
            if len(self.sizes) > 1:
                table.sum_duplicates()
            wide = np.diff(table.indptr) > _LARGEST_CLIQUE
            narrow = table[~wide] if wide.any() else table
            scale = np.repeat(1 / np.sqrt(narrow @ np.ones(shape[1])), np.diff(narrow.indptr))
            scaled = scipy.sparse.csr_array((narrow.data * scale, narrow.indices, narrow.indptr), narrow.shape)
            return scaled.T.tocsr() @ scaled, table[wide]

        parts = each(part, self.lanes)
        return add_up(pairs for pairs, _ in parts), scipy.sparse.vstack([stars for _, stars in parts], format="csr")

    def crossed(self) -> Any:
        """D'WD over the movers."""
        return sparse_equations(self.lanes, sum(self.sizes), within_groups=False)

    def explicit(self) -> Any:
        """S, unless its groups are so wide that it would be dense."""
        if sum(((np.diff(starts) * float(len(self.sizes))) ** 2).sum() for starts, _, _ in self.lanes) > _MOST_PRODUCTS:
            return None
        return sparse_equations(self.lanes, sum(self.sizes), within_groups=True)
