"""The score-variance test of the level of clustering (MacKinnon, Nielsen and Webb 2023)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from panelwise.design.factors import compact, cross
from panelwise.design.names import Grouping, grouping_name, joined
from panelwise.errors import PanelwiseError
from panelwise.estimate.regression import Chunk, Regression
from panelwise.inference.linear.contrast import Contrast
from panelwise.inference.small_sample import count
from panelwise.runtime.jit import Array


class ScoreVariance(NamedTuple):
    tau: float
    skewness_dof: float
    """Of the χ² that is as skewed as τ."""
    q_fine: float

    @property
    def pvalue(self) -> float:
        return float(scipy.special.ndtr(-self.tau))

    @property
    def skewed_pvalue(self) -> float:
        """For a search over many groupings, where the far tail matters.

        With few coarse clusters τ is skewed. And its denominator lacks the factor q, which is 2 in a two-period panel.
        """
        dof = self.skewness_dof
        return float(scipy.special.chdtrc(dof, max(dof + self.tau / self.q_fine * np.sqrt(2 * dof), 0)))


def is_coarser(regression: Regression, fine: Grouping | None, coarse: Grouping) -> bool:
    level_counts = regression.level_counts()
    if fine is None:
        return level_counts.n_clusters(coarse) < regression.nobs
    return (
        level_counts.n_clusters(coarse) < level_counts.n_clusters(fine) == level_counts.n_clusters(joined(coarse, fine))
    )


def not_coarser(fine: Grouping | None, coarse: Grouping) -> PanelwiseError:
    own = f"cluster of {grouping_name(fine)}" if fine else "row"
    return PanelwiseError(
        f"{grouping_name(coarse)} is no coarser grouping: each {own} must lie within one of its levels, and some "
        "level must hold several."
    )


def level_codes(labels: pd.Index, levels: Sequence[int]) -> Array:
    """For labels of several columns, a code for each combination of those at these places."""
    if not levels:
        return np.zeros(len(labels), np.int32)
    if not isinstance(labels, pd.MultiIndex):
        return np.arange(len(labels), dtype=np.int32)
    return cross([compact(labels.codes[at].astype(np.int32), labels.levels[at]) for at in levels]).codes


def _score_powers(contrast: Contrast, coarse: Grouping) -> Array:
    """By coarse cluster: Σs, Σs² and Σs⁴ over the scores s of its fine clusters."""
    regression, fine = contrast.regression, contrast.cluster
    direction = contrast.direction / contrast.residual_scale

    def by_row(rows: Chunk) -> Array:
        s = (rows.regressors @ direction) * rows.residuals
        if fine is not None:
            return s[:, None]
        squares = s**2 if rows.copies is None else s**2 / rows.copies
        return np.column_stack([s, squares, squares**2 if rows.copies is None else squares**2 / rows.copies])

    if fine is None:
        return regression.cluster_sums(coarse, by_row)
    both = joined(coarse, fine)
    s = regression.cluster_sums(both, by_row)[:, 0]
    cluster_index = level_codes(regression.groups.labels(both), range(len(coarse)))
    return np.column_stack([np.bincount(cluster_index, s**power) for power in (1, 2, 4)])


def score_variance(contrast: Contrast, coarse: Grouping, ssc: str) -> ScoreVariance:
    """τ = [q_coarse Σ_g (Σ_h s_h)² - q_fine Σ s_h²] / √(2 Σ_g (Σ_h s_h²)² - 2 Σ s_h⁴)."""
    regression, fine = contrast.regression, contrast.cluster
    regression.groups.check([coarse])
    if not is_coarser(regression, fine, coarse):
        raise not_coarser(fine, coarse)
    level_counts, k = regression.level_counts(), regression.ols.k
    q_coarse = count(level_counts, k, ssc, [coarse]).q
    q_fine = count(level_counts, k, ssc, [fine] if fine else []).q
    if regression.fits_exactly:
        return ScoreVariance(np.nan, 1.0, q_fine)
    sums, squares, fourths = _score_powers(contrast, coarse).T
    excess = q_coarse * (sums @ sums) - q_fine * squares.sum()
    variances = np.maximum(2 * (squares**2 - fourths), 0)
    if not variances.sum() > 1e-12 * (squares @ squares):
        return ScoreVariance(np.nan, 1.0, q_fine)
    tau = excess / np.sqrt(variances.sum())
    skewness_dof = variances.sum() ** 3 / (variances**1.5).sum() ** 2
    return ScoreVariance(float(tau), float(skewness_dof), q_fine)
