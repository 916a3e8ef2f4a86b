"""A fitted regression, and the sums over its rows that inference may ask for, wherever those rows are."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar, cast

import numpy as np

from panelwise.absorb.level_counts import LevelCounts
from panelwise.absorb.sums import Summand
from panelwise.advice import Advice
from panelwise.cautions import Caution
from panelwise.design.calendar import Calendar
from panelwise.design.coding import Coding
from panelwise.design.names import Grouping
from panelwise.design.request import Request, RowCounts
from panelwise.errors import PanelwiseError
from panelwise.estimate.cluster_blocks import ClusterBlocks
from panelwise.estimate.ols import Scale, Solution, gram_root, solve
from panelwise.estimate.products import cross_product
from panelwise.estimate.row_groups import RowGroups
from panelwise.estimate.two_stage import Stages, two_stage
from panelwise.runtime.jit import Array

if TYPE_CHECKING:
    from panelwise.estimate.check_sums import CheckSums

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
_FEW_CLUSTERS, MOST_KEPT = 128, 1 << 22
"""With so few, the checks will ask for most clusters' cross-products. Those must fit in 32 MB."""


def are_few(n_clusters: int, width: int) -> bool:
    return n_clusters <= _FEW_CLUSTERS and n_clusters * width**2 <= MOST_KEPT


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

    @property
    @abstractmethod
    def sums(self) -> "CheckSums": ...

    def score_gram(self, cluster: Grouping) -> Array:
        """Σ s_g s_g', with s_g = Q_g'u_g. The fit's own clusters will be checked, and one pass serves both."""
        shared = self.sums.score_gram(cluster) if cluster in self.request.clusters else None
        return self._score_gram(cluster) if shared is None else shared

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
