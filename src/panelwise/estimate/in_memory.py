"""A regression whose rows are in memory, grouped by the largest effect."""

import contextlib
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from panelwise.absorb.absorber import Absorber
from panelwise.absorb.basis import dummy_basis
from panelwise.absorb.census import Census, FactorCensus
from panelwise.absorb.hat import EffectsHat
from panelwise.absorb.inverse import invert
from panelwise.absorb.layout import Layout, group_rows
from panelwise.absorb.leverage import exact_leverage, projected_leverage
from panelwise.absorb.sums import Summand, streamed_group_sums
from panelwise.design.factors import Factor, count_codes, cross, encode
from panelwise.design.formula import Grouping, grouping_name
from panelwise.design.table import as_table
from panelwise.design.values import missing_rows
from panelwise.errors import PanelwiseError, muted
from panelwise.estimate import ols
from panelwise.estimate.blocks import ClusterBlocks, RowBlocks, is_narrow
from panelwise.estimate.predict import Predictor, centre_later_effects, effect_values
from panelwise.estimate.prepare import Prepared, nonzero_rows
from panelwise.estimate.products import rotate, weigh_and_gram
from panelwise.estimate.regression import Chunk, Regression, Support, changes_sample
from panelwise.runtime.jit import Array
from panelwise.runtime.threads import each, for_chunks, sum_chunks


class Leverage(NamedTuple):
    """Of one copy of each row."""

    values: Array
    halves: Sequence[Array] = ()
    """Two independent estimates, when the values are approximate."""


