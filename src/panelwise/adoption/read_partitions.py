"""From a Dask frame to the rows of a staggered design: the workers reduce it to sums by unit and period."""

from functools import partial
from itertools import chain

import numpy as np
import pandas as pd

from panelwise.absorb.layout import Layout
from panelwise.adoption.adoption_panel import AdoptionPanel
from panelwise.adoption.read_rows import Observed, TreatmentColumn, UnitColumns, centred, read_adoption, standardised
from panelwise.advice import IN_MEMORY
from panelwise.cautions import Caution, kept_in
from panelwise.design.factors import Factor, bare, cross, encode, match_labels
from panelwise.design.frames import PandasTable
from panelwise.design.names import Grouping
from panelwise.design.request import CompleteRows, InputColumns, Request, RowCounts
from panelwise.design.spellings import id_doubts
from panelwise.distributed.shards import merge_row_counts
from panelwise.distributed.source import DaskSource, require_rowwise
from panelwise.distributed.spread import Spread
from panelwise.errors import PanelwiseError, TooLargeError
from panelwise.estimate.prepare import code_rows
from panelwise.runtime.jit import Array

_MOST_CELLS = 20_000_000
"""They come to the driver, where so many take a few gigabytes."""
_Reduced = tuple[pd.DataFrame, RowCounts, list[Caution]]


def _by_cell(frame: pd.DataFrame) -> pd.DataFrame:
    """The first three columns are the unit, the period and the treatment."""
    cells = frame.groupby([0, 1, 2], dropna=False, observed=True, sort=False).sum().reset_index()
    if len(cells) > _MOST_CELLS:
        raise TooLargeError(f"On Dask, staggered gathers at most {_MOST_CELLS:,} pairs of unit and period.")
    return cells


def _reduce(frame: pd.DataFrame, request: Request, treatment: TreatmentColumn) -> _Reduced:
    """A row without the outcome counts for nothing, and still shows when its unit was treated."""
    assert request.panel is not None
    names = [*request.panel.columns, treatment.column]
    rows = CompleteRows(
        InputColumns(PandasTable(frame, snapshot=False), [request], [*request.columns, names[2]]), request
    )
    k, width = len(request.terms.controls) + 1, 2 * len(request.terms.controls) + 6
    sums = np.zeros((len(frame), width))
    if rows.count:
        coding, values = code_rows(rows, rows.mask)
        if coding.levels or len(coding.names) != k:
            raise PanelwiseError(f"On a Dask frame, each control of staggered is one column of numbers. {IN_MEMORY}.")
        coded = Layout.keeping(rows.mask, len(frame)).pack(coding.columns(values, rows.count, rows.mask).parts)
        weights = np.ones(rows.count) if rows.weights is None else rows.weights[rows.positions]
        copies, squared_weights = (weights, weights) if request.frequency else (np.ones(rows.count), weights**2)
        weighted = weights[:, None] * coded
        sums[rows.positions] = np.column_stack(
            [weights, copies, squared_weights, squared_weights * coded[:, -1], weighted, weighted * coded]
        )
    ids = frame[names].set_axis(range(3), axis=1).reset_index(drop=True)
    is_placed = frame[list(request.covariance_columns)].notna().all(axis=1).to_numpy()
    if request.subset:
        is_placed = is_placed & request.subset.rows(rows.source.columns, rows.source.name_row)
    return (
        _by_cell(ids.join(pd.DataFrame(sums, columns=range(3, 3 + width)))[is_placed]),
        rows.row_counts,
        rows.cautions,
    )


def _merge(parts: list[_Reduced]) -> _Reduced:
    cells, counts, cautions = zip(*parts, strict=True)
    return _by_cell(pd.concat(cells)), merge_row_counts(counts), list(dict.fromkeys(chain(*cautions)))


def _distinct(parts: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(parts).drop_duplicates()


class PartitionColumns(UnitColumns):
    def __init__(self, source: DaskSource, unit: str, units: pd.Index) -> None:
        self._source, self._unit, self._units, self.columns = source, unit, units, source.columns

    def pairs(self, grouping: Grouping) -> tuple[Array, Factor]:
        found = (
            Spread.of(self._source.select([self._unit, *grouping]))
            .reduce(pd.DataFrame.drop_duplicates, _distinct)
            .dropna()
        )
        units = match_labels(self._units, pd.Index(found[self._unit]))
        return units[units >= 0], cross([encode(found[name][units >= 0], name) for name in grouping])


def observe_partitions(source: DaskSource, request: Request, treatment: TreatmentColumn, takes_means: bool) -> Observed:
    """`takes_means` says whether the estimator itself reduces the controls to means by unit and period."""
    panel, formula = request.panel, request.formula
    assert panel is not None and panel.unit is not None
    if formula.slopes or set(formula.fixed_effects) - {(panel.unit,), (panel.time,)}:
        raise PanelwiseError(
            f"A Dask frame is reduced to its units and periods, which further fixed effects do not allow. {IN_MEMORY}."
        )
    require_rowwise(request.terms)
    if request.subset:
        request.subset.require_rowwise()
    partitions = Spread.of(source.select([*request.columns, treatment.column]))
    cells, row_counts, cautions = partitions.reduce(partial(_reduce, request=request, treatment=treatment), _merge)
    row_counts.require_rows(dropping_singletons=False)
    columns = dict(zip([*panel.columns, treatment.column], (cells[at] for at in range(3)), strict=True))
    with kept_in(cautions):
        unit, time, calendar, adoption = read_adoption(columns, panel, treatment, lambda _: "a row")
    has_rows = cells[3].to_numpy() > 0
    weights, copies, squared_weights, reweighted_sums = cells.iloc[has_rows, 3:7].to_numpy().T.copy()
    means, squares = np.hsplit(cells.iloc[has_rows, 7:].to_numpy() / weights[:, None], 2)
    if not takes_means and (squares - means**2 > 1e-11 * squares)[:, :-1].any():
        raise PanelwiseError(
            "A Dask frame is reduced to its units and periods, and a control varies within those. Use the group-time "
            f"estimator, which takes their means. Or: {IN_MEMORY}."
        )
    outcomes, (mean,) = centred(means[:, -1:], weights)
    data = AdoptionPanel(
        outcomes=outcomes,
        weights=weights,
        copies=copies,
        unit=unit.codes[has_rows],
        period=calendar.periods_of(time)[has_rows],
        controls=standardised(means[:, :-1], weights),
        fixed_effects=(),
        steps=np.unique(calendar.steps).astype(float),
        first=adoption.first,
        cluster=np.arange(unit.size, dtype=np.int32),
        squared_weights=squared_weights,
        reweighted_excess=(reweighted_sums / squared_weights - means[:, -1])[:, None],
    )
    cautions += [*request.terms.doubts, *id_doubts(panel.unit, bare(cells[0]), unit), *calendar.cautions]
    cautions += [*calendar.pooling_cautions("This estimator"), *adoption.cautions]
    others = PartitionColumns(source, panel.unit, unit.labels)
    name = request.terms.expressions[request.terms.outcome].name
    typed = [":".join(request.terms.expressions[code].typed for code in product) for product in request.terms.controls]
    return Observed(
        request,
        treatment,
        data,
        unit.labels,
        calendar,
        adoption,
        row_counts,
        cautions,
        others,
        name,
        float(mean),
        {},
        (),
        typed,
    )
