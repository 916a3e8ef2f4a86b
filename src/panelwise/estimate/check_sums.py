"""The sums that the checks of a fit read, each made once, wherever the rows are."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np
import pandas as pd

from panelwise.absorb.sums import group_sums
from panelwise.design.factors import Factor
from panelwise.design.names import Grouping
from panelwise.estimate.cluster_table import Cells, ClusterTable, RowTable, cell_parts
from panelwise.estimate.level_moments import LevelMoments
from panelwise.estimate.loadings import Loadings
from panelwise.estimate.products import cross_product, mix
from panelwise.estimate.regression import MOST_GROWTH, MOST_KEPT, Regression
from panelwise.runtime.jit import Array
from panelwise.runtime.threads import sum_chunks


class CheckSums(ABC):
    """A view of a regression, whose `memo` keeps what is found."""

    def __init__(self, regression: Regression) -> None:
        self.regression, self.request, self.memo = regression, regression.request, regression.memo
        self.groups, self.counts, self.k = regression.groups, regression.level_counts(), regression.ols.k

    def score_gram(self, cluster: Grouping) -> Array | None:
        """`Regression.score_gram` from these sums, unless that would cost time or digits."""
        regression = self.regression
        if self._has_grams_cheaply(cluster):
            return cross_product(regression.grams(cluster, slice(None))[:, -1, :-1])
        try:
            to_q = np.linalg.inv(regression.term_contrasts)
        except np.linalg.LinAlgError:
            return None
        if not (np.abs(to_q).max() <= MOST_GROWTH and self._is_one_pass(cluster)):
            return None
        by_term = self.cluster_table(cluster, regression.term_contrasts).scores
        gram = sum_chunks(lambda span: cross_product(mix(by_term, to_q, span)), *by_term.shape)
        return gram * regression.residual_scale**2

    def _has_grams_cheaply(self, cluster: Grouping) -> bool:
        return self.regression.has_few_clusters(cluster)

    def _is_one_pass(self, cluster: Grouping) -> bool:
        """Whether the `cluster_table` costs about as much as the scores alone."""
        return True

    def on_regressors(self, cluster: Grouping, contrasts: Array, chosen: Array | slice = slice(None)) -> Array:
        """Q_g'a_g for a = Qc, as clusters × k × contrasts."""

        def product(clusters: Array | slice) -> Array:
            grams, padded = self.regression.grams(cluster, clusters), self.to_a_and_u(contrasts)[:, :-1]
            return mix(grams.reshape(-1, len(padded)), padded).reshape(len(grams), len(padded), -1)[:, :-1]

        if not self.regression.has_few_clusters(cluster):
            return product(chosen)
        key = "on regressors", cluster, contrasts.tobytes()
        return self.regression.of_design(key, lambda: product(slice(None)))[chosen]

    @abstractmethod
    def _cells(self, cluster: Grouping, other: Grouping) -> Cells: ...

    def cells(self, cluster: Grouping, other: Grouping) -> Cells:
        """Their sums are those of Q√w, and then of Qu/`residual_scale`."""
        if (key := ("cells", cluster, other)) in self.memo:
            return cast(Cells, self.memo[key])
        cells = self._cells(cluster, other)
        return self.memo.setdefault(key, cells) if cells.sums.size <= MOST_KEPT else cells

    def crossing_effects(self, cluster: Grouping) -> dict[Grouping, bool]:
        """The fixed effects that are not nested in the clusters, and whether each is free: no finer one spans it."""
        if (key := ("crossing", cluster)) not in self.memo:
            counts, effects = self.counts, enumerate(self.request.formula.fixed_effects)
            free = counts.unspanned(counts.split_by_nesting(cluster)[1])
            self.memo[key] = {one: at in free for at, one in effects if not counts.is_nested(at, cluster)}
        return cast("dict[Grouping, bool]", self.memo[key])

    def cluster_table(self, cluster: Grouping, contrasts: Array) -> ClusterTable:
        """Its other groupings are the `crossing_effects`."""
        if (key := ("table", cluster, contrasts.tobytes())) not in self.memo:
            self.memo[key] = self._cluster_table(cluster, self.crossing_effects(cluster), contrasts)
        return cast(ClusterTable, self.memo[key])

    def _inverse_weights(self, other: Grouping, is_free: bool) -> Array:
        """By level; zero for a grouping that absorbs nothing."""
        return 1 / self.groups.weights(other) if is_free else np.zeros(self.counts.n_clusters(other))

    @abstractmethod
    def _walked_table(self, cluster: Grouping, others: Mapping[Grouping, bool], contrasts: Array) -> ClusterTable:
        """It may leave out some of the others, whose cells are better added up one by one."""

    def _table_from_grams(self, cluster: Grouping, other: Grouping, contrasts: Array) -> ClusterTable:
        """Without any other grouping. The cells of one give the sums."""
        grams, cells = self.regression.grams(cluster, slice(None)), self.cells(cluster, other)
        scores = grams[:, -1, :-1] @ contrasts / self.regression.residual_scale
        partial_leverage = np.maximum(np.einsum("gjc,jc->gc", self.on_regressors(cluster, contrasts), contrasts), 0)
        sums = group_sums(cells.sums, cells.cluster.astype(np.int32), len(grams))[:, : len(contrasts)] @ contrasts
        return ClusterTable(scores, partial_leverage, sums, np.zeros(sums.shape), {})

    def _cell_parts(self, cluster: Grouping, other: Grouping, is_free: bool, contrasts: Array) -> tuple[Array, Array]:
        inverses, n_clusters = self._inverse_weights(other, is_free), self.counts.n_clusters(cluster)
        return cell_parts(self.cells(cluster, other), contrasts, inverses, n_clusters)

    def _cluster_table(self, cluster: Grouping, others: Mapping[Grouping, bool], contrasts: Array) -> ClusterTable:
        table = self._walked_table(cluster, others, contrasts)
        absorbed, moments = table.absorbed, dict(table.moments)
        for other, is_free in others.items():
            if other not in moments:
                part, powers = self._cell_parts(cluster, other, is_free, contrasts)
                absorbed, moments[other] = absorbed + part, LevelMoments.of(powers)
        return table._replace(absorbed=absorbed, moments=moments)

    def level_moments(self, cluster: Grouping | None, other: Grouping, contrasts: Array) -> LevelMoments:
        """As `ClusterTable.moments`, for any one grouping. Without clusters, each row is a cell."""
        if cluster is None:
            return LevelMoments.of(self.row_powers(other, contrasts))
        if other in self.crossing_effects(cluster):
            return self.cluster_table(cluster, contrasts).moments[other]
        return self._cluster_table(cluster, {other: False}, contrasts).moments[other]

    def row_powers(self, other: Grouping, contrasts: Array) -> Array:
        """As `RowTable.powers`, for any one grouping."""
        if other in (effects := self.request.formula.fixed_effects):
            return self.row_table(contrasts).powers[effects.index(other)]
        return self._row_table([other], contrasts).powers[0]

    def row_table(self, contrasts: Array) -> RowTable:
        """Its other groupings are the fixed effects."""
        if (key := ("rows", contrasts.tobytes())) not in self.memo:
            self.memo[key] = self._row_table(self.request.formula.fixed_effects, contrasts)
        return cast(RowTable, self.memo[key])

    @abstractmethod
    def _row_table(self, others: Sequence[Grouping], contrasts: Array) -> RowTable: ...

    def to_a_and_u(self, contrasts: Array) -> Array:
        """Takes [Q, u] to [Qc, u/`residual_scale`]."""
        combination = np.zeros((len(contrasts) + 1, contrasts.shape[1] + 1))
        combination[:-1, :-1], combination[-1, -1] = contrasts, 1 / self.regression.residual_scale
        return combination

    def absorbed_by_slopes(self, cluster: Grouping, contrasts: Array) -> Array | float:
        """As `ClusterTable.absorbed`, for the fixed effects with slopes. That table leaves those out."""
        return 0.0

    def _through_effect(self, cluster: Grouping, effect: Grouping, contrasts: Array, places: Array) -> Array:
        cells, weights = self.cells(cluster, effect), self.groups.weights(effect)
        level = Factor(cells.level.astype(np.int32), pd.RangeIndex(len(weights)))
        loadings = Loadings(cells.cluster, level, cells.sums, np.eye(2 * self.k, self.k), weights[cells.level] ** -0.5)
        return loadings.products(contrasts, places)

    def through_effects(self, cluster: Grouping, contrasts: Array, places: Array) -> list[Array]:
        """A'PP'A for each free fixed effect, as `Loadings.products` gives it."""
        crossing = self.crossing_effects(cluster).items()
        return [self._through_effect(cluster, effect, contrasts, places) for effect, is_free in crossing if is_free]
