"""The Moulton (1986) factor, with one-way ANOVA intraclass correlations."""

from typing import Any, NamedTuple

import numpy as np

from panelwise.design.formula import Grouping
from panelwise.estimate.regression import Regression, Rows
from panelwise.inference.small_sample import count
from panelwise.runtime.jit import Array


class Moulton(NamedTuple):
    rho_x: Array
    rho_e: float
    sizes: Array

    @property
    def factor(self) -> Array:
        return np.sqrt(variance_ratio(self.sizes, self.rho_x, self.rho_e))


def variance_ratio(sizes: Array, rho_x: Any, rho_e: Any) -> Array:
    return 1 + (sizes.var(ddof=1) / sizes.mean() + sizes.mean() - 1) * rho_x * rho_e


def intraclass_correlation(sums: Array, squares: Array, sizes: Array) -> Array:
    """By column, from its sums by cluster and its total sum of squares."""
    explained = (1 / sizes) @ sums**2
    return anova_correlation(explained - sums.sum(axis=0) ** 2 / sizes.sum(), squares - explained, sizes)


def anova_correlation(between_squares: Array, within_squares: Array, sizes: Array) -> Array:
    n, g = sizes.sum(), len(sizes)
    between, within = np.maximum(between_squares, 0) / (g - 1), np.maximum(within_squares, 0) / max(n - g, 1)
    spread = between + ((n - sizes @ sizes / n) / (g - 1) - 1) * within
    return np.clip(np.divide(between - within, spread, out=np.zeros_like(spread), where=spread > 0), 0, 1)


def _counts_and_values(rows: Rows) -> Array:
    copies = np.ones(len(rows.values)) if rows.copies is None else rows.copies
    return np.column_stack([copies, rows.values * np.sqrt(copies)[:, None]])


def moulton_factors(regression: Regression, cluster: Grouping) -> Moulton:
    ols = regression.ols
    count(regression.census(), ols.k, "reghdfe", [cluster])
    totals = regression.cluster_sums(cluster, _counts_and_values)
    sizes, has_constant = totals[:, 0], regression.terms.reports_intercept
    to_regressors = np.linalg.inv(ols.transform)
    if has_constant and (regression.request.weights is None or regression.request.frequency):
        to_regressors[0] = 0  # centring changes no correlation, and a large mean would cost digits
    rho_x = intraclass_correlation(totals[:, 1:-1] @ to_regressors, (to_regressors**2).sum(axis=0), sizes)
    rho_x[: int(has_constant)] = 1
    rho_e = intraclass_correlation(totals[:, -1:], np.array([regression.rss]), sizes)
    return Moulton(rho_x, float(rho_e[0]), sizes)
