"""The disturbance models. Nothing here reads the outcome.

In cluster g, e = σ_g (√(1 - ρ_g) ε + √ρ_g η_g z), where ε and η are standard normal and z is the term's partialled
regressor, scaled to mean square one there. The shock η_g z follows that regressor, so no fixed effect removes it.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from panelwise.inference.constants import CORRELATION, NO_LEVERAGE
from panelwise.inference.linear.units import EstimateUnits
from panelwise.runtime.jit import Array

VARIANCE_RATIO = 4.0
"""Twice the standard deviation, in the clusters where that misleads most."""
LEADER_RATIO = 9.0
"""Three times the standard deviation, in a single cluster."""
TREATED_SHOCK = 9.0
"""An effect that varies by three times a row's noise, so that it dominates even in clusters of a few rows."""
MOST_SIMULATED_EXACTLY = 100
"""Simulations by cluster model up to this many of the most influential exactly, and approximate the others."""
FEWEST_EXACT = 24
"""Beyond so many, each unit has under a 24th of the variance, and the χ² for their sum is close."""
_SLIGHT = 1e-3
"""A unit with less than this share of the estimate's variance need not be modelled exactly."""


class DisturbanceModel(NamedTuple):
    name: str
    description: str
    noise: Array
    """By unit, the variance of each row's own error: σ²(1 - ρ)."""
    shock: Array
    """By unit, that of the error which its rows share: σ²ρ."""


@dataclass(frozen=True, eq=False)
class AuditDesign:
    """An estimate's units, under each disturbance model."""

    units: EstimateUnits

    @cached_property
    def models(self) -> list[DisturbanceModel]:
        return disturbance_models(self.units)

    @property
    def descriptions(self) -> dict[str, str]:
        return {model.name: model.description for model in self.models}

    def shock_variances(self, model: DisturbanceModel) -> Array:
        """What each unit's shock adds to the estimate's variance: σ²ρ (a'z)² = σ²ρ γ n."""
        return model.shock * self.units.partial_leverage * self.units.sizes

    def estimate_variances(self, model: DisturbanceModel) -> Array:
        """Each unit's part of the estimate's variance."""
        return model.noise * self.units.partial_leverage + self.shock_variances(model)

    @property
    def shock_scale(self) -> Array:
        """z = a × this. A cluster without variation in the term has no shock."""
        return np.sqrt(
            self.units.sizes / np.where(self.units.partial_leverage > NO_LEVERAGE, self.units.partial_leverage, np.inf)
        )

    @cached_property
    def influence(self) -> Array:
        """Each unit's highest share of the estimate's variance, over the models."""
        return np.max([v / v.sum() for v in map(self.estimate_variances, self.models)], axis=0)

    def n_exact(self, most: int) -> int:
        units = self.units.copies.sum()
        return most if units <= most else min(most, max(FEWEST_EXACT, int((self.influence > _SLIGHT).sum())))

    def most_influential(self, most: int) -> Array:
        if len(self.units.sizes) <= (count := self.n_exact(most)):
            return np.arange(len(self.units.sizes))
        return np.sort(np.argpartition(-self.influence, count)[:count])


def noisier_clusters(units: EstimateUnits) -> tuple[Array, str]:
    """From 0 to 1 by cluster: where a higher variance would mislead most."""
    if (treated := units.treated) is not None:
        return (1.0 * treated, "treated clusters") if treated.mean() <= 0.5 else (1.0 - treated, "untreated clusters")
    partial_leverage, spread = units.partial_leverage, np.ptp(units.partial_leverage)
    rising = (
        (partial_leverage - partial_leverage.min()) / spread
        if spread > 1e-9 * partial_leverage.max()
        else np.linspace(0, 1, len(partial_leverage))
    )
    return rising, "clusters of high leverage"


def disturbance_models(units: EstimateUnits) -> list[DisturbanceModel]:
    equal = np.ones(len(units.sizes))
    none = np.zeros(len(units.sizes))
    if units.cluster:
        noisier, where = noisier_clusters(units)
    else:
        # The variance rises with the squared regressor, as far as four times its mean: two standard deviations out.
        noisier = np.minimum(units.partial_leverage / units.sizes * units.sizes.sum() / 4, 1)
        where = "rows of high leverage"
    unequal = 1 + (VARIANCE_RATIO - 1) * noisier

    def correlated(name: str, description: str, variance: Array) -> DisturbanceModel:
        return DisturbanceModel(name, description, (1 - CORRELATION) * variance, CORRELATION * variance)

    models = [DisturbanceModel("iid", "independent normal disturbances of equal variance", equal, none)]
    if units.cluster:
        shock = f"{CORRELATION:.0%} of the variance is a shock to each cluster that follows the regressor"
        models.append(correlated("correlated", shock, equal))
    models.append(
        DisturbanceModel(
            "heteroskedastic", f"variance up to {VARIANCE_RATIO:g} times as high in {where}", unequal, none
        )
    )
    if units.mean_weights is not None:
        relative = units.mean_weights / units.mean_weights.mean()
        models.append(
            DisturbanceModel("weights", "disturbances no smaller where the weights are larger", relative, none)
        )
    if not units.cluster:
        return models
    models.append(correlated("both", "correlated and heteroskedastic at once", unequal))
    leader = np.where(
        np.arange(len(equal)) == np.argmax(np.round(units.partial_leverage * units.sizes, 10)), LEADER_RATIO, 1
    )
    models.append(
        correlated(
            "one noisy", f"correlated, with {LEADER_RATIO:g} times the variance in the most influential cluster", leader
        )
    )
    if units.treated is not None:
        shock = "only the treated clusters have a shock, as when the effect differs between them"
        models.append(DisturbanceModel("treated shock", shock, equal, TREATED_SHOCK * units.treated))
    else:
        mean_square = units.partial_leverage / units.sizes * units.sizes.sum()
        shock = "the slope differs between the clusters"
        models.append(DisturbanceModel("slopes", shock, equal, TREATED_SHOCK * mean_square))
    return models
