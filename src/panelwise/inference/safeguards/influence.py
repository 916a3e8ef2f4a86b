"""How much each cluster matters to some estimates, and how much of its own error the model absorbs.

An estimate's error is a'e with a = Qc of length one, and A holds the clusters' parts a_g in separate columns. Cluster
g's partial leverage is γ_g = a_g'a_g. The scores A'u have the covariance diag(γ) - A'HA under iid disturbances.

The hat matrix is taken as H ≈ QQ' + Σ PP', with an orthonormal basis P of each effect that is not nested in the
clusters. That is exact in a balanced panel, and costs a pass over the rows however large the effects are.
"""

import weakref
from functools import cached_property
from typing import cast

import numpy as np

from panelwise.design.group_values import places_among
from panelwise.design.names import Grouping
from panelwise.estimate.products import column_squares
from panelwise.estimate.regression import Chunk, Regression
from panelwise.inference.constants import NO_LEVERAGE
from panelwise.runtime.jit import Array
from panelwise.runtime.seeds import batches
from panelwise.runtime.strips import STRIP
from panelwise.runtime.threads import add_up

_SLIGHT = 0.03
"""A bound on the clusters' leverage that is below this serves in the place of the leverage itself."""
_MOST_PAIRS = 1 << 17
"""Of clusters, over all contrasts. Their table then stays in the cache."""


def _row_leverage(rows: Chunk) -> Array:
    return np.einsum("ij,ij->i", rows.regressors, rows.regressors)[:, None]


class ClusterInfluence:
    """Arrays have a row for each cluster, and a column for each contrast."""

    def __init__(self, regression: Regression, cluster: Grouping, contrasts: Array) -> None:
        self.regression, self.cluster, self.contrasts = regression, cluster, contrasts
        self.sizes, request = regression.groups.sizes(cluster), regression.request
        is_analytic = request.has_analytic_weights
        self.mean_weights = regression.groups.weights(cluster) / self.sizes if is_analytic else None
        self.table = regression.sums.cluster_table(cluster, contrasts)
        self.partial_leverage, self.has_grams = self.table.partial_leverage, regression.has_few_clusters(cluster)

    @classmethod
    def of(cls, regression: Regression, cluster: Grouping, contrasts: Array) -> "ClusterInfluence":
        """The regression keeps it. It refers back weakly, so that the rows are freed with the fit."""
        if (key := ("influence", cluster, contrasts.tobytes())) not in regression.memo:
            regression.memo[key] = cls(weakref.proxy(regression), cluster, contrasts)
        return cast(ClusterInfluence, regression.memo[key])

    def grams(self, chosen: Array | slice) -> Array:
        """Q_g'Q_g."""
        return self.regression.grams(self.cluster, chosen)[:, :-1, :-1]

    @cached_property
    def regressor_leverage(self) -> Array:
        """tr(Q_g'Q_g). If the contrasts C span the regressors, it is at most Σγ over the least eigenvalue of C'C."""
        regression, contrasts = self.regression, self.contrasts
        if self.has_grams:
            return np.trace(self.grams(slice(None)), axis1=1, axis2=2)
        if contrasts.shape[1] == len(contrasts):
            least = max(np.linalg.eigvalsh(contrasts.T @ contrasts)[0], 1e-300)
            bound = self.partial_leverage @ np.full(len(contrasts), 1 / least)
            if bound.max() <= _SLIGHT or least > 0.8:  # It is then at most a quarter too high.
                return bound
        return regression.cluster_sums(self.cluster, _row_leverage)[:, 0]

    def absorbed_by_regressors(self, factors: Array) -> Array:
        """Σ_g f_g a_g'QQ'a_g for each row f of `factors`; with many clusters, a bound on it."""
        if self.has_grams:
            loadings = self.regression.sums.on_regressors(self.cluster, self.contrasts)
            return factors @ np.einsum("gjc,gjc->gc", loadings, loadings)
        return (factors * self.regressor_leverage) @ self.partial_leverage

    @property
    def effective_clusters(self) -> Array:
        """G* = (Σγ)²/Σγ², by contrast."""
        return 1 / column_squares(self.partial_leverage)

    @cached_property
    def _constant_share(self) -> float:
        """Takes (Σa√w)² to what is counted too often, as each fixed effect after the first has the constant again."""
        counts = self.regression.level_counts()
        nested, others = counts.split_by_nesting(self.cluster)
        return 0.0 if nested else max(len(counts.unspanned(others)) - 1, 0) / self.regression.ols.weight

    @cached_property
    def absorbed_by_effects(self) -> Array:
        """a_g'PP'a_g."""
        absorbed = self.table.absorbed
        if self.regression.request.formula.slopes:
            absorbed = absorbed + self.regression.sums.absorbed_by_slopes(self.cluster, self.contrasts)
        if not self._constant_share:
            return absorbed
        net = self.table.sums**2
        net *= -self._constant_share
        net += absorbed
        return np.maximum(net, 0, out=net)

    def part_in_effects(self, clusters: Array | slice, contrasts: Array | slice) -> Array:
        """The same as a part of γ."""
        absorbed, whole = self.absorbed_by_effects[clusters, contrasts], self.partial_leverage[clusters, contrasts]
        return np.minimum(absorbed / np.maximum(whole, NO_LEVERAGE), 1)

    def through_hat(self, which: Array, exact: Array) -> Array:
        """A'HA for each of these contrasts, among the clusters in its own row of `exact`."""
        chosen, places = self._among(exact)
        contrasts, each = self.contrasts[:, which], np.arange(len(which))
        by_chosen = self.regression.sums.on_regressors(self.cluster, self.contrasts, chosen)
        on_regressors = by_chosen[places[exact], :, which[:, None]]
        total = on_regressors @ on_regressors.mT
        if self._constant_share:
            total -= self._constant_share * (sums := self.table.sums[exact, which[:, None], None]) * sums.mT
        # Where the contrasts have different clusters, a few at a time leave few pairs of those.
        for span in batches(len(which), max(_MOST_PAIRS // len(chosen) ** 2, STRIP)):
            own = (places := self._among(exact[span])[1])[exact[span]]
            if not (products := self.regression.sums.through_effects(self.cluster, contrasts[:, span], places)):
                break
            total[span] += add_up(products)[own[:, :, None], own[:, None, :], each[: len(own), None, None]]
        return total

    def _among(self, exact: Array) -> tuple[Array, Array]:
        """The clusters that occur in it, and each cluster's place among those, or -1."""
        chosen = np.flatnonzero(np.bincount(exact.ravel()))
        return chosen, places_among(chosen, len(self.sizes))
