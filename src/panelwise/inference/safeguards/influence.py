"""How much each cluster matters to some estimates, and how much of its own error the model absorbs.

An estimate's error is a'e with a = Qc of length one, and A holds the clusters' parts a_g in separate columns. Cluster
g's partial leverage is γ_g = a_g'a_g. The scores A'u have the covariance diag(γ) - A'HA under iid disturbances.

The hat matrix is taken as H ≈ QQ' + Σ PP', with an orthonormal basis P of each effect that is not nested in the
clusters. That is exact in a balanced panel, and costs a pass over the rows however large the effects are.
"""

import copy
import weakref
from functools import cached_property
from typing import cast

import numpy as np

from panelwise.absorb.sums import group_sums
from panelwise.design.names import Grouping
from panelwise.estimate.products import squared_mix
from panelwise.estimate.regression import CellSums, Regression, weighted_values
from panelwise.inference.constants import NO_LEVERAGE
from panelwise.runtime.jit import Array
from panelwise.runtime.seeds import batches

_SLIGHT = 0.05
"""A bound on the fixed effects' part that is below this serves in the place of the part itself."""
_FEW_CLUSTERS = 128
"""With so few, the later checks will ask for most clusters' cross-products, which give the partial leverages too."""
_FEW_CELLS, _MOST_CELLS = 10_000, 1 << 22


def _free_effects(regression: Regression, cluster: Grouping) -> list[Grouping]:
    """Those that are neither nested in the clusters nor spanned by a finer effect."""
    level_counts = regression.level_counts()
    free = level_counts.unspanned(level_counts.split_by_nesting(cluster)[1])
    return [regression.request.formula.fixed_effects[effect] for effect in free]


