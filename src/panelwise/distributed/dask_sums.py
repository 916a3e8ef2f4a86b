"""The sums for the checks, in as few passes as the partitions allow."""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from panelwise.absorb.sums import Summand, group_sums
from panelwise.design.coding import Coding
from panelwise.design.factors import look_up
from panelwise.design.names import Grouping, joined
from panelwise.distributed.dask_level_counts import GATHERED_ROWS, DaskLevelCounts
from panelwise.distributed.gathered_tables import (
    gather_products,
    gather_rows,
    gather_table,
    has_room,
    shuffled_cell_parts,
)
from panelwise.distributed.hashed_labels import add_each
from panelwise.distributed.shards import Piece
from panelwise.estimate.check_sums import CheckSums
from panelwise.estimate.cluster_grams import grams_by_cluster
from panelwise.estimate.cluster_table import Cells, ClusterTable, RowTable
from panelwise.estimate.regression import Chunk
from panelwise.runtime.jit import Array

if TYPE_CHECKING:
    from panelwise.distributed.dask_regression import DaskRegression


def _cell_summands(scale: float, rows: Chunk) -> Array:
    totals = rows.regressors if rows.weights is None else rows.regressors * np.sqrt(rows.weights)[:, None]
    return np.hstack([totals, rows.regressors * (rows.residuals / scale)[:, None]])


def zero_or_one(terms: Coding, column: int, piece: Piece) -> Array:
    x = piece.placement.layout.pack([piece.columns(terms)[column]])
    return np.hstack([x == 0, x != 0, x == 1]).astype(float)


class DaskSums(CheckSums):
    regression: "DaskRegression"
    counts: DaskLevelCounts

    def _has_grams_cheaply(self, cluster: Grouping) -> bool:
        return self._has_few_cells(cluster, self.crossing_effects(cluster))

    def _is_one_pass(self, cluster: Grouping) -> bool:
        return self.counts.is_local(cluster) and has_room(
            self.counts, [cluster, *self.crossing_effects(cluster)], self.k
        )

    def _as_cells(self, cluster: Grouping, other: Grouping, table: pd.DataFrame) -> Cells:
        def codes(grouping: Grouping) -> Array:
            columns = [pd.Series(table.index.get_level_values(joined(cluster, other).index(name))) for name in grouping]
            return look_up(self.groups.labels(grouping), columns)

        return Cells(codes(cluster), codes(other), table.to_numpy(copy=True))

    @property
    def _cell_summand(self) -> Callable[[Piece], Summand]:
        return self.regression.summand(partial(_cell_summands, self.regression.residual_scale))

    def _cells(self, cluster: Grouping, other: Grouping) -> Cells:
        return self._as_cells(cluster, other, self.counts.gathered(joined(cluster, other), self._cell_summand))

    def _gather_few(self, cluster: Grouping, others: Sequence[Grouping]) -> None:
        """One pass keeps the clusters' cross-products, their cells, and where each dummy is on."""
        read, scale, terms = self.regression.read_rows, self.regression.residual_scale, self.regression.terms
        dummies = {
            term: self.regression.coded_column(term) for term in np.flatnonzero(self.regression.has_zeros).tolist()
        }

        def of_piece(piece: Piece) -> list[pd.DataFrame]:
            rows, own = read(piece), piece.factor(cluster)
            summands, cells = _cell_summands(scale, rows), [piece.factor(joined(cluster, one)) for one in others]
            grams = grams_by_cluster(rows.values, own, np.arange(own.size)).reshape(own.size, -1)
            flags = (zero_or_one(terms, column, piece) for column in dummies.values())
            by_cluster = [grams, *(group_sums(one, own.codes, own.size) for one in flags)]
            by_cell = (pd.DataFrame(group_sums(summands, one.codes, one.size), one.labels) for one in cells)
            return [*(pd.DataFrame(one, own.labels) for one in by_cluster), *by_cell]

        grams, *tables = self.regression.pieces().reduce(of_piece, add_each)
        self.memo["grams", cluster] = grams.to_numpy().reshape(len(grams), self.k + 1, -1)
        self.memo.update(
            {("support", term, cluster): one.to_numpy() for term, one in zip(dummies, tables, strict=False)}
        )
        for other, table in zip(others, tables[len(dummies) :], strict=True):
            self.memo["cells", cluster, other] = self._as_cells(cluster, other, table)

    def _has_few_cells(self, cluster: Grouping, others: Collection[Grouping]) -> bool:
        """If so, they have now been gathered."""
        count = self.counts.n_clusters
        are_few = (
            self.regression.has_few_clusters(cluster) and count(cluster) * sum(map(count, others)) <= GATHERED_ROWS
        )
        if are_few and ("grams", cluster) not in self.memo:
            self._gather_few(cluster, list(others) or [cluster])
        return are_few

    def _walked_table(self, cluster: Grouping, others: Mapping[Grouping, bool], contrasts: Array) -> ClusterTable:
        if self._has_few_cells(cluster, others):
            return self._table_from_grams(cluster, next(iter(others), cluster), contrasts)
        walked = {one: is_free for one, is_free in others.items() if self.counts.is_local(joined(cluster, one))}
        return gather_table(self.counts, cluster, walked, self.regression.read_rows, self.to_a_and_u(contrasts))

    def _cell_parts(self, cluster: Grouping, other: Grouping, is_free: bool, contrasts: Array) -> tuple[Array, Array]:
        if ("cells", cluster, other) in self.memo or self.counts.are_few(joined(cluster, other)):
            return super()._cell_parts(cluster, other, is_free, contrasts)
        summand, inverses = self._cell_summand, self._inverse_weights(other, is_free)
        return shuffled_cell_parts(self.counts, cluster, other, summand, contrasts, inverses)

    def _through_effect(self, cluster: Grouping, effect: Grouping, contrasts: Array, places: Array) -> Array:
        if ("cells", cluster, effect) in self.memo:
            return super()._through_effect(cluster, effect, contrasts, places)
        return gather_products(self.counts, cluster, effect, self.regression.read_rows, contrasts, places)

    def _row_table(self, others: Sequence[Grouping], contrasts: Array) -> RowTable:
        return gather_rows(self.counts, others, self.regression.read_rows, self.to_a_and_u(contrasts))
