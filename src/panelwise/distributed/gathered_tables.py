"""The records of `estimate.cluster_table`, from partitions. What is whole within a partition is finished there."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from panelwise.absorb.sums import Summand
from panelwise.design.factors import Factor, encode_grouping, look_up
from panelwise.design.names import Grouping, joined
from panelwise.distributed.dask_level_counts import DaskLevelCounts
from panelwise.distributed.gathered_blocks import MAX_GATHERED_CELLS, require_room
from panelwise.distributed.hashed_labels import add_each
from panelwise.distributed.shards import Piece
from panelwise.estimate.cluster_table import Cells, ClusterTable, RowTable, cell_parts, walk_rows
from panelwise.estimate.level_moments import LevelMoments
from panelwise.estimate.loadings import Loadings, dummy_column
from panelwise.estimate.regression import Chunk
from panelwise.estimate.walks import ClusterWalk
from panelwise.runtime.jit import Array

RowReader = Callable[[Piece], Chunk]


def _by_label(table: Array, labels: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(table.reshape(len(table), -1), labels, copy=False)


def _roots(rows: Chunk) -> Array | None:
    return None if rows.weights is None else np.sqrt(rows.weights)


def _inverse_weights(level_counts: DaskLevelCounts, other: Grouping, is_free: bool) -> Callable[[Piece], Array]:
    """By level of a partition; zero for a grouping that absorbs nothing."""
    if not is_free or level_counts.is_local(other):
        return lambda piece: is_free / np.bincount(piece.factor(other).codes, piece.placement.weights)
    labels, inverses = level_counts.labels(other), 1 / level_counts.totals(other)[:, 1]
    return lambda piece: inverses[labels.get_indexer(piece.factor(other).labels)]


def _numbers(level_counts: DaskLevelCounts, groupings: Sequence[Grouping], width: int) -> int:
    return 4 * width * sum(map(level_counts.n_clusters, groupings))


def has_room(level_counts: DaskLevelCounts, groupings: Sequence[Grouping], width: int) -> bool:
    """Whether the driver can take a table by each of these."""
    return _numbers(level_counts, groupings, width) <= MAX_GATHERED_CELLS


def gather_table(
    level_counts: DaskLevelCounts,
    cluster: Grouping,
    others: Mapping[Grouping, bool],
    read: RowReader,
    combination: Array,
) -> ClusterTable:
    """No cell of these others may be spread over partitions. Each partition then walks its own."""
    width, are_whole = combination.shape[1] - 1, list(map(level_counts.is_local, others))
    spread = [one for one, is_whole in zip(others, are_whole, strict=True) if not is_whole]
    require_room(_numbers(level_counts, [cluster, *spread], width))
    inverses = [_inverse_weights(level_counts, one, is_free) for one, is_free in others.items()]

    def of_piece(piece: Piece) -> list[pd.DataFrame]:
        own, levels, rows = piece.factor(cluster), [piece.factor(one) for one in others], read(piece)
        ((table, powers),) = ClusterWalk(own, levels).tables(
            rows.values, combination[:, :-1], combination[:, -1:], _roots(rows), [of(piece) for of in inverses]
        )
        by_level = (
            pd.DataFrame(np.concatenate(LevelMoments.of(part))) if is_whole else _by_label(part, one.labels)
            for part, one, is_whole in zip(powers, levels, are_whole, strict=True)
        )
        return [_by_label(np.hstack(table[:4]), own.labels), *by_level]

    # Where each partition has clusters of its own, merging them on a worker would save nothing, and take its memory.
    pieces = level_counts.pieces
    parts = add_each(pieces.collect(of_piece)) if level_counts.is_local(cluster) else pieces.reduce(of_piece, add_each)
    by_cluster, *by_level = (one.to_numpy() for one in parts)
    moments = {
        one: LevelMoments(*np.split(part, 2)) if is_whole else LevelMoments.of(part.reshape(-1, 3, width))
        for one, part, is_whole in zip(others, by_level, are_whole, strict=True)
    }
    scores, partial_leverage, sums, absorbed = map(np.ascontiguousarray, np.hsplit(by_cluster, 4))
    return ClusterTable(scores, partial_leverage, sums, absorbed, moments)


def shuffled_cell_parts(
    level_counts: DaskLevelCounts,
    cluster: Grouping,
    other: Grouping,
    summand: Callable[[Piece], Summand],
    contrasts: Array,
    inverse_weights: Array,
) -> tuple[Array, Array]:
    """`cell_parts` of cells that are too many to gather. A shuffle brings each one's sums together."""
    both, labels = joined(cluster, other), level_counts.labels(other)

    def of_cells(table: pd.DataFrame) -> list[pd.DataFrame]:
        ids = table.index.to_frame(index=False, name=list(both))
        own, levels = encode_grouping(ids, cluster), look_up(labels, [ids[name] for name in other])
        absorbed, powers = cell_parts(Cells(own.codes, levels, table.to_numpy()), contrasts, inverse_weights, own.size)
        return [_by_label(absorbed, own.labels), _by_label(powers, pd.RangeIndex(len(powers)))]

    cells = level_counts.whole_clusters(both, summand, 2 * len(contrasts))
    absorbed, powers = cells.map(lambda table: table if len(table) else None).reduce(of_cells, add_each)
    return absorbed.to_numpy(), powers.to_numpy().reshape(len(powers), 3, -1)


