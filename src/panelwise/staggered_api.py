"""The public function for staggered adoption."""

import re
from dataclasses import replace
from numbers import Integral
from typing import Any

from panelwise.adoption.design_cautions import absorbed_controls
from panelwise.adoption.read_rows import TreatmentColumn, observe_table
from panelwise.adoption.staggered_design import StaggeredDesign
from panelwise.adoption.treatment_effects import Method
from panelwise.advice import PANEL, argument, option
from panelwise.api import WEIGHTS_TYPES, open_data, read_subsets
from panelwise.cautions import announce
from panelwise.design.frames import Data, Table, WithColumn
from panelwise.design.panel import Panel, PanelIds, parse_panel
from panelwise.design.request import Request
from panelwise.design.several import read_models
from panelwise.design.subset import Subset
from panelwise.design.syntax import split_outside_brackets
from panelwise.design.terms import Terms
from panelwise.errors import PanelwiseError, one_of
from panelwise.estimate.prepare import naming
from panelwise.inference.covariances.by_name import Clusters
from panelwise.io.column_names import find_column
from panelwise.results.staggered_fit import StaggeredFit, StaggeredFits, one_cluster, read_kind
from panelwise.runtime.threads import serial_blas


def _method(method: str, comparison: str, anticipation: int, adjustment: str) -> Method:
    name = one_of(argument("method"), method, ("imputation", "group-time"))
    adjustment = one_of(argument("adjustment"), adjustment, ("regression", "doubly robust", "ipw"))
    if name == "imputation" and adjustment != "regression":
        raise PanelwiseError(
            f"Imputation is a regression. For {option('adjustment', adjustment)}, give "
            f"{option('method', 'group-time')}."
        )
    uses_later = one_of(argument("comparison"), comparison, ("not yet", "never")) == "not yet"
    if name == "imputation" and not uses_later:
        raise PanelwiseError(
            f"Imputation uses every untreated row. For the never treated alone, give {option('method', 'group-time')}."
        )
    if isinstance(anticipation, bool) or not isinstance(anticipation, Integral) or anticipation < 0:
        raise PanelwiseError(
            f"{argument('anticipation')} is a whole number of periods, zero or more; got {anticipation!r}."
        )
    return Method(name, uses_later, int(anticipation), adjustment)


def _model(formula: str, columns: list[str], panel: Panel, method: Method, treatment: str) -> Terms:
    (terms, *_), is_several = read_models(formula, columns)
    parsed = terms.formula
    if is_several or parsed.endogenous:
        raise PanelwiseError("staggered fits one outcome at a time, without instruments.")
    if any(len(product) == 1 and parsed.columns_in(*product) == [treatment] for product in terms.controls):
        raise PanelwiseError(f"{treatment} is the treatment, so it is no control. Write 'y ~ 1', or 'y ~ controls'.")
    if not method.is_imputation and (parsed.slopes or set(parsed.fixed_effects) - {(name,) for name in panel.columns}):
        raise PanelwiseError(
            "The group-time estimator takes no further fixed effects. Make them controls, as in 'y ~ C(region)', or "
            "give "
            f"{option('method', 'imputation')}."
        )
    own = [(name,) for name in panel.columns]
    return replace(terms, formula=replace(parsed, fixed_effects=tuple(dict.fromkeys([*own, *parsed.fixed_effects]))))


def _with_condition(table: Table, treated: str) -> Table:
    """Text that names no column, and has an operator in it, is a condition or a product such as `ever:post`."""
    if treated in table.columns or not re.search(r"[<>=&|*:(]", treated):
        return table
    condition = Subset.where(" * ".join(f"({part})" for part in split_outside_brackets(treated, ":")), table.columns)
    columns = table.fetch(condition.columns)
    return WithColumn(table, treated, 1.0 * condition.rows(columns, lambda row: table.name_row(row, columns.index)))


