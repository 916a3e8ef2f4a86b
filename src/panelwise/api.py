"""The estimators' public functions."""

from typing import Any

from panelwise.design.formula import find_column, parse_formula
from panelwise.design.sample import Request
from panelwise.design.table import as_table, is_dask
from panelwise.errors import listed, one_of, warn
from panelwise.estimate.memory import MemoryRegression
from panelwise.estimate.prepare import Prepared
from panelwise.estimate.regression import Regression
from panelwise.results.fit import Clusters, Fit, Vcov, read_choice
from panelwise.runtime.threads import serial_blas


def _source(data: Any) -> Any:
    if is_dask(data):
        from panelwise.distributed.source import DaskSource

        return DaskSource(data)
    return as_table(data)


def _warn_omitted(omitted: dict[str, str]) -> None:
    if omitted:
        warn(f"Omitted: {listed(f'{term} ({reason})' for term, reason in omitted.items())}.")


@serial_blas
def feols(
    formula: str,
    data: Any,
    *,
    vcov: Vcov = None,
    cluster: Clusters = None,
    weights: str | None = None,
    weights_type: str = "aweights",
    singletons: str = "drop",
    ssc: str = "reghdfe",
) -> Fit:
    """Least squares with absorbed fixed effects: b = (X̃'WX̃)⁻¹X̃'Wỹ, where ~ marks the effects partialled out.

    Args:
        formula: such as "log(wage) ~ union + C(occ) | worker + firm^year". It is Python code: trust it as such.
        data: a pandas, Polars, Arrow or Dask table, or a file's path. It is never changed.
        vcov: "iid", "HC0" to "HC3", "CR0" to "CR3" or "moulton". By default "CR1" with `cluster`, else "iid".
        cluster: a column, "a^b", or a list of them.
        weights: a column.
        weights_type: "aweights" (analytic) or "fweights" (each row stands for that many).
        singletons: "drop" or "keep".
        ssc: whose small-sample factors to use: "reghdfe", "fixest", "areg", "xtreg", "exact" or "none".

    >>> fit = pw.feols("y ~ treated + x | firm + year", data, cluster="state")
    >>> round(float(fit.coef()["x"]), 1)
    0.5
    """
    frequency = one_of("weights_type", weights_type, ("aweights", "fweights")) == "fweights"
    singletons = one_of("singletons", singletons, ("drop", "keep"))
    source = _source(data)
    parsed = parse_formula(formula, source.columns)
    choice = read_choice(vcov, cluster, ssc, source.columns)
    weights = None if weights is None else find_column(weights, source.columns)
    request = Request(parsed, choice.clusters, weights, frequency and weights is not None, singletons)
    regression: Regression = source.regress(request) if is_dask(data) else MemoryRegression(Prepared(source, request))
    fit = Fit(regression, choice)
    _warn_omitted(fit.omitted)
    if singletons == "keep" and fit.n_singletons:
        warn(
            f"Singletons kept: {fit.n_singletons:,}. They carry no information about the slopes, but count in N "
            "and G, which distorts HC1 and CR1 standard errors (Correia 2015)."
        )
    return fit
