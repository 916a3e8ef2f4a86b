"""Each unit's period of adoption, from a 0/1 column or from a column of dates."""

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
from panelwise.design.values import missing_rows
from panelwise.errors import PanelwiseError, listed
from panelwise.runtime.jit import Array

_CODES_FOR_NEVER = (0, -1)
"""R's did and Stata's csdid take 0, and -1 is common in data that are prepared for them."""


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
        period = calendar.labels[np.argmax(calendar.steps == last_off[wrong[0]])]
        fault = "is both 0 and 1" if last_off[wrong[0]] == first[wrong[0]] else "switches off: it is 0 again"
        raise PanelwiseError(
            f"For {which(wrong[0])}, {name} {fault} in {level_name(period)}. These estimators need a treatment that "
            "starts for a whole unit, and stays on."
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


def from_dates(column: pd.Series, name: str, unit: Factor, calendar: Calendar, anticipation: int) -> Adoption:
    gaps = missing_rows(column)
    codes = np.full(len(column), -1, np.int32)
    dates = encode(column if gaps is None else column[~gaps], name)
    codes[slice(None) if gaps is None else ~gaps] = dates.codes
    own = np.zeros(unit.size, np.int32)
    own[unit.codes] = codes
    if (differs := own.take(unit.codes) != codes).any():
        which = f"{calendar.panel.unit} = {unit.labels[unit.codes[differs.argmax()]]}"
        raise PanelwiseError(
            f"Column {name!r} has several values for {which}. A unit adopts once, so give one in all its rows."
        )
    labels, steps, cautions = dates.labels, np.full(dates.size, np.inf), list[Caution]()
    is_open = np.ones(dates.size, bool)
    if dates.size and kind_of(labels) == "number":
        if kind_of(calendar.labels) != "number":
            raise PanelwiseError(
                f"Column {name!r} holds numbers, and {calendar.panel.time!r} does not. Spell the periods alike."
            )
        values, periods = labels.to_numpy(float), calendar.labels.to_numpy(float)
        is_never, cautions = _number_codes(values, name, periods, gaps is not None)
        steps[~is_never & (values < periods.min())] = -np.inf
        pace = np.ptp(periods) / max(calendar.steps.max(), 1)
        is_near = (values > periods.max()) & (values <= periods.max() + anticipation * pace)
        is_open = ~is_never & (values >= periods.min())
    if is_open.any():
        steps[is_open] = np.ceil(calendar.steps_of(labels[is_open]))
    if dates.size and kind_of(labels) != "number":
        is_near = (steps > calendar.steps.max()) & (steps <= calendar.steps.max() + anticipation)
    if dates.size and is_near.any():
        fact = (
            f"Units with {name} = {level_name(labels[is_near][0])} count as never treated, though they may anticipate "
            "it."
        )
        cautions.append(data_doubt(fact, "To be safe, leave out their last periods."))
    steps[steps > calendar.steps.max()] = np.inf
    never = [*(["missing"] if gaps is not None else []), *map(level_name, labels[steps == np.inf])]
    reading = f"Read as never treated: {name} = {listed(never)}." if never else ""
    names = dict(zip(steps[::-1].tolist(), labels[::-1], strict=True))
    return Adoption(np.append(steps, np.inf)[own], names, reading, cautions)