def _design(source: Any, request: Request, treatment: TreatmentColumn, method: Method) -> StaggeredDesign:
    if isinstance(source, Table):
        observed = observe_table(source, request, treatment)
    else:
        from panelwise.adoption.read_partitions import observe_partitions

        observed = observe_partitions(source, request, treatment, not method.is_imputation)
    announce(one for one in observed.cautions if one not in getattr(source, "cautions", ()))
    design = StaggeredDesign.of(observed, method, request.clusters[0])
    if not method.uses_later and (design.panel.first < float("inf")).all():
        raise PanelwiseError(f"No unit is never treated. Give {option('comparison', 'not yet')}.")
    announce(absorbed_controls(design))
    return design


@serial_blas
def staggered(
    formula: str,
    data: Data,
    *,
    panel: PanelIds,
    treated: str | None = None,
    first_treated: str | None = None,
    method: str = "imputation",
    comparison: str = "not yet",
    anticipation: int = 0,
    cluster: Clusters = None,
    weights: str | None = None,
    weights_type: str = "aweights",
    vcov: str = "hansen",
    adjustment: str = "regression",
    subset: str | None = None,
    split: str | None = None,
) -> Any:
    """The mean effect on the treated rows, where units adopt a lasting treatment at different times.

    By imputation it is the mean of y - ŷ over the treated rows, with ŷ from a fit on the untreated ones. By group and
    time it is the mean of each cohort's change since its last untreated period, less that of the comparison units.

    Args:
        formula: "y ~ 1" or "y ~ controls". Imputation takes further fixed effects and slopes after a bar.
        data: as for `feols`.
        panel: the unit that adopts, and time. A unit may have many rows in a period.
        treated: a 0/1 column, or a condition such as "year >= start". Or give
        first_treated: the period of adoption, which is missing, infinite or past the data for never.
        method: "imputation" or "group-time".
        comparison: for "group-time", "not yet" (the never treated included) or "never".
        anticipation: so many periods before adoption are no controls.
        cluster: a grouping of the units; by default the unit.
        weights, weights_type: as for `feols`.
        vcov: "hansen" or "CR3", which redo the whole estimate without each cluster; or the authors' "analytic" errors.
        adjustment: how "group-time" uses the controls: "regression", "doubly robust" or "ipw".
        subset, split: as for `feols`. With `split`, the result has a fit for each level.

    >>> did = pw.staggered("y ~ x", laws, treated="law", panel=("state", "year"))
    >>> list(did.coef().index)
    ['overall']
    """
    chosen, kind = _method(method, comparison, anticipation, adjustment), read_kind(vcov)
    is_frequency = one_of(argument("weights_type"), weights_type, WEIGHTS_TYPES) == "fweights"
    if (treated is None) == (first_treated is None):
        raise PanelwiseError(
            f"Give one of {argument('treated')}, a 0/1 column, and {argument('first_treated')}, the period of adoption."
        )
    source = open_data(data, f"{formula} {treated or first_treated} {subset or ''} {split or ''}")
    source = _with_condition(source, treated) if treated and isinstance(source, Table) else source
    if (ids := parse_panel(panel, source.columns)) is None or ids.unit is None:
        raise PanelwiseError(f"staggered needs the unit that adopts, and time: give {PANEL}.")
    treatment = TreatmentColumn(
        find_column(treated or first_treated or "", source.columns), treated is None, chosen.anticipation
    )
    grouping = one_cluster(cluster, source.columns) or (ids.unit,)
    request = Request(
        _model(formula, source.columns, ids, chosen, treatment.column),
        clusters=(grouping,),
        weights=None if weights is None else find_column(weights, source.columns),
        frequency=weights is not None and is_frequency,
        covariance_columns=(*ids.columns, *([] if treatment.is_date else [treatment.column])),
        panel=ids,
    )
    requests, fits = [replace(request, subset=rows) for rows in read_subsets(source, subset, split)], []
    for request in requests:
        with naming(request, split is not None):
            design = _design(source, request, treatment, chosen)
            fits.append(StaggeredFit(design, design.overall, kind))
    return fits[0] if split is None else StaggeredFits(fits)
