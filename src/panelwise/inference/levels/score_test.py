"""The score-variance test of the level of clustering (MacKinnon, Nielsen and Webb 2023).

Let s_h be the score of a fine unit h, and let g be a coarse level. With each level's small-sample factor q,

    τ = [q_coarse Σ_g (Σ_h s_h)² - q_fine Σ_h s_h²] / √Σ_g v_g,    v_g = 2 (Σ_h s_h²)² - 2 Σ_h s_h⁴.

The numerator is what clustering on g would add to the variance. If the fine units are independent, v_g is the variance
of level g's part of it, and τ is about standard normal.
"""

from typing import NamedTuple

import numpy as np
import scipy

from panelwise.design.names import Grouping, grouping_name
from panelwise.errors import PanelwiseError
from panelwise.estimate.regression import Regression
from panelwise.inference.linear.contrast import Contrast
from panelwise.inference.small_sample import count
from panelwise.runtime.jit import Array


class ScoreVariance(NamedTuple):
    """By contrast. The variances are in units of the one under iid disturbances."""

    tau: Array
    """NaN where no level has scores in two of its fine units."""
    coarse: Array
    fine: Array
    dof: Array
    """About the effective number of levels."""
    skewed_pvalue: Array
    """With few levels τ is skewed, so this is from the χ² that is as skewed (Pearson 1959), and allows for q_fine."""

    @classmethod
    def of(cls, moments: Array, q_coarse: float, q_fine: Array | float) -> "ScoreVariance":
        """From either set of `LevelMoments`."""
        coarse, fine, size, variance, skew = moments
        coarse, fine = q_coarse * coarse, q_fine * fine
        variance = np.where(variance <= 1e-12 * size, np.nan, variance)  # It is only rounding.
        tau, dof = (coarse - fine) / np.sqrt(variance), variance**3 / skew**2
        return cls(
            tau, coarse, fine, dof, scipy.special.chdtrc(dof, np.maximum(dof + tau / q_fine * np.sqrt(2 * dof), 0))
        )


def is_coarser(regression: Regression, fine: Grouping | None, coarse: Grouping) -> bool:
    levels = regression.level_counts().n_clusters
    if fine is None:
        return levels(coarse) < regression.nobs
    return levels(coarse) < levels(fine) and regression.groups.is_within(fine, coarse)


def require_coarser(regression: Regression, fine: Grouping | None, coarse: Grouping) -> None:
    regression.groups.check([coarse])
    if not is_coarser(regression, fine, coarse):
        own = f"cluster of {grouping_name(fine)}" if fine else "row"
        raise PanelwiseError(
            f"{grouping_name(coarse)} is no coarser grouping: each {own} must lie within one of its levels, and some "
            "level must hold several."
        )


def score_variance(contrast: Contrast, coarse: Grouping, ssc: str) -> float:
    """τ as it is published, with the factors of CR1."""
    regression, fine = contrast.regression, contrast.cluster
    require_coarser(regression, fine, coarse)
    if regression.fits_exactly:
        return np.nan
    factors = (
        count(regression.level_counts(), regression.ols.k, ssc, [one] if one else []).q for one in (coarse, fine)
    )
    moments = regression.sums.level_moments(fine, coarse, contrast.direction[:, None])
    return float(ScoreVariance.of(moments.plain, *factors).tau[0])
