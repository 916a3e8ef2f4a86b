"""CR2 (Bell and McCaffrey 2002; Pustejovsky and Tipton 2018)."""

from dataclasses import dataclass

from panelwise.advice import vcov
from panelwise.estimate.regression import Regression
from panelwise.inference.corrections.choose import corrections_for
from panelwise.inference.covariances.by_cluster import ClusteredKind
from panelwise.inference.covariances.covariance import Covariance, CovarianceChoice
from panelwise.inference.linear.student_rules import bias_reduced_rule
from panelwise.inference.safeguards.leverage_one import essential_clusters
from panelwise.inference.sampling import Reference, Wishart
from panelwise.runtime.jit import Array


@dataclass(frozen=True)
class CR2(ClusteredKind):
    """CR0 with (I - H_gg)^(-1/2) u_g for u_g, on Satterthwaite's degrees of freedom."""

    name, exponent, finds_leverage_one, dof_rule = "CR2", 0.5, True, "Satterthwaite"

    def check(self, choice: CovarianceChoice) -> None:
        choice.only_cluster(vcov("CR2"))

    def estimate(self, regression: Regression, choice: CovarianceChoice) -> Covariance:
        cluster = choice.clusters[0]
        moments = corrections_for(regression, cluster).moments(regression.ols.transform.T, self.exponent)
        result = Covariance.by_rule(regression, choice, bias_reduced_rule(moments), moments.meat)
        result.cautions += essential_clusters(regression, cluster, moments.unidentified)
        return result

    def reference(self, covariance: Covariance, rows: Array) -> Reference:
        """The approximate Hotelling test: (η - q + 1)/η × Wald/q is distributed as F(q, η - q + 1)."""
        regression = covariance.regression
        contrasts = (rows @ regression.ols.transform).T
        eta = corrections_for(regression, covariance.choice.clusters[0]).hotelling_dof(contrasts)
        return Wishart(eta, 1.0).reference(len(rows))
