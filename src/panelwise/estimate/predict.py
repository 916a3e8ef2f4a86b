"""Predictions for new rows, which are read as the fit read its own. What the fit cannot know is NaN."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd

from panelwise.advice import option
from panelwise.cautions import announce, warn
from panelwise.design.calendar import Calendar
from panelwise.design.categories import Categories
from panelwise.design.coding import Coding, Values, check_finite
from panelwise.design.factors import encode, look_up, match_labels
from panelwise.design.formula import Formula
from panelwise.design.frames import Table
from panelwise.design.names import Grouping, grouping_name, joined
from panelwise.design.operators import kind_of
from panelwise.design.request import CompleteRows, InputColumns, Request
from panelwise.design.values import RowNamer, Use, among, read_variable
from panelwise.errors import PanelwiseError
from panelwise.runtime.jit import Array


class FixedEffectPart(NamedTuple):
    name: str
    grouping: Grouping
    slope: int | None
    """Its number in the formula; None for the levels' constants."""
    variable: str | None = None
    """That of the slope."""


def fixed_effect_parts(formula: Formula) -> list[FixedEffectPart]:
    """In the order of the absorber's components."""
    parts = []
    for grouping in formula.absorbed:
        if grouping in formula.fixed_effects:
            parts.append(FixedEffectPart(grouping_name(grouping), grouping, None))
        parts += [
            FixedEffectPart(slope.name, grouping, at, slope.typed)
            for at, slope in enumerate(formula.slopes)
            if slope.grouping == grouping
        ]
    return parts


def centring_moves(later_means: Sequence[float], constant: float) -> list[float]:
    """Effects are known only up to constants. With these added, the first has the level and the others average zero."""
    return [constant + sum(later_means), *(-mean for mean in later_means)]


def _read_like(kind: str | pd.CategoricalDtype, column: pd.Series, use: Use, name_row: RowNamer) -> tuple[Any, Any]:
    """The column as the kind of thing that the fit had, and which of its rows that cannot be said of."""
    if isinstance(kind, pd.CategoricalDtype):
        own = encode(column)
        position = match_labels(kind.categories, own.labels)
        if not kind.ordered:
            labels = np.where(position < 0, own.labels.astype(object), kind.categories.astype(object)[position])
            return pd.Categorical(labels)[own.codes], False
        return pd.Categorical.from_codes(np.maximum(position, 0)[own.codes], dtype=kind), position[own.codes] < 0
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = pd.Series(np.asarray(column), name=column.name).infer_objects()
    if kind == "date" and kind_of(column) == "text":
        column = pd.to_datetime(column, format="ISO8601", errors="coerce")
        if column.hasnans:
            raise PanelwiseError(
                f"Column {column.name!r} held dates in the fit. Give dates, or text such as 2020-01-31."
            )
    if kind == "number" and (kind_of(column) != "number" or use is not Use.LABEL):
        return read_variable(column, None, Use.OPERAND if column.hasnans else Use.NUMBER, name_row), False
    return read_variable(column, None, Use.LABEL if kind == "text" else use, name_row), False


@dataclass(frozen=True, eq=False)
class Predictor:
    request: Request
    coding: Coding
    slopes: Array
    """By column of `coding`."""
    parts: Sequence[FixedEffectPart]
    effects: Sequence[pd.Series]
    null_combination: Array
    null_constant: float
    drifts: Sequence[Array]
    """With the two before, a random change of the estimates that moves no fitted value. A prediction that it moves is
    not identified."""
    calendar: Calendar | None = None
    """That of the fit's data, where it has lags."""
    constant: float = 0.0
    singleton_levels: Mapping[Grouping, pd.Index] = field(default_factory=dict)
    """Those that the fit dropped."""

    def _needed(self) -> list[str]:
        """The codes of the expressions that a prediction needs."""
        needed = list(self.coding.terms.slopes)
        at = int(self.coding.reports_intercept)
        for block in self.coding.blocks:
            if self.slopes[at : at + block.width].any() or self.null_combination[at : at + block.width].any():
                needed += [encoding.code for encoding in block.encodings]
            at += block.width
        needed += [
            code
            for code in self.coding.levels
            if not any(e.code == code for b in self.coding.blocks for e in b.encodings)
        ]
        for expression in map(self.coding.expressions.__getitem__, needed):
            if expression.mixes_rows:
                raise PanelwiseError(
                    f"predict cannot compute {expression.typed} for new rows, as it depends on the other rows. "
                    "Fit with it as a column."
                )
        return list(dict.fromkeys(needed))

    def __call__(self, table: Table) -> pd.Series:
        codes, formula = self._needed(), self.coding.formula
        aliases = dict.fromkeys(alias for code in codes for alias in self.coding.expressions[code].names)
        names = list(dict.fromkeys([*formula.columns_in(*aliases), *joined(*(part.grouping for part in self.parts))]))
        request = replace(self.request, clusters=(), weights=None, covariance_columns=(), subset=None)
        source = InputColumns(table, [request], names)
        source.add_shifts(request, names, self.calendar)
        rows = CompleteRows(source, request, names)
        announce(rows.cautions)
        predictions = np.full(len(source.index), np.nan)
        if rows.count:
            columns = {
                name: source.columns[name] if rows.mask is None else source.columns[name][rows.mask] for name in names
            }
            name_row = among(rows.mask, source.name_row)
            unknown = np.zeros(rows.count, bool)
            variables = {}
            for alias in aliases:
                reading = (
                    self.coding.kinds[alias],
                    columns[formula.variables[alias].column],
                    self.coding.terms.use_of(alias),
                )
                variables[alias], unseen = _read_like(*reading, name_row)
                unknown |= unseen
            values = self.coding.evaluate(variables, codes)
            check_finite(self.coding.terms, values, name_row)
            predictions[rows.positions] = np.where(unknown, np.nan, self._predict(values, columns, rows.count))
            self._warn_of_singletons(columns, np.isnan(predictions[rows.positions]))
        return pd.Series(predictions, source.index, name="prediction")

    def _warn_of_singletons(self, ids: dict[str, pd.Series], is_unknown: Array) -> None:
        for grouping, levels in self.singleton_levels.items() if is_unknown.any() else ():
            if count := np.count_nonzero(look_up(levels, [ids[name][is_unknown] for name in grouping]) >= 0):
                warn(
                    f"The prediction is NaN in {count:,} of the rows, whose {grouping_name(grouping)} was dropped from "
                    f"the fit as a singleton. To predict them, fit with {option('singletons', 'keep')}."
                )

    def _predict(self, values: Values, ids: dict[str, pd.Series], rows: int) -> Array:
        columns = self.coding.columns(values, rows)
        prediction = columns.times(self.slopes) + self.constant
        drift = columns.times(self.null_combination) - self.null_constant
        for value in values.values():
            if isinstance(value, Categories):
                prediction[value.codes < 0] = np.nan
        for part, effect, change in zip(self.parts, self.effects, self.drifts, strict=True):
            levels = look_up(effect.index, [ids[name] for name in part.grouping])
            variable = 1.0 if part.slope is None else cast(Array, values[self.coding.terms.slopes[part.slope]])
            prediction += np.where(levels >= 0, effect.to_numpy()[levels], np.nan) * variable
            drift += change[levels] * variable
        return np.where(np.abs(drift) < 1e-5, prediction, np.nan)
