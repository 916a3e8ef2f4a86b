"""The interface of an estimator: its estimates, and how they vary between samples.

An estimator gives its clusters' scores, or leave-one-out changes, to `Sampling.from_scores`. The t and Wald tests, the
delta method, simultaneous bands, tables and figures then read nothing else. A subclass may add what it knows of its
tests' size, and the moments that Hansen's jackknife needs.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import scipy

from panelwise.absorb.dense import Spectrum
from panelwise.cautions import Caution, Doubt, Severity, about, naming_terms
from panelwise.inference.constants import ALPHA
from panelwise.inference.corrections.moments import Moments
from panelwise.inference.distributions import critical_value, two_sided_p
from panelwise.inference.hypotheses import Combination
from panelwise.inference.linear.student_rules import StudentRule, hansen_rule
from panelwise.inference.safeguards.size_and_power import low_power
from panelwise.runtime.jit import Array
from panelwise.runtime.threads import serial_blas


@lru_cache(maxsize=64)
def _labels(names: tuple[str, ...], title: str | None = None) -> pd.Index:
    """pandas takes a tenth of a small fit's time to make these. Hand out views, whose names are their own."""
    return pd.Index(names, name=title)


class Reference(NamedTuple):
    """For q restrictions, `factor` × Wald/q is distributed as F(q, `dof`)."""

    dof: float
    factor: float = 1.0


class Tested(NamedTuple):
    """Combinations of the estimates, each with a t test of its own."""

    names: Sequence[str]
    rows: Array | None
    """None for all the terms, one by one."""
    critical: Array
    """The test rejects where |b| exceeds this times √Σ scores². NaN where there is no test to judge."""
    alpha: float = ALPHA

    def combination(self, at: int, n_terms: int) -> Combination:
        return Combination(self.names[at], 1.0 * (np.arange(n_terms) == at) if self.rows is None else self.rows[at])


class Wishart(NamedTuple):
    """The distribution that is fitted to an estimated covariance of q restrictions."""

    dof: float
    """η."""
    bias: float
    """The covariance's mean, over the true one."""

    def reference(self, n_restrictions: int) -> Reference:
        """Hotelling (1931): bias × (η - q + 1)/η × Wald/q is distributed as F(q, η - q + 1)."""
        dof = self.dof - n_restrictions + 1
        return Reference(dof, self.bias * dof / self.dof)

    def rejection_rate(self, n_restrictions: int, critical: float) -> float:
        """P(Wald/q > critical); NaN with less than one degree of freedom left."""
        dof, factor = self.reference(n_restrictions)
        return float(scipy.special.fdtrc(n_restrictions, dof, critical * factor)) if dof >= 1 else np.nan


