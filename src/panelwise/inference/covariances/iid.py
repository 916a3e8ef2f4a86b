"""Independent disturbances of equal variance."""

from dataclasses import dataclass

import numpy as np
import scipy

from panelwise.advice import Advice, vcov
from panelwise.cautions import Caution
from panelwise.design.terms import INTERCEPT
from panelwise.estimate.regression import Regression
from panelwise.inference.covariances.covariance import Covariance, CovarianceChoice, CovarianceKind, classical
from panelwise.inference.distributions import two_sided_p
from panelwise.inference.safeguards.size_and_power import over_rejection
from panelwise.inference.safeguards.subjects import unit_contrasts
from panelwise.inference.sampling import Tested

_FALSE_ALARMS = 0.01
"""The level of the tests of all the terms together."""


@dataclass(frozen=True)
class Iid(CovarianceKind):
    """V = M u'u/(N - K)."""

    name, assumes_equal_variances = "iid", True

    def estimate(self, regression: Regression, choice: CovarianceChoice) -> Covariance:
        counts = choice.counts(regression)._replace(q=1.0)
        return Covariance.of(regression, choice, counts, classical(regression, counts))

    def size_cautions(self, covariance: Covariance, tested: Tested) -> list[Caution]:
        """White's (1980) test in the one direction that matters to each estimate, studentised as by Koenker (1981).

        With Σa² = 1 and a mean u² of one, the true variance over the stated one is about r = Σa²u². Under equal
        variances, r - 1 has the variance (Σa⁴ - 1/N)(mean u⁴ - 1).
        """
        regression, n = covariance.regression, covariance.regression.nobs
        (_, fourths, ratio), (_, of_residuals), _ = regression.sums.row_table(unit_contrasts(regression, tested.rows))
        variance = (fourths - 1 / n) * (of_residuals / n - 1)
        is_clear = ratio - 1 > -scipy.special.ndtri(_FALSE_ALARMS / len(ratio)) * np.sqrt(variance)
        rates = is_clear * two_sided_p(tested.critical / np.sqrt(ratio), covariance.counts.df)
        by_name = {name: rate for name, rate in zip(tested.names, rates, strict=True) if name != INTERCEPT}
        cause, advice = "The disturbances are heteroskedastic", Advice("Use {}.", vcov("HC1"))
        return over_rejection(cause, "the iid standard error", by_name, tested.alpha, advice)
