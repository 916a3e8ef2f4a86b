"""Each cluster's share of the model, as a few rows.

With the effects nested in the clusters partialled out, U is an orthonormal basis of the other dummies followed by
Q. All that CR2, CR3, the bootstraps and the audit need of a cluster is the cross-product of [U, u] over its rows.
A small cluster is handed over as its own rows, and a large one as p + 1 made-up rows with that cross-product.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from itertools import chain
from typing import Any, Protocol

import numpy as np

from panelwise.absorb.basis import DummyBasis
from panelwise.absorb.dense import square_root
from panelwise.absorb.layout import Layout, first_rows
from panelwise.absorb.sloped_basis import StoredBasis
from panelwise.absorb.sums import streamed_group_sums
from panelwise.design.factors import Factor, count_codes
from panelwise.estimate.products import cross_product
from panelwise.runtime.jit import NO_WEIGHTS, Array
from panelwise.runtime.threads import add_up, chunks, each, stream

ALWAYS_NARROW = 64
_MOST_LEVELS = 1_500
_MOST_WORK = 5e10
_MOST_TABLE_CELLS = 2.5e8
_BATCH_CELLS = 1 << 17

Gathered = tuple[Sequence[Array], tuple[Any, ...]]
"""Arrays with a row per cluster, and totals over clusters."""
Gatherer = Callable[[Array], Gathered]
"""Works on a stack of clusters: clusters × rows × (p + 1)."""


class ClusterBlocks(Protocol):
    n_clusters: int
    width: int
    """p, the columns of U."""

    def gather(self, function: Gatherer) -> Gathered: ...

    def grams(self, clusters: Array) -> Array:
        """The cross-products of [U, u] in these clusters."""


def is_narrow(free_levels: int, nested_levels: int, k: int, rows: int) -> bool:
    """Whether the effects that are not nested have few enough levels to be columns of U."""
    if free_levels <= ALWAYS_NARROW:
        return True
    affordable = rows * (free_levels + k) ** 2 <= _MOST_WORK and nested_levels * free_levels <= _MOST_TABLE_CELLS
    return affordable and free_levels <= _MOST_LEVELS


def assemble(parts: Iterable[tuple[Array, Gathered]], n_clusters: int) -> Gathered:
    """Join what a gatherer returned for each stack, given the stack's cluster numbers."""
    by_cluster: list[Array] = []
    totals = None
    for clusters, (arrays, sums) in parts:
        by_cluster = by_cluster or [np.empty((n_clusters, *array.shape[1:]), array.dtype) for array in arrays]
        for whole, array in zip(by_cluster, arrays, strict=True):
            whole[clusters] = array
        totals = sums if totals is None else add_up([totals, sums])
    return by_cluster, totals or ()


