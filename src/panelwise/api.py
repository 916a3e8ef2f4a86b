"""The estimators' public functions."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

from panelwise.advice import argument
from panelwise.cautions import warn
from panelwise.design.calendar import PanelIds, parse_panel
from panelwise.design.coding import Coding
from panelwise.design.frames import Data, Table, as_table, is_dask
from panelwise.design.request import Request
from panelwise.design.several import read_models
from panelwise.design.snapshot import snapshot
from panelwise.errors import PanelwiseError, listed, one_of
from panelwise.estimate.prepare import fit_in_memory, naming
from panelwise.estimate.regression import Regression
from panelwise.inference.covariances.by_name import Clusters, Vcov, read_choice
from panelwise.inference.covariances.clustered import CR1
from panelwise.inference.covariances.covariance import CovarianceChoice
from panelwise.inference.safeguards.model_cautions import is_reference
from panelwise.io.column_names import find_column
from panelwise.results.fit import Fit
from panelwise.results.fits import Fits
from panelwise.runtime.threads import serial_blas

if TYPE_CHECKING:
    from panelwise.results.gmm import GmmFit


def _source(data: Data, formula: str) -> Any:
    if is_dask(data):
        from panelwise.distributed.source import DaskSource

        return DaskSource(data)
    return snapshot(as_table(data, str(formula)))


def _regressions(source: Any, requests: Sequence[Request]) -> Sequence[Regression]:
    if isinstance(source, Table):
        return fit_in_memory(source, requests)
    from panelwise.distributed.dask_regression import fit_on_dask

    return fit_on_dask(source, requests)


def _warn_of_terms(coding: Coding, omitted: dict[str, str]) -> None:
    if unexpected := {term: reason for term, reason in omitted.items() if not is_reference(coding, term)}:
        warn(f"Omitted: {listed(f'{term} ({reason})' for term, reason in unexpected.items())}.")


def _fit(regression: Regression, choice: CovarianceChoice, is_one_of_several: bool) -> Fit:
    with naming(regression.request, is_one_of_several):
        fit = Fit(regression, choice)
    _warn_of_terms(regression.terms, fit.omitted)
    return fit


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
) -> Fit | Fits:
    """Least squares with absorbed fixed effects: b = (X̃'WX̃)⁻¹X̃'Wỹ, where ~ marks the effects partialled out.

    Args:
        formula: such as "log(wage) ~ union + C(occ) | worker + firm^year". It is Python code: trust it as such.
            One that stands for several models, as "y1 + y2 ~ x" does, gives a `Fits`.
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
    frequency = one_of(argument("weights_type"), weights_type, ("aweights", "fweights")) == "fweights"
    singletons = one_of(argument("singletons"), singletons, ("drop", "keep"))
    source = _source(data, formula)
    models, is_several = read_models(formula, source.columns)
    choice = read_choice(vcov, cluster, ssc, panel, source.columns)
    weights = None if weights is None else find_column(weights, source.columns)
    shared = choice.clusters, weights, frequency and weights is not None, singletons, tuple(choice.kind.columns(choice))
    regressions = _regressions(source, [Request(terms, *shared, choice.panel) for terms in models])
    fits = [_fit(regression, choice, len(models) > 1) for regression in regressions]
    return Fits(fits) if is_several else fits[0]


def fit_one(formula: str, data: Data, **options: Any) -> Fit:
    """`feols` of a formula that is known to be one model."""
    return cast(Fit, feols(formula, data, **options))


@serial_blas
def singleton_gmm(
    formula: str, data: Data, *, windmeijer: bool = True, vcov: str | None = None, panel: PanelIds = None
) -> "GmmFit":
    """Fixed-effects slopes that also use the units seen once (Bruno, Magazzini and Stampini 2019).

    Two-step GMM on E[ẍ(y - x'β)] = 0, E[x(y - x'(β + b))] = 0, and the latter again among singletons. It is more
    precise than FE if singletons have the same OLS bias b as other units, and biased if not: see `j_test`.

    Args:
        formula: "y ~ x | unit". Further effects enter as dummies, at most 200.
        data: as for `feols`.
        windmeijer: whether to correct the variance for the estimated weight matrix (Windmeijer 2005).
        vcov: "jackknife" leaves out each unit in turn, and takes t on one less degree of freedom than there are
            units seen more than once. It is the choice when those are fewer than about 50.
        panel: as for `feols`, where the formula has lags.

    >>> gmm = pw.singleton_gmm("sales ~ labour + capital | firm", pw.studies.firm_survey(seed=0))
    >>> gmm.n_singletons
    3563
    """
    from panelwise.estimate.gmm_panel import gmm_in_memory
    from panelwise.results.gmm import GmmFit

    source = _source(data, formula)
    (terms, *_), is_several = read_models(formula, source.columns)
    if is_several:
        raise PanelwiseError("Singleton GMM fits one model at a time.")
    parsed = terms.formula
    if not parsed.effects:
        raise PanelwiseError("Singleton GMM needs a unit effect, as in 'y ~ x | firm'.")
    if parsed.slopes or parsed.endogenous or not terms.controls:
        raise PanelwiseError("Singleton GMM needs a regressor, and takes neither varying slopes nor instruments.")
    errors = (
        ("windmeijer" if windmeijer else "two-step") if vcov is None else one_of(argument("vcov"), vcov, ["jackknife"])
    )
    request = Request(terms, parsed.effects[:1], panel=parse_panel(panel, source.columns))
    regression: Regression
    if is_dask(data):
        from panelwise.distributed.dask_gmm import gmm_on_dask

        solution, regression, sample = gmm_on_dask(source, request, errors)
    else:
        solution, regression, sample = gmm_in_memory(source, request, errors)
    _warn_of_terms(solution.coding, solution.omitted)
    return GmmFit(solution, Fit(regression, CovarianceChoice(CR1(), request.clusters)), sample)
