"""Partialling fixed effects out of columns."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from panelwise.absorb.crosstabs import Crosstabs
from panelwise.absorb.graph import is_nested
from panelwise.absorb.layout import first_rows, stack_codes
from panelwise.absorb.slopes import components
from panelwise.absorb.solver import Solver
from panelwise.design.factors import Factor
from panelwise.errors import PanelwiseError
from panelwise.runtime.jit import Array, CodeTable, Longs, Matrix, OutMatrix, Vector, kernel, or_empty
from panelwise.runtime.strips import AHEAD, STRIP, add_to, load, prefetch, repeat, store, strip_of
from panelwise.runtime.threads import add_up, each, group_lanes

_NORMAL_EQUATIONS = 1e-8
_VANISHED = 1e-11
_MOST_ROUNDS = 5
_CACHED_GROUPS = 32


@kernel
def _sweep(
    starts: Longs,
    codes: CodeTable,
    weights: Vector,
    step: Matrix,
    z: OutMatrix,
    means: OutMatrix,
    rhs: OutMatrix,
    totals: OutMatrix,
) -> None:
    """Subtract `step` by level and then each group's mean. `totals` is laid out as in `Sweep`."""
    n_groups, n_stepped = len(starts) - 1, len(codes) if len(step) else 0
    last_prefetch = np.uint64(max(len(z) - AHEAD, 0) if len(rhs) > 10_000 else 0)
    for first in range(0, n_groups, _CACHED_GROUPS):
        for at in range(0, z.shape[1], STRIP):
            strip = strip_of(z, at)
            within = between = whole = repeat(0.0)
            for g in range(first, min(first + _CACHED_GROUPS, n_groups)):
                rows, total, summed = range(np.uint64(starts[g]), np.uint64(starts[g + 1])), 0.0, repeat(0.0)
                for i in rows:
                    if i < last_prefetch:
                        prefetch(rhs, codes[0, i + np.uint64(AHEAD)])
                        prefetch(step, codes[0, i + np.uint64(AHEAD)])
                    w, row = weights[i] if len(weights) else 1.0, load(z, i, strip)
                    for e in range(n_stepped):
                        row -= load(step, codes[e, i], strip)
                    total, summed = total + w, summed + repeat(w) * row
                mean = summed * repeat(1 / total)
                add_to(means, g, strip, mean)
                between, whole = between + summed * mean, whole + summed
                for i in rows:
                    row = load(z, i, strip)
                    for e in range(n_stepped):
                        row -= load(step, codes[e, i], strip)
                    row -= mean
                    store(z, i, strip, row)
                    weighted = row * repeat(weights[i] if len(weights) else 1.0)
                    within += weighted * row
                    for e in range(len(codes)):
                        add_to(rhs, codes[e, i], strip, weighted)
            add_to(totals, 0, strip, within)
            add_to(totals, 1, strip, between)
            add_to(totals, 2, strip, whole)


@kernel
def _sweep_wide(
    starts: Longs,
    codes: CodeTable,
    weights: Vector,
    step: Matrix,
    z: OutMatrix,
    means: OutMatrix,
    rhs: OutMatrix,
    totals: OutMatrix,
) -> None:
    """The same for long rows, which are read whole and in order. `totals[3]` holds a group's mean."""
    columns, n_stepped = range(np.uint64(z.shape[1])), len(codes) if len(step) else 0
    within, between, whole, mean = totals[0], totals[1], totals[2], totals[3]
    for g in range(len(starts) - 1):
        rows, total = range(starts[g], starts[g + 1]), 0.0
        for i in rows:
            w, row = weights[i] if len(weights) else 1.0, z[i]
            for e in range(n_stepped):
                of_level = step[codes[e, i]]
                for j in columns:
                    row[j] -= of_level[j]
            total += w
            for j in columns:
                mean[j] += w * row[j]
        of_group, share = means[g], 1 / total
        for j in columns:
            whole[j] += mean[j]
            between[j] += mean[j] * mean[j] * share
            mean[j] *= share
            of_group[j] += mean[j]
        for i in rows:
            w, row = weights[i] if len(weights) else 1.0, z[i]
            for j in columns:
                row[j] -= mean[j]
                within[j] += w * row[j] * row[j]
            for e in range(len(codes)):
                of_level = rhs[codes[e, i]]
                for j in columns:
                    of_level[j] += w * row[j]
        for j in columns:
            mean[j] = 0


class Sweep(NamedTuple):
    """Weighted sums from one pass, with a column per data column."""

    rhs: Array
    """D'Wz for the fixed effects other than the largest fixed effect: zero once z is fully absorbed."""
    totals: Array
    """Squares within the largest fixed effect's groups, squares between them, and plain sums."""


class Absorbed(NamedTuple):
    coefficients: Array
    """Of the fixed effects other than the largest fixed effect."""
    squares: Array
    """Each column's weighted sum of squares, before."""
    sums: Array


def sweep(tabs: Crosstabs, z: Array, step: Array | None, means: Array) -> Sweep:
    """One pass over z, in place; the largest fixed effect's coefficients accumulate in `means`."""
    width = z.shape[1]
    run = _sweep_wide if width > 2 * STRIP else _sweep
    subtracted = np.empty((0, width)) if step is None else np.ascontiguousarray(step)

    def part(lane: slice) -> tuple[Array, Array]:
        # Spare rows keep one thread's running sums off another's cache line.
        rhs, totals = np.zeros((tabs.n_levels + 8, width)), np.zeros((16, width))
        starts = tabs.starts[lane.start : lane.stop + 1]
        run(starts, tabs.codes, or_empty(tabs.weights), subtracted, z, means[lane], rhs, totals)
        return rhs[:-8], totals[:3]

    return Sweep(*add_up(each(part, group_lanes(tabs.starts, tabs.n_levels * width, width))))


