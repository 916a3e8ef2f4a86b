"""A regression whose rows stay on the workers."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from panelwise.absorb.sums import Summand
from panelwise.design.coding import Coding
from panelwise.design.names import Grouping
from panelwise.design.request import Request
from panelwise.design.switches import switch_edges
from panelwise.design.time_labels import ranks_in_time
from panelwise.distributed.dask_groups import DaskGroups
from panelwise.distributed.dask_level_counts import DaskLevelCounts
from panelwise.distributed.dask_sums import DaskSums, zero_or_one
from panelwise.distributed.effects import PieceColumns, row_weights
from panelwise.distributed.gathered_blocks import chosen_grams, gather_blocks
from panelwise.distributed.shards import Piece
from panelwise.distributed.shared_coding import learn_terms
from panelwise.distributed.source import DaskSource
from panelwise.distributed.spread import Spread
from panelwise.distributed.worker_data import WorkerData
from panelwise.estimate import ols
from panelwise.estimate.cluster_blocks import ClusterBlocks, is_narrow
from panelwise.estimate.prepare import naming
from panelwise.estimate.products import cross_product, rotate
from panelwise.estimate.regression import Chunk, Regression, Support, scores
from panelwise.runtime.jit import Array
from panelwise.runtime.threads import sum_chunks


def _packed(coding: Coding, shift: Array, piece: Piece) -> Array:
    return piece.placement.layout.pack(piece.columns(coding).parts, shift)


def _weighted(columns: PieceColumns, piece: Piece) -> Array:
    z = columns(piece)
    if piece.placement.weights is not None:
        z *= np.sqrt(piece.placement.weights)[:, None]
    return z


def _rotated(columns: PieceColumns, rotation: Array, piece: Piece) -> Array:
    return rotate(columns(piece), rotation)


def _rows(values: PieceColumns, frequency: bool, piece: Piece) -> Chunk:
    return Chunk(values(piece), piece.placement.weights, piece.placement.weights if frequency else None)


def spread_triangle(pieces: Spread, columns: PieceColumns) -> Array:
    return pieces.reduce(lambda piece: ols.triangle(columns(piece)), ols.merge_triangles)


class DaskRegression(Regression):
    groups: DaskGroups

    def __init__(self, rows: WorkerData) -> None:
        self.request = rows.request
        self.row_counts = rows.row_counts
        self.columns = rows.columns
        self.attrs = {}
        self.row_counts.require_rows(dropping_singletons=self.request.singletons == "drop")
        self.groups, self.effects, self.pieces = DaskGroups(rows), rows.effects, rows.pieces
        self.data_cautions = rows.cautions
        self._fit()

    def level_counts(self, singletons: str | None = None) -> DaskLevelCounts:
        return self.groups.level_counts(singletons)

    def _fit(self) -> None:
        pieces = self.pieces()
        self.terms, shift = learn_terms(self.request.terms, pieces, self.groups.data.is_numeric)
        projection = self.effects.project(pieces, partial(_packed, self.terms, shift), self.level_counts().structure)
        self._partialled, self.effect_values = partial(_weighted, projection.residuals), projection.values
        self.gram = projection.gram
        self.scale = ols.Scale(shift, projection.squares, projection.sums, projection.weight)
        self._solve()

    def _triangle(self) -> Array:
        return spread_triangle(self.pieces(), self._partialled)

    @property
    def values(self) -> PieceColumns:
        return partial(_rotated, self._partialled, self.rotation)

    @property
    def read_rows(self) -> Callable[[Piece], Chunk]:
        return partial(_rows, self.values, self.request.frequency)

    def row_total(self, function: Callable[[Chunk], Any]) -> Any:
        def total(rows: Chunk) -> Any:
            return sum_chunks(
                lambda span: function(Chunk._make(None if a is None else a[span] for a in rows)), *rows.values.shape
            )

        return self.pieces().map(self.read_rows).reduce(total)

    def summand(self, function: Callable[[Chunk], Summand]) -> Callable[[Piece], Summand]:
        rows = self.read_rows
        return lambda piece: function(rows(piece))

    def cluster_sums(self, cluster: Grouping, function: Callable[[Chunk], Summand]) -> Array:
        return self.level_counts().gathered(cluster, self.summand(function)).to_numpy(copy=True)

    @property
    def sums(self) -> DaskSums:
        return DaskSums(self)

    def _score_gram(self, cluster: Grouping) -> Array:
        """The clusters' scores need not be gathered in one place."""
        return self.level_counts().over_clusters(cluster, self.summand(scores), self.ols.k + 1, cross_product)[:-1, :-1]

    def regressor_sums(self, weights: Array, cluster: Grouping, origin: float = 0.0) -> Array:
        terms, frequency = self.terms, self.request.frequency
        combination = self.own_columns[:, self.ols.kept] @ weights

        def powers(piece: Piece) -> Summand:
            x = (piece.placement.layout.pack([piece.columns(terms).times(combination)]) - origin) ** np.arange(3)
            return (x, row_weights(piece.placement)) if frequency else x

        return self.level_counts().gathered(cluster, powers).to_numpy(copy=True)

    def _grams(self, cluster: Grouping, chosen: Array) -> Array:
        return chosen_grams(self.level_counts(), cluster, chosen, self.ols.k, self.values)

    def switch_edges(self, term: int, unit: Grouping, time: str) -> tuple[Array, Array]:
        terms, column, labels = self.terms, self.coded_column(term), self.groups.labels((time,))
        ranks = ranks_in_time(labels)

        def of_piece(piece: Piece) -> pd.DataFrame:
            units, periods = piece.factor(unit), piece.factor((time,))
            is_on = piece.placement.layout.pack([piece.columns(terms)[column]])[:, 0] != 0
            first_on, last_off = switch_edges(units, periods.codes, ranks[labels.get_indexer(periods.labels)], is_on)
            return pd.DataFrame({"first": first_on, "last": -last_off}, units.labels)

        def earliest(parts: list[pd.DataFrame]) -> pd.DataFrame:
            return pd.concat(parts).groupby(level=list(range(len(unit))), sort=False).min()

        first_on, negated = self.pieces().reduce(of_piece, earliest).to_numpy().T
        return first_on, -negated

    def cluster_leverage(self, cluster: Grouping) -> tuple[Array, str | None]:
        of_effects, values = self.effects.leverage(self.pieces().ids), self.values
        if of_effects is None:
            return np.full(
                self.level_counts().n_clusters(cluster), np.nan
            ), "With two large fixed effects on Dask, leverage is left out."
        table = self.level_counts().gathered(
            cluster, lambda p: (of_effects(p) + (values(p)[:, :-1] ** 2).sum(axis=1))[:, None]
        )
        return table.to_numpy(copy=True)[:, 0], None

    def gram_of_leverage_one(self) -> Array:
        """Where the fixed effects are too large for their leverage, it is taken as that of a level of two rows."""
        of_effects, read = self.effects.leverage(self.pieces().ids), self.read_rows

        def gram(piece: Piece) -> Array:
            rows = read(piece)
            leverage = (rows.regressors**2).sum(axis=1) + (0.5 if of_effects is None else of_effects(piece))
            regressors = rows.regressors[leverage / (1 if rows.copies is None else rows.copies) > 1 - 1e-6]
            return regressors.T @ regressors

        return self.pieces().reduce(gram)

    def support(self, term: int, cluster: Grouping) -> Support | None:
        if (key := ("support", term, cluster)) not in self.memo:
            self.memo[key] = (
                self.level_counts()
                .gathered(cluster, partial(zero_or_one, self.terms, self.coded_column(term)))
                .to_numpy()
            )
        zeros, nonzero, ones = self.memo[key].T
        is_binary = bool((nonzero == ones).all())
        return Support(is_binary, np.flatnonzero(nonzero)) if is_binary or zeros.any() else None

    def has_confined_term(self, cluster: Grouping) -> bool:
        terms, kept = self.terms, list(map(self.coded_column, range(self.ols.k)))

        def two_clusters(piece: Piece) -> list[set[Any]]:
            """By term, up to two clusters in which it is not zero."""
            factor, layout, columns = piece.factor(cluster), piece.placement.layout, piece.columns(terms)
            found = (factor.codes[layout.pack([columns[column]])[:, 0] != 0] for column in kept)
            return [set(factor.labels[[codes.min(), codes.max()]]) if len(codes) else set() for codes in found]

        def merge(parts: list[list[set[Any]]]) -> list[set[Any]]:
            return [set(list(set().union(*same))[:2]) for same in zip(*parts, strict=True)]

        # A few partitions are often enough to show two clusters. Only all of them can show just one.
        seen = (pieces.reduce(two_clusters, merge) for pieces in (self.pieces().glimpse(), self.pieces()))
        return all(found is None or any(len(labels) < 2 for labels in found) for found in seen)

    def _blocks(self, cluster: Grouping) -> ClusterBlocks | None:
        level_counts = self.level_counts()
        nested, free = level_counts.split_by_nesting(cluster)
        rows_each = level_counts.nobs // len(self.pieces())
        if not is_narrow(sum(level_counts.levels[effect] for effect in free), 0, self.ols.k, rows_each):
            return None
        basis = self.effects.basis(self.pieces().ids, nested, free)
        return basis and gather_blocks(level_counts, cluster, basis[0] + self.ols.k, basis[1], self.values)


def fit_on_dask(source: DaskSource, requests: Sequence[Request]) -> list[DaskRegression]:
    regressions = []
    for request in requests:
        with naming(request, len(requests) > 1):
            regressions.append(DaskRegression(WorkerData(source, request, source.plan(request))))
    return regressions
