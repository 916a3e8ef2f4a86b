"""Independent errors of equal variance."""

from dataclasses import dataclass

from panelwise.estimate.regression import Regression
from panelwise.inference.covariances.covariance import Choice, Covariance, Kind, classical


@dataclass(frozen=True)
class Iid(Kind):
    """V = M u'u/(N - K)."""

    name = "iid"

    def estimate(self, regression: Regression, choice: Choice) -> Covariance:
        counts = choice.counts(regression)._replace(q=1.0)
        return Covariance.of(regression, choice, counts, classical(regression, counts))