def project_out(sweep_with: Callable[[Array | None], Sweep], solver: Solver | None, level_weights: Array) -> Absorbed:
    """Alternate passes and solves until the normal equations hold; raise if they will not."""
    rhs, (squares, between, sums) = sweep_with(None)
    total = squares + between
    vanished = _VANISHED**2 * total

    def lost_digits(before: Array, after: Array) -> Array:
        """Cancellation leaves rounding that is large beside what remains, which another pass removes."""
        return (after < 1e-4 * before) & (after > vanished)

    coefficients, before = np.zeros(rhs.shape), total
    for _ in range(_MOST_ROUNDS):
        if lost_digits(before, squares).any():  # else that rounding would leave the equations without a solution
            rhs, (squares, _, _) = sweep_with(None)
        if solver is None:
            return Absorbed(coefficients, total, sums)
        step = solver.solve(rhs * (squares > vanished), squares)
        coefficients += step
        before = squares
        rhs, (squares, _, _) = sweep_with(step)
        gap = (1 / level_weights) @ rhs**2
        solved = (squares <= vanished) | (gap <= _NORMAL_EQUATIONS**2 * squares)
        if solved.all() and not lost_digits(before, squares).any():
            return Absorbed(coefficients, total, sums)
    raise PanelwiseError(
        "The fixed effects did not converge: their normal equations miss the solver's tolerance, so there is no "
        "result. Weights that span many orders of magnitude can cause this."
    )


class Absorber(ABC):
    """The effects of rows that are grouped by the one numbered `largest_fe`."""

    def __init__(self, effects: Sequence[Factor], largest_fe: int, weights: Array | None) -> None:
        self.effects, self.largest_fe, self.weights = list(effects), largest_fe, weights
        self.rows = len(effects[largest_fe].codes)

    @cached_property
    def components(self) -> list[tuple[Factor, Array | None]]:
        """Each set of dummies, effect by effect, with the variable that multiplies it."""
        return [(effect, variable) for effect in self.effects for variable in components(effect)]

    @abstractmethod
    def absorb(self, z: Array) -> tuple[list[Array], Absorbed]:
        """Replace the columns of z by their residuals. Returns each component's coefficients, levels × columns."""

    @abstractmethod
    def largest_fe_leverage(self) -> Array:
        """Each row's, in the model of the largest fixed effect alone."""

    def explained(self, coefficients: Sequence[Array]) -> Array:
        """By row, from each component's values by level."""
        parts = zip(coefficients, self.components, strict=True)
        total = np.zeros(self.rows)
        for values, (effect, variable) in parts:
            total += values.take(effect.codes) if variable is None else values.take(effect.codes) * variable
        return total

    def residualise(self, scaled: Array) -> None:
        """`absorb` for rows that are multiplied by the root of their weight."""
        root = None if self.weights is None else np.sqrt(self.weights)[:, None]
        if root is not None:
            scaled /= root
        self.absorb(scaled)
        if root is not None:
            scaled *= root

    def unidentified_change(self) -> list[Array]:
        """By component, random values that add up to zero in every row: a random point of the null space."""
        rng = np.random.default_rng(0)
        spreads = (1 if variable is None else variable.std() or 1 for _, variable in self.components)
        drawn = [
            rng.standard_normal(effect.size) / spread
            for (effect, _), spread in zip(self.components, spreads, strict=True)
        ]
        recovered, _ = self.absorb(self.explained(drawn)[:, None])
        return [values - found[:, 0] for values, found in zip(drawn, recovered, strict=True)]


class DummyAbsorber(Absorber):
    """Effects without slopes."""

    def __init__(self, effects: Sequence[Factor], largest_fe: int, weights: Array | None) -> None:
        super().__init__(effects, largest_fe, weights)
        self.others: list[int] = []
        """The effects to solve for, largest first. One that a finer one spans adds nothing, and is left out."""
        for index in sorted(range(len(effects)), key=lambda index: -effects[index].size):
            if index != largest_fe and not any(
                is_nested(effects[fine], effects[index]) for fine in [largest_fe, *self.others]
            ):
                self.others.append(index)
        others = [effects[index] for index in self.others]
        starts = first_rows(effects[largest_fe].counts)
        self.tabs = Crosstabs(starts, stack_codes(others, self.rows), [other.size for other in others], weights)
        if weights is None and others:
            self.tabs.level_weights = np.concatenate([other.counts for other in others]).astype(float)

    @cached_property
    def solver(self) -> Solver | None:
        return Solver(self.tabs, self.rows) if self.others else None

    def largest_fe_leverage(self) -> Array:
        largest_fe = self.effects[self.largest_fe]
        return (
            1 / largest_fe.counts[largest_fe.codes]
            if self.weights is None
            else self.weights / np.bincount(largest_fe.codes, self.weights)[largest_fe.codes]
        )

    def absorb(self, z: Array) -> tuple[list[Array], Absorbed]:
        means = np.zeros((self.effects[self.largest_fe].size, z.shape[1]))
        absorbed = project_out(lambda step: sweep(self.tabs, z, step, means), self.solver, self.tabs.level_weights)
        parts = [absorbed.coefficients[low:high] for low, high in pairwise([0, *accumulate(self.tabs.sizes)])]
        tables = {self.largest_fe: means} | dict(zip(self.others, parts, strict=True))
        return [
            tables[at] if at in tables else np.zeros((effect.size, z.shape[1]))
            for at, effect in enumerate(self.effects)
        ], absorbed
