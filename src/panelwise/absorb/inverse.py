"""A generalised inverse of S: sparse elimination of weakly linked levels around a dense core.

The entries on the pattern of S follow from the recurrence of Takahashi, Fagan and Chen (1973).
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import scipy

from panelwise.absorb.crosstabs import Crosstabs
from panelwise.absorb.dense import RANK_TOLERANCE, generalised_inverse
from panelwise.runtime.jit import Array, Codes, Longs, Matrix, OutVector, Vector, kernel
from panelwise.runtime.strips import inline
from panelwise.runtime.threads import each, threaded_blas

MAX_CORE = 12_000
MAX_SPARSE = 100_000
ALWAYS_DENSE = 3_000
_LINKS_PER_LEVEL = 16


@inline
def entry(a: int, b: int, starts: Longs, columns: Codes, values: Vector, diagonal: Vector, core: Matrix) -> float:
    """One entry of an `Inverse`, by rank."""
    low, high = min(a, b), max(a, b)
    if low < 0:
        return 0.0
    if low >= len(diagonal):
        return core[a - len(diagonal), b - len(diagonal)]
    if low == high:
        return diagonal[low]
    left, right = starts[low], starts[low + 1] - 1
    while left < right:
        middle = (left + right) // 2
        if columns[middle] < high:
            left = middle + 1
        else:
            right = middle
    return values[left]


@kernel
def _back_substitute(
    starts: Longs, columns: Codes, factor: Vector, core: Matrix, values: OutVector, diagonal: OutVector
) -> None:
    """`diagonal` comes in as the pivots' reciprocals."""
    for i in range(len(diagonal) - 1, -1, -1):
        for a in range(starts[i], starts[i + 1]):
            for b in range(a, starts[i + 1]):
                known = entry(columns[a], columns[b], starts, columns, values, diagonal, core)
                values[a] -= factor[b] * known
                if b != a:
                    values[b] -= factor[a] * known
        for a in range(starts[i], starts[i + 1]):
            diagonal[i] -= factor[a] * values[a]


@dataclass(frozen=True, eq=False)
class Inverse:
    rank: Array
    """Each level's place in the order of elimination; -1 for a level whose coefficient is fixed at zero."""
    factor: Any
    """A row of multipliers for each level outside the core."""
    reciprocals: Array
    rounds: list[int]
    core: Array

    def on_pattern(self) -> tuple[Array, Array, Array, Array, Array]:
        """The last arguments of `entry`. They serve any two levels that share a group."""
        starts, columns = self.factor.indptr.astype(np.int64), self.factor.indices.astype(np.int32)
        values, diagonal = np.zeros(len(columns)), self.reciprocals.copy()
        if len(diagonal):
            _back_substitute(starts, columns, self.factor.data, self.core, values, diagonal)
        return starts, columns, values, diagonal, self.core

    def in_full(self) -> Array:
        """The whole matrix, by rank."""
        outside = len(self.reciprocals)
        if not outside:
            return self.core
        full = np.zeros((self.factor.shape[1],) * 2)
        full[outside:, outside:] = self.core
        cuts = sorted({*self.rounds, *range(0, outside, 256)})
        for low, high in reversed(list(pairwise(cuts))):
            halves = [self.factor[low : (low + high) // 2], self.factor[(low + high) // 2 : high]]
            rows = -np.vstack(each(lambda half: half @ full, halves))
            rows[:, low:high] = np.diag(self.reciprocals[low:high]) - self.factor[low:high] @ rows.T
            full[low:high, low:], full[high:, low:high] = rows[:, low:], rows[:, high:].T
        return full


def sparse_rows(columns: Array, values: Array, width: int) -> Any:
    """The sparse matrix with these entries, as many in each row."""
    starts = np.arange(len(columns) + 1) * columns.shape[1]
    return scipy.sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(columns), width))


def dummies(codes: Array, n_levels: int, scale: Array | None = None) -> Any:
    """The sparse rows × levels matrix of stacked codes."""
    return sparse_rows(codes.T, np.ones(codes.size) if scale is None else np.repeat(scale, len(codes)), n_levels)


