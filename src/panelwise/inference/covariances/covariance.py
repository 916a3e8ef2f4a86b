"""What a kind of covariance is, and what it gives.

A kind works in the coordinates of Q, where the bread is the identity. To add one, subclass `CovarianceKind` in a file
of its own, and name it in `by_name`.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from panelwise.advice import PANEL, Way, option, reclustered
from panelwise.cautions import Caution, Doubt, Severity, kept_in, naming_terms
from panelwise.design.calendar import Panel
from panelwise.design.names import Grouping, grouping_name
from panelwise.errors import PanelwiseError
from panelwise.estimate.regression import Regression
from panelwise.inference.influence import effective_clusters, few_clusters, many_restrictions, rare_outcome
from panelwise.inference.sampling import Reference, Sampling, restricted_variance
from panelwise.inference.small_sample import Counts, count
from panelwise.runtime.jit import Array
from panelwise.runtime.threads import serial_blas

_VANISHING = 1e-16


class CovarianceKind(ABC):
    """A small immutable value."""

    name: ClassVar[str]
    is_clustered: ClassVar[bool] = False
    """Whether the clusters give its degrees of freedom, and take nested effects out of K."""
    reads_clusters: ClassVar[bool] = False
    has_factor: ClassVar[bool] = True
    """False for HC0 and CR0, whose bootstraps are studentised without a small-sample factor too."""
    dof_rule: ClassVar[str | None] = None
    """Whose degrees of freedom, where they differ by term."""
    is_hac: ClassVar[bool] = False
    """Whether errors depend on time or place, which drawing rows one by one would ignore."""

    def check(self, choice: "CovarianceChoice") -> None:  # noqa: B027
        """Refuse a choice that lacks what this kind needs."""

    def bound(self, columns: Sequence[str]) -> "CovarianceKind":
        """With its own columns named as the data name them."""
        return self

    def columns(self, choice: "CovarianceChoice") -> list[str]:
        """Those that it reads, beside the clusters."""
        return []

    def describe(self, choice: "CovarianceChoice") -> str:
        by = " and ".join(map(grouping_name, choice.clusters))
        return f"{self.name}, clustered by {by}" if self.is_clustered and by else self.name

    @abstractmethod
    def estimate(self, regression: Regression, choice: "CovarianceChoice") -> "Covariance": ...

    def from_parts(self, parts: Sequence[Array]) -> Array:
        """The matrix, from `Covariance.parts`."""
        return parts[0]

    def variance(self, covariance: "Covariance", rows: Array) -> Array:
        return restricted_variance(rows, covariance.matrix)

    def reference(self, covariance: "Covariance", rows: Array) -> Reference:
        return Reference(float(covariance.counts.df))

    def joint_cautions(self, covariance: "Covariance", rows: Array) -> list[Caution]:
        if not self.is_clustered or self.dof_rule:
            return []
        effective = covariance.effective_clusters[np.abs(rows).sum(axis=0) > 0]
        return many_restrictions(self.name, len(rows), effective, covariance.counts.df)

    def costly_cautions(self, covariance: "Covariance") -> list[Caution]:
        clusters = covariance.choice.clusters
        return few_clusters(covariance.regression, clusters, covariance.effective_clusters) if clusters else []


@dataclass(frozen=True)
class CovarianceChoice:
    kind: CovarianceKind
    clusters: tuple[Grouping, ...] = ()
    ssc: str = "reghdfe"
    seed: int = 0
    panel: Panel | None = None
    cautions: tuple[Caution, ...] = ()
    """About the way in which it was asked for."""

    @property
    def counted_clusters(self) -> tuple[Grouping, ...]:
        """The clusters that bear on K, q and the degrees of freedom."""
        return self.clusters if self.kind.is_clustered else ()

    def counts(self, regression: Regression) -> Counts:
        return count(regression.census(), regression.ols.k, self.ssc, self.counted_clusters)

    def using(self, kind: CovarianceKind, clusters: Sequence[Grouping] | None = None) -> "CovarianceChoice":
        return replace(self, kind=kind, clusters=self.clusters if clusters is None else tuple(clusters), cautions=())

    def require_panel(self, feature: str) -> Panel:
        if self.panel is None:
            raise PanelwiseError(f"{feature} needs the panel's ids: give {PANEL}.")
        return self.panel

    def require_independent_units(self, feature: str) -> None:
        if self.kind.is_hac and not self.clusters:
            raise PanelwiseError(
                f"{feature} takes rows or clusters to be independent, and this fit's errors are {self.kind.name}. "
                f"Give clusters, as in {reclustered('firm')}."
            )

    def require_clusters(self, feature: Way | str) -> None:
        if not self.clusters:
            raise PanelwiseError(f"{feature} needs clusters: give {option('cluster', 'COLUMN')}.")

    def only_cluster(self, feature: Way | str) -> Grouping:
        self.require_clusters(feature)
        if len(self.clusters) > 1:
            raise PanelwiseError(
                f"{feature} is defined for one cluster variable, and this fit has {len(self.clusters)}. Choose one, "
                f"as in {reclustered(grouping_name(self.clusters[0]))}; multiway clustering has CR0 and CR1, "
                "and two-way clustering CR3 too."
            )
        return self.clusters[0]


@dataclass(eq=False, kw_only=True)
class Covariance(Sampling):
    regression: Regression
    choice: CovarianceChoice
    counts: Counts
    """With the q and df that were used."""
    parts: tuple[Array, ...]
    """What `matrix` is made from, before any repair. Each is a quadratic function of the outcome."""
    approximation: str | None = None

    @classmethod
    def of(cls, regression: Regression, choice: CovarianceChoice, counts: Counts, unscaled: Array) -> "Covariance":
        """q × `unscaled`, on the degrees of freedom in `counts`."""
        ols, matrix = regression.ols, counts.q * (unscaled + unscaled.T) / 2
        return cls(
            terms=ols.terms,
            coef=ols.coef,
            matrix=matrix.copy(),
            dof=np.full(ols.k, float(counts.df)),
            regression=regression,
            choice=choice,
            counts=counts,
            parts=(matrix,),
        )

    @property
    def description(self) -> str:
        return self.choice.kind.describe(self.choice) + (" (approximate)" if self.approximation else "")

    def variance(self, rows: Array) -> Array:
        return self.choice.kind.variance(self, rows)

    @serial_blas
    def reference(self, rows: Array) -> Reference:
        if np.count_nonzero(rows) > 1:
            return self.choice.kind.reference(self, rows)
        term = np.flatnonzero(rows)[0]
        return Reference(float(self.dof[term]), 1.0 if self.scale is None else float(self.scale[term] ** 2))

    @cached_property
    def all_cautions(self) -> list[Caution]:
        with serial_blas:
            return self.cautions + self.choice.kind.costly_cautions(self) + rare_outcome(self.regression)

    @cached_property
    def effective_clusters(self) -> Array:
        """G* by term, for the cluster variable that has fewest."""
        return effective_clusters(self.regression, min(self.choice.clusters, key=self.regression.census().n_clusters))

    def joint_cautions(self, rows: Array) -> list[Caution]:
        return self.choice.kind.joint_cautions(self, rows)


def sandwich(regression: Regression, meat: Array) -> Array:
    """From the coordinates of Q to those of the terms."""
    return regression.ols.transform @ meat @ regression.ols.transform.T


def classical(regression: Regression, counts: Counts) -> Array:
    """M u'u/(N - K)."""
    return sandwich(regression, np.eye(regression.ols.k)) * regression.rss / (counts.N - counts.K)


