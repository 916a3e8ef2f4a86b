"""The estimators' public functions."""

from typing import Any

import numpy as np

from panelwise.design.calendar import PanelIds
from panelwise.design.formula import find_column, parse_formula
from panelwise.design.sample import Request
from panelwise.design.table import Data, Table, as_table, is_dask
from panelwise.errors import PanelwiseError, listed, one_of, warn
from panelwise.estimate.gmm_panel import gmm_in_memory
from panelwise.estimate.in_memory import MemoryRegression
from panelwise.estimate.prepare import Prepared
from panelwise.estimate.regression import Regression
from panelwise.inference.covariances.base import Choice
from panelwise.inference.covariances.clustered import CR1
from panelwise.inference.covariances.table import Clusters, Vcov, read_choice
from panelwise.results.fit import Fit
from panelwise.results.gmm import GmmFit
from panelwise.runtime.threads import serial_blas


def _source(data: Data, formula: str) -> Any:
    if is_dask(data):
        from panelwise.distributed.source import DaskSource

        return DaskSource(data)
    return as_table(data, str(formula))


def _regress(source: Any, request: Request) -> Regression:
    if isinstance(source, Table):
        return MemoryRegression(Prepared(source, request))
    from panelwise.distributed.regression import DaskRegression
    from panelwise.distributed.worker_data import WorkerData

    return DaskRegression(WorkerData(source, request, source.plan(request)))


def _warn_omitted(omitted: dict[str, str]) -> None:
    if omitted:
        warn(f"Omitted: {listed(f'{term} ({reason})' for term, reason in omitted.items())}.")


@serial_blas
def feols(
    formula: str,
    data: Data,
    *,
    vcov: Vcov = None,
    cluster: Clusters = None,
    weights: str | None = None,
    weights_type: str = "aweights",
    singletons: str = "drop",
    ssc: str = "reghdfe",
    panel: PanelIds = None,
) -> Fit:
    """Least squares with absorbed fixed effects: b = (X̃'WX̃)⁻¹X̃'Wỹ, where ~ marks the effects partialled out.

    Args:
        formula: such as "log(wage) ~ union + C(occ) | worker + firm^year". It is Python code: trust it as such.
        data: a pandas, Polars, Arrow or Dask table, or a file's path. It is never changed.
        vcov: "iid", "HC0" to "HC3", "CR0" to "CR3", "hansen", "moulton", "NW", "DK", or a `NeweyWest`,
            `DriscollKraay` or `Conley`. By default "CR1" with `cluster`, else "iid".
        cluster: a column, "a^b", or a list of them.
        weights: a column.
        weights_type: "aweights" (analytic) or "fweights" (each row stands for that many).
        singletons: "drop" or "keep".
        ssc: whose small-sample factors to use: "reghdfe", "fixest", "areg", "xtreg", "exact" or "none".
        panel: the columns of the unit and of time, for lags and for errors that depend on time.

    >>> fit = pw.feols("y ~ treated + x | firm + year", data, cluster="state")
    >>> round(float(fit.coef()["x"]), 1)
    0.5
    """
    frequency = one_of("weights_type", weights_type, ("aweights", "fweights")) == "fweights"
    singletons = one_of("singletons", singletons, ("drop", "keep"))
    source = _source(data, formula)
    parsed = parse_formula(formula, source.columns)
    choice = read_choice(vcov, cluster, ssc, panel, source.columns)
    weights = None if weights is None else find_column(weights, source.columns)
    request = Request(
        parsed,
        choice.clusters,
        weights,
        frequency and weights is not None,
        singletons,
        tuple(choice.kind.columns(choice)),
    )
    fit = Fit(_regress(source, request), choice)
    _warn_omitted(fit.omitted)
    if singletons == "keep" and fit.n_singletons:
        warn(
            f"Singletons kept: {fit.n_singletons:,}. They carry no information about the slopes, but count in N "
            "and G, which distorts HC1 and CR1 standard errors (Correia 2015)."
        )
    return fit


@serial_blas
def singleton_gmm(formula: str, data: Data, *, windmeijer: bool = True, vcov: str | None = None) -> GmmFit:
    """Fixed-effects slopes that also use the units seen once (Bruno, Magazzini and Stampini 2019).

    Two-step GMM on E[ẍ(y - x'β)] = 0, E[x(y - x'(β + b))] = 0, and the latter again among singletons. It is more
    precise than FE if singletons have the same OLS bias b as other units, and biased if not: see `j_test`.

    Args:
        formula: "y ~ x | unit". Further effects enter as dummies, at most 200.
        data: as for `feols`.
        windmeijer: whether to correct the variance for the estimated weight matrix (Windmeijer 2005).
        vcov: "jackknife" leaves out each unit in turn, and takes t on one less degree of freedom than there are
            units seen more than once. It is the choice when those are fewer than about 50.

    >>> gmm = pw.singleton_gmm("sales ~ labour + capital | firm", pw.studies.firm_survey(seed=0))
    >>> gmm.n_singletons
    3563
    """
    source = _source(data, formula)
    parsed = parse_formula(formula, source.columns)
    if not parsed.effects:
        raise PanelwiseError("Singleton GMM needs a unit effect, as in 'y ~ x | firm'.")
    errors = ("windmeijer" if windmeijer else "two-step") if vcov is None else one_of("vcov", vcov, ["jackknife"])
    request = Request(parsed, parsed.effects[:1])
    regression: Regression
    if is_dask(data):
        from panelwise.distributed.gmm import gmm_on_dask

        solution, regression, sample = gmm_on_dask(source, request, errors)
    else:
        prepared = Prepared(source, request)
        solution, regression = gmm_in_memory(prepared, errors), MemoryRegression(prepared)
        sample = (np.ones(len(prepared.rows.index), bool) if prepared.rows.mask is None else prepared.rows.mask).copy
    _warn_omitted(solution.omitted)
    if not solution.account.singletons:
        warn("There are no singletons, so the GMM slopes are the fixed-effects slopes and homogeneity has no test.")
    return GmmFit(solution, Fit(regression, Choice(CR1(), request.clusters)), sample)
