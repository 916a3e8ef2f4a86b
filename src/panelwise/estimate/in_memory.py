"""A regression whose rows are in memory, grouped by the largest fixed effect."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from panelwise.absorb.basis import dummy_basis
from panelwise.absorb.graph import is_nested
from panelwise.absorb.hat import EffectsHat
from panelwise.absorb.layout import Layout, first_rows
from panelwise.absorb.leverage import projected_leverage
from panelwise.absorb.sloped_absorber import SlopedAbsorber, absorber_for
from panelwise.absorb.slopes import Sloped
from panelwise.absorb.sums import Summand, streamed_group_sums
from panelwise.design.coding import Coding
from panelwise.design.factors import Factor, count_codes, pair_codes
from panelwise.design.names import Grouping
from panelwise.design.request import CompleteRows, Request
from panelwise.errors import PanelwiseError, TooLargeError
from panelwise.estimate.cluster_blocks import ClusterBlocks, RowBlocks
from panelwise.estimate.cluster_squares import cell_powers, grams_by_cluster, row_powers
from panelwise.estimate.ols import Scale
from panelwise.estimate.partialled import Partialled
from panelwise.estimate.products import cross_product, mixed, rotate
from panelwise.estimate.regression import CellPowers, CellSums, Chunk, Regression, Support
from panelwise.estimate.sample import Sample
from panelwise.runtime.jit import Array
from panelwise.runtime.seeds import generator
from panelwise.runtime.strips import STRIP
from panelwise.runtime.threads import add_up, chunks, each, for_chunks, row_lanes, sum_chunks

_ROWS_IN_CELL = 4
"""With so many on average, a table of the cells is quicker than a walk through them in order."""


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
        shared.rotations.append(self._on_shared(self.rotation))
        self._is_rotated = is_sole_user and self.stages is None and len(self.gram) <= STRIP
        if self._is_rotated:  # nothing else needs the columns, so [Q, u] takes their room
            self.values, self.rss = rotate(shared.z, self.ols.rotation)
            shared.z = self.values

    @property
    def design_memo(self) -> dict[Hashable, Any]:
        return self._shared.memos.setdefault(self._on_shared(self.rotation[:, :-1]).tobytes(), {})

    def _triangle(self) -> Array:
        return self._shared.triangle[:, self._selected]

    def _on_shared(self, combination: Array) -> Array:
        whole = np.zeros((len(self._shared.gram), *combination.shape[1:]))
        whole[self._selected] = combination
        return whole

    @cached_property
    def values(self) -> Array:
        """[Q, u], multiplied by √w."""
        return mixed(self._shared.z, self._on_shared(self.rotation))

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
        rotation = self._on_shared(self.rotation)

        def read(span: slice) -> Chunk:
            values = mixed(self._shared.z[span], rotation) if stored is None else stored[span]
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
        factor, z = self.factor(cluster), self._shared.z
        if factor.size == len(z):
            return self.row_total(lambda rows: cross_product(rows.values, rows.residuals**2))[:-1, :-1]
        if "values" in vars(self):
            return super().score_gram(cluster)
        return self._shared.score_gram(self._on_shared(self.rotation), cluster)

    def regressor_sums(self, weights: Array, cluster: Grouping, origin: float = 0.0) -> Array:
        x = self.regressor_in_full(weights) - origin
        codes = self.factor(cluster).codes
        weighted = x if self.copies is None else x * self.copies
        return np.column_stack([np.bincount(codes, summand) for summand in (self.copies, weighted, weighted * x)])

    def regressor_blocks(self, cluster: Grouping) -> RowBlocks:
        """The clusters' rows of [Q, u] alone, without any effect's columns."""
        return RowBlocks(dummy_basis([], [], self.weights, self.layout.rows), self.values, self.factor(cluster))

    def regressor_grams(self, cluster: Grouping, chosen: Array) -> Array:
        factor, read, width = self.factor(cluster), self._reader(None), self.ols.k + 1
        if width <= 2 * STRIP or self.layout.rows < 20 * factor.size:
            return grams_by_cluster(lambda span: read(span).values, width, factor, chosen)[:, :-1, :-1]
        order = Layout.grouped_by(factor).source_rows()
        starts = first_rows(factor.counts)
        values = self.values

        def gram(at: int) -> Array:
            pieces = chunks(slice(starts[at], starts[at + 1]), width)
            return add_up(cross_product(values.take(order[span], axis=0)) for span in pieces)

        return np.array(each(gram, chosen.tolist(), len(order)))[:, :-1, :-1]

    def _to_a_and_u(self, contrasts: Array, scale: float) -> tuple[Array, Array]:
        """Columns that are at hand, and the combination of them that gives [Qc, u/scale]."""
        combination = np.zeros((len(contrasts) + 1, contrasts.shape[1] + 1))
        combination[:-1, :-1], combination[-1, -1] = contrasts, 1 / scale
        if "values" in vars(self):
            return self.values, combination
        return self._shared.z, self._on_shared(self.rotation) @ combination

    def powers_by(self, levels: Array, size: int, contrasts: Array) -> Array:
        """As `CellPowers.powers`, for these codes and with each row a cell."""
        read, width = self._reader(None), contrasts.shape[1]

        def of_lane(lane: slice) -> Array:
            powers = np.zeros((size, 3, width))
            for span in chunks(lane, 2 * width):
                rows = read(span)
                row_powers(rows.values, rows.copies, contrasts, levels[span], powers)
            return powers

        return add_up(each(of_lane, row_lanes(len(levels), 3 * size * width, 4 * width)))

    def _row_powers(self, other: Grouping, contrasts: Array) -> Array:
        return self.powers_by(self.factor(other).codes, self.factor(other).size, contrasts)

    def _cell_powers(self, cluster: Grouping, other: Grouping, contrasts: Array, scale: float) -> CellPowers:
        own, levels = self.factor(cluster), self.factor(other)
        if _ROWS_IN_CELL * own.size * levels.size <= self.layout.rows:
            return super()._cell_powers(cluster, other, contrasts, scale)
        roots = None if self.weights is None else np.sqrt(self.weights)
        return cell_powers(*self._to_a_and_u(contrasts, scale), roots, own, levels, self.groups.weights(other))

    def absorbed_leverage(self, cluster: Grouping, effects: Sequence[Grouping], contrasts: Array) -> Array:
        sloped, own = self._slope_columns(cluster), self.factor(cluster)
        total = super().absorbed_leverage(cluster, [effect for effect in effects if effect not in sloped], contrasts)
        for effect, columns in sloped.items():
            levels = self.factor(effect)
            for column in columns:
                total += cell_powers(
                    *self._to_a_and_u(contrasts, 1), column, own, levels, np.ones(levels.size)
                ).absorbed
        return total

    def _by_cell(self, cluster: Grouping, other: Grouping, summand: Callable[[slice], Summand]) -> CellSums:
        codes, first, second = pair_codes(self.factor(cluster), self.factor(other))
        return CellSums(first, second, streamed_group_sums(summand, codes, len(first)))

    def cell_sums(self, cluster: Grouping, other: Grouping, function: Callable[[Chunk], Summand]) -> CellSums:
        read = self._reader(None)
        return self._by_cell(cluster, other, lambda span: function(read(span)))

    def _slope_columns(self, cluster: Grouping) -> dict[Grouping, list[Array]]:
        """For each effect with slopes that is not nested in the clusters, its levels' orthonormal columns."""
        if not isinstance(absorber := self.absorber, SlopedAbsorber):
            return {}
        roots = 1.0 if self.weights is None else np.sqrt(self.weights)
        return {
            grouping: [column * roots for column in absorber.bases[at].values.T]
            for at, (grouping, effect) in enumerate(zip(self.request.formula.absorbed, absorber.effects, strict=True))
            if isinstance(effect, Sloped) and not is_nested(effect, self.factor(cluster))
        }

    def slope_loadings(self, cluster: Grouping) -> dict[Grouping, list[CellSums]]:
        def loadings(grouping: Grouping, column: Array) -> CellSums:
            return self._by_cell(cluster, grouping, lambda span: (self.values[span], column[span]))

        sloped = self._slope_columns(cluster).items()
        return {grouping: [loadings(grouping, column) for column in columns] for grouping, columns in sloped}

    def gram_without(self, cluster: Grouping, left_out: int) -> Array:
        """Q'Q over the other clusters' rows, once the effects have been fitted again on those."""
        rows = np.flatnonzero(self.factor(cluster).codes != left_out)
        regressors = self.values[rows, :-1]
        if (own := self.absorber) is not None:
            weights = None if own.weights is None else own.weights[rows]
            absorber_for([effect.take(rows) for effect in own.effects], own.largest_fe, weights).residualise(regressors)
        return cross_product(regressors)

    def cluster_leverage(self, cluster: Grouping) -> tuple[Array, str | None]:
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

    def support(self, term: int, cluster: Grouping, stride: int = 1) -> Support | None:
        if (found := self._shared.nonzeros.rows(self._selected[self.coded_column(term)], stride)) is None:
            return None
        (rows, among, is_binary), factor = found, self.factor(cluster)
        codes = factor.codes[self.layout.positions_for(among)[rows]]
        return Support(is_binary, np.flatnonzero(count_codes(codes, factor.size)))

    def nonzero_rows(self, term: int) -> Array:
        """A flag for each row in which the regressor is not zero."""
        flags = np.zeros(self.layout.rows, bool)
        if (found := self._shared.nonzeros.rows(self._selected[self.coded_column(term)], 1)) is None:
            return ~flags
        flags[self.layout.positions_for(found[1])[found[0]]] = True
        return flags

    def has_confined_term(self, cluster: Grouping) -> bool:
        def is_confined(term: int) -> bool:
            """A few of the rows are often enough to show two clusters. Only all of them can show just one."""
            supports = (self.support(term, cluster, stride) for stride in (1009, 53, 1) if stride <= self.layout.rows)
            return all(found is not None and len(found.clusters) < 2 for found in supports)

        columns = self._selected[np.abs(self.own_columns[:, self.ols.kept]).argmax(axis=0)]
        return any(map(is_confined, np.flatnonzero(self._shared.nonzeros.has_zeros[columns]).tolist()))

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
