"""The audit's search for a grouping at which the treatment was assigned, or the disturbances are correlated.

There are two kinds of evidence: the term is the same throughout each level, or the score-variance test rejects. A
column that only restates the treatment, as the name of an arm does, is no evidence at all. Weak evidence from a column
outside the model becomes a question, and only strong evidence voids the verdict.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from panelwise.advice import Advice, Way, option
from panelwise.cautions import Caution, Doubt
from panelwise.design.factors import match_labels
from panelwise.design.group_values import by_group
from panelwise.design.names import Grouping, grouping_name, joined
from panelwise.design.time_labels import ranks_in_time
from panelwise.estimate.regression import weighted_values
from panelwise.inference.covariances.covariance import CovarianceChoice
from panelwise.inference.levels.candidates import other_ids
from panelwise.inference.levels.dimensions import (
    FALSE_ALARMS,
    FEWEST_LEVELS,
    clustering_advice,
    dependence_within,
    model_dimensions,
)
from panelwise.inference.levels.lasting_shocks import persistence
from panelwise.inference.levels.score_test import is_coarser, require_coarser
from panelwise.inference.levels.term_cells import TermCells, level_codes
from panelwise.inference.levels.time_column import time_columns
from panelwise.inference.linear.contrast import Contrast
from panelwise.inference.safeguards.subjects import Checked
from panelwise.runtime.jit import Array

_MOST_ARMS = 9
"""Trials seldom have more, so a column with more levels is likelier to hold groups."""
_STRONG_LEVEL, _STRONG_GROWTH = 1e-4, 1.5
"""Strong evidence comes by chance once in 10,000 audits, and makes a 5% test reject 11%."""


class Evidence(NamedTuple):
    grouping: Grouping
    fact: str
    is_strong: bool
    clusters: Sequence[str]
    """Those that would allow for it."""


@dataclass
class LevelCheck:
    alarm: Evidence | None = None
    checked: list[Grouping] = field(default_factory=list)
    cautions: list[Caution] = field(default_factory=list)
    is_stated: bool = False
    """Whether the user has named the unit, and nothing was looked for."""


class _Search:
    def __init__(
        self, contrast: Contrast, choice: CovarianceChoice, own: Sequence[Grouping], others: Sequence[Grouping]
    ) -> None:
        """`own` are the model's groupings, or those that the user has named."""
        self._contrast, self._clusters, self._own = contrast, choice.clusters, own
        self._regression, self._name, self._times = (
            contrast.regression,
            contrast.name,
            time_columns(contrast, choice)[:3],
        )
        self._levels, self._known = contrast.regression.level_counts().n_clusters, list(dict.fromkeys([*own, *others]))
        self.groupings = [one for one in self._known if FEWEST_LEVELS <= self._levels(one) < self._regression.nobs]

    def _evidence(self, group: Grouping, fact: str, is_strong: bool) -> Evidence:
        return Evidence(group, fact, is_strong, clustering_advice(self._clusters, group, self._regression))

    def _is_product(self, group: Grouping, paths: Array) -> bool:
        """Whether its levels are just the combinations of the treatment and another column, such as arm by sex."""
        regression, coarser = self._regression, []
        terms = zip(regression.ols.terms, regression.is_dummy, strict=True)
        for other in (*self._known, *((name,) for name, is_dummy in terms if is_dummy and name in regression.columns)):
            is_fewer = (
                not set(other) & set(group) and regression.groups.is_usable(other) and self._levels(other) < len(paths)
            )
            if is_fewer and regression.groups.is_within(group, other):
                coarser.append(
                    level_codes(regression.groups.labels(both := joined(group, other)), range(len(group), len(both)))
                )
        arms = [paths, *(codes for codes in coarser if by_group(paths, codes) is not None)]
        return any(len(set(zip(arm, codes, strict=True))) == len(paths) for arm in arms for codes in coarser)

    def _restates(self, group: Grouping, period: Grouping, cells: TermCells, paths: Array) -> bool:
        regression, is_on, has_own_paths = self._regression, cells.value != 0, paths.max() + 1 == len(paths)
        if period and has_own_paths:  # Cohorts are known by their labels, which are the dates of adoption.
            periods, labels = regression.groups.labels(period), regression.groups.labels(group).to_flat_index()
            starts = np.flatnonzero(is_on[1:] & ~is_on[:-1] & (cells.group[1:] == cells.group[:-1])) + 1
            named = np.append(ranks_in_time(periods), -1)[match_labels(periods, labels)]
            return bool(len(starts)) and bool((named[cells.group[starts]] == cells.period[starts]).all())
        # A whole arm is one level if that level has all the controls, or if the model has a term for it alone.
        is_treated, sizes = np.bincount(cells.group, is_on) > 0, np.bincount(cells.group, cells.rows)
        is_arm = ~is_treated & ((~is_treated).sum() == 1)
        if not period and not regression.fits_exactly:  # Such a term makes the level's residuals add up to zero.
            totals = regression.cluster_sums(group, weighted_values)[:, -1]
            is_arm |= totals**2 / regression.groups.weights(group) < 1e-14 * regression.rss / regression.nobs
        if len(paths) > _MOST_ARMS:  # Many sub-treatments are each much smaller than an arm that is not divided.
            return bool(is_arm.all() or (sizes[is_arm] > 2 * sizes.mean()).any())
        return bool(is_arm.any() or is_treated.sum() == 1 or has_own_paths or self._is_product(group, paths))

    def by_design(self, group: Grouping, fine: Grouping | None) -> Evidence | None:
        """A grouping that restates the term is struck from the search."""
        name, labels = grouping_name(group), self._regression.groups.labels
        for period in [(), *((time,) for time in self._times if time not in (*group, *(fine or ())))]:
            if not (cells := TermCells.of(self._contrast, group, period)).is_constant:
                continue
            is_unit = (
                fine is None and period == tuple(self._times[:1]) and cells.rows.mean() < 1.5
            )  # About a row a period.
            if period and is_unit and cells.is_lasting_policy():
                return self._evidence(group, f"{self._name} is assigned to a level of {name} for several periods", True)
            if period and is_unit and (rho := persistence(self._contrast, cells, joined(group, period))):
                return self._evidence(
                    group,
                    f"{self._name} and the residuals both persist within {name} (autocorrelation {rho:.2f})",
                    True,
                )
            members = (
                cells.rows
                if fine is None
                else np.bincount(level_codes(labels(joined(group, fine)), range(len(group))))[cells.group]
            )
            if cells.log_chance(members) > np.log(FALSE_ALARMS / 2 / len(self.groupings)):
                continue
            if self._restates(group, period, cells, paths := cells.paths()):
                self.groupings.remove(group)
                return None
            # If each level has a path of its own, only a measure tells true groups from other names for the paths.
            is_measure = len(np.unique(cells.value)) > _MOST_ARMS and not np.allclose(cells.value, cells.value.round())
            is_shared = paths.max() + 1 < len(paths) and (bool(period) or len(paths) > _MOST_ARMS or group in self._own)
            is_strong = is_measure or (is_shared and (group in self._own or not self._is_product(group, paths)))
            return self._evidence(group, f"{self._name} varies only by {' and '.join([name, *period])}", is_strong)
        return None

    def by_scores(self, checked: Checked, suspected: Sequence[Grouping]) -> list[Evidence]:
        """The clearest first."""
        found = {group: dependence_within(checked, group) for group in self.groupings}
        rejected = [group for group, one in found.items() if one.is_found(FALSE_ALARMS / len(found))[0]]
        evidence = []
        for group in sorted(
            rejected, key=lambda group: (found[group].test.skewed_pvalue[0], -found[group].test.tau[0])
        ):
            test, growth, _ = found[group]
            is_strong = (
                self._levels(group) > _MOST_ARMS
                and test.skewed_pvalue[0] < _STRONG_LEVEL / len(found)
                and growth[0] > _STRONG_GROWTH
            )
            fact = f"the scores of {self._name} are correlated within {grouping_name(group)} (τ = {test.tau[0]:.1f})"
            evidence.append(self._evidence(group, fact, is_strong or group in (*self._own, *suspected)))
        return evidence

    def evidence(self, checked: Checked | None) -> list[Evidence]:
        """From the design first, and there the coarsest grouping that is not time."""
        found = []
        for group in sorted(
            self.groupings, key=lambda one: (one[0] in self._times[:1], self._levels(one), one not in self._own)
        ):
            fines = [fine for fine in self._clusters or [None] if is_coarser(self._regression, fine, group)]
            if fines and (evidence := self.by_design(group, fines[0])):
                found.append(evidence)
                if evidence.is_strong:
                    return found
        return found + (self.by_scores(checked, [one.grouping for one in found]) if checked else [])