def _blank_vanished(result: Covariance) -> None:
    """A variance of zero would print as certainty, so it becomes NaN."""
    regression, variances = result.regression, result.matrix.diagonal().copy()
    if regression.fits_exactly:
        fact = "The model fits the outcome exactly, so there are no standard errors."
        result.cautions.append(Caution(Doubt.VARIANCE, fact))
        result.blank(np.ones(regression.ols.k, bool))
        return
    floor = _VANISHING * classical(regression, result.counts).diagonal()
    for fault, which in {"zero": np.abs(variances) <= floor, "negative": variances < -floor}.items():
        if terms := result.named(which):
            describe = naming_terms(
                f"The {result.choice.kind.name} variance of ", f" is {fault}, so it is shown as NaN."
            )
            result.cautions += Caution.of_terms(Doubt.VARIANCE, terms, describe, severity=Severity.VOID)
            result.blank(which)


def estimate(regression: Regression, choice: CovarianceChoice) -> Covariance:
    choice.kind.check(choice)
    regression.check_clusters([*choice.clusters, *((name,) for name in choice.kind.columns(choice))])
    if not regression.ols.k and choice.kind.is_clustered:
        return Covariance.of(regression, choice, choice.counts(regression), np.zeros((0, 0)))
    with kept_in(of_data := list[Caution]()):
        result = choice.kind.estimate(regression, choice)
    result.cautions += [*of_data, *choice.cautions]
    _blank_vanished(result)
    return result
