"""An estimate θ = a'y, and how it moves when each unit is left out."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
import pandas as pd

from panelwise.inference.corrections.moments import Moments
from panelwise.inference.linear.followed import MOST_FOLLOWED, FollowedScores
from panelwise.inference.linear.units import EstimateUnits
from panelwise.runtime.jit import Array


class LinearEstimate(ABC):
    """A coefficient, a contrast, or an average effect. B has a column for each unit, with B'y = (θ - θ₍g₎)."""

    name: str
    value: float
    length: float
    """√(a'a), the standard error under iid errors of variance one."""

    @property
    @abstractmethod
    def units(self) -> EstimateUnits: ...

    @abstractmethod
    def labels(self) -> pd.Index:
        """The clusters' labels, in the order of `units`."""

    @abstractmethod
    def shifts(self) -> tuple[Array, Array]:
        """By unit: θ - θ₍g₎, and whether θ₍g₎ is not identified."""

    @abstractmethod
    def moments(self, exponent: float) -> Moments:
        """Of the scores, as observed and under iid errors. With the exponent 1, the scores are the shifts."""

    @abstractmethod
    def follow(self, influence: Array, most: int = MOST_FOLLOWED) -> FollowedScores:
        """The exact distributions of the scores of the `most` units of highest influence."""

    @property
    @abstractmethod
    def error_scale(self) -> float:
        """About how large a row's error is; zero where the model fits exactly."""

    def leverage(self) -> tuple[Array, str | None]:
        """Each cluster's tr(H_gg), and a caveat if it is not exact."""
        return np.full(len(self.units.sizes), np.nan), None

    @cached_property
    def jackknife_error(self) -> float:
        """√Σ(θ - θ₍g₎)², or NaN where the shifts are only rounding. A unit without which θ is lost adds nothing."""
        error = float(np.sqrt(self.units.copies @ self.shifts()[0] ** 2))
        return error if error > 1e-8 * self.length * self.error_scale > 0 else np.nan
