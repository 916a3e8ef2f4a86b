"""The result of `Fit.audit`."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from panelwise.cautions import Caution, Doubt
from panelwise.inference.audit.outcome import AuditOptions, AuditOutcome
from panelwise.inference.audit.run import run_audit
from panelwise.inference.audit.subject import AuditSubject
from panelwise.io.output import write_text
from panelwise.report.audit_text import audit_document, method_in_words, verdict_document
from panelwise.report.document import Document, to_text
from panelwise.report.legible import Text
from panelwise.report.reportable import TermTest
from panelwise.results.diagnosis import Diagnosis
from panelwise.results.result import PValueSource

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Audit(PValueSource):
    """Each method's answer for one term, its rejection rate under a true null, and a recommendation."""

    _outcome: AuditOutcome
    _inputs: tuple[str, ...]

    @classmethod
    def _run(
        cls, subject: AuditSubject, options: AuditOptions, inherited: list[Caution], files: tuple[str, ...]
    ) -> "Audit":
        outcome = run_audit(subject, options)
        if any(one.kind is Doubt.STAGGERED for one in outcome.cautions):  # The audit's own says more.
            inherited = [one for one in inherited if one.kind is not Doubt.STAGGERED]
        return cls(replace(outcome, cautions=list(dict.fromkeys([*inherited, *outcome.cautions]))), files)

    @property
    def term(self) -> str:
        return self._outcome.term

    @property
    def table(self) -> pd.DataFrame:
        """By method: `se`, `dof`, `pvalue`, and the 95% interval `lower`, `upper`."""
        return self._outcome.table.copy()

    @property
    def size(self) -> pd.DataFrame:
        """Methods × disturbance models: how often a 5% test rejects a true null, from 0 to 1."""
        return self._outcome.size.copy()

    @property
    def size_error(self) -> pd.DataFrame:
        """The simulation standard error of each rate in `size`; zero where it is computed."""
        return self._outcome.size_error.copy()

    @property
    def power(self) -> pd.DataFrame:
        """The same rates when the true effect is 2.8 true standard errors."""
        return self._outcome.power.copy()

    @property
    def placebo(self) -> pd.Series | None:
        """By method, the share of placebo treatments that it rejects on this outcome; None where none can be drawn."""
        return None if self._outcome.placebo is None else self._outcome.placebo.copy()

    @property
    def recommended(self) -> str | None:
        """A row of `table`, or None where no method controls size or the clusters are too fine."""
        return self._outcome.verdict.recommended

    @property
    def reason(self) -> str:
        return self._outcome.verdict.reason

    @property
    def premise(self) -> str:
        """The assignment that the verdict assumes, and whether it was stated or inferred."""
        return self._outcome.premise

    @property
    def coarser(self) -> str | None:
        """The grouping at which the disturbances should be clustered instead, if one was found."""
        return self._outcome.verdict.coarser

    @property
    def variance_ratio(self) -> float | None:
        """That of the bounded worst-case test, if it was run."""
        return self._outcome.methods.variance_ratio

    @property
    def _cautions(self) -> Sequence[Caution]:  # type: ignore[override]
        return [*self._outcome.verdict.cautions, *self._outcome.cautions]

    @property
    def reps(self) -> int:
        return self._outcome.rates.completed().reps

    @property
    def notes(self) -> list[str]:
        """What is approximate, and which methods are left out and why."""
        return list(self._outcome.notes)

    @property
    def diagnosis(self) -> Diagnosis:
        return Diagnosis._of(self._outcome.findings, self._outcome.cautions)

    def plot(self) -> "Figure":
        """Intervals by method, rejection rates against the 5% line, and the clusters' influence.

        >>> len(fit.audit("treated", reps=500).plot().axes)
        4
        """
        from panelwise.report.audit_plots import audit_figure

        return audit_figure(self._outcome)

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str:
        """The report as one self-contained page; also written to `path`, whole or not at all, if one is given.

        >>> fit.audit("treated", reps=500).to_html()[:15]
        '<!DOCTYPE html>'
        """
        from panelwise.report.audit_page import audit_page

        page = audit_page(self._outcome)
        if path is not None:
            write_text(path, page, inputs=self._inputs)
        return page

    def _document(self) -> Document:
        return verdict_document(self._outcome)

    def details(self) -> Text:
        """The whole report: each method's answer, and how often it rejects a true null.

        >>> "heterosk." in fit.audit("treated", reps=200).details()
        True
        """
        return to_text(audit_document(self._outcome))

    def _term_test(self) -> TermTest:
        outcome, name = self._outcome, self.recommended
        if name is None:
            return TermTest(self.term, outcome.estimate, np.nan, "the audit, which recommends none", self._cautions)
        method = f"{method_in_words(outcome)}, which the audit recommends"
        if outcome.is_anderson_rubin:
            method += " for the Anderson-Rubin test"
        return TermTest(self.term, outcome.estimate, outcome.methods.answers[name].pvalue, method, self._cautions)
