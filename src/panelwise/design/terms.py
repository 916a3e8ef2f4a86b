"""The outcome and the regressors as columns of numbers."""

import math
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from panelwise.design.formula import ALIAS, Formula
from panelwise.design.sample import CompleteRows
from panelwise.design.values import RowNamer, as_numbers, require_finite
from panelwise.errors import PanelwiseError, TooLargeError
from panelwise.runtime.jit import Array
from panelwise.runtime.threads import each

INTERCEPT = "Intercept"
MAX_COLUMNS = 5_000
MAX_CELLS = 1_000_000_000
_PLAIN_SUM = re.compile(rf"{ALIAS.pattern}(\s*\+\s*{ALIAS.pattern})*")

Values = dict[str, Any]
"""Arrays by alias or by expression."""


@dataclass(frozen=True)
class Terms:
    """The model's terms and, once `learn` has seen the sample, the rule that codes any rows the same way."""

    formula: Formula
    outcome: str
    products: tuple[tuple[str, ...], ...]
    """Each term as the expressions that it multiplies."""
    intercept: bool
    typed: dict[str, str]
    """Each expression as the user typed it."""
    matrix_spec: Any = None
    """formulaic's record of levels and transforms; None when every term is a product of plain numbers."""

    @classmethod
    def of(cls, formula: Formula) -> "Terms":
        if ALIAS.fullmatch(formula.outcome) and _PLAIN_SUM.fullmatch(formula.regressors):
            aliases = dict.fromkeys(ALIAS.findall(formula.regressors))
            typed = {alias: formula.as_typed(alias) for alias in [formula.outcome, *aliases]}
            return cls(formula, formula.outcome, tuple((alias,) for alias in aliases), True, typed)
        from panelwise.design.expressions import parse_terms

        return cls(formula, *parse_terms(formula))

    @property
    def reports_intercept(self) -> bool:
        return self.intercept and not self.formula.effects

    @property
    def outcome_name(self) -> str:
        return self.typed[self.outcome]

    @property
    def expressions(self) -> list[str]:
        """The distinct factors of the regressors."""
        return list(dict.fromkeys(expression for product in self.products for expression in product))

    @property
    def regressor_aliases(self) -> list[str]:
        return list(dict.fromkeys(ALIAS.findall(self.formula.regressors)))

    @property
    def names(self) -> list[str]:
        if self.matrix_spec is None:
            names = [":".join(self.typed[expression] for expression in product) for product in self.products]
        else:
            pattern = re.compile("|".join(map(re.escape, sorted(self.typed, key=len, reverse=True))))
            coded = [name for name in self.matrix_spec.column_names if name != INTERCEPT]
            names = [pattern.sub(lambda found: self.typed[found[0]], name) for name in coded]
        names = [INTERCEPT] * self.reports_intercept + names
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise PanelwiseError(f"Two terms would both be named {twice!r}. Remove one, or rename the column.")
        return names

    def variables(self, rows: CompleteRows, with_outcome: bool = True) -> Values:
        """The columns that the formula names, by alias, checked and converted."""
        regressors, frame = self.regressor_aliases, rows.frame

        def convert(item: tuple[str, pd.Series]) -> Any:
            alias, column = item
            if self.formula.variables[alias].verbatim:
                numpy_type = getattr(column.dtype, "numpy_dtype", None)
                return column.to_numpy(numpy_type) if column.dtype.kind in "biuf" else column.array
            if column.name in rows.clean:
                return column.to_numpy()
            return as_numbers(column, rows.name_row, may_be_categories=alias in regressors and alias != self.outcome)

        aliases = list(self.formula.variables) if with_outcome else regressors
        columns = [(alias, frame[self.formula.variables[alias].column]) for alias in aliases]
        return dict(zip(aliases, each(convert, columns, len(frame)), strict=True))

    def evaluate(self, variables: Values, name_row: RowNamer, with_outcome: bool = True) -> Values:
        """`variables` and the value of each expression: numbers that are finite, or a Categorical."""
        values = dict(variables)
        for expression in [self.outcome] * with_outcome + self.expressions:
            if expression not in values:
                from panelwise.design.expressions import evaluate

                values[expression] = evaluate(expression, self.typed[expression], variables, self.matrix_spec)
                if isinstance(values[expression], np.ndarray):
                    require_finite(values[expression], self.typed[expression], name_row)
        if with_outcome and not _is_vector(values[self.outcome]):
            raise PanelwiseError(f"The outcome {self.outcome_name} must be one column of numbers.")
        return values

    def learn(self, values: Values, keep: Array | None = None) -> "Terms":
        """Fix the levels and transforms from the rows in `keep`."""
        if all(ALIAS.fullmatch(expression) and _is_vector(values[expression]) for expression in self.expressions):
            return self
        from panelwise.design.expressions import is_stateful, learn_spec

        if all(_is_vector(values[expression]) and not is_stateful(expression) for expression in self.expressions):
            return self
        self._check_size(values, keep)
        return replace(self, matrix_spec=learn_spec(self, self._subset(values, keep)))

    def columns(self, values: Values, keep: Array | None = None) -> list[Array]:
        """The regressors, then the outcome if `values` has it.

        Dummies cover only the rows in `keep`, as the others may have levels of their own. Plain numbers are not
        copied, and cover every row.
        """
        outcome = [values[self.outcome]] if self.outcome in values else []
        rows = len(next(iter(values.values())))
        if self.matrix_spec is None:
            columns = [math.prod((values[e] for e in rest), start=values[first]) for first, *rest in self.products]
        else:
            from panelwise.design.expressions import code_regressors

            columns = code_regressors(self.matrix_spec, self._subset(values, keep))
            if keep is not None:
                outcome, rows = [column[keep] for column in outcome], int(keep.sum())
        return [np.broadcast_to(1.0, rows)] * self.reports_intercept + columns + outcome

    def has_known_levels(self, values: Values) -> Array | None:
        """Which rows have only levels that the sample had; None if there are no categories."""
        states = {} if self.matrix_spec is None else self.matrix_spec.encoder_state
        known = [
            np.asarray(pd.Series(values[expression]).isin(state["categories"]))
            for expression, (_, state) in states.items()
            if "categories" in state
        ]
        return np.logical_and.reduce(known) if known else None

    def _subset(self, values: Values, keep: Array | None) -> Values:
        return {alias: values[alias] if keep is None else values[alias][keep] for alias in self.regressor_aliases}

    def _check_size(self, values: Values, keep: Array | None) -> None:
        def width(value: Any) -> int:
            if isinstance(value, pd.Categorical):
                return int(np.count_nonzero(np.bincount(value.codes if keep is None else value.codes[keep])))
            return 1 if value.ndim == 1 else value.shape[1]

        widths = {expression: width(values[expression]) for expression in self.expressions}
        sizes = {product: math.prod(widths[expression] for expression in product) for product in self.products}
        total, rows = sum(sizes.values()), len(values[self.outcome])
        if total > MAX_COLUMNS or total * rows > MAX_CELLS:
            largest = max(sizes, key=lambda product: sizes[product])
            aliases = [alias for expression in largest for alias in ALIAS.findall(expression)]
            effect = "^".join(self.formula.variables[alias].typed for alias in aliases)
            raise TooLargeError(
                f"{':'.join(self.typed[expression] for expression in largest)} has {sizes[largest]:,} levels, so the "
                f"model would have {total:,} columns of {rows:,} rows; the limits are {MAX_COLUMNS:,} columns and "
                f"{MAX_CELLS:,} cells. Absorb it as a fixed effect instead: '... | {effect}'."
            )


def _is_vector(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.ndim == 1
