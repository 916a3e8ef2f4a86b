"""Residuals, effects and predictions of a regression on Dask, as lazy series."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from dask.dataframe.utils import make_meta

from panelwise.advice import option
from panelwise.cautions import warn
from panelwise.design.frames import PandasTable, as_table, is_dask
from panelwise.design.names import Grouping, grouping_name
from panelwise.distributed.dask_level_counts import MAX_GATHERED_CLUSTERS
from panelwise.distributed.dask_regression import DaskRegression
from panelwise.distributed.effects import row_weights
from panelwise.distributed.shards import Piece
from panelwise.distributed.spread import Spread
from panelwise.errors import TooLargeError
from panelwise.estimate.predict import Predictor, centring_moves
from panelwise.estimate.row_results import RowResults
from panelwise.runtime.jit import Array


class DaskRowResults(RowResults):
    _fitted: DaskRegression

    def sample(self) -> Any:
        return self._fitted.groups.data.lazy("sample", None)

    def _residuals(self) -> Callable[[Piece], Array]:
        values = self._fitted.values
        return lambda piece: values(piece)[:, -1] / np.sqrt(row_weights(piece.placement))

    def residuals(self) -> Any:
        return self._fitted.groups.data.lazy("resid", self._residuals())

    def fitted(self) -> Any:
        terms, outcome, residuals = self._fitted.terms, self._fitted.own_columns[:, -1], self._residuals()
        return self._fitted.groups.data.lazy(
            "fitted",
            lambda piece: piece.placement.layout.pack([piece.columns(terms).times(outcome)])[:, 0] - residuals(piece),
        )

    def _centred_effects(self) -> list[Any]:
        direction = self._fitted.rotation[:, -1]
        values, levels = self._fitted.effect_values(direction), self._fitted.level_counts().levels
        means = [
            (v.reduce(pd.Series.sum) if isinstance(v, Spread) else v.sum()) / n
            for v, n in zip(values[1:], levels[1:], strict=True)
        ]
        moves = centring_moves(means, float(self._fitted.scale.shift @ direction))
        return [
            v.map(partial(np.add, move)) if isinstance(v, Spread) else v + move
            for v, move in zip(values, moves, strict=False)
        ]

    def fixed_effects(self) -> dict[str, Any]:
        def named(effect: Grouping, values: Any) -> Any:
            def name(series: pd.Series) -> pd.Series:
                return series.rename(grouping_name(effect)).rename_axis(list(effect))

            if not isinstance(values, Spread):
                return name(values)
            return values.map(name).to_dask(
                name(pd.Series([], self._fitted.level_counts().facts(effect).example, float))
            )

        return {
            grouping_name(e): named(e, v)
            for e, v in zip(self._fitted.request.formula.fixed_effects, self._centred_effects(), strict=True)
        }

    def predict(self, new: Any) -> Any:
        if max(self._fitted.level_counts().levels, default=0) > MAX_GATHERED_CLUSTERS:
            raise TooLargeError(
                f"predict gathers the fixed effects, of at most {MAX_GATHERED_CLUSTERS:,} levels. Use fitted(), or "
                "merge with fixef()."
            )

        if self._fitted.request.singletons == "drop" and self._fitted.row_counts.singletons:
            keep = option("singletons", "keep")
            warn(f"Levels that were dropped as singletons are predicted as NaN. To predict them, fit with {keep}.")

        def whole(values: Any) -> pd.Series:
            return values.reduce(pd.Series.copy, pd.concat) if isinstance(values, Spread) else values

        drifts = [
            whole(change).to_numpy() for change in self._fitted.effects.unidentified_change(self._fitted.pieces())
        ]
        if self._fitted.ols.omitted:
            of_omitted = map(
                whole, self._fitted.effect_values(self._fitted.own_columns @ self._fitted.ols.null_combination)
            )
            drifts = [drift - omitted.to_numpy() for drift, omitted in zip(drifts, of_omitted, strict=True)]
        return self.predict_with(self._predictor(list(map(whole, self._centred_effects())), drifts), new)

    def predict_with(self, predictor: Predictor, new: Any) -> Any:
        new = self._fitted.groups.data.frame() if new is None else new
        if not is_dask(new):
            return predictor(as_table(new))
        return (
            Spread.of(new)
            .map(lambda frame: predictor(PandasTable(frame, snapshot=False)))
            .to_dask(predictor(PandasTable(make_meta(new))))
        )
