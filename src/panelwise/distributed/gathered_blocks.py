"""The records of `estimate.cluster_blocks` and `estimate.cluster_table`, gathered from partitions."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from panelwise.absorb.basis import DummyBasis, dummy_basis
from panelwise.design.names import Grouping
from panelwise.distributed.dask_level_counts import DaskLevelCounts
from panelwise.distributed.effects import PieceColumns
from panelwise.distributed.hashed_labels import add_by_label, add_each
from panelwise.distributed.shards import Piece
from panelwise.distributed.spread import Spread
from panelwise.errors import TooLargeError
from panelwise.estimate.cluster_blocks import ClusterBlocks, CompressedBlocks, Gathered, Gatherer, RowBlocks, assemble
from panelwise.estimate.cluster_table import ClusterTable, RowTable, Walk, walk_rows
from panelwise.estimate.regression import Chunk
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


def _require_room(cells: int) -> None:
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
        _require_room(self.n_clusters * sum(array.nbytes for array in shapes) // 8)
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
    _require_room(level_counts.n_clusters(cluster) * (width + 1) ** 2)
    return CompressedBlocks(_grams(parts, None, width))


def _no_effects(piece: Piece) -> DummyBasis:
    return dummy_basis([], [], piece.placement.weights, piece.placement.layout.rows)


def chosen_grams(
    level_counts: DaskLevelCounts, cluster: Grouping, chosen: Array, k: int, values: PieceColumns
) -> Array:
    """The cross-products of [Q, u] in these clusters."""
    _require_room(len(chosen) * (k + 1) ** 2)
    parts = level_counts.pieces.map(partial(_local, cluster, _no_effects, values))
    return _grams(parts, level_counts.labels(cluster)[chosen], k)


def gather_table(
    level_counts: DaskLevelCounts,
    cluster: Grouping,
    others: Mapping[Grouping, pd.Series | None],
    values: PieceColumns,
    combination: Array,
) -> ClusterTable:
    """`others` has each grouping's inverse weights by level, if it absorbs anything."""
    width = combination.shape[1] - 1
    _require_room(4 * width * sum(map(level_counts.n_clusters, [cluster, *others])))

    def of_piece(piece: Piece) -> list[pd.DataFrame]:
        own, levels, weights = piece.factor(cluster), [piece.factor(one) for one in others], piece.placement.weights
        inverses = [
            np.zeros(one.size) if known is None else known.to_numpy()[known.index.get_indexer(one.labels)]
            for one, known in zip(levels, others.values(), strict=True)
        ]
        roots, to_a, to_u = None if weights is None else np.sqrt(weights), combination[:, :-1], combination[:, -1:]
        *by_cluster, powers = Walk(own, levels).tables(values(piece), to_a, to_u, roots, inverses)[0]
        by_level = (
            pd.DataFrame(part.reshape(len(part), -1), one.labels) for part, one in zip(powers, levels, strict=True)
        )
        return [pd.DataFrame(np.hstack(by_cluster), own.labels), *by_level]

    # With a million clusters, merging the parts takes more memory than a worker has to spare.
    by_cluster, *by_level = add_each(level_counts.pieces.collect(of_piece))
    scores, partial_leverage, sums, absorbed = np.hsplit(by_cluster.to_numpy(), 4)
    return ClusterTable(
        scores, partial_leverage, sums, absorbed, [one.to_numpy().reshape(-1, 3, width) for one in by_level]
    )


def gather_rows(
    level_counts: DaskLevelCounts, others: Sequence[Grouping], read: Callable[[Piece], Chunk], combination: Array
) -> RowTable:
    width = combination.shape[1] - 1
    _require_room(3 * width * sum(map(level_counts.n_clusters, others)))

    def of_piece(piece: Piece) -> list[pd.DataFrame]:
        rows, levels = read(piece), [piece.factor(one) for one in others]
        of_weights, of_residuals, powers = walk_rows(
            rows.values, combination[:, :-1], combination[:, -1], rows.copies, levels
        )
        by_level = (
            pd.DataFrame(part.reshape(len(part), -1), one.labels) for part, one in zip(powers, levels, strict=True)
        )
        return [pd.DataFrame(of_weights), pd.DataFrame(of_residuals), *by_level]

    of_weights, of_residuals, *by_level = (one.to_numpy() for one in level_counts.pieces.reduce(of_piece, add_each))
    return RowTable(of_weights, of_residuals[:, 0], [one.reshape(-1, 3, width) for one in by_level])
