"""The rows that a model is asked to use: a condition, one level of a column, or both."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from panelwise.advice import IN_MEMORY, argument
from panelwise.design.categories import level_name
from panelwise.design.expressions import Expression
from panelwise.design.formula import parse_formula
from panelwise.design.frames import Columns
from panelwise.design.terms import Terms
from panelwise.design.values import RowNamer, Use, read_variable
from panelwise.errors import PanelwiseError
from panelwise.runtime.jit import Array


@dataclass(frozen=True, eq=False)
class Subset:
    condition: Terms | None = None
    """A model whose outcome is the condition."""
    split: str | None = None
    level: object = None

    @classmethod
    def where(cls, condition: object, columns: Sequence[str]) -> "Subset":
        if not isinstance(condition, str) or not condition.strip():
            raise PanelwiseError(
                f"{argument('subset')} is a condition as text, such as 'year > 2000'; got a {type(condition).__name__}."
            )
        formula = parse_formula(f"I({condition}) ~ 1", columns)
        if formula.shifts or not formula.variables:
            raise PanelwiseError(f"{argument('subset')} is a condition on columns, without lags; got {condition!r}.")
        return cls(Terms.of(formula))

    def at(self, split: str, level: object) -> "Subset":
        return replace(self, split=split, level=level)

    @property
    def expression(self) -> Expression | None:
        return self.condition.expressions[self.condition.outcome] if self.condition else None

    @property
    def columns(self) -> list[str]:
        return [*(self.condition.formula.columns if self.condition else ()), *([self.split] if self.split else ())]

    @property
    def level_text(self) -> str:
        return f"{self.split} = {level_name(self.level)}" if self.split else ""

    @property
    def _condition_text(self) -> str:
        return self.condition.formula.text.removeprefix("I(").removesuffix(") ~ 1") if self.condition else ""

    @property
    def text(self) -> str:
        return " and ".join(filter(None, [self._condition_text, self.level_text]))

    @property
    def as_condition(self) -> str:
        """For the argument `subset`, with the level of a split too."""
        level = self.level.item() if isinstance(self.level, np.generic) else self.level
        split = self.split and f"`{self.split}` == {level if isinstance(level, int | float) else str(level)!r}"
        return f"({self._condition_text}) & ({split})" if split and self.condition else split or self._condition_text

    def require_rowwise(self) -> None:
        if self.expression and not self.expression.is_rowwise:
            raise PanelwiseError(f"The subset {self._condition_text} depends on other rows. {IN_MEMORY}.")

    def rows(self, columns: Columns, name_row: RowNamer) -> Array:
        """As in pandas, a missing value is unequal to all, and neither above nor below anything."""
        chosen = np.ones(len(columns.index), bool)
        if self.condition and (expression := self.expression) and len(chosen):
            variables = {
                alias: read_variable(columns[one.column], None, Use.LABEL if one.verbatim else Use.OPERAND, name_row)
                for alias, one in self.condition.formula.variables.items()
            }
            value = expression.evaluate(variables)
            if not isinstance(value, np.ndarray) or not ((value == 0) | (value == 1) | np.isnan(value)).all():
                raise PanelwiseError(f"The subset {self._condition_text} must be true or false in each row.")
            chosen = value == 1
        if self.split:
            chosen &= (columns[self.split] == self.level).to_numpy(bool, na_value=False)
        return chosen

    def levels(self, split: str, columns: Columns, name_row: RowNamer) -> pd.Series:
        """The distinct values of `split` in these rows."""
        return columns[split][self.rows(columns, name_row)].dropna().drop_duplicates()
