"""The sums for the checks, from rows in memory."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, TypeVar, cast

import numpy as np

from panelwise.absorb.graph import is_nested
from panelwise.absorb.sloped_absorber import SlopedAbsorber
from panelwise.absorb.slopes import Sloped
from panelwise.design.names import Grouping
from panelwise.estimate.check_sums import CheckSums
from panelwise.estimate.cluster_table import Cells, ClusterTable, RowTable, cell_sums, walk_rows
from panelwise.estimate.level_moments import LevelMoments
from panelwise.estimate.loadings import Loadings, dummy_column
from panelwise.estimate.sample import Sample
from panelwise.estimate.walks import LevelWalk
from panelwise.runtime.jit import Array

if TYPE_CHECKING:
    from panelwise.estimate.in_memory import MemoryRegression

_ROWS_IN_CELL, _FEW_CELLS = 4, 2_000
"""With so many rows on average, or so few cells in all, a table of the cells is quicker than a walk through them."""

_Sums = TypeVar("_Sums")


class MemorySums(CheckSums):
    regression: "MemoryRegression"
    groups: Sample

    def _for_family(
        self, key: Hashable | None, size: int, compute: Callable[[Array, Array, Array], Sequence[_Sums]]
    ) -> _Sums:
        """Call `compute(z, to_q, to_u)`, which makes `size` numbers for each column of `to_u`.

        With a key, the other models of the family will want the same, and get it from this pass.
        """
        z, rotation = self.regression.at_hand()
        to_u, with_columns = rotation[:, -1] / self.regression.residual_scale, partial(compute, z, rotation[:, :-1])
        if key is None or "values" in vars(self.regression) or len(self.regression.family.residuals) < 2:
            return with_columns(to_u[:, None])[0]
        return self.regression.family.sums(key, to_u, z.size // size, with_columns)

    def _cells(self, cluster: Grouping, other: Grouping) -> Cells:
        own, levels, rows = self.groups.factor(cluster), self.groups.factor(other), self.groups.layout.rows
        size = min(own.size * (1 if other == cluster else levels.size), rows) * self.k
        key = ("cells", cluster, other) if cluster in self.request.clusters and size < rows else None
        return self._for_family(key, size, partial(cell_sums, own, levels, self.groups.weight_roots))

    def crossing_effects(self, cluster: Grouping) -> dict[Grouping, bool]:
        sloped = {slope.grouping for slope in self.request.formula.slopes}
        return {one: is_free and one not in sloped for one, is_free in super().crossing_effects(cluster).items()}

    def _walked_table(self, cluster: Grouping, others: Mapping[Grouping, bool], contrasts: Array) -> ClusterTable:
        most_levels = max(self.groups.layout.rows / _ROWS_IN_CELL, _FEW_CELLS) / self.groups.factor(cluster).size
        large = [one for one in others if self.groups.factor(one).size > most_levels]
        if not large and self.regression.has_few_clusters(cluster):
            return self._table_from_grams(cluster, next(iter(others), cluster), contrasts)
        if (largest := self.groups.largest_effect) is None or largest not in large:
            return self._by_cluster(cluster, others, contrasts)
        # The rows are in the order of the largest fixed effect. A walk along that needs no table of its levels.
        table = self._by_level(cluster, largest, others[largest], contrasts)
        if len(large) == 1:
            return table
        rest = self._by_cluster(cluster, {one: others[one] for one in others if one != largest}, contrasts)
        return table._replace(absorbed=table.absorbed + rest.absorbed, moments={**table.moments, **rest.moments})

    def _key(self, cluster: Grouping, others: Mapping[Grouping, bool], contrasts: Array) -> Hashable | None:
        is_usual = cluster in self.request.clusters and contrasts is self.regression.term_contrasts
        return ("table", cluster, *others.items()) if is_usual else None

    def _by_cluster(self, cluster: Grouping, others: Mapping[Grouping, bool], contrasts: Array) -> ClusterTable:
        inverses = [self._inverse_weights(one, is_free) for one, is_free in others.items()]

        def tables(z: Array, to_q: Array, to_u: Array) -> list[ClusterTable]:
            walk = self.groups.cluster_walk(cluster, tuple(others))
            return [
                table._replace(moments=dict(zip(others, map(LevelMoments.of, powers), strict=True)))
                for table, powers in walk.tables(z, to_q @ contrasts, to_u, self.groups.weight_roots, inverses)
            ]

        size = (self.groups.factor(cluster).size + 3 * sum(map(len, inverses))) * contrasts.shape[1]
        return self._for_family(self._key(cluster, others, contrasts), size, tables)

    def _by_level(self, cluster: Grouping, effect: Grouping, is_free: bool, contrasts: Array) -> ClusterTable:
        own, inverses = self.groups.factor(cluster), self._inverse_weights(effect, is_free)

        def tables(z: Array, to_q: Array, to_u: Array) -> list[ClusterTable]:
            walk = LevelWalk(own, self.groups.factor(effect))
            found = walk.tables(z, to_q @ contrasts, to_u, self.groups.weight_roots, inverses)
            return [table._replace(moments={effect: moments}) for table, moments in found]

        key = self._key(cluster, {effect: is_free}, contrasts)
        return self._for_family(key, own.size * contrasts.shape[1], tables)

    def _row_table(self, others: Sequence[Grouping], contrasts: Array) -> RowTable:
        (z, rotation), levels = self.regression.at_hand(), list(map(self.groups.factor, others))
        return walk_rows(z, rotation @ self.to_a_and_u(contrasts), self.regression.copies, levels)

    def absorbed_by_slopes(self, cluster: Grouping, contrasts: Array) -> Array | float:
        (z, rotation), total = self.regression.at_hand(), cast("Array | float", 0.0)
        to_a, no_u = rotation[:, :-1] @ contrasts, np.zeros((len(rotation), 1))
        for effect, columns in self._slope_columns(cluster).items():
            walk, ones = self.groups.cluster_walk(cluster, (effect,)), np.ones(self.groups.factor(effect).size)
            for column in columns:
                ((table, _),) = walk.tables(z, to_a, no_u, column, [ones])
                total += table.absorbed
        return total

    def _slope_columns(self, cluster: Grouping) -> dict[Grouping, list[Array]]:
        """For each effect with slopes that is not nested in the clusters, its levels' orthonormal columns."""
        if not isinstance(absorber := self.regression.absorber, SlopedAbsorber):
            return {}
        roots = 1.0 if self.groups.weight_roots is None else self.groups.weight_roots
        return {
            grouping: [column * roots for column in absorber.bases[at].values.T]
            for at, (grouping, effect) in enumerate(zip(self.request.formula.absorbed, absorber.effects, strict=True))
            if isinstance(effect, Sloped) and not is_nested(effect, self.groups.factor(cluster))
        }

    def _row_loadings(self, cluster: Grouping, effect: Grouping, column: Array) -> Loadings:
        """`column` holds the levels' columns of P, whose rows do not overlap."""
        z, rotation = self.regression.at_hand()
        return Loadings(self.groups.factor(cluster).codes, self.groups.factor(effect), z, rotation[:, :-1], column)

    def _through_effect(self, cluster: Grouping, effect: Grouping, contrasts: Array, places: Array) -> Array:
        if ("cells", cluster, effect) in self.memo:
            return super()._through_effect(cluster, effect, contrasts, places)
        column = dummy_column(self.groups.factor(effect), self.groups.weights(effect), self.groups.weight_roots)
        return self._row_loadings(cluster, effect, column).products(contrasts, places)

    def through_effects(self, cluster: Grouping, contrasts: Array, places: Array) -> list[Array]:
        sloped = self._slope_columns(cluster).items()
        of_slopes = (self._row_loadings(cluster, effect, column) for effect, columns in sloped for column in columns)
        products = [one.products(contrasts, places) for one in of_slopes]
        return products + super().through_effects(cluster, contrasts, places)
