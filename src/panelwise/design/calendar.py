"""A panel's calendar: in what order its periods come, and how far apart they are. All that needs time asks here."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from panelwise.advice import Advice
from panelwise.cautions import Caution, data_doubt
from panelwise.design.factors import Factor, match_labels
from panelwise.design.panel import Panel, Step
from panelwise.design.time_labels import Times, read_times
from panelwise.design.time_steps import DAYS_IN, Successions, exact_step, place, step_of_dates, step_of_day_numbers
from panelwise.errors import PanelwiseError
from panelwise.runtime.jit import Array


def _in_one_series(times: Times) -> Successions:
    order = np.argsort(times.values if times.seconds is None else times.seconds)
    return Successions(order[:-1], order[1:], np.ones(len(order) - 1))


def _within_units(times: Times, time: Factor, unit: Factor) -> Successions:
    order = np.argsort(times.values if times.seconds is None else times.seconds)
    keys = np.sort(unit.codes.astype(np.int64) * time.size + np.argsort(order)[time.codes])
    units, ranks = np.divmod(keys, time.size)
    follows = (units[1:] == units[:-1]) & (ranks[1:] > ranks[:-1])
    if not follows.any():
        return _in_one_series(times)
    pairs, count = np.unique(ranks[:-1][follows] * time.size + ranks[1:][follows], return_counts=True)
    return Successions(order[pairs // time.size], order[pairs % time.size], count)


def _is_even(times: Times) -> bool:
    """Whether these are counts of periods, of which few are skipped. No unit's rows need then be read."""
    if times.measure == "day":
        return False
    gaps = np.diff(np.sort(times.values))
    is_long_daily = len(gaps) >= 15 and len(np.unique(times.values % 7)) in (5, 6)
    return not len(gaps) or (np.isclose(np.median(gaps), exact_step(times.values)) and not is_long_daily)


def needs_units(panel: Panel, times: Times) -> bool:
    return panel.step is not None or not _is_even(times)


def _step_of(times: Times, pairs: Successions) -> Step:
    if times.measure == "day":
        return step_of_dates(times, pairs)
    if times.measure == "number" and times.values.dtype.kind == "i" and not _is_even(times):
        return step_of_day_numbers(times.values, pairs) or Step(exact_step(times.values))
    return Step(exact_step(times.values), times.measure)


