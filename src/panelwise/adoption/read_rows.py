"""From a table in memory to the rows of a staggered design."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from panelwise.absorb.layout import Layout
from panelwise.adoption.adoption_dates import Adoption, from_dates, from_indicator
from panelwise.adoption.adoption_panel import AdoptionPanel
from panelwise.adoption.entries import Entries
from panelwise.cautions import Caution, kept_in, muted
from panelwise.design.calendar import Calendar
from panelwise.design.factors import Factor, bare, cross, encode
from panelwise.design.frames import Table
from panelwise.design.names import Grouping, grouping_name
from panelwise.design.panel import Panel
from panelwise.design.request import CompleteRows, InputColumns, Request, RowCounts
from panelwise.design.spellings import id_doubts
from panelwise.design.time_labels import stated_order
from panelwise.design.values import RowNamer, among, as_numbers, missing_rows
from panelwise.errors import PanelwiseError
from panelwise.estimate.prepare import code_rows
from panelwise.estimate.products import cross_product
from panelwise.estimate.row_groups import changes_sample
from panelwise.runtime.jit import Array


class TreatmentColumn(NamedTuple):
    column: str
    is_date: bool
    anticipation: int


class UnitColumns(ABC):
    """The data's other columns, for clusters and strata that are named later."""

    columns: list[str]

    @abstractmethod
    def pairs(self, grouping: Grouping) -> tuple[Array, Factor]:
        """Units, by their number in `Observed`, each beside a level that it has in some row."""

    def levels(self, grouping: Grouping, observed: "Observed") -> Factor:
        """By unit; -1 for one that has no row in use."""
        units, levels = self.pairs(grouping)
        own = np.full(len(observed.units), -1, np.int32)
        own[units] = levels.codes
        if (differs := own.take(units) != levels.codes).any():
            unit = observed.calendar.panel.unit
            raise PanelwiseError(
                f"Each {unit} must lie within one level of {grouping_name(grouping)}, and {unit} = "
                f"{observed.units[units[differs.argmax()]]} does not."
            )
        return Factor(own, levels.source)


@dataclass(frozen=True, eq=False)
class Observed:
    """All the complete rows, before any unit is set aside or any cluster chosen."""

    request: Request
    treatment: TreatmentColumn
    panel: AdoptionPanel
    units: pd.Index
    calendar: Calendar
    adoption: Adoption
    row_counts: RowCounts
    cautions: list[Caution]
    source: UnitColumns
    outcome_name: str
    outcome_mean: float
    attrs: dict[Any, Any]
    files: tuple[str, ...] = ()
    typed_controls: Sequence[str] = ()
    """For each column of the controls, the term of the formula that it is from."""


def centred(values: Array, weights: Array) -> tuple[Array, Array]:
    """Sums of products lose no digits about the mean."""
    means = weights @ values / weights.sum()
    return values - means, means


def standardised(values: Array, weights: Array) -> Array:
    values, means = centred(values, weights)
    spread = np.sqrt(cross_product(values, weights).diagonal() / weights.sum()) if values.size else means
    values /= np.where(spread > 1e-13 * np.abs(means), spread, np.inf).clip(1e-300)
    return values


def read_adoption(
    columns: Mapping[str, pd.Series], panel: Panel, treatment: TreatmentColumn, name_row: RowNamer
) -> tuple[Factor, Factor, Calendar, Adoption]:
    """From every row that has its unit, period and treatment, whether or not it has the outcome."""
    assert panel.unit is not None
    unit, time = (encode(columns[name], name) for name in (panel.unit, panel.time))
    calendar = Calendar.of(panel, time, unit, stated_order(columns[panel.time].dtype))
    column, name = columns[treatment.column], treatment.column
    if treatment.is_date:
        return unit, time, calendar, from_dates(column, name, unit, calendar, treatment.anticipation)
    values = (
        column.to_numpy()
        if column.dtype.kind in "biu" and isinstance(column.dtype, np.dtype)
        else as_numbers(column, name_row)
    )
    return unit, time, calendar, from_indicator(values, name, unit, time, calendar)


