"""A regression whose rows are in memory, grouped by the largest fixed effect."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from panelwise.absorb.basis import dummy_basis
from panelwise.absorb.hat import EffectsHat
from panelwise.absorb.leverage import projected_leverage
from panelwise.absorb.sloped_absorber import SlopedAbsorber, absorber_for
from panelwise.absorb.sums import Summand, streamed_group_sums
from panelwise.design.coding import Coding
from panelwise.design.factors import Factor, count_codes
from panelwise.design.group_values import by_group, places_among
from panelwise.design.names import Grouping
from panelwise.design.request import CompleteRows, Request
from panelwise.design.switches import switch_edges
from panelwise.design.time_labels import ranks_in_time
from panelwise.errors import PanelwiseError, TooLargeError
from panelwise.estimate.cluster_blocks import ClusterBlocks, RowBlocks
from panelwise.estimate.cluster_grams import grams_by_cluster, rotate_grams
from panelwise.estimate.family import Family
from panelwise.estimate.memory_sums import MemorySums
from panelwise.estimate.ols import Scale
from panelwise.estimate.partialled import Partialled
from panelwise.estimate.products import cross_product, mix, mixed
from panelwise.estimate.regression import MOST_GROWTH, Chunk, Regression, Support
from panelwise.estimate.sample import Sample
from panelwise.runtime.jit import Array
from panelwise.runtime.seeds import generator
from panelwise.runtime.strips import STRIP
from panelwise.runtime.threads import for_chunks, sum_chunks

_FEW_PROBED = 200
"""Rows. A look at fewer costs about as much as a look at all of them."""
_FEW_CHOSEN = 8
"""So many clusters are found sooner by a search each than by sorting all the rows."""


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
            self.family.residuals.append(self._shared_rotation[:, -1] / self.residual_scale)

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

    @property
    def sums(self) -> MemorySums:
        return MemorySums(self)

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

    def at_hand(self) -> tuple[Array, Array]:
        """Columns that are stored, and their combination that gives [Q, u]."""
        if "values" in vars(self) or not self._keeps_digits:
            return self.values, np.eye(self.ols.k + 1)
        return self._shared.z, self._shared_rotation

    def _grams(self, cluster: Grouping, chosen: Array) -> Array:
        (z, rotation), factor = self.at_hand(), self.factor(cluster)
        is_rotated = z is vars(self).get("values")
        if not is_rotated and factor.counts[chosen].sum() < len(chosen) * len(rotation):
            # Small clusters have fewer rows than their cross-products, so the rows are rotated.
            rows = np.flatnonzero(places_among(chosen, factor.size)[factor.codes] >= 0).astype(np.int32)
            return grams_by_cluster(mix(z, rotation, rows), factor.take(rows), np.arange(len(chosen)))
        is_shared = z is self._shared.z and len(chosen) == factor.size
        grams = self._shared.grams(cluster) if is_shared else grams_by_cluster(z, factor, chosen)
        return grams if is_rotated else rotate_grams(grams, rotation)

    @cached_property
    def family(self) -> Family:
        return self._shared.families[self._shared_rotation[:, :-1].tobytes(), self.ols.transform.tobytes()]

    @property
    def design_memo(self) -> dict[Hashable, Any]:
        return self.family.memo

    def switch_edges(self, term: int, unit: Grouping, time: str) -> tuple[Array, Array]:
        periods = self.factor((time,))
        return switch_edges(self.factor(unit), periods.codes, ranks_in_time(periods.labels), self.nonzero_rows(term))

    def block_grams(self, cluster: Grouping, chosen: Array) -> Array:
        """As `blocks(cluster).grams(chosen)` without u, and without forming Q."""
        basis, (z, rotation) = self.groups.basis(cluster, self.ols.k), self.at_hand()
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
