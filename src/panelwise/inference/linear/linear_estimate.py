"""An estimate θ = a'y, and how it moves when each unit is left out."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
import pandas as pd

from panelwise.inference.constants import NO_VARIANCE
from panelwise.inference.corrections.moments import Moments
from panelwise.inference.linear.score_model import MOST_EXACT, ScoreModel
from panelwise.inference.linear.units import EstimateUnits
from panelwise.runtime.jit import Array


class LinearEstimate(ABC):
    """A coefficient, a contrast, or an average effect. B has a column for each unit, with B'y = (θ - θ₍g₎)."""

    name: str
    value: float
    length: float
    """√(a'a), the standard error under iid disturbances of variance one."""

    @property
    @abstractmethod
    def units(self) -> EstimateUnits: ...

    @abstractmethod
    def labels(self) -> pd.Index:
        """The clusters' labels, in the order of `units`."""

    @abstractmethod
    def leave_one_out_changes(self) -> tuple[Array, Array]:
        """By unit: θ - θ₍g₎, and whether θ₍g₎ is not identified."""

    @abstractmethod
    def moments(self, exponent: float) -> Moments:
        """Of the scores, as observed and under iid disturbances.

        With the exponent 1, the scores are the leave-one-out changes.
        """

    @abstractmethod
    def score_model(self, influence: Array, most: int = MOST_EXACT) -> ScoreModel:
        """The exact distributions of the scores of the `most` units of highest influence."""

    @property
    @abstractmethod
    def residual_scale(self) -> float:
        """About how large a row's disturbance is; zero where the model fits exactly."""

    def leverage(self) -> tuple[Array, str | None]:
        """Each cluster's tr(H_gg), and a caveat if it is not exact."""
        return np.full(len(self.units.sizes), np.nan), None

    @cached_property
    def jackknife_se(self) -> float:
        """√Σ(θ - θ₍g₎)², or NaN where the leave-one-out changes are only rounding.

        A unit without which θ is not identified adds nothing.
        """
        error = float(np.sqrt(self.units.copies @ self.leave_one_out_changes()[0] ** 2))
        return error if error > NO_VARIANCE * self.length * self.residual_scale > 0 else np.nan