class TableColumns(UnitColumns):
    def __init__(self, table: Table, mask: Array | None, units: Array) -> None:
        self.table, self.mask, self._units, self.columns = table, mask, units, table.columns

    def factor(self, grouping: Grouping) -> Factor:
        """Over the complete rows."""
        arrays, factors = self.table.fetch(grouping, grouping).arrays, []
        for name in grouping:
            values = arrays[name] if self.mask is None else arrays[name][self.mask]
            if (gaps := missing_rows(values)) is not None:
                raise PanelwiseError(changes_sample(name, int(gaps.sum())))
            factors.append(encode(values, name))
        return cross(factors)

    def pairs(self, grouping: Grouping) -> tuple[Array, Factor]:
        return self._units, self.factor(grouping)


def observe_table(table: Table, request: Request, treatment: TreatmentColumn) -> Observed:
    panel, formula, terms = request.panel, request.formula, request.terms
    assert panel is not None and panel.unit is not None
    source = InputColumns(table, [request], [*request.columns, treatment.column])
    rows, checks = CompleteRows(source, request), source.checks(request.covariance_columns)
    rows.row_counts.require_rows(dropping_singletons=False)
    gaps = [check.gaps for check in checks.values() if check.gaps is not None]
    if request.subset:  # The result is that of the frame without the other rows.
        with muted():
            gaps.append(~request.subset.rows(source.columns, source.name_row))
    placed = ~np.logical_or.reduce(gaps) if gaps else None
    columns = {
        name: source.columns[name] if placed is None else source.columns[name][placed]
        for name in (*panel.columns, treatment.column)
    }
    with kept_in(rows.cautions):
        unit, time, calendar, adoption = read_adoption(columns, panel, treatment, among(placed, source.name_row))
    complete = slice(None) if rows.mask is None else rows.mask if placed is None else rows.mask[placed]
    coding, values = code_rows(rows, rows.mask)
    coded = Layout.keeping(rows.mask, len(source.index)).pack(coding.columns(values, rows.count, rows.mask).parts)
    weights = (
        np.ones(rows.count) if rows.weights is None else rows.weights[slice(None) if rows.mask is None else rows.mask]
    )
    outcomes, (mean,) = centred(coded[:, -1:], weights)
    others = TableColumns(table, rows.mask, unit.codes[complete])
    own_effects = [(panel.unit,), (panel.time,)]
    effects = [others.factor(effect) for effect in formula.fixed_effects if effect not in own_effects]
    slopes = [
        Entries(
            (factor := others.factor(slope.grouping)).codes,
            factor.size,
            _slope(values[code], slope.grouping in formula.fixed_effects, weights),
        )
        for slope, code in zip(formula.slopes, terms.slopes, strict=True)
    ]
    data = AdoptionPanel(
        outcomes=outcomes,
        weights=weights,
        copies=weights if request.frequency else None,
        unit=unit.codes[complete],
        period=calendar.periods_of(time)[complete],
        controls=standardised(coded[:, :-1], weights),
        fixed_effects=(*(Entries(effect.codes, effect.size) for effect in effects), *slopes),
        steps=np.unique(calendar.steps).astype(float),
        first=adoption.first,
        cluster=np.arange(unit.size, dtype=np.int32),
        squared_weights=weights**2 if request.weights and not request.frequency else None,
    )
    used = set(request.columns) | {treatment.column}
    cautions = [
        *(one for one in table.cautions if one.columns is None or used.intersection(one.columns)),
        *rows.cautions,
    ]
    cautions += [*coding.doubts, *id_doubts(panel.unit, bare(columns[panel.unit]), unit), *calendar.cautions]
    cautions += [*calendar.pooling_cautions("This estimator"), *adoption.cautions]
    return Observed(
        request,
        treatment,
        data,
        unit.labels,
        calendar,
        adoption,
        rows.row_counts,
        cautions,
        others,
        coding.names[-1],
        float(mean),
        source.attrs,
        table.files,
        [coding.typed(block) for block in coding.blocks for _ in block.names][:-1],
    )


def _slope(values: Any, has_constant: bool, weights: Array) -> Array:
    column = np.asarray(values, float)[:, None]
    return standardised(column, weights) if has_constant else column / max(np.abs(column).max(), 1e-300)
