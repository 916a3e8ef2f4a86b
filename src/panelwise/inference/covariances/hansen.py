"""The jackknife with the scale and degrees of freedom of Hansen (2025)."""

from dataclasses import dataclass

import numpy as np

from panelwise.advice import vcov
from panelwise.cautions import Caution, Doubt
from panelwise.errors import PanelwiseError
from panelwise.estimate.in_memory import in_memory
from panelwise.estimate.products import cross_product
from panelwise.estimate.regression import Regression
from panelwise.inference.corrections.choose import moments_for
from panelwise.inference.corrections.moments import Moments
from panelwise.inference.corrections.refits import leave_out_of_two_stages
from panelwise.inference.covariances.by_cluster import ClusteredKind
from panelwise.inference.covariances.covariance import Covariance, CovarianceChoice
from panelwise.inference.linear.student_rules import hansen_rule
from panelwise.inference.safeguards.leverage_one import essential_clusters
from panelwise.runtime.jit import Array


def _meat(regression: Regression, choice: CovarianceChoice, moments: Moments) -> Array:
    if regression.stages is None:
        return moments.meat
    changes, _ = leave_out_of_two_stages(regression, choice.clusters[0] if choice.clusters else None)
    copies = None if choice.clusters else in_memory(regression, "A jackknife without clusters").copies
    return cross_product(changes, copies)


@dataclass(frozen=True)
class Hansen(ClusteredKind):
    """v² = Σ (b - b₍g₎)², and scale × b/v has Student's distribution on K = tr(P)²/‖P‖² degrees of freedom."""

    name, exponent, finds_leverage_one, dof_rule = "hansen", 1, True, "Hansen's K"

    @property
    def title(self) -> str:
        return "Hansen"

    def check(self, choice: CovarianceChoice) -> None:
        if choice.clusters:
            choice.only_cluster("Hansen's jackknife")

    def describe(self, choice: CovarianceChoice) -> str:
        return super().describe(choice).replace(self.name, "Hansen's jackknife", 1)

    def estimate(self, regression: Regression, choice: CovarianceChoice) -> Covariance:
        contrasts = regression.ols.transform.T
        if regression.stages is not None and len(regression.stages.instruments) > 1:
            raise PanelwiseError(
                "Hansen's jackknife carries over to a model with one instrument, through the Anderson-Rubin test. With "
                f"several, use {vcov('CR2')}."
            )
        moments = moments_for(regression, next(iter(choice.clusters), None), contrasts, 1)
        rule = hansen_rule(moments, np.linalg.norm(contrasts, axis=0))
        result = Covariance.by_rule(regression, choice, rule, _meat(regression, choice, moments))
        if regression.stages is not None:
            fact = (
                "With instruments, Hansen's scale and degrees of freedom are approximate: they take the first stage as "
                "known. They hold as they are for the Anderson-Rubin test."
            )
            result.cautions.append(Caution(Doubt.APPROXIMATE_VARIANCE, fact))
        if choice.clusters:
            result.cautions += essential_clusters(regression, choice.clusters[0], moments.unidentified)
        alone = f", which one {'cluster' if choice.clusters else 'row'} alone identifies."
        result.void(moments.unidentified.sum(axis=0) > 0, "Hansen's jackknife is NaN for ", alone, Doubt.LEVERAGE_ONE)
        return result
