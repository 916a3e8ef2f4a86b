"""The joint normal distribution of an estimate's error and its units' scores (Meiselman 2021; Hansen 2025).

With row weights a of length one and disturbances e, the error is a'e. The scores are B'e, with a column of B for each
unit: a cluster, or else a row. Unit g's disturbances have two parts:

    e_g = σ_g ε_g + a_g z_g/γ_g,

independent *noise* in each row, and a *shock* z_g along the row weights, where γ_g = a_g'a_g is the partial leverage.
The shocks add Σz to the error and Tz to the scores, with T_hg = B_h'a_g/γ_g. With Ω = diag(σ²) and S = diag(Var z),

    Var(error) = Σσ²γ + ΣS,    Cov(scores, error) = B'Ωa + TS1,    Var(scores) = B'ΩB + TST'.

The most influential units are *exact*: they have a row each in those matrices. The others are *approximated*: their
sum of squared scores is taken as one independent χ², with Satterthwaite's degrees of freedom.
"""

from abc import ABC, abstractmethod

import numpy as np

from panelwise.inference.constants import NO_LEVERAGE
from panelwise.inference.exact.quadratic import JointDistribution, shock_covariance, shock_transfer
from panelwise.inference.linear.units import EstimateUnits
from panelwise.runtime.jit import Array

MOST_EXACT = 200
"""Eigenvalues at this size take 5 ms. Any further unit has under 1/200 of the variance, and so is nearly normal."""


def most_influential(units: EstimateUnits, influence: Array, most: int) -> Array:
    """Sorted. A row comes once for each of its copies that is modelled exactly."""
    candidates = np.flatnonzero(units.partial_leverage > NO_LEVERAGE)
    priority = (influence / units.copies)[candidates]
    if len(candidates) > most:
        top = np.argpartition(-priority, most)[:most]
        candidates, priority = candidates[top], priority[top]
    ranked = candidates[np.argsort(-priority, kind="stable")]
    return np.sort(np.repeat(ranked, np.minimum(units.copies[ranked], most).astype(int))[:most])


class ScoreModel(ABC):
    """Scores are corrected to an exponent: 0 for CR1, 1/2 for CR2, and 1 for the jackknife."""

    def __init__(self, units: EstimateUnits, exact: Array) -> None:
        self.units, self.exact, self._copies = units, exact, units.copies
        self.partial_leverage = (units.partial_leverage / self._copies)[exact]
        others = self._copies - np.bincount(exact, minlength=len(self._copies))
        self._approximated_copies = others * (units.partial_leverage > NO_LEVERAGE)
        self.n_approximated = int(self._approximated_copies.sum())

    @abstractmethod
    def _on_row_weights(self, exponent: float) -> Array:
        """B_h'a_g among the exactly modelled units."""

    @abstractmethod
    def _of_noise(self, exponent: float, noise: Array) -> tuple[Array, Array]:
        """B'ΩB and B'Ωa, where Ω has each unit's `noise` on its diagonal."""

    def split(self, variances: Array) -> tuple[Array, float, float]:
        """From each unit's part of the estimate's variance: the exact units', the others' total, and its df."""
        each_copy = variances / self._copies
        total = float(self._approximated_copies @ each_copy)
        dof = total**2 / float(self._approximated_copies @ each_copy**2) if total > 0 else 1.0
        return each_copy[self.exact], total, dof

    def transfer(self, exponent: float) -> Array:
        """T, with a last column for one shock to all the approximated units."""
        return shock_transfer(
            self._on_row_weights(exponent), self.partial_leverage, self.split(self.units.partial_leverage)[1]
        )

    def _approximated_ratio(self, exponent: float, variances: Array, of_scores: Array) -> float:
        """A approximated unit's mean squared score over its part of the variance: as in the lesser exactly modelled
        units.
        """
        exact = self.split(variances)[0]
        lesser = exact <= np.median(exact)
        return float(np.median(of_scores[lesser] / exact[lesser]))

    def distribution(self, exponent: float, noise: Array, shocks: Array) -> JointDistribution:
        """By unit, `noise` is σ² and `shocks` is Var z. The error comes first, and then the exact units' scores."""
        of_scores, with_estimate = self._of_noise(exponent, noise)
        covariance = shock_covariance(self.transfer(exponent), *self.split(shocks)[:2])
        covariance[0, 0] += noise @ self.units.partial_leverage
        covariance[0, 1:] += with_estimate
        covariance[1:, 0] += with_estimate
        covariance[1:, 1:] += of_scores
        if not self.n_approximated:
            return JointDistribution(covariance)
        variances = noise * self.units.partial_leverage + shocks
        _, total, dof = self.split(variances)
        return JointDistribution(
            covariance, total * self._approximated_ratio(exponent, variances, covariance.diagonal()[1:]), dof
        )
