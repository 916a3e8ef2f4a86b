"""A panel's two ids, and its periods as whole steps on the calendar."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from panelwise.advice import PANEL, Way
from panelwise.cautions import data_doubt, muted, warn
from panelwise.design.factors import Factor
from panelwise.errors import PanelwiseError
from panelwise.io.column_names import find_column
from panelwise.runtime.jit import Array

PanelIds = Sequence[str | None] | str | None
_SUB_YEAR = re.compile(r"(\d{4})[ -]?([QqMm])(\d{1,2})")
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([ T][\d:.]+)?)?")
_SHORTEST_MONTH = np.timedelta64(25, "D")


class Panel(NamedTuple):
    unit: str | None
    """None for a single time series."""
    time: str

    @property
    def columns(self) -> list[str]:
        return [name for name in self if name is not None]


def parse_panel(panel: PanelIds, columns: Sequence[str]) -> Panel | None:
    if panel is None:
        return None
    ids = [name.strip() for name in panel.split(",")] if isinstance(panel, str) else panel
    if not isinstance(ids, list | tuple) or len(ids) != 2 or ids[0] == ids[1]:
        time_series = Way("panel=(None, 'time')", "--panel ,TIME")
        raise PanelwiseError(
            f"Name two columns, as in {PANEL}; got {panel!r}. A time series has no unit: {time_series}."
        )
    return Panel(find_column(ids[0], columns) if ids[0] else None, find_column(ids[1], columns))


def _of_dates(dates: pd.DatetimeIndex) -> Array:
    """Months where the dates fit them, which covers quarters and years; else the clock's own ticks."""
    local = dates.tz_localize(None)
    months = np.asarray(local.year * 12 + local.month, np.int64)
    if len(set(months)) == len(months) and (np.diff(np.sort(local.to_numpy())) >= _SHORTEST_MONTH).all():
        late = np.asarray(local.day > 15)
        # Dates around the turn of the month, such as 31 March and 1 July, belong to the nearest turn.
        near_turn = bool(((local.day <= 7) | (local.day >= 24)).all())
        return months + late if near_turn and len(set(months + late)) == len(months) else months
    return (local if (local == local.normalize()).all() else dates).asi8


def _of_numbers(values: Array, name: str) -> Array:
    for per_unit in (1, 2, 4, 12):  # R writes quarters and months as fractions of a year
        scaled = values * per_unit
        if (np.abs(scaled - np.round(scaled)) < (0.011 if per_unit == 12 else 1e-9)).all():
            return np.round(scaled).astype(np.int64)
    raise PanelwiseError(f"Column {name!r} cannot serve as time: its numbers are not whole periods.")


def _of_text(labels: Sequence[str], name: str) -> Array:
    found = [_SUB_YEAR.fullmatch(label) for label in labels]
    if all(found):
        return np.array([int(m[1]) * (4 if m[2] in "Qq" else 12) + int(m[3]) for m in found if m])
    if all(label.isdecimal() for label in labels):
        return np.array(list(map(int, labels)))
    if all(map(_ISO_DATE.fullmatch, labels)):
        dates = pd.DatetimeIndex(pd.to_datetime(labels, format="ISO8601", errors="coerce"))
        if not dates.hasnans:
            return _of_dates(dates)
    raise PanelwiseError(
        f"Column {name!r} cannot serve as time: it holds text such as {labels[0]!r}, whose order is not certain. "
        "Use whole numbers, dates or periods, or text such as 2020-01-31, 2020Q1 or 2020m1."
    )


def _warn_of_packed_dates(ticks: Array, name: str) -> None:
    for base, most, example in (
        (10, 4, "20201 for a quarter"),
        (100, 12, "202001 for a month"),
        (10_000, 1231, "20200131"),
    ):
        year, rest = np.divmod(ticks, base)
        is_packed = ((year >= 1500) & (year <= 2200) & (rest >= 1) & (rest <= most)).all()
        if is_packed and np.ptp(year) and np.ptp(rest):
            fact = (
                f"Column {name!r} looks like dates written as numbers ({example}). It is taken as a count of periods, "
                "so each turn of the year is a gap."
            )
            warn(data_doubt(fact, "Convert it to dates."))
            return


def _ticks(labels: pd.Index, name: str) -> Array:
    labels = pd.Index(np.asarray(labels)) if isinstance(labels, pd.CategoricalIndex) else labels
    kind = pd.api.types.infer_dtype(labels)
    if kind == "period":
        return pd.PeriodIndex(labels).asi8
    if kind.startswith("date"):
        return _of_dates(pd.DatetimeIndex(labels))
    if kind.startswith("timedelta"):
        return pd.TimedeltaIndex(labels).asi8
    if kind == "string":
        return _of_text([label.strip() for label in labels], name)
    if kind not in ("integer", "boolean", "floating", "mixed-integer-float", "decimal"):
        raise PanelwiseError(f"Column {name!r} cannot serve as time. Use whole numbers, dates or periods.")
    ticks = labels.to_numpy(np.int64) if kind == "integer" else _of_numbers(labels.to_numpy(float), name)
    _warn_of_packed_dates(ticks, name)
    return ticks


def calendar_steps(labels: pd.Index, name: str) -> Array:
    """For distinct periods, how many steps each lies after the first. A step is the gcd of their differences."""
    ticks = _ticks(labels, name)
    if len(np.unique(ticks)) < len(ticks):
        raise PanelwiseError(f"Column {name!r} cannot serve as time: it spells one period in two ways.")
    ticks = ticks - ticks.min()
    return ticks // max(np.gcd.reduce(ticks), 1)


def duplicate_error(panel: Panel, unit: Factor, time: Factor, row: int, feature: str) -> PanelwiseError:
    where = f"{panel.unit} = {unit.labels[unit.codes[row]]} and " if panel.unit else ""
    return PanelwiseError(
        f"{feature} needs one row for each unit and period, but several have {where}{panel.time} = "
        f"{time.labels[time.codes[row]]}."
    )


def looks_like_time(labels: pd.Index) -> bool:
    """Whether these distinct values are dates, periods or years, and not just numbers or names."""
    kind = pd.api.types.infer_dtype(np.asarray(labels) if isinstance(labels, pd.CategoricalIndex) else labels)
    try:
        with muted():
            ticks = _ticks(labels, "")
    except PanelwiseError:
        return False
    is_numbered = kind in ("integer", "floating", "boolean", "decimal") or str(labels[0]).isdecimal()
    return not is_numbered or bool(1800 <= ticks.min() <= ticks.max() <= 2100)
