"""Scores paired with their own past under Bartlett's weights, 1 - j/(lag + 1)."""

from numbers import Integral

import numpy as np

from panelwise.absorb.layout import Layout
from panelwise.advice import argument
from panelwise.cautions import Caution, Doubt, Severity
from panelwise.design.calendar import Calendar
from panelwise.design.factors import Factor
from panelwise.errors import PanelwiseError
from panelwise.estimate.in_memory import MemoryRegression
from panelwise.estimate.products import cross_product
from panelwise.runtime.jit import Array, Codes, Longs, Matrix, OutMatrix, kernel
from panelwise.runtime.strips import STRIP, load, repeat, store, strip_of
from panelwise.runtime.threads import sum_chunks

FEW_PERIODS = 50


def check_lag(lag: object) -> None:
    if lag is not None and (isinstance(lag, bool) or not isinstance(lag, Integral) or not 0 <= int(lag) < 2**31):
        raise PanelwiseError(f"{argument('lag')} must be a whole number, zero or more; got {lag!r}.")


def default_lag(periods: int) -> int:
    """⌊4 (T/100)^(2/9)⌋ (Newey and West 1994)."""
    return int(4 * (periods / 100) ** (2 / 9))


def long_lag(lag: int, periods: int, calendar: Calendar) -> list[Caution]:
    """The scores add up to zero, so weights near one over the whole panel leave next to no variance."""
    if 2 * lag < periods or lag <= default_lag(periods):
        return []
    fact = f"A lag of {lag} is long for the {periods} periods of {calendar.panel.time!r}, and can shrink the errors."
    advice = f"The lag counts steps of {calendar.step}. To allow any dependence within a unit, cluster by it."
    return [Caution(Doubt.OVER_REJECTION, fact, advice)]


def few_periods(periods: int, method: str, advice: str) -> list[Caution]:
    text = f"Few periods ({periods}). {method} errors need many, and may be too small here."
    return [Caution(Doubt.OVER_REJECTION, text, advice, severity=Severity.NOTE)] if periods < FEW_PERIODS else []


@kernel
def _pair_with_past(
    values: Matrix,
    order: Codes,
    units: Codes,
    periods: Codes,
    steps: Longs,
    lag: int,
    first: int,
    own: OutMatrix,
    past: OutMatrix,
) -> None:
    """For the rows of `order` from `first` on: the score, and the weighted sum of the same unit's earlier scores."""
    last = values.shape[1] - 1
    for at in range(0, values.shape[1], STRIP):
        strip = strip_of(values, at)
        for place in range(first, first + len(own)):
            i, summed = order[place], repeat(0.0)
            for before in range(place - 1, -1, -1):
                j = order[before]
                distance = steps[periods[i]] - steps[periods[j]]
                if units[j] != units[i] or distance > lag:
                    break
                summed += load(values, j, strip) * repeat(values[j, last] * (1 - distance / (lag + 1)))
            store(own, place - first, strip, load(values, i, strip) * repeat(values[i, last]))
            store(past, place - first, strip, summed)


def lagged_meats(
    values: Array, order: Array, units: Array, periods: Array, steps: Array, lag: int
) -> tuple[Array, Array]:
    """Σ s s', and Σ_j (1 - j/(lag + 1)) (s_t s_(t-j)' + its transpose).

    A row's score s is its values times the last of them. `order` lists the rows by unit and then by period.
    """

    def part(chunk: slice) -> tuple[Array, Array]:
        own, past = np.empty((2, chunk.stop - chunk.start, values.shape[1]))
        _pair_with_past(values, order, units, periods, steps, lag, chunk.start, own, past)
        return cross_product(own)[:-1, :-1], (own.T @ past)[:-1, :-1]

    same, earlier = sum_chunks(part, *values.shape)
    return same, earlier + earlier.T


@kernel
def _first_disorder(order: Codes, units: Codes, periods: Codes, steps: Longs) -> int:
    """The first row of `order` that does not come strictly after the one before it, or -1."""
    for place in range(1, len(order)):
        i, j = order[place], order[place - 1]
        if units[i] < units[j] or (units[i] == units[j] and steps[periods[i]] <= steps[periods[j]]):
            return i
    return -1


@kernel
def _count_neighbours(order: Codes, units: Codes, periods: Codes, steps: Longs) -> int:
    """The rows of `order` that come one step after a row of their unit."""
    count = 0
    for place in range(1, len(order)):
        i, j = order[place], order[place - 1]
        count += (units[i] == units[j]) & (steps[periods[i]] == steps[periods[j]] + 1)
    return count


class UnitSeries:
    """Each unit's rows, in the order of the calendar."""

    def __init__(self, regression: MemoryRegression, calendar: Calendar, feature: str) -> None:
        panel, rows = calendar.panel, len(regression.values)
        self._regression, self._calendar, self._feature = regression, calendar, feature
        self.time = time = regression.factor((panel.time,))
        self.unit = unit = regression.factor((panel.unit,)) if panel.unit else Factor.constant(rows)
        self.order = np.arange(rows, dtype=np.int32)
        if _first_disorder(*self._arrays) >= 0:
            periods = Factor(calendar.periods_of(time), calendar.period_labels)
            by_time = Layout.grouped_by(periods).source_rows()
            self.order = by_time[Layout.grouped_by(Factor(unit.codes[by_time], unit.labels)).source_rows()]
            if (row := _first_disorder(*self._arrays)) >= 0:
                raise calendar.duplicate_error(unit, time, row, feature)

    @property
    def _arrays(self) -> tuple[Array, Array, Array, Array]:
        return self.order, self.unit.codes, self.time.codes, self._calendar.steps

    def meats(self, lag: int) -> tuple[Array, Array]:
        return lagged_meats(self._regression.values, *self._arrays, lag)

    def cautions(self, lag: int) -> list[Caution]:
        if not lag:
            return []
        calendar, with_past = self._calendar, len(self.order) - self.unit.size
        lonely = calendar.neighbour_cautions(_count_neighbours(*self._arrays), with_past, self._feature)
        return [*calendar.cautions, *lonely, *long_lag(lag, int(calendar.steps.max()) + 1, calendar)]