class MemoryRegression(Regression):
    values: Array
    """[Q, u], multiplied by √w."""

    def __init__(self, prepared: Prepared) -> None:
        request, rows = prepared.request, prepared.rows
        self.request, self.account, self.columns = request, prepared.account, prepared.table.columns
        self.account.require_rows(dropping_singletons=request.singletons == "drop")
        self.attrs, self._table, self._index, self._complete = rows.attrs, prepared.table, rows.index, rows.mask
        self.files = prepared.table.files
        self._not_single, self._input_factors = prepared.not_single, dict(prepared.factors)
        self._keep = keep = self._not_single if request.singletons == "drop" else None
        self._blocks: dict[Grouping, ClusterBlocks | None] = {}
        self._leverages: dict[int | None, Leverage] = {}

        self.terms, columns = prepared.columns(keep)
        self._nonzero = each(lambda column: nonzero_rows(column, keep), columns[:-1], len(rows.frame))
        self.layout, effects, pivot = (
            group_rows(prepared.effects, keep) if prepared.effects else (Layout.identity(len(rows.frame)), [], 0)
        )
        self._factors = dict(zip(request.formula.effects, effects, strict=True))
        self.weights = self.layout.move(rows.weights)
        self.copies = self.weights if request.frequency else None
        self.absorber = Absorber(effects, pivot, self.weights) if effects else None
        nobs = self.layout.rows if self.copies is None else int(self.copies.sum())
        self._census = FactorCensus(nobs, effects, self.factor)
        self._fit(columns)

    def _fit(self, columns: list[Array]) -> None:
        intercept = self.terms.reports_intercept
        shift = ols.typical_values(columns, intercept or self.absorber is not None, intercept)
        z = self.layout.pack(columns, shift)
        weight = float(len(z) if self.weights is None else self.weights.sum())
        coefficients, absorbed = self.absorber.absorb(z) if self.absorber else ([], None)
        gram = weigh_and_gram(z, self.weights)
        if absorbed is None:
            scale = ols.scale_without_effects(gram, shift, weight, intercept)
        else:
            scale = ols.Scale(shift, absorbed.squares, absorbed.sums, weight)
        self.ols = ols.solve(gram, lambda: ols.triangle(z), scale, self.terms.names, bool(coefficients), intercept)
        self.values, self.rss = rotate(z, self.ols.rotation)
        self._effect_values = [effect_values(table, self.ols, at == 0) for at, table in enumerate(coefficients)]
        self._tables = coefficients
        self._outcome_parts = [table[:, -1].copy() for table in coefficients]

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "effects_hat"} | {"_blocks": {}}

    def _input_factor(self, grouping: Grouping) -> Factor:
        """Over the complete rows, in input order."""
        if grouping not in self._input_factors:
            if len(grouping) > 1:
                self._input_factors[grouping] = cross([self._input_factor((name,)) for name in grouping])
            else:
                column = self._table.select(grouping, grouping)[grouping[0]]
                column = column if self._complete is None else column[self._complete]
                missing = missing_rows(column)
                if missing is not None and (count := int(missing[self.layout.position >= 0].sum())):
                    raise PanelwiseError(changes_sample(grouping[0], count))
                self._input_factors[grouping] = encode(column)
        return self._input_factors[grouping]

    def factor(self, grouping: Grouping) -> Factor:
        """Over the rows used, in the order of `values`."""
        if grouping not in self._factors:
            self._factors[grouping] = self.layout.arrange(self._input_factor(grouping))
        return self._factors[grouping]

    def check_clusters(self, clusters: Sequence[Grouping]) -> None:
        for cluster in clusters:
            self.factor(cluster)

    def census(self, singletons: str | None = None) -> Census:
        if singletons in (None, self.request.singletons) or self._not_single is None:
            return self._census
        return self._other_census

    def _other_factor(self, grouping: Grouping) -> Factor:
        assert self._not_single is not None
        factor = self._input_factor(grouping)
        return factor.take(self._not_single) if self._keep is None else factor

    @cached_property
    def _other_census(self) -> Census:
        nobs = self.nobs + (-1 if self._keep is None else 1) * self.account.singletons
        return FactorCensus(nobs, [self._other_factor(e) for e in self.request.formula.effects], self._other_factor)

    def rows(self, span: slice, leverage: Array | None = None) -> Chunk:
        weights = None if self.weights is None else self.weights[span]
        copies = weights if self.request.frequency else None
        return Chunk(self.values[span], weights, copies, None if leverage is None else leverage[span])

    def row_total(self, function: Callable[[Chunk], Any], leverage: Array | None = None) -> Any:
        return sum_chunks(lambda span: function(self.rows(span, leverage)), *self.values.shape)

    def cluster_sums(
        self, cluster: Grouping, function: Callable[[Chunk], Summand], leverage: Array | None = None
    ) -> Array:
        factor = self.factor(cluster)
        return streamed_group_sums(lambda span: function(self.rows(span, leverage)), factor.codes, factor.size)

    def glimpse(self) -> pd.DataFrame:
        return self._table.glimpse()

    def load_ids(self, names: Sequence[str]) -> None:
        with contextlib.suppress(PanelwiseError), muted():
            self._table.select(names, names)

    def regressor_sums(self, term: int, cluster: Grouping) -> Array:
        column = self.ols.kept[term]
        x = self._unweighted(self.values[:, :-1] @ np.linalg.inv(self.ols.rotation[self.ols.kept, :-1])[:, term])
        for effect, table in zip(self._census.effects, self._tables, strict=True):
            x += table[:, column][effect.codes]
        x += self.ols.shift[column]
        codes, copies = self.factor(cluster).codes, 1 if self.copies is None else self.copies
        return np.column_stack(
            [np.bincount(codes, self.copies), np.bincount(codes, x * copies), np.bincount(codes, x * x * copies)]
        )

    def cluster_labels(self, cluster: Grouping) -> pd.Index:
        return self.factor(cluster).labels.set_names(list(cluster))

    def cluster_leverage(self, cluster: Grouping) -> tuple[Array, str | None]:
        leverage = self.leverage()
        whole = leverage.values if self.copies is None else leverage.values * self.copies
        caveat = "Leverage is approximate: it comes from random projections." if leverage.halves else None
        return np.bincount(self.factor(cluster).codes, whole), caveat

    def support(self, term: int, cluster: Grouping, stride: int = 1) -> Support | None:
        found = self._nonzero[self.ols.kept[term]]
        if found is None:
            return None
        factor = self.factor(cluster)
        rows = np.flatnonzero(np.unpackbits(found[0], count=self.layout.rows)[::stride]) * stride
        position = self.layout.position if self._keep is None else self._kept_positions
        return Support(found[1], np.flatnonzero(count_codes(factor.codes[position[rows]], factor.size)))

    @cached_property
    def _kept_positions(self) -> Array:
        return self.layout.position[self._keep]

    def confined_terms(self, cluster: Grouping) -> dict[int, Any]:
        def confined(term: int) -> Support | None:
            glimpse = self.support(term, cluster, stride=101)
            return self.support(term, cluster) if glimpse and len(glimpse.clusters) < 2 else None

        found = {term: confined(term) for term in range(self.ols.k)}
        labels = self.factor(cluster).labels
        return {term: labels[at.clusters[0]] for term, at in found.items() if at and len(at.clusters) == 1}

    def blocks(self, cluster: Grouping) -> ClusterBlocks | None:

        if cluster not in self._blocks:
            nested, free = ([self._census.effects[e] for e in part] for part in self._census.split_by_nesting(cluster))
            n_free, n_nested = (sum(effect.size for effect in effects) for effects in (free, nested))
            self._blocks[cluster] = None
            if is_narrow(n_free, n_nested, self.ols.k, len(self.values)):
                basis = dummy_basis(nested, free, self.weights, len(self.values))
                self._blocks[cluster] = RowBlocks(basis, self.values, self.factor(cluster))
        return self._blocks[cluster]

    @cached_property
    def effects_hat(self) -> EffectsHat:

        assert self.absorber is not None
        return EffectsHat.of(self.absorber)

    def residualise(self, columns: Array) -> None:
        """Multiply by I - H, in place."""
        if self.absorber is not None:
            self.absorber.residualise(columns)
        slopes = sum_chunks(lambda span: self.values[span, :-1].T @ columns[span], *columns.shape)
        for_chunks(lambda s: np.subtract(columns[s], self.values[s, :-1] @ slopes, out=columns[s]), *columns.shape)

    def leverage(self, seed: int = 0) -> Leverage:

        if known := self._leverages.get(None) or self._leverages.get(seed):
            return known
        inverse = invert(self.absorber.tabs) if self.absorber else None
        if self.absorber and not inverse:
            estimates = projected_leverage(self.absorber, self.residualise, seed)
        else:
            exact = (
                exact_leverage(self.absorber.tabs, inverse) if self.absorber and inverse else np.zeros(len(self.values))
            )
            q = self.values[:, :-1]
            for_chunks(lambda s: np.add(exact[s], np.einsum("ij,ij->i", q[s], q[s]), out=exact[s]), *q.shape)
            estimates = [exact]
        values, *halves = estimates if self.copies is None else (whole / self.copies for whole in estimates)
        return self._leverages.setdefault(seed if halves else None, Leverage(values, halves))

    def sample(self) -> Array:
        used = self.layout.position >= 0
        if self._complete is None:
            return used
        mask = self._complete.copy()
        mask[self._complete] = used
        return mask

    def by_input_row(self, values: Array, name: str) -> pd.Series:
        return pd.Series(self.layout.restore(values), self._index[self.sample()], name=name, copy=False)

    def _unweighted(self, values: Array) -> Array:
        return values if self.weights is None else values / np.sqrt(self.weights)

    def residuals(self) -> pd.Series:
        return self.by_input_row(self._unweighted(self.values[:, -1]), "resid")

    def fitted(self) -> pd.Series:
        fitted = self._unweighted(self.values[:, :-1] @ self.ols.theta)
        for effect, part in zip(self._census.effects, self._outcome_parts, strict=True):
            fitted += part[effect.codes]
        return self.by_input_row(fitted + self.ols.shift[-1], "fitted")

    def fixed_effects(self) -> dict[str, pd.Series]:
        groupings = self.request.formula.effects
        values = centre_later_effects(self._effect_values) if groupings else []
        return {
            grouping_name(grouping): pd.Series(value, self.cluster_labels(grouping), name=grouping_name(grouping))
            for grouping, value in zip(groupings, values, strict=True)
        }

    def predict(self, new: Any) -> pd.Series:
        changes = self.absorber.unidentified_change() if self.absorber else []
        return Predictor(self.terms, self.ols, list(self.fixed_effects().values()), changes)(as_table(new))


def in_memory(regression: Regression, feature: str) -> MemoryRegression:
    """The regression with its rows at hand, or an error that `feature` needs that."""
    if not isinstance(regression, MemoryRegression):
        raise PanelwiseError(
            f"{feature} is not available on a Dask frame. There, panelwise offers iid, HC0, HC1, CR0, CR1, multiway "
            "and Driscoll-Kraay errors, and CR2, CR3, Hansen's jackknife and "
            "the cluster bootstraps where the large effects are nested in the clusters."
        )
    return regression
