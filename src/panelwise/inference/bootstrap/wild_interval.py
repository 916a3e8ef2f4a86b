"""The bootstrap t as a function of the null, and the interval that inverts the test."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from panelwise.runtime.jit import Array

TIE_TOLERANCE = 1e-8
_FARTHEST = 1e6


def share_beyond(draws: Array, observed: float, count_ties: bool) -> float:
    """The p-value from squared statistics. Failed draws are NaN, and are left out."""
    beyond = draws >= observed * (1 - TIE_TOLERANCE) if count_ties else draws > observed * (1 + TIE_TOLERANCE)
    valid = len(draws) - np.count_nonzero(np.isnan(draws))
    return np.count_nonzero(beyond) / valid if valid else np.nan


class Inverted(ABC):
    @abstractmethod
    def draws(self, t: float) -> Array:
        """Each draw's statistic under the null at which the observed one is t; NaN where it fails."""

    def pvalue(self, t: float, count_ties: bool) -> float:
        return share_beyond(self.draws(t) ** 2, t * t, count_ties)

    def outermost(self, sign: int, alpha: float, count_ties: bool) -> float:
        """The largest |t| on one side that the test accepts; inf if it accepts however far out."""

        def accepts(t: float) -> bool:
            return self.pvalue(sign * t, count_ties) > alpha + 1e-12

        near = np.arange(0.25, 6, 0.25 if len(self.draws(0)) > 2_000 else 0.05)
        outside = np.inf
        for inside in [*np.geomspace(_FARTHEST, 6, 20), *near[::-1], 0.0]:
            if inside == 0 or accepts(inside):
                break
            outside = inside
        while np.isfinite(outside) and outside - inside > 1e-9 * max(outside, 1e-3):
            middle = (inside + outside) / 2
            inside, outside = (middle, outside) if accepts(middle) else (inside, middle)
        return float(inside) if np.isfinite(outside) else np.inf


@dataclass(frozen=True)
class Curves(Inverted):
    """When the observed statistic is t, a draw's is (n0 + n1 t)/√(c0 + c1 t + c2 t²)."""

    n0: Array
    n1: Array
    c0: Array
    c1: Array
    c2: Array

    @classmethod
    def of(cls, estimates: Array, covariance: Array, se: float) -> "Curves":
        n0, c0 = estimates[:, 0] / se, covariance[:, 0, 0] / se**2
        if estimates.shape[1] == 1:
            return cls(n0, 0 * n0, c0, 0 * n0, 0 * n0)
        # A draw that only rescales the data has no c1 or c2; rounding in them would break its tie far out.
        real = np.abs(covariance[:, 1, 1]) > 1e-13 * estimates[:, 1] ** 2
        return cls(n0, estimates[:, 1].copy(), c0, 2 * covariance[:, 0, 1] / se * real, covariance[:, 1, 1] * real)

    def _variance(self, t: float) -> Array:
        variance = self.c0 + t * (self.c1 + t * self.c2)
        variance[variance <= 0] = np.nan
        return variance

    def draws(self, t: float) -> Array:
        return (self.n0 + t * self.n1) / np.sqrt(self._variance(t))
