"""CR3, the cluster jackknife (MacKinnon, Nielsen and Webb 2023)."""

from dataclasses import dataclass

from panelwise.advice import vcov
from panelwise.estimate.regression import Regression
from panelwise.inference.corrections.refits import cluster_shifts
from panelwise.inference.covariances.covariance import Covariance, CovarianceChoice, CovarianceKind
from panelwise.inference.influence import essential_clusters


@dataclass(frozen=True)
class CR3(CovarianceKind):
    """V = (G - 1)/G × Σ (b₍g₎ - b)(b₍g₎ - b)', on G - 1 degrees of freedom."""

    name, is_clustered, reads_clusters = "CR3", True, True

    def check(self, choice: CovarianceChoice) -> None:
        choice.only_cluster(vcov("CR3"))

    def estimate(self, regression: Regression, choice: CovarianceChoice) -> Covariance:
        cluster = choice.clusters[0]
        g = regression.census().n_clusters(cluster)
        counts = choice.counts(regression)._replace(q=(g - 1) / g, df=g - 1)
        shifts, lost = cluster_shifts(regression, cluster)
        result = Covariance.of(regression, choice, counts, shifts.T @ shifts)
        result.cautions += essential_clusters(regression, cluster, lost)
        return result
