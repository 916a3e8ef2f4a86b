"""The jackknife under two-way clustering (MacKinnon, Nielsen and Webb 2024)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from panelwise.advice import vcov
from panelwise.design.names import Grouping
from panelwise.errors import PanelwiseError
from panelwise.estimate.regression import Regression
from panelwise.inference.covariances.by_cluster import ClusteredKind
from panelwise.inference.covariances.clustered import intersections
from panelwise.inference.covariances.covariance import Covariance, CovarianceChoice
from panelwise.inference.covariances.jackknife import CR3
from panelwise.inference.linear.student_rules import jackknife_rule
from panelwise.inference.sampling import Tested, restricted_variance
from panelwise.runtime.jit import Array


@dataclass(frozen=True)
class TwoWayJackknife(ClusteredKind):
    """se² = max(V_G + V_H - V_GH, V_G, V_H), each a CR3, on min(G, H) - 1 degrees of freedom."""

    name, exponent, finds_leverage_one = "CR3", 1, True

    def check(self, choice: CovarianceChoice) -> None:
        if len(choice.clusters) != 2:
            raise PanelwiseError(
                f"CR3 takes one or two cluster variables; got {len(choice.clusters)}. Use {vcov('CR1')}."
            )

    def estimate(self, regression: Regression, choice: CovarianceChoice) -> Covariance:
        first, second, both = (
            CR3().estimate(regression, choice.using(CR3(), [joint])) for _, joint in intersections(choice.clusters)
        )
        counts = choice.counts(regression)._replace(q=1.0, df=min(first.counts.df, second.counts.df))
        result = Covariance.of(regression, choice, counts, first.matrix + second.matrix - both.matrix)
        result.parts = result.matrix, first.matrix, second.matrix
        result.matrix = self.from_parts(result.parts)
        result.cautions += first.cautions + second.cautions
        return result

    def _rates(self, regression: Regression, cluster: Grouping, tested: Tested) -> Array:
        """Its error is at least each one-way CR3, so these are bounds."""
        q = jackknife_rule(regression.level_counts().n_clusters(cluster)).q
        return super()._rates(regression, cluster, tested._replace(critical=np.sqrt(q) * tested.critical))

    def from_parts(self, parts: Sequence[Array]) -> Array:
        """Each term takes its own maximum, so the covariances between terms are not defined."""
        matrix = np.full(parts[0].shape, np.nan)
        np.fill_diagonal(matrix, np.max([part.diagonal() for part in parts], axis=0))
        return matrix

    def variance(self, covariance: Covariance, rows: Array) -> Array:
        if len(rows) > 1:
            raise PanelwiseError("The two-way jackknife tests one restriction at a time. For a joint test, use CR1.")
        if np.isnan(covariance.se[rows[0] != 0]).any():
            return np.full((1, 1), np.nan)
        return np.fmax.reduce([restricted_variance(rows, part) for part in covariance.parts])
