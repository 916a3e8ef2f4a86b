"""An orthonormal basis for a few effects' dummies, with the other fixed effects partialled out."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from panelwise.absorb.absorber import DummyAbsorber
from panelwise.absorb.crosstabs import Crosstabs
from panelwise.absorb.dense import inverse_root
from panelwise.absorb.layout import first_rows, group_rows, stack_codes
from panelwise.absorb.solver import Solver
from panelwise.design.factors import Factor
from panelwise.runtime.jit import Array, Codes, CodeTable, Longs, Matrix, OutMatrix, Vector, kernel, or_empty
from panelwise.runtime.strips import STRIP, load, repeat, store, strip_of
from panelwise.runtime.threads import each, group_lanes


@kernel
def _negated_group_means(starts: Longs, codes: CodeTable, weights: Vector, table: Matrix, out: OutMatrix) -> None:
    for g in range(len(starts) - 1):
        for at in range(0, out.shape[1], STRIP):
            strip, total, summed = strip_of(out, at), 0.0, repeat(0.0)
            for i in range(np.uint64(starts[g]), np.uint64(starts[g + 1])):
                w = weights[i] if len(weights) else 1.0
                total += w
                for e in range(len(codes)):
                    summed += load(table, codes[e, i], strip) * repeat(w)
            store(out, g, strip, summed * repeat(-1 / total))


@kernel
def _basis_rows(
    rows: Codes,
    values: Matrix,
    groups: Codes,
    by_group: Matrix,
    codes: CodeTable,
    by_level: Matrix,
    weights: Vector,
    out: OutMatrix,
) -> None:
    width = by_level.shape[1]
    for at in range(0, width, STRIP):
        strip = strip_of(by_level, at)
        for place in range(len(rows)):
            i = np.uint32(rows[place])
            row = load(by_group, groups[i], strip) if len(groups) else repeat(0.0)
            for e in range(len(codes)):
                row += load(by_level, codes[e, i], strip)
            store(out, place, (at, strip[1], out.shape[1]), row * repeat(np.sqrt(weights[i])) if len(weights) else row)
    for at in range(0, values.shape[1], STRIP):
        strip = strip_of(values, at)
        for place in range(len(rows)):
            store(out, place, (width + at, strip[1], out.shape[1]), load(values, rows[place], strip))


@dataclass(frozen=True, eq=False)
class DummyBasis:
    """Row i of the basis is √w_i (by_group[groups[i]] + Σ_e by_level[codes[e, i]]), so it is never stored."""

    groups: Array
    by_group: Array
    codes: Array
    by_level: Array
    weights: Array | None

    @property
    def width(self) -> int:
        return self.by_level.shape[1]

    def cells(self, cluster: Factor) -> tuple[Array, int] | None:
        """A code, and its bound, shared by rows of a cluster that have the same basis row; None if few rows do."""
        codes, size = (self.groups, len(self.by_group)) if len(self.groups) else (cluster.codes, cluster.size)
        if (bound := size * len(self.by_level) ** len(self.codes)) > len(codes) // 8:
            return None
        for levels in self.codes:
            codes = codes * np.int32(len(self.by_level)) + levels
        return codes, bound

    def beside(self, values: Array, rows: Array) -> Array:
        """These rows of the basis, followed by the same rows of `values`."""
        out = np.empty((len(rows), self.width + values.shape[1]))
        _basis_rows(rows, values, self.groups, self.by_group, self.codes, self.by_level, or_empty(self.weights), out)
        return out


def orthonormal_table(border: Array, solver: Solver | None, level_weights: Array) -> Array:
    """Coefficients on the levels of S that give the basis, from the columns of S for the free effects."""
    split = len(border) - border.shape[1]
    explained = border[:split]
    if solver is not None:
        explained = solver.solve(explained, 1e-2 * level_weights[split:])
    root = inverse_root(border[split:] - border[:split].T @ explained, level_weights[split:])
    return np.vstack([-explained @ root, root])


def group_table(tabs: Crosstabs, by_level: Array) -> Array:
    """What the largest fixed effect's groups must add to `by_level` for the basis to have mean zero in each."""
    out = np.zeros((len(tabs.starts) - 1, by_level.shape[1]))

    def fill(lane: slice) -> None:
        starts = tabs.starts[lane.start : lane.stop + 1]
        _negated_group_means(starts, tabs.codes, or_empty(tabs.weights), by_level, out[lane])

    each(fill, group_lanes(tabs.starts))
    return out


def _plain_table(free: Sequence[Factor], weights: Array | None) -> Array:
    offsets = first_rows(np.array([factor.size for factor in free]))
    gram = np.zeros((offsets[-1], offsets[-1]))
    for a, (top, bottom) in zip(free, pairwise(offsets), strict=True):
        for b, (left, right) in zip(free, pairwise(offsets), strict=True):
            pairs = a.codes.astype(np.int64) * b.size + b.codes
            gram[top:bottom, left:right] = np.bincount(pairs, weights, a.size * b.size).reshape(a.size, b.size)
    return inverse_root(gram, gram.diagonal())


def dummy_basis(partialled: Sequence[Factor], free: Sequence[Factor], weights: Array | None, rows: int) -> DummyBasis:
    """The basis for the dummies of `free`, orthogonal to those of `partialled`."""
    no_groups, nothing = np.empty(0, np.int32), np.empty((0, 0))
    if not free:
        return DummyBasis(no_groups, nothing, stack_codes([], rows), nothing, weights)
    if not partialled:
        return DummyBasis(no_groups, nothing, stack_codes(free), _plain_table(free, weights), weights)
    layout, arranged, largest_fe = group_rows(partialled)
    absorber = DummyAbsorber(arranged, largest_fe, layout.move(weights))
    tabulated = [*(arranged[index] for index in absorber.others), *map(layout.arrange, free)]
    tabs = Crosstabs(absorber.tabs.starts, stack_codes(tabulated), [f.size for f in tabulated], absorber.weights)
    by_level = orthonormal_table(tabs.border(len(absorber.others)), absorber.solver, tabs.level_weights)
    codes = tabs.codes if layout.unchanged else stack_codes([*(partialled[i] for i in absorber.others), *free])
    return DummyBasis(partialled[largest_fe].codes, group_table(tabs, by_level), codes, by_level, weights)
