"""What a kind of covariance is, and what it gives.

A kind works in the coordinates of Q, where the bread is the identity. To add one, subclass `CovarianceKind` in a file
of its own, and name it in `by_name`.
"""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np

from panelwise.advice import PANEL, Way, option, reclustered
from panelwise.cautions import Caution, Doubt, kept_in
from panelwise.design.calendar import Calendar
from panelwise.design.names import Grouping, grouping_name
from panelwise.design.panel import Panel
from panelwise.errors import PanelwiseError, TooLargeError
from panelwise.estimate.regression import Regression
from panelwise.inference.corrections.choose import moments_for
from panelwise.inference.corrections.moments import Moments
from panelwise.inference.linear.student_rules import StudentRule
from panelwise.inference.safeguards.leverage_one import essential_clusters, unidentified_terms
from panelwise.inference.sampling import Reference, Sampling, Tested, restricted_variance
from panelwise.inference.small_sample import Counts, count
from panelwise.runtime.jit import Array

_VANISHING, _ROUNDING = 1e-15, 1e-12
"""Of the iid variance. A variance of zero comes out as small as the first, or as negative as the second."""


class CovarianceKind(ABC):
    """A small immutable value."""

    name: ClassVar[str]
    is_clustered: ClassVar[bool] = False
    """Whether the clusters give its degrees of freedom, and take nested fixed effects out of K."""
    reads_clusters: ClassVar[bool] = False
    has_factor: ClassVar[bool] = True
    """False for HC0 and CR0, whose bootstraps are studentised without a small-sample factor too."""
    exponent: ClassVar[float] = 0
    """That to which its scores are corrected for leverage."""
    finds_leverage_one: ClassVar[bool] = False
    """Whether its own calculation shows which units alone identify a term."""
    dof_rule: ClassVar[str | None] = None
    """Whose degrees of freedom, where they differ by term."""
    assumes_equal_variances: ClassVar[bool] = False
    """Then its variance comes from all the residuals, and skewness does little harm."""
    is_hac: ClassVar[bool] = False
    """Whether disturbances depend on time or place, which drawing rows one by one would ignore."""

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

    def independent_groups(self, choice: "CovarianceChoice") -> dict[Grouping, str]:
        """The groups whose own noise it cannot see if one of them alone identifies a term, each with its noun."""
        return dict.fromkeys(choice.clusters, "cluster") if self.reads_clusters else {}

    def size_cautions(self, covariance: "Covariance", tested: "Tested") -> list[Caution]:
        """That the t test of any of these combinations rejects true nulls too often."""
        return []

    def joint_size_cautions(self, covariance: "Covariance", rows: Array) -> list[Caution]:
        return []


