"""The methods that only a regression has, each with the answer that its own covariance gives."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from panelwise.errors import PanelwiseError
from panelwise.inference.audit.methods import Answer, Methods, RowRule, ScoreRule
from panelwise.inference.bootstrap.wild import WildOptions, advised_weights, wild_bootstrap
from panelwise.inference.constants import ALPHA
from panelwise.inference.covariances.bias_reduced import CR2
from panelwise.inference.covariances.clustered import CR1
from panelwise.inference.covariances.covariance import CovarianceChoice, CovarianceKind, estimate
from panelwise.inference.covariances.iid import Iid
from panelwise.inference.covariances.moulton import Moulton, anova_correlation, moulton_factors, variance_ratio
from panelwise.inference.covariances.robust import HC1, HC3
from panelwise.inference.distributions import critical_value
from panelwise.inference.hypotheses import Restrictions
from panelwise.inference.linear.contrast import Contrast
from panelwise.inference.linear.student_rules import StudentRule, bias_reduced_rule
from panelwise.inference.small_sample import Counts, count
from panelwise.runtime.jit import Array

UNCLUSTERED_WILD_ROWS = 20_000
"""With more rows the wild bootstrap agrees with HC1, and its draws would be most of the audit's time."""


class RegressionMethods:
    def __init__(self, contrast: Contrast, choice: CovarianceChoice, methods: Methods) -> None:
        self._contrast = contrast
        self._regression = contrast.regression
        self._choice = replace(choice, seed=0)
        self.methods = methods

    def add_answer(self, name: str, kind: CovarianceKind) -> Counts:
        found = estimate(self._regression, self._choice.using(kind))
        se = float(np.sqrt(found.variance(self._contrast.weights[None])[0, 0]))
        self.methods.answers[name] = Answer.by_student(self._contrast.value, se, found.counts.df)
        if found.approximation:
            self.methods.notes.append(found.approximation)
        if kind != Moulton():
            self.methods.multiple_of[name] = kind.name
        return found.counts

    def _add_row_rule(self, name: str, variance: Callable[[dict[str, Array]], Array], dof: float) -> None:
        self.methods.row_rules[name] = RowRule(variance, float(critical_value(1 - ALPHA, dof)))

    def _add_iid(self) -> None:
        dof = self.add_answer("iid", Iid()).df
        self._add_row_rule("iid", lambda squares: squares["rss"] / dof, dof)

    def _add_sandwich(self, kind: CovarianceKind, meat: str | None = None) -> Counts:
        """Its scores are those of the audit's units, unless it is by row beside clusters and needs that `meat`."""
        counts = self.add_answer(kind.name, kind)
        if meat and self._contrast.cluster:
            self._add_row_rule(kind.name, lambda squares: counts.q * squares[meat], counts.df)
        else:
            rule = StudentRule(kind.exponent, counts.q, counts.df)
            self.methods.score_rules[kind.name] = ScoreRule(rule.exponent, float(rule.critical))
        return counts

    def _add_moulton(self) -> None:
        if np.count_nonzero(self._contrast.weights) > 1:
            raise PanelwiseError("Its factor is defined for one regressor, and not for a contrast.")
        dof, sizes = self.add_answer("Moulton", Moulton()).df, self._contrast.units.sizes
        (rho_x,) = moulton_factors(self._regression, self._choice.clusters[0]).rho_x[self._contrast.weights != 0]

        def variance(squares: dict[str, Array]) -> Array:
            rho_e = anova_correlation(squares["between"], squares["rss"] - squares["between"], sizes)
            return squares["rss"] / dof * variance_ratio(sizes, rho_x, rho_e)

        self._add_row_rule("Moulton", variance, dof)

    def _add_cr1(self) -> None:
        regression, counts = self._regression, self._add_sandwich(CR1())
        if regression.row_counts.singletons:
            other, label = ("keep", "kept") if regression.request.singletons == "drop" else ("drop", "dropped")
            theirs = count(regression.level_counts(other), regression.ols.k, self._choice.ssc, self._choice.clusters)
            name = f"CR1 (singletons {label})"
            unscaled = self.methods.answers["CR1"].se / np.sqrt(counts.q)
            self.methods.add_student(name, self._contrast.value, unscaled, StudentRule(0, theirs.q, theirs.df), "CR1")
            self.methods.only_shown.add(name)

    def _add_cr2(self) -> None:
        moments = self._contrast.moments(CR2.exponent)
        is_defined = moments.dof[0] > 0 and self._contrast.residual_scale > 0
        error = float(np.sqrt(moments.meat[0, 0])) if is_defined else np.nan
        self.methods.add_student("CR2", self._contrast.value, error, bias_reduced_rule(moments), "CR2")

    def add_analytic(self) -> None:
        methods, contrast = self.methods, self._contrast
        methods.attempt("iid", self._add_iid)
        by_row = methods.attempt_later if contrast.cluster else methods.attempt
        by_row("HC1", partial(self._add_sandwich, HC1(), "HC0"))
        by_row("HC3", partial(self._add_sandwich, HC3(), "HC3"))
        if contrast.cluster:
            methods.attempt_later("Moulton", self._add_moulton)
            methods.attempt("CR1", self._add_cr1)
            methods.attempt("CR2", self._add_cr2)

    def add_wild(self, seed: int) -> None:
        regression, contrast, cluster = self._regression, self._contrast, self._contrast.cluster
        if cluster is None and (regression.nobs > UNCLUSTERED_WILD_ROWS or regression.request.frequency):
            raise PanelwiseError(
                f"By row it is audited up to {UNCLUSTERED_WILD_ROWS:,} rows, without frequency weights."
            )
        units = len(contrast.units.sizes)
        by_sums = cluster is not None and regression.blocks(cluster) is not None
        work = units if by_sums else regression.nobs
        # Fewer draws where each costs more. The table shows their simulation error.
        reps = 9999 if work <= 10_000 else 399 if by_sums and work > 50_000 else 999
        constant = contrast.combination.constant
        null = Restrictions(contrast.weights[None], np.array([-constant]), f"{contrast.name} = 0")
        options = WildOptions(reps, seed, weights=advised_weights(units))
        found = wild_bootstrap(regression, self._choice.using(CR1() if cluster else HC1()), null, (), options).outcome
        assert found.ci is not None
        self.methods.answers["wild"] = Answer(np.nan, np.nan, found.pvalue, *(end + constant for end in found.ci))
        self.methods.wild_error = found.pvalue_error
        self.methods.notes.append(f"wild: {found.reps:,} draws {found.method}.")
