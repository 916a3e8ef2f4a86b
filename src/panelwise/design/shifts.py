"""Lags, leads and differences, by the calendar: a gap gives a missing value."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from panelwise.cautions import warn
from panelwise.design.algebra import canonical
from panelwise.design.calendar import Calendar
from panelwise.design.factors import Factor, bare, encode
from panelwise.design.formula import Formula
from panelwise.design.panel import Panel
from panelwise.design.spellings import id_doubts
from panelwise.design.terms import expression_of
from panelwise.design.time_labels import stated_order
from panelwise.design.values import RowNamer, Use, missing_rows, read_variable
from panelwise.errors import PanelwiseError, listed
from panelwise.runtime.jit import Array, Codes, Longs, OutCodes, kernel


@kernel
def _fill_cells(units: Codes, periods: Codes, rows: Codes, n_periods: int, table: OutCodes) -> int:
    """Returns a row whose cell was taken, or -1."""
    for at in range(len(units)):
        cell = np.int64(units[at]) * n_periods + periods[at]
        if table[cell] >= 0:
            return at
        table[cell] = rows[at]
    return -1


@kernel
def _look_back(units: Codes, periods: Codes, rows: Codes, earlier: Longs, table: Codes, out: OutCodes) -> None:
    for at in range(len(units)):
        if earlier[periods[at]] >= 0:
            out[rows[at]] = table[np.int64(units[at]) * len(earlier) + earlier[periods[at]]]


class PanelRows:
    """Where each unit and period is."""

    def __init__(self, frame: Mapping[str, pd.Series], panel: Panel, known: Calendar | None = None) -> None:
        self._n_rows = len(frame[panel.time])
        gaps = [gap for name in panel.columns if (gap := missing_rows(frame[name])) is not None]
        placed = ~np.logical_or.reduce(gaps) if gaps else slice(None)
        self._rows = np.arange(self._n_rows, dtype=np.int32)[placed]
        if not len(self._rows):
            raise PanelwiseError(f"No rows are left: none has both of the panel's ids, {listed(panel.columns)}.")
        time = encode(frame[panel.time][placed])
        self._unit = unit = encode(frame[panel.unit][placed]) if panel.unit else Factor.constant(len(self._rows))
        self._is_new = known is not None
        self.calendar = (
            known.for_new_rows(time) if known else Calendar.of(panel, time, unit, stated_order(frame[panel.time].dtype))
        )
        self.cautions = id_doubts(panel.unit, bare(frame[panel.unit][placed]), unit) if panel.unit else []
        self.cautions += self.calendar.cautions
        self._steps = np.unique(self.calendar.steps)
        self._periods, n_periods = self.calendar.periods_of(time), len(self._steps)
        self._cells: Array | pd.Index
        if unit.size * n_periods <= 16 * self._n_rows:
            self._cells = np.full(unit.size * n_periods, -1, np.int32)
            twice = _fill_cells(unit.codes, self._periods, self._rows, n_periods, self._cells)
        else:
            self._cells = pd.Index(unit.codes.astype(np.int64) * n_periods + self._periods)
            twice = -1 if self._cells.is_unique else int(self._cells.duplicated().argmax())
        if twice >= 0:
            raise self.calendar.duplicate_error(unit, time, twice, "A lag, lead or difference")

    def earlier(self, steps: int, name: str) -> Array:
        """For each row, that of the same unit `steps` periods before; -1 if there is none."""
        period = pd.Index(self._steps).get_indexer(self._steps - steps).astype(np.int64)
        out = np.full(self._n_rows, -1, np.int32)
        if isinstance(self._cells, pd.Index):
            wanted = period[self._periods]
            found = self._cells.get_indexer(
                np.where(wanted < 0, -1, self._unit.codes.astype(np.int64) * len(period) + wanted)
            )
            out[self._rows] = np.where(found < 0, -1, self._rows[found])
        else:
            _look_back(self._unit.codes, self._periods, self._rows, period, self._cells, out)
        if not self._is_new:
            self._check_neighbours(int(np.count_nonzero(out >= 0)), abs(steps), name)
        return out

    def _check_neighbours(self, found: int, distance: int, name: str) -> None:
        possible = int(np.maximum(self._unit.counts - distance, 0).sum())
        if not found and not possible:
            time = self.calendar.panel.time
            raise PanelwiseError(f"No rows are left: for {name}, no unit has {distance + 1} periods of {time!r}.")
        for caution in self.calendar.neighbour_cautions(found, possible, name, distance):
            if not found:
                raise PanelwiseError(f"No rows are left. {caution}")
            warn(caution)


def _source(formula: Formula, name: str, frame: Mapping[str, pd.Series], name_row: RowNamer) -> pd.Series:
    """What is shifted, in every row. Where an expression is not a number, it is infinite: NaN means missing."""
    shift, typed = formula.shifts[name], formula.as_typed(formula.shifts[name].code)
    expression = expression_of(formula, canonical(shift.code, typed), typed)
    if expression.is_column and not shift.is_difference:
        return frame[formula.variables[shift.code].column]
    if not expression.is_rowwise:
        raise PanelwiseError(f"In {name}, {typed} depends on other rows. Compute it as a column, or shift first.")
    columns = {alias: frame[formula.variables[alias].column] for alias in expression.names}
    gaps = [] if expression.sees_gaps else [gap for gap in map(missing_rows, columns.values()) if gap is not None]
    keep = ~np.logical_or.reduce(gaps) if gaps else None
    variables = {
        alias: read_variable(
            column,
            keep,
            Use.LABEL if formula.variables[alias].verbatim else Use.NUMBER if expression.is_column else Use.OPERAND,
            name_row,
            keep,
        )
        for alias, column in columns.items()
    }
    value = expression.evaluate(variables)
    if not isinstance(value, np.ndarray):
        raise PanelwiseError(f"In {name}, {typed} must be one column of numbers. For dummies, write C(l(x, 1)).")
    is_gap = expression.gaps(variables) if expression.sees_gaps else False
    out = np.full(len(next(iter(columns.values()))), np.nan)
    out[slice(None) if keep is None else keep] = np.where(np.isnan(value) & np.logical_not(is_gap), np.inf, value)
    return pd.Series(out, copy=False)


def shifted(
    formula: Formula, name: str, frame: Mapping[str, pd.Series], rows: PanelRows, name_row: RowNamer
) -> pd.Series:
    shift, source = formula.shifts[name], _source(formula, name, frame, name_row)
    earlier = rows.earlier(shift.steps, name)
    if source.dtype != np.float64:
        exact = source.convert_dtypes() if source.dtype.kind in "biu" else source
        return pd.Series(exact.array.take(earlier, allow_fill=True), name=name)
    now = source.to_numpy()
    before = np.append(now, np.nan).take(earlier)
    if shift.is_difference:
        with np.errstate(invalid="ignore"):
            before = np.where(np.isinf(now) & np.isinf(before), np.inf, now - before)
    return pd.Series(before, name=name, copy=False)
