"""An average effect under other permutations of the dates of adoption.

Each permutation is estimated anew, with its jackknife.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from panelwise.adoption.adoption_panel import AdoptionPanel, Aggregation
from panelwise.adoption.scored import Scored
from panelwise.adoption.staggered_design import StaggeredDesign
from panelwise.adoption.treatment_effects import JACKKNIFE, Estimators, TreatmentEffect
from panelwise.cautions import Caution, Doubt, Severity
from panelwise.design.group_values import by_group
from panelwise.design.names import Grouping, grouping_name
from panelwise.errors import PanelwiseError
from panelwise.inference.corrections.moments import Moments
from panelwise.inference.randomization.assignment_set import AssignmentSet
from panelwise.inference.randomization.permuter import Permuted, Permuter
from panelwise.runtime.jit import Array

_OVERHEAD = 80_000
"""The fixed cost of an estimate, in numbers touched."""


class _PermutedDates(Permuted):
    def __init__(self, permuter: "AdoptionPermuter", panels: list[AdoptionPanel]) -> None:
        self._permuter, self._panels = permuter, panels
        self._known: dict[tuple[float, bool], list[Scored | None]] = {}

    def _scored(self, exponent: float, with_moments: bool = False) -> list[Scored | None]:
        if (exponent, True) in self._known:
            return self._known[exponent, True]
        if (key := (exponent, with_moments)) not in self._known:
            self._known[key] = [self._permuter.scored(panel, *key) for panel in self._panels]
        return self._known[key]

    def _gathered(
        self, exponent: float, read: Callable[[Scored], Any], shape: tuple[int, ...] = (), with_moments: bool = False
    ) -> Array:
        """NaN for a permutation that leaves the term unidentified."""
        return np.array(
            [np.full(shape, np.nan) if one is None else read(one) for one in self._scored(exponent, with_moments)]
        )

    def lines(self) -> tuple[Array, Array]:
        covariance = self._gathered(JACKKNIFE, lambda one: one.scores[0].T @ one.scores[0], (2, 2))
        return self._gathered(JACKKNIFE, lambda one: one.values[0], (2,)), covariance

    @property
    def estimate(self) -> Array:
        return self._gathered(JACKKNIFE, lambda one: one.values[0, 0] / one.lengths[0])

    def scores(self, exponent: float) -> Array:
        shape = (self._panels[0].n_clusters,)
        return self._gathered(exponent, lambda one: one.scores[0, :, 0] / one.lengths[0], shape).T

    def moments(self, exponent: float) -> Moments:
        def read(one: Scored) -> Array:
            return np.array([one.moments.trace[0], one.moments.squares[0]]) / one.lengths[0] ** np.array([2, 4])

        trace, squares = self._gathered(exponent, read, (2,), with_moments=True).T
        return Moments(self.squares(exponent), trace, squares, np.isnan(trace))


def _residual_and_term(effect: TreatmentEffect, key: float) -> Array:
    """The outcome less every estimated effect of this aggregation, and the dummy of the term's own rows."""
    effects, panel = effect.effects, effect.effects.panel
    every = Aggregation(effects.aggregation.kind, (-effects.method.anticipation, np.inf))
    estimator, keys = effects.estimators.of(every), every.keys(panel).ravel()
    found = dict(zip(estimator.keys, estimator.estimates(estimator.combinations(None))[1][:, 0], strict=True))
    by_cell = np.array([found.get(one, 0.0) for one in keys])
    return np.column_stack([panel.outcomes[:, 0] - by_cell[panel.cohort_period], (keys == key)[panel.cohort_period]])


def _levels(design: StaggeredDesign, grouping: Grouping) -> Array:
    """By unit of the panel."""
    if grouping == (design.observed.calendar.panel.unit,):
        return np.arange(len(design.units))
    if grouping == design.cluster:
        return design.panel.cluster
    return np.unique(design.observed.source.levels(grouping, design.observed).codes[design.units], return_inverse=True)[
        1
    ]


class AdoptionPermuter(Permuter):
    statistic, batch = "the jackknife", 16

    def __init__(
        self, design: StaggeredDesign, effect: TreatmentEffect, by: Grouping | None, strata: Grouping | None
    ) -> None:
        """By default the dates are permuted among the clusters or, where those have several, to the units."""
        self._effects, position = effect.effects, effect.combination.position
        if position is None:
            raise PanelwiseError(f"{effect.name} is no single term, so it cannot be permuted.")
        self._key, panel = float(self._effects.estimator().keys[position]), design.panel
        if self._effects.aggregation.kind == "event" and self._key < -design.method.anticipation:
            raise PanelwiseError(
                f"{effect.name} comes before the treatment, so it has no effect to permute. Use pretrends()."
            )
        if self._effects.aggregation.kind != "overall":
            fact = "The test takes the other terms at their estimates, so it is approximate."
            self.cautions = [Caution(Doubt.APPROXIMATION, fact, severity=Severity.NOTE)]
        self._cohorts, assignment = np.unique(panel.first, return_inverse=True)
        if by is None:
            by = (
                design.cluster
                if by_group(assignment, panel.cluster) is not None
                else (str(design.observed.calendar.panel.unit),)
            )
        self._groups = _levels(design, by)
        self.unit = grouping_name(by)
        self.strata = grouping_name(strata) if strata else None
        if (own_assignment := by_group(assignment, self._groups)) is None:
            raise PanelwiseError(
                f"The date of adoption varies within {self.unit}, so it was not assigned at that level."
            )
        within = (
            np.zeros(len(own_assignment), np.int64)
            if strata is None
            else by_group(_levels(design, strata), self._groups)
        )
        if within is None:
            raise PanelwiseError(f"Each {self.unit} must lie within one stratum of {self.strata}.")
        self._panel = replace(panel, outcomes=_residual_and_term(effect, self._key), reweighted_excess=None)
        traits = np.bincount(self._groups[panel.unit], panel.weights * panel.outcomes[:, 0])
        self.uses_threads = len(panel.unit) > 20_000
        self.assignment_set = AssignmentSet(own_assignment, within, traits)
        self.value = effect.value
        self.cost = _OVERHEAD + 20 * len(panel.unit)

    def scored(self, panel: AdoptionPanel, exponent: float, with_moments: bool) -> Scored | None:
        effects, aggregation = self._effects, self._effects.aggregation
        if aggregation.kind == "event":
            aggregation = Aggregation("event", (self._key, self._key))
        estimator = Estimators(effects.method, panel).of(aggregation, exponent)
        if self._key not in estimator.keys:
            return None
        return Scored(estimator, 1.0 * (estimator.keys == self._key)[None], with_moments)

    def permute(self, assignments: Array) -> Permuted:
        return _PermutedDates(
            self, [replace(self._panel, first=self._cohorts[assignment[self._groups]]) for assignment in assignments]
        )