class ClusterInfluence:
    """Arrays have a row for each cluster, and a column for each contrast."""

    def __init__(self, regression: Regression, cluster: Grouping, contrasts: Array) -> None:
        self.regression, self.cluster, self.contrasts = regression, cluster, contrasts
        self.sizes, request = regression.groups.sizes(cluster), regression.request
        is_analytic = request.weights is not None and not request.frequency
        self.mean_weights = regression.groups.weights(cluster) / self.sizes if is_analytic else None
        self._grams = None
        if len(self.sizes) <= _FEW_CLUSTERS and len(self.sizes) * len(contrasts) ** 2 <= _MOST_CELLS:
            self._grams = self._all_grams()
            self.partial_leverage = np.maximum((self._grams @ contrasts * contrasts).sum(axis=1), 0)
            self.regressor_leverage = np.trace(self._grams, axis1=1, axis2=2)
        else:
            sums = regression.cluster_sums(cluster, lambda rows: squared_mix(rows.values, contrasts))
            self.partial_leverage, self.regressor_leverage = sums[:, :-1], sums[:, -1]
            """γ, and tr(Q_g'Q_g)."""
        self._effects = _free_effects(regression, cluster)

    @classmethod
    def of(cls, regression: Regression, cluster: Grouping, contrasts: Array) -> "ClusterInfluence":
        """The regression keeps it. It refers back weakly, so that the rows are freed with the fit."""
        if (key := ("influence", cluster, contrasts.tobytes())) not in regression.memo:
            if key in regression.design_memo:
                influence = copy.copy(regression.design_memo[key])
                influence.regression = weakref.proxy(regression)
            else:
                influence = regression.design_memo[key] = cls(weakref.proxy(regression), cluster, contrasts)
            regression.memo[key] = influence
        return cast(ClusterInfluence, regression.memo[key])

    def _all_grams(self) -> Array:
        if (key := ("grams", self.cluster)) not in self.regression.memo:
            self.regression.memo[key] = self.regression.regressor_grams(self.cluster, np.arange(len(self.sizes)))
        return cast(Array, self.regression.memo[key])

    def grams(self, chosen: Array) -> Array:
        """Q_g'Q_g."""
        return self.regression.regressor_grams(self.cluster, chosen) if self._grams is None else self._grams[chosen]

    @property
    def absorbed_by_regressors(self) -> Array:
        """The part of each partial leverage that the regressors absorb, a_g'QQ'a_g/γ_g; with many clusters, a bound on
        it.
        """
        if self._grams is None:
            return self.regressor_leverage[:, None]
        return ((self._grams @ self.contrasts) ** 2).sum(axis=1) / np.maximum(self.partial_leverage, NO_LEVERAGE)

    @property
    def effective_clusters(self) -> Array:
        """G* = (Σγ)²/Σγ², by contrast."""
        return 1 / (self.partial_leverage**2).sum(axis=0)

    @cached_property
    def _loadings(self) -> list[CellSums]:
        """P'A for each effect, by cluster and level."""
        regression = self.regression
        sloped = regression.slope_loadings(self.cluster)
        found = [cells for columns in sloped.values() for cells in columns]
        for effect in self._effects:
            if effect not in sloped:
                cells = regression.cell_sums(self.cluster, effect, weighted_values)
                roots = np.sqrt(regression.groups.weights(effect))[cells.level, None]
                found.append(cells._replace(sums=cells.sums / roots))
        return [cells._replace(sums=cells.sums[:, :-1] @ self.contrasts) for cells in found]

    @cached_property
    def _constant(self) -> Array:
        """The loadings on the constant, which each effect after the first would count again."""
        repeats = len(self._effects) - 1
        if repeats < 1 or self.regression.level_counts().split_by_nesting(self.cluster)[0]:
            return np.zeros(self.partial_leverage.shape)
        sums = self.regression.cluster_sums(self.cluster, weighted_values)[:, :-1] @ self.contrasts
        return sums * np.sqrt(repeats / self.regression.ols.weight)

    @cached_property
    def absorbed_by_effects(self) -> Array:
        """The part of each partial leverage that the fixed effects absorb, a_g'PP'a_g/γ_g. Where a bound is slight, it
        serves instead.

        No effect absorbs more than the cluster's weight over that of its lightest level. If that bound serves for all
        effects, one column stands for all contrasts.
        """
        regression, cluster = self.regression, self.cluster
        groups, has_slopes = regression.groups, bool(regression.request.formula.slopes)
        bounds = {effect: groups.weights(cluster) / groups.weights(effect).min() for effect in self._effects}
        slight = [one for one, bound in bounds.items() if bound.max() < _SLIGHT / len(bounds) and not has_slopes]
        of_slight = sum((bounds[effect] for effect in slight), np.zeros(len(self.sizes)))[:, None]
        if not (others := [effect for effect in self._effects if effect not in slight]) and not has_slopes:
            return of_slight
        levels = sum(map(regression.level_counts().n_clusters, self._effects))
        if self._grams is not None and 2 * len(self.sizes) * levels <= max(self.sizes.sum(), _FEW_CELLS):
            return self._fraction(self._from_cells())  # The cells are few, and the later checks will want them.
        of_others = regression.absorbed_leverage(cluster, others, self.contrasts)
        if not slight:
            of_others -= self._constant**2
        return np.minimum(self._fraction(of_others) + of_slight, 1)

    def _from_cells(self) -> Array:
        by_effect = (group_sums(one.sums**2, one.cluster.astype(np.int32), len(self.sizes)) for one in self._loadings)
        return sum(by_effect, -(self._constant**2))

    def _fraction(self, absorbed: Array) -> Array:
        return np.clip(absorbed / np.maximum(self.partial_leverage, NO_LEVERAGE), 0, 1)

    def through_hat(self, which: Array, exact: Array) -> Array:
        """A'HA for each of these contrasts, among the clusters in its own row of `score_model`."""
        chosen, places = np.unique(exact, return_inverse=True)
        places, each_contrast = places.reshape(exact.shape), np.arange(len(which))[:, None]
        on_regressors = self.grams(chosen) @ self.contrasts[:, which]
        loadings = on_regressors[places, :, each_contrast]
        constant = self._constant[exact, which[:, None], None]
        total = loadings @ loadings.mT - constant @ constant.mT

        place_of_cluster = np.full(len(self.sizes), -1)
        place_of_cluster[chosen] = np.arange(len(chosen))
        for cells in self._loadings:
            used = np.flatnonzero(place_of_cluster[cells.cluster] >= 0)
            levels, columns = np.unique(cells.level[used], return_inverse=True)
            for span in batches(len(which), _MOST_CELLS // (len(chosen) * len(levels))):
                table = np.zeros((span.stop - span.start, len(chosen), len(levels)))
                table[:, place_of_cluster[cells.cluster[used]], columns] = cells.sums[np.ix_(used, which[span])].T
                loadings = np.take_along_axis(table, places[span, :, None], axis=1)
                total[span] += loadings @ loadings.mT
        return total
