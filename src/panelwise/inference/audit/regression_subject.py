"""A regression's coefficient, or a contrast of its coefficients, as the subject of an audit."""

from functools import partial

import numpy as np

from panelwise.advice import Way
from panelwise.cautions import Caution
from panelwise.design.names import Grouping
from panelwise.estimate.in_memory import MemoryRegression
from panelwise.estimate.regression import Regression
from panelwise.inference.audit.methods import Methods
from panelwise.inference.audit.models import FEWEST_EXACT, AuditDesign
from panelwise.inference.audit.outcome import AuditOptions
from panelwise.inference.audit.placebo import PlaceboTreatments
from panelwise.inference.audit.placebo_by_rows import further_placebo_rates
from panelwise.inference.audit.recommend import best_method
from panelwise.inference.audit.regression_methods import RegressionMethods
from panelwise.inference.audit.simulation import simulate
from panelwise.inference.audit.subject import AuditSubject, Comparison
from panelwise.inference.audit.two_way import TwoWayAudit
from panelwise.inference.covariances.clustered import CR1
from panelwise.inference.covariances.covariance import CovarianceChoice, estimate
from panelwise.inference.diagnostics import Findings, diagnose_in_regression, essential_labels
from panelwise.inference.hypotheses import Combination
from panelwise.inference.instruments.one_instrument import OneInstrument
from panelwise.inference.levels.coarser import LevelCheck, check_levels
from panelwise.inference.levels.lasting_shocks import lasting_shocks
from panelwise.inference.levels.staggered_policy import negative_weights
from panelwise.inference.linear.contrast import Contrast
from panelwise.inference.linear.score_model import MOST_EXACT
from panelwise.inference.randomization.assignment import Assignment, StatedDesign
from panelwise.inference.randomization.permuter import Permuter
from panelwise.inference.randomization.regression_assignment import RegressionAssignment, placebo_assignment
from panelwise.inference.randomization.regression_permuters import PermutedModel, regression_permuter
from panelwise.inference.safeguards.leverage_one import rests_on_exact_rows, unidentified_terms
from panelwise.inference.safeguards.skewness import skewness_cautions
from panelwise.inference.safeguards.subjects import Checked

_EXACT_CELLS = 2e7
"""Without sums by cluster, each exact unit costs a column as long as the data.

This many numbers take about a second.
"""
_ALWAYS_EXACT = 64
"""Enough for the states of the US, where approximating any would matter most."""


