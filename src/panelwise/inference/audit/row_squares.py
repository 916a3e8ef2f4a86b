"""Sums of squared residuals, Σ d û², without the rows. iid, HC1, HC3 and Moulton are functions of such sums.

Under independent disturbances of variance σ² such a sum has the mean σ² Σ d (1 - h), and about the variance
2σ⁴ Σ d² (1 - h). A shock along the regressor leaves the residuals a_g s_g/γ_g in cluster g, where s_g is the
cluster's score, and so adds s_g² Σ d a²/γ_g².
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from panelwise.estimate.regression import Chunk
from panelwise.inference.audit.models import AuditDesign
from panelwise.inference.audit.replications import Replications
from panelwise.inference.corrections.matrix_power import inflation
from panelwise.inference.linear.contrast import Contrast
from panelwise.inference.small_sample import absorbed_df
from panelwise.runtime.jit import Array


class SquareMoments(NamedTuple):
    """Of one such sum, by unit."""

    mean: Array
    """Σ d (1 - h)."""
    spread: Array
    """Σ d² (1 - h)."""
    along: Array
    """Σ d a²."""


def scaled_chi2(rng: np.random.Generator, mean: float, dof: float, reps: int) -> Array:
    return mean * rng.chisquare(dof, reps) / dof if mean > 0 and dof > 0 else np.zeros(reps)


def square_moments(contrast: Contrast, with_hc3: bool) -> dict[str, SquareMoments]:
    """For "rss", where d = 1; for "HC0", where d = a²; and for "HC3", where d = a²/(1 - h)²."""
    regression, direction = contrast.regression, contrast.direction
    mean_leverage = (regression.ols.k + absorbed_df(regression.level_counts(), "reghdfe")) / regression.nobs

    def summands(rows: Chunk) -> Array:
        copies = 1.0 if rows.copies is None else rows.copies
        a_squared = (rows.regressors @ direction) ** 2 / copies
        free = copies * np.maximum(1 - (mean_leverage if rows.leverage is None else rows.leverage), 0)
        weights = [np.ones(len(a_squared)), a_squared]
        if rows.leverage is not None:
            weights.append(a_squared * inflation(rows.leverage, 2))
        return np.column_stack([part for d in weights for part in (d * free, d * d * free, d * a_squared * copies)])

    leverage = contrast.rows.leverage().values if with_hc3 else None
    if contrast.cluster is None:
        totals = summands(contrast.rows.rows(slice(None), leverage))
    elif with_hc3:
        totals = contrast.rows.cluster_sums(contrast.cluster, summands, leverage)
    else:
        totals = regression.cluster_sums(contrast.cluster, summands)
    by_sum = totals.T.reshape(-1, len(SquareMoments._fields), len(totals))
    return {name: SquareMoments(*own) for name, own in zip(("rss", "HC0", "HC3"), by_sum, strict=False)}


class UnclusteredSimulator:
    """With many rows and no clusters, only iid is simulated: its sum of squares is a χ² of the same two moments."""

    batch = 1_000

    def __init__(self, contrast: Contrast, design: AuditDesign) -> None:
        self.approximations = ["The rates of iid are approximate: its variance estimate is drawn as one chi-squared."]
        self._design, self._rss = design, square_moments(contrast, with_hc3=False)["rss"]

    @cached_property
    def _distributions(self) -> list[tuple[float, float, float]]:
        """By model: the estimate's standard error, and the mean and degrees of freedom of the sum of squares."""
        distributions = []
        for model in self._design.models:
            mean = float(model.noise @ self._rss.mean)
            dof = mean**2 / max(model.noise**2 @ self._rss.spread, 1e-300)
            distributions.append((np.sqrt(self._design.estimate_variances(model).sum()), mean, dof))
        return distributions

    def __call__(self, rng: np.random.Generator, reps: int) -> Iterator[Replications]:
        normal = rng.standard_normal(reps)
        for se, mean, dof in self._distributions:
            yield Replications(se * normal, {"rss": scaled_chi2(rng, mean, dof, reps)}, None)