@dataclass(frozen=True)
class CovarianceChoice:
    kind: CovarianceKind
    clusters: tuple[Grouping, ...] = ()
    ssc: str = "reghdfe"
    seed: int = 0
    panel: Panel | None = None
    cautions: tuple[Caution, ...] = ()
    """About the way in which it was asked for."""
    has_sampling_weights: bool = False

    @property
    def counted_clusters(self) -> tuple[Grouping, ...]:
        """The clusters that bear on K, q and the degrees of freedom."""
        return self.clusters if self.kind.is_clustered else ()

    def counts(self, regression: Regression) -> Counts:
        return count(regression.level_counts(), regression.ols.k, self.ssc, self.counted_clusters)

    def using(self, kind: CovarianceKind, clusters: Sequence[Grouping] | None = None) -> "CovarianceChoice":
        return replace(self, kind=kind, clusters=self.clusters if clusters is None else tuple(clusters), cautions=())

    def require_panel(self, feature: str) -> Panel:
        if self.panel is None:
            raise PanelwiseError(f"{feature} needs the panel's ids: give {PANEL}.")
        return self.panel

    def require_independent_units(self, feature: str) -> None:
        if self.kind.is_hac and not self.clusters:
            raise PanelwiseError(
                f"{feature} takes rows or clusters to be independent, and this fit's standard errors are "
                f"{self.kind.name}. "
                f"Give clusters, as in {option('cluster', 'COLUMN')}."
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
    calendar: Calendar | None = None
    """Where the disturbances depend on time."""

    @classmethod
    def of(cls, regression: Regression, choice: CovarianceChoice, counts: Counts, unscaled: Array) -> "Covariance":
        """q × `unscaled`, on the degrees of freedom in `counts`."""
        return cls.by_rule(regression, choice, StudentRule(0, counts.q, counts.df), unscaled, counts)

    @classmethod
    def by_rule(
        cls,
        regression: Regression,
        choice: CovarianceChoice,
        rule: StudentRule,
        meat: Array,
        counts: Counts | None = None,
    ) -> "Covariance":
        """From the cross-product of the corrected scores."""
        counts = (counts or choice.counts(regression))._replace(q=rule.q)
        counts = counts if np.ndim(rule.dof) else counts._replace(df=rule.dof)
        ols, own = regression.ols, {"regression": regression, "choice": choice, "counts": counts}
        result = cls.from_meat(ols.terms, ols.coef, meat, rule, **own, parts=())
        result.parts = (result.matrix.copy(),)
        return result

    @property
    def approximation(self) -> str | None:
        return next((one.fact for one in self.cautions if one.kind is Doubt.APPROXIMATE_VARIANCE), None)

    @property
    def has_own_dof(self) -> bool:
        return bool(self.choice.kind.dof_rule)

    @property
    def description(self) -> str:
        return self.choice.kind.describe(self.choice) + (" (approximate)" if self.approximation else "")

    def variance(self, rows: Array) -> Array:
        return self.choice.kind.variance(self, rows)

    def _joint_reference(self, rows: Array) -> Reference:
        return self.choice.kind.reference(self, rows)

    def iid_covariance(self, rows: Array) -> Array:
        directions = rows @ self.regression.ols.transform
        return directions @ directions.T

    def jackknife_moments(self, rows: Array) -> Moments:
        cluster = next(iter(self.choice.clusters), None)
        return moments_for(self.regression, cluster, (rows @ self.regression.ols.transform).T, 1)

    def _has_common_units(self, rows: Array) -> bool:
        return bool(self.regression.is_dummy[rows.any(axis=0)].all())

    def _size_cautions(self, tested: Tested) -> list[Caution]:
        found = list[Caution]()
        with unless_too_large(found, "the test rejects too often"), np.errstate(divide="ignore", invalid="ignore"):
            found += self.choice.kind.size_cautions(self, tested)
        return found

    def _joint_size_cautions(self, rows: Array) -> list[Caution]:
        found = list[Caution]()
        with unless_too_large(found, "the test rejects too often"):
            found += self.choice.kind.joint_size_cautions(self, rows)
        return found


def _leverage_one(regression: Regression, choice: CovarianceChoice) -> list[Caution]:
    found = list[Caution]()
    for grouping, noun in choice.kind.independent_groups(choice).items():
        with unless_too_large(found, f"one {noun} alone identifies a term"):
            found += essential_clusters(regression, grouping, unidentified_terms(regression, grouping), noun)
    return found


@contextlib.contextmanager
def unless_too_large(cautions: list[Caution], question: str) -> Iterator[None]:
    """A check that cannot be made is never passed over in silence."""
    try:
        yield
    except TooLargeError as error:
        cautions.append(Caution(Doubt.APPROXIMATION, f"It could not be checked whether {question}.", str(error)))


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
    relative = variances / classical(regression, result.counts).diagonal()
    is_negative = relative < -_ROUNDING
    for fault, which in {"zero": (relative <= _VANISHING) & ~is_negative, "negative": is_negative}.items():
        result.void(which, f"The {result.choice.kind.name} variance of ", f" is {fault}, so it is shown as NaN.")


def estimate(regression: Regression, choice: CovarianceChoice) -> Covariance:
    choice.kind.check(choice)
    regression.groups.check([*choice.clusters, *((name,) for name in choice.kind.columns(choice))])
    if not regression.ols.k and choice.kind.is_clustered:
        return Covariance.of(regression, choice, choice.counts(regression), np.zeros((0, 0)))
    choice.counts(regression)  # Refuses too few rows or clusters, before any long work.
    with kept_in(of_data := list[Caution]()):
        result = choice.kind.estimate(regression, choice)
    result.cautions += [*of_data, *choice.cautions]
    _blank_vanished(result)
    if not choice.kind.finds_leverage_one and result.terms:
        # This check can wait for the first p-value. Where its finding is certain, it is made at once.
        if any(map(regression.has_confined_term, choice.kind.independent_groups(choice))):
            result.cautions += _leverage_one(regression, choice)
        else:
            result.checks.append(partial(_leverage_one, regression, choice))
    return result
