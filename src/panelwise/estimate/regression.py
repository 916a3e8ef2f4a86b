"""A fitted regression, and the sums over its rows that inference may ask for, wherever those rows are."""

import contextlib
import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeVar, cast

import numpy as np
import pandas as pd

from panelwise.absorb.level_counts import LevelCounts
from panelwise.absorb.sums import Summand, group_sums
from panelwise.advice import Advice
from panelwise.cautions import Caution
from panelwise.design.calendar import Calendar
from panelwise.design.coding import Coding
from panelwise.design.factors import Factor
from panelwise.design.names import Grouping
from panelwise.design.request import Request, RowCounts
from panelwise.errors import PanelwiseError
from panelwise.estimate.cluster_blocks import ClusterBlocks
from panelwise.estimate.cluster_table import Cells, ClusterTable, RowTable, cell_parts
from panelwise.estimate.level_moments import LevelMoments
from panelwise.estimate.loadings import Loadings
from panelwise.estimate.ols import Scale, Solution, gram_root, solve
from panelwise.estimate.products import cross_product, mix
from panelwise.estimate.row_groups import RowGroups
from panelwise.estimate.two_stage import Stages, two_stage
from panelwise.runtime.jit import Array
from panelwise.runtime.threads import sum_chunks

_Found = TypeVar("_Found")


class Chunk(NamedTuple):
    """Some rows of [Q, u], multiplied by the root of their weight."""

    values: Array
    weights: Array | None
    copies: Array | None
    """The weights again, if they are frequencies."""
    leverage: Array | None = None
    """Of one copy of each row, where it was asked for."""

    @property
    def regressors(self) -> Array:
        return self.values[:, :-1]

    @property
    def residuals(self) -> Array:
        return self.values[:, -1]


def scores(rows: Chunk) -> tuple[Array, Array]:
    """Qu, and u² in a last column that is cheaper to carry than to cut off."""
    return rows.values, rows.residuals


def weighted_values(rows: Chunk) -> Summand:
    """[Q, u] times the root of the weight, whose sums are weighted sums of the columns."""
    return rows.values if rows.weights is None else (rows.values, np.sqrt(rows.weights))


MOST_GROWTH = 1e3
"""If no column of Q needs larger multiples of some columns of length one, sums of those keep ten digits of Q's."""
_FEW_CLUSTERS, _MOST_NUMBERS = 128, 1 << 22
"""With so few, the checks will ask for most clusters' cross-products. Those must fit in 32 MB."""


def are_few(n_clusters: int, width: int) -> bool:
    return n_clusters <= _FEW_CLUSTERS and n_clusters * width**2 <= _MOST_NUMBERS


def unit_columns(directions: Array) -> Array:
    """These rows as columns of length one."""
    return np.ascontiguousarray(directions.T) / np.sqrt((directions * directions).sum(axis=1))


class Support(NamedTuple):
    """Where a regressor is not zero."""

    is_binary: bool
    clusters: Array


