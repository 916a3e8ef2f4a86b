"""Independent disturbances of equal variance."""

from dataclasses import dataclass

from panelwise.estimate.regression import Regression
from panelwise.inference.covariances.covariance import Covariance, CovarianceChoice, CovarianceKind, classical


@dataclass(frozen=True)
class Iid(CovarianceKind):
    """V = M u'u/(N - K)."""

    name = "iid"

    def estimate(self, regression: Regression, choice: CovarianceChoice) -> Covariance:
        counts = choice.counts(regression)._replace(q=1.0)
        return Covariance.of(regression, choice, counts, classical(regression, counts))
