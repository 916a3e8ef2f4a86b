"""How errors reach the scores of the units that are followed one by one.

The scores are B'e, with a column of B for each unit. A unit's error is independent noise in each row, plus a shock
along the row weights, a_g z_g/γ_g. The shocks add Σz to the estimate and Tz to the scores, with T_hg = B_h'a_g/γ_g.
"""

from abc import ABC, abstractmethod

import numpy as np

from panelwise.inference.error_shapes import NO_SHARE
from panelwise.inference.exact.quadratic import JointDistribution, shock_covariance, shock_transfer
from panelwise.inference.linear.units import EstimateUnits
from panelwise.runtime.jit import Array

MOST_FOLLOWED = 200


def most_influential(units: EstimateUnits, influence: Array, most: int) -> Array:
    """Sorted. A row comes once for each of its copies that is followed."""
    candidates = np.flatnonzero(units.shares > NO_SHARE)
    priority = (influence / units.copies)[candidates]
    if len(candidates) > most:
        top = np.argpartition(-priority, most)[:most]
        candidates, priority = candidates[top], priority[top]
    ranked = candidates[np.argsort(-priority, kind="stable")]
    return np.sort(np.repeat(ranked, np.minimum(units.copies[ranked], most).astype(int))[:most])


class FollowedScores(ABC):
    """The scores are corrected to an exponent: 0 for CR1, 1/2 for CR2, and 1 for the jackknife's shifts."""

    def __init__(self, units: EstimateUnits, followed: Array) -> None:
        self.units, self.followed, self._copies = units, followed, units.copies
        self.shares = (units.shares / self._copies)[followed]
        unfollowed = self._copies - np.bincount(followed, minlength=len(self._copies))
        self._pooled_copies = unfollowed * (units.shares > NO_SHARE)
        self.n_pooled = int(self._pooled_copies.sum())

    @abstractmethod
    def _reach(self, exponent: float) -> Array:
        """B_h'a_g among the followed units."""

    @abstractmethod
    def _of_noise(self, exponent: float, noise: Array) -> tuple[Array, Array]:
        """B'ΩB and B'Ωa, where Ω has each unit's `noise` on its diagonal."""

    def split(self, variances: Array) -> tuple[Array, float, float]:
        """From each unit's part of the estimate's variance: the followed units', the others' total, and its df."""
        each_copy = variances / self._copies
        total = float(self._pooled_copies @ each_copy)
        dof = total**2 / float(self._pooled_copies @ each_copy**2) if total > 0 else 1.0
        return each_copy[self.followed], total, dof

    def transfer(self, exponent: float) -> Array:
        return shock_transfer(self._reach(exponent), self.shares, self.split(self.units.shares)[1])

    def _pooled_ratio(self, exponent: float, variances: Array, of_scores: Array) -> float:
        """A pooled unit's mean squared score over its part of the variance: as in the lesser followed units."""
        followed = self.split(variances)[0]
        lesser = followed <= np.median(followed)
        return float(np.median(of_scores[lesser] / followed[lesser]))

    def distribution(self, exponent: float, noise: Array, shocks: Array) -> JointDistribution:
        """By unit, `noise` is each row's variance, and `shocks` is that of z."""
        of_scores, with_estimate = self._of_noise(exponent, noise)
        covariance = shock_covariance(self.transfer(exponent), *self.split(shocks)[:2])
        covariance[0, 0] += noise @ self.units.shares
        covariance[0, 1:] += with_estimate
        covariance[1:, 0] += with_estimate
        covariance[1:, 1:] += of_scores
        if not self.n_pooled:
            return JointDistribution(covariance)
        variances = noise * self.units.shares + shocks
        _, total, dof = self.split(variances)
        return JointDistribution(
            covariance, total * self._pooled_ratio(exponent, variances, covariance.diagonal()[1:]), dof
        )
