"""A regression whose rows are in memory, grouped by the largest fixed effect."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from panelwise.absorb.basis import dummy_basis
from panelwise.absorb.graph import is_nested
from panelwise.absorb.hat import EffectsHat
from panelwise.absorb.leverage import projected_leverage
from panelwise.absorb.sloped_absorber import SlopedAbsorber, absorber_for
from panelwise.absorb.slopes import Sloped
from panelwise.absorb.sums import Summand, streamed_group_sums
from panelwise.design.coding import Coding
from panelwise.design.factors import Factor, count_codes
from panelwise.design.group_values import by_group
from panelwise.design.names import Grouping
from panelwise.design.request import CompleteRows, Request
from panelwise.design.switches import switch_edges
from panelwise.design.time_labels import ranks_in_time
from panelwise.errors import PanelwiseError, TooLargeError
from panelwise.estimate.cluster_blocks import ClusterBlocks, RowBlocks
from panelwise.estimate.cluster_grams import grams_by_cluster, rotate_grams
from panelwise.estimate.cluster_table import Cells, ClusterTable, RowTable, cell_sums, walk_rows
from panelwise.estimate.family import Family
from panelwise.estimate.level_moments import LevelMoments
from panelwise.estimate.loadings import Loadings, dummy_column
from panelwise.estimate.ols import Scale
from panelwise.estimate.partialled import Partialled
from panelwise.estimate.products import cross_product, mix, mixed
from panelwise.estimate.regression import MOST_GROWTH, Chunk, Regression, Support
from panelwise.estimate.sample import Sample
from panelwise.runtime.jit import Array
from panelwise.runtime.seeds import generator
from panelwise.runtime.strips import STRIP
from panelwise.runtime.threads import for_chunks, sum_chunks

_ROWS_IN_CELL, _FEW_CELLS = 4, 2_000
"""With so many rows on average, or so few cells in all, a table of the cells is quicker than a walk through them."""
_FEW_PROBED = 200
"""Rows. A look at fewer costs about as much as a look at all of them."""
_FEW_CHOSEN = 8
"""So many clusters are found sooner by a search each than by sorting all the rows."""

_Sums = TypeVar("_Sums")


class Leverage(NamedTuple):
    """Of one copy of each row."""

    values: Array
    halves: Sequence[Array] = ()
    """Two independent estimates, when the values are approximate."""


class MemoryRegression(Regression):
    groups: Sample

    def __init__(
        self,
        request: Request,
        rows: CompleteRows,
        coding: Coding,
        shared: Partialled,
        selected: Array,
        is_sole_user: bool,
    ) -> None:
        """`selected` has the columns of `coding` among those that are `shared`."""
        self.request, self.terms, self._shared, self._selected = request, coding, shared, selected
        self.groups = sample = shared.sample
        self.row_counts = replace(rows.row_counts, singleton_rounds=sample.rounds)
        self.attrs, self.columns, self.files = rows.source.attrs, sample.table.columns, sample.table.files
        self.data_cautions, self.file_cautions = rows.cautions, sample.table.cautions
        self.layout = sample.layout
        self.weights = sample.row_weights
        self.copies = sample.copies
        self.absorber = sample.absorber
        self.calendar = rows.source.panel_rows.calendar if rows.source.panel_rows else None
        self.gram, whole = shared.gram[selected][:, selected], shared.scale
        self.scale = Scale(whole.shift[selected], whole.squares[selected], whole.sums[selected], whole.weight)
        self._solve()
        self._is_rotated = is_sole_user and self.stages is None and len(self.gram) <= STRIP
        if self._is_rotated:  # nothing else needs the columns, so [Q, u] takes their room
            self.values = shared.rotate(self.ols.rotation, keeps_sums=self._keeps_digits)
        elif not is_sole_user:
            self._family.residuals.append(self._shared_rotation[:, -1] / self.residual_scale)

    def _triangle(self) -> Array:
        return self._shared.triangle[:, self._selected]

    def _on_shared(self, combination: Array) -> Array:
        whole = np.zeros((len(self._shared.gram), *combination.shape[1:]))
        whole[self._selected] = combination
        return whole

    @cached_property
    def values(self) -> Array:
        """[Q, u], multiplied by √w."""
        return mixed(self._shared.z, self._shared_rotation)

    def partialled(self, combination: Array) -> Array:
        """These combinations of the columns of `terms`, less their effects and multiplied by √w."""
        if not self._is_rotated:
            return self._shared.z @ self._on_shared(combination)
        used = np.append(self.ols.kept, -1)
        return self.values @ np.linalg.solve(self.ols.rotation[used], combination[used])

    def in_full(self, combination: Array) -> Array:
        """One combination of the columns as they came."""
        values = self.unweighted(self.partialled(combination)) + self.scale.shift @ combination
        return values + self.absorber.explained(self.effect_values(combination)) if self.absorber else values

    def regressor_in_full(self, weights: Array) -> Array:
        """The regressors as they came, added up with these weights. An audit asks for one several times."""
        known = self.memo.get("regressor")
        if known is None or not np.array_equal(known[0], weights):
            known = self.memo["regressor"] = weights, self.in_full(self.own_columns[:, self.ols.kept] @ weights)
        return known[1]

    def effect_values(self, combination: Array) -> list[Array]:
        return [table @ self._on_shared(combination) for table in self._shared.tables]

    def factor(self, grouping: Grouping) -> Factor:
        """Over the rows used, in the order of `values`."""
        return self.groups.factor(grouping)

    def _reader(self, leverage: Array | None) -> Callable[[slice], Chunk]:
        """Where the columns are shared, [Q, u] is formed a chunk at a time unless something has needed it whole."""
        stored = vars(self).get("values")
        rotation = self._shared_rotation

        def read(span: slice) -> Chunk:
            values = mix(self._shared.z, rotation, span) if stored is None else stored[span]
            weights = None if self.weights is None else self.weights[span]
            return Chunk(
                values,
                weights,
                weights if self.request.frequency else None,
                None if leverage is None else leverage[span],
            )

        return read

    def rows(self, span: slice, leverage: Array | None = None) -> Chunk:
        return self._reader(leverage)(span)

    def row_total(self, function: Callable[[Chunk], Any], leverage: Array | None = None) -> Any:
        read = self._reader(leverage)
        return sum_chunks(lambda span: function(read(span)), self.layout.rows, self.ols.k + 1)

    def cluster_sums(
        self, cluster: Grouping, function: Callable[[Chunk], Summand], leverage: Array | None = None
    ) -> Array:
        factor, read = self.factor(cluster), self._reader(leverage)
        return streamed_group_sums(lambda span: function(read(span)), factor.codes, factor.size)

    def score_gram(self, cluster: Grouping) -> Array:
        if self.factor(cluster).size == self.layout.rows:
            return self.row_total(lambda rows: cross_product(rows.values, rows.residuals**2))[:-1, :-1]
        return super().score_gram(cluster)

    def regressor_sums(self, weights: Array, cluster: Grouping, origin: float = 0.0) -> Array:
        x = self.regressor_in_full(weights) - origin
        codes = self.factor(cluster).codes
        weighted = x if self.copies is None else x * self.copies
        return np.column_stack([np.bincount(codes, summand) for summand in (self.copies, weighted, weighted * x)])

    def regressor_blocks(self, cluster: Grouping) -> RowBlocks:
        """The clusters' rows of [Q, u] alone, without any effect's columns."""
        return RowBlocks(dummy_basis([], [], self.weights, self.layout.rows), self.values, self.factor(cluster))

    @cached_property
    def _keeps_digits(self) -> bool:
        """Whether sums of the columns can be rotated to sums of [Q, u], in the place of the rows."""
        growth = np.sqrt(self.gram.diagonal()) @ np.abs(self.rotation)
        return bool(growth[:-1].max(initial=0) <= MOST_GROWTH and growth[-1] <= MOST_GROWTH * np.sqrt(self.rss))

    @cached_property
    def _shared_rotation(self) -> Array:
        return self._on_shared(self.rotation)

    def _at_hand(self) -> tuple[Array, Array]:
        """Columns, and their combination that gives [Q, u]."""
        if "values" in vars(self) or not self._keeps_digits:
            return self.values, np.eye(self.ols.k + 1)
        return self._shared.z, self._shared_rotation

    def _grams(self, cluster: Grouping, chosen: Array) -> Array:
        z, rotation = self._at_hand()
        is_shared = z is self._shared.z and len(chosen) == self.factor(cluster).size
        grams = self._shared.grams(cluster) if is_shared else grams_by_cluster(z, self.factor(cluster), chosen)
        return grams if z is vars(self).get("values") else rotate_grams(grams, rotation)

    @cached_property
    def _family(self) -> Family:
        return self._shared.families[self._shared_rotation[:, :-1].tobytes(), self.ols.transform.tobytes()]

    @property
    def design_memo(self) -> dict[Hashable, Any]:
        return self._family.memo

    def _sums(
        self, key: Hashable | None, size: int, compute: Callable[[Array, Array, Array], Sequence[_Sums]]
    ) -> _Sums:
        """Call `compute(z, to_q, to_u)`, which makes `size` numbers for each column of `to_u`.

        With a key, the other models of the family will want the same, and get it from this pass.
        """
        z, rotation = self._at_hand()
        to_u, with_columns = rotation[:, -1] / self.residual_scale, partial(compute, z, rotation[:, :-1])
        if key is None or "values" in vars(self) or len(self._family.residuals) < 2:
            return with_columns(to_u[:, None])[0]
        return self._family.sums(key, to_u, z.size // size, with_columns)

    def _cells(self, cluster: Grouping, other: Grouping) -> Cells:
        own, levels, roots = self.factor(cluster), self.factor(other), self.groups.weight_roots
        size = min(own.size * (1 if other == cluster else levels.size), self.layout.rows) * self.ols.k
        key = ("cells", cluster, other) if cluster in self.request.clusters and size < self.layout.rows else None
        return self._sums(key, size, partial(cell_sums, own, levels, roots))

    def crossing_effects(self, cluster: Grouping) -> dict[Grouping, bool]:
        sloped = {slope.grouping for slope in self.request.formula.slopes}
        return {one: is_free and one not in sloped for one, is_free in super().crossing_effects(cluster).items()}

    def _walked_table(self, cluster: Grouping, others: Mapping[Grouping, bool], contrasts: Array) -> ClusterTable:
        n_clusters = self.factor(cluster).size
        most_levels = max(self.layout.rows / _ROWS_IN_CELL, _FEW_CELLS) / n_clusters
        large = tuple(one for one in others if self.factor(one).size > most_levels)
        if not large and self.has_few_clusters(cluster):
            return self._table_from_grams(cluster, next(iter(others), cluster), contrasts)
        # The rows are in the order of the largest fixed effect. A walk along that spares gathering them by cluster.
        by_level = large == (self.groups.largest_effect,)
        walked = large if by_level else tuple(others)
        inverses = [self._inverse_weights(one, others[one]) for one in walked]

        def tables(z: Array, to_q: Array, to_u: Array) -> list[ClusterTable]:
            walk = self.groups.walk(cluster, walked, by_level)
            return [
                table._replace(moments=dict(zip(walked, map(LevelMoments.of, powers), strict=True)))
                for table, powers in walk.tables(z, to_q @ contrasts, to_u, self.groups.weight_roots, inverses)
            ]

        is_usual = cluster in self.request.clusters and contrasts is self.term_contrasts
        size = (n_clusters + 3 * sum(map(len, inverses))) * contrasts.shape[1]
        return self._sums(
            ("table", cluster, *((one, others[one]) for one in walked)) if is_usual else None, size, tables
        )

    def _row_table(self, others: Sequence[Grouping], contrasts: Array) -> RowTable:
        (z, rotation), levels = self._at_hand(), list(map(self.factor, others))
        return walk_rows(z, rotation @ self.to_a_and_u(contrasts), self.copies, levels)

    def absorbed_by_slopes(self, cluster: Grouping, contrasts: Array) -> Array | float:
        (z, rotation), total = self._at_hand(), cast("Array | float", 0.0)
        to_a, no_u = rotation[:, :-1] @ contrasts, np.zeros((len(rotation), 1))
        for effect, columns in self._slope_columns(cluster).items():
            walk, ones = self.groups.walk(cluster, (effect,)), np.ones(self.factor(effect).size)
            for column in columns:
                ((table, _),) = walk.tables(z, to_a, no_u, column, [ones])
                total += table.absorbed
        return total

    def _slope_columns(self, cluster: Grouping) -> dict[Grouping, list[Array]]:
        """For each effect with slopes that is not nested in the clusters, its levels' orthonormal columns."""
        if not isinstance(absorber := self.absorber, SlopedAbsorber):
            return {}
        roots = 1.0 if self.groups.weight_roots is None else self.groups.weight_roots
        return {
            grouping: [column * roots for column in absorber.bases[at].values.T]
            for at, (grouping, effect) in enumerate(zip(self.request.formula.absorbed, absorber.effects, strict=True))
            if isinstance(effect, Sloped) and not is_nested(effect, self.factor(cluster))
        }

    def _row_loadings(self, cluster: Grouping, effect: Grouping, column: Array) -> Loadings:
        """`column` holds the levels' columns of P, whose rows do not overlap."""
        z, rotation = self._at_hand()
        return Loadings(self.factor(cluster).codes, self.factor(effect), z, rotation[:, :-1], column)

    def _through_effect(self, cluster: Grouping, effect: Grouping, contrasts: Array, places: Array) -> Array:
        if ("cells", cluster, effect) in self.memo:
            return super()._through_effect(cluster, effect, contrasts, places)
        column = dummy_column(self.factor(effect), self.groups.weights(effect), self.groups.weight_roots)
        return self._row_loadings(cluster, effect, column).products(contrasts, places)

    def through_effects(self, cluster: Grouping, contrasts: Array, places: Array) -> list[Array]:
        sloped = self._slope_columns(cluster).items()
        of_slopes = (self._row_loadings(cluster, effect, column) for effect, columns in sloped for column in columns)
        return [one.products(contrasts, places) for one in of_slopes] + super().through_effects(
            cluster, contrasts, places
        )

    def switch_edges(self, term: int, unit: Grouping, time: str) -> tuple[Array, Array]:
        periods = self.factor((time,))
        return switch_edges(self.factor(unit), periods.codes, ranks_in_time(periods.labels), self.nonzero_rows(term))

    def block_grams(self, cluster: Grouping, chosen: Array) -> Array:
        """As `blocks(cluster).grams(chosen)` without u, and without forming Q."""
        basis, (z, rotation) = self.groups.basis(cluster, self.ols.k), self._at_hand()
        assert basis is not None
        whole = np.zeros((basis.width + len(rotation), basis.width + self.ols.k))
        whole[: basis.width, : basis.width], whole[basis.width :, basis.width :] = np.eye(basis.width), rotation[:, :-1]
        if len(chosen) > _FEW_CHOSEN:
            return whole.T @ RowBlocks(basis, z, self.factor(cluster)).grams(chosen) @ whole

        def gram(at: int) -> Array:
            rows = np.flatnonzero(self.factor(cluster).codes == at).astype(np.int32)
            return sum_chunks(lambda span: cross_product(basis.beside(z, rows[span])), len(rows), len(whole))

        return whole.T @ np.array([gram(at) for at in chosen.tolist()]) @ whole

    def gram_without(self, cluster: Grouping, left_out: int) -> Array:
        """Q'Q over the other clusters' rows, once the effects have been fitted again on those."""
        rows = np.flatnonzero(self.factor(cluster).codes != left_out)
        regressors = self.values[rows, :-1]
        if (own := self.absorber) is not None:
            weights = None if own.weights is None else own.weights[rows]
            absorber_for([effect.take(rows) for effect in own.effects], own.largest_fe, weights).residualise(regressors)
        return cross_product(regressors)

    def cluster_leverage(self, cluster: Grouping) -> tuple[Array, str | None]:
        counts, own = self.level_counts(), self.factor(cluster)
        nested = counts.split_by_nesting(cluster)[0]
        is_plain = len(nested) < 2 and not self.request.formula.slopes and self.has_few_clusters(cluster)
        if is_plain and (blocks := self.blocks(cluster)):  # Each nested level adds one, and no row's own is needed.
            traces = np.trace(blocks.grams(np.arange(own.size))[:, :-1, :-1], axis1=1, axis2=2)
            for effect in (self.request.formula.fixed_effects[at] for at in nested):
                traces += np.bincount(by_group(own.codes, self.factor(effect).codes), minlength=own.size)  # type: ignore[arg-type]
            return traces, None
        leverage = self.leverage()
        whole = leverage.values if self.copies is None else leverage.values * self.copies
        caveat = "Leverage is approximate: it comes from random projections." if leverage.halves else None
        return np.bincount(self.factor(cluster).codes, whole), caveat

    def gram_of_leverage_one(self) -> Array:
        """Those are the rows in which any outcome at all, and so a random one, has no residual."""
        column = generator(0, 6).standard_normal((self.layout.rows, 1))
        self.residualise(column)
        is_one = np.abs(column[:, 0]) < 1e-6  # The solver leaves far less, and chance so little once in a million rows.
        regressors = self.values[is_one if self.copies is None else is_one & (self.copies == 1), :-1]
        return regressors.T @ regressors

    def support(self, term: int, cluster: Grouping) -> Support | None:
        return self.of_design(("support", term, cluster), partial(self._support, term, cluster))

    def _support(self, term: int, cluster: Grouping, stride: int = 1) -> Support | None:
        """As far as every `stride`th row shows it."""
        column, factor = self._selected[self.coded_column(term)], self.factor(cluster)
        if (dummies := self._shared.dummy_supports(column, cluster)) is not None:
            return Support(dummies[0], np.flatnonzero(dummies[1]))
        if (found := self._shared.nonzeros.flags(column)) is None:
            return None
        flags, is_binary = found
        places = self.layout.positions_for(len(flags))[::stride].compress(flags[::stride])
        return Support(is_binary, np.flatnonzero(count_codes(factor.codes.take(places[places >= 0]), factor.size)))

    @cached_property
    def has_zeros(self) -> Array:
        return self._shared.nonzeros.has_zeros[
            self._selected[np.abs(self.own_columns[:, self.ols.kept]).argmax(axis=0)]
        ]

    def nonzero_rows(self, term: int) -> Array:
        """A flag for each row in which the regressor is not zero."""
        if (found := self._shared.nonzeros.flags(self._selected[self.coded_column(term)])) is None:
            return np.ones(self.layout.rows, bool)
        if self.layout.unchanged:
            return found[0]
        # A row that is left out has the place -1, which is the spare one.
        flags = np.zeros(self.layout.rows + 1, bool)
        flags[self.layout.positions_for(len(found[0])).compress(found[0])] = True
        return flags[:-1]

    def has_confined_term(self, cluster: Grouping) -> bool:
        strides = [stride for stride in (1009, 53) if _FEW_PROBED * stride <= self.layout.rows]

        def is_in_one(found: Support | None) -> bool:
            return found is not None and len(found.clusters) < 2

        def is_confined(term: int) -> bool:
            """A few of the rows are often enough to show two clusters. Only all of them can show just one."""
            probes = (self._support(term, cluster, stride) for stride in strides)
            return all(map(is_in_one, probes)) and is_in_one(self.support(term, cluster))

        return any(map(is_confined, self.has_zeros.nonzero()[0].tolist()))

    def _blocks(self, cluster: Grouping) -> ClusterBlocks | None:
        basis = self.groups.basis(cluster, self.ols.k)
        return None if basis is None else RowBlocks(basis, self.values, self.factor(cluster))

    @property
    def effects_hat(self) -> EffectsHat:
        return self.groups.effects_hat

    def residualise(self, columns: Array) -> None:
        """Multiply by I - H, in place."""
        if self.absorber is not None:
            self.absorber.residualise(columns)
        regressors = self.values[:, :-1]
        slopes = sum_chunks(lambda span: regressors[span].T @ columns[span], *columns.shape)
        for_chunks(
            lambda span: np.subtract(columns[span], regressors[span] @ slopes, out=columns[span]), *columns.shape
        )

    def leverage(self, seed: int = 0) -> Leverage:
        known: dict[int | None, Leverage] = self.memo.setdefault("leverage", {})
        if found := known.get(None) or known.get(seed):
            return found
        if (of_effects := self.groups.effects_leverage) is None:
            assert self.absorber is not None
            estimates = projected_leverage(self.absorber, self.residualise, seed)
        else:
            regressors, exact = self.values[:, :-1], np.empty(len(of_effects))
            for_chunks(
                lambda s: np.add(of_effects[s], np.einsum("ij,ij->i", regressors[s], regressors[s]), out=exact[s]),
                *regressors.shape,
            )
            estimates = [exact]
        values, *halves = estimates if self.copies is None else (whole / self.copies for whole in estimates)
        return known.setdefault(seed if halves else None, Leverage(values, halves))

    def effects_leverage(self) -> Array:
        """Of the effects alone, in one copy of each row."""
        if (leverage := self.groups.effects_leverage) is None:
            raise TooLargeError("The fixed effects are too large for each row's exact leverage. Give clusters.")
        return leverage if self.copies is None else leverage / self.copies

    def exactly_fitted_rows(self) -> int:
        return self.absorber.exactly_fitted_rows(self.copies) if isinstance(self.absorber, SlopedAbsorber) else 0

    def unweighted(self, values: Array) -> Array:
        return values if self.weights is None else values / np.sqrt(self.weights)


def in_memory(regression: Regression, feature: str) -> MemoryRegression:
    """The regression with its rows at hand, or an error that `feature` needs that."""
    if not isinstance(regression, MemoryRegression):
        raise PanelwiseError(
            f"{feature} is not available on a Dask frame. There, panelwise offers iid, HC0, HC1, CR0, CR1, multiway "
            "and Driscoll-Kraay standard errors, and CR2, CR3, Hansen's jackknife and "
            "the cluster bootstraps where the large fixed effects are nested in the clusters."
        )
    return regression
