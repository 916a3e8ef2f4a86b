"""The Moulton (1986) factor, with one-way ANOVA intraclass correlations."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from panelwise.advice import Advice, vcov
from panelwise.cautions import Caution
from panelwise.design.names import Grouping, grouping_name
from panelwise.estimate.regression import Chunk, Regression
from panelwise.inference.constants import CORRELATION, NO_LEVERAGE
from panelwise.inference.covariances.covariance import (
    Covariance,
    CovarianceChoice,
    CovarianceKind,
    classical,
    estimate,
)
from panelwise.inference.covariances.iid import Iid
from panelwise.inference.distributions import two_sided_p
from panelwise.inference.hypotheses import Combination
from panelwise.inference.linear.contrast import Contrast
from panelwise.inference.safeguards.size_and_power import over_rejection
from panelwise.inference.sampling import Tested
from panelwise.inference.small_sample import count
from panelwise.runtime.jit import Array


class Correlations(NamedTuple):
    rho_x: Array
    rho_e: float
    sizes: Array

    @property
    def factor(self) -> Array:
        return np.sqrt(variance_ratio(self.sizes, self.rho_x, self.rho_e))


def variance_ratio(sizes: Array, rho_x: Array | float, rho_e: Array | float) -> Array:
    return 1 + (sizes.var(ddof=1) / sizes.mean() + sizes.mean() - 1) * rho_x * rho_e


def intraclass_correlation(sums: Array, squares: Array, sizes: Array) -> Array:
    """By column, from its sums by cluster and its total sum of squares."""
    explained = (1 / sizes) @ sums**2
    return anova_correlation(explained - sums.sum(axis=0) ** 2 / sizes.sum(), squares - explained, sizes)


def anova_correlation(between_squares: Array, within_squares: Array, sizes: Array) -> Array:
    """ρ = (B - W)/(B + (n₀ - 1) W), within [0, 1], for the mean squares B and W."""
    n, g = sizes.sum(), len(sizes)
    between = np.maximum(between_squares, 0) / (g - 1)
    within = np.maximum(within_squares, 0) / max(n - g, 1)
    typical_size = (n - sizes @ sizes / n) / (g - 1)
    spread = between + (typical_size - 1) * within
    rho = np.divide(between - within, spread, out=np.zeros_like(spread), where=spread > 0)
    return np.clip(rho, 0, 1)


def _counts_and_values(rows: Chunk) -> Array:
    copies = np.ones(len(rows.values)) if rows.copies is None else rows.copies
    return np.column_stack([copies, rows.values * np.sqrt(copies)[:, None]])


def moulton_factors(regression: Regression, cluster: Grouping) -> Correlations:
    regression.require_least_squares("The Moulton factor", Advice("Use {}.", vcov("CR2")))
    ols = regression.ols
    count(regression.level_counts(), ols.k, "reghdfe", [cluster])
    totals = regression.cluster_sums(cluster, _counts_and_values)
    sizes, has_constant = totals[:, 0], regression.terms.reports_intercept
    to_regressors = np.linalg.inv(ols.transform)
    if has_constant and not regression.request.has_analytic_weights:
        to_regressors[0] = 0  # centring changes no correlation, and a large mean would cost digits
    rho_x = intraclass_correlation(totals[:, 1:-1] @ to_regressors, (to_regressors**2).sum(axis=0), sizes)
    rho_x[: int(has_constant)] = 1
    rho_e = intraclass_correlation(totals[:, -1:], np.array([regression.rss]), sizes)
    return Correlations(rho_x, float(rho_e[0]), sizes)


def moulton_table(regression: Regression, choice: CovarianceChoice) -> pd.DataFrame:
    found = moulton_factors(regression, choice.only_cluster("The Moulton factor"))
    se = found.factor * estimate(regression, choice.using(Iid())).se
    columns = {"rho_x": found.rho_x, "rho_e": found.rho_e, "factor": found.factor, "se": se}
    return pd.DataFrame(columns, pd.Index(regression.ols.terms, name="term"))


@dataclass(frozen=True)
class Moulton(CovarianceKind):
    """Each iid standard error times its factor, with factor² = 1 + (Var(n_g)/n̄ + n̄ - 1) ρ_x ρ_e."""

    name, reads_clusters = "moulton", True

    def check(self, choice: CovarianceChoice) -> None:
        choice.only_cluster(vcov("moulton"))

    def describe(self, choice: CovarianceChoice) -> str:
        return f"iid times the Moulton factor for {grouping_name(choice.clusters[0])}"

    def estimate(self, regression: Regression, choice: CovarianceChoice) -> Covariance:
        counts = choice.counts(regression)._replace(q=1.0)
        factor = moulton_factors(regression, choice.clusters[0]).factor
        return Covariance.of(regression, choice, counts, classical(regression, counts) * np.outer(factor, factor))

    def size_cautions(self, covariance: Covariance, tested: Tested) -> list[Caution]:
        """Under `correlated` errors, the factor sees only that part of a shock which is constant in its cluster."""
        regression, (cluster,) = covariance.regression, covariance.choice.clusters
        rows = np.eye(len(covariance.terms)) if tested.rows is None else tested.rows
        rho_x, rates = moulton_factors(regression, cluster).rho_x, {}
        for name, row, critical in zip(tested.names, rows, tested.critical, strict=True):
            units = Contrast(regression, cluster, Combination(name, row)).units
            seen = 1 - units.partial_leverage @ units.partial_leverage
            rho_e = (
                CORRELATION
                * seen
                * (units.sums**2 / np.maximum(units.partial_leverage, NO_LEVERAGE)).sum()
                / units.sizes.sum()
            )
            estimated = variance_ratio(units.sizes, rho_x[np.abs(row).argmax()], rho_e)
            true = 1 - CORRELATION + CORRELATION * units.partial_leverage @ units.sizes
            dof = (len(units.sizes) - 1) * (estimated / max(estimated - 1, 1e-3)) ** 2
            rates[name] = float(two_sided_p(critical * np.sqrt(estimated / true), dof))
        cause = "If a cluster's shock follows the regressor"
        return over_rejection(cause, "Moulton", rates, tested.alpha, Advice("Use {}.", vcov("CR2")))