def gather_products(
    level_counts: DaskLevelCounts, cluster: Grouping, effect: Grouping, read: RowReader, contrasts: Array, places: Array
) -> Array:
    """`Loadings.products`.

    If the effect's levels are spread over partitions, the chosen clusters' cells are gathered.
    """
    chosen, is_whole = level_counts.labels(cluster)[places >= 0], level_counts.is_local(effect)
    inverses, to_q = _inverse_weights(level_counts, effect, True), np.eye(len(contrasts) + 1, len(contrasts))

    def loadings(piece: Piece) -> Loadings:
        own, levels, rows = piece.factor(cluster), piece.factor(effect), read(piece)
        column = dummy_column(levels, 1 / inverses(piece), _roots(rows))
        # The place after the last stands for all other clusters.
        return Loadings(
            chosen.get_indexer(own.labels)[own.codes] % (len(chosen) + 1), levels, rows.values, to_q, column
        )

    every = np.append(np.arange(len(chosen), dtype=np.int32), np.int32(-1))
    if is_whole:
        return level_counts.pieces.map(loadings).reduce(lambda own: own.products(contrasts, every))
    require_room(len(chosen) * level_counts.n_clusters(effect) * contrasts.shape[1])
    cells = partial(_chosen_cells, level_counts.labels(effect), len(chosen), contrasts)
    (table,) = level_counts.pieces.map(loadings).reduce(cells, add_each)
    level, place = np.divmod(table.index.to_numpy(), len(chosen))
    levels, same = Factor(level.astype(np.int32), level_counts.labels(effect)), np.eye(contrasts.shape[1])
    return Loadings(place, levels, np.ascontiguousarray(table), same, np.ones(len(table))).products(same, every)


def _chosen_cells(labels: pd.Index, n_chosen: int, contrasts: Array, own: Loadings) -> list[pd.DataFrame]:
    """P'a, by a number for each level and chosen cluster."""
    rows = np.flatnonzero(own.cluster < n_chosen)
    cells = labels.get_indexer(own.level.labels)[own.level.codes[rows]] * n_chosen + own.cluster[rows]
    return add_each([[pd.DataFrame(own.values[rows] @ (own.rotation @ contrasts) * own.scale[rows, None], cells)]])


def gather_rows(
    level_counts: DaskLevelCounts, others: Sequence[Grouping], read: RowReader, combination: Array
) -> RowTable:
    width = combination.shape[1] - 1
    require_room(3 * width * sum(map(level_counts.n_clusters, others)))

    def of_piece(piece: Piece) -> list[pd.DataFrame]:
        rows, levels = read(piece), [piece.factor(one) for one in others]
        of_weights, of_residuals, powers = walk_rows(rows.values, combination, rows.copies, levels)
        by_level = (_by_label(part, one.labels) for part, one in zip(powers, levels, strict=True))
        return [pd.DataFrame(of_weights), pd.DataFrame(of_residuals), *by_level]

    of_weights, of_residuals, *by_level = (one.to_numpy() for one in level_counts.pieces.reduce(of_piece, add_each))
    return RowTable(of_weights, of_residuals[:, 0], [one.reshape(-1, 3, width) for one in by_level])
