"""The rows under the estimates: what each model holds, its statistics, and the user's own rows."""

from collections.abc import Iterator, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from panelwise.report.labels import Labeller
from panelwise.report.reportable import OwnEntry, Reportable
from panelwise.report.tables.sheet import Cell, Row, number_format, probability_shown, shown
from panelwise.report.tables.style import STATISTICS, Style
from panelwise.report.tables.table_notes import TableNotes

_USUAL = ("N", "n_clusters", "n_periods", "first_stage_f", "j_pvalue", "r2", "r2_within")
_ANSWERS = ("No", "Yes")
_OVERIDENTIFICATION = {"Hansen J": "Hansen's J, p", "Sargan": "Sargan's test, p"}


def model_rows(fits: Sequence[Reportable], labeller: Labeller) -> Iterator[Row]:
    """The effects, the weights and the subset."""

    def row(label: str, texts: Sequence[str]) -> Row:
        return Row(label, [Cell(text if fit.is_fit else "") for fit, text in zip(fits, texts, strict=True)])

    effects: dict[tuple[object, str | None], tuple[str, set[int]]] = {}
    for at, fit in enumerate(fits):
        for effect in fit.fixed_effects:
            levels, slope = labeller.grouping(effect.grouping), effect.variable
            label = (
                f"Slope: {labeller.variable(slope)} by {levels}"
                if slope
                else f"{labeller.grouping(effect.grouping, capitals=True)} FE"
            )
            effects.setdefault((frozenset(effect.grouping), slope), (label, set()))[1].add(at)
    for _, (label, having) in sorted(effects.items(), key=lambda item: item[0][1] is not None):
        yield row(label, [_ANSWERS[at in having] for at in range(len(fits))])
    for weights in dict.fromkeys(filter(None, (fit.weights for fit in fits))):
        yield row(f"Weighted by {labeller.variable(weights)}", [_ANSWERS[fit.weights == weights] for fit in fits])
    if any(fit.subset for fit in fits):
        yield row("Sample", [labeller.variable(fit.subset) or "all" for fit in fits])


def _statistic(key: str, value: Any) -> Cell:
    if value is None or (key == "r2_within" and np.isnan(value)):
        return Cell()
    if isinstance(value, str | int):
        return Cell(value if isinstance(value, str) else f"{value:,}")
    if key in ("rmse", "outcome_mean"):
        return Cell(shown(value, number_format([(value, np.nan)], 3)))
    return Cell(
        probability_shown(value) if key == "j_pvalue" else shown(value, ",.1f" if key.endswith("_f") else ".3f")
    )


def _figures(key: str, fits: Sequence[Reportable], labeller: Labeller, is_asked: bool) -> dict[str, list[Any]]:
    """By the row's label. Some statistics take several rows."""
    label, values = STATISTICS[key], list[Any]([fit.statistic(key) for fit in fits])
    if key == "se_type":
        return {label: [fit.vcov_type.replace("hansen", "Hansen") for fit in fits]}
    if key.startswith("r2") and not is_asked:  # With instruments it means little.
        return {label: [None if fit.estimator == "2SLS" else r2 for r2, fit in zip(values, fits, strict=True)]}
    if key == "n_clusters" and any(len(fit.clusters) > 1 for fit in fits):
        names = dict.fromkeys(name for fit in fits for name in fit.clusters)
        return {f"{label}: {labeller.cluster(name)}": [fit.clusters.get(name) for fit in fits] for name in names}
    if key == "first_stage_f":
        terms = list(dict.fromkeys(term for value in values for term in value or ()))
        labels = [f"{label}, {labeller.term(term)}" if len(terms) > 1 else label for term in terms]
        return {own: [(value or {}).get(term) for value in values] for own, term in zip(labels, terms, strict=True)}
    if key == "j_pvalue":
        tests = [fit.overidentification for fit in fits]
        return {
            _OVERIDENTIFICATION[name]: [p if own == name else None for own, p in zip(tests, values, strict=True)]
            for name in filter(None, tests)
        }
    return {label: values}


def statistic_rows(fits: Sequence[Reportable], labeller: Labeller, style: Style) -> Iterator[Row]:
    varies = {
        "estimator": not {fit.estimator for fit in fits} <= {"OLS", "FE", ""},
        "se_type": len({fit.statistic("se_type") for fit in fits if fit.is_fit}) > 1,
    }
    usual = [*(key for key, is_shown in varies.items() if is_shown), *_USUAL]
    for key in usual if style.stats is None else style.stats:
        for label, figures in _figures(key, fits, labeller, style.stats is not None).items():
            cells = [_statistic(key, value) for value in figures]
            if any(cell.text for cell in cells):
                yield Row(labeller.own_label(label) or label, cells)


def own_rows(label: str, entries: Sequence[OwnEntry], style: Style, notes: TableNotes) -> Iterator[Row]:
    def sizes(entry: OwnEntry) -> tuple[float, float]:
        if isinstance(entry.value, tuple):
            return max(map(abs, entry.value)), np.nan
        is_measure = isinstance(entry.value, Real) and not isinstance(entry.value, Integral)
        return entry.value if is_measure else np.nan, np.nan if entry.se is None else entry.se

    def cell(entry: OwnEntry, spec: str) -> Cell:
        value = entry.value
        if value is None and entry.pvalue is not None:
            return Cell(probability_shown(entry.pvalue, entry.floor), notes.marks(None, entry.cautions), True)
        if value is None or isinstance(value, str):
            return Cell(value.strip().capitalize() if value and value.strip().capitalize() in _ANSWERS else value or "")
        if isinstance(value, tuple):
            return Cell(f"[{shown(value[0], spec)}, {shown(value[1], spec)}]", notes.marks(None, entry.cautions))
        if isinstance(value, bool):
            return Cell(_ANSWERS[value])
        if isinstance(value, Integral):
            return Cell(shown(int(value), ",.0f"))
        return Cell(shown(value, spec), notes.marks(entry.pvalue, entry.cautions), True)

    pairs = list(zip(entries, style.formats_of(list(map(sizes, entries))), strict=True))
    yield Row(label, [cell(entry, spec) for entry, spec in pairs])
    if any(entry.se is not None for entry in entries):
        yield Row("", [Cell() if one.se is None else Cell(f"({shown(one.se, spec)})", "", True) for one, spec in pairs])
