"""The estimators' public functions."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

from panelwise.advice import argument
from panelwise.cautions import muted, warn
from panelwise.design.coding import Coding
from panelwise.design.factors import encode
from panelwise.design.frames import Data, Table, as_table, is_dask
from panelwise.design.panel import PanelIds, parse_panel
from panelwise.design.request import Request
from panelwise.design.several import read_models
from panelwise.design.snapshot import snapshot
from panelwise.design.subset import Subset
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

WEIGHTS_TYPES = ("aweights", "fweights", "pweights")
_MOST_SPLITS = 1_000


def open_data(data: Data, expected: str) -> Any:
    if is_dask(data):
        from panelwise.distributed.source import DaskSource

        return DaskSource(data)
    return snapshot(as_table(data, expected))


def read_subsets(source: Any, condition: str | None, split: str | None) -> list[Subset | None]:
    subset = None if condition is None else Subset.where(condition, source.columns)
    if split is None:
        return [subset]
    subset, split = subset or Subset(), find_column(split, source.columns)
    if isinstance(source, Table):
        columns = source.fetch([*subset.columns, split], [split])
        with muted():  # Each fit reads the condition again, and keeps its cautions.
            found = subset.levels(split, columns, lambda row: source.name_row(row, columns.index))
    else:
        found = source.levels(subset, split)
    if not 0 < len(found) <= _MOST_SPLITS:
        raise PanelwiseError(
            f"{argument('split')} takes 1 to {_MOST_SPLITS:,} levels, and {split!r} has {len(found):,}."
        )
    return [subset.at(split, level) for level in encode(found, split).labels]


def _regressions(source: Any, requests: Sequence[Request]) -> Sequence[Regression]:
    if isinstance(source, Table):
        return fit_in_memory(source, requests)
    from panelwise.distributed.dask_regression import fit_on_dask

    return fit_on_dask(source, requests)


def warn_of_terms(coding: Coding, omitted: dict[str, str]) -> None:
    if unexpected := {term: reason for term, reason in omitted.items() if not is_reference(coding, term)}:
        warn(f"Omitted: {listed(f'{term} ({reason})' for term, reason in unexpected.items())}.")


def _fit(regression: Regression, choice: CovarianceChoice, is_one_of_several: bool) -> Fit:
    with naming(regression.request, is_one_of_several):
        fit = Fit(regression, choice)
    warn_of_terms(regression.terms, fit.omitted)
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
    subset: str | None = None,
    split: str | None = None,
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
        weights_type: "aweights" (analytic), "fweights" (each row stands for that many) or "pweights" (sampling
            weights: as analytic ones, but the default standard errors are "HC1").
        singletons: "drop" or "keep".
        ssc: whose small-sample factors to use: "reghdfe", "fixest", "areg", "xtreg", "cgm", "exact" or "none".
        panel: the columns of the unit and of time, for lags and for errors that depend on time. A third entry states
            the length of a period, such as 2, "quarter" or "trading day".
        subset: a condition for the rows to use, such as "year > 2000". Lags still see the other rows.
        split: a column. The result is a `Fits`, with a fit for each of its levels.

    >>> fit = pw.feols("y ~ treated + x | firm + year", data, cluster="state")
    >>> round(float(fit.coef()["x"]), 1)
    0.5
    """
    weights_type = one_of(argument("weights_type"), weights_type, WEIGHTS_TYPES)
    singletons = one_of(argument("singletons"), singletons, ("drop", "keep"))
    source = open_data(data, f"{formula} {subset or ''} {split or ''}")
    models, is_several = read_models(formula, source.columns)
    choice = read_choice(
        vcov, cluster, ssc, panel, source.columns, (), weights is not None and weights_type == "pweights"
    )
    shared = Request(
        models[0],
        clusters=choice.clusters,
        weights=None if weights is None else find_column(weights, source.columns),
        frequency=weights is not None and weights_type == "fweights",
        singletons=singletons,
        covariance_columns=tuple(choice.kind.columns(choice)),
        panel=choice.panel,
    )
    subsets = read_subsets(source, subset, split)
    requests = [replace(shared, terms=terms, subset=rows) for terms in models for rows in subsets]
    fits = [_fit(regression, choice, len(requests) > 1) for regression in _regressions(source, requests)]
    return Fits(fits) if is_several or split is not None else fits[0]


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
        formula: "y ~ x | unit". Further fixed effects enter as dummies, at most 200.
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

    source = open_data(data, str(formula))
    (terms, *_), is_several = read_models(formula, source.columns)
    if is_several:
        raise PanelwiseError("Singleton GMM fits one model at a time.")
    parsed = terms.formula
    if not parsed.fixed_effects:
        raise PanelwiseError("Singleton GMM needs a unit fixed effect, as in 'y ~ x | firm'.")
    if parsed.slopes or parsed.endogenous or not terms.controls:
        raise PanelwiseError("Singleton GMM needs a regressor, and takes neither varying slopes nor instruments.")
    standard_errors = (
        ("windmeijer" if windmeijer else "two-step") if vcov is None else one_of(argument("vcov"), vcov, ["jackknife"])
    )
    request = Request(terms, parsed.fixed_effects[:1], panel=parse_panel(panel, source.columns))
    regression: Regression
    if is_dask(data):
        from panelwise.distributed.dask_gmm import gmm_on_dask

        solution, regression, sample = gmm_on_dask(source, request, standard_errors)
    else:
        solution, regression, sample = gmm_in_memory(source, request, standard_errors)
    warn_of_terms(solution.coding, solution.omitted)
    return GmmFit(solution, Fit(regression, CovarianceChoice(CR1(), request.clusters)), sample)
