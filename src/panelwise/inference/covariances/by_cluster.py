"""What the clustered covariances share: the check that their tests hold on this design."""

import numpy as np
import scipy

from panelwise.advice import AUDIT, Advice, vcov
from panelwise.cautions import Caution
from panelwise.design.names import Grouping, grouping_name
from panelwise.estimate.regression import Regression
from panelwise.inference.constants import ALPHA
from panelwise.inference.covariances.covariance import Covariance, CovarianceKind
from panelwise.inference.safeguards.influence import ClusterInfluence
from panelwise.inference.safeguards.rejection_rates import cluster_rates, joint_rate, refined
from panelwise.inference.safeguards.size_and_power import joint_over_rejection, over_rejection
from panelwise.inference.safeguards.subjects import unit_contrasts
from panelwise.inference.sampling import Tested
from panelwise.runtime.jit import Array


class ClusteredKind(CovarianceKind):
    """Each cluster variable is examined, as if the disturbances were dependent along it alone."""

    is_clustered, reads_clusters = True, True

    @property
    def title(self) -> str:
        return self.name

    def _rates(self, regression: Regression, cluster: Grouping, tested: Tested) -> Array:
        contrasts = unit_contrasts(regression, tested.rows)

        def find() -> Array:
            rates = cluster_rates(ClusterInfluence.of(regression, cluster, contrasts), self.exponent, tested)
            return refined(rates, regression, cluster, tested, self.exponent)

        test = self.exponent, tested.alpha, tested.critical.tobytes()
        return regression.of_design(("rates", cluster, contrasts.tobytes(), test), find)

    def size_cautions(self, covariance: Covariance, tested: Tested) -> list[Caution]:
        clusters, found = covariance.choice.clusters, []
        advice = Advice("{} says which test controls size.", AUDIT)
        for cluster in clusters:
            rates = dict(zip(tested.names, self._rates(covariance.regression, cluster, tested), strict=True))
            where = f", by {grouping_name(cluster)}" if len(clusters) > 1 else ""
            found += over_rejection("Few effective clusters", self.title, rates, tested.alpha, advice, where)
        return found

    def joint_size_cautions(self, covariance: Covariance, rows: Array) -> list[Caution]:
        if self.dof_rule:  # Its own degrees of freedom allow for the clusters.
            return []
        regression, counts = covariance.regression, covariance.counts
        contrasts = np.linalg.qr(unit_contrasts(regression, rows))[0]
        critical = counts.q * float(scipy.special.fdtri(len(rows), counts.df, 1 - ALPHA))
        influences = (ClusterInfluence(regression, cluster, contrasts) for cluster in covariance.choice.clusters)
        rate = np.max([joint_rate(influence, self.exponent, critical) for influence in influences])
        is_one_way = len(covariance.choice.clusters) == 1
        advice = (
            Advice("Use {} or the wild bootstrap.", vcov("CR2")) if is_one_way else "Test one restriction at a time."
        )
        return joint_over_rejection(self.title, len(rows), rate, advice)