def _stacks(clusters: Array, cells_each: int) -> list[Array]:
    step = max(_BATCH_CELLS // cells_each, 1)
    return [clusters[low : low + step] for low in range(0, len(clusters), step)]


class CompressedBlocks:
    """Clusters given by their cross-products."""

    def __init__(self, grams: Array) -> None:
        self.n_clusters = len(grams)
        self.width = grams.shape[-1] - 1
        self._grams, self._stacks = grams, _stacks(np.arange(len(grams)), (self.width + 1) ** 2)
        self._rows = each(lambda stack: square_root(grams[stack]), self._stacks)

    def gather(self, function: Gatherer) -> Gathered:
        return assemble(zip(self._stacks, stream(function, self._rows), strict=True), self.n_clusters)

    def grams(self, clusters: Array) -> Array:
        return self._grams[clusters]


class RowBlocks:
    """Clusters whose rows are at hand."""

    def __init__(self, basis: DummyBasis | StoredBasis, values: Array, cluster: Factor) -> None:
        self.n_clusters, self.width = cluster.size, basis.width + values.shape[1] - 1
        self._basis, self._values, self._sizes = basis, values, cluster.counts
        self._cluster, self._starts = cluster, first_rows(cluster.counts)
        self._order = Layout.grouped_by(cluster).source_rows()
        self._is_large = self._sizes > max(128, 4 * self.width)

    @cached_property
    def _large(self) -> CompressedBlocks:
        cells = self._basis.cells(self._cluster) if isinstance(self._basis, DummyBasis) and self._basis.width else None
        gram = self._gram_from_rows if cells is None else self._grams_from_cells(*cells)
        return CompressedBlocks(np.array(each(gram, np.flatnonzero(self._is_large).tolist(), len(self._order))))

    def _row_numbers(self, cluster: int, width: int) -> list[Array]:
        """A cluster's rows, in pieces that fit the cache at this width."""
        return [self._order[span] for span in chunks(slice(self._starts[cluster], self._starts[cluster + 1]), width)]

    def _gram_from_rows(self, cluster: int) -> Array:
        pieces = self._row_numbers(cluster, self.width)
        return add_up(cross_product(self._basis.beside(self._values, rows)) for rows in pieces)

    def _grams_from_cells(self, cells: Array, bound: int) -> Callable[[int], Array]:
        """A row per cell gives a cluster's cross-product, but for the block of [Q, u] alone, which needs the rows."""
        assert isinstance(self._basis, DummyBasis)
        weights, example = self._basis.weights, np.empty(bound, np.int32)
        root = NO_WEIGHTS if weights is None else np.sqrt(weights)
        sums = streamed_group_sums(lambda span: (self._values[span], root[span]), cells, bound)
        mass = count_codes(cells, bound) if weights is None else np.bincount(cells, weights, bound)
        example[cells] = np.arange(len(cells), dtype=np.int32)
        present = np.flatnonzero(mass)
        present = present[np.argsort(cluster_index := self._cluster.codes[example[present]], kind="stable")]
        starts = first_rows(count_codes(cluster_index, self.n_clusters))

        def gram(cluster: int) -> Array:
            own = present[starts[cluster] : starts[cluster + 1]]
            rows = self._basis.beside(self._values, example[own])
            scale = np.sqrt(mass[own])[:, None]
            rows *= scale if weights is None else scale / root[example[own], None]
            rows[:, self._basis.width :] = sums[own] / scale
            whole, k = cross_product(rows), self._values.shape[1]
            pieces = self._row_numbers(cluster, k)
            whole[-k:, -k:] = add_up(cross_product(self._values.take(piece, axis=0)) for piece in pieces)
            return whole

        return gram

    def _over_stacks(self, function: Callable[[Array, Array, Array], Any], clusters: Array) -> Iterator[Any]:
        """Call `function(clusters, row numbers, rows)` on stacks of clusters of equal size."""

        def run(stack: Array) -> Any:
            rows = self._order[self._starts[stack, None] + np.arange(self._sizes[stack[0]])]
            return function(stack, rows, self._basis.beside(self._values, rows.ravel()).reshape(*rows.shape, -1))

        ordered = clusters[np.argsort(self._sizes[clusters], kind="stable")]
        alike = np.split(ordered, np.flatnonzero(np.diff(self._sizes[ordered])) + 1) if len(ordered) else []
        return stream(run, [s for same in alike for s in _stacks(same, int(self._sizes[same[0]]) * (self.width + 1))])

    def gather(self, function: Gatherer) -> Gathered:
        large = [(np.flatnonzero(self._is_large), self._large.gather(function))] if self._is_large.any() else []
        small = self._over_stacks(lambda stack, _, rows: (stack, function(rows)), np.flatnonzero(~self._is_large))
        return assemble(chain(large, small), self.n_clusters)

    def grams(self, clusters: Array) -> Array:
        """`clusters` must be sorted."""
        out, is_large = np.empty((len(clusters), self.width + 1, self.width + 1)), self._is_large[clusters]
        if is_large.any():
            out[is_large] = self._large.grams((np.cumsum(self._is_large) - 1)[clusters[is_large]])
        for stack, grams in self._over_stacks(lambda stack, _, rows: (stack, rows.mT @ rows), clusters[~is_large]):
            out[np.searchsorted(clusters, stack)] = grams
        return out

    def by_row(self, function: Callable[[Array], Array]) -> Array:
        """One value per data row, from a function of the clusters' own rows. For small data."""
        out = np.empty(len(self._order))
        for numbers, values in self._over_stacks(lambda _, at, rows: (at, function(rows)), np.arange(self.n_clusters)):
            out[numbers] = values
        return out
