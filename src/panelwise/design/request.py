"""What a fit asks for, and the rows that are complete for it."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from panelwise.advice import PANEL
from panelwise.cautions import Caution, data_doubt, kept_in
from panelwise.design.expressions import Expression
from panelwise.design.factors import bare
from panelwise.design.formula import Formula
from panelwise.design.frames import Table
from panelwise.design.names import Grouping, joined
from panelwise.design.operators import kind_of
from panelwise.design.panel import Panel
from panelwise.design.shifts import PanelRows, shifted
from panelwise.design.subset import Subset
from panelwise.design.terms import Terms
from panelwise.design.values import Check, Use, as_weights, check_column, read_variable
from panelwise.errors import PanelwiseError, listed
from panelwise.io.column_names import find_column
from panelwise.runtime.jit import Array
from panelwise.runtime.threads import each


@dataclass(frozen=True)
class Request:
    terms: Terms
    clusters: tuple[Grouping, ...] = ()
    weights: str | None = None
    frequency: bool = False
    singletons: str = "drop"
    covariance_columns: tuple[str, ...] = ()
    panel: Panel | None = None
    subset: Subset | None = None

    @property
    def name(self) -> str:
        """Tells it from the other models of one call."""
        level = self.subset and self.subset.level_text
        return f"{self.formula.text} [{level}]" if level else self.formula.text

    @property
    def formula(self) -> Formula:
        return self.terms.formula

    @property
    def has_analytic_weights(self) -> bool:
        """Or sampling weights: any that are not frequencies."""
        return self.weights is not None and not self.frequency

    @property
    def other_columns(self) -> list[str]:
        return [*joined(*self.clusters), *([self.weights] if self.weights else []), *self.covariance_columns]

    @property
    def needed_columns(self) -> list[str]:
        """Those in which a row needs a value."""
        return list(dict.fromkeys([*self.formula.columns, *self.other_columns]))

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.needed_columns, *(self.subset.columns if self.subset else ())]))

    @property
    def ids(self) -> set[str]:
        """The columns that are labels, and not numbers."""
        return self.formula.ids.union(*self.clusters, [self.panel.unit] if self.panel and self.panel.unit else [])


@dataclass(frozen=True)
class RowCounts:
    """Where the input's rows went."""

    input_rows: int
    missing: int
    missing_by_column: dict[str, int]
    zero_weight: int
    outside: int = 0
    """Of the subset."""
    singleton_rounds: tuple[int, ...] = ()

    @property
    def complete(self) -> int:
        return self.input_rows - self.outside - self.missing - self.zero_weight

    @property
    def singletons(self) -> int:
        return sum(self.singleton_rounds)

    def require_rows(self, dropping_singletons: bool) -> None:
        dropped = self.singletons if dropping_singletons else 0
        if self.input_rows == 0:
            raise PanelwiseError("The data have no rows.")
        if self.complete == dropped:
            causes = {
                "are outside the subset": self.outside,
                f"have a missing value (in {listed(self.missing_by_column)})": self.missing,
                "have weight zero": self.zero_weight,
                "are singletons, alone in a level of a fixed effect": dropped,
            }
            reasons = "; ".join(f"{count:,} {cause}" for cause, count in causes.items() if count)
            raise PanelwiseError(f"No rows are left of {self.input_rows:,}: {reasons}.")


