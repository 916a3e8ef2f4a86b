"""The public function for Fama-MacBeth regressions."""

from dataclasses import replace

from panelwise.advice import IN_MEMORY, PANEL
from panelwise.api import open_data, warn_of_terms
from panelwise.design.frames import Data, Table
from panelwise.design.names import joined
from panelwise.design.panel import PanelIds, parse_panel
from panelwise.design.request import Request
from panelwise.design.several import read_models
from panelwise.errors import PanelwiseError
from panelwise.estimate.prepare import fit_in_memory
from panelwise.inference.covariances.lags import check_lag
from panelwise.io.column_names import find_column
from panelwise.results.fama_macbeth_fit import FamaMacBethFit
from panelwise.runtime.threads import serial_blas


@serial_blas
def fama_macbeth(
    formula: str, data: Data, *, panel: PanelIds, lag: int = 0, weights: str | None = None
) -> FamaMacBethFit:
    """Fama and MacBeth (1973): b is the mean of T periods' slopes, and V = Σ k(s - t) e_s e_t'/(T(T - 1)).

    Here e is the slopes' deviations from b, and k(j) = 1 - |j|/(lag + 1) on the calendar. Tests take t(T - 1).

    Args:
        formula: as for `feols`. A fixed effect after a bar is absorbed within each period.
        data: as for `feols`, in memory.
        panel: the unit and time.
        lag: of Newey and West's weights.
        weights: a column of analytic weights, for each period's regression.

    >>> float(pw.fama_macbeth("y ~ x", data, panel=("firm", "year"), lag=1).dof()["x"])
    7.0
    """
    check_lag("None" if lag is None else lag)
    if not isinstance(source := open_data(data, str(formula)), Table):
        raise PanelwiseError(f"Fama-MacBeth is not available on a Dask frame. {IN_MEMORY}.")
    if (ids := parse_panel(panel, source.columns)) is None:
        raise PanelwiseError(f"Fama-MacBeth needs the unit and time: give {PANEL}.")
    (terms, *_), is_several = read_models(formula, source.columns)
    parsed = terms.formula
    if is_several or parsed.slopes or parsed.endogenous:
        raise PanelwiseError("Fama-MacBeth fits one model at a time, without instruments or varying slopes.")
    if (ids.unit,) in parsed.fixed_effects:
        raise PanelwiseError(f"Each period is fitted alone, so a fixed effect of {ids.unit} would leave no variation.")
    in_periods = tuple(dict.fromkeys(joined(effect, (ids.time,)) for effect in parsed.fixed_effects))
    request = Request(
        replace(terms, formula=replace(parsed, fixed_effects=in_periods)),
        weights=None if weights is None else find_column(weights, source.columns),
        singletons="keep",
        covariance_columns=tuple(ids.columns),
        panel=ids,
    )
    (regression,) = fit_in_memory(source, [request])
    if not regression.ols.k:
        raise PanelwiseError("Fama-MacBeth needs a regressor that varies within the periods.")
    if in_periods and (calendar := regression.groups.calendar(ids)).n_periods < len(calendar.labels):
        raise PanelwiseError(f"To absorb fixed effects within the periods, give each one a single value of {ids.time}.")
    fit = FamaMacBethFit(parsed.text, regression, int(lag))
    warn_of_terms(regression.terms, fit.omitted)
    return fit
