"""Each unit's period of adoption, from a 0/1 column or from a column of dates."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from panelwise.advice import Advice, argument
from panelwise.cautions import Caution, data_doubt
from panelwise.design.calendar import Calendar
from panelwise.design.categories import level_name
from panelwise.design.factors import Factor, encode
from panelwise.design.operators import kind_of
from panelwise.design.switches import switch_edges
from panelwise.design.time_labels import Times, read_times
from panelwise.design.time_steps import months_since_1970
from panelwise.design.values import missing_rows
from panelwise.errors import PanelwiseError, listed
from panelwise.runtime.jit import Array

_CODES_FOR_NEVER = (0, -1)
"""R's did and Stata's csdid take 0, and -1 is common in data that are prepared for them."""
_WORDS_FOR_NEVER = {
    "never",
    "never treated",
    "not treated",
    "untreated",
    "control",
    "none",
    "no",
    "na",
    "n/a",
    "nan",
    "inf",
    ".",
    "",
}


class Adoption(NamedTuple):
    first: Array
    """By unit, in steps of the calendar: infinite for never, and minus infinity for before the data."""
    names: dict[float, object]
    """The user's own, for adoption in a period that has no rows."""
    reading: str
    cautions: list[Caution]


def from_indicator(values: Array, name: str, unit: Factor, time: Factor, calendar: Calendar) -> Adoption:
    def which(number: int) -> str:
        return f"{calendar.panel.unit} = {unit.labels[number]}"

    is_on = values == 1
    if (is_other := ~is_on & (values != 0)).any():
        row = int(is_other.argmax())
        raise PanelwiseError(
            f"Column {name!r} must be 0 or 1, and is {values[row]:g} for {which(unit.codes[row])}. These estimators "
            f"take no dose. If a unit counts as treated from its first dose, make the column {name} > 0."
        )
    first, last_off = switch_edges(unit, time.codes, calendar.steps, is_on)
    if len(wrong := np.flatnonzero(last_off >= first)):
        own = unit.codes == wrong[0]
        on, off = (calendar.steps[time.codes[own & flags]] for flags in (is_on, ~is_on))
        both = np.intersect1d(on, off)
        period = level_name(
            calendar.labels[np.argmax(calendar.steps == (both[0] if len(both) else off[off > on.min()].min()))]
        )
        if len(both):
            raise PanelwiseError(
                f"For {which(wrong[0])}, {name} is both 0 and 1 in {period}. These estimators need a treatment that "
                f"starts "
                "for a whole unit. If only a part is treated, as in a triple difference, make each part a unit."
            )
        raise PanelwiseError(
            f"For {which(wrong[0])}, {name} switches off: it is 0 again in {period}. These estimators need a treatment "
            "that stays on."
        )
    cautions, observed = [], np.unique(calendar.steps)
    adopts = np.isfinite(first) & np.isfinite(last_off)
    if len(
        unsure := np.flatnonzero(adopts & (np.searchsorted(observed, first) - np.searchsorted(observed, last_off) > 1))
    ):
        fact = (
            f"{len(unsure):,} of the units, such as {which(unsure[0])}, have no row just before their first treated "
            "one. Each is taken to adopt in that period, which may be too late."
        )
        cautions.append(data_doubt(fact, Advice("To give the dates, use {}.", argument("first_treated"))))
    return Adoption(np.where(np.isinf(last_off), -np.inf, first), {}, "", cautions)


def _number_codes(values: Array, name: str, periods: Array, has_missing: bool) -> tuple[Array, list[Caution]]:
    """Which of these numbers stand for never. A 0 or a -1 might also be a period."""
    is_never, low = np.isinf(values) | (values > periods.max()), periods.min()
    is_marked, cautions = has_missing or is_never.any(), []
    for at in np.flatnonzero(np.isin(values, _CODES_FOR_NEVER) | (values < 0) & (low > 100)):
        # A code that lies far before the data, as 0 does before 1990, can be no period.
        is_far = low - values[at] > max(3 * np.ptp(periods), 100)
        if is_far or (not is_marked and values[at] < low):
            is_never[at] = is_marked = True
        if not is_far and (is_never[at] or not is_marked or values[at] < low):
            reading, other = (
                ("never treated", "a period") if is_never[at] else ("a period of adoption", "never treated")
            )
            fact = f"{name} = {values[at]:g} is read as {reading}, though it might mean {other}."
            cautions.append(data_doubt(fact, "Mark the never treated, and only them, as missing."))
    return is_never, cautions


def _without_words(dates: Factor) -> tuple[Array, pd.Index, list[str]]:
    """Each label's new code, which is -1 for a word that means never; the labels that are left; and those words."""
    labels = pd.Index(np.asarray(dates.labels)) if isinstance(dates.labels, pd.CategoricalIndex) else dates.labels
    if kind_of(labels) not in ("text", "other"):
        return np.arange(dates.size), labels, []
    is_word = np.array(
        [str(label).strip().lower().replace("-", " ").replace("_", " ") in _WORDS_FOR_NEVER for label in labels], bool
    )
    left = pd.Index(labels[~is_word].tolist())
    if (numbers := pd.to_numeric(left.astype(str), errors="coerce")).notna().all():
        left = numbers
    elif kind_of(left) == "text":  # Among dates, the usual codes are text too.
        is_word |= labels.isin(["0", "-1", "9999"])
        left = labels[~is_word]
    return np.where(is_word, -1, np.cumsum(~is_word) - 1), left, [repr(label) for label in labels[is_word]]


