"""The ways in which people spell time, read as points on a line."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from panelwise.advice import reading_option
from panelwise.errors import PanelwiseError
from panelwise.io.dates import is_numeric_date
from panelwise.runtime.jit import Array

_PART = r"(?P<kind>[hqmw])(?P<part>\d{1,2})"
_YEAR = r"(?P<year>\d{4})"
_PART_OF_YEAR = [re.compile(f"{_YEAR}[ -]?{_PART}", re.I), re.compile(f"{_PART}[ /-]{_YEAR}", re.I)]
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([ T][\d:.]+)?)?")
_DATE_FORMATS = ("%d%b%Y", "%Y/%m/%d", "%Y/%m", "%b %Y", "%B %Y", "%b-%Y", "%d %b %Y", "%d %B %Y", "%d-%b-%Y")
_MONTHS_IN = {"h": 6, "q": 3, "m": 1}
_FIRST_YEAR, _LAST_YEAR = 1500, 2200
_NUMBERS = ("integer", "boolean", "floating", "mixed-integer-float", "decimal")
SECONDS_IN_DAY = 86_400


class Times(NamedTuple):
    """Some distinct labels."""

    values: Array
    measure: str
    """What the values count: "number", "month", "week", "second" or, for dates, "day" since 1970 on the local clock."""
    seconds: Array | None = None
    """For dates: on a clock that never changes."""
    guess: str = ""
    """How they were read, where another reading is possible."""


def _of_dates(dates: pd.DatetimeIndex) -> Times:
    def seconds(moments: pd.DatetimeIndex) -> Array:
        return moments.asi8 / (np.timedelta64(1, "s") / np.timedelta64(1, moments.unit))

    return Times(seconds(dates.tz_localize(None)) / SECONDS_IN_DAY, "day", seconds(dates))


def _of_weeks(year: Array, week: Array) -> Times:
    """A year has 52 weeks, as in Stata, unless the data show a 53rd."""
    long_years = np.unique(year[week == 53])
    return Times(52 * year + week + np.searchsorted(long_years, year), "week")


def _of_parts(year: Array, part: Array, kind: str, guess: str = "") -> Times:
    if kind == "w":
        return _of_weeks(year, part)
    return Times(12 * year + (part - 1) * _MONTHS_IN[kind], "month", guess=guess)


def _unpacked(numbers: Array, base: int) -> Times | None:
    """A year with a quarter, a month, a week or a day behind it: 20201, 202001, 202053 or 20200131."""
    year, part = np.divmod(numbers, base)
    if year.min() < _FIRST_YEAR or year.max() > _LAST_YEAR or part.min() < 1:
        return None
    if base == 10_000:
        dates = pd.DatetimeIndex(pd.to_datetime(numbers.astype(str), format="%Y%m%d", errors="coerce"))
        return None if dates.hasnans else _of_dates(dates)
    last = part.max()
    if last > (4 if base == 10 else 53) or not np.ptp(year) or not np.ptp(part):
        return None  # Within one year, or at one time of each year, the numbers themselves step evenly.
    if last > 4:
        return _of_parts(year, part, "m" if last <= 12 else "w")
    if last == 2:
        return _of_parts(year, part, "h", "years with a half, though they might be years with two of their months")
    return _of_parts(year, part, "q", "years with a quarter, though they might be months" if base == 100 else "")


def _as_whole(values: Array, tolerance: float) -> Array | None:
    whole = np.round(values)
    return whole.astype(np.int64) if (np.abs(values - whole) < tolerance).all() else None


def _of_numbers(values: Array, name: str) -> Times:
    if not np.isfinite(values).all():
        raise PanelwiseError(f"Column {name!r} cannot serve as time: it has infinite values.")
    if (whole := values if values.dtype.kind == "i" else _as_whole(values, 1e-9)) is not None:
        packed = (_unpacked(whole, base) for base in (10, 100, 10_000) if whole.max() >= 10 * _FIRST_YEAR)
        return next(filter(None, packed), Times(whole, "number"))
    # R writes months and quarters as fractions of a year, and others write 2020.1 or 2020.01.
    if (months := _as_whole(12 * values, 0.011)) is not None:
        return Times(months, "month") if values.min() >= _FIRST_YEAR else Times(months / 12, "number")
    for base in (10, 100):
        if (whole := _as_whole(base * values, 0.01)) is not None and (found := _unpacked(whole, base)):
            return found
    return Times(values, "number")


def _of_text(labels: Sequence[str], name: str) -> Times | None:
    for pattern in _PART_OF_YEAR:
        found = [match for label in labels if (match := pattern.fullmatch(label))]
        if len(found) == len(labels) and len(kinds := {match["kind"].lower() for match in found}) == 1:
            year, part = (np.array([int(match[key]) for match in found]) for key in ("year", "part"))
            return _of_parts(year, part, kinds.pop())
    if all(label.removeprefix("-").isdecimal() for label in labels):
        return _of_numbers(np.array(list(map(int, labels))), name)
    if all(re.fullmatch(r"\d{4}-\d\d?", label) for label in labels):
        year, part = np.array([label.split("-") for label in labels], int).T
        if (part == (year + 1) % 100).all():  # A fiscal or school year, such as 2019-20.
            return Times(year, "number")
        return _of_parts(year, part, "m" if part.max() <= 12 else "w") if 1 <= part.min() <= part.max() <= 53 else None
    for layout in ["ISO8601"] if all(map(_ISO_DATE.fullmatch, labels)) else _DATE_FORMATS:
        if pd.notna(pd.to_datetime(labels[0], format=layout, errors="coerce")):
            dates = pd.DatetimeIndex(pd.to_datetime(labels, format=layout, errors="coerce"))
            if not dates.hasnans:
                return _of_dates(dates)
    return None


def read_times(labels: pd.Index, name: str, order: pd.Index | None = None) -> Times:
    """`order` has the categories of an ordered categorical, which serve where the labels are no times."""
    if isinstance(labels, pd.CategoricalIndex):
        labels, order = pd.Index(np.asarray(labels)), labels.categories if labels.ordered else order
    kind = pd.api.types.infer_dtype(labels)
    if kind == "period":
        return _of_dates(pd.PeriodIndex(labels).to_timestamp())
    if kind.startswith("date"):
        return _of_dates(pd.DatetimeIndex(labels))
    if kind.startswith("timedelta"):
        return Times(pd.TimedeltaIndex(labels).total_seconds().to_numpy(), "second")
    if kind in _NUMBERS:
        return _of_numbers(labels.to_numpy(np.int64 if kind == "integer" else float), name)
    if kind == "string" and (found := _of_text([label.strip() for label in labels], name)):
        return found
    if order is not None and ((position := order.get_indexer(labels)) >= 0).all():
        return Times(position, "number")
    if all(map(is_numeric_date, labels)):
        raise PanelwiseError(
            f"Column {name!r} cannot serve as time: in dates such as {labels[0]!r}, the order of day and month is not "
            f"certain. State it, as in {reading_option('date_order', 'dmy')}, or convert the column to dates."
        )
    raise PanelwiseError(
        f"Column {name!r} cannot serve as time: it holds values such as {labels[0]!r}, whose order is not certain. "
        "Use whole numbers, dates, an ordered categorical, or text such as 2020-01-31, 2020Q1 or 2020m1."
    )


def stated_order(dtype: object) -> pd.Index | None:
    return dtype.categories if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered else None


def dated(labels: pd.Index) -> Times | None:
    """The times, if these labels are dates, periods or years, and not just numbers or names."""
    try:
        times = read_times(labels, "")
    except PanelwiseError:
        return None
    are_years = bool(1800 <= times.values.min() <= times.values.max() <= 2100)
    return times if times.measure != "number" or are_years else None


def ranks_in_time(labels: pd.Index) -> Array:
    """Each label's place in time. Those that are no times keep their order."""
    try:
        return np.argsort(np.argsort(read_times(labels, "").values, kind="stable"))
    except PanelwiseError:
        return np.arange(len(labels))
