"""Scores paired with their own past under Bartlett's weights, 1 - j/(lag + 1)."""

from collections.abc import Iterator
from numbers import Integral

import numpy as np
import scipy

from panelwise.absorb.layout import Layout
from panelwise.absorb.sums import streamed_group_sums
from panelwise.advice import Advice, argument, reclustered
from panelwise.cautions import Caution, Doubt
from panelwise.design.calendar import Calendar
from panelwise.design.factors import Factor, encode
from panelwise.errors import PanelwiseError
from panelwise.estimate.in_memory import MemoryRegression
from panelwise.estimate.products import column_squares, cross_product
from panelwise.inference.covariances.cell_scores import CellScores
from panelwise.inference.safeguards.dependence import (
    IN_BLOCKS_OF_TIME,
    N_BLOCKS,
    BiasAndDof,
    DiagnosticTest,
    autoregressive_ratio,
    stratified_test,
)
from panelwise.runtime.jit import Array, Codes, Longs, Matrix, OutMatrix, kernel
from panelwise.runtime.strips import STRIP, load, repeat, store, strip_of
from panelwise.runtime.threads import sum_chunks

_SLIGHT = 0.005
"""A bias so small, with 200 degrees of freedom, moves no test."""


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
    fact = f"A lag of {lag} is long for {periods} periods of {calendar.panel.time!r}. It can shrink standard errors."
    advice = f"The lag counts steps of {calendar.step}. To allow any dependence within a unit, cluster by it."
    return [Caution(Doubt.OVER_REJECTION, fact, advice)]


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

    def autocorrelation_test(self, cells: CellScores, lag: int) -> DiagnosticTest:
        """If a and u are each an AR(1), their product is one too, with the product of their ρ (Bartlett 1935)."""
        steps, unit = self._calendar.steps.take(self.time.codes), self._calendar.panel.unit
        follows = (np.diff(self.unit.codes.take(self.order)) == 0) & (np.diff(steps.take(self.order)) == 1)
        later, earlier, values = self.order[1:][follows], self.order[:-1][follows], self._regression.values
        products = sum_chunks(
            lambda at: values.take(later[at], axis=0).T @ values.take(earlier[at], axis=0), len(later), values.shape[1]
        )
        length, sums = len(steps) / self.unit.size, ((products @ cells.to_factors) * cells.to_factors).sum(axis=0)
        of_a, of_u = sums[:-1] * len(steps) / max(len(later), 1), sums[-1] / max(len(later), 1)
        pvalue = np.full(len(of_a), scipy.special.ndtr(-of_u * np.sqrt(len(later))))
        advice = (
            IN_BLOCKS_OF_TIME
            if self.unit.size < N_BLOCKS
            else Advice("Use {}.", reclustered(unit or "", kind="hansen"))
        )
        return DiagnosticTest(pvalue, autoregressive_ratio(of_a * of_u, lag, length), "over time", advice)

    def long_memory_test(self, cells: CellScores, lag: int) -> DiagnosticTest:
        """Noise can hide a persistent part from an AR(1)."""

        def nested_blocks() -> Iterator[Array]:
            units, place = self.unit.codes, self._calendar.steps.take(self.time.codes) // (lag + 1)
            while (count := int(place.max()) + 1) > 2:
                blocks = encode(units * np.int64(count) + place)
                yield blocks.codes
                units, place = np.divmod(blocks.labels.to_numpy(), count)
                place //= 2

        return stratified_test(
            self._regression.values @ cells.to_factors, nested_blocks(), "over time", IN_BLOCKS_OF_TIME
        )

    def bias_and_dof(self, cells: CellScores, lag: int) -> BiasAndDof:
        """Bartlett's weights add up to lag + 1, so they act much as clusters of so many periods do."""
        concentration = (lag + 1) * self._regression.sums.row_table(cells.contrasts).of_weights[
            1
        ]  # By Cauchy-Schwarz, a bound.
        if concentration.max() > _SLIGHT:
            steps, rows = self._calendar.steps.take(self.time.codes), self._regression.rows
            blocks = encode(self.unit.codes * (steps.max() + 1) + steps // (lag + 1))
            by_block = streamed_group_sums(
                lambda span: (rows(span).regressors @ cells.contrasts) ** 2, blocks.codes, blocks.size
            )
            concentration = column_squares(by_block)
        return BiasAndDof.of(concentration, concentration * (2 * (lag + 1) ** 2 + 1) / (3 * (lag + 1) ** 2))

    def cautions(self, lag: int) -> list[Caution]:
        if not lag:
            return []
        calendar, with_past = self._calendar, len(self.order) - self.unit.size
        lonely = calendar.neighbour_cautions(_count_neighbours(*self._arrays), with_past, self._feature)
        return [*calendar.cautions, *lonely, *long_lag(lag, int(calendar.steps.max()) + 1, calendar)]