def _in_months(times: Times) -> Array | None:
    """Since the year 0, with the part of a month that has passed. None for plain counts and weeks."""
    if times.measure == "day":
        return months_since_1970(np.floor(times.values)) + 12 * 1970
    are_years = times.measure == "number" and 1500 <= times.values.min() <= times.values.max() <= 2200
    return 12.0 * times.values if are_years else 1.0 * times.values if times.measure == "month" else None


def _steps_of_dates(labels: pd.Index, name: str, calendar: Calendar) -> Array:
    """A label such as 2013 or 2013Q2 stands for a whole period, and a law starts in the period that holds its date.

    Any other is a moment, and a law starts in the first period that is not dated before it.
    """
    own, time = read_times(labels, name, calendar.order), calendar.panel.time
    new, known, is_monthly = _in_months(own), _in_months(calendar.times), calendar.step.measure == "month"
    is_whole_period = (
        calendar.times.measure != "day"
        or isinstance(calendar.labels, pd.PeriodIndex)
        or (
            kind_of(calendar.labels) == "text"
            and not re.search(r"\d{4}\D\d\d?\D\d|^\d\d?[ -]?[A-Za-z]", str(calendar.labels[0]))
        )
    )
    is_whole_period &= calendar.times.measure != "day" or kind_of(calendar.labels) != "number"
    if new is not None and known is not None and (is_monthly or calendar.times.measure == "number"):
        size, origin = calendar.step.size * (1 if is_monthly else 12), int(known.argmin())
        if (
            not is_whole_period and (np.abs(known - known.round()) > 1e-9).any()
        ):  # The ends of months are the next ones' eves.
            known, new = (
                months_since_1970(np.floor(one.values) + 1) + 12 * 1970 if one.measure == "day" else months + 1 / 31
                for one, months in ((calendar.times, known), (own, new))
            )
        if np.allclose((known - known[origin]) / size, calendar.steps - calendar.steps[origin], atol=1e-9):
            position = (new - known[origin]) / size + calendar.steps[origin]
            return np.floor(position + 1e-9) if is_whole_period else np.ceil(position - 1e-9)
    if own.measure != calendar.times.measure and (new is None or known is None):
        raise PanelwiseError(
            f"Column {name!r} holds values such as {labels[0]}, and {time!r} such as {calendar.labels[0]}. Spell the "
            f"periods alike."
        )
    new, known = (own.values, calendar.times.values) if own.measure == calendar.times.measure else (new, known)
    assert new is not None and known is not None
    order = np.argsort(known)
    known, steps = known[order].astype(float), calendar.steps[order]
    pace = np.ptp(steps) / np.ptp(known) if len(known) > 1 else 1.0
    between = np.interp(new, known, steps) + (new - np.clip(new, known[0], known[-1])) * pace
    return np.floor(between + 1e-9) if is_whole_period else np.ceil(between - 1e-9)


def from_dates(column: pd.Series, name: str, unit: Factor, calendar: Calendar, anticipation: int) -> Adoption:
    gaps = missing_rows(column)
    codes = np.full(len(column), -1, np.int32)
    dates = encode(column if gaps is None else column[~gaps], name)
    recoded, labels, words = _without_words(dates)
    codes[slice(None) if gaps is None else ~gaps] = recoded[dates.codes]
    own = np.zeros(unit.size, np.int32)
    own[unit.codes] = codes
    if (differs := own.take(unit.codes) != codes).any():
        which = f"{calendar.panel.unit} = {unit.labels[unit.codes[differs.argmax()]]}"
        raise PanelwiseError(
            f"Column {name!r} has several values for {which}. A unit adopts once, so give one in all its rows."
        )
    steps, cautions, is_open = np.full(len(labels), np.inf), list[Caution](), np.ones(len(labels), bool)
    are_numbers, is_near = kind_of(labels) == "number", np.zeros(len(labels), bool)
    if are_numbers and kind_of(calendar.labels) == "number":
        values, periods = labels.to_numpy(float), calendar.labels.to_numpy(float)
        is_never, cautions = _number_codes(values, name, periods, gaps is not None or bool(words))
        steps[~is_never & (values < periods.min())] = -np.inf
        pace = np.ptp(periods) / max(calendar.steps.max(), 1)
        is_near = (values > periods.max()) & (values <= periods.max() + anticipation * pace)
        if (is_open := ~is_never & (values >= periods.min())).any():
            steps[is_open] = np.ceil(calendar.steps_of(labels[is_open]))
    elif len(labels):
        if are_numbers:
            is_open = ~np.isin(labels, (*_CODES_FOR_NEVER, 9999, np.inf))
        if is_open.any():
            steps[is_open] = _steps_of_dates(labels[is_open], name, calendar)
        is_near = (steps > calendar.steps.max()) & (steps <= calendar.steps.max() + anticipation)
    if is_near.any():
        fact = (
            f"Units with {name} = {level_name(labels[is_near][0])} count as never treated, though they may anticipate "
            "it."
        )
        cautions.append(data_doubt(fact, "To be safe, leave out their last periods."))
    steps[steps > calendar.steps.max()] = np.inf
    never = [*(["missing"] if gaps is not None else []), *words, *map(level_name, labels[steps == np.inf])]
    reading = f"Read as never treated: {name} = {listed(never)}." if never else ""
    names = dict(zip(steps[::-1].tolist(), labels[::-1], strict=True))
    return Adoption(np.append(steps, np.inf)[own], names, reading, cautions)
