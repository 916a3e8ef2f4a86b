"""A staggered design: the units that can be used, in their clusters, and the names of its terms."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from panelwise.adoption.adoption_panel import AdoptionPanel, Aggregation
from panelwise.adoption.read_rows import Observed, TableColumns
from panelwise.adoption.treatment_effects import ANALYTIC, ONE_STEP, Estimators, Method, TreatmentEffects
from panelwise.design.categories import level_name
from panelwise.design.factors import Factor
from panelwise.design.names import Grouping, grouping_name
from panelwise.design.switches import switch_edges
from panelwise.errors import PanelwiseError
from panelwise.runtime.jit import Array

_DEFAULT_LEADS = 5
"""About what papers show. Each further lead takes a period from the reference of all the others."""


def _earliest_steps(panel: AdoptionPanel) -> Array:
    """By unit, its first period; infinite if it has no rows."""
    units = Factor(panel.unit, pd.RangeIndex(len(panel.first)))
    return switch_edges(units, panel.period, panel.steps, np.ones(len(panel.unit), bool))[0]


@dataclass(frozen=True, eq=False)
class StaggeredDesign:
    observed: Observed
    method: Method
    cluster: Grouping
    panel: AdoptionPanel
    """Without the units that have no untreated row."""
    units: Array
    """The number that each of its units has in `observed`."""
    rows: Array | None
    """Its rows among those of `observed`; None for all."""
    cluster_labels: pd.Index
    n_always_treated: int

    @classmethod
    def of(cls, observed: Observed, method: Method, cluster: Grouping) -> "StaggeredDesign":
        whole, unit = observed.panel, observed.calendar.panel.unit
        earliest = _earliest_steps(whole)
        is_kept = earliest < whole.first - method.anticipation
        if not np.isfinite(whole.first[is_kept]).any():
            why = (
                "no unit has an untreated period before its treatment"
                if (whole.first < np.inf).any()
                else "no unit is treated"
            )
            if (np.bincount(whole.unit) <= 1).mean() > 0.9:
                why += (
                    f". Each {unit} is seen once, as in repeated cross-sections. For those, give as the panel's unit "
                    f"the "
                    "group that adopts, such as the state"
                )
            raise PanelwiseError(f"There is no effect to estimate: by {observed.treatment.column}, {why}.")
        cluster_index = (
            Factor.one_each(observed.units) if cluster == (unit,) else observed.source.levels(cluster, observed)
        )
        if (cluster_index.codes[is_kept] < 0).any():
            raise PanelwiseError(f"Some units have no value of {grouping_name(cluster)}.")
        dropped = np.isfinite(earliest) & ~is_kept
        rows = np.flatnonzero(is_kept.take(whole.unit)) if dropped.any() else None
        panel, units = (whole if rows is None else whole.of_rows(rows)).clustered_by(
            np.where(is_kept, cluster_index.codes, -1)
        )
        if panel.n_clusters < 2:
            raise PanelwiseError(f"There is only one cluster of {grouping_name(cluster)}, and at least two are needed.")
        labels = cluster_index.labels[np.unique(cluster_index.codes[units])].set_names(list(cluster))
        return cls(observed, method, cluster, panel, units, rows, labels, int(dropped.sum()))

    @cached_property
    def _estimators(self) -> Estimators:
        return Estimators(self.method, self.panel)

    def effects(self, aggregation: Aggregation) -> TreatmentEffects:
        request = self.observed.request
        is_analytic = request.has_analytic_weights
        return TreatmentEffects(self._estimators, aggregation, self.cluster, self.cluster_labels, is_analytic)

    @cached_property
    def overall(self) -> TreatmentEffects:
        return self.effects(Aggregation())

    @cached_property
    def rows_used(self) -> Array:
        """Among the panel's rows. For the group-time estimator, the earlier periods serve the event study."""
        if self.method.is_imputation:
            return self.overall.estimator().rows_used()
        return self._estimators.of(Aggregation("event"), ONE_STEP).rows_used()

    def levels(self, grouping: Grouping) -> Factor:
        """By unit of the panel."""
        if grouping == self.cluster:
            return Factor(self.panel.cluster, self.cluster_labels)
        observed = self.observed
        is_unit = grouping == (observed.calendar.panel.unit,)
        return (Factor.one_each(observed.units) if is_unit else observed.source.levels(grouping, observed)).take(
            self.units
        )

    def count(self, flags: Array) -> int:
        """The data's rows that these stand for."""
        return int(np.count_nonzero(flags) if self.panel.copies is None else np.round(self.panel.copies @ flags))

    @cached_property
    def default_window(self) -> tuple[float, float]:
        """Imputation's leads are measured against earlier periods, which three treated clusters should still have."""
        if not self.method.is_imputation:
            return -np.inf, np.inf
        panel, anticipation = self.panel, self.method.anticipation
        earliest = _earliest_steps(panel)
        longest = np.zeros(panel.n_clusters)
        np.maximum.at(longest, panel.cluster, np.where(np.isfinite(panel.first), panel.first - earliest, 0))
        available = np.sort(longest[longest > anticipation])[-3:] - anticipation - 1
        leads = max(available[0], min(available[-2:][0], 1))  # Two clusters may serve for one lead.
        return -anticipation - min(leads, _DEFAULT_LEADS), np.inf

    def level(self, kind: str, key: float) -> object:
        """An event time, or a period as the data spell it."""
        if kind == "event":
            return int(key)
        steps = self.panel.steps
        if (at := np.searchsorted(steps, key)) < len(steps) and steps[at] == key:
            return self.observed.calendar.period_labels[at]
        return self.observed.adoption.names[key]

    def cell(self, cohort: int, period: int) -> str:
        """From their places among the cohorts and the periods."""
        first, step = self.panel.cohorts[cohort], self.panel.steps[period]
        return f"cell::{level_name(self.level('cohort', first))}::{level_name(self.level('period', step))}"

    def term(self, aggregation: Aggregation, key: float) -> str:
        kind, subgroups = aggregation.kind, aggregation.subgroups
        if kind == "cell":
            return self.cell(*divmod(int(key), len(self.panel.steps)))
        if subgroups is not None:
            return f"subgroup::{level_name(subgroups.labels[int(key)])}"
        return kind if kind in ("overall", "average") else f"{kind}::{level_name(self.level(kind, key))}"

    def subgroups(self, column: str) -> Factor:
        """By row of the panel."""
        source = self.observed.source
        if isinstance(source, TableColumns):
            found = source.factor((column,))
            found = found if self.rows is None else found.take(self.rows)
        else:
            found = self.levels((column,)).take(self.panel.unit)
        return Factor(found.codes, found.labels.rename(column))

    def complete_cohorts(self, last: float) -> Array:
        """Those whose effect is identified at every event time from 0 to `last`."""
        cells = self._estimators.of(Aggregation("cell", (0, last)), ANALYTIC).keys // len(self.panel.steps)
        return self.panel.cohorts[np.bincount(cells.astype(int), minlength=len(self.panel.cohorts)) == last + 1]

    @cached_property
    def outcome_mean(self) -> float:
        """Over the rows used."""
        return self.observed.outcome_mean + float(
            np.average(self.panel.outcomes[:, 0], weights=self.panel.weights * self.rows_used)
        )

    def cohort_table(self) -> pd.DataFrame:
        panel = self.panel
        table = pd.DataFrame(
            {"first": panel.first, "cluster": panel.cluster, "rows": np.bincount(panel.unit, panel.copies)}
        )
        table = table.groupby("first").agg(
            units=("rows", "size"), clusters=("cluster", "nunique"), rows=("rows", "sum")
        )
        names = [level_name(self.level("cohort", first)) if np.isfinite(first) else "never" for first in table.index]
        return table.astype(np.int64).set_axis(pd.Index(names, name="cohort"))