class Regression(ABC):
    """Least squares among some columns from which the effects have been partialled out.

    Those are the columns of `terms`. A regression that is derived from another has combinations of them for its own.
    """

    request: Request
    terms: Coding
    row_counts: RowCounts
    gram: Array
    scale: Scale
    combination: Array
    """Takes the columns of `terms` to this regression's own."""
    ols: Solution
    stages: Stages | None = None
    """Under two-stage least squares, Q spans the fitted regressors, and u is the structural residual."""
    text: str
    outcome_name: str
    columns: list[str]
    """Of the data, used or not."""
    attrs: dict[Any, Any]
    files: tuple[str, ...] = ()
    """The input, if it came from disk: never to be written over."""

    data_cautions: Sequence[Caution] = ()
    """About the columns that the model reads."""
    file_cautions: Sequence[Caution] = ()
    """About any columns of the file. They were warned of as it was read."""
    calendar: Calendar | None = None
    """That of the data, where the model has lags."""

    groups: RowGroups

    @cached_property
    def memo(self) -> dict[Hashable, Any]:
        """What has been worked out from this Q and u, and may be asked for again."""
        return {}

    @property
    def design_memo(self) -> dict[Hashable, Any]:
        """The same for Q alone. The models of other outcomes may share it."""
        return self.memo

    def of_design(self, key: Hashable, compute: Callable[[], _Found]) -> _Found:
        """What does not depend on the outcome is worked out once."""
        if key not in (memo := self.design_memo):
            memo[key] = compute()
        return cast(_Found, memo[key])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "memo"}

    def _solve(self) -> None:
        terms, has_effects = self.terms, bool(self.request.formula.absorbed)
        self.own_columns = np.eye(len(self.gram))
        self.text = terms.formula.text
        self.outcome_name = terms.names[-1]
        if terms.formula.endogenous:
            self.ols, self.stages = two_stage(self.root, self.scale, terms)
        else:
            self.ols = solve(
                self.gram, self._triangle, self.scale, terms.names[:-1], has_effects, terms.reports_intercept
            )
            if terms.places != sorted(terms.places):
                self.ols = self.ols.reordered(np.argsort(np.take(terms.places, self.ols.kept)))

    @abstractmethod
    def _triangle(self) -> Array:
        """R of the QR factorisation of the partialled columns."""

    @cached_property
    def root(self) -> Array:
        return gram_root(self.gram, self.scale.noise, self._triangle)

    @property
    def rotation(self) -> Array:
        """Takes the columns of `terms` to [Q, u]."""
        return self.own_columns @ self.ols.rotation

    def coded_column(self, term: int) -> int:
        """Which of the columns of `terms` a regressor is."""
        return int(np.abs(self.own_columns[:, self.ols.kept[term]]).argmax())

    @cached_property
    def is_dummy(self) -> Array:
        """By term, whether the regressor is 0 or 1. Its own sums show that, as Σx² = Σx."""
        scale = self.scale
        sums = scale.sums + scale.shift * scale.weight
        squares = scale.squares + scale.shift * (scale.sums + sums)
        return (np.abs(squares - sums) <= 1e-9 * scale.weight)[self.ols.kept]

    @cached_property
    def rss(self) -> float:
        direction = self.rotation[:, -1]
        rss = float(direction @ self.gram @ direction)
        if rss > 1e-3 * (np.abs(direction) @ np.sqrt(self.gram.diagonal())) ** 2:
            return rss
        return float(self.row_total(lambda rows: rows.residuals @ rows.residuals))  # the difference has lost digits

    @property
    def fits_exactly(self) -> bool:
        return self.rss <= (1e-4 * self.ols.outcome_noise) ** 2 + 1e-26 * self.ols.tss

    def with_solution(self, own_columns: Array, solution: Solution) -> Self:
        """The same rows, with another Q and u. Every cached property starts afresh."""
        other = copy.copy(self)
        for name in list(vars(other)):
            if isinstance(getattr(type(self), name, None), cached_property):
                del vars(other)[name]
        other.own_columns, other.ols, other.stages, other.root = own_columns, solution, None, self.root
        return other

    def exactly_fitted_rows(self) -> int:
        """Those that a level's own slopes fit."""
        return 0

    def require_least_squares(self, feature: str, advice: Advice | str = "") -> None:
        if self.stages is not None:
            raise PanelwiseError(f"{feature} is defined for least squares, and not with instruments. {advice}".rstrip())

    @property
    def nobs(self) -> int:
        return self.level_counts().nobs

    def level_counts(self, singletons: str | None = None) -> LevelCounts:
        return self.groups.level_counts(singletons)

    @abstractmethod
    def row_total(self, function: Callable[[Chunk], Any]) -> Any: ...

    @abstractmethod
    def cluster_sums(self, cluster: Grouping, function: Callable[[Chunk], Summand]) -> Array:
        """A row of sums per cluster."""

    @cached_property
    def term_contrasts(self) -> Array:
        """Each coefficient's direction among the columns of Q, as a column of length one."""
        return unit_columns(self.ols.transform)

    @cached_property
    def _from_terms(self) -> Array | None:
        """Takes sums along the `term_contrasts` to those along Q, unless that would cost digits."""
        with contextlib.suppress(np.linalg.LinAlgError):
            inverse = np.linalg.inv(self.term_contrasts)
            return inverse if np.abs(inverse).max() <= MOST_GROWTH else None
        return None

    def score_gram(self, cluster: Grouping) -> Array:
        """Σ s_g s_g', with s_g = Q_g'u_g. The fit's own clusters will be checked, and one pass serves both."""
        if cluster in self.request.clusters and self._has_grams_cheaply(cluster):
            return cross_product(self.grams(cluster, slice(None))[:, -1, :-1])
        if cluster in self.request.clusters and self._is_one_pass(cluster) and (to_q := self._from_terms) is not None:
            by_term = self.cluster_table(cluster, self.term_contrasts).scores
            gram = sum_chunks(lambda span: cross_product(mix(by_term, to_q, span)), *by_term.shape)
            return gram * self.residual_scale**2
        return self._score_gram(cluster)

    def _has_grams_cheaply(self, cluster: Grouping) -> bool:
        return self.has_few_clusters(cluster)

    def _is_one_pass(self, cluster: Grouping) -> bool:
        """Whether the `cluster_table` costs about as much as the scores alone."""
        return True

    def _score_gram(self, cluster: Grouping) -> Array:
        return cross_product(self.cluster_sums(cluster, scores))[:-1, :-1]

    @abstractmethod
    def regressor_sums(self, weights: Array, cluster: Grouping, origin: float = 0.0) -> Array:
        """By cluster, without row weights: the rows, Σx and Σx².

        Here x is the regressors as they came, added up with these weights, less `origin`.
        """

    @property
    def residual_scale(self) -> float:
        """The checks divide the residuals by this, which keeps their fourth powers within range."""
        return float(np.sqrt(self.rss / self.nobs)) or 1.0

    @abstractmethod
    def _grams(self, cluster: Grouping, chosen: Array) -> Array:
        """The cross-products of [Q, u] in the chosen clusters, which are sorted."""

    def has_few_clusters(self, cluster: Grouping) -> bool:
        return are_few(self.level_counts().n_clusters(cluster), self.ols.k + 1)

    def grams(self, cluster: Grouping, chosen: Array | slice) -> Array:
        """The same. Those of few clusters are found at once, and kept."""
        every = np.arange(self.level_counts().n_clusters(cluster))
        if not self.has_few_clusters(cluster):
            return self._grams(cluster, every[chosen])
        if ("grams", cluster) not in self.memo:
            self.memo["grams", cluster] = self._grams(cluster, every)
        return cast(Array, self.memo["grams", cluster][chosen])

    def on_regressors(self, cluster: Grouping, contrasts: Array, chosen: Array | slice = slice(None)) -> Array:
        """Q_g'a_g for a = Qc, as clusters × k × contrasts."""

        def product(clusters: Array | slice) -> Array:
            grams, padded = self.grams(cluster, clusters), self.to_a_and_u(contrasts)[:, :-1]
            return mix(grams.reshape(-1, len(padded)), padded).reshape(len(grams), len(padded), -1)[:, :-1]

        if not self.has_few_clusters(cluster):
            return product(chosen)
        return self.of_design(("on regressors", cluster, contrasts.tobytes()), lambda: product(slice(None)))[chosen]

    @abstractmethod
    def _cells(self, cluster: Grouping, other: Grouping) -> Cells: ...

    def cells(self, cluster: Grouping, other: Grouping) -> Cells:
        """Their sums are those of Q√w, and then of Qu/`residual_scale`."""
        if (key := ("cells", cluster, other)) in self.memo:
            return cast(Cells, self.memo[key])
        cells = self._cells(cluster, other)
        return self.memo.setdefault(key, cells) if cells.sums.size <= _MOST_NUMBERS else cells

    def crossing_effects(self, cluster: Grouping) -> dict[Grouping, bool]:
        """The fixed effects that are not nested in the clusters, and whether each is free: no finer one spans it."""
        if (key := ("crossing", cluster)) not in self.memo:
            counts, effects = self.level_counts(), enumerate(self.request.formula.fixed_effects)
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
        return 1 / self.groups.weights(other) if is_free else np.zeros(self.level_counts().n_clusters(other))

    @abstractmethod
    def _walked_table(self, cluster: Grouping, others: Mapping[Grouping, bool], contrasts: Array) -> ClusterTable:
        """It may leave out some of the others, whose cells are better added up one by one."""

    def _table_from_grams(self, cluster: Grouping, other: Grouping, contrasts: Array) -> ClusterTable:
        """Without any other grouping. The cells of one give the sums."""
        grams, cells = self.grams(cluster, slice(None)), self.cells(cluster, other)
        scores = grams[:, -1, :-1] @ contrasts / self.residual_scale
        partial_leverage = np.maximum(np.einsum("gjc,jc->gc", self.on_regressors(cluster, contrasts), contrasts), 0)
        sums = group_sums(cells.sums, cells.cluster.astype(np.int32), len(grams))[:, : len(contrasts)] @ contrasts
        return ClusterTable(scores, partial_leverage, sums, np.zeros(sums.shape), {})

    def _cell_parts(self, cluster: Grouping, other: Grouping, is_free: bool, contrasts: Array) -> tuple[Array, Array]:
        inverses, n_clusters = self._inverse_weights(other, is_free), self.level_counts().n_clusters(cluster)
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
        combination[:-1, :-1], combination[-1, -1] = contrasts, 1 / self.residual_scale
        return combination

    def absorbed_by_slopes(self, cluster: Grouping, contrasts: Array) -> Array | float:
        """As `ClusterTable.absorbed`, for the fixed effects with slopes. That table leaves those out."""
        return 0.0

    def _through_effect(self, cluster: Grouping, effect: Grouping, contrasts: Array, places: Array) -> Array:
        cells, weights = self.cells(cluster, effect), self.groups.weights(effect)
        level, to_q = (
            Factor(cells.level.astype(np.int32), pd.RangeIndex(len(weights))),
            np.eye(2 * self.ols.k, self.ols.k),
        )
        return Loadings(cells.cluster, level, cells.sums, to_q, weights[cells.level] ** -0.5).products(
            contrasts, places
        )

    def through_effects(self, cluster: Grouping, contrasts: Array, places: Array) -> list[Array]:
        """A'PP'A for each free fixed effect, as `Loadings.products` gives it."""
        crossing = self.crossing_effects(cluster).items()
        return [self._through_effect(cluster, effect, contrasts, places) for effect, is_free in crossing if is_free]

    @abstractmethod
    def switch_edges(self, term: int, unit: Grouping, time: str) -> tuple[Array, Array]:
        """By unit, the rank of the first period in which this dummy is on, and of the last in which it is off."""

    @abstractmethod
    def cluster_leverage(self, cluster: Grouping) -> tuple[Array, str | None]:
        """tr(H_gg), dummies included, and a caveat if it is not exact."""

    @abstractmethod
    def gram_of_leverage_one(self) -> Array:
        """Σ qq' over the rows whose leverage, dummies included, is one."""

    @abstractmethod
    def support(self, term: int, cluster: Grouping) -> Support | None:
        """None for a regressor that is never zero."""

    @cached_property
    def has_zeros(self) -> Array:
        """By term, whether its `support` is worth asking for."""
        return self.is_dummy

    @abstractmethod
    def has_confined_term(self, cluster: Grouping) -> bool:
        """Whether some regressor is zero outside one cluster."""

    def blocks(self, cluster: Grouping) -> ClusterBlocks | None:
        """None when a large fixed effect is not nested in the clusters."""
        if ("blocks", cluster) not in self.memo:
            self.memo["blocks", cluster] = self._blocks(cluster)
        return cast(ClusterBlocks | None, self.memo["blocks", cluster])

    @abstractmethod
    def _blocks(self, cluster: Grouping) -> ClusterBlocks | None: ...
