"""Tables and plots of several results."""

import os
from collections.abc import Mapping, Sequence
from numbers import Integral, Real
from pathlib import PurePath
from typing import TYPE_CHECKING, Any

from panelwise.advice import argument
from panelwise.cautions import check_level
from panelwise.design.terms import INTERCEPT
from panelwise.errors import PanelwiseError, one_of
from panelwise.report.labels import Labeller
from panelwise.report.legible import Text
from panelwise.report.reportable import Reportable, TermTest
from panelwise.report.selection import Patterns, select
from panelwise.report.tables.build import BRACKETS, STATISTICS, Builder, Style
from panelwise.report.tables.pvalues import tests_by_term
from panelwise.results.fits import Results, by_name
from panelwise.results.multiple_tests import MultipleTests
from panelwise.results.table import RegressionTable
from panelwise.results.views import adjusted_tests, reportable, term_test
from panelwise.runtime.seeds import resolve_seed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FORMAT_ALIASES = {"md": "markdown", "tex": "latex", "table": "text"}


def _named(fits: Results) -> tuple[dict[str, Reportable], bool]:
    """And whether the names are the user's."""
    named, are_named = by_name(fits)
    return {name: reportable(fit) for name, fit in named.items()}, are_named


def _as_list(entry: object) -> list[object]:
    return list(entry) if isinstance(entry, list | tuple) else [entry]


def _other_pvalues(fits: Sequence[Reportable], pvalues: object) -> list[dict[str, TermTest]]:
    """For each fit, by term."""
    if isinstance(pvalues, MultipleTests):
        return [
            tests_by_term(fit, own, number)
            for number, (fit, own) in enumerate(zip(fits, adjusted_tests(pvalues, fits), strict=True), 1)
        ]
    entries: Sequence[object] = [None] * len(fits) if pvalues is None else _as_list(pvalues)
    if len(fits) == 1 < len(entries) and None not in entries:
        entries = [entries]
    if len(entries) != len(fits):
        raise PanelwiseError(
            f"pvalues needs one entry for each of the {len(fits)} fits, which may be None; got {len(entries)}."
        )
    return [
        tests_by_term(fit, [] if entry is None else map(term_test, _as_list(entry)), number)
        for number, (fit, entry) in enumerate(zip(fits, entries, strict=True), 1)
    ]


def _style(
    digits: int | None, significant: int, stars: Any, brackets: str | None, level: float, stats: Patterns
) -> Style:
    check_level(level)
    if not all(isinstance(count, Integral) and 0 <= count <= 15 for count in (digits or 0, significant)):
        raise PanelwiseError(f"digits and significant are whole numbers up to 15; got {digits!r} and {significant!r}.")
    bounds = (0.1, 0.05, 0.01) if stars is True else [stars] if isinstance(stars, float) else stars or ()
    if not isinstance(bounds, Sequence) or not all(
        isinstance(bound, Real) and 0 < float(bound) < 1 for bound in bounds
    ):
        raise PanelwiseError(f"{argument('stars')} lists the levels, such as (0.05, 0.01), or is None; got {stars!r}.")
    keys = (
        None
        if stats is None
        else [one_of("Each of stats", key, STATISTICS) for key in ([stats] if isinstance(stats, str) else stats)]
    )
    return Style(
        digits,
        significant,
        sorted(bounds, reverse=True),
        one_of(argument("brackets"), brackets or "none", BRACKETS),
        level,
        keys,
    )


