"""CR3, the cluster jackknife (MacKinnon, Nielsen and Webb 2023)."""

from dataclasses import dataclass

from panelwise.advice import vcov
from panelwise.estimate.regression import Regression
from panelwise.inference.corrections.refits import leave_cluster_out
from panelwise.inference.covariances.by_cluster import ClusteredKind
from panelwise.inference.covariances.covariance import Covariance, CovarianceChoice
from panelwise.inference.linear.student_rules import jackknife_rule
from panelwise.inference.safeguards.leverage_one import essential_clusters


@dataclass(frozen=True)
class CR3(ClusteredKind):
    """V = (G - 1)/G × Σ (b₍g₎ - b)(b₍g₎ - b)', on G - 1 degrees of freedom."""

    name, exponent, finds_leverage_one = "CR3", 1, True

    def check(self, choice: CovarianceChoice) -> None:
        choice.only_cluster(vcov("CR3"))

    def estimate(self, regression: Regression, choice: CovarianceChoice) -> Covariance:
        cluster = choice.clusters[0]
        changes, unidentified = leave_cluster_out(regression, cluster)
        result = Covariance.by_rule(regression, choice, jackknife_rule(len(changes)), changes.T @ changes)
        result.cautions += essential_clusters(regression, cluster, unidentified)
        return result
