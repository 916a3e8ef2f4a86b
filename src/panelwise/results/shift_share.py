"""The result of `Fit.shift_share`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from panelwise.advice import Advice, Way
from panelwise.cautions import Caution, Doubt, announce, check_level
from panelwise.inference.distributions import critical_value, two_sided_p
from panelwise.inference.shocks.sector_scores import SectorScores
from panelwise.report.document import Document, number, p_equals
from panelwise.report.instruments_text import set_in_words
from panelwise.report.reportable import TermTest
from panelwise.results.result import PValueSource

_ENOUGH_SHOCKS = 50
"""Effective ones. With fewer, the 5% test rejected over 8% of true nulls in benchmarks/shocks_and_periods.py."""


@dataclass(frozen=True, eq=False, repr=False)
class NullImposed(PValueSource):
    """The test that takes its residuals under the null (AKM0). `intervals` has every value that it accepts."""

    term: str
    estimate: float
    statistic: float
    pvalue: float
    intervals: list[tuple[float, float]]
    level: float
    _cautions: Sequence[Caution]

    @property
    def _line(self) -> str:
        found = f"{p_equals(self.pvalue)}, and the {100 * self.level:g}% set is {set_in_words(self.intervals)}"
        return f"With the null imposed: {found}."

    def _document(self) -> Document:
        return [[f"Shift-share test of {self.term} = 0", self._line], [caution.line for caution in self._cautions]]

    def _term_test(self) -> TermTest:
        method = "the shift-share test with the null imposed"
        return TermTest(self.term, self.estimate, self.pvalue, method, self._cautions)


@dataclass(frozen=True, eq=False, repr=False)
class ShiftShare(PValueSource):
    """A standard error that allows regions with like shares to have correlated disturbances."""

    term: str
    estimate: float
    se: float
    pvalue: float
    ci: tuple[float, float]
    level: float
    method: str
    effective_shocks: float
    null_imposed: NullImposed
    _cautions: Sequence[Caution]

    @classmethod
    def _of(
        cls, term: str, estimate: float, scores: SectorScores, has_shocks: bool, level: float, inherited: list[Caution]
    ) -> "ShiftShare":
        shared, critical = [*check_level(level), *inherited, *scores.cautions], float(critical_value(level, math.inf))
        statistic = estimate / float(np.linalg.norm(scores.of_residuals + estimate * scores.of_regressor))
        intervals = scores.null_imposed_set(estimate, critical)
        imposed = NullImposed(
            term, estimate, statistic, float(two_sided_p(statistic, math.inf)), intervals, level, shared
        )
        advice, own = Advice("Use {}.", Way("null_imposed", "the test with the null imposed")), []
        if scores.effective_shocks < _ENOUGH_SHOCKS:
            fact = f"With {scores.effective_shocks:.0f} effective shocks, the shift-share standard error is too small."
            own.append(Caution(Doubt.OVER_REJECTION, fact, advice))
        elif math.isinf(intervals[0][0]):
            fact = "The set with the null imposed is unbounded, so the shocks identify the effect only weakly."
            own.append(Caution(Doubt.WEAK_INSTRUMENTS, fact, advice))
        announce([*scores.cautions, *own])
        se, method = (
            float(np.linalg.norm(scores.of_residuals)),
            "Borusyak, Hull and Jaravel" if has_shocks else "Adão, Kolesár and Morales",
        )
        pvalue, ci = float(two_sided_p(estimate / se, math.inf)), (estimate - critical * se, estimate + critical * se)
        return cls(term, estimate, se, pvalue, ci, level, method, scores.effective_shocks, imposed, shared + own)

    def _document(self) -> Document:
        lines = [
            f"Shift-share inference for {self.term} ({self.method}), with {self.effective_shocks:.1f} effective shocks",
            f"Estimate {number(self.estimate)}, standard error {number(self.se)}, {p_equals(self.pvalue)}. The "
            f"{100 * self.level:g}% interval is {set_in_words([self.ci])}.",
            self.null_imposed._line,
        ]
        return [lines, [caution.line for caution in self._cautions]]

    def _term_test(self) -> TermTest:
        method = f"the shift-share standard error of {self.method}"
        return TermTest(self.term, self.estimate, self.pvalue, method, self._cautions)
