"""The result of `Fit.worst_case`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from panelwise.cautions import Caution, Doubt, Severity, check_level
from panelwise.design.names import grouping_name
from panelwise.errors import PanelwiseError
from panelwise.inference.audit.subject import AuditSubject
from panelwise.inference.exact.search import WorstCaseDistribution
from panelwise.inference.exact.worst_test import approximation_note, check_ratio, worst_case_test
from panelwise.inference.instruments.anderson_rubin import hull
from panelwise.inference.linear.linear_estimate import LinearEstimate
from panelwise.report.document import Document, number, p_equals
from panelwise.report.instruments_text import set_in_words
from panelwise.report.reportable import TermTest
from panelwise.results.result import PValueSource
from panelwise.runtime.threads import serial_blas


@dataclass(frozen=True, eq=False, repr=False)
class WorstCase(PValueSource):
    """The jackknife's t test, with the largest p-value that any pattern of cluster variances gives."""

    term: str
    null: float
    variance_ratio: float
    level: float
    statistic: float
    pvalue: float
    ci: tuple[float, float]
    critical_value: float
    _cautions: Sequence[Caution]
    estimate: float
    _unit: str
    _distribution: WorstCaseDistribution

    @classmethod
    def _of(
        cls, estimate: LinearEstimate, null: float, ratio: float, level: float, inherited: list[Caution]
    ) -> "WorstCase":
        cautions, units = check_level(level) + inherited, estimate.units
        check_ratio(ratio)
        distribution, error = WorstCaseDistribution.of(estimate), estimate.jackknife_se
        if distribution.reach.max() < 1e-12 or np.isnan(error):
            raise PanelwiseError(
                f"Leaving out any of the {units.noun} does not move {estimate.name}, so it has no test."
            )
        found = worst_case_test(distribution, (estimate.value - null) / error, ratio, level)
        margin = found.critical_value * error
        return cls(
            term=estimate.name,
            null=float(null),
            variance_ratio=float(ratio),
            level=level,
            statistic=found.statistic,
            pvalue=found.pvalue,
            ci=(estimate.value - margin, estimate.value + margin),
            critical_value=found.critical_value,
            estimate=estimate.value,
            _cautions=cautions + approximation_note(distribution, units.noun),
            _unit=grouping_name(units.cluster) if units.cluster else "row",
            _distribution=distribution,
        )

    @classmethod
    def _run(
        cls, subject: AuditSubject, null: float, ratio: float, level: float, inherited: list[Caution]
    ) -> "WorstCase":
        if (test := subject.instrument) is None:
            return cls._of(subject.estimate, null, ratio, level, inherited)
        found = cls._of(subject.estimate, 0, ratio, level, inherited)
        intervals = test.intervals((found.ci[1] - found.ci[0]) / 2)
        fact = f"{test.note} Its set is {set_in_words(intervals)}." if len(intervals) > 1 else test.note
        return replace(
            found,
            term=test.name,
            estimate=test.estimate,
            null=float(null),
            ci=hull(intervals),
            _cautions=[Caution(Doubt.MODEL, fact, severity=Severity.NOTE), *found._cautions],
        )

    @cached_property
    def breakdown_ratio(self) -> float:
        """The largest `variance_ratio` at which the test rejects: inf if it always does, and 0 if it never does."""
        with serial_blas:
            return (
                self._distribution.breakdown_ratio(self.statistic, 1 - self.level)
                if self.pvalue > 1 - self.level or np.isfinite(self.variance_ratio)
                else np.inf
            )

    def _verdict(self) -> str:
        significant = f"significant at {100 * (1 - self.level):g}%"
        if self.breakdown_ratio == 0:
            return f"It is not {significant} even if all variances are equal."
        if np.isinf(self.breakdown_ratio):
            return f"It is {significant} whatever the variances are."
        whose = "the treated cluster's variance is" if self._distribution.has_unseen_unit else "every variance is"
        return f"It is {significant} as long as {whose} under {number(self.breakdown_ratio, 3)} times the others'."

    def _document(self) -> Document:
        family = (
            "any variances" if np.isinf(self.variance_ratio) else f"variances within a ratio of {self.variance_ratio:g}"
        )
        outcome = (
            f"t = {self.statistic:.4f}, {p_equals(self.pvalue)}, {100 * self.level:g}% interval "
            f"{number(self.ci[0])} to {number(self.ci[1])}."
        )
        heading = f"Worst-case test of {self.term} = {self.null:g}, by {self._unit}: normal disturbances of {family}"
        return [[heading, outcome, self._verdict()], list(self.cautions)]

    def _term_test(self) -> TermTest:
        bound = f", variance ratio {self.variance_ratio:g}" if np.isfinite(self.variance_ratio) else ""
        term, method = None if self.null else self.term, f"the worst-case test (by {self._unit}{bound})"
        return TermTest(term, self.estimate, self.pvalue, method, self._cautions, allows_leverage_one=True)
