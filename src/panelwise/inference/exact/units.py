"""One term's independent units: the clusters or, without clusters, the rows."""

from dataclasses import dataclass

import numpy as np

from panelwise.design.names import Grouping
from panelwise.estimate.in_memory import in_memory
from panelwise.estimate.regression import Chunk, Regression
from panelwise.inference.influence import cluster_profile, unit_contrasts
from panelwise.runtime.jit import Array

NO_SHARE = 1e-14


@dataclass(frozen=True, eq=False)
class TermUnits:
    """With a = the term's column of X̃M scaled to length one, the estimate's error is a'e."""

    regression: Regression
    cluster: Grouping | None
    contrast: Array
    """a, in the coordinates of Q."""
    sizes: Array
    shares: Array
    """γ = Σa², the partial leverage."""
    sums: Array
    mean_weights: Array | None
    """Under analytic weights."""
    treated: Array | None
    """For a dummy that some clusters never have: which do."""

    @property
    def noun(self) -> str:
        return "clusters" if self.cluster else "rows"


def _weight_sums(rows: Chunk) -> Array:
    assert rows.weights is not None
    return rows.weights[:, None]


def term_units(regression: Regression, cluster: Grouping | None, term: int) -> TermUnits:
    contrast, request = unit_contrasts(regression)[:, term], regression.request
    is_analytic = request.weights is not None and not request.frequency
    if cluster is None:
        local = in_memory(regression, "Without clusters, this")
        a = local.values[:, :-1] @ contrast
        sizes = np.ones(len(a)) if local.copies is None else local.copies
        return TermUnits(regression, None, contrast, sizes, a**2, a, local.weights if is_analytic else None, None)
    sizes, shares, sums = cluster_profile(regression, cluster, term).T
    weights = regression.cluster_sums(cluster, _weight_sums)[:, 0] / sizes if is_analytic else None
    support, treated = regression.support(term, cluster), None
    if support and len(support.clusters) < len(sizes):
        treated = np.isin(np.arange(len(sizes)), support.clusters)
    return TermUnits(regression, cluster, contrast, sizes, shares, sums, weights, treated)
