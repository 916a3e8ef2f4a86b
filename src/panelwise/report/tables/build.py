"""From fits to the content of their table."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from panelwise.cautions import Caution, Severity, beyond_own_test
from panelwise.errors import PanelwiseError
from panelwise.report.labels import Labeller
from panelwise.report.reportable import OwnEntry, Reportable, TermTest
from panelwise.report.selection import Line, name_of
from panelwise.report.tables.foot import model_rows, own_rows, statistic_rows
from panelwise.report.tables.sheet import Cell, Row, Sheet, probability_shown, shown
from panelwise.report.tables.style import Style
from panelwise.report.tables.table_notes import ENCLOSURES, TableNotes


@dataclass(frozen=True)
class TablePanel:
    """One model for each column."""

    title: str
    fits: Sequence[Reportable]
    other_tests: Sequence[Mapping[str, Sequence[TermTest]]]
    """For each fit, by term, its further p-values. The first takes the place of its own."""
    lines: Sequence[Line]


class _Column:
    """One model's cells."""

    def __init__(
        self,
        model: int,
        fit: Reportable,
        others: Mapping[str, Sequence[TermTest]],
        terms: Sequence[str],
        notes: TableNotes,
        style: Style,
    ) -> None:
        self._fit, self._tests, self._notes, self._style, self._model = fit, others, notes, style, model
        self._others = {term: tests[0] for term, tests in others.items()}
        self.tidy = fit.sampling.tidy(style.level)
        self._marking: list[tuple[Caution, Collection[str]]] = []
        for caution, marked in self._cautions(terms):
            is_of_fit = caution.terms is None and caution in fit.sampling.all_cautions
            if caution.severity is Severity.NOTE or is_of_fit:
                notes.add_general(model, caution)
            else:
                self._marking.append((caution, marked))

    def _cautions(self, terms: Sequence[str]) -> Iterator[tuple[Caution, Collection[str]]]:
        """Those of whichever method gives each term its stars, each with the terms that it marks."""
        own = [term for term in terms if term not in self._others]
        yield from ((caution, caution.terms or own) for caution in self._fit.cautions(own))
        for term in filter(self._others.__contains__, terms):
            other = self._others[term]
            inherited = [
                one
                for one in beyond_own_test(self._fit.cautions([term]))
                if not (one.voids and other.allows_leverage_one)
            ]
            yield from ((caution, [term]) for caution in (*inherited, *other.cautions))

    def estimate(self, term: str, spec: str) -> Cell:
        other = self._others.get(term)
        pvalue = self.tidy.pvalue[term] if other is None else other.pvalue
        cautions = [caution for caution, terms in self._marking if term in terms]
        marks = self._notes.marks(pvalue, cautions, is_void=other is not None and np.isnan(pvalue))
        return Cell(shown(self.tidy.coef[term], spec), marks, True)

    def bracket(self, term: str, spec: str) -> Cell:
        figures: pd.Series = self.tidy.loc[term]
        kind = (
            "ci"
            if not self._fit.is_fit and np.isnan(figures["se"]) and np.isfinite(figures["lower"])
            else self._style.brackets
        )
        if not self._fit.is_fit and np.isnan(figures[{"ci": "lower", "p": "pvalue"}.get(kind, "se")]):
            return Cell()
        if kind == "ci":
            return Cell(f"[{shown(figures['lower'], spec)}, {shown(figures['upper'], spec)}]")
        text = (
            probability_shown(figures["pvalue"])
            if kind == "p"
            else shown(figures[kind], ".2f" if kind == "t" else spec)
        )
        return Cell(f"({text})", is_aligned=True)

    def other_test(self, term: str, row: int) -> Cell:
        if row >= len(tests := self._tests.get(term, ())):
            return Cell()
        other, signs = tests[row], list(ENCLOSURES.values())[row]
        self._notes.other_tests[row].append((self._model, other.method))
        # The first test's cautions mark the estimate, as its stars do.
        own = [one for one in other.cautions if row and one not in (*tests[0].cautions, *self._fit.cautions([term]))]
        for caution in (one for one in own if one.severity is Severity.NOTE):
            self._notes.add_general(self._model, caution)
        marks = self._notes.marks(None, [one for one in own if one.severity is not Severity.NOTE])
        text = "none" if np.isnan(other.pvalue) else probability_shown(other.pvalue, other.floor)
        return Cell(signs[: len(signs) // 2] + text + signs[len(signs) // 2 :], marks, text != "none" or bool(marks))


def _estimate_rows(
    panel: TablePanel, first_model: int, labeller: Labeller, style: Style, notes: TableNotes
) -> Iterator[Row]:
    columns = []
    for at, (fit, others) in enumerate(zip(panel.fits, panel.other_tests, strict=True)):
        terms = [term for line in panel.lines if (term := line[at])]
        columns.append(_Column(first_model + at, fit, others, terms, notes, style))
        notes.standard_errors.append((first_model + at, fit.standard_errors_by(labeller.cluster)))
    for line in panel.lines:
        sizes = [
            (one.tidy.coef[term], one.tidy.se[term]) if term else (np.nan,) * 2
            for one, term in zip(columns, line, strict=True)
        ]
        cells = list(zip(columns, line, style.formats_of(sizes), strict=True))
        yield Row(
            labeller.term(name_of(line)), [one.estimate(term, spec) if term else Cell() for one, term, spec in cells]
        )
        brackets = [
            one.bracket(term, spec) if term and style.brackets != "none" else Cell() for one, term, spec in cells
        ]
        tests = ([one.other_test(term or "", row) for one, term, _ in cells] for row in range(len(ENCLOSURES)))
        yield from (Row("", own) for own in (brackets, *tests) if any(cell.text for cell in own))


def build_sheet(
    panels: Sequence[TablePanel],
    heads: Sequence[str],
    own: Mapping[str, Sequence[OwnEntry]],
    labeller: Labeller,
    style: Style,
) -> Sheet:
    """Without groups or a caption. Its first note is the legend."""
    named = [head if head.startswith("(") else f"({head})" for head in heads]
    titles = [re.split("[:.]", panel.title)[0] for panel in panels]
    notes = TableNotes([f"{title} {name}".strip() for title in titles for name in named], labeller, style)
    outcomes = [[labeller.variable(fit.outcome) for fit in panel.fits] for panel in panels]
    models = [list(model_rows(panel.fits, labeller)) for panel in panels]
    share_outcomes, share_models = (all(one == each[0] for one in each) for each in (outcomes, models))
    sections, statistics = [], list[Row]()
    for at, panel in enumerate(panels):
        rows = list(_estimate_rows(panel, at * len(heads), labeller, style, notes))
        statistics = list(statistic_rows(panel.fits, labeller, style))
        if panel.title:
            title = panel.title
            outcome = [] if share_outcomes else [Row("Outcome", list(map(Cell, outcomes[at])))]
            if outcome and len(set(outcomes[at])) == 1:
                title = f"{title} ({outcomes[at][0]})" if outcomes[at][0] not in title else title
                outcome = []
            rows = [Row(title, ()), *outcome, *rows, *([] if share_models else models[at]), *statistics]
            statistics = []
        sections.append(rows)
    words, figures = models[0] if share_models else [], statistics
    for label, entries in own.items():
        is_words = all(entry.pvalue is None and isinstance(entry.value, str | bool | None) for entry in entries)
        (words if is_words else figures).extend(own_rows(label, entries, style, notes))
    blank = [""] * len(heads)
    sections = list(filter(None, [*sections, words, figures]))
    remarks = [Cell(notes.legend()), *notes.cautions()]
    return Sheet(blank, outcomes[0] if share_outcomes else blank, heads, sections, remarks, None, None)


def tests_by_term(fit: Reportable, tests: Iterable[TermTest], number: int) -> dict[str, list[TermTest]]:
    """`number` is the fit's place in the table."""
    found: dict[str, list[TermTest]] = {}
    coefficients = dict(zip(fit.terms, fit.sampling.coef, strict=True))
    for test in tests:
        if test.term is None or test.estimate is None:
            raise PanelwiseError("A p-value in a table must test that one coefficient is zero.")
        if not np.isclose(test.estimate, coefficients.get(test.term, np.nan), rtol=1e-6, atol=0):
            raise PanelwiseError(f"The test of {test.term} that is given for fit {number} comes from another model.")
        own = found.setdefault(test.term, [])
        if any(test.method == other.method for other in own) or len(own) == len(ENCLOSURES):
            raise PanelwiseError(
                f"Fit {number} is given two p-values for {test.term} by one method, or more than {len(ENCLOSURES)} in "
                f"all."
            )
        own.append(test)
    return found