class RegressionSubject(AuditSubject):
    estimate: Contrast

    def __init__(
        self,
        regression: Regression,
        choice: CovarianceChoice,
        combination: Combination,
        null: float,
        feature: Way | str,
    ) -> None:
        """With instruments, the subject is the instrument in the regression of y - `null` × d (Anderson-Rubin)."""
        self._under, self._other_clusters = (
            partial(RegressionSubject, regression, combination=combination, null=null, feature=feature),
            tuple[Grouping, ...](),
        )
        if regression.stages is not None:
            self.instrument = OneInstrument(regression, choice, combination, null, feature)
            regression, combination = self.instrument.regression, self.instrument.combination
        self._regression, self._choice, self.clusters = regression, choice, choice.clusters
        self.estimate = Contrast(regression, next(iter(choice.clusters), None), combination)
        self.formula, self.row_counts = regression.text, regression.row_counts

    @property
    def most_exact(self) -> int:  # type: ignore[override]
        contrast = self.estimate
        if contrast.has_sums or (contrast.cluster and len(contrast.units.sizes) <= _ALWAYS_EXACT):
            return MOST_EXACT
        return max(int(_EXACT_CELLS / self._regression.nobs), FEWEST_EXACT)

    def add_own_methods(self, methods: Methods) -> None:
        RegressionMethods(self.estimate, self._choice, methods).add_analytic()

    def defer_work(self, comparison: Comparison, design: AuditDesign, options: AuditOptions) -> None:
        methods, rates = comparison.methods, comparison.rates
        methods.attempt_later(
            "wild", partial(RegressionMethods(self.estimate, self._choice, methods).add_wild, options.seed)
        )
        rates.pending.append(partial(simulate, self.estimate, design, methods, rates, options.reps, options.seed))

    def compare(self, options: AuditOptions) -> Comparison:
        if len(self.clusters) < 2:
            return super().compare(options)
        audit = TwoWayAudit(self.estimate, self._choice)
        rates = audit.rates(options.reps)
        if best_method(rates) is None and "CR3" in rates.size:
            audit.add_worst_case()
            rates = audit.rates(options.reps)
        return Comparison(audit.methods, rates, {one.name: one.description for one in audit.models}, audit.rejects)

    def findings(self) -> Findings:
        return diagnose_in_regression(self.estimate, self._choice)

    def usual_test_cautions(self, findings: Findings) -> list[Caution] | None:
        if not self.clusters or essential_labels(findings):
            return None
        usual = estimate(self._regression, self._choice.using(CR1()))
        return usual.cautions_for(self.estimate.weights[None], self.estimate.name)

    def unit_of_leverage_one(self, findings: Findings) -> str | None:
        regression, contrast = self._regression, self.estimate
        if contrast.cluster is None:
            return (
                "an observation of leverage one"
                if rests_on_exact_rows(regression, contrast.direction[:, None])[0]
                else None
            )
        if findings.clusters is not None and findings.clusters["coef_without"].isna().all():  # Too large to leave out.
            return (
                "one cluster"
                if unidentified_terms(regression, contrast.cluster)[:, contrast.weights != 0].any()
                else None
            )
        return super().unit_of_leverage_one(findings)

    def clustered_by(self, unit: Grouping) -> "RegressionSubject":
        regression = self._regression
        regression.groups.check([unit])
        if any(regression.groups.is_within(unit, cluster) for cluster in self.clusters) or (
            not self.clusters and regression.level_counts().n_clusters(unit) == regression.nobs
        ):
            return self
        other = self._under(self._choice.using(CR1(), [unit]))
        other._other_clusters = tuple(self.clusters)
        return other

    def assignment(self, stated: StatedDesign) -> Assignment:
        """The fit's own clusters may be the periods, even where they are not the audit's."""
        choice = self._choice.using(self._choice.kind, (*self.clusters, *self._other_clusters))
        return placebo_assignment(self.estimate, choice, stated)

    def permuter(self, assignment: Assignment) -> Permuter:
        assert isinstance(assignment, RegressionAssignment)
        contrast = self.estimate
        return regression_permuter(
            PermutedModel(contrast.rows, contrast.weights[None], contrast.value), assignment, self._choice
        )

    def check_levels(self, options: AuditOptions, methods: Methods) -> LevelCheck:
        errors = (methods.answers[name].se for name in ("CR2", "CR1", "HC1") if name in methods.answers)
        variance = next((se**2 for se in errors if se > 0), None)
        return check_levels(
            self.estimate, self._choice, options.coarser, variance, options.stated.is_empty or bool(options.coarser)
        )

    def skewness_cautions(self) -> list[Caution]:
        contrast = self.estimate
        if self._regression.fits_exactly:
            return []
        return skewness_cautions(
            Checked.of(self._regression, self.clusters, [contrast.name], contrast.weights[None], np.ones(1))
        )

    def own_cautions(self, stated: StatedDesign) -> list[Caution]:
        return [
            *negative_weights(self.estimate, self._choice),
            *([] if stated.by else lasting_shocks(self.estimate, self._choice)),
        ]

    def finish(self, comparison: Comparison, placebos: PlaceboTreatments | None) -> None:
        methods, rates = comparison.methods, comparison.rates
        if placebos and len(self.clusters) < 2:
            rates.pending.append(lambda: rates.placebo.update(further_placebo_rates(placebos, self.estimate, methods)))
        if not isinstance(self._regression, MemoryRegression):
            rates.completed()  # The workers may be gone by the time that the rates are shown.
