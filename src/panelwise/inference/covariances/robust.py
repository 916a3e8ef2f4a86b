"""Independent disturbances of any variance: HC0 to HC3 (White 1980; MacKinnon and White 1985)."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from panelwise.advice import AUDIT, Advice
from panelwise.cautions import Caution, Doubt
from panelwise.estimate.in_memory import in_memory
from panelwise.estimate.products import cross_product
from panelwise.estimate.regression import Chunk, Regression
from panelwise.inference.corrections.matrix_power import inflation
from panelwise.inference.covariances.covariance import Covariance, CovarianceChoice, CovarianceKind, sandwich
from panelwise.inference.safeguards.leverage_one import rests_on_one_row, zero_residuals
from panelwise.inference.safeguards.rejection_rates import refined, row_rates
from panelwise.inference.safeguards.size_and_power import over_rejection
from panelwise.inference.safeguards.subjects import unit_contrasts
from panelwise.inference.sampling import Tested
from panelwise.runtime.jit import Array


def _meat(exponent: float, rows: Chunk) -> Array:
    """Σ ψ qq', with ψ = (u/(1 - h)^exponent)²."""
    psi = rows.residuals**2
    if rows.copies is not None:
        psi /= rows.copies
    if rows.leverage is not None:
        psi *= inflation(rows.leverage, 2 * exponent)
    return cross_product(rows.values, psi)[:-1, :-1]


@dataclass(frozen=True)
class HC1(CovarianceKind):
    """V = N/(N - K) × M (Σ u² x̃x̃') M."""

    name = "HC1"

    def estimate(self, regression: Regression, choice: CovarianceChoice) -> Covariance:
        counts = choice.counts(regression)
        counts = counts if self.has_factor else counts._replace(q=1.0)
        exact = zero_residuals(regression)
        meat, exact_gram = regression.row_total(lambda rows: (_meat(0, rows), exact(rows)))
        result = Covariance.of(regression, choice, counts, sandwich(regression, meat))
        result.cautions += rests_on_one_row(regression, exact_gram)
        return result

    def size_cautions(self, covariance: Covariance, tested: Tested) -> list[Caution]:
        regression = covariance.regression
        rates = row_rates(regression, unit_contrasts(regression, tested.rows), self.exponent, tested)
        rates = refined(rates, regression, None, tested, self.exponent)
        by_name = dict(zip(tested.names, rates, strict=True))
        advice = Advice("{} says which test controls size.", AUDIT)
        return over_rejection("Few effective observations", self.name, by_name, tested.alpha, advice)


class HC0(HC1):
    name, has_factor = "HC0", False


@dataclass(frozen=True)
class HC2(HC1):
    """V = M (Σ u²/(1 - h) x̃x̃') M."""

    name, exponent = "HC2", 0.5

    def estimate(self, regression: Regression, choice: CovarianceChoice) -> Covariance:
        counts = choice.counts(regression)._replace(q=1.0)
        local = in_memory(regression, self.name)
        leverage = local.leverage(choice.seed)

        def matrix_for(h: Array) -> Array:
            return sandwich(local, local.row_total(partial(_meat, self.exponent), h))

        result = Covariance.of(regression, choice, counts, matrix_for(leverage.values))
        result.cautions += rests_on_one_row(local)
        if leverage.halves:
            ratios = [matrix_for(half).diagonal() / result.matrix.diagonal() for half in leverage.halves]
            error = np.abs(np.sqrt(ratios) - 1).max(initial=0)
            fact = (
                f"{self.name} is approximate: leverage comes from random projections (seed {choice.seed}), "
                f"which leaves an error of about {100 * error:.2g}% in the standard errors."
            )
            result.cautions.append(Caution(Doubt.APPROXIMATE_VARIANCE, fact))
        return result


class HC3(HC2):
    """V = M (Σ u²/(1 - h)² x̃x̃') M."""

    name, exponent = "HC3", 1
