"""What the term's own values show: to which groups it was assigned, and when."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from panelwise.advice import Advice
from panelwise.cautions import Caution, Doubt
from panelwise.design.factors import match_labels
from panelwise.design.names import Grouping, grouping_name, joined
from panelwise.design.operators import kind_of
from panelwise.design.time_labels import ranks_in_time
from panelwise.estimate.regression import Chunk
from panelwise.inference.levels.score_test import level_codes
from panelwise.inference.linear.contrast import Contrast
from panelwise.runtime.jit import Array

_MOST_CELLS = 2e7
_MOST_COMPARED = 1_000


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
        if mean * sums.sum() > 0.999 * squares.sum():  # so far from zero that the squares lose its spread
            origin = mean
            rows, sums, squares = regression.regressor_sums(contrast.weights, both, origin).T
        labels, means = regression.groups.labels(both), sums / rows
        rounding = rows.sum() * (1e-8 * origin) ** 2
        total = max(squares.sum() - sums.sum() ** 2 / rows.sum(), rounding)
        is_constant = (squares - sums * means).sum() <= 1e-10 * total
        groups = level_codes(labels, range(len(group)))
        periods = level_codes(labels, range(len(group), len(both)))
        if len(both) == len(group) + 1:
            periods = ranks_in_time(regression.groups.labels(both[-1:]))[periods]
        order = np.lexsort((periods, groups))
        step = 10.0 ** np.floor(np.log10(np.sqrt(total / rows.sum()) + 1e-300) - 5)
        value = np.round((origin + means) / step) * step + 0.0
        return cls(groups[order], periods[order], rows[order], value[order], bool(is_constant), order)

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.group.max()) + 1, int(self.period.max()) + 1

    def distinct_paths(self) -> int:
        """A gap in a group's path agrees with any value."""
        if np.prod(self.shape) > _MOST_CELLS:
            return self.shape[0]
        table = np.full(self.shape, np.inf)
        table[self.group, self.period] = self.value
        distinct = pd.DataFrame(table).drop_duplicates().to_numpy()
        if len(distinct) > 20 * _MOST_COMPARED or np.isfinite(distinct).all():
            return len(distinct)
        paths, count = np.empty((_MOST_COMPARED, self.shape[1])), 0
        for path in distinct[np.argsort(np.isinf(distinct).sum(axis=1), kind="stable")]:
            agrees = ((paths[:count] == path) | np.isinf(paths[:count]) | np.isinf(path)).all(axis=1)
            if agrees.any():
                paths[agrees.argmax()] = np.minimum(paths[agrees.argmax()], path)
            elif count == _MOST_COMPARED:
                return len(distinct)
            else:
                paths[count], count = path, count + 1
        return count

    def log_chance(self, members: Array) -> float:
        """That each cell's `members` would agree if they were assigned one by one, in the most telling period."""
        cells = pd.DataFrame({"period": self.period, "value": self.value, "members": members, "merged": members - 1})
        by_period = cells.groupby("period")[["members", "merged"]].sum()
        commonest = cells.groupby(["period", "value"])["members"].sum().groupby("period").max()
        return float((by_period["merged"] * np.log(commonest / by_period["members"])).min())

    def is_lasting_policy(self) -> bool:
        """Whether it is zero, and then stays on: in few patterns, for several periods."""
        is_on, periods = self.value != 0, self.shape[1]
        if is_on.all() or periods < 3 or is_on.sum() < 2 * len(np.unique(self.group[is_on])):
            return False
        return self._replace(value=1.0 * is_on).distinct_paths() <= min(periods + 1, self.shape[0] - 1)


def was_assigned(cells: TermCells, members: Array, log_alpha: float) -> bool:
    """Whether the term was assigned to these groups, each cell of which has `members` of the present units.

    A column that restates the term, such as the year of adoption, has no more levels than the term has paths. But
    a real-valued term gives each true group a path of its own.
    """
    if not cells.is_constant or cells.log_chance(members) > log_alpha:
        return False
    is_real_valued = len(np.unique(cells.value)) >= 10 and np.abs(cells.value - np.round(cells.value)).max() > 1e-4
    return bool(is_real_valued) or cells.shape[0] > cells.distinct_paths()


def restates_term(cells: TermCells, labels: pd.Index, periods: pd.Index | None) -> bool:
    """Whether a column plainly records the term: it is the term, marks who is ever treated, or has the first period."""
    if cells.shape[0] != len(labels) or isinstance(labels, pd.MultiIndex):
        return False
    is_on = cells.value != 0
    is_ever = np.bincount(cells.group, is_on) > 0
    if kind_of(labels) == "number" and (len(labels) == 2 and not is_ever.all()):
        return True
    if periods is None:
        return kind_of(labels) == "number" and bool(np.allclose(np.asarray(labels, float), cells.value))
    starts = np.flatnonzero(is_on[1:] & ~is_on[:-1] & (cells.group[1:] == cells.group[:-1])) + 1
    named = np.append(ranks_in_time(periods), -1)[match_labels(periods, labels)]
    return bool(len(starts)) and bool((named[cells.group[starts]] == cells.period[starts]).all())


def _cell_sums(contrast: Contrast, both: Grouping) -> Array:
    """By cell: Σa and Σu, both of the weighted rows."""
    direction = contrast.direction

    def summands(rows: Chunk) -> tuple[Array, Array]:
        root = np.ones(len(rows.values)) if rows.weights is None else np.sqrt(rows.weights)
        return np.column_stack([rows.regressors @ direction, rows.residuals]), root

    return contrast.regression.cluster_sums(both, summands)


def serial_correlation(contrast: Contrast, cells: TermCells, both: Grouping) -> float | None:
    """The residuals' correlation between a group's periods, if it is beyond doubt and the term persists too."""
    a, u = _cell_sums(contrast, both)[cells.order].T
    follows = cells.group[1:] == cells.group[:-1]
    products = (u[1:] * u[:-1])[follows]
    is_clear = products.sum() > 3 * np.linalg.norm(products) and (a[1:] * a[:-1])[follows].sum() > 0.1 * (a @ a)
    return float(products.sum() / (u @ u)) if is_clear else None


def staggered_timing(contrast: Contrast, unit: Grouping, period: str, advice: Advice) -> list[Caution]:
    """The estimate weighs each treated cell's effect by its partialled regressor, which may be negative."""
    cells = TermCells.of(contrast, unit, (period,))
    is_on, follows = cells.value != 0, cells.group[1:] == cells.group[:-1]
    starts = follows & is_on[1:] & ~is_on[:-1]
    stops = follows & ~is_on[1:] & is_on[:-1]
    adopts = np.isin(cells.group, cells.group[1:][starts])
    some_on, some_off = (np.bincount(cells.period, flags, cells.shape[1]) > 0 for flags in (is_on, adopts & ~is_on))
    if cells.value.min() < 0 or stops.sum() > 0.2 * starts.sum() or not (some_on & some_off).any():
        return []
    weights = (_cell_sums(contrast, joined(unit, (period,)))[cells.order, 0] * cells.value)[is_on]
    weights /= weights.sum()
    negative = weights < -1e-12
    text = (
        f"Treatment is staggered: levels of {grouping_name(unit)} adopt it at different times. If its effect grows or "
        "differs between them, this estimate is biased, and no standard error repairs that. Of the "
        f"{len(weights):,} treated cells, {negative.mean():.1%} get negative weights, which sum to "
        f"{weights[negative].sum():.3f} (de Chaisemartin and D'Haultfoeuille 2020)."
    )
    return [Caution(Doubt.STAGGERED, text, advice, terms=(contrast.name,))]
