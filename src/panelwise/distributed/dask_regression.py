"""A regression whose rows stay on the workers."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from panelwise.absorb.sums import Summand
from panelwise.cautions import Caution
from panelwise.design.coding import Coding
from panelwise.design.frames import PandasTable, as_table, is_dask
from panelwise.design.names import Grouping, grouping_name
from panelwise.design.request import Request
from panelwise.distributed.dask_census import MAX_GATHERED_CLUSTERS, DaskCensus
from panelwise.distributed.effects import PieceColumns, row_weights
from panelwise.distributed.gathered_blocks import gather_blocks
from panelwise.distributed.shards import Piece
from panelwise.distributed.shared_coding import learn_terms
from panelwise.distributed.source import DaskSource, cell_columns
from panelwise.distributed.spread import Spread
from panelwise.distributed.worker_data import WorkerData
from panelwise.errors import PanelwiseError, TooLargeError
from panelwise.estimate import ols
from panelwise.estimate.cluster_blocks import ClusterBlocks, is_narrow
from panelwise.estimate.predict import Predictor, centring_moves
from panelwise.estimate.prepare import naming
from panelwise.estimate.products import gram_and_total, rotate
from panelwise.estimate.regression import Chunk, Regression, Support, changes_sample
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
    return rotate(columns(piece), rotation)[0]


def _rows(values: PieceColumns, frequency: bool, piece: Piece) -> Chunk:
    return Chunk(values(piece), piece.placement.weights, piece.placement.weights if frequency else None)


def spread_triangle(pieces: Spread, columns: PieceColumns) -> Array:
    return pieces.reduce(lambda piece: ols.triangle(columns(piece)), ols.merge_triangles)


class DaskRegression(Regression):
    def __init__(self, rows: WorkerData) -> None:
        self.request, self.row_counts, self.columns, self.attrs = rows.request, rows.row_counts, rows.columns, {}
        self.row_counts.require_rows(dropping_singletons=self.request.singletons == "drop")
        self._data, self.effects, self.pieces = rows, rows.effects, rows.pieces
        self.data_cautions = rows.cautions
        self._fit()

    def census(self, singletons: str | None = None) -> DaskCensus:
        return self._data.census(None if singletons is None else singletons == "drop")

    def _fit(self) -> None:
        pieces = self.pieces()
        self.terms, shift = learn_terms(self.request.terms, pieces, self._data.is_numeric)
        projection = self.effects.project(pieces, partial(_packed, self.terms, shift), self.census().structure)
        self._partialled, self._effect_values = partial(_weighted, projection.residuals), projection.values
        self.gram = projection.gram
        self.scale = ols.Scale(shift, projection.squares, projection.sums, projection.weight)
        self._solve()

    def _triangle(self) -> Array:
        return spread_triangle(self.pieces(), self._partialled)

    @property
    def _values(self) -> PieceColumns:
        return partial(_rotated, self._partialled, self.rotation)

    @property
    def _rows(self) -> Callable[[Piece], Chunk]:
        return partial(_rows, self._values, self.request.frequency)

    def id_doubts(self, name: str) -> list[Caution]:
        return self._data.doubts.get(name, [])

    def check_clusters(self, clusters: Sequence[Grouping]) -> None:
        self._data.carry(cell_columns(clusters))
        for cluster in clusters:
            for name, count in self.census().facts(cluster).missing.items():
                if count:
                    raise PanelwiseError(changes_sample(name, count))

    def row_total(self, function: Callable[[Chunk], Any]) -> Any:
        def total(rows: Chunk) -> Any:
            return sum_chunks(
                lambda span: function(Chunk._make(None if a is None else a[span] for a in rows)), *rows.values.shape
            )

        return self.pieces().map(self._rows).reduce(total)

    def _summand(self, function: Callable[[Chunk], Summand]) -> Callable[[Piece], Summand]:
        rows = self._rows
        return lambda piece: function(rows(piece))

    def cluster_sums(self, cluster: Grouping, function: Callable[[Chunk], Summand]) -> Array:
        return self.census().gathered(cluster, self._summand(function)).to_numpy(copy=True)

    def cluster_gram(self, cluster: Grouping, function: Callable[[Chunk], Summand]) -> tuple[Array, Array]:
        one = np.ones(1) if self.request.weights else None
        example = function(Chunk(np.zeros((1, self.ols.k + 1)), one, one if self.request.frequency else None))
        width = (example[0] if isinstance(example, tuple) else example).shape[1]
        return self.census().over_clusters(cluster, self._summand(function), width, gram_and_total)

    def glimpse(self) -> pd.DataFrame:
        return self._data.glimpse()

    def load_ids(self, names: Sequence[str]) -> None:
        self._data.carry(names)

    def regressor_sums(self, term: int, cluster: Grouping, origin: float = 0.0) -> Array:
        terms, column, frequency = self.terms, self.coded_column(term), self.request.frequency

        def powers(piece: Piece) -> Summand:
            x = (piece.placement.layout.pack([piece.columns(terms)[column]]) - origin) ** np.arange(3)
            return (x, row_weights(piece.placement)) if frequency else x

        return self.census().gathered(cluster, powers).to_numpy(copy=True)

    def cluster_labels(self, cluster: Grouping) -> pd.Index:
        return self.census().labels(cluster)

    def cluster_leverage(self, cluster: Grouping) -> tuple[Array, str | None]:
        of_effects, values = self.effects.leverage(self.pieces().ids), self._values
        if of_effects is None:
            return np.full(
                self.census().n_clusters(cluster), np.nan
            ), "With two large effects on Dask, leverage is left out."
        table = self.census().gathered(
            cluster, lambda p: (of_effects(p) + (values(p)[:, :-1] ** 2).sum(axis=1))[:, None]
        )
        return table.to_numpy(copy=True)[:, 0], None

    def support(self, term: int, cluster: Grouping) -> Support:
        terms, column = self.terms, self.coded_column(term)

        def flags(piece: Piece) -> Array:
            x = piece.placement.layout.pack([piece.columns(terms)[column]])
            return np.hstack([x != 0, x == 1]).astype(float)

        nonzero, ones = self.census().gathered(cluster, flags).to_numpy().T
        return Support(bool((nonzero == ones).all()), np.flatnonzero(nonzero))

    def confined_terms(self, cluster: Grouping) -> dict[int, Any]:
        terms, kept = self.terms, list(map(self.coded_column, range(self.ols.k)))

        def some_clusters(piece: Piece) -> list[set[Any]]:
            factor, keep, columns = piece.shard.factor(cluster), piece.placement.keep, piece.columns(terms)
            codes = factor.codes if keep is None else factor.codes[keep]

            def ends(x: Array) -> set[Any]:
                x = x if len(x) == len(codes) else x[keep]
                glimpse = codes[::101][x[::101] != 0]
                found = glimpse if len(glimpse) and glimpse.min() < glimpse.max() else codes[x != 0]
                return set(factor.labels[[found.min(), found.max()]]) if len(found) else set()

            return [ends(columns[column]) for column in kept]

        def merge(parts: list[list[set[Any]]]) -> list[set[Any]]:
            return [set(list(set().union(*same))[:2]) for same in zip(*parts, strict=True)]

        found = self.pieces().glimpse().reduce(some_clusters, merge)
        if found is None or any(len(labels) < 2 for labels in found):
            found = self.pieces().reduce(some_clusters, merge)
        return {term: labels.pop() for term, labels in enumerate(found) if len(labels) == 1}

    def blocks(self, cluster: Grouping) -> ClusterBlocks | None:
        if cluster not in self._blocks:
            census, basis = self.census(), None
            nested, free = census.split_by_nesting(cluster)
            if is_narrow(
                sum(census.levels[effect] for effect in free), 0, self.ols.k, census.nobs // len(self.pieces())
            ):
                basis = self.effects.basis(self.pieces().ids, nested, free)
            self._blocks[cluster] = basis and gather_blocks(
                census, cluster, basis[0] + self.ols.k, basis[1], self._values
            )
        return self._blocks[cluster]

    def sample(self) -> Any:
        return self._data.lazy("sample", None)

    def _residuals(self) -> Callable[[Piece], Array]:
        values = self._values
        return lambda piece: values(piece)[:, -1] / np.sqrt(row_weights(piece.placement))

    def residuals(self) -> Any:
        return self._data.lazy("resid", self._residuals())

    def fitted(self) -> Any:
        terms, outcome, residuals = self.terms, self.own_columns[:, -1], self._residuals()
        return self._data.lazy(
            "fitted",
            lambda piece: piece.placement.layout.pack([piece.columns(terms).times(outcome)])[:, 0] - residuals(piece),
        )

    def _centred_effects(self) -> list[Any]:
        direction = self.rotation[:, -1]
        values, levels = self._effect_values(direction), self.census().levels
        means = [
            (v.reduce(pd.Series.sum) if isinstance(v, Spread) else v.sum()) / n
            for v, n in zip(values[1:], levels[1:], strict=True)
        ]
        moves = centring_moves(means, float(self.scale.shift @ direction))
        return [
            v.map(partial(np.add, move)) if isinstance(v, Spread) else v + move
            for v, move in zip(values, moves, strict=False)
        ]

    def fixed_effects(self) -> dict[str, Any]:
        def named(effect: Grouping, values: Any) -> Any:
            def name(series: pd.Series) -> pd.Series:
                return series.rename(grouping_name(effect)).rename_axis(list(effect))

            if not isinstance(values, Spread):
                return name(values)
            return values.map(name).to_dask(name(pd.Series([], self.census().facts(effect).example, float)))

        return {
            grouping_name(e): named(e, v)
            for e, v in zip(self.request.formula.effects, self._centred_effects(), strict=True)
        }

    def predict(self, new: Any) -> Any:
        if max(self.census().levels, default=0) > MAX_GATHERED_CLUSTERS:
            raise TooLargeError(
                f"predict gathers the effects, of at most {MAX_GATHERED_CLUSTERS:,} levels. Use fitted(), or "
                "merge with fixef()."
            )

        def whole(values: Any) -> pd.Series:
            return values.reduce(pd.Series.copy, pd.concat) if isinstance(values, Spread) else values

        drifts = [whole(change).to_numpy() for change in self.effects.unidentified_change(self.pieces())]
        if self.ols.omitted:
            of_omitted = map(whole, self._effect_values(self.own_columns @ self.ols.null_combination))
            drifts = [drift - omitted.to_numpy() for drift, omitted in zip(drifts, of_omitted, strict=True)]
        return self.predict_with(self.predictor(list(map(whole, self._centred_effects())), drifts), new)

    def predict_with(self, predictor: Predictor, new: Any) -> Any:
        new = self._data.frame() if new is None else new
        if not is_dask(new):
            return predictor(as_table(new))
        return (
            Spread.of(new)
            .map(lambda frame: predictor(PandasTable(frame, snapshot=False)))
            .to_dask(predictor(PandasTable(new._meta)))
        )


def fit_on_dask(source: DaskSource, requests: Sequence[Request]) -> list[DaskRegression]:
    regressions = []
    for request in requests:
        with naming(request, len(requests) > 1):
            regressions.append(DaskRegression(WorkerData(source, request, source.plan(request))))
    return regressions
