"""A regression's term as paths that can be permuted: to which units, over which periods, and within which strata."""

from dataclasses import dataclass

import numpy as np

from panelwise.advice import PANEL, argument
from panelwise.design.formula import Formula
from panelwise.design.group_values import by_group
from panelwise.design.names import Grouping, grouping_name
from panelwise.design.time_labels import ranks_in_time
from panelwise.errors import PanelwiseError, TooLargeError, listed
from panelwise.estimate.in_memory import MemoryRegression
from panelwise.inference.covariances.covariance import CovarianceChoice
from panelwise.inference.levels.time_column import time_columns
from panelwise.inference.linear.contrast import Contrast
from panelwise.inference.randomization.assignment_set import AssignmentSet, complete_paths
from panelwise.runtime.jit import Array

_MOST_CELLS = 5e7


def _stored(formula: Formula, *codes: str) -> set[str]:
    """The data's columns in these expressions, lags and all."""
    names = formula.columns_in(*codes)
    return set().union(*(_stored(formula, formula.shifts[n].code) if n in formula.shifts else {n} for n in names))


def _require_alone(rows: MemoryRegression, position: int, by: Grouping, time: str | None) -> None:
    """A permutation changes one column. Another term that is made from the same data would have to change too."""
    coding, formula = rows.terms, rows.terms.formula
    name = coding.names[rows.coded_column(position)]
    columns = {
        term: _stored(formula, *(encoding.code for encoding in block.encodings))
        for block in coding.blocks
        for term in block.names
    }
    others = {term: columns.get(term, set()) for term in rows.ols.terms if term != name}
    others |= {grouping_name(effect): set(effect) for effect in formula.fixed_effects}
    others |= {slope.name: {*slope.grouping, *_stored(formula, slope.code)} for slope in formula.slopes}

    def is_of_time(column: str) -> bool:
        if time is None or not rows.groups.is_complete(column):
            return False
        return by_group(rows.factor((column,)).codes, rows.factor((time,)).codes) is not None

    shared = columns.get(name, set()).intersection(set().union(*others.values())) - set(by)
    if shared := {column for column in shared if not is_of_time(column)}:
        entered = listed([term for term, own in others.items() if own & shared], 3)
        raise PanelwiseError(
            f"{name} cannot be permuted by itself: {listed(sorted(shared))} also enters {entered}. Fit a model in "
            "which the treatment is one term."
        )


def _by_cell(values: Array, cells: Array, size: int) -> Array | None:
    """Each cell's value, or None if a cell has several."""
    table = np.full(size, np.nan)
    table[cells] = values
    return table if np.abs(table[cells] - values).max() <= 1e-7 * values.std() else None


@dataclass(frozen=True, eq=False)
class PermutedTerm:
    contrast: Contrast
    by: Grouping | None
    """None for rows."""
    time: str | None
    paths: Array
    """Distinct paths × periods."""
    assignment: Array
    units: Array
    """By row. Where rows are the units, each copy of a row is one, and `source` says whose it is."""
    periods: Array
    source: Array | None

    @classmethod
    def of(cls, contrast: Contrast, choice: CovarianceChoice, by: Grouping | None) -> "PermutedTerm":
        rows, position = contrast.rows, contrast.combination.position
        if position is None:
            raise PanelwiseError(f"{contrast.name} is no single term, so it cannot be permuted.")
        values = rows.regressor_in_full(1.0 * (contrast.weights != 0))
        if not np.ptp(values) > 1e-12 * np.abs(values).max():
            raise PanelwiseError(f"{contrast.name} is the same in every row, so it cannot be permuted.")
        grain = 10.0 ** np.floor(np.log10(np.abs(values).max()) - 11)
        values, source = np.round(values / grain) * grain + 0.0, None
        if rows.copies is not None and (by is None or not choice.clusters):
            if rows.nobs > _MOST_CELLS:
                raise TooLargeError(
                    f"Permutations by row are limited to frequency weights that sum to {_MOST_CELLS:,.0f}."
                )
            source = np.repeat(np.arange(len(values)), rows.copies.astype(np.int64))
        copied = slice(None) if source is None else source
        units = np.arange(len(values[copied])) if by is None else rows.factor(by).codes[copied]
        n_units, values = int(units.max()) + 1, values[copied]
        time, periods, table = None, np.zeros(len(units), np.int64), _by_cell(values, units, n_units)
        times = [] if table is not None else time_columns(contrast, choice)
        for time in [name for name in times if name not in (by or ())][:3]:
            factor = rows.factor((time,))
            if n_units * factor.size > _MOST_CELLS:
                raise TooLargeError(f"Permutations are limited to {_MOST_CELLS:,.0f} units times periods.")
            periods = ranks_in_time(factor.labels)[factor.codes[copied]]
            if (table := _by_cell(values, units * np.int64(factor.size) + periods, n_units * factor.size)) is not None:
                break
        if table is None:
            assert by is not None
            within = f"{grouping_name(by)} and {time}" if time else grouping_name(by)
            raise PanelwiseError(
                f"{contrast.name} varies within {within}, so it was not assigned at that level. "
                f"Name the unit that was assigned with {argument('by')}; a fit without clusters permutes among rows."
                + ("" if time else f" If it changes over time, name the period with {PANEL}.")
            )
        _require_alone(rows, position, by or (), time)
        return cls(contrast, by, time, *complete_paths(table.reshape(n_units, -1)), units, periods, source)

    def _by_unit(self, grouping: Grouping) -> Array | None:
        """Each unit's level, or None if a unit has several."""
        codes = self.contrast.rows.factor(grouping).codes[slice(None) if self.source is None else self.source]
        return by_group(codes, self.units)

    def implied_strata(self) -> Grouping | None:
        """The finest groups of units that the fixed effects compare within, such as the regions of `region^year`."""
        rows = self.contrast.rows
        effects = (tuple(name for name in effect if name != self.time) for effect in rows.request.formula.fixed_effects)
        coarser = [one for one in effects if one and rows.factor(one).size < len(self.assignment)]
        nesting = [one for one in coarser if self._by_unit(one) is not None]
        return max(nesting, key=lambda one: rows.factor(one).size, default=None)

    def assignment_set(self, strata: Grouping | None) -> AssignmentSet:
        rows = self.contrast.rows
        levels = np.zeros(len(self.assignment), np.int64) if strata is None else self._by_unit(strata)
        if levels is None:
            assert strata is not None and self.by is not None
            raise PanelwiseError(
                f"Each {grouping_name(self.by)} must lie within one stratum of {grouping_name(strata)}."
            )
        squares = rows.values[:, -1] ** 2
        squares = squares if self.source is None or rows.copies is None else (squares / rows.copies)[self.source]
        return AssignmentSet(self.assignment, levels, np.bincount(self.units, squares))
