"""An estimate's independent units: the clusters or, without clusters, the rows.

A unit's *partial leverage* γ is its part of a'a (MacKinnon, Nielsen and Webb 2023). The effective number of clusters is
(Σγ)²/Σγ² (Carter, Schnepel and Steigerwald 2017).
"""

from dataclasses import dataclass

import numpy as np

from panelwise.design.names import Grouping
from panelwise.runtime.jit import Array


def effective_count(partial_leverage: Array, copies: Array | float = 1.0) -> float:
    """(Σγ)²/Σγ²: how many equal units would say as much.

    An entry's partial leverage is split evenly among its `copies`.
    """
    return float(partial_leverage.sum() ** 2 / (partial_leverage @ (partial_leverage / copies)))


@dataclass(frozen=True, eq=False)
class EstimateUnits:
    """With the row weights a scaled to length one, the estimate's error is a'e."""

    cluster: Grouping | None
    sizes: Array
    partial_leverage: Array
    """γ = Σa², the partial leverage."""
    sums: Array
    """Σa."""
    mean_weights: Array | None
    """Each unit's mean weight, under analytic weights."""
    treated: Array | None
    """Where some clusters never have the regressor: which do."""

    @property
    def noun(self) -> str:
        return "clusters" if self.cluster else "rows"

    @property
    def copies(self) -> Array:
        """How many units each entry stands for. Without clusters, each copy of a row is one."""
        return np.ones(len(self.sizes)) if self.cluster else self.sizes
