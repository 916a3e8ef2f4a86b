"""The result of `Fit.audit`."""

import os
from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from panelwise.errors import check_reps
from panelwise.estimate.regression import Regression
from panelwise.inference.audit.methods import applicable_methods
from panelwise.inference.audit.models import describe_design
from panelwise.inference.audit.rates import simulate
from panelwise.inference.audit.recommend import highest_tolerated, recommend
from panelwise.inference.covariances.base import Choice
from panelwise.inference.diagnostics import diagnose
from panelwise.inference.small_sample import count
from panelwise.io.output import write_text
from panelwise.report.audit import AuditReport, audit_document
from panelwise.report.document import Document, Printable
from panelwise.report.summary import rows_line
from panelwise.results.diagnosis import Diagnosis
from panelwise.runtime.seeds import resolve_seed

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Audit(Printable):
    """Each method's answer for one term, its rejection rate under a true null, and a recommendation."""

    _report: AuditReport
    _inputs: tuple[str, ...]

    @classmethod
    def _run(cls, regression: Regression, choice: Choice, term: int, reps: int | None, seed: int) -> "Audit":
        if reps is not None:
            check_reps(reps)
        seed, cluster = resolve_seed(seed), choice.only_cluster("The audit") if choice.clusters else None
        count(regression.census(), regression.ols.k, choice.ssc, choice.clusters)
        design = describe_design(regression, cluster, term)
        methods = applicable_methods(design, choice, term, seed)
        rates = simulate(design, methods, reps, seed)
        found = diagnose(regression, choice, term)
        table = pd.DataFrame(
            list(methods.answers.values()), rates.size.index, ["se", "dof", "pvalue", "lower", "upper"]
        )
        notes = [
            *methods.notes,
            *rates.approximations,
            *(f"{name} is left out. {why}" for name, why in methods.left_out.items()),
        ]
        report = AuditReport(
            regression.request.formula.text,
            rows_line(regression.account, found.singletons_kept),
            table,
            rates,
            highest_tolerated(rates.reps),
            *recommend(rates, found),
            {model.name: model.description for model in design.models},
            found,
            seed,
            notes,
        )
        return cls(report, regression.files)

    @property
    def table(self) -> pd.DataFrame:
        """By method: `se`, `dof`, `pvalue`, and the 95% interval `lower`, `upper`."""
        return self._report.table.copy()

    @property
    def size(self) -> pd.DataFrame:
        """Methods × error models: how often a 5% test rejects a true null, from 0 to 1."""
        return self._report.rates.size.copy()

    @property
    def size_error(self) -> pd.DataFrame:
        """The simulation standard error of each rate in `size`."""
        return self._report.rates.size_error.copy()

    @property
    def power(self) -> pd.DataFrame:
        """The same rates when the true effect is 2.8 true standard errors."""
        return self._report.rates.power.copy()

    @property
    def recommended(self) -> str | None:
        """A row of `table`, or None where no method holds its level."""
        return self._report.recommended

    @property
    def reason(self) -> str:
        return self._report.reason

    @property
    def reps(self) -> int:
        return self._report.rates.reps

    @property
    def notes(self) -> list[str]:
        """What is approximate, and which methods are left out and why."""
        return list(self._report.notes)

    @property
    def diagnosis(self) -> Diagnosis:
        return Diagnosis._of(self._report.findings)

    def plot(self) -> "Figure":
        """Intervals by method, rejection rates against the 5% line, and the clusters' influence.

        >>> len(fit.audit("treated", reps=500).plot().axes)
        4
        """
        from panelwise.report.audit_plots import audit_figure

        return audit_figure(self._report)

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str:
        """The report as one self-contained page; also written to `path`, whole or not at all, if one is given.

        >>> fit.audit("treated", reps=500).to_html()[:15]
        '<!DOCTYPE html>'
        """
        from panelwise.report.audit_page import audit_page

        page = audit_page(self._report)
        if path is not None:
            write_text(path, page, inputs=self._inputs)
        return page

    def _document(self) -> Document:
        return audit_document(self._report)