@dataclass(frozen=True, eq=False)
class Calendar:
    panel: Panel
    labels: pd.Index
    """The distinct values of the time column."""
    steps: Array
    """By label, how many steps its period lies after the first. Labels that are nearly the same date share a period."""
    step: Step
    cautions: tuple[Caution, ...]
    times: Times
    order: pd.Index | None

    @classmethod
    def of(cls, panel: Panel, time: Factor, unit: Factor | None = None, order: pd.Index | None = None) -> "Calendar":
        """`order` has the categories of an ordered categorical. Without `unit`, the labels are one series."""
        labels, name = time.labels, panel.time
        times = read_times(labels, name, order)
        if len(np.unique(times.values if times.seconds is None else times.seconds)) < len(labels):
            raise PanelwiseError(f"Column {name!r} cannot serve as time: it spells one period in two ways.")
        pairs = _within_units(times, time, unit) if unit and needs_units(panel, times) else _in_one_series(times)
        step = panel.step or _step_of(times, pairs)
        if (placed := place(times, step, pairs)) is None:
            example = panel.with_step("month" if times.measure != "week" else "week")
            raise PanelwiseError(
                f"Column {name!r} holds values such as {labels[0]}, which cannot step by {step}. Write, say, {example}."
            )
        cautions = []
        if times.guess and panel.step is None:
            cautions.append(
                data_doubt(f"Column {name!r} is read as {times.guess}.", "To be sure, convert it to dates.")
            )
        if placed.misfits.any() and (panel.step is None or pairs.share(placed.misfits) > 0.5):
            first = np.flatnonzero(placed.misfits)[0]
            fact = (
                f"Column {name!r} is taken in steps of {step}, but {labels[pairs.earlier[first]]} is followed by "
                f"{labels[pairs.later[first]]}."
            ).replace(" 00:00:00", "")
            cautions.append(data_doubt(fact, _state_the_step(panel)))
        return cls(panel, labels, placed.periods - placed.periods.min(), step, tuple(cautions), times, order)

    @cached_property
    def ranks(self) -> Array:
        """By label, how many of the data's periods come before its own."""
        return np.unique(self.steps, return_inverse=True)[1].astype(np.int32)

    @property
    def n_periods(self) -> int:
        return int(self.ranks.max()) + 1

    @cached_property
    def period_labels(self) -> pd.Index:
        """The first label of each period, in their order."""
        by_time = np.argsort(self.times.values, kind="stable")
        return self.labels[by_time[np.unique(self.ranks[by_time], return_index=True)[1]]]

    @property
    def description(self) -> str:
        holidays = "; a weekday without rows is a holiday" if self.step.measure == "trading day" else ""
        return f"Time: {self.panel.time}, in steps of {self.step}{holidays}."

    def steps_of(self, labels: pd.Index) -> Array:
        """Where other labels lie. One between two periods, or outside them all, gets a fraction or a distance."""
        position = match_labels(self.labels, labels)
        steps = self.steps[position].astype(float)
        if (position < 0).any():
            both = read_times(self.labels.append(labels[position < 0]), self.panel.time, self.order)
            known, new = np.split(both.values.astype(float), [len(self.labels)])
            by_time = np.argsort(known)
            pace = np.ptp(self.steps) / np.ptp(known) if len(known) > 1 else 1.0
            outside = new - np.clip(new, known.min(), known.max())
            between = np.interp(new, known[by_time], self.steps[by_time]) + outside * pace
            # Months differ in length, so a date that is a whole number of steps away may seem a little off.
            is_whole = np.abs(between - np.round(between)) < (0.12 if both.measure == "day" else 1e-6)
            steps[position < 0] = np.where(is_whole, np.round(between), between)
        return steps

    def for_new_rows(self, time: Factor) -> "Calendar":
        """New rows step as the fit's data did, however few periods they have."""
        position = match_labels(self.labels, time.labels)
        labels = self.labels.append(time.labels[position < 0])
        if self.step.measure == "number" and (self.steps_of(time.labels) % 1).any():
            raise PanelwiseError(
                f"Column {self.panel.time!r} has periods between those of the fit, so its lags would be others."
            )
        position[position < 0] = np.arange(len(self.labels), len(labels))
        both = Calendar.of(self.panel._replace(step=self.step), Factor.one_each(labels), None, self.order)
        return replace(self, labels=time.labels, steps=both.steps[position], cautions=())

    def periods_of(self, time: Factor) -> Array:
        """Each row's rank of period."""
        return time.codes if np.array_equal(self.ranks, np.arange(len(self.ranks))) else self.ranks[time.codes]

    def by_period(self, by_label: Array) -> Array:
        """Add up the rows of each period's labels."""
        sums = np.zeros((self.n_periods, *by_label.shape[1:]))
        np.add.at(sums, self.ranks, by_label)
        return sums

    def duplicate_error(self, unit: Factor, time: Factor, row: int, feature: str) -> PanelwiseError:
        where = f"{self.panel.unit} = {unit.labels[unit.codes[row]]} and " if self.panel.unit else ""
        where += f"{self.panel.time} = {time.labels[time.codes[row]]}"
        if self.n_periods < len(self.labels):
            where += f", or a date in the same period of {self.step}. {str(_state_the_step(self.panel))[:-1]}"
        return PanelwiseError(f"{feature} needs one row for each unit and period, but several have {where}.")

    def neighbour_cautions(self, found: int, possible: int, feature: str, distance: int = 1) -> list[Caution]:
        """`possible` rows have as many rows of their unit on that side, and `found` have one `distance` steps away."""
        if 2 * found >= possible:
            return []
        away = f"{distance} steps of {self.step}" if distance > 1 else f"one step of {self.step}"
        fact = (
            f"{feature} looks {away} away in {self.panel.time!r}, and only {found:,} of {possible:,} rows have a "
            "row of their unit there."
        )
        return [data_doubt(fact, _state_the_step(self.panel))]

    def pooling_cautions(self, feature: str) -> list[Caution]:
        """For a method that takes all the units' rows of one period to be at the same time."""
        if self.n_periods == len(self.labels) or self.step.measure not in DAYS_IN:
            return []
        spread = pd.Series(self.times.values).groupby(self.ranks).agg(np.ptp).max()
        length = np.ptp(self.times.values) / max(np.ptp(self.steps), 1)
        fact = f"The dates in {self.panel.time!r} differ between units. {feature} pools them in periods of {self.step}."
        return (
            [data_doubt(fact, "To choose the periods yourself, make a column of them.")]
            if spread > 0.2 * length
            else []
        )


def _state_the_step(panel: Panel) -> Advice:
    return Advice(
        "If a period has another length, state it, as in {}; with {}, each distinct value is the next period.",
        panel.with_step("year"),
        panel.with_step("rank"),
    )
