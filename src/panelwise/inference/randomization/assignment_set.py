"""The set of possible assignments, and permutations drawn from it (Fisher 1935).

A unit's *path* is its treatment in every period. An assignment gives each unit a path. A permutation hands the observed
paths to the units in another order, within strata.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd
import scipy

from panelwise.runtime.jit import Array
from panelwise.runtime.seeds import generator

_MOST_COMPARED = 5e7
"""Comparisons of whole paths with those that have gaps: a fraction of a second's work."""
_MANY_UNITS = 2_000
"""From here a shuffle is quicker than a sort of random keys, though each needs a generator of its own."""


def _carried(table: Array) -> Array:
    """A gap takes the value before it or, at the start, the one after it."""
    return pd.DataFrame(table).ffill(axis=1).bfill(axis=1).to_numpy()


def distinct_rows(table: Array) -> tuple[Array, Array]:
    """The distinct rows in sorted order, and which of them each row is. Gaps are infinite."""
    if table.shape[1] == 1:
        values, which = np.unique(table, return_inverse=True)
        return values[:, None], which.ravel()
    if table.shape[1] <= len(table):
        order = np.lexsort(table.T[::-1])
    else:  # That would sort once for each of very many columns.
        order = np.array(sorted(range(len(table)), key=lambda row: table[row].tolist()))
    is_new = np.r_[True, (table[order[1:]] != table[order[:-1]]).any(axis=1)]
    which = np.empty(len(table), np.int64)
    which[order] = np.cumsum(is_new) - 1
    return table[order[is_new]], which


def complete_paths(table: Array) -> tuple[Array, Array]:
    """From units × periods, with NaN for gaps: the distinct whole paths, and each unit's.

    A path with gaps becomes the commonest whole path that agrees with it. If none does, its values are carried on.
    """
    seen, which = distinct_rows(np.where(np.isnan(table), np.inf, table))
    is_whole = np.isfinite(seen).all(axis=1)
    if is_whole.all():
        return seen, which
    filled = _carried(np.where(np.isinf(seen), np.nan, seen)).copy()
    whole = seen[is_whole][np.argsort(np.bincount(which)[is_whole], kind="stable")]
    if len(whole) * seen.size <= _MOST_COMPARED:  # With more paths than that, the term is a measure and none agree.
        for path in whole:
            filled[((seen == path) | np.isinf(seen)).all(axis=1)] = path
    paths, merged = distinct_rows(filled)
    return paths, merged[which]


def _arrangements(paths: Array) -> Array:
    """Every distinct order of these cards, a row each."""
    values, counts = np.unique(paths, return_counts=True)
    rows: Array = np.full((1, len(paths)), values[counts.argmax()], np.int32)
    free = np.arange(len(paths))[None]
    for value, count in zip(np.delete(values, counts.argmax()), np.delete(counts, counts.argmax()), strict=True):
        chosen = np.array(list(combinations(range(free.shape[1]), int(count))))
        is_taken = np.zeros((len(chosen), free.shape[1]), bool)
        np.put_along_axis(is_taken, chosen, True, axis=1)
        is_taken = np.tile(is_taken, (len(rows), 1))
        rows, free = np.repeat(rows, len(chosen), axis=0), np.repeat(free, len(chosen), axis=0)
        np.put_along_axis(rows, free[is_taken].reshape(len(rows), -1), value, axis=1)
        free = free[~is_taken].reshape(len(rows), -1)
    return rows


@dataclass(frozen=True, eq=False)
class AssignmentSet:
    assignment: Array
    """The path that each unit has."""
    strata: Array
    """By unit."""
    traits: Array
    """A number from each unit's data.

    It orders the units, so that the permutations depend on no label and no row order.
    """

    @cached_property
    def order(self) -> Array:
        """The units, by stratum."""
        rounded = np.round(self.traits / max(np.abs(self.traits).max(), 1e-300), 9)
        by_trait = np.lexsort((self.assignment, rounded))
        return by_trait[np.argsort(pd.factorize(self.strata[by_trait])[0], kind="stable")]

    @cached_property
    def members(self) -> list[Array]:
        """Those of each stratum."""
        return np.split(self.order, np.flatnonzero(np.diff(self.strata[self.order])) + 1)

    @cached_property
    def n_assignments(self) -> float:
        """How many distinct ones there are: Π over strata of n!/Π (units with one path)!. Infinite past 1e15."""
        alike = np.unique(
            self.strata.astype(np.int64) * (self.assignment.max() + 1) + self.assignment, return_counts=True
        )[1]
        log = scipy.special.gammaln(np.bincount(self.strata) + 1).sum() - scipy.special.gammaln(alike + 1).sum()
        return round(math.exp(log)) if log < 35 else math.inf


class Permutations:
    """All the distinct permutations if there are at most `reps`, and else so many random ones."""

    def __init__(self, assignment_set: AssignmentSet, reps: int, seed: int) -> None:
        self._assignment_set, self._seed = assignment_set, seed
        self.enumerated = assignment_set.n_assignments <= reps
        self.count = int(assignment_set.n_assignments) if self.enumerated else reps
        self._paths = assignment_set.assignment[assignment_set.order].astype(np.int32)
        self._stratum = np.cumsum(
            np.diff(assignment_set.strata[assignment_set.order], prepend=assignment_set.strata[assignment_set.order[0]])
            != 0
        )
        mixed = (
            [units for units in assignment_set.members if np.ptp(assignment_set.assignment[units])]
            if self.enumerated
            else []
        )
        self._choices = [(units, _arrangements(assignment_set.assignment[units])) for units in mixed]

    @property
    def description(self) -> str:
        return f"{'all ' if self.enumerated else ''}{self.count:,} permutations"

    def _listed(self, batch: slice) -> Array:
        numbers = np.arange(batch.start, batch.stop)
        assignments = np.tile(self._assignment_set.assignment.astype(np.int32), (len(numbers), 1))
        for units, orders in self._choices:
            numbers, digit = np.divmod(numbers, len(orders))
            assignments[:, units] = orders[digit]
        return assignments

    def _shuffled(self, batch: slice) -> Array:
        """Each permutation has its own part of the random stream, whatever the batches are."""
        n_units = len(self._paths)
        if n_units > _MANY_UNITS and not self._stratum.any():
            return np.array(
                [generator(self._seed, permute).permutation(self._paths) for permute in range(batch.start, batch.stop)]
            )
        stream = np.random.PCG64(self._seed).advance(batch.start * n_units)
        keys = np.random.Generator(stream).random((batch.stop - batch.start, n_units))
        return self._paths[np.argsort(self._stratum + keys, axis=1)]

    def assignments(self, batch: slice) -> Array:
        """Permutations × units: the path that each gets."""
        if self.enumerated:
            return self._listed(batch)
        assignments = np.empty((batch.stop - batch.start, len(self._paths)), np.int32)
        assignments[:, self._assignment_set.order] = self._shuffled(batch)
        return assignments
