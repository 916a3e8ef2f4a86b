"""How long a period is, and in which period each time falls.

Real dates lie near a grid, and not on it: a week ends on a Thursday, and fiscal years differ by firm. So the step comes
from the usual gap between a unit's successive dates, and each date goes to the period that keeps those gaps.
"""

from typing import NamedTuple

import numpy as np

from panelwise.design.panel import Step
from panelwise.design.time_labels import SECONDS_IN_DAY, Times
from panelwise.runtime.jit import Array

DAYS_IN = {"month": 365.25 / 12, "week": 7.0, "day": 1.0, "trading day": 1.0, "second": 1 / SECONDS_IN_DAY}
STATA_EPOCH = -3653
"""1 January 1960, in days since 1970."""
_COMMON = 0.1
"""The share of all gaps from which a gap is taken to be meant."""
_LONGEST_HOLIDAY = 7
_OFF_GRID = 0.3


class Successions(NamedTuple):
    """Pairs of labels that follow one another within a unit, and in how many units they do."""

    earlier: Array
    later: Array
    units: Array

    def gaps(self, values: Array) -> Array:
        return values[self.later] - values[self.earlier]

    def share(self, chosen: Array) -> float:
        return float(self.units[chosen].sum() / max(self.units.sum(), 1))


class Placed(NamedTuple):
    periods: Array
    """By label, as whole numbers."""
    misfits: Array
    """The successions whose gap is not that of their periods."""


def _common_divisor(whole: Array, pairs: Successions) -> int:
    sizes, which = np.unique(whole.astype(np.int64), return_inverse=True)
    share = np.bincount(which, pairs.units) / pairs.units.sum()
    return max(int(np.gcd.reduce(sizes[share >= min(_COMMON, share.max())])), 1)


def exact_step(values: Array) -> float:
    """The longest step that goes into every difference."""
    distinct = np.unique(values)
    if len(distinct) < 2:
        return 1.0
    if values.dtype.kind == "i":
        return float(np.gcd.reduce(np.diff(distinct)))
    for parts in (1, 12, 1_000, 1_000_000):
        gaps = np.diff(distinct) * parts
        if np.abs(gaps - np.round(gaps)).max() < 1e-6 * parts**0.5 and gaps.min() > 0.5:
            return float(np.gcd.reduce(np.round(gaps).astype(np.int64)) / parts)
    return float(np.diff(distinct).min())


def months_since_1970(days: Array) -> Array:
    """With the part of its month that has passed."""
    month = np.floor(days).astype("datetime64[D]").astype("datetime64[M]")
    first, following = (edge.astype("datetime64[D]").astype(float) for edge in (month, month + 1))
    return month.astype(float) + (days - first) / (following - first)


def _open_days(days: Array, pairs: Successions) -> Array:
    """Which of the seven days of the week have their share of the rows."""
    rows = np.bincount(days[pairs.later] % 7, pairs.units, 7)
    return rows > _COMMON * rows.max()


def _are_trading_days(days: Array, pairs: Successions) -> bool:
    """Whether a weekend of one or two days is shut throughout. Short series must show the usual one."""
    is_open, span = _open_days(days, pairs), np.ptp(days)
    shut = np.flatnonzero(~is_open).tolist()
    is_weekend = len(shut) == 1 or (len(shut) == 2 and shut[1] - shut[0] in (1, 6))
    saturday_and_sunday = [2, 3]  # 1 January 1970 was a Thursday.
    return bool((is_weekend and span >= 21) or (shut == saturday_and_sunday and span >= 7))


def step_of_dates(times: Times, pairs: Successions) -> Step:
    if not len(gaps := pairs.gaps(times.values)):
        return Step(1, "day")
    order = np.argsort(gaps)
    short = gaps[order][np.searchsorted(np.cumsum(pairs.units[order]), _COMMON * pairs.units.sum())]
    if short < 0.8:
        assert times.seconds is not None
        return Step(exact_step(times.seconds), "second")
    days = np.floor(times.values).astype(np.int64)
    even = exact_step(days)
    months = np.abs(pairs.gaps(months_since_1970(times.values)))
    is_monthly = short >= 25 and np.abs(months - np.round(months)).max() < 0.04
    if not is_monthly and 1 < even == np.diff(np.unique(days)).min():
        return Step(even / 7, "week") if even % 7 == 0 else Step(even, "day")
    if short >= 25:
        return Step(_common_divisor(np.round(months), pairs), "month")
    if short >= 5 and pairs.share(np.abs(gaps / 7 - np.round(gaps / 7)) < _OFF_GRID) > 0.8:
        return Step(_common_divisor(np.round(gaps / 7), pairs), "week")
    return Step(1, "trading day" if _are_trading_days(days, pairs) else "day")


