"""What the restrictions on trends share: the event study, and the search for the breakdown value.

The event study β has P leads and then Q effects, in consecutive periods about one reference. It estimates τ + δ, where
the effect τ is zero for the leads, and the difference in trends δ is zero in the reference. The target is θ = l'τ.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import scipy

from panelwise.inference.corrections.moments import Moments
from panelwise.runtime.jit import Array

Interval: TypeAlias = tuple[float, float]
_MOST_DOUBLINGS, _SCAN = 50, 8
"""An interval need not widen steadily, so the bounds below one that holds zero are scanned for an earlier one."""


@dataclass(frozen=True, eq=False)
class EventStudy:
    beta: Array
    vcov: Array
    n_leads: int
    target: Array
    """l, with zeros for the leads."""
    jackknife: Callable[[Array], tuple[Moments, Array]] | None = None
    """Under Hansen's jackknife: the moments of some contrasts of β, and their a'a."""

    def differences(self, order: int) -> Array:
        """The matrix that takes β to the differences of this order of the whole path, the reference included."""
        return np.diff(np.insert(np.eye(len(self.beta)), self.n_leads, 0, axis=0), order, axis=0)

    def deviation(self, rows: Array) -> Array:
        """The standard error of each contrast, along the last axis."""
        return np.sqrt(np.maximum((rows @ self.vcov * rows).sum(axis=-1), 0))


class Restriction(ABC):
    def __init__(self, study: EventStudy, level: float) -> None:
        self.study, self.alpha = study, 1 - level

    @abstractmethod
    def interval(self, bound: float) -> Interval: ...

    @property
    @abstractmethod
    def usual_bound(self) -> float:
        """One that widens the interval appreciably."""

    def breakdown(self) -> float:
        """The least bound at which the interval holds zero."""
        lower, upper = self.interval(0)
        if lower <= 0 <= upper:
            return 0.0

        def distance(bound: float) -> float:
            return self.interval(bound)[0] if lower > 0 else -self.interval(bound)[1]

        high = next((one for one in self.usual_bound * 2.0 ** np.arange(_MOST_DOUBLINGS) if distance(one) <= 0), None)
        if high is None:
            return np.inf
        first = next(step for step in range(1, _SCAN + 1) if distance(high * step / _SCAN) <= 0)
        return float(
            scipy.optimize.brentq(distance, high * (first - 1) / _SCAN, high * first / _SCAN, xtol=1e-7 * high)
        )
