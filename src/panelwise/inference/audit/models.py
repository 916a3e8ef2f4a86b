"""The error models, and what a simulation returns. Nothing here reads the outcome.

With a = the term's column of X̃M scaled to length one, the estimate's error is a'e. In cluster g,
e = σ_g (√(1 - ρ) ε + √ρ η_g z), where ε and η are standard normal and z is a scaled to mean square one there. The
shock η_g z follows the partialled regressor, so no fixed effect removes it.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from panelwise.design.formula import Grouping
from panelwise.estimate.in_memory import in_memory
from panelwise.estimate.regression import Chunk, Regression
from panelwise.inference.influence import cluster_profile, unit_contrasts
from panelwise.runtime.jit import Array

CORRELATION = 0.3
VARIANCE_RATIO = 4.0
EXPLICIT_UNITS = 100
"""Simulations by cluster follow up to this many of the most influential one by one, and pool the others."""
_FEWEST_EXPLICIT = 24
_SLIGHT = 1e-3
"""A unit with less than this share of the estimate's variance need not be followed."""


class ErrorModel(NamedTuple):
    name: str
    description: str
    variance: Array
    """σ² by unit."""
    correlation: float = 0.0


@dataclass(frozen=True, eq=False)
class Design:
    """The units are the clusters or, without clusters, the rows."""

    regression: Regression
    cluster: Grouping | None
    contrast: Array
    sizes: Array
    shares: Array
    """γ = Σa², the partial leverage."""
    sums: Array
    models: list[ErrorModel]

    def estimate_variances(self, model: ErrorModel) -> Array:
        """Each unit's part of the estimate's variance."""
        return model.variance * self.shares * (1 - model.correlation + model.correlation * self.sizes)

    @property
    def shock_scale(self) -> Array:
        """z = a × this. A cluster without variation in the term has no shock."""
        return np.sqrt(self.sizes / np.where(self.shares > 1e-14, self.shares, np.inf))

    def most_influential(self, count: int) -> Array:
        influence = np.max([v / v.sum() for v in map(self.estimate_variances, self.models)], axis=0)
        if len(influence) <= count:
            return np.arange(len(influence))
        count = min(count, max(_FEWEST_EXPLICIT, int(np.count_nonzero(influence > _SLIGHT))))
        return np.sort(np.argpartition(-influence, count)[:count])


class WildInputs(NamedTuple):
    """For the explicit units: a draw's scores are Jv, and J is linear in the distance from the null."""

    scores: Array
    """Replications × units."""
    transfer: Array
    """Replications × units × units: J at distance zero."""
    slope: Array
    """Units × units: its change with the distance."""
    shares: Array
    pooled: Array | None
    """The other units' sum of squared scores."""


class Replications(NamedTuple):
    errors: Array
    squares: dict[str, Array]
    """By replication: "rss", "between" (clusters), and the meats "HC0", "HC3", "CR0", "CR2" and "CR3"."""
    wild: WildInputs | None


class Simulator(Protocol):
    batch: int
    approximations: list[str]

    def __call__(self, rng: np.random.Generator, reps: int) -> Iterator[Replications]:
        """One set per error model, from common random numbers."""


def _weight_sums(rows: Chunk) -> Array:
    assert rows.weights is not None
    return rows.weights[:, None]


def _noisier_clusters(regression: Regression, cluster: Grouping, term: int, shares: Array) -> tuple[Array, str]:
    """From 0 to 1 by cluster: where a higher variance would mislead most."""
    support = regression.support(term, cluster)
    if support and support.binary and len(support.clusters) < len(shares):
        treated = np.isin(np.arange(len(shares)), support.clusters)
        return (1.0 * treated, "treated clusters") if treated.mean() <= 0.5 else (1.0 - treated, "untreated clusters")
    spread = np.ptp(shares)
    rising = (shares - shares.min()) / spread if spread > 1e-9 * shares.max() else np.linspace(0, 1, len(shares))
    return rising, "clusters of high leverage"


def describe_design(regression: Regression, cluster: Grouping | None, term: int) -> Design:
    contrast, analytic = (
        unit_contrasts(regression)[:, term],
        regression.request.weights and not regression.request.frequency,
    )
    if cluster is None:
        local = in_memory(regression, "An audit without clusters")
        sums = local.values[:, :-1] @ contrast
        sizes, shares, weights = np.ones(len(sums)) if local.copies is None else local.copies, sums**2, local.weights
        noisier, where = np.minimum(shares / sizes * regression.nobs / 4, 1), "rows of high leverage"
    else:
        sizes, shares, sums = cluster_profile(regression, cluster, term).T
        noisier, where = _noisier_clusters(regression, cluster, term, shares)
        weights = regression.cluster_sums(cluster, _weight_sums)[:, 0] / sizes if analytic else None
    equal, unequal = np.ones(len(sizes)), 1 + (VARIANCE_RATIO - 1) * noisier
    models = [ErrorModel("iid", "independent normal errors of equal variance", equal)]
    if cluster is not None:
        shock = f"{CORRELATION:.0%} of the variance is a shock to each cluster that follows the regressor"
        models.append(ErrorModel("correlated", shock, equal, CORRELATION))
    models.append(ErrorModel("heteroskedastic", f"variance up to {VARIANCE_RATIO:g} times as high in {where}", unequal))
    if analytic and weights is not None:
        models.append(ErrorModel("weights", "errors no smaller where the weights are larger", weights / weights.mean()))
    return Design(regression, cluster, contrast, sizes, shares, sums, models)
