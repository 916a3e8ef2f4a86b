"""From fits to the content of their table."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import starmap
from string import ascii_lowercase
from typing import Any

import numpy as np
import pandas as pd

from panelwise.cautions import Caution, Severity, beyond_own_test
from panelwise.report.labels import Labeller
from panelwise.report.reportable import Reportable, TermTest
from panelwise.report.selection import Line, name_of
from panelwise.report.tables.sheet import Cell, Row, Sheet, number_format, shown

STATISTICS = {
    "estimator": "Estimator",
    "se_type": "Standard errors",
    "N": "Observations",
    "n_clusters": "Clusters",
    "outcome_mean": "Mean of outcome",
    "first_stage_f": "First-stage F",
    "effective_f": "Effective F",
    "kleibergen_paap_f": "Kleibergen-Paap F",
    "j_pvalue": "Overidentification, p",
    "r2": "R²",
    "r2_adj": "Adjusted R²",
    "r2_within": "Within R²",
    "rmse": "RMSE",
}
BRACKETS = {"se": "Standard errors", "t": "t statistics", "p": "p-values", "ci": "Confidence intervals", "none": ""}
_USUAL = ("N", "n_clusters", "first_stage_f", "j_pvalue", "r2", "r2_within")
_VOID = "†"
_OVERIDENTIFICATION = {"Hansen J": "Hansen's J, p", "Sargan": "Sargan's test, p"}


@dataclass(frozen=True)
class Style:
    digits: int | None
    significant: int
    stars: Sequence[float]
    """From the largest."""
    brackets: str
    level: float
    stats: Sequence[str] | None


def _probability(pvalue: float, floor: float = 0.0) -> str:
    least = max(np.ceil(1000 * floor) / 1000, 0.001)
    return f"<{least:.3f}" if pvalue < max(floor, 0.001) else shown(pvalue, ".3f")


class Builder:
    def __init__(
        self, fits: Mapping[str, Reportable], labeller: Labeller, others: Sequence[Mapping[str, TermTest]], style: Style
    ) -> None:
        self._heads, self._fits = list(fits), list(fits.values())
        self._labeller, self._others, self._style = labeller, others, style
        self._tidy = [fit.sampling.tidy(style.level) for fit in self._fits]
        self._marked: dict[str, str] = {}
        """By note, its mark."""

    def _cautions(self, column: int, terms: Sequence[str]) -> list[tuple[Caution, Collection[str]]]:
        """Those of whichever method gives each term its stars, each with the terms that it marks."""
        fit, others = self._fits[column], self._others[column]
        own = [term for term in terms if term not in others]
        found = [(caution, caution.terms or own) for caution in fit.cautions(own)]
        for term in filter(others.__contains__, terms):
            inherited = beyond_own_test(fit.cautions([term]))
            inherited = [one for one in inherited if not (one.voids and others[term].allows_lone_unit)]
            found += [(caution, [term]) for caution in (*inherited, *others[term].cautions)]
        return list(found)

    def _is_general(self, column: int, caution: Caution) -> bool:
        """Whether it stands among the notes, and not behind a mark on its terms."""
        is_of_fit = caution.terms is None and caution in self._fits[column].sampling.all_cautions
        return caution.severity is Severity.NOTE or is_of_fit

    def _general_cautions(self) -> dict[str, list[int]]:
        """By fact, its columns."""
        found: dict[str, list[int]] = {}
        for column, cautions in enumerate(self._shown_cautions):
            for caution, _ in cautions:
                if self._is_general(column, caution):
                    found.setdefault(caution.fact, []).append(column)
        return found

    def _marks(self, column: int, term: str) -> str:
        """The stars, and a mark for each caution."""
        other = self._others[column].get(term)
        pvalue = self._tidy[column].pvalue[term] if other is None else other.pvalue
        marked = [
            one for one, terms in self._shown_cautions[column] if term in terms and not self._is_general(column, one)
        ]
        is_void = any(caution.voids for caution in marked) or (other is not None and np.isnan(pvalue))
        marks = [_VOID] if is_void else ["*" * sum(pvalue < bound for bound in self._style.stars)]
        for caution in marked:
            letters_taken = sum(mark != _VOID for mark in self._marked.values())
            mark = _VOID if caution.voids else ascii_lowercase[letters_taken % 26]
            marks.append(self._marked.setdefault(caution.fact, mark))
        return "".join(dict.fromkeys(marks))

    def _bracket(self, figures: pd.Series, spec: str) -> Cell:
        if (kind := self._style.brackets) == "ci":
            return Cell(f"[{shown(figures['lower'], spec)}, {shown(figures['upper'], spec)}]")
        text = _probability(figures["pvalue"]) if kind == "p" else shown(figures[kind], ".2f" if kind == "t" else spec)
        return Cell(f"({text})", is_aligned=True)

    def _term_rows(self, line: Line) -> Iterator[Row]:
        style, present = self._style, {at: term for at, term in enumerate(line) if term}
        figures = {at: self._tidy[at].loc[term] for at, term in present.items()}
        pairs = ((one["coef"], one["se"]) for one in figures.values())
        spec = number_format(pairs, style.significant) if style.digits is None else f",.{style.digits}f"

        def row(label: str, cells: Mapping[int, Cell]) -> Row:
            return Row(label, [cells.get(at, Cell()) for at in range(len(line))])

        estimates = {
            at: Cell(shown(figures[at]["coef"], spec), self._marks(at, term), True) for at, term in present.items()
        }
        yield row(self._labeller.term(name_of(line)), estimates)
        if style.brackets != "none":
            yield row("", {at: self._bracket(one, spec) for at, one in figures.items()})
        if others := {at: self._others[at][term] for at, term in present.items() if term in self._others[at]}:
            texts = {at: "none" if np.isnan(o.pvalue) else _probability(o.pvalue, o.floor) for at, o in others.items()}
            yield row("", {at: Cell(f"[{text}]", is_aligned=text != "none") for at, text in texts.items()})

    def _effect_rows(self) -> Iterator[Row]:
        rows: dict[object, tuple[str, set[int]]] = {}
        for at, fit in enumerate(self._fits):
            for effect in fit.effects:
                levels, slope = self._labeller.grouping(effect.grouping), effect.variable
                label = f"Slope: {self._labeller.variable(slope)} by {levels}" if slope else f"Effect: {levels}"
                rows.setdefault((frozenset(effect.grouping), slope), (label, set()))[1].add(at)
        for label, having in sorted(rows.values(), key=lambda row: row[0].startswith("Slope")):
            yield Row(label, [Cell("yes" if at in having else "no") for at in range(len(self._fits))])

    def _figures(self, key: str) -> list[Any]:
        return [fit.statistic(key) for fit in self._fits]

    def _statistic_rows(self) -> Iterator[Row]:
        varies = {
            "estimator": not set(self._figures("estimator")) <= {"OLS", "FE"},
            "se_type": len(set(self._figures("se_type"))) > 1,
        }
        usual = [*(key for key, is_shown in varies.items() if is_shown), *_USUAL]
        for key in usual if self._style.stats is None else self._style.stats:
            values: list[Any] = [fit.vcov_type for fit in self._fits] if key == "se_type" else self._figures(key)
            if key.startswith("r2") and self._style.stats is None:  # with instruments it means little
                values = [
                    None if kind == "2SLS" else r2 for r2, kind in zip(values, self._figures("estimator"), strict=True)
                ]
            by_label = {STATISTICS[key]: values}
            if key == "first_stage_f":
                terms = list(dict.fromkeys(term for value in values for term in value or ()))
                labels = [STATISTICS[key] + f", {self._labeller.term(term)}" * (len(terms) > 1) for term in terms]
                by_label = {
                    label: [(value or {}).get(term) for value in values]
                    for label, term in zip(labels, terms, strict=True)
                }
            if key == "j_pvalue":
                names = [fit.overidentification for fit in self._fits]
                by_label = {
                    _OVERIDENTIFICATION[name]: [
                        p if own == name else None for own, p in zip(names, values, strict=True)
                    ]
                    for name in filter(None, names)
                }
            for label, figures in by_label.items():
                cells = [_statistic(key, value) for value in figures]
                if any(cell.text for cell in cells):
                    yield Row(label, cells)

    def _of_columns(self, columns: Iterable[int]) -> str:
        heads = [self._heads[at] for at in sorted(set(columns))]
        named = (head if head.startswith("(") else f"({head})" for head in heads)
        return "" if len(heads) == len(self._heads) else f" in {', '.join(named)}"

    def _grouped(self, texts: Iterable[tuple[int, str]]) -> str:
        columns: dict[str, list[int]] = {}
        for at, text in texts:
            columns.setdefault(text, []).append(at)
        return "; ".join(text + self._of_columns(own) for text, own in columns.items())

    def _notes(self, lines: Sequence[Line]) -> Iterator[str]:
        style = self._style
        errors = self._grouped((at, fit.errors) for at, fit in enumerate(self._fits))
        bracketed = {"ci": f"{100 * style.level:g}% confidence intervals in brackets. ", "none": ""}
        lead = bracketed.get(style.brackets, f"{BRACKETS[style.brackets]} in parentheses. ")
        parts = [
            f"Standard errors in parentheses: {errors}."
            if style.brackets == "se"
            else f"{lead}Standard errors: {errors}."
        ]
        others = [
            (at, self._others[at][term].method)
            for line in lines
            for at, term in enumerate(line)
            if term in self._others[at] and term
        ]
        if others:
            parts.append(
                f"P-values in square brackets{' decide the stars, and' * bool(style.stars)} come from "
                f"{self._grouped(others)}."
            )
        if style.stars:
            parts.append(", ".join(f"{'*' * count} p < {bound:g}" for count, bound in enumerate(style.stars, 1)) + ".")
        yield " ".join(parts)
        for text, columns in self._general_cautions().items():
            where = self._of_columns(columns)
            yield f"I{where[2:]}: {text}" if where else text

    def sheet(self, lines: Sequence[Line], notes: Sequence[str], caption: str | None, label: str | None) -> Sheet:
        shown = ([term for line in lines if (term := line[column])] for column in range(len(self._fits)))
        self._shown_cautions = list(starmap(self._cautions, enumerate(shown)))
        estimates = [row for line in lines for row in self._term_rows(line)]
        sections = [estimates, list(self._effect_rows()), list(self._statistic_rows())]
        remarks = [*map(Cell, self._notes(lines)), *starmap(Cell, self._marked.items()), *map(Cell, notes)]
        outcomes = [self._labeller.variable(fit.outcome) for fit in self._fits]
        return Sheet(outcomes, self._heads, list(filter(None, sections)), remarks, caption, label)


def _statistic(key: str, value: Any) -> Cell:
    if value is None or (key == "r2_within" and np.isnan(value)):
        return Cell()
    if isinstance(value, str | int):
        return Cell(value if isinstance(value, str) else f"{value:,}")
    if key in ("rmse", "outcome_mean"):
        return Cell(shown(value, number_format([(value, np.nan)], 3)))
    return Cell(_probability(value) if key == "j_pvalue" else shown(value, ",.1f" if key.endswith("_f") else ".3f"))
