"""Leaving a cluster out of the untreated rows' regression, for a run of clusters at a time.

With U orthonormal, the cross-product without cluster g is I - K_g, where K_g = R'S_gR and S_g = X̃_g'WX̃_g. A cluster
meets only some columns of X, such as its own state's months, and S_g is held on those alone. Most K_g are slight, so

    (I - K_g)⁻¹r = r + K_gr + K_g²r + ...

takes a few products. Only the clusters for which that series is slow need eigenvalues.
"""

import math
from functools import cached_property
from itertools import chain

import numpy as np

from panelwise.absorb.dense import NULL_EIGENVALUE, square_root
from panelwise.adoption.entries import Entries, dense_products, products
from panelwise.adoption.estimator import BATCH_NUMBERS
from panelwise.adoption.untreated_fit import UntreatedFit
from panelwise.inference.corrections.matrix_power import by_factor
from panelwise.runtime.jit import Array
from panelwise.runtime.seeds import batches, generator
from panelwise.runtime.threads import each

_MOST_STEPS = 16
"""They reach `_ACCURACY` for eigenvalues up to 0.15. Beyond that, a decomposition is the cheaper."""
_ACCURACY = 1e-13
_FEW_COLUMNS = 64
"""Up to this many, K_g is formed, and every cluster is given every column."""
_FEW_NUMBERS = 20_000
"""On so few, a product's cost is that of its call, so one product is better than three."""


def _times(stack: Array, matrices: Array) -> Array:
    """A stack times one matrix, or times one for each of its members. NumPy would loop over the stack for either."""
    if matrices.ndim > 2:
        return stack @ matrices
    rows = stack.reshape(math.prod(stack.shape[:-1]), len(matrices))
    return (rows @ matrices).reshape(*stack.shape[:-1], matrices.shape[1])


