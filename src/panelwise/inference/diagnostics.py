"""Singleton and cluster diagnostics (Correia 2015; MacKinnon, Nielsen and Webb 2023; Carter et al. 2017)."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from panelwise.cautions import approximation, warn
from panelwise.design.names import grouping_name
from panelwise.errors import PanelwiseError, TooLargeError
from panelwise.estimate.in_memory import MemoryRegression
from panelwise.estimate.regression import Regression
from panelwise.inference.corrections.choose import corrections_for
from panelwise.inference.covariances.covariance import CovarianceChoice
from panelwise.inference.influence import cluster_profile
from panelwise.inference.small_sample import count, nested_effects


@dataclass(frozen=True, eq=False, repr=False)
class Findings:
    term: str
    estimate: float
    singleton_rounds: tuple[int, ...]
    singletons_kept: bool
    q: float
    """The small-sample factor with singletons kept."""
    q_star: float
    """The same with singletons dropped."""
    cluster: str | None = None
    n_clusters: int | None = None
    singleton_clusters: int | None = None
    effective_clusters: float | None = None
    effective_clusters_rho1: float | None = None
    treated_clusters: int | None = None
    clusters: pd.DataFrame | None = None
    limits: tuple[str, ...] = ()
    """What is approximate or could not be computed."""

    @property
    def se_bias(self) -> float:
        """The relative error in the standard error from keeping singletons: √(q/q*) - 1."""
        return float(np.sqrt(self.q / self.q_star) - 1)


def _factor(regression: Regression, choice: CovarianceChoice, singletons: str) -> float:
    try:
        return count(regression.census(singletons), regression.ols.k, choice.ssc, choice.clusters).q
    except PanelwiseError:
        return np.nan


def diagnose(regression: Regression, choice: CovarianceChoice, term: int) -> Findings:
    ols, kept = regression.ols, regression.request.singletons == "keep"
    q, q_star = (_factor(regression, choice, singletons) for singletons in ("keep", "drop"))
    findings = Findings(ols.terms[term], float(ols.coef[term]), regression.row_counts.singleton_rounds, kept, q, q_star)
    if not choice.clusters:
        return findings
    cluster = min(choice.clusters, key=regression.census().n_clusters)
    limits = [f"Of the cluster variables, {grouping_name(cluster)} has fewest clusters, and is the one shown."]
    limits = limits if len(choice.clusters) > 1 else []
    sizes, shares, sums = cluster_profile(regression, cluster, term).T
    try:
        shifts, lost = corrections_for(regression, cluster).shifts(ols.transform[term][:, None])
        without = np.where(lost[:, 0], np.nan, ols.coef[term] - shifts[:, 0])
    except TooLargeError as error:
        without = np.full(len(sizes), np.nan)
        lost = np.zeros((len(sizes), 1), bool)
        limits.append(f"The leave-one-out slopes are left out. {error}")
    leverage, caveat = regression.cluster_leverage(cluster)
    columns = {"size": sizes.round().astype(np.int64), "leverage": leverage, "partial_leverage": shares / shares.sum()}
    table = pd.DataFrame(
        columns | {"coef_without": without, "essential": lost[:, 0]}, regression.cluster_labels(cluster)
    )
    undefined = any(nested_effects(regression.census(), [cluster])) or sums @ sums < 1e-18 * sizes.max()
    support = regression.support(term, cluster)
    return replace(
        findings,
        cluster=grouping_name(cluster),
        n_clusters=len(sizes),
        singleton_clusters=regression.census("keep").n_clusters(cluster)
        - regression.census("drop").n_clusters(cluster),
        effective_clusters=float(shares.sum() ** 2 / (shares @ shares)),
        effective_clusters_rho1=np.nan if undefined else float((sums @ sums) ** 2 / (sums**4).sum()),
        treated_clusters=len(support.clusters) if support and support.binary else None,
        clusters=table,
        limits=(*limits, *([caveat] if caveat else [])),
    )


def leverage_series(regression: MemoryRegression, seed: int) -> pd.Series:
    values, halves = regression.leverage(seed)
    series = regression.by_input_row(values, "leverage")
    if halves:
        error = np.sqrt(np.mean((halves[0] - halves[1]) ** 2)) / 2
        note = f"Leverage is approximate: it comes from random projections, with a typical error of {error:.2g}."
        series.name, series.attrs["approximation"] = "approximate leverage", note
        warn(approximation(note))
    return series
