"""How well a model fits."""

from typing import NamedTuple

import numpy as np

from panelwise.estimate.regression import Regression
from panelwise.inference.small_sample import absorbed_df


class Quality(NamedTuple):
    r2: float
    r2_adj: float
    r2_within: float
    rmse: float


def quality(regression: Regression, ssc: str) -> Quality:
    ols, n, rss = regression.ols, regression.nobs, regression.rss
    has_effects = bool(regression.request.formula.absorbed)
    residual_df = n - ols.k - absorbed_df(regression.level_counts(), ssc)
    is_centred = regression.terms.terms.intercept or bool(regression.request.formula.fixed_effects)
    r2 = 1 - rss / ols.tss if ols.tss > 0 else np.nan
    r2_adj = 1 - (1 - r2) * (n - is_centred) / residual_df
    r2_within = 1 - rss / ols.tss_within if has_effects and ols.tss_within > 0 else np.nan
    mean_weight = ols.weight / n
    return Quality(r2, r2_adj, r2_within, float(np.sqrt(rss / mean_weight / residual_df)))
