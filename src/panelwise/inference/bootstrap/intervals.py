"""Intervals and p-values from one statistic's bootstrap draws (Efron and Tibshirani 1993).

Each method maps a tail probability to an end of the interval, and a null value back to a tail probability.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from panelwise.advice import argument
from panelwise.errors import one_of
from panelwise.runtime.jit import Array

_ALIASES = {"bootstrap-t": "t", "bootstrap_t": "t", "percentile-t": "t", "studentized": "t", "studentised": "t"}


def method_named(method: str) -> str:
    return one_of(
        argument("method", "interval"), _ALIASES.get(str(method).lower(), method), ("percentile", "bca", "t", "normal")
    )


def _two_sided(draws: Array, value: float) -> float:
    return float(np.min([2 * np.mean(draws <= value), 2 * np.mean(draws >= value), 1.0]))


def _share_below(draws: Array, value: float) -> float:
    return float(np.mean(draws < value) + np.mean(draws == value) / 2)


@dataclass(frozen=True)
class DrawnValues:
    """The draws that did not fail, and what the method in use needs beside them."""

    method: str
    estimate: float
    draws: Array
    """Estimates or, for the bootstrap-t, t statistics."""
    se: float = np.nan
    acceleration: float = 0.0

    @property
    def _bias(self) -> float:
        return float(scipy.special.ndtri(_share_below(self.draws, self.estimate)))

    @property
    def _is_undefined(self) -> bool:
        return len(self.draws) < 2 or (self.method == "bca" and not np.isfinite(self._bias))

    def interval(self, level: float) -> Array:
        tails = np.array([1 - level, 1 + level]) / 2
        if self._is_undefined:
            return np.full(2, np.nan)
        if self.method == "normal":
            return self.estimate + scipy.special.ndtri(tails) * self.draws.std(ddof=1)
        if self.method == "t":
            return self.estimate - np.quantile(self.draws, tails[::-1]) * self.se
        if self.method == "bca":
            z = self._bias + scipy.special.ndtri(tails)
            tails = scipy.special.ndtr(self._bias + z / np.maximum(1 - self.acceleration * z, 1e-12))
        return np.quantile(self.draws, tails)

    def pvalue(self, null: float) -> float:
        if self._is_undefined:
            return np.nan
        if self.method == "normal":
            spread = self.draws.std(ddof=1)
            return float(2 * scipy.special.ndtr(-abs(self.estimate - null) / spread)) if spread > 0 else np.nan
        if self.method == "t":
            return _two_sided(self.draws, (self.estimate - null) / self.se) if self.se > 0 else np.nan
        if self.method == "percentile":
            return _two_sided(self.draws, null)
        z = scipy.special.ndtri(_share_below(self.draws, null)) - self._bias
        if not np.isfinite(z) or 1 + self.acceleration * z <= 0:
            return 0.0
        return float(2 * scipy.special.ndtr(-abs(z / (1 + self.acceleration * z) - self._bias)))
