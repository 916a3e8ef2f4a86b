"""The rows of a panel with each unit's period of adoption, as the estimators need them."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from panelwise.absorb.layout import Layout, first_rows
from panelwise.adoption.entries import Entries, products
from panelwise.design.factors import Factor
from panelwise.runtime.jit import Array


@dataclass(frozen=True, eq=False)
class AdoptionPanel:
    """Units are numbered in the order of their clusters."""

    outcomes: Array
    """Rows × outcomes. The estimators are linear, so they take several at once."""
    weights: Array
    copies: Array | None
    """How many of the data's rows each stands for, where that is not one."""
    unit: Array
    period: Array
    """By row, the period's rank."""
    controls: Array
    fixed_effects: tuple[Entries, ...]
    """Beside the units and periods. Those with values are slopes."""
    steps: Array
    """By rank, the period's place on the calendar."""
    first: Array
    """By unit, the step at which it adopts; infinite for never."""
    cluster: Array
    """By unit."""
    squared_weights: Array | None = None
    """Σw² over the rows that each stands for, under analytic weights."""
    reweighted_excess: Array | None = None
    """Their mean outcome under those squared weights, less `outcomes`."""

    @property
    def n_clusters(self) -> int:
        return int(self.cluster[-1]) + 1

    @cached_property
    def row_cluster(self) -> Array:
        return self.cluster.take(self.unit)

    @cached_property
    def cohorts(self) -> Array:
        return np.unique(self.first)

    @cached_property
    def cohort_of_unit(self) -> Array:
        return np.searchsorted(self.cohorts, self.first).astype(np.int32)

    @cached_property
    def cohort_period(self) -> Array:
        """By row, its place in a table of cohorts × periods."""
        return (self.cohort_of_unit * np.int32(len(self.steps))).take(self.unit) + self.period

    @property
    def event_times(self) -> Array:
        """Cohorts × periods; minus infinity for the never treated."""
        return self.steps - self.cohorts[:, None]

    def base_periods(self, anticipation: int) -> Array:
        """By cohort, the last period before its treatment in which any outcome is seen; -1 for none."""
        seen = np.flatnonzero(self.by_unit_and_period[0].any(axis=0))
        return np.append(-1, seen)[np.searchsorted(self.steps[seen], self.cohorts - anticipation)]

    @cached_property
    def sizes(self) -> Array:
        """Each cluster's rows."""
        return np.bincount(self.row_cluster, self.copies).astype(float)

    @cached_property
    def by_unit_and_period(self) -> tuple[Array, Array]:
        """Units × periods: the weight, and the means of a one, the controls and the outcomes; zero without rows."""
        columns = [Entries(None), Entries(None, 1, self.controls), Entries(None, 1, self.outcomes)]
        sums = products([Entries(self.period, len(self.steps))], columns, self.weights, self.unit, len(self.first))
        weights = sums[..., 0].copy()
        return weights, np.divide(sums, weights[..., None], out=sums, where=weights[..., None] > 0)

    @cached_property
    def _by_cluster(self) -> tuple[Array | None, Array]:
        """The rows in the order of their clusters, unless they are so already; and where each cluster starts."""
        clusters = Factor(self.row_cluster, pd.RangeIndex(self.n_clusters))
        layout = Layout.grouped_by(clusters)
        return None if layout.unchanged else layout.source_rows(), first_rows(clusters.counts)

    def rows_of(self, run: slice) -> slice | Array:
        """Those of a run of clusters."""
        if run.stop - run.start == self.n_clusters:
            return slice(None)
        order, starts = self._by_cluster
        span = slice(starts[run.start], starts[run.stop])
        return span if order is None else order[span]

    def of_rows(self, rows: Array) -> "AdoptionPanel":
        """The units keep their numbers."""
        by_row = ("outcomes", "weights", "copies", "unit", "period", "controls", "squared_weights", "reweighted_excess")
        taken = {name: values.take(rows, axis=0) for name in by_row if (values := getattr(self, name)) is not None}
        return replace(self, fixed_effects=tuple(one.of_rows(rows) for one in self.fixed_effects), **taken)

    def clustered_by(self, cluster_index: Array) -> tuple["AdoptionPanel", Array]:
        """`cluster_index` has each unit's cluster, or -1 for a unit without rows. It gives the units' new order too."""
        order = np.argsort(cluster_index, kind="stable")[np.count_nonzero(cluster_index < 0) :]
        number = np.zeros(len(cluster_index), np.int32)
        number[order] = np.arange(len(order))
        cluster = np.unique(cluster_index[order], return_inverse=True)[1].astype(np.int32)
        return replace(self, unit=number.take(self.unit), first=self.first[order], cluster=cluster), order


class Aggregation(NamedTuple):
    """Which cells of cohort and period are averaged into which term."""

    kind: str = "overall"
    window: tuple[float, float] = (-np.inf, np.inf)
    """Of event times, for the kinds "event" and "cell"."""
    cohorts: Array | None = None
    """Those that count, if not all do."""
    subgroups: Factor | None = None
    """By row, for that kind."""
    averaged: Array | None = None
    """For the kind "average": the event times whose plain mean is the one term."""

    def within(self, first: float, last: float) -> "Aggregation":
        return self._replace(window=(first, last))

    @property
    def by_event(self) -> "Aggregation":
        """What an average is the mean of. Any other kind stays as it is."""
        return self._replace(kind="event", averaged=None) if self.kind == "average" else self

    def keys(self, panel: AdoptionPanel) -> Array:
        """Cohorts × periods: a number that names each cell's term, or NaN for none."""
        event = panel.event_times
        if self.kind in ("event", "cell"):
            is_inside = np.isfinite(event) & (self.window[0] <= event) & (event <= self.window[1])
            is_inside &= self.cohorts is None or np.isin(panel.cohorts, self.cohorts)[:, None]
            return np.where(
                is_inside, event if self.kind == "event" else np.arange(event.size).reshape(event.shape), np.nan
            )
        key: Any = {"cohort": panel.cohorts[:, None], "period": panel.steps}.get(self.kind, 0.0)
        return np.where(event >= 0, key, np.nan)

    def row_keys(self, panel: AdoptionPanel) -> Array:
        return self.keys(panel).ravel().take(panel.cohort_period) + (
            0 if self.subgroups is None else self.subgroups.codes
        )
