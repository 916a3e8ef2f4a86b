"""The search for a grouping at which the disturbances should have been clustered."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from panelwise.advice import Advice, reclustered
from panelwise.cautions import Caution, Doubt
from panelwise.design.names import Grouping, grouping_name, joined
from panelwise.inference.audit.placebo import PlaceboTreatments
from panelwise.inference.covariances.covariance import CovarianceChoice
from panelwise.inference.levels.assignment import (
    TermCells,
    restates_term,
    serial_correlation,
    staggered_timing,
    was_assigned,
)
from panelwise.inference.levels.candidates import candidate_groupings
from panelwise.inference.levels.permuted import permutation_pvalue
from panelwise.inference.levels.score_test import is_coarser, level_codes, not_coarser, score_variance
from panelwise.inference.levels.staggered_policy import advice_to_stagger
from panelwise.inference.levels.time_column import time_columns
from panelwise.inference.linear.contrast import Contrast
from panelwise.runtime.jit import Array

_FALSE_ALARMS = 0.04
_FEWEST_TESTED = 4
"""With fewer levels than this, τ is erratic and nobody could cluster."""
_BY_CHANCE = 0.02


class Alarm(NamedTuple):
    grouping: Grouping
    evidence: str


@dataclass
class LevelCheck:
    alarm: Alarm | None = None
    checked: list[Grouping] = field(default_factory=list)
    cautions: list[Caution] = field(default_factory=list)


class _Search:
    def __init__(self, contrast: Contrast, choice: CovarianceChoice, groupings: Sequence[Grouping]) -> None:
        self._contrast, self._choice, self._groupings = contrast, choice, groupings
        self._regression, self._fine, self._name = contrast.regression, contrast.cluster, contrast.name
        self._periods = time_columns(contrast, choice)
        self._times = self._periods[:1]
        self.cautions: list[Caution] = []

    def _members(self, group: Grouping, cells: TermCells) -> Array:
        if self._fine is None:
            return cells.rows
        labels = self._regression.groups.labels(joined(group, self._fine))
        return np.bincount(level_codes(labels, range(len(group))))[cells.group]

    def _is_unit(self, group: Grouping, period: str, cells: TermCells) -> bool:
        """Whether these are a panel's units and periods, with about a row for each."""
        is_time = period in self._times and not set(group) & set(self._times)
        return self._fine is None and is_time and cells.rows.sum() < 1.5 * len(cells.rows)

    def by_design(self, group: Grouping) -> str | None:
        log_alpha = np.log(_BY_CHANCE / len(self._groupings))
        name = grouping_name(group)
        for period in [None, *(column for column in self._periods[:3] if column not in (*group, *(self._fine or ())))]:
            cells = TermCells.of(self._contrast, group, () if period is None else (period,))
            if period is not None and self._is_unit(group, period, cells):
                if cells.is_constant and cells.is_lasting_policy():
                    return f"{self._name} is assigned to a level of {name} for several periods"
                rho = serial_correlation(self._contrast, cells, joined(group, (period,)))
                if rho is not None:
                    return f"{self._name} and the residuals both persist within {name} (autocorrelation {rho:.2f})"
            elif cells.is_constant and was_assigned(cells, self._members(group, cells), log_alpha):
                by = f"{name} and {period}" if period else name
                return f"{self._name} varies only by {by}, so it was assigned at that level"
            elif cells.is_constant and cells.log_chance(self._members(group, cells)) <= log_alpha:
                self._doubt(group, period, cells)
                return None
        return None

    def _doubt(self, group: Grouping, period: str | None, cells: TermCells) -> None:
        """Each level has a path of its own. The data cannot tell a true group from a column that restates the term."""
        groups, name = self._regression.groups, grouping_name(group)
        if self.cautions or restates_term(cells, groups.labels(group), groups.labels((period,)) if period else None):
            return
        fact = f"{self._name} is the same throughout each level of {name}{f' in each {period}' if period else ''}."
        advice = Advice(
            "If it was assigned by {}, cluster by that, with {}. If {} only records who is treated when, all is well.",
            name,
            reclustered(name),
            name,
        )
        self.cautions.append(Caution(Doubt.DEPENDENCE, fact, advice, terms=(self._name,)))

    def alarm(self, with_test: bool, placebos: PlaceboTreatments | None) -> Alarm | None:
        """The coarsest grouping that the design points to or, failing that, the one that the test points to most."""
        effects = joined(*self._regression.request.formula.fixed_effects)
        level_counts = self._regression.level_counts()
        for group in sorted(
            self._groupings,
            key=lambda group: (group[0] in self._times, level_counts.n_clusters(group), group[0] not in effects),
        ):
            if evidence := self.by_design(group):
                return Alarm(group, evidence)
        tests = {
            group: score_variance(self._contrast, group, self._choice.ssc)
            for group in self._groupings
            if with_test and level_counts.n_clusters(group) >= _FEWEST_TESTED
        }
        alpha = _FALSE_ALARMS / max(len(tests), 1)
        rejected = [
            group
            for group, test in tests.items()
            if test.skewed_pvalue < alpha and permutation_pvalue(self._contrast, group, placebos) <= alpha
        ]
        if not rejected:
            return None
        group = min(rejected, key=lambda group: (tests[group].skewed_pvalue, -tests[group].tau))
        where = f"{grouping_name(group)} (test statistic {tests[group].tau:.2f})"
        return Alarm(group, f"the scores of {self._name} are correlated within {where}")


def check_levels(
    contrast: Contrast,
    choice: CovarianceChoice,
    named: Sequence[Grouping] | None,
    placebos: PlaceboTreatments | None = None,
) -> LevelCheck:
    """With two cluster variables only the design is checked, as the test allows for one."""
    regression, result = contrast.regression, LevelCheck()
    fines = list[Grouping | None](choice.clusters or [None])
    for grouping in named or ():
        regression.groups.check([grouping])
        if not any(is_coarser(regression, fine, grouping) for fine in fines):
            raise not_coarser(fines[0], grouping)
    for fine in fines:
        found = candidate_groupings(regression, choice, fine) if named is None else named
        groupings = [one for one in found if regression.groups.is_usable(one) and is_coarser(regression, fine, one)]
        result.checked += groupings
        if groupings and result.alarm is None:
            search = _Search(contrast.by(fine), choice, groupings)
            result.alarm = search.alarm(len(fines) == 1, placebos)
            result.cautions += [] if result.alarm else search.cautions
    return result


def timing_cautions(contrast: Contrast, choice: CovarianceChoice) -> list[Caution]:
    effects, term = contrast.regression.request.formula.fixed_effects, contrast.combination.position
    if len(effects) < 2 or term is None or contrast.regression.support(term, effects[0]) is None:
        return []
    periods = time_columns(contrast, choice)
    units = [effect for effect in effects if periods and periods[0] not in effect]
    if not units:
        return []
    advice = advice_to_stagger(contrast.regression, choice, contrast.name, units[0], periods[0])
    return staggered_timing(contrast, units[0], periods[0], advice)
