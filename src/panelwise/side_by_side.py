"""Tables and plots of several results."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from numbers import Integral
from pathlib import PurePath
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from panelwise.advice import argument
from panelwise.design.terms import INTERCEPT
from panelwise.errors import PanelwiseError, one_of
from panelwise.report.labels import Labeller
from panelwise.report.legible import Text
from panelwise.report.reportable import OwnEntry, Reportable, TermTest
from panelwise.report.selection import Patterns, select
from panelwise.report.tables.build import TablePanel, build_sheet, tests_by_term
from panelwise.report.tables.plain import marked
from panelwise.report.tables.sheet import Cell
from panelwise.report.tables.style import Style
from panelwise.results.fits import Fits, by_name
from panelwise.results.multiple_tests import MultipleTests
from panelwise.results.table import RegressionTable
from panelwise.results.views import adjusted_tests, own_entries, reportable, term_test
from panelwise.runtime.seeds import batches, resolve_seed

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FORMAT_ALIASES = {"md": "markdown", "tex": "latex", "table": "text"}


def _named(fits: object) -> tuple[dict[str, Reportable], bool]:
    """And whether the names are the user's."""
    named, are_named = by_name(fits)
    return {name: reportable(fit) for name, fit in named.items()}, are_named


def _as_list(entry: object) -> list[Any]:
    return list(entry) if isinstance(entry, list | tuple) else [entry]


def _by_panel(fits: object) -> dict[str, dict[str, Reportable]]:
    """A dictionary of lists names the panels. A table without them has one, with no title."""
    is_named = isinstance(fits, Mapping) and not isinstance(fits, Fits) and bool(fits)
    if not is_named or not all(
        isinstance(one, list | tuple | Mapping) for one in cast(Mapping[str, object], fits).values()
    ):
        return {"": _named(fits)[0]}
    panels = {str(title): _named(own)[0] for title, own in cast(Mapping[str, object], fits).items()}
    if len({tuple(own) for own in panels.values()}) > 1:
        raise PanelwiseError("Every panel needs the same columns: as many models, under the same names.")
    return panels


def _by_fit(fits: Sequence[Reportable], pvalues: object) -> list[list[TermTest]]:
    if isinstance(pvalues, MultipleTests):
        return adjusted_tests(pvalues, fits)
    entries = [None] * len(fits) if pvalues is None else _as_list(pvalues)
    if len(entries) != len(fits):
        raise PanelwiseError(
            f"pvalues needs one entry for each of the {len(fits)} fits, which may be None; got {len(entries)}."
        )
    return [[term_test(one) for one in _as_list(entry) if one is not None] for entry in entries]


def _by_row(fits: Sequence[Reportable], pvalues: object) -> list[list[TermTest]]:
    """Each entry is a row for all the fits, or one test, which goes to the only fit that has its estimate."""

    def row(entry: object) -> list[list[TermTest]]:
        if entry is None or isinstance(entry, MultipleTests) or (isinstance(entry, list | tuple) and len(fits) > 1):
            return _by_fit(fits, entry)
        tests = [term_test(one) for one in _as_list(entry)]
        has_it = [len(fits) == 1 or tests[0].estimate in fit.sampling.coef for fit in fits]
        if sum(has_it) != 1:
            raise PanelwiseError("It is not clear which fit a p-value belongs to.")
        return [tests * own for own in has_it]

    return [list(chain(*own)) for own in zip(*map(row, _as_list(pvalues)), strict=True)] or [[] for _ in fits]


def _other_pvalues(fits: Sequence[Reportable], pvalues: object) -> list[dict[str, list[TermTest]]]:
    """For each fit, by term. The list has an entry for each fit or, failing that, for each row."""
    errors = []
    for reading in (_by_fit, _by_row):
        try:
            return list(map(tests_by_term, fits, reading(fits, pvalues), range(1, len(fits) + 1)))
        except PanelwiseError as error:
            errors.append(error)
    raise errors[len(fits) == 1]


def _own_rows(rows: Mapping[str, object] | None, count: int) -> dict[str, list[OwnEntry]]:
    if not isinstance(rows or {}, Mapping):
        raise PanelwiseError("rows is a dictionary from each label to its entries, as in {'Controls': ['no', 'yes']}.")
    found: dict[str, list[OwnEntry]] = {}
    for label, given in (rows or {}).items():
        is_pair = isinstance(given, tuple) and count == 1 and len(given) == 2
        is_each = isinstance(given, list | tuple | np.ndarray | pd.Series) and not is_pair
        entries = list(cast(Iterable[object], given)) if is_each else [given] * count
        if len(entries) != count:
            raise PanelwiseError(f"The row {label!r} has {len(entries)} entries, and the table has {count} columns.")
        found |= own_entries(str(label), entries)
    return found


def _groups(groups: Mapping[str, int] | Sequence[str | None] | None, count: int) -> list[str]:
    """By column."""
    if isinstance(groups, Mapping) and all(isinstance(span, Integral) for span in groups.values()):
        groups = [name for name, span in groups.items() for _ in range(span)]
    if groups is not None and (not isinstance(groups, list | tuple) or len(groups) != count):
        raise PanelwiseError(
            f"{argument('groups', 'group')} must cover the {count} columns, as in {{'Men': 2, 'Women': 2}}, or give "
            "one heading for each."
        )
    return [str(name or "") for name in groups or [""] * count]