def group_shares(tabs: Crosstabs) -> tuple[Any, Array]:
    """The share of each group's weight in each level, and the groups' weights."""
    weights = np.ones(tabs.codes.shape[1]) if tabs.weights is None else tabs.weights
    totals = np.add.reduceat(weights, tabs.starts[:-1])
    rows = dummies(tabs.codes, tabs.n_levels, weights / np.repeat(totals, np.diff(tabs.starts)))
    shape = (len(totals), tabs.n_levels)
    shares = scipy.sparse.csr_array((rows.data, rows.indices.copy(), tabs.starts * len(tabs.codes)), shape)
    shares.sum_duplicates()
    return shares, totals


def is_sparse(tabs: Crosstabs) -> bool:
    """Whether movers link so few pairs of levels that elimination will leave a small core."""
    return tabs.mover_pairs() <= _LINKS_PER_LEVEL * tabs.n_levels and tabs.dense_cost() <= 4e8


def _with_pattern(values: Any, pattern: Any) -> Any:
    """Sparse arithmetic drops entries that cancel, but the recurrence needs them. An imaginary part holds them."""
    return (values + 1j * pattern).tocsr()


def _sparse_schur(tabs: Crosstabs) -> Any:
    shares, totals = group_shares(tabs)
    plain = dummies(tabs.codes, tabs.n_levels)
    weighted = dummies(tabs.codes, tabs.n_levels, tabs.weights)
    between = shares.T @ scipy.sparse.diags_array(totals) @ shares
    return _with_pattern(plain.T @ weighted - between, between.sign())


def _unlinked_levels(matrix: Any, rng: np.random.Generator) -> Array:
    """Levels with few links, no two of which are linked."""
    degree = np.diff(matrix.indptr)
    priority = np.where(degree <= np.quantile(degree, 0.4), degree + rng.random(len(degree)), np.inf)
    return np.isfinite(priority) & (np.minimum.reduceat(priority[matrix.indices], matrix.indptr[:-1]) == priority)


def _eliminate(tabs: Crosstabs, most: int) -> Inverse | None:
    matrix, scale = _sparse_schur(tabs), tabs.level_weights
    left, rng = np.arange(tabs.n_levels), np.random.default_rng(0)
    done = [left[:0]]
    reciprocals = [np.empty(0)]
    rows = [scipy.sparse.csr_array((0, len(left)))]
    rounds = [0]
    while len(left) > ALWAYS_DENSE:
        pivots = matrix.diagonal().real
        free = pivots > RANK_TOLERANCE * scale[left]
        if not free.all():
            matrix, left = matrix[free][:, free], left[free]
            continue
        chosen = _unlinked_levels(matrix, rng)
        if chosen.mean() < 0.01 or matrix.nnz > 3e7:
            break
        links = matrix[chosen][:, ~chosen]
        multipliers = links.data.real / np.repeat(pivots[chosen], np.diff(links.indptr))
        factor = scipy.sparse.csr_array((multipliers, links.indices, links.indptr), links.shape)
        pattern = links.imag.sign()
        matrix = matrix[~chosen][:, ~chosen] + _with_pattern(-(links.real.T @ factor), pattern.T @ pattern)
        done.append(left[chosen])
        reciprocals.append(1 / pivots[chosen])
        rounds.append(rounds[-1] + len(done[-1]))
        left = left[~chosen]
        rows.append(
            scipy.sparse.csr_array((multipliers, left[links.indices], links.indptr), (len(done[-1]), len(scale)))
        )
    if len(left) > most:
        return None
    order = np.concatenate([*done, left])
    rank = np.full(tabs.n_levels, -1, np.int32)
    rank[order] = np.arange(len(order))
    factor = scipy.sparse.vstack(rows, format="csr")[:, order]
    factor.sort_indices()
    with threaded_blas():
        core = generalised_inverse(matrix.real.toarray(), scale[left])
    return Inverse(rank, factor, np.concatenate(reciprocals), rounds, core)


def dense_inverse(schur: Array, level_weights: Array) -> Inverse:
    with threaded_blas():
        core = generalised_inverse(schur, level_weights)
    return Inverse(np.arange(len(core), dtype=np.int32), scipy.sparse.csr_array((0, len(core))), np.empty(0), [0], core)


def invert(tabs: Crosstabs, most: int | None = None) -> Inverse | None:
    """None when the dense part would have more than the `most` levels."""
    most = most or MAX_CORE
    if ALWAYS_DENSE < tabs.n_levels <= MAX_SPARSE and is_sparse(tabs):
        return _eliminate(tabs, most)
    if tabs.n_levels > most:
        return None
    return dense_inverse(tabs.border(0), tabs.level_weights)
