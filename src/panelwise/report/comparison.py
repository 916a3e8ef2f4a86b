"""Several results in one table. maketables lays it out; the text in it is escaped here, for each format."""

from collections.abc import Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import pandas as pd

from panelwise.report import document
from panelwise.report.document import Document, Grid, Printable
from panelwise.report.labels import variable_label, with_value_labels

_STATISTICS = {
    "estimator": "Estimator",
    "se_type": "Standard errors",
    "N": "Observations",
    "n_clusters": "Clusters",
    "r2": "R²",
    "r2_within": "Within R²",
    "j_pvalue": "Hansen's J, p",
}
_NOTE = "Standard errors in parentheses. * p < 0.1, ** p < 0.05, *** p < 0.01."


def term_label(fit: Any, term: str) -> str:
    return variable_label(term, fit._attrs) or with_value_labels(term, fit._attrs)


def _statistic(value: Any) -> str:
    if isinstance(value, str | int):
        return f"{value:,}" if isinstance(value, int) else value
    return "-" if value is None or pd.isna(value) else f"{value:.3f}"


def _cell_format(fits: Sequence[Any], digits: int) -> str:
    """Enough decimals that no standard error prints as zero."""
    smallest = pd.concat([fit.se() for fit in fits]).min()
    while digits < 8 and smallest < 10.0 ** (1 - digits) / 2:
        digits += 1
    spec = "3e" if smallest < 1e-8 else f"{digits}f"
    return f"b:.{spec}* \n (se:.{spec})"


@dataclass(frozen=True, repr=False)
class Table(Printable):
    """A side-by-side table. It prints as text, and shows as HTML in a notebook."""

    _grid: Grid

    def _document(self) -> Document:
        return [self._grid, _NOTE]

    def to_text(self) -> str:
        return self.summary()

    def to_markdown(self) -> str:
        return document.to_markdown(self._document())

    def to_latex(self) -> str:
        """A tabular that needs the booktabs package."""
        return document.to_latex(self._document())

    def to_html(self) -> str:
        return document.to_html(self._document())


def compare(
    fits: Sequence[Any], heads: Sequence[str], terms: Sequence[str], labels: dict[str, str], digits: int | None
) -> Table:
    from maketables import ETable

    # maketables rewrites names that look like interactions or dummies, so it sees only neutral ones.
    keys = {term: f"term{at}" for at, term in enumerate(terms)}
    names = {keys[t]: labels.get(t) or next(term_label(fit, t) for fit in fits if t in fit.coef()) for t in terms}
    stand_ins = [
        SimpleNamespace(__maketables_coef_table__=table[table.index.isin(terms)].rename(index=keys))
        for table in (fit.__maketables_coef_table__ for fit in fits)
    ]
    cell = _cell_format(fits, 3) if digits is None else f"b:.{digits}f* \n (se:.{digits}f)"
    laid_out = ETable(
        stand_ins, coef_fmt=cell, model_stats=["N"], signif_code=[0.01, 0.05, 0.1], labels={}
    ).df.droplevel(0)
    rows = [["", *(labels.get(name := fit.__maketables_depvar__) or term_label(fit, name) for fit in fits)]]
    for key, name in names.items():
        cells = [[part.strip() for part in str(text).partition("\n")[::2]] for text in laid_out.loc[key]]
        rows += [[name, *(top for top, _ in cells)], ["", *(bottom for _, bottom in cells)]]
    for effect in dict.fromkeys(name for fit in fits for name in fit._effect_names):
        rows.append(
            [f"Effect: {labels.get(effect, effect)}", *("yes" if effect in fit._effect_names else "-" for fit in fits)]
        )
    statistics = (
        [label, *(_statistic(fit.__maketables_stat__(key)) for fit in fits)] for key, label in _STATISTICS.items()
    )
    return Table(Grid(["", *heads], rows + [row for row in statistics if set(row[1:]) != {"-"}]))
