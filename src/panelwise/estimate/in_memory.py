"""A regression whose rows are in memory, grouped by the largest effect."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from panelwise.absorb.census import Census
from panelwise.absorb.hat import EffectsHat
from panelwise.absorb.leverage import projected_leverage
from panelwise.absorb.sloped_absorber import SlopedAbsorber
from panelwise.absorb.sums import Summand, streamed_group_sums
from panelwise.cautions import Caution, muted
from panelwise.design.coding import Coding
from panelwise.design.factors import Factor, count_codes
from panelwise.design.frames import as_table
from panelwise.design.names import Grouping
from panelwise.design.request import CompleteRows, Request
from panelwise.errors import PanelwiseError, TooLargeError
from panelwise.estimate.cluster_blocks import ClusterBlocks, RowBlocks
from panelwise.estimate.ols import Scale
from panelwise.estimate.partialled import Partialled
from panelwise.estimate.predict import Predictor, centring_moves, effect_parts
from panelwise.estimate.products import cross_product, mixed, rotate
from panelwise.estimate.regression import Chunk, Regression, Support
from panelwise.runtime.jit import Array
from panelwise.runtime.strips import STRIP
from panelwise.runtime.threads import for_chunks, sum_chunks


class Leverage(NamedTuple):
    """Of one copy of each row."""

    values: Array
    halves: Sequence[Array] = ()
    """Two independent estimates, when the values are approximate."""


class MemoryRegression(Regression):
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
        self._sample = sample = shared.sample
        self.row_counts = replace(rows.row_counts, singleton_rounds=sample.rounds)
        self.attrs, self.columns, self.files = rows.source.attrs, sample.table.columns, sample.table.files
        self.data_cautions, self.file_cautions = rows.cautions, sample.table.cautions
        self.layout = sample.layout
        self.weights = sample.weights
        self.copies = sample.copies
        self.absorber = sample.absorber
        self.periods = rows.source.panel_rows.periods if rows.source.panel_rows else None
        self.gram, whole = shared.gram[selected][:, selected], shared.scale
        self.scale = Scale(whole.shift[selected], whole.squares[selected], whole.sums[selected], whole.weight)
        self._solve()
        shared.rotations.append(self._on_shared(self.rotation))
        self._is_rotated = is_sole_user and self.stages is None and len(self.gram) <= STRIP
        if self._is_rotated:  # nothing else needs the columns, so [Q, u] takes their room
            self.values, self.rss = rotate(shared.z, self.ols.rotation)
            shared.z = self.values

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

    def _in_full(self, combination: Array) -> Array:
        """One combination of the columns as they came."""
        values = self._unweighted(self.partialled(combination)) + self.scale.shift @ combination
        return values + self.absorber.explained(self._effect_values(combination)) if self.absorber else values

    def _effect_values(self, combination: Array) -> list[Array]:
        return [table @ self._on_shared(combination) for table in self._shared.tables]

    def factor(self, grouping: Grouping) -> Factor:
        """Over the rows used, in the order of `values`."""
        return self._sample.factor(grouping)

    def id_doubts(self, name: str) -> list[Caution]:
        return self._sample.id_doubts(name)

    def check_clusters(self, clusters: Sequence[Grouping]) -> None:
        for cluster in clusters:
            self.factor(cluster)

    def census(self, singletons: str | None = None) -> Census:
        return self._sample.census(singletons)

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

    def glimpse(self) -> pd.DataFrame:
        return self._sample.table.glimpse()

    def load_ids(self, names: Sequence[str]) -> None:
        with contextlib.suppress(PanelwiseError), muted():
            self._sample.table.fetch(names, names)

    def regressor_sums(self, term: int, cluster: Grouping, origin: float = 0.0) -> Array:
        x = self._in_full(self.own_columns[:, self.ols.kept[term]]) - origin
        codes = self.factor(cluster).codes
        weighted = x if self.copies is None else x * self.copies
        return np.column_stack([np.bincount(codes, power) for power in (self.copies, weighted, weighted * x)])

    def cluster_labels(self, cluster: Grouping) -> pd.Index:
        return self.factor(cluster).labels.set_names(list(cluster))

    def cluster_leverage(self, cluster: Grouping) -> tuple[Array, str | None]:
        leverage = self.leverage()
        whole = leverage.values if self.copies is None else leverage.values * self.copies
        caveat = "Leverage is approximate: it comes from random projections." if leverage.halves else None
        return np.bincount(self.factor(cluster).codes, whole), caveat

    def support(self, term: int, cluster: Grouping, stride: int = 1) -> Support | None:
        if (found := self._shared.nonzeros.rows(self._selected[self.coded_column(term)], stride)) is None:
            return None
        (rows, among, is_binary), factor = found, self.factor(cluster)
        codes = factor.codes[self.layout.positions_for(among)[rows]]
        return Support(is_binary, np.flatnonzero(count_codes(codes, factor.size)))

    def confined_terms(self, cluster: Grouping) -> dict[int, Any]:
        def confined(term: int) -> Support | None:
            for stride in (1009, 53, 1):
                found = self.support(term, cluster, stride if self.layout.rows > 20 * stride else 1)
                if found is None or len(found.clusters) > 1:
                    return None
            return found

        columns = self._selected[np.abs(self.own_columns[:, self.ols.kept]).argmax(axis=0)]
        found = {term: confined(term) for term in np.flatnonzero(self._shared.nonzeros.has_zeros[columns]).tolist()}
        factor = self.factor(cluster)
        return {term: factor.labels[at.clusters[0]] for term, at in found.items() if at and len(at.clusters) == 1}

    def blocks(self, cluster: Grouping) -> ClusterBlocks | None:
        if cluster not in self._blocks and (basis := self._sample.basis(cluster, self.ols.k)) is not None:
            self._blocks[cluster] = RowBlocks(basis, self.values, self.factor(cluster))
        return self._blocks.get(cluster)

    @property
    def effects_hat(self) -> EffectsHat:
        return self._sample.effects_hat

    def residualise(self, columns: Array) -> None:
        """Multiply by I - H, in place."""
        if self.absorber is not None:
            self.absorber.residualise(columns)
        regressors = self.values[:, :-1]
        slopes = sum_chunks(lambda span: regressors[span].T @ columns[span], *columns.shape)
        for_chunks(
            lambda span: np.subtract(columns[span], regressors[span] @ slopes, out=columns[span]), *columns.shape
        )

    @cached_property
    def _leverages(self) -> dict[int | None, Leverage]:
        return {}

    def leverage(self, seed: int = 0) -> Leverage:
        if known := self._leverages.get(None) or self._leverages.get(seed):
            return known
        if (of_effects := self._sample.effects_leverage) is None:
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
        return self._leverages.setdefault(seed if halves else None, Leverage(values, halves))

    def effects_leverage(self) -> Array:
        """Of the effects alone, in one copy of each row."""
        if (leverage := self._sample.effects_leverage) is None:
            raise TooLargeError("This needs each row's exact leverage, and the effects are too large. Give clusters.")
        return leverage if self.copies is None else leverage / self.copies

    def exactly_fitted_rows(self) -> int:
        return self.absorber.exactly_fitted_rows(self.copies) if isinstance(self.absorber, SlopedAbsorber) else 0

    def sample(self) -> Array:
        return self._sample.mask()

    def by_input_row(self, values: Array, name: str) -> pd.Series:
        return self._sample.by_input_row(values, name)

    def _unweighted(self, values: Array) -> Array:
        return values if self.weights is None else values / np.sqrt(self.weights)

    def residuals(self) -> pd.Series:
        return self.by_input_row(self._unweighted(self.values[:, -1]), "resid")

    def fitted(self) -> pd.Series:
        return self.by_input_row(
            self._in_full(self.own_columns[:, -1]) - self._unweighted(self.values[:, -1]), "fitted"
        )

    def fixed_effects(self) -> dict[str, pd.Series]:
        direction, parts = self.rotation[:, -1], effect_parts(self.request.formula)
        values = self._effect_values(direction)
        levels = [at for at, part in enumerate(parts) if part.slope is None]
        moves = centring_moves([float(values[at].mean()) for at in levels[1:]], float(self.scale.shift @ direction))
        for at, move in zip(levels, moves, strict=False):
            values[at] = values[at] + move
        return {
            part.name: pd.Series(value, self.cluster_labels(part.grouping), name=part.name)
            for part, value in zip(parts, values, strict=True)
        }

    def predict(self, new: Any) -> pd.Series:
        changes = self.absorber.unidentified_change() if self.absorber else []
        of_omitted = self._effect_values(self.own_columns @ self.ols.null_combination)
        drifts = [change - omitted for change, omitted in zip(changes, of_omitted, strict=True)]
        return self.predictor(list(self.fixed_effects().values()), drifts)(as_table(new))

    def predict_with(self, predictor: Predictor, new: Any) -> pd.Series:
        return predictor(self._sample.table if new is None else as_table(new))


def in_memory(regression: Regression, feature: str) -> MemoryRegression:
    """The regression with its rows at hand, or an error that `feature` needs that."""
    if not isinstance(regression, MemoryRegression):
        raise PanelwiseError(
            f"{feature} is not available on a Dask frame. There, panelwise offers iid, HC0, HC1, CR0, CR1, multiway "
            "and Driscoll-Kraay errors, and CR2, CR3, Hansen's jackknife and "
            "the cluster bootstraps where the large effects are nested in the clusters."
        )
    return regression