@dataclass(eq=False, kw_only=True)
class Sampling:
    terms: tuple[str, ...]
    coef: Array
    matrix: Array
    dof: Array
    scale: Array | None = None
    """Under Hansen's jackknife: by term, what multiplies the t statistic before it is referred to Student's."""
    q: Any = 1.0
    """The small-sample factor that is in `matrix`: one for all, or one for each term."""
    cautions: list[Caution] = field(default_factory=list)
    """Those that are known at once."""
    checks: list[Callable[[], list[Caution]]] = field(default_factory=list)
    """They cost a pass over the rows, and so wait until a p-value is asked for."""

    @classmethod
    def from_meat(cls, terms: Sequence[str], coef: Array, meat: Array, rule: StudentRule, **others: Any) -> Self:
        """V = q × meat, tested by this rule."""
        root = np.sqrt(np.full(len(terms), rule.q))
        return cls(
            terms=tuple(terms),
            coef=coef,
            matrix=(meat + meat.T) / 2 * root * root[:, None],
            dof=np.full(len(terms), rule.dof, float),
            scale=np.array(rule.scale) if np.ndim(rule.scale) else None,
            q=rule.q,
            **others,
        )

    @classmethod
    def from_scores(cls, terms: Sequence[str], coef: Array, scores: Array, rule: StudentRule, **others: Any) -> Self:
        """V = q Σ s_g s_g', from clusters × terms of scores or leave-one-out changes."""
        return cls.from_meat(terms, coef, scores.T @ scores, rule, **others)

    @property
    def se(self) -> Array:
        return np.sqrt(self.matrix.diagonal())

    @property
    def has_own_dof(self) -> bool:
        """Whether each term has degrees of freedom of its own."""
        return self.scale is not None

    @property
    def scaled_se(self) -> Array:
        return self.se if self.scale is None else self.se / self.scale

    def pvalues(self) -> Array:
        return two_sided_p(self.coef / self.scaled_se, self.dof)

    def intervals(self, level: float) -> Array:
        margin = critical_value(level, self.dof) * self.scaled_se
        return np.array([self.coef - margin, self.coef + margin]).T

    def tidy(self, level: float) -> pd.DataFrame:
        (lower, upper), se = self.intervals(level).T, self.se
        columns = {"coef": self.coef, "se": se, "t": self.coef / se, "dof": self.dof}
        columns |= {"pvalue": self.pvalues(), "lower": lower, "upper": upper}
        if self.scale is not None:
            columns["scale"] = self.scale
        index, names = _labels(self.terms, "term").view(), _labels(tuple(columns)).view()
        return pd.DataFrame(np.array(list(columns.values())).T, index, names, copy=False)

    def variance(self, rows: Array) -> Array:
        return restricted_variance(rows, self.matrix)

    @serial_blas
    def reference(self, rows: Array) -> Reference:
        if np.count_nonzero(rows) == 1:
            term = np.flatnonzero(rows)[0]
            return Reference(float(self.dof[term]), 1.0 if self.scale is None else float(self.scale[term] ** 2))
        if self.scale is None:
            return self._joint_reference(rows)
        if np.isnan(self.se[rows.any(axis=0)]).any():
            return Reference(np.nan)
        return self.jackknife_wishart(rows).reference(len(rows))

    def _joint_reference(self, rows: Array) -> Reference:
        return Reference(float(self.dof[0]))

    def iid_covariance(self, rows: Array) -> Array:
        """For estimates A'y that are linear in the outcome: A'A of these combinations."""
        raise NotImplementedError

    def jackknife_moments(self, rows: Array) -> Moments:
        """Of these combinations' leave-one-out changes, under iid disturbances."""
        raise NotImplementedError

    def _has_common_units(self, rows: Array) -> bool:
        """Whether these terms are all differences in the outcome, as the coefficients of dummies are."""
        return True

    def jackknife_wishart(self, rows: Array) -> Wishart:
        """Hansen's (2025) jackknife for several restrictions at once. For one, this is his own K and scale².

        The restrictions are made uncorrelated under iid disturbances, by the symmetric root that changes them least.
        Then η is the harmonic mean of their K, and the bias is the mean of their scale².
        """
        covariance = self.iid_covariance(rows)
        # Terms in different units are first brought to one, so that the test does not depend on those units.
        units = np.ones(len(rows)) if self._has_common_units(rows) else np.sqrt(covariance.diagonal())
        spectrum = Spectrum.of(covariance / units / units[:, None], largest=None)
        uncorrelated = spectrum.vectors @ spectrum.inverse_root.T / units @ rows
        rule = hansen_rule(self.jackknife_moments(uncorrelated), 1.0)
        return Wishart(float(1 / np.mean(1 / rule.dof)), float(np.mean(rule.scale**2)))

    def _size_cautions(self, tested: Tested) -> list[Caution]:
        """That the t test of any of these combinations rejects true nulls too often."""
        return []

    def _joint_size_cautions(self, rows: Array) -> list[Caution]:
        """The same for their joint test."""
        return []

    @cached_property
    @serial_blas
    def general_cautions(self) -> list[Caution]:
        """Those that do not concern the size or power of one test."""
        with np.errstate(divide="ignore", invalid="ignore"):  # A term without a variance gives NaN, and no caution.
            return list(dict.fromkeys([*self.cautions, *(caution for check in self.checks for caution in check())]))

    @cached_property
    @serial_blas
    def all_cautions(self) -> list[Caution]:
        """Those of the table of estimates."""
        return self.general_cautions + self._test_cautions(self.terms, None)

    def cautions_for(self, rows: Array, name: str) -> list[Caution]:
        """Those of one test, of these restrictions alone."""
        if np.count_nonzero(rows) == 1:
            return about(self.all_cautions, self.involved(rows))
        with serial_blas:
            own = self._joint_size_cautions(rows) if len(rows) > 1 else self._test_cautions([name], rows)
        return about(self.general_cautions, self.involved(rows)) + own

    def cautions_in_tail(self, combination: Combination, alpha: float) -> list[Caution]:
        """Those of one t test at this level, as an adjustment for several tests uses it."""
        rows = combination.weights[None]
        found = self.cautions_for(rows, combination.name)
        if alpha == ALPHA or any(one.kind is Doubt.OVER_REJECTION for one in found):
            return found
        return found + [
            one for one in self._test_cautions([combination.name], rows, alpha) if one.kind is Doubt.OVER_REJECTION
        ]

    @serial_blas
    def _test_cautions(self, names: Sequence[str], rows: Array | None, alpha: float = ALPHA) -> list[Caution]:
        """About the size and power of the t test of each of these combinations, or of each term."""
        dof, scale, q = self.dof, 1.0 if self.scale is None else self.scale, self.q
        void = {term for caution in self.general_cautions if caution.voids for term in caution.terms or ()}
        is_void = np.array([term in void for term in self.terms], bool) | np.isnan(self.se)
        if rows is not None:
            dof, factor = np.array([self.reference(row[None]) for row in rows]).T
            scale, is_void = np.sqrt(factor), rows[:, is_void].any(axis=1)
            q = np.where(rows != 0, q, np.inf).min(axis=1)
        dof = np.where(is_void, np.nan, dof)
        if np.isnan(dof).all():
            return []
        tested = Tested(names, rows, critical_value(1 - alpha, dof) * np.sqrt(q) / scale, alpha)
        return low_power(names, dof) + self._size_cautions(tested)

    def blank(self, which: Array) -> None:
        """These terms have no standard error."""
        self.matrix[which], self.matrix[:, which] = np.nan, np.nan
        if self.scale is not None:
            self.dof[which] = self.scale[which] = np.nan

    def void(self, which: Array, before: str, after: str, kind: Doubt = Doubt.VARIANCE) -> None:
        """Blank these terms, and say why in a sentence that has their names in the middle."""
        if terms := self.named(which):
            self.cautions += Caution.of_terms(kind, terms, naming_terms(before, after), severity=Severity.VOID)
            self.blank(which)

    def named(self, which: Array) -> tuple[str, ...]:
        return tuple(self.terms[term] for term in which.nonzero()[0])

    def involved(self, rows: Array) -> tuple[str, ...]:
        return self.named(np.abs(rows).sum(axis=0))


def restricted_variance(rows: Array, vcov: Array) -> Array:
    """RVR', NaN only if a coefficient that it involves has no variance, or if nothing is left of it."""
    used = rows.any(axis=0)
    rows, vcov = rows[:, used], vcov[np.ix_(used, used)]
    variance = rows @ vcov @ rows.T
    cancelled = variance.diagonal() <= 1e-14 * (rows**2 @ vcov.diagonal())
    return variance * np.nan if cancelled.any() else variance
