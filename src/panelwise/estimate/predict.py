"""Predictions for new rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from panelwise.design.factors import look_up
from panelwise.design.formula import find_column
from panelwise.design.sample import CompleteRows, Request
from panelwise.design.table import Table
from panelwise.design.terms import Terms
from panelwise.estimate.ols import Solution
from panelwise.runtime.jit import Array


def effect_values(coefficients: Array, ols: Solution, with_shift: bool) -> Array:
    """An effect's value by level, from its coefficients in each column's own regression on the effects."""
    direction = ols.rotation[:, -1]
    return coefficients @ direction + (ols.shift @ direction if with_shift else 0)


def centre_later_effects(values: list[Array]) -> list[Array]:
    """Effects are known only up to constants. Let the first carry the level, and the others average zero."""
    means = [float(later.mean()) for later in values[1:]]
    return [values[0] + sum(means), *(later - mean for later, mean in zip(values[1:], means, strict=True))]


@dataclass(frozen=True, eq=False)
class Predictor:
    terms: Terms
    ols: Solution
    effects: Sequence[pd.Series]
    unidentified: Sequence[Array]
    """By effect, a random change of the values that moves no fitted value. A prediction it moves is not identified."""

    def __call__(self, table: Table) -> pd.Series:
        formula = self.terms.formula
        names = [formula.variables[alias].column for alias in self.terms.regressor_aliases]
        names = list(dict.fromkeys([*names, *(name for effect in formula.effects for name in effect)]))
        for name in names:
            find_column(name, table.columns)
        rows = CompleteRows(table, Request(formula), names or table.columns[:1])
        predictions = np.full(len(rows.index), np.nan)
        if len(rows.frame):
            predictions[rows.positions] = self._slopes_part(rows) + self._effects_part(rows.frame)
        return pd.Series(predictions, rows.index, name="prediction")

    def _slopes_part(self, rows: CompleteRows) -> Array:
        if not self.terms.products:
            return np.full(len(rows.frame), self.ols.coef[0])
        variables = self.terms.variables(rows, with_outcome=False)
        values = self.terms.evaluate(variables, rows.name_row, with_outcome=False)
        known = self.terms.has_known_levels(values)
        part = np.full(len(rows.frame), np.nan)
        if known is None or known.any():
            columns = self.terms.columns(values, known)
            total = sum(columns[column] * slope for column, slope in zip(self.ols.kept, self.ols.coef, strict=True))
            part[slice(None) if known is None else known] = total
        return part

    def _effects_part(self, frame: pd.DataFrame) -> Array:
        part, drift = np.zeros(len(frame)), np.zeros(len(frame))
        for grouping, values, change in zip(self.terms.formula.effects, self.effects, self.unidentified, strict=True):
            levels = look_up(values.index, frame, grouping)
            part += np.where(levels >= 0, values.to_numpy()[levels], np.nan)
            drift += change[levels]
        return np.where(np.abs(drift) < 1e-5, part, np.nan)