class InputColumns:
    """The columns that some models read, each fetched, shifted and checked once."""

    def __init__(self, table: Table, requests: Sequence[Request], names: Sequence[str] | None = None) -> None:
        self.table = table
        wanted: list[str] = []
        for request in requests:
            wanted += _stored_columns(request, request.columns if names is None else names)
        for name in wanted:
            find_column(name, table.columns)
        self.columns = table.fetch(wanted or table.columns[:1], set().union(*(request.ids for request in requests)))
        self.index, self.attrs = self.columns.index, self.columns.attrs
        self._checks: dict[str, Check] = {}
        self.panel_rows: PanelRows | None = None
        self.cautions: dict[str, list[Caution]] = {}
        """Those that came with each lag, lead or difference."""

    def name_row(self, position: int) -> str:
        return self.table.name_row(position, self.index)

    def add_shifts(self, request: Request, names: Sequence[str], known_periods: pd.Index | None = None) -> None:
        formula = request.formula
        for name in names:
            if name in formula.shifts and name not in self.columns.arrays:
                assert request.panel is not None
                self.add_shifts(request, formula.columns_in(formula.shifts[name].code), known_periods)
                self.panel_rows = self.panel_rows or PanelRows(self.columns, request.panel, known_periods)
                inner = (self.cautions.get(one, ()) for one in formula.columns_in(formula.shifts[name].code))
                self.cautions[name] = [*self.panel_rows.cautions, *chain(*inner)]
                with kept_in(self.cautions[name]):
                    column = shifted(formula, name, self.columns, self.panel_rows, self.name_row)
                self.columns.arrays[name] = bare(column)

    def checks(self, names: Sequence[str]) -> dict[str, Check]:
        new = [name for name in names if name not in self._checks]
        self._checks.update(
            zip(new, each(check_column, [self.columns.arrays[name] for name in new], len(self.index) // 2), strict=True)
        )
        return {name: self._checks[name] for name in names}


def _stored_columns(request: Request, names: Sequence[str]) -> list[str]:
    formula, found = request.formula, []
    for name in names:
        if name not in formula.shifts:
            found.append(name)
        elif request.panel is None:
            raise PanelwiseError(f"{name} needs the panel's ids: give {PANEL}.")
        else:
            found += [*request.panel.columns, *_stored_columns(request, formula.columns_in(formula.shifts[name].code))]
    return found


class CompleteRows:
    """The rows with nothing missing and a positive weight, as a mask: no column is copied."""

    def __init__(self, source: InputColumns, request: Request, names: Sequence[str] | None = None) -> None:
        names = request.needed_columns if names is None else names
        source.add_shifts(request, names)
        self.source, self.terms, checks = source, request.terms, source.checks(names)
        self.cautions = list(dict.fromkeys(chain(*(source.cautions.get(name, ()) for name in names))))
        self._is_frequency = request.frequency
        self.clean = {name for name, check in checks.items() if check.is_clean}
        """The float64 columns that need no further check where they are not missing."""
        tolerant = request.terms.tolerant_columns - set(request.other_columns)
        gaps = {name: check.gaps for name, check in checks.items() if check.gaps is not None and name not in tolerant}
        self.mask: Array | None = ~np.logical_or.reduce(list(gaps.values())) if gaps else None
        rows = inside = len(source.index)
        if request.subset:
            with kept_in(self.cautions):
                chosen = request.subset.rows(source.columns, source.name_row)
            gaps = {name: gap & chosen for name, gap in gaps.items()}
            inside = int(np.count_nonzero(chosen))
            self._drop(~chosen)
        self.cautions += self._units_without_event_time(request, gaps)
        for expression in request.terms.expressions.values():
            if expression.sees_gaps and set(request.formula.columns_in(expression.code)) <= set(names) and self.count:
                gaps[expression.typed] = np.zeros(len(source.index), bool)
                with kept_in(self.cautions):
                    gaps[expression.typed][self.positions] = expression.gaps(self.variables(self.mask, [expression]))
                self._drop(gaps[expression.typed])
        complete = self.count
        self.weights: Array | None = None
        """One for each input row, used or not."""
        if request.weights is not None:
            self.weights = as_weights(source.columns, request.weights, self.mask, request.frequency, source.name_row)
            self._drop(self.weights == 0)
        by_column = {name: count for name, gap in gaps.items() if (count := int(np.count_nonzero(gap)))}
        self.row_counts = RowCounts(rows, inside - complete, by_column, complete - self.count, rows - inside)

    def _units_without_event_time(self, request: Request, gaps: dict[str, Array]) -> list[Caution]:
        """Units that are never treated have no event time, and so leave an event study without its controls."""
        formula, arrays = request.formula, self.source.columns.arrays
        factors = [code for code in self.terms.expressions if code.startswith(("_i(", "C("))]
        ids = [name for name in joined(*formula.fixed_effects, *request.clusters) if name in arrays]
        for name in formula.columns_in(*factors):
            if name not in gaps or name in formula.shifts or kind_of(arrays[name]) == "text" or not self.count:
                continue
            lost = gaps[name] & (sum(gaps.values()) == 1)
            for unit in ids if lost.any() else ():
                column = self.source.columns[unit]
                if unit != name and column[lost].isin(column[self.mask].unique()).mean() < 0.5:
                    fact = f"Whole levels of {unit} are dropped, because {name} is missing in all their rows."
                    advice = (
                        "If those are never treated, the estimates have lost their controls. Give them a value, and "
                        f"make it a reference, as in i({name}.fillna(-1000), ref=[-1, -1000])."
                    )
                    return [data_doubt(fact, advice)]
        return []

    def _drop(self, flags: Array) -> None:
        if flags.any():
            self.mask = ~flags if self.mask is None else self.mask & ~flags

    @property
    def count(self) -> int:
        return len(self.source.index) if self.mask is None else int(np.count_nonzero(self.mask))

    @property
    def positions(self) -> Array:
        return np.arange(self.count) if self.mask is None else np.flatnonzero(self.mask)

    def copies(self, keep: Array | None) -> Array | None:
        """The frequency weights of the rows in `keep`."""
        if self.weights is None or not self._is_frequency:
            return None
        return self.weights if keep is None else self.weights[keep]

    def variables(
        self, keep: Array | None, expressions: Iterable[Expression] | None = None, uncopied: Collection[str] = ()
    ) -> dict[str, Any]:
        """The columns that the expressions name, by alias, checked and converted for the rows in `keep`.

        Those of the `uncopied` aliases that are plain numbers cover all rows instead.
        """
        terms = self.terms
        chosen = terms.expressions.values() if expressions is None else expressions
        aliases = list(dict.fromkeys(alias for expression in chosen for alias in expression.names))

        def convert(alias: str) -> Any:
            name = terms.formula.variables[alias].column
            values, use = self.source.columns.arrays[name], terms.use_of(alias)
            is_whole = isinstance(values, np.ndarray) and values.dtype.kind in "biu"
            if is_whole and use is not Use.LABEL:
                values = values.astype(float)
            if is_whole or name in self.clean:
                return (
                    values if keep is None or (alias in uncopied and values.dtype == float) else values.compress(keep)
                )
            return read_variable(self.source.columns[name], keep, use, self.source.name_row, self.mask)

        return dict(zip(aliases, each(convert, aliases, len(self.source.index) // 4), strict=True))
