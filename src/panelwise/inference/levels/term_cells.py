"""A term's values by group and period, which show at what level it varies.

A group's *path* is its value in every period.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from panelwise.design.factors import compact, cross
from panelwise.design.names import Grouping, joined
from panelwise.design.time_labels import ranks_in_time
from panelwise.inference.linear.contrast import Contrast
from panelwise.inference.randomization.assignment_set import complete_paths
from panelwise.runtime.jit import Array

_MOST_CELLS = 2e7
"""In a table of groups by periods, which is 160 MB."""
_DIGITS = 5
"""Of the term's spread. Sums of a million rows keep about twice as many."""


def level_codes(labels: pd.Index, levels: range) -> Array:
    """For labels of several columns, a code for each combination of those at these places."""
    if not levels or not isinstance(labels, pd.MultiIndex):
        return np.arange(len(labels), dtype=np.int32) * bool(levels)
    return cross([compact(labels.codes[at].astype(np.int32), labels.levels[at]) for at in levels]).codes


class TermCells(NamedTuple):
    """The term in each group and period that has rows, sorted by group and then by period."""

    group: Array
    period: Array
    rows: Array
    value: Array
    is_constant: bool
    """Whether it never varies within a cell."""
    order: Array
    """Takes sums by group and period into the order of these cells."""

    @classmethod
    def of(cls, contrast: Contrast, group: Grouping, period: Grouping) -> "TermCells":
        regression, both = contrast.regression, joined(group, period)
        rows, sums, squares = regression.regressor_sums(contrast.weights, both).T
        mean, origin = sums.sum() / rows.sum(), 0.0
        if squares.sum() - mean * sums.sum() < squares.sum() / 1_000:  # So far from zero, the squares lose its spread.
            origin = mean
            rows, sums, squares = regression.regressor_sums(contrast.weights, both, origin).T
        labels, means = regression.groups.labels(both), sums / rows
        variance = max((squares.sum() - sums.sum() ** 2 / rows.sum()) / rows.sum(), (1e-8 * origin) ** 2, 1e-300)
        is_constant = (squares - sums * means).sum() / rows.sum() <= 10.0 ** (-2 * _DIGITS) * variance
        groups, periods = level_codes(labels, range(len(group))), level_codes(labels, range(len(group), len(both)))
        if len(both) == len(group) + 1:
            periods = ranks_in_time(regression.groups.labels(both[-1:]))[periods]
        order, grain = np.lexsort((periods, groups)), 10.0 ** np.floor(np.log10(variance) / 2 - _DIGITS)
        value = np.round((origin + means) / grain) * grain + 0.0
        return cls(groups[order], periods[order], rows[order], value[order], bool(is_constant), order)

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.group.max()) + 1, int(self.period.max()) + 1

    def paths(self) -> Array:
        """A code for each group's."""
        if np.prod(self.shape) > _MOST_CELLS:
            return np.arange(self.shape[0])
        table = np.full(self.shape, np.nan)
        table[self.group, self.period] = self.value
        return complete_paths(table)[1]

    def log_chance(self, members: Array) -> float:
        """That each cell's `members` would agree, were they assigned one by one. It is that of the most telling period.

        If the commonest value has the share p, then m members agree with a chance of at most p^(m - 1).
        """
        cells = pd.DataFrame({"period": self.period, "value": self.value, "members": members, "merged": members - 1})
        by_period = cells.groupby("period")[["members", "merged"]].sum()
        commonest = cells.groupby(["period", "value"])["members"].sum().groupby("period").max()
        return float((by_period["merged"] * np.log(commonest / by_period["members"])).min())

    def is_lasting_policy(self) -> bool:
        """Whether it is zero, and then stays on for several periods, in no more patterns than there are dates."""
        is_on, (groups, periods) = self.value != 0, self.shape
        if is_on.all() or periods < 3 or is_on.sum() < 2 * len(np.unique(self.group[is_on])):
            return False
        return bool(self._replace(value=1.0 * is_on).paths().max() < min(periods + 1, groups - 1))
