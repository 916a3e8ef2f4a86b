"""Each cluster's share of the model, as a few rows.

With the effects nested in the clusters partialled out, U is an orthonormal basis of the other dummies followed by
Q. All that CR2, CR3, the bootstraps and the audit need of a cluster is the cross-product of [U, u] over its rows.
A small cluster is handed over as its own rows, and a large one as p + 1 made-up rows with that cross-product.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from panelwise.absorb.basis import DummyBasis
from panelwise.absorb.dense import square_root
from panelwise.absorb.layout import Layout, first_rows
from panelwise.design.factors import Factor
from panelwise.runtime.jit import Array
from panelwise.runtime.threads import add_up, blocks, each, stream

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
        self.n_clusters, self.width = len(grams), grams.shape[-1] - 1
        self._stacks = _stacks(np.arange(len(grams)), (self.width + 1) ** 2)
        self._rows = each(lambda stack: square_root(grams[stack]), self._stacks)

    def gather(self, function: Gatherer) -> Gathered:
        return assemble(zip(self._stacks, stream(function, self._rows), strict=True), self.n_clusters)


class RowBlocks:
    """Clusters whose rows are at hand."""

    def __init__(self, basis: DummyBasis, values: Array, cluster: Factor) -> None:
        self.n_clusters, self.width = cluster.size, basis.width + values.shape[1] - 1
        self._basis, self._values, self._sizes = basis, values, cluster.counts
        self._order, self._starts = Layout.grouped_by(cluster).source_rows(), first_rows(cluster.counts)
        self._is_large = self._sizes > max(128, 4 * self.width)

    def grams(self, clusters: Array) -> Array:
        def gram(cluster: int) -> Array:
            span = slice(self._starts[cluster], self._starts[cluster + 1])
            pieces = (self._basis.beside(self._values, self._order[block]) for block in blocks(span, self.width))
            return add_up(piece.T @ piece for piece in pieces)

        return np.array(each(gram, clusters.tolist(), len(self._order))).reshape(-1, self.width + 1, self.width + 1)

    @cached_property
    def _large(self) -> CompressedBlocks:
        return CompressedBlocks(self.grams(np.flatnonzero(self._is_large)))

    def _small_stacks(self) -> list[Array]:
        small = np.flatnonzero(~self._is_large)
        small = small[np.argsort(self._sizes[small].astype(np.int16), kind="stable")]
        alike = np.split(small, np.flatnonzero(np.diff(self._sizes[small])) + 1) if len(small) else []
        return [stack for same in alike for stack in _stacks(same, int(self._sizes[same[0]]) * (self.width + 1))]

    def gather(self, function: Gatherer) -> Gathered:
        def on_rows(stack: Array) -> tuple[Array, Gathered]:
            rows = self._order[self._starts[stack, None] + np.arange(self._sizes[stack[0]])]
            return stack, function(self._basis.beside(self._values, rows.ravel()).reshape(*rows.shape, -1))

        def parts() -> Iterable[tuple[Array, Gathered]]:
            if self._is_large.any():
                yield np.flatnonzero(self._is_large), self._large.gather(function)
            yield from stream(on_rows, self._small_stacks())

        return assemble(parts(), self.n_clusters)
