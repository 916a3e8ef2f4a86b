"""The records of `estimate.cluster_blocks`, gathered from partitions."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd

from panelwise.absorb.basis import DummyBasis, dummy_basis
from panelwise.design.names import Grouping
from panelwise.distributed.dask_level_counts import DaskLevelCounts
from panelwise.distributed.effects import PieceColumns
from panelwise.distributed.hashed_labels import add_by_label
from panelwise.distributed.shards import Piece
from panelwise.distributed.spread import Spread
from panelwise.errors import TooLargeError
from panelwise.estimate.cluster_blocks import ClusterBlocks, CompressedBlocks, Gathered, Gatherer, RowBlocks, assemble
from panelwise.runtime.jit import Array

MAX_GATHERED_CELLS = 100_000_000

Local = tuple[pd.Index, RowBlocks]
Grams = tuple[pd.Index, Array]
"""No frame, which Dask would measure column by column: a few hundred levels make that take minutes."""


def _local(cluster: Grouping, basis: Callable[[Piece], DummyBasis], values: PieceColumns, piece: Piece) -> Local:
    factor = piece.factor(cluster)
    return factor.labels, RowBlocks(basis(piece), values(piece), factor)


def _labelled_grams(wanted: pd.Index | None, local: Local) -> Grams:
    labels, blocks = local
    chosen = np.arange(len(labels)) if wanted is None else np.flatnonzero(labels.isin(wanted))
    return labels[chosen], blocks.grams(chosen).reshape(len(chosen), (blocks.width + 1) ** 2)


def _add_grams(parts: Sequence[Grams]) -> Grams:
    table = add_by_label([pd.DataFrame(grams, labels) for labels, grams in parts])
    return table.index, table.to_numpy()


def _grams(parts: Spread, wanted: pd.Index | None, width: int) -> Array:
    _, grams = parts.reduce(partial(_labelled_grams, wanted), _add_grams)
    return np.ascontiguousarray(grams).reshape(-1, width + 1, width + 1)


def require_room(cells: int) -> None:
    if cells > MAX_GATHERED_CELLS:
        raise TooLargeError(
            f"This would gather {cells:,} cluster-level sums on the driver; the limit is {MAX_GATHERED_CELLS:,}. "
            "With so many clusters, use CR1."
        )


class _LocalBlocks:
    """Every cluster lies within one partition, so the workers do the clusters' work."""

    def __init__(self, parts: Spread, labels: pd.Index, width: int) -> None:
        self._parts, self._labels, self.n_clusters, self.width = parts, labels, len(labels), width

    def gather(self, function: Gatherer) -> Gathered:
        shapes = function(np.zeros((1, 1, self.width + 1)))[0]
        require_room(self.n_clusters * sum(array.nbytes for array in shapes) // 8)
        results = self._parts.collect(lambda local: (local[0], local[1].gather(function)))
        return assemble(((self._labels.get_indexer(labels), found) for labels, found in results), self.n_clusters)

    def grams(self, clusters: Array) -> Array:
        return _grams(self._parts, self._labels[clusters], self.width)


def gather_blocks(
    level_counts: DaskLevelCounts,
    cluster: Grouping,
    width: int,
    basis: Callable[[Piece], DummyBasis],
    values: PieceColumns,
) -> ClusterBlocks:
    parts = level_counts.pieces.map(partial(_local, cluster, basis, values))
    if level_counts.is_local(cluster):
        return _LocalBlocks(parts, level_counts.labels(cluster), width)
    require_room(level_counts.n_clusters(cluster) * (width + 1) ** 2)
    return CompressedBlocks(_grams(parts, None, width))


def _no_effects(piece: Piece) -> DummyBasis:
    return dummy_basis([], [], piece.placement.weights, piece.placement.layout.rows)


def chosen_grams(
    level_counts: DaskLevelCounts, cluster: Grouping, chosen: Array, k: int, values: PieceColumns
) -> Array:
    """The cross-products of [Q, u] in these clusters."""
    require_room(len(chosen) * (k + 1) ** 2)
    parts = level_counts.pieces.map(partial(_local, cluster, _no_effects, values))
    return _grams(parts, level_counts.labels(cluster)[chosen], k)
