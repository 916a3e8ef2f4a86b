"""The jackknife with the scale and degrees of freedom of Hansen (2025)."""

from dataclasses import dataclass

import numpy as np

from panelwise.advice import vcov
from panelwise.cautions import Caution, Doubt, Severity, approximation, naming_terms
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
from panelwise.inference.sampling import Reference
from panelwise.runtime.jit import Array


def _jackknife(regression: Regression, choice: CovarianceChoice, contrasts: Array) -> Moments:
    return moments_for(regression, choice.clusters[0] if choice.clusters else None, contrasts, 1)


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
                "Hansen's jackknife carries over to a model with one instrument, through the Anderson-Rubin test, and "
                f"has no joint test for several. Use {vcov('CR2')}."
            )
        moments = _jackknife(regression, choice, contrasts)
        rule = hansen_rule(moments, np.linalg.norm(contrasts, axis=0))
        result = Covariance.by_rule(regression, choice, rule, _meat(regression, choice, moments))
        if regression.stages is not None:
            result.approximation = (
                "With instruments, Hansen's scale and degrees of freedom are approximate: they take the first stage as "
                "known. They hold as they are for the Anderson-Rubin test."
            )
            result.cautions.append(approximation(result.approximation))
        unidentified = moments.unidentified.sum(axis=0) > 0
        if terms := result.named(unidentified):
            result.blank(unidentified)
            result.dof[unidentified] = rule.scale[unidentified] = np.nan
            unit = "cluster" if choice.clusters else "row"
            if choice.clusters:
                result.cautions += essential_clusters(regression, choice.clusters[0], moments.unidentified)
            describe = naming_terms("Hansen's jackknife is NaN for ", f", which one {unit} alone identifies.")
            result.cautions += Caution.of_terms(Doubt.LEVERAGE_ONE, terms, describe, severity=Severity.VOID)
        return result

    def reference(self, covariance: Covariance, rows: Array) -> Reference:
        if len(rows) > 1:
            raise PanelwiseError(
                f"Hansen's jackknife tests one restriction at a time. For a joint test, use {vcov('CR2')}."
            )
        contrast = (rows @ covariance.regression.ols.transform).T
        rule = hansen_rule(_jackknife(covariance.regression, covariance.choice, contrast), np.linalg.norm(contrast))
        return Reference(float(rule.dof[0]), float(rule.scale[0] ** 2))
