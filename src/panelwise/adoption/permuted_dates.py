"""An average treatment effect under other assignments of the dates of adoption. Each is estimated anew."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from panelwise.adoption.adoption_panel import AdoptionPanel
from panelwise.adoption.scored import Scored
from panelwise.adoption.staggered_design import StaggeredDesign
from panelwise.adoption.treatment_effects import JACKKNIFE, Estimators, TreatmentEffects
from panelwise.cautions import Caution, Doubt, Severity
from panelwise.design.group_values import by_group
from panelwise.design.names import grouping_name
from panelwise.errors import PanelwiseError, listed
from panelwise.inference.bootstrap.wild import wald_of_draws
from panelwise.inference.corrections.moments import Moments
from panelwise.inference.randomization.assignment import Assignment, DesignError, StatedDesign
from panelwise.inference.randomization.permuter import Permuted, Permuter
from panelwise.inference.randomization.randomizable import Randomizable
from panelwise.runtime.jit import Array

_OVERHEAD, _PER_ROW = 80_000, 20
"""The cost of an estimate, in numbers touched."""
_WORTH_THREADS = 20_000
"""On fewer rows, an estimate is mostly Python, and threads would only wait for one another."""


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


def _residual_and_terms(effects: TreatmentEffects, tested: Array, restrictions: Array) -> Array:
    """The outcome less every estimated effect of this aggregation; and for each restriction, an effect of one on it."""
    panel, every = effects.panel, effects.aggregation.within(-effects.method.anticipation, np.inf)
    estimator, keys = effects.estimators.of(every), every.keys(panel).ravel()
    found = dict(zip(estimator.keys, estimator.estimates(estimator.combinations(None))[1][:, 0], strict=True))
    estimated = np.array([found.get(one, 0.0) for one in keys])
    unit_effects = (keys[:, None] == tested) @ np.linalg.pinv(restrictions)
    return np.column_stack([panel.outcomes[:, 0] - estimated[panel.cohort_period], unit_effects[panel.cohort_period]])


@dataclass(frozen=True, eq=False, kw_only=True)
class AdoptionAssignment(Assignment):
    """A path is a cohort."""

    groups: Array
    """For each unit of the panel, its unit of assignment."""


class RandomizableEffects(Randomizable):
    def __init__(self, design: StaggeredDesign, effects: TreatmentEffects) -> None:
        self._design, self._effects = design, effects

    def assignment(self, restrictions: Array, stated: StatedDesign) -> AdoptionAssignment:
        """By default the dates were assigned to the clusters or, where those have several, to the units."""
        design, panel, column = self._design, self._design.panel, self._design.observed.treatment.column
        if set(stated.treatment) - {column}:
            raise DesignError(f"The treatment of this staggered design is {column}; got {listed(stated.treatment)}.")
        is_by_cluster = by_group(panel.cohort_of_unit, panel.cluster) is not None
        by = stated.by or (design.cluster if is_by_cluster else (str(design.observed.calendar.panel.unit),))
        groups = design.levels(by)
        if (paths := by_group(panel.cohort_of_unit, groups.codes)) is None:
            raise DesignError(
                f"The date of adoption varies within {grouping_name(by)}, so it was not assigned at that level."
            )
        stratum = by_group(design.levels(stated.strata).codes, groups.codes) if stated.strata else 0 * paths
        if stratum is None:
            raise DesignError(
                f"Each {grouping_name(by)} must lie within one stratum of {grouping_name(stated.strata or ())}."
            )
        return AdoptionAssignment(
            treatment=[column],
            by=by,
            strata=stated.strata,
            stated=stated,
            paths=paths,
            stratum=stratum,
            is_compared=np.ones(len(paths), bool),
            traits=np.bincount(groups.codes[panel.unit], panel.weights * panel.outcomes[:, 0]),
            labels=groups.labels.to_flat_index,
            groups=groups.codes,
        )

    def permuter(self, restrictions: Array, constant: float, assignment: Assignment) -> "AdoptionPermuter":
        assert isinstance(assignment, AdoptionAssignment)
        return AdoptionPermuter(self._effects, restrictions, constant, assignment)


class AdoptionPermuter(Permuter):
    assignment: AdoptionAssignment
    statistic, batch = "the jackknife", 16

    def __init__(
        self,
        effects: TreatmentEffects,
        restrictions: Array,
        constant: float,
        assignment: AdoptionAssignment,
    ) -> None:
        panel, used = effects.panel, restrictions.any(axis=0)
        self._effects, self.assignment, self.n_restrictions = effects, assignment, len(restrictions)
        self._keys, self._restrictions = effects.estimator().keys[used], restrictions[:, used]
        if effects.aggregation.kind == "event" and self._keys[0] < -effects.method.anticipation:
            lead = f"event::{self._keys[0]:g}"
            raise PanelwiseError(f"{lead} comes before the treatment, so it has no effect to permute. Use pretrends().")
        if effects.aggregation.kind != "overall":
            fact = "The test takes the other terms at their estimates, so it is approximate."
            self.cautions = [Caution(Doubt.APPROXIMATION, fact, severity=Severity.NOTE)]
        outcomes = _residual_and_terms(effects, self._keys, self._restrictions)
        self._panel = replace(panel, outcomes=outcomes, reweighted_excess=None)
        self.value = float(restrictions[0] @ effects.scored(JACKKNIFE).values[:, 0] + constant)
        self.uses_threads, self.cost = len(panel.unit) > _WORTH_THREADS, _OVERHEAD + _PER_ROW * len(panel.unit)

    def scored(self, panel: AdoptionPanel, exponent: float, with_moments: bool) -> Scored | None:
        """None where a term is not identified."""
        effects, aggregation = self._effects, self._effects.aggregation
        if aggregation.kind == "event":
            aggregation = aggregation.within(self._keys[0], self._keys[-1])
        estimator = Estimators(effects.method, panel).of(aggregation, exponent)
        if not np.isin(self._keys, estimator.keys).all():
            return None
        return Scored(estimator, self._restrictions @ (self._keys[:, None] == estimator.keys), with_moments)

    def _panels(self, assignments: Array) -> list[AdoptionPanel]:
        return [replace(self._panel, first=self._panel.cohorts[paths[self.assignment.groups]]) for paths in assignments]

    def permute(self, assignments: Array) -> Permuted:
        return _PermutedDates(self, self._panels(assignments))

    def wald(self, assignments: Array, distance: Array) -> Array:
        outcome, found = np.append(1, distance), np.full(len(assignments), np.nan)
        for at, panel in enumerate(self._panels(assignments)):
            if (scored := self.scored(panel, JACKKNIFE, with_moments=False)) is not None:
                changes = scored.scores @ outcome
                found[at] = wald_of_draws((scored.values @ outcome)[None], (changes @ changes.T)[None])[0]
        return found