def step_of_day_numbers(numbers: Array, pairs: Successions) -> Step | None:
    """Where uneven whole numbers are days, as Stata's are: the step of those dates."""
    days = numbers + STATA_EPOCH
    if len(numbers) < 5 or np.abs(numbers).max() > 100_000 or 1800 <= numbers.min() <= numbers.max() <= 2100:
        return None
    step = step_of_dates(Times(days.astype(float), "day"), pairs)
    if step.measure == "trading day":
        return step if np.ptp(numbers) >= 21 else None
    if step.measure == "day":
        return None
    gaps = pairs.gaps(numbers) / DAYS_IN[step.measure] / step.size
    is_near = np.abs(gaps - np.round(gaps)) * DAYS_IN[step.measure] * step.size <= (7 if step.size > 1 else 3.5)
    return step if pairs.share(is_near) > 0.9 else None


def on_grid(position: Array, pairs: Successions) -> Placed:
    """`position` counts steps. Periods turn at whole positions, or where there are no dates, whichever fits better."""
    phases = np.unique(position % 1)
    arcs = np.diff(phases, append=phases[0] + 1)
    emptiest = phases[arcs.argmax()] + arcs.max() / 2
    gaps = pairs.gaps(position)

    def turning_at(phase: float) -> Placed:
        periods = np.floor(position - phase + 1e-9).astype(np.int64)
        moved = pairs.gaps(periods)
        return Placed(periods, (moved == 0) | (np.abs(moved - gaps) > 0.5))

    # Dates that huddle together are one period, also across the turn of a month or a year.
    placed = min(
        map(turning_at, (emptiest, 0) if arcs.max() > 0.8 else (0, emptiest)), key=lambda one: pairs.share(one.misfits)
    )
    return placed._replace(misfits=placed.misfits | (np.abs(gaps - np.round(gaps)) > _OFF_GRID))


def _on_trading_days(days: Array, pairs: Successions) -> Placed:
    """A few open days on which no unit has a row are a holiday. A longer run is a gap."""
    is_open = _open_days(days, pairs)
    weeks, weekday = np.divmod(days, 7)
    open_days = weeks * is_open.sum() + np.cumsum(is_open)[weekday]
    distinct, which = np.unique(open_days, return_inverse=True)
    gaps = np.diff(distinct, prepend=distinct[0] - 1)
    periods = np.cumsum(np.where(gaps <= _LONGEST_HOLIDAY, 1, gaps))[which]
    holidays = (gaps - 1)[gaps <= _LONGEST_HOLIDAY].sum()
    are_too_many = holidays > 2 + 0.12 * len(distinct)
    is_odd = ~is_open[weekday[pairs.later]] | (are_too_many & (pairs.gaps(open_days) > pairs.gaps(periods)))
    return Placed(periods, is_odd)


def place(times: Times, step: Step, pairs: Successions) -> Placed | None:
    """None where such times cannot step so."""
    values, measure = times.values, step.measure
    if measure == "rank":
        return Placed(np.unique(values, return_inverse=True)[1], np.zeros(len(pairs.units), bool))
    if times.measure == "number" and measure != "number":
        if measure == "month" and 1500 <= values.min() <= values.max() <= 2200:
            return on_grid(12 * values / step.size, pairs)
        times = Times(values + float(STATA_EPOCH), "day", values * float(SECONDS_IN_DAY))
    if times.measure == "second" and measure in ("day", "week"):
        return on_grid(values / SECONDS_IN_DAY / DAYS_IN[measure] / step.size, pairs)
    if times.measure != "day":
        origin = values.min() if measure in ("number", "second") else 0
        return on_grid((values - origin) / step.size, pairs) if measure == times.measure else None
    days = times.values
    if measure == "trading day":
        placed = _on_trading_days(np.floor(days).astype(np.int64), pairs)
        return placed._replace(periods=placed.periods // int(step.size))
    if measure == "second" and times.seconds is not None:
        return on_grid((times.seconds - times.seconds.min()) / step.size, pairs)
    since_monday = days + 3
    position = {"month": months_since_1970(days), "week": since_monday / 7, "day": days}.get(measure)
    return None if position is None else on_grid(position / step.size, pairs)