def cluster_runs(fit: UntreatedFit, numbers_each: int) -> list[slice]:
    """Each run sorts out its own rows, so few clusters are taken together however large their arrays."""
    n_clusters, width = fit.panel.n_clusters, len(fit.basis)
    numbers_each = max(numbers_each, width**2)
    is_small = n_clusters * numbers_each <= 4 * BATCH_NUMBERS
    return batches(n_clusters, n_clusters if is_small else BATCH_NUMBERS // numbers_each)


class ClusterRun:
    """Arrays have a first axis for the run's clusters."""

    def __init__(self, fit: UntreatedFit, run: slice) -> None:
        self._fit, self.count = fit, run.stop - run.start
        self.rows = fit.panel.rows_of(run)
        self._groups = fit.panel.row_cluster[self.rows] - np.int32(run.start)
        first, last = np.searchsorted(fit.cluster_index, np.array([run.start, run.stop], np.int32))
        depth = fit.largest_fe.depth
        self.levels = slice(first * depth, last * depth)
        """The run's part of the nested fixed effect's orthonormal columns."""
        self.cluster_of_level = np.repeat(fit.cluster_index[first:last] - np.int32(run.start), depth)
        self._tables = fit.level_tables[first:last].reshape(len(self.cluster_of_level), -1)
        self._columns, self._basis = [one.of_rows(self.rows) for one in fit.columns], fit.basis
        if len(fit.basis) > _FEW_COLUMNS:
            self._keep_columns_met()

    def _keep_columns_met(self) -> None:
        """Number each cluster's own levels from zero. Its spare places get levels that it does not meet."""
        narrowed, places, start = [], [], 0
        for columns in self._columns:
            levels = np.broadcast_to(np.arange(columns.levels), (self.count, columns.levels))
            own = columns
            if columns.codes is not None and columns.codes.min() >= 0:
                is_met = np.zeros(levels.shape, bool)
                is_met[self._groups, columns.codes] = True
                levels = np.argsort(~is_met, axis=1, kind="stable")[:, : is_met.sum(axis=1).max()]
                codes = np.cumsum(is_met, axis=1, dtype=np.int32)[self._groups, columns.codes] - np.int32(1)
                own = Entries(codes, levels.shape[1], columns.values)
            narrowed.append(own)
            places.append(
                start + (levels[..., None] * columns.depth + np.arange(columns.depth)).reshape(self.count, -1)
            )
            start += columns.width
        if (
            2 * (index := np.hstack(places)).shape[1] <= start
        ):  # Else a basis for each cluster costs more than it saves.
            self._columns, self._basis = narrowed, self._basis[index]
            self._tables = np.take_along_axis(self._tables, index[self.cluster_of_level], axis=1)

    def sums(self, left: Entries, right: Entries, weights: Array) -> Array:
        """Σ w l r' over each cluster's rows."""
        left, right = left.of_rows(self.rows), right.of_rows(self.rows)
        return products([left], [right], weights[self.rows], self._groups, self.count)

    def on_basis(self, columns: Entries, weights: Array, on_largest_fe: Array | None) -> Array:
        """Clusters × these columns × columns of U. `on_largest_fe` is None for columns that are already partialled."""
        sums = products([columns.of_rows(self.rows)], self._columns, weights[self.rows], self._groups, self.count)
        if on_largest_fe is not None:
            sums -= dense_products(on_largest_fe[self.levels], self._tables, self.cluster_of_level, self.count)
        return _times(sums, self._basis)

    @cached_property
    def _raw_grams(self) -> Array:
        """S_g."""
        grams = products(self._columns, self._columns, self._fit.weights[self.rows], self._groups, self.count)
        grams -= dense_products(self._tables, self._tables, self.cluster_of_level, self.count)
        return grams

    @cached_property
    def _grams(self) -> Array:
        """K_g."""
        return self._basis.mT @ _times(self._raw_grams, self._basis)

    def times_gram(self, vectors: Array) -> Array:
        """Clusters × vectors × the first columns of U, times K_g."""
        width = vectors.shape[2]
        is_worth_forming = vectors.shape[1] > 1 or self._raw_grams.size <= _FEW_NUMBERS
        if self._basis.shape[-1] <= _FEW_COLUMNS and is_worth_forming:
            return vectors @ self._grams[:, :width, :width]
        basis = self._basis[..., :width]
        return _times(_times(vectors, basis.mT) @ self._raw_grams, basis)

    def _probe(self, width: int) -> Array:
        """A vector that has a part along every eigenvector, and is the same in every run."""
        return np.tile(generator(0, 7).uniform(1, 2, width) * np.where(np.arange(width) % 3, 1, -1), (self.count, 1, 1))

    @cached_property
    def _pace(self) -> tuple[int, Array]:
        """The steps that the series needs, and the clusters for which it is too slow, as a probe shows them."""
        term, steps = self._probe(self._basis.shape[-1]), 0
        while (is_slow := np.abs(term).max(axis=(1, 2), initial=0) > _ACCURACY).any() and steps < _MOST_STEPS:
            term, steps = self.times_gram(term), steps + 1
        return steps, np.flatnonzero(is_slow)

    def _by_eigenvalues(self, vectors: Array) -> tuple[Array, Array]:
        """For the slow clusters alone, from K_g = F'F with F = S_g^½ R."""
        slow = self._pace[1]
        basis = self._basis if self._basis.ndim == 2 else self._basis[slow]
        factors = square_root(self._raw_grams[slow]) @ basis[..., : vectors.shape[2]]
        solved, along_null = by_factor(factors.mT, vectors[slow].mT, 1)
        return solved.mT, along_null > NULL_EIGENVALUE * (vectors[slow] ** 2).sum(axis=2)

    def solved_without(self, vectors: Array) -> tuple[Array, Array]:
        """(I - K_g)⁺r for each vector r, and whether r'θ is not identified without the cluster."""
        steps, slow = self._pace
        solved, is_unidentified = vectors.copy(), np.zeros(vectors.shape[:2], bool)
        for _ in range(steps - 1 if len(slow) < self.count else 0):
            solved = self.times_gram(solved)
            solved += vectors
        if len(slow) and vectors.size:
            solved[slow], is_unidentified[slow] = self._by_eigenvalues(vectors)
        return solved, is_unidentified

    def unidentified_directions(self) -> list[tuple[int, Array]]:
        """Each cluster of leverage one, with a direction of U that it alone identifies."""
        if not len(self._pace[1]):
            return []
        probe = self._probe(self._basis.shape[-1])
        solved, is_unidentified = self.solved_without(probe)
        along_null = probe - (solved - self.times_gram(solved))
        return [(at, along_null[at, 0]) for at in np.flatnonzero(is_unidentified).tolist()]


def dependent_rows(fit: UntreatedFit) -> dict[int, Array]:
    """For each cluster without which some other clusters' treated rows could not be predicted, those rows."""

    def of_run(run: slice) -> list[tuple[int, Array]]:
        return [(run.start + at, direction) for at, direction in ClusterRun(fit, run).unidentified_directions()]

    found = {}
    for cluster, direction in chain(*each(of_run, cluster_runs(fit, 0))):
        if (rows := fit.rests_on(direction) & (fit.panel.row_cluster != cluster) & ~fit.is_untreated).any():
            found[cluster] = rows
    return found
