"""Singleton and cluster diagnostics (Correia 2015; MacKinnon, Nielsen and Webb 2023; Carter et al. 2017)."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from panelwise.cautions import approximation, warn
from panelwise.design.names import grouping_name
from panelwise.errors import PanelwiseError, TooLargeError, listed
from panelwise.estimate.in_memory import MemoryRegression
from panelwise.estimate.regression import Regression
from panelwise.inference.covariances.covariance import CovarianceChoice
from panelwise.inference.linear.contrast import Contrast
from panelwise.inference.linear.linear_estimate import LinearEstimate
from panelwise.inference.linear.units import effective_count
from panelwise.inference.small_sample import count, nested_effects


@dataclass(frozen=True, eq=False, repr=False)
class Findings:
    term: str
    estimate: float
    singleton_rounds: tuple[int, ...] = ()
    singletons_kept: bool = False
    q: float = np.nan
    """The small-sample factor with singletons kept."""
    q_star: float = np.nan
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


def essential_labels(found: Findings) -> list[object]:
    """The clusters without any one of which the estimate is not identified."""
    return [] if found.clusters is None else list(found.clusters.index[found.clusters["essential"]])


def _factor(regression: Regression, choice: CovarianceChoice, singletons: str) -> float:
    try:
        return count(regression.level_counts(singletons), regression.ols.k, choice.ssc, choice.clusters).q
    except PanelwiseError:
        return np.nan


def diagnose(estimate: LinearEstimate) -> Findings:
    """The clusters' part, for any estimate."""
    units = estimate.units
    if units.cluster is None:
        return Findings(estimate.name, estimate.value)
    partial_leverage, sums, limits = units.partial_leverage, units.sums, []
    try:
        changes, unidentified = estimate.leave_one_out_changes()
    except TooLargeError as error:
        changes, unidentified = np.full(len(partial_leverage), np.nan), np.zeros(len(partial_leverage), bool)
        limits.append(f"The leave-one-out slopes are left out. {error}")
    leverage, caveat = estimate.leverage()
    columns = {
        "size": units.sizes.round().astype(np.int64),
        "leverage": leverage,
        "partial_leverage": partial_leverage / partial_leverage.sum(),
        "coef_without": np.where(unidentified, np.nan, estimate.value - changes),
        "essential": unidentified,
    }
    sums_vanish = sums @ sums < 1e-18 * units.sizes.max()
    return Findings(
        estimate.name,
        estimate.value,
        cluster=grouping_name(units.cluster),
        n_clusters=len(partial_leverage),
        effective_clusters=effective_count(partial_leverage),
        effective_clusters_rho1=np.nan if sums_vanish else float((sums @ sums) ** 2 / (sums**4).sum()),
        treated_clusters=None if units.treated is None else int(units.treated.sum()),
        clusters=pd.DataFrame(columns, estimate.labels()),
        limits=(*limits, *([caveat] if caveat else [])),
    )


def _by_one_variable(contrast: Contrast) -> Findings:
    assert contrast.cluster is not None
    regression = contrast.regression
    cluster = contrast.cluster
    support = contrast.support
    found = diagnose(contrast)
    with_singletons, without = (regression.level_counts(which).n_clusters(cluster) for which in ("keep", "drop"))
    has_nested_effect = any(nested_effects(regression.level_counts(), [cluster]))
    return replace(
        found,
        singleton_clusters=with_singletons - without,
        effective_clusters_rho1=np.nan if has_nested_effect else found.effective_clusters_rho1,
        treated_clusters=len(support.clusters) if support and support.is_binary else None,
    )


def diagnose_in_regression(contrast: Contrast, choice: CovarianceChoice) -> Findings:
    """With the singletons. Of several cluster variables, it shows the one that gives most cause for doubt."""
    regression, found = contrast.regression, Findings(contrast.name, contrast.value)
    if each := [_by_one_variable(contrast.by(cluster)) for cluster in choice.clusters]:
        found = min(each, key=lambda one: (not essential_labels(one), one.effective_clusters))
    if len(each) > 1:
        others = listed(f"{one.cluster} has {one.effective_clusters:.1f}" for one in each if one is not found)
        shown = (
            f"Of the cluster variables, {found.cluster} is the weakest, and is shown. In effective clusters, {others}."
        )
        found = replace(found, limits=(shown, *found.limits))
    return replace(
        found,
        singleton_rounds=regression.row_counts.singleton_rounds,
        singletons_kept=regression.request.singletons == "keep",
        q=_factor(regression, choice, "keep"),
        q_star=_factor(regression, choice, "drop"),
    )


def leverage_series(regression: MemoryRegression, seed: int) -> pd.Series:
    values, halves = regression.leverage(seed)
    series = regression.groups.by_input_row(values, "leverage")
    if halves:
        error = np.sqrt(np.mean((halves[0] - halves[1]) ** 2)) / 2
        note = f"Leverage is approximate: it comes from random projections, with a typical error of {error:.2g}."
        series.name, series.attrs["approximation"] = "approximate leverage", note
        warn(approximation(note))
    return series
