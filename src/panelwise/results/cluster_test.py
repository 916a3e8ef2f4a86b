"""The result of `Fit.cluster_test`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import scipy

from panelwise.advice import Advice, Way
from panelwise.cautions import Caution
from panelwise.design.names import grouping_name, parse_clusters
from panelwise.errors import PanelwiseError
from panelwise.inference.covariances.covariance import Covariance
from panelwise.inference.hypotheses import Combination
from panelwise.inference.levels.score_test import score_variance
from panelwise.inference.linear.contrast import Contrast
from panelwise.report.document import Document, p_equals
from panelwise.results.result import Result


@dataclass(frozen=True, repr=False)
class ClusterTest(Result):
    """A small p-value says that the disturbances should be clustered by `coarser`."""

    term: str
    coarser: str
    statistic: float
    pvalue: float
    _fine: str
    _cautions: Sequence[Caution]

    @classmethod
    def _run(
        cls, covariance: Covariance, combination: Combination, coarser: str, inherited: list[Caution]
    ) -> "ClusterTest":
        regression, choice = covariance.regression, covariance.choice
        advice = Advice("For an instrument, run it on {}.", Way("instruments().reduced_form", "the reduced form"))
        regression.require_least_squares("cluster_test", advice)
        choice.require_independent_units("The test of the level of clustering")
        fine = choice.only_cluster("The test of the level of clustering") if choice.clusters else None
        groupings = parse_clusters(coarser, regression.columns)
        if len(groupings) != 1:
            raise PanelwiseError(f"cluster_test takes one coarser grouping; got {coarser!r}.")
        tau = score_variance(Contrast(regression, fine, combination), groupings[0], choice.ssc)
        if math.isnan(tau):
            raise PanelwiseError(
                f"There is no test: no level of {grouping_name(groupings[0])} has residuals that bear on "
                f"{combination.name} in more than one of its parts."
            )
        own = f"clustering by {grouping_name(fine)}" if fine else "no clustering"
        return cls(
            combination.name, grouping_name(groupings[0]), tau, float(scipy.special.ndtr(-tau)), own, tuple(inherited)
        )

    def _document(self) -> Document:
        verdict = "The test has little power, so this does not show that the finer level is right."
        return [
            [
                f"For {self.term}, {self._fine} against clustering by {self.coarser}: τ = {self.statistic:.3f}, "
                f"{p_equals(self.pvalue)}.",
                f"Cluster by {self.coarser}." if self.pvalue < 0.05 else verdict,
            ],
            self.cautions,
        ]
