"""What inference may ask of a fitted regression, wherever its rows are."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from panelwise.absorb.census import Census
from panelwise.absorb.sums import Summand
from panelwise.advice import Advice
from panelwise.cautions import Caution
from panelwise.design.coding import Coding
from panelwise.design.formula import Parts, split_formula
from panelwise.design.names import Grouping
from panelwise.design.request import Request, RowCounts
from panelwise.errors import PanelwiseError
from panelwise.estimate.cluster_blocks import ClusterBlocks
from panelwise.estimate.ols import Scale, Solution, gram_root, solve
from panelwise.estimate.predict import Predictor, effect_parts
from panelwise.estimate.products import gram_and_total
from panelwise.estimate.two_stage import Stages, two_stage
from panelwise.runtime.jit import Array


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


class Support(NamedTuple):
    """Where a regressor is not zero."""

    binary: bool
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
    periods: pd.Index | None = None
    """Those of the data, where the model has lags."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_blocks"}

    def _solve(self) -> None:
        terms, has_effects = self.terms, bool(self.request.formula.absorbed)
        self.own_columns, self.text, self.outcome_name = np.eye(len(self.gram)), terms.formula.text, terms.names[-1]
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
    def rss(self) -> float:
        direction = self.rotation[:, -1]
        rss = float(direction @ self.gram @ direction)
        if rss > 1e-3 * (np.abs(direction) @ np.sqrt(self.gram.diagonal())) ** 2:
            return rss
        return float(self.row_total(lambda rows: rows.residuals @ rows.residuals))  # the difference has lost digits

    @property
    def fits_exactly(self) -> bool:
        return self.rss <= (1e-4 * self.ols.outcome_noise) ** 2 + 1e-26 * self.ols.tss

    def with_solution(self, combination: Array, solution: Solution) -> Self:
        """The same rows, with another Q and u."""
        other = copy.copy(self)
        other.own_columns, other.ols, other.stages = combination, solution, None
        for cached in ("rss", "values", "_blocks", "_leverages"):
            vars(other).pop(cached, None)
        return other

    def spanning(self, columns: Array) -> Self:
        """These combinations in the place of [Q, u], for sums over rows and clusters. It is no regression."""
        k = columns.shape[1] - 1
        terms, zeros = tuple(map(str, range(k))), np.zeros(k)
        solution = replace(self.ols, terms=terms, coef=zeros, transform=np.eye(k), rotation=np.eye(k + 1))
        return self.with_solution(columns, replace(solution, kept=np.arange(k)))

    def derived(
        self, regressors: Sequence[int] | Array, outcome: Array, name: str, more: Mapping[str, Array] | None = None
    ) -> Self:
        """OLS of a combination of the columns on some of them, and on `more` combinations."""
        names = [*(self.terms.names[column] for column in regressors), *(more or ())]
        combination = np.column_stack([np.eye(len(self.gram))[:, regressors], *(more or {}).values(), outcome])
        small, formula = self.root @ combination, self.request.formula
        solution = solve(
            small.T @ small,
            lambda: small,
            self.scale.mixed(combination),
            names,
            bool(formula.absorbed),
            self.terms.reports_intercept,
        )
        other = self.with_solution(combination, solution)
        shown = " + ".join(names[int(self.terms.reports_intercept) :]) or "1"
        other.outcome_name, other.text = name, str(Parts(name, shown, split_formula(formula.text).effects, "", ""))
        return other

    def predictor(self, effects: Sequence[pd.Series], drifts: Sequence[Array]) -> Predictor:
        null_combination = self.own_columns @ self.ols.null_combination
        slopes = self.own_columns[:, self.ols.kept] @ self.ols.coef
        return Predictor(
            self.request,
            self.terms,
            slopes,
            effect_parts(self.request.formula),
            effects,
            null_combination,
            float(self.scale.shift @ null_combination),
            drifts,
            self.periods,
        )

    def exactly_fitted_rows(self) -> int:
        """Those that a level's own slopes fit."""
        return 0

    def require_least_squares(self, feature: str, advice: Advice | str = "") -> None:
        if self.stages is not None:
            raise PanelwiseError(f"{feature} is defined for least squares, and not with instruments. {advice}".rstrip())

    @property
    def nobs(self) -> int:
        return self.census().nobs

    @abstractmethod
    def census(self, singletons: str | None = None) -> Census:
        """Counts for the sample, or for the one with singletons "keep" or "drop"."""

    @abstractmethod
    def check_clusters(self, clusters: Sequence[Grouping]) -> None:
        """Refuse clusters that are missing in rows of the sample."""

    @abstractmethod
    def id_doubts(self, name: str) -> list[Caution]:
        """About the spelling of an effect's or a cluster's labels."""

    @abstractmethod
    def glimpse(self) -> pd.DataFrame:
        """A few thousand rows of the data, with every column that can be read."""

    @abstractmethod
    def load_ids(self, names: Sequence[str]) -> None:
        """Fetch at once these columns, which may be asked for as clusters."""

    @abstractmethod
    def regressor_sums(self, term: int, cluster: Grouping, origin: float = 0.0) -> Array:
        """By cluster: the rows, Σx and Σx² of a regressor as it came, less `origin`, without weights."""

    @abstractmethod
    def row_total(self, function: Callable[[Chunk], Any]) -> Any: ...

    @abstractmethod
    def cluster_sums(self, cluster: Grouping, function: Callable[[Chunk], Summand]) -> Array:
        """A row of sums per cluster, in the order of `cluster_labels`."""

    def cluster_gram(self, cluster: Grouping, function: Callable[[Chunk], Summand]) -> tuple[Array, Array]:
        """The cross-product and the total of those rows, which need not be gathered in one place."""
        return gram_and_total(self.cluster_sums(cluster, function))

    def score_gram(self, cluster: Grouping) -> Array:
        """Σ s_g s_g', with s_g = Q_g'u_g."""
        return self.cluster_gram(cluster, scores)[0][:-1, :-1]

    @abstractmethod
    def cluster_labels(self, cluster: Grouping) -> pd.Index: ...

    @abstractmethod
    def cluster_leverage(self, cluster: Grouping) -> tuple[Array, str | None]:
        """tr(H_gg), dummies included, and a caveat if it is not exact."""

    @abstractmethod
    def support(self, term: int, cluster: Grouping) -> Support | None:
        """None for a regressor that is hardly ever zero."""

    @abstractmethod
    def confined_terms(self, cluster: Grouping) -> dict[int, Any]:
        """The regressors that are zero outside one cluster, with that cluster."""

    @cached_property
    def _blocks(self) -> dict[Grouping, ClusterBlocks | None]:
        return {}

    @abstractmethod
    def blocks(self, cluster: Grouping) -> ClusterBlocks | None:
        """None when a large effect is not nested in the clusters."""

    @abstractmethod
    def sample(self) -> Any: ...

    @abstractmethod
    def residuals(self) -> Any: ...

    @abstractmethod
    def fitted(self) -> Any: ...

    @abstractmethod
    def fixed_effects(self) -> dict[str, Any]: ...

    @abstractmethod
    def predict(self, new: Any) -> Any: ...

    @abstractmethod
    def predict_with(self, predictor: Predictor, new: Any) -> Any:
        """For `new`, or else for the data's own rows."""


def changes_sample(name: str, rows: int) -> str:
    return (
        f"Column {name!r} is missing in {rows:,} of the rows used, so using it would change the sample. "
        "Fit the model again with this covariance."
    )
