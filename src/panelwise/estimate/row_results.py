"""What a fit gives back row by row, or level by level: residuals, effects and predictions."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from panelwise.design.frames import as_table
from panelwise.estimate.in_memory import MemoryRegression
from panelwise.estimate.predict import Predictor, centring_moves, fixed_effect_parts
from panelwise.estimate.regression import Regression
from panelwise.runtime.jit import Array


class RowResults(ABC):
    """On Dask, the series are lazy."""

    def __init__(self, regression: Regression) -> None:
        self._fitted = regression

    @abstractmethod
    def sample(self) -> Any: ...

    @abstractmethod
    def residuals(self) -> Any: ...

    @abstractmethod
    def fitted(self) -> Any: ...

    @abstractmethod
    def fixed_effects(self) -> dict[str, Any]: ...

    @abstractmethod
    def predict(self, new: Any) -> Any: ...

    @abstractmethod
    def predict_with(self, predictor: Predictor, new: Any) -> Any:
        """For `new`, or else for the data's own rows."""

    def _predictor(self, effects: Sequence[pd.Series], drifts: Sequence[Array]) -> Predictor:
        regression, ols = self._fitted, self._fitted.ols
        null_combination = regression.own_columns @ ols.null_combination
        return Predictor(
            request=regression.request,
            coding=regression.terms,
            slopes=regression.own_columns[:, ols.kept] @ ols.coef,
            parts=fixed_effect_parts(regression.request.formula),
            effects=effects,
            null_combination=null_combination,
            null_constant=float(regression.scale.shift @ null_combination),
            drifts=drifts,
            calendar=regression.calendar,
        )


class MemoryRowResults(RowResults):
    _fitted: MemoryRegression

    def sample(self) -> Array:
        return self._fitted.groups.mask()

    def residuals(self) -> pd.Series:
        regression = self._fitted
        return regression.groups.by_input_row(regression.unweighted(regression.values[:, -1]), "resid")

    def fitted(self) -> pd.Series:
        regression = self._fitted
        outcome = regression.in_full(regression.own_columns[:, -1])
        return regression.groups.by_input_row(outcome - regression.unweighted(regression.values[:, -1]), "fitted")

    def fixed_effects(self) -> dict[str, pd.Series]:
        regression = self._fitted
        direction, parts = regression.rotation[:, -1], fixed_effect_parts(regression.request.formula)
        values = regression.effect_values(direction)
        levels = [at for at, part in enumerate(parts) if part.slope is None]
        constant = float(regression.scale.shift @ direction)
        for at, move in zip(levels, centring_moves([values[at].mean() for at in levels[1:]], constant), strict=False):
            values[at] = values[at] + move
        return {
            part.name: pd.Series(value, regression.groups.labels(part.grouping), name=part.name)
            for part, value in zip(parts, values, strict=True)
        }

    def predict(self, new: Any) -> pd.Series:
        regression = self._fitted
        changes = regression.absorber.unidentified_change() if regression.absorber else []
        of_omitted = regression.effect_values(regression.own_columns @ regression.ols.null_combination)
        drifts = [change - omitted for change, omitted in zip(changes, of_omitted, strict=True)]
        predictor = self._predictor(list(self.fixed_effects().values()), drifts)
        return replace(predictor, singleton_levels=regression.groups.singleton_levels())(as_table(new))

    def predict_with(self, predictor: Predictor, new: Any) -> pd.Series:
        return predictor(self._fitted.groups.table if new is None else as_table(new))