def etable(
    fits: object,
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
    rows: Mapping[str, object] | None = None,
    groups: Mapping[str, int] | Sequence[str | None] | None = None,
    legend: str | None = None,
    notes_in_caption: bool = False,
    path: str | os.PathLike[str] | None = None,
    cautions: bool = True,
) -> RegressionTable | Text:
    """Several fits side by side. A term whose p-value cannot be trusted gets a mark and a note, and no stars.

    Args:
        fits: one, a list, a `Fits`, or a dictionary that names the columns. A delta, a bootstrap or a frame with `coef`
            and `se` can be a column too. A dictionary of lists makes a panel of each.
        format: "text", "markdown", "latex" or "html" returns that text, and not the table.
        terms: these, by their whole names and in this order.
        labels: by column or by term.
        digits: so many decimals everywhere. By default they follow the size of each estimate.
        significant: the digits of the larger of an estimate and its standard error. The latter gets at least two.
        keep, drop, order: parts of terms' names or labels, or regular expressions.
        stars: their levels, or None.
        brackets: what stands under a coefficient: "se", "t", "p", "ci" (at `level`) or None.
        stats: the rows at the foot, from "N", "n_clusters", "n_periods", "r2", "r2_adj", "r2_within", "rmse",
        "outcome_mean",
            "first_stage_f", "effective_f", "kleibergen_paap_f", "j_pvalue", "estimator" and "se_type".
        pvalues: for each fit None, or its wild bootstraps, audits or other tests of a term; or one `multiple_tests`.
            A list of such entries gives several rows. They stand under their terms, and the first decides the stars.
        caption, label, notes: plain text, in which `latex` can mark parts. The label is for references to the table.
        rows: your own, by label, with an entry for each column: text, a number, a test, a delta or a bootstrap.
        groups: headings over the columns, each with how many it covers.
        legend: your own words for the note on the errors and the stars. The cautions stay.
        notes_in_caption: put all the notes at the end of the caption.
        path: also write it there, as the suffix says: .tex, .docx, .html, .md or .txt.
        cautions: False leaves them out, and raises them as one warning. A † stays.

    >>> pw.etable([fit, fit.with_vcov("CR2")], "markdown").splitlines()[0]
    '|  | y (1) | y (2) |'
    """
    by_panel, style = _by_panel(fits), Style.checked(digits, significant, stars, brackets, level, stats)
    style = replace(style, shows_cautions=cautions)
    heads = list(next(iter(by_panel.values())))
    results = [fit for own in by_panel.values() for fit in own.values()]
    if isinstance(format, os.PathLike) or (isinstance(format, str) and PurePath(format).suffix):
        format, path = None, format
    kind = format and one_of("format", _FORMAT_ALIASES.get(format, format), ("text", "markdown", "latex", "html"))
    labeller, others = Labeller(labels, results), _other_pvalues(results, pvalues)
    lines, panels = select(results, labeller, terms, keep, drop, order), []
    for title, span in zip(by_panel, batches(len(results), len(heads)), strict=True):
        panels.append(TablePanel(title, results[span], others[span], [line[span] for line in lines if any(line[span])]))
    sheet = build_sheet(panels, heads, _own_rows(rows, len(heads)), labeller, style)
    remarks = [*(sheet.notes[:1] if legend is None else [Cell(legend)]), *sheet.notes[1:]]
    remarks = [
        note for note in (*remarks, *map(Cell, _as_list(notes) if isinstance(notes, str) else notes or ())) if note.text
    ]
    if notes_in_caption:
        caption = " ".join([*([caption.removesuffix(".") + "."] if caption else []), *map(marked, remarks)])
        remarks = []
    sheet = replace(sheet, groups=_groups(groups, len(heads)), notes=remarks, caption=caption, label=label)
    table = RegressionTable(sheet, tuple(file for fit in results for file in fit.files))
    if path is not None:
        table.save(path)
    return Text(getattr(table, f"to_{kind}")()) if kind else table


def coefplot(
    fits: object,
    *,
    terms: Patterns = None,
    level: float = 0.95,
    ax: "Axes | None" = None,
    labels: Mapping[str, str] | None = None,
    keep: Patterns = None,
    drop: Patterns = None,
    order: Patterns = None,
    notes: bool = True,
    cautions: bool = True,
) -> "Figure":
    """Each coefficient with its interval, b ± t × se. Terms are chosen and labelled as in `etable`.

    The constant is left out unless it is asked for. `notes` and `cautions` are as in `iplot`.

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
    return by_term(named, are_named, lines, labeller, level, ax, notes, cautions)


def iplot(
    fits: object,
    *,
    factor: str | None = None,
    level: float = 0.95,
    simultaneous: bool = False,
    labels: Mapping[str, str] | None = None,
    seed: int = 0,
    ax: "Axes | None" = None,
    window: tuple[Any, Any] | None = None,
    treatment: object = True,
    notes: bool = True,
    cautions: bool = True,
) -> "Figure":
    """The `i()` terms, or the effects of `staggered`, against their levels, with b ± t × se and the reference at zero.

    Args:
        fits: one, a list, a `Fits`, or a dictionary by name.
        factor: which column's levels, if there are several. By default the first.
        level: of the intervals.
        simultaneous: add bands that cover all of a fit's coefficients at once. `seed` is for their simulation.
        labels: by column.
        ax: where to draw.
        window: the first and the last level to draw.
        treatment: the first treated level, before which a line is drawn; False for none. By default that is level 0,
            where the levels run from below zero.
        notes: False leaves them out of the image. The figure's `notes` has them either way, for a caption.
        cautions: False leaves them out of the notes, and raises them as one warning. A dotted interval stays dotted.

    >>> len(pw.iplot(pw.feols("y ~ i(year, x) | firm", data, cluster="state")).axes)
    1
    """
    from panelwise.report.level_plot import LevelOptions, by_level

    named, are_named = _named(fits)
    labeller = Labeller(labels, named.values())
    options = LevelOptions(
        factor, level, resolve_seed(seed) if simultaneous else None, window, treatment, notes, cautions
    )
    return by_level(named, are_named, labeller, options, ax)
