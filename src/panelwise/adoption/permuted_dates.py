"""An average treatment effect under other assignments of the dates of adoption. Each is estimated anew."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from panelwise.adoption.adoption_panel import AdoptionPanel
from panelwise.adoption.scored import Scored
from panelwise.adoption.staggered_design import StaggeredDesign
from panelwise.adoption.treatment_effects import JACKKNIFE, ONE_STEP, Estimators, TreatmentEffects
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

_MOST_KEPT = 1e7
"""Scores, which is 80 MB."""
_OVERHEAD, _PER_ROW = 200_000, 20
"""The cost of an estimate, in numbers touched."""
_WORTH_THREADS = 20_000
"""On fewer rows, an estimate is mostly Python, and threads would only wait for one another."""


class _Estimate(NamedTuple):
    """Under one assignment. All are NaN where that leaves the term unidentified."""

    values: Array
    scores: Array
    """Clusters × outcomes."""
    length: float
    trace: float
    squares: float


class _PermutedDates(Permuted):
    def __init__(self, permuter: "AdoptionPermuter", assignments: Array) -> None:
        self._permuter, self._assignments, self._known = permuter, assignments, dict[float, _Estimate]()

    def _stacked(self, exponent: float) -> _Estimate:
        if exponent not in self._known:
            found = (self._permuter.estimate(paths, exponent) for paths in self._assignments)
            self._known[exponent] = _Estimate(*map(np.array, zip(*found, strict=True)))  # type: ignore[arg-type]
        return self._known[exponent]

    def lines(self) -> tuple[Array, Array]:
        found = self._stacked(JACKKNIFE)
        return found.values, found.scores.mT @ found.scores

    @property
    def estimate(self) -> Array:
        return self._stacked(JACKKNIFE).values[:, 0] / self._stacked(JACKKNIFE).length

    def scores(self, exponent: float) -> Array:
        return self._stacked(exponent).scores[..., 0].T / self._stacked(exponent).length

    def moments(self, exponent: float) -> Moments:
        _, _, length, trace, squares = map(np.asarray, self._stacked(exponent))
        return Moments(self.squares(exponent), trace / length**2, squares / length**4, np.isnan(trace))


def _residual_and_terms(effects: TreatmentEffects, tested: Array, restrictions: Array) -> Array:
    """The outcome less every estimated effect of this aggregation; and for each restriction, an effect of one on it."""
    panel, every = effects.panel, effects.aggregation
    every = every.within(-effects.method.anticipation, np.inf)._replace(cohorts=None)
    estimator = effects.estimators.of(every, ONE_STEP)
    estimated = np.append(estimator.estimates(estimator.combinations(None))[1][:, 0], 0)
    keys = every.row_keys(panel)
    unit_effects = np.vstack([np.linalg.pinv(restrictions), np.zeros(len(restrictions))])
    on_rows = unit_effects[pd.Index(tested).get_indexer(effects.aggregation.row_keys(panel))]
    return np.column_stack([panel.outcomes[:, 0] - estimated[pd.Index(estimator.keys).get_indexer(keys)], on_rows])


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
        effects = self._effects
        if (averaged := effects.aggregation.averaged) is not None:
            effects = self._design.effects(effects.aggregation.by_event)
            restrictions = restrictions @ np.isin(effects.estimator().keys, averaged)[None] / len(averaged)
        return AdoptionPermuter(effects, restrictions, constant, assignment)


class AdoptionPermuter(Permuter):
    assignment: AdoptionAssignment
    statistic, batch = "the jackknife", 16
    _known: dict[tuple[bytes, float], _Estimate] | None = None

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
        kind, event_times = effects.aggregation.kind, panel.event_times.ravel()
        earliest = (
            self._keys[0] if kind == "event" else event_times[self._keys.astype(int)].min() if kind == "cell" else 0
        )
        if earliest < -effects.method.anticipation:
            lead = f"Event time {earliest:g}"
            raise PanelwiseError(f"{lead} comes before the treatment, so it has no effect to permute. Use pretrends().")
        if effects.aggregation.kind != "overall":
            fact = "The test takes the other terms at their estimates, so it is approximate."
            self.cautions = [Caution(Doubt.APPROXIMATION, fact, severity=Severity.NOTE)]
        outcomes = _residual_and_terms(effects, self._keys, self._restrictions)
        self._panel = replace(panel, outcomes=outcomes, reweighted_excess=None)
        self.value = float(restrictions[0] @ effects.quickly().values[:, 0] + constant)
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

    def _under(self, paths: Array) -> AdoptionPanel:
        return replace(self._panel, first=self._panel.cohorts[paths[self.assignment.groups]])

    def for_placebos(self) -> Self:
        """The audit goes through its permutations up to three times, and needs their moments."""
        self._known = {}
        return self

    def estimate(self, paths: Array, exponent: float) -> _Estimate:
        known, key, for_audit = self._known or {}, (paths.tobytes(), exponent), self._known is not None
        if key in known:
            return known[key]
        if (scored := self.scored(self._under(paths), exponent, for_audit and exponent == JACKKNIFE)) is None:
            return _Estimate(np.full(2, np.nan), np.full((self._panel.n_clusters, 2), np.nan), np.nan, np.nan, np.nan)
        moments = (
            (scored.moments.trace[0], scored.moments.squares[0])
            if for_audit and exponent == JACKKNIFE
            else (np.nan, np.nan)
        )
        found = _Estimate(scored.values[0], scored.scores[0], scored.lengths[0], *moments)
        if self._known is not None and len(self._known) * found.scores.size < _MOST_KEPT:
            self._known[key] = found
        return found

    def permute(self, assignments: Array) -> Permuted:
        return _PermutedDates(self, assignments)

    def wald(self, assignments: Array, distance: Array) -> Array:
        outcome, found = np.append(1, distance), np.full(len(assignments), np.nan)
        for at, panel in enumerate(map(self._under, assignments)):
            if (scored := self.scored(panel, JACKKNIFE, with_moments=False)) is not None:
                changes = scored.scores @ outcome
                found[at] = wald_of_draws((scored.values @ outcome)[None], (changes @ changes.T)[None])[0]
        return found
