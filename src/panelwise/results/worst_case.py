"""The result of `Fit.worst_case`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from panelwise.cautions import Caution, Doubt, Severity, check_level
from panelwise.design.names import grouping_name
from panelwise.errors import PanelwiseError, check_number
from panelwise.inference.covariances.covariance import Covariance, estimate
from panelwise.inference.exact.search import WorstLaw
from panelwise.inference.exact.units import term_units
from panelwise.inference.exact.worst_test import check_ratio, jackknife_error, pooling_note, worst_case_test
from panelwise.inference.influence import rare_outcome
from panelwise.inference.instruments.anderson_rubin import hull
from panelwise.inference.instruments.one_instrument import OneInstrument
from panelwise.inference.small_sample import count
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
    _law: WorstLaw

    @classmethod
    def _run(
        cls, covariance: Covariance, term: int, null: float, ratio: float, level: float, inherited: list[Caution]
    ) -> "WorstCase":
        regression, choice = covariance.regression, covariance.choice
        cautions = check_level(level) + inherited
        check_ratio(ratio)
        check_number("null", null)
        if regression.stages is not None:
            return cls._of_instrument(covariance, term, null, ratio, level, inherited)
        choice.require_independent_units("The worst-case test")
        cluster = choice.only_cluster("The worst-case test") if choice.clusters else None
        count(regression.census(), regression.ols.k, choice.ssc, choice.clusters)
        units = term_units(regression, cluster, term)
        coef = float(regression.ols.coef[term])
        law = WorstLaw.of(units)
        error = jackknife_error(regression, cluster, term)
        if law.reach.max() < 1e-12 or np.isnan(error):
            raise PanelwiseError(
                f"Leaving out any of the {units.noun} does not move {covariance.terms[term]}, so it has no test."
            )
        found = worst_case_test(law, (coef - null) / error, ratio, level)
        margin = found.critical_value * error
        cautions += pooling_note(law, units.noun) + rare_outcome(regression)
        asked = covariance.terms[term], float(null), float(ratio), level
        answer = found.statistic, found.pvalue, (coef - margin, coef + margin), found.critical_value
        return cls(*asked, *answer, cautions, coef, grouping_name(cluster) if cluster else "row", law)

    @classmethod
    def _of_instrument(
        cls, covariance: Covariance, term: int, null: float, ratio: float, level: float, inherited: list[Caution]
    ) -> "WorstCase":
        test = OneInstrument(covariance.regression, covariance.choice, term, null, "the worst-case test")
        found = cls._run(estimate(test.regression, covariance.choice), test.term, 0, ratio, level, inherited)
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
                self._law.breakdown_ratio(self.statistic, 1 - self.level)
                if self.pvalue > 1 - self.level or np.isfinite(self.variance_ratio)
                else np.inf
            )

    def _verdict(self) -> str:
        significant = f"significant at {100 * (1 - self.level):g}%"
        if self.breakdown_ratio == 0:
            return f"It is not {significant} even if all variances are equal."
        if np.isinf(self.breakdown_ratio):
            return f"It is {significant} whatever the variances are."
        whose = "the treated cluster's variance is" if self._law.has_unseen_unit else "every variance is"
        return f"It is {significant} as long as {whose} under {number(self.breakdown_ratio, 3)} times the others'."

    def _document(self) -> Document:
        family = (
            "any variances" if np.isinf(self.variance_ratio) else f"variances within a ratio of {self.variance_ratio:g}"
        )
        outcome = (
            f"t = {self.statistic:.4f}, {p_equals(self.pvalue)}, {100 * self.level:g}% interval "
            f"{number(self.ci[0])} to {number(self.ci[1])}."
        )
        heading = f"Worst-case test of {self.term} = {self.null:g}, by {self._unit}: normal errors of {family}"
        return [[heading, outcome, self._verdict()], list(self.cautions)]

    def _term_test(self) -> TermTest:
        bound = f", variance ratio {self.variance_ratio:g}" if np.isfinite(self.variance_ratio) else ""
        term, method = None if self.null else self.term, f"the worst-case test (by {self._unit}{bound})"
        return TermTest(term, self.estimate, self.pvalue, method, self._cautions, allows_lone_unit=True)
