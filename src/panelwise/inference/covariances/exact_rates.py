"""The approximate rejection rates are rougher for corrected scores, whose covariance has paid for the exact route."""

import numpy as np

from panelwise.design.names import Grouping
from panelwise.estimate.regression import Regression
from panelwise.inference.covariances.covariance import Tested
from panelwise.inference.hypotheses import Combination
from panelwise.inference.linear.contrast import Contrast
from panelwise.inference.safeguards.rejection_rates import exact_rate
from panelwise.runtime.jit import Array

_WORTH_AN_EXACT_RATE = 0.06


def refined(rates: Array, regression: Regression, cluster: Grouping | None, tested: Tested, exponent: float) -> Array:
    """For corrected scores, the exact rate takes the place of each one that may be too high."""
    rates = rates.copy()
    for at in np.flatnonzero(rates > _WORTH_AN_EXACT_RATE).tolist() if exponent else ():
        weights = np.eye(regression.ols.k)[at] if tested.rows is None else tested.rows[at]
        contrast = Contrast(regression, cluster, Combination(tested.names[at], weights))
        rates[at] = exact_rate(contrast, exponent, tested.critical[at])
    return rates