def check_levels(
    contrast: Contrast,
    choice: CovarianceChoice,
    named: Sequence[Grouping] | None,
    variance: float | None,
    may_void: bool = True,
) -> LevelCheck:
    """`variance` is the estimate's under the present clusters. Without one, the scores are not tested."""
    regression, clusters = contrast.regression, choice.clusters
    for grouping in named or ():
        regression.groups.check([grouping])
        if not any(is_coarser(regression, fine, grouping) for fine in clusters):
            require_coarser(regression, next(iter(clusters), None), grouping)
    own, others = list(named or ()), list[Grouping]()
    if named is None:
        parts = [(name,) for name in joined(*regression.request.formula.fixed_effects, *clusters)]
        regression.groups.load(joined(*parts))
        regression.groups.check(parts)
        own = model_dimensions(regression, choice, clusters)
        own += [one for one in parts if any(is_coarser(regression, fine, one) for fine in clusters or [None])]
        others = [(name,) for fine in clusters or [None] for name in other_ids(regression, fine)]
    if not own and not others:
        return LevelCheck()
    search, checked = _Search(contrast, choice, own, others), None
    if variance is not None and variance > 0:
        checked = Checked.of(regression, clusters, [contrast.name], contrast.weights[None], np.array([variance]))
    with np.errstate(divide="ignore", invalid="ignore"):
        evidence = search.evidence(checked)
    if alarm := next((one for one in evidence if one.is_strong and may_void), None):
        return LevelCheck(alarm, search.groupings)
    questions = []
    for one in evidence[:1]:
        name = grouping_name(one.grouping)
        fact = f"Was {contrast.name} assigned by {name}? It might have been: {one.fact}."
        advice = Advice(
            "If so, give {}. If not, {} takes the units as they are.",
            option("by", name),
            Way("coarser=[]", "--no-search"),
        )
        questions.append(Caution(Doubt.DESIGN, fact, advice, terms=(contrast.name,)))
    return LevelCheck(
        None, [one for one in search.groupings if one not in [one.grouping for one in evidence]], questions
    )