def etable(
    fits: Results,
    format: str | None = None,
    *,
    terms: Patterns = None,
    labels: Mapping[str, str] | None = None,
    digits: int | None = None,
    significant: int = 3,
    keep: Patterns = None,
    drop: Patterns = None,
    order: Patterns = None,
    stars: Sequence[float] | bool | None = (0.1, 0.05, 0.01),
    brackets: str | None = "se",
    level: float = 0.95,
    stats: Patterns = None,
    pvalues: object = None,
    caption: str | None = None,
    label: str | None = None,
    notes: Patterns = None,
    path: str | os.PathLike[str] | None = None,
) -> RegressionTable | Text:
    """Several fits side by side. A term whose p-value cannot be trusted gets a mark and a note, and no stars.

    Args:
        fits: one, a list, a `Fits`, or a dictionary that names the columns.
        format: "text", "markdown", "latex" or "html" returns that text, and not the table.
        terms: these, by their whole names and in this order.
        labels: by column or by term.
        digits: so many decimals everywhere. By default each row has its own.
        significant: the digits of a row's largest figure. Its standard errors get at least two.
        keep, drop, order: parts of terms' names or labels, or regular expressions.
        stars: their levels, or None.
        brackets: what stands under a coefficient: "se", "t", "p", "ci" (at `level`) or None.
        stats: the rows at the foot, from "N", "n_clusters", "r2", "r2_adj", "r2_within", "rmse", "outcome_mean",
            "first_stage_f", "effective_f", "kleibergen_paap_f", "j_pvalue", "estimator" and "se_type".
        pvalues: for each fit None, or its wild bootstraps, worst-case tests, Anderson-Rubin tests or audits. Their
            p-values are printed under their terms, and decide the stars.
        caption, label, notes: plain text. The label is for references to the table.
        path: also write it there, as the suffix says: .tex, .docx, .html, .md or .txt.

    >>> pw.etable([fit, fit.with_vcov("CR2")], "markdown").splitlines()[0]
    '|  | y (1) | y (2) |'
    """
    named, _ = _named(fits)
    results = list(named.values())
    style = _style(digits, significant, stars, brackets, level, stats)
    if isinstance(format, os.PathLike) or (isinstance(format, str) and PurePath(format).suffix):
        format, path = None, format
    kind = format and one_of("format", _FORMAT_ALIASES.get(format, format), ("text", "markdown", "latex", "html"))
    labeller = Labeller(labels, results)
    lines = select(results, labeller, terms, keep, drop, order)
    remarks = [notes] if isinstance(notes, str) else list(notes or ())
    sheet = Builder(named, labeller, _other_pvalues(results, pvalues), style).sheet(lines, remarks, caption, label)
    table = RegressionTable(sheet, tuple(file for fit in results for file in fit.files))
    if path is not None:
        table.save(path)
    return Text(getattr(table, f"to_{kind}")()) if kind else table


def coefplot(
    fits: Results,
    *,
    terms: Patterns = None,
    level: float = 0.95,
    ax: "Axes | None" = None,
    labels: Mapping[str, str] | None = None,
    keep: Patterns = None,
    drop: Patterns = None,
    order: Patterns = None,
) -> "Figure":
    """Each coefficient with its interval, b ± t × se. Terms are chosen and labelled as in `etable`.

    The constant is left out unless it is asked for.

    >>> len(pw.coefplot({"CR1": fit, "CR2": fit.with_vcov("CR2")}).axes)
    1
    """
    from panelwise.report.coefficient_plots import by_term

    named, are_named = _named(fits)
    labeller = Labeller(labels, named.values())
    if not (lines := select(list(named.values()), labeller, terms, keep, drop, order)):
        raise PanelwiseError("There is no coefficient to draw.")
    if terms is None and keep is None:
        lines = [line for line in lines if INTERCEPT not in line] or lines
    return by_term(named, are_named, lines, labeller, level, ax)


def iplot(
    fits: Results,
    *,
    factor: str | None = None,
    level: float = 0.95,
    simultaneous: bool = False,
    labels: Mapping[str, str] | None = None,
    seed: int = 0,
    ax: "Axes | None" = None,
) -> "Figure":
    """The `i()` terms against their levels, with b ± t × se, and the reference at zero.

    Args:
        fits: one, a list, a `Fits`, or a dictionary by name.
        factor: which column's levels, if there are several. By default the first.
        level: of the intervals.
        simultaneous: add bands that cover all of a fit's coefficients at once. `seed` is for their simulation.
        labels: by column.
        ax: where to draw.

    >>> len(pw.iplot(pw.feols("y ~ i(year, x) | firm", data, cluster="state")).axes)
    1
    """
    from panelwise.report.coefficient_plots import by_level

    named, are_named = _named(fits)
    labeller = Labeller(labels, named.values())
    bands = resolve_seed(seed) if simultaneous else None
    return by_level(named, are_named, factor, labeller, level, bands, ax)
