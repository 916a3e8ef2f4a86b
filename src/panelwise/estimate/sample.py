"""The rows that a fit in memory uses, grouped by the largest fixed effect. Models on the same rows share them."""

import contextlib
import weakref
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from panelwise.absorb.basis import DummyBasis, dummy_basis
from panelwise.absorb.graph import is_nested
from panelwise.absorb.hat import EffectsHat
from panelwise.absorb.layout import Layout, group_rows
from panelwise.absorb.level_counts import FactorLevelCounts, LevelCounts, SlopedLevelCounts
from panelwise.absorb.leverage import effects_leverage
from panelwise.absorb.singletons import find_singletons
from panelwise.absorb.sloped_absorber import SlopedAbsorber, absorber_for
from panelwise.absorb.sloped_basis import MOST_STORED_CELLS, StoredBasis, parameters, stored_basis
from panelwise.absorb.slopes import Sloped, varying_levels
from panelwise.absorb.sums import group_sums
from panelwise.cautions import Caution, muted
from panelwise.design.calendar import Calendar
from panelwise.design.coding import check_finite
from panelwise.design.factors import Factor, cross, encode_where
from panelwise.design.names import Grouping, joined
from panelwise.design.panel import Panel
from panelwise.design.request import CompleteRows, Request
from panelwise.design.spellings import id_doubts
from panelwise.design.time_labels import stated_order
from panelwise.design.values import among, missing_rows
from panelwise.errors import PanelwiseError, TooLargeError
from panelwise.estimate.cluster_blocks import is_narrow
from panelwise.estimate.row_groups import RowGroups, changes_sample
from panelwise.estimate.walks import ClusterWalk
from panelwise.runtime.jit import Array
from panelwise.runtime.threads import each

MAX_ROWS = 2**31 - 2


def encode_ids(rows: CompleteRows, groupings: Sequence[Grouping], known: dict[Grouping, Factor]) -> None:
    """Add them to the `known`, over all input rows."""
    names = [name for name in joined(*groupings) if (name,) not in known]
    source, checks = rows.source, rows.source.checks(names)
    coded = each(
        lambda name: encode_where(source.columns.arrays[name], checks[name].gaps, name), names, len(source.index)
    )
    known |= {(name,): factor for name, factor in zip(names, coded, strict=True)}
    crossed = [grouping for grouping in dict.fromkeys(groupings) if grouping not in known]
    known |= zip(crossed, each(lambda g: cross([known[name,] for name in g]), crossed, len(source.index)), strict=True)


def _slope_values(rows: CompleteRows, keep: Array | None) -> list[Array]:
    terms = rows.terms
    expressions = [terms.expressions[code] for code in terms.slopes]
    copies = rows.copies(keep)
    with muted():  # The coding of the terms reads them again, and keeps their cautions.
        variables = rows.variables(keep, expressions)
        values = {expression.code: expression.learn(variables, copies)[1] for expression in expressions}
    check_finite(terms, values, among(keep, rows.source.name_row))
    return [cast(Array, values[code]) for code in terms.slopes]


def _weakly(method: Callable[[Grouping], Factor]) -> Callable[[Grouping], Factor]:
    """Level counts that held their sample would keep the rows in memory until Python next looked for cycles."""
    reference = weakref.WeakMethod(method)
    return lambda grouping: cast("Callable[[Grouping], Factor]", reference())(grouping)


class Sample(RowGroups):
    def __init__(self, rows: CompleteRows, request: Request, ids: dict[Grouping, Factor]) -> None:
        formula, source = request.formula, rows.source
        rows.row_counts.require_rows(dropping_singletons=False)
        if len(source.index) > MAX_ROWS:
            raise TooLargeError(f"At most {MAX_ROWS:,} rows can be fitted in memory. Pass a Dask frame.")
        self._formula = formula
        self.table = source.table
        self.index = source.index
        self.complete = rows.mask
        groupings = [*formula.absorbed, *request.clusters]
        encode_ids(rows, groupings, ids)
        self._input_factors = {
            grouping: ids[grouping] for grouping in [*groupings, *((name,) for name in joined(*groupings))]
        }
        self._doubts = {name: id_doubts(name, source.columns.arrays[name], ids[name,]) for name in joined(*groupings)}
        effects = [ids[grouping] for grouping in formula.absorbed]
        self._not_single, self.rounds = find_singletons(
            effects, rows.weights if request.frequency else None, rows.mask, self._unfitted(rows)
        )
        replace(rows.row_counts, singleton_rounds=self.rounds).require_rows(
            dropping_singletons=request.singletons == "drop"
        )
        self._drops = request.singletons == "drop"
        self.keep = self._not_single if self._drops and self.rounds else rows.mask

        self.layout, absorbed, largest_fe = (
            group_rows(effects, self.keep) if effects else (Layout.keeping(self.keep, len(self.index)), [], 0)
        )
        self._factors = dict(zip(formula.absorbed, absorbed, strict=True))
        self.largest_effect = formula.absorbed[largest_fe] if effects else None
        self.row_weights = self.layout.move(rows.weights)
        self.copies = self.row_weights if request.frequency else None
        if formula.slopes:
            absorbed = self._with_slopes(absorbed, self.layout.pack(_slope_values(rows, self.keep)))
        self.absorber = absorber_for(absorbed, largest_fe, self.row_weights) if absorbed else None
        self.nobs = self.layout.rows if self.copies is None else int(self.copies.sum())
        self._bases: dict[Grouping, DummyBasis | StoredBasis | None] = {}
        self._weights: dict[Grouping, Array] = {}
        self._walks: dict[Hashable, ClusterWalk] = {}

    def __getstate__(self) -> dict[str, Any]:
        made_again = ("effects_hat", "_own_level_counts", "_other_level_counts", "weight_roots")
        kept = {name: value for name, value in vars(self).items() if name not in made_again}
        return kept | {"_bases": {}, "_walks": {}}

    def singleton_levels(self) -> dict[Grouping, pd.Index]:
        """By effect, the levels that left with the singletons."""
        if not (self._drops and self.rounds):
            return {}
        rows = slice(None) if self.complete is None else self.complete
        effects = {grouping: self._input_factors[grouping] for grouping in self._formula.absorbed}
        return {key: one.labels[np.setdiff1d(one.codes[rows], one.codes[self.keep])] for key, one in effects.items()}

    def calendar(self, panel: Panel) -> Calendar:
        has_units = panel.unit is not None and self.is_complete(panel.unit)
        unit = self.factor((panel.unit,)) if panel.unit and has_units else None
        dtype = self.table.fetch([panel.time]).arrays[panel.time].dtype
        return Calendar.of(panel, self.factor((panel.time,)), unit, stated_order(dtype))

    def is_complete(self, name: str) -> bool:
        """Whether every row used has a value in this column."""
        gaps = missing_rows(self.table.fetch([name], [name]).arrays[name])
        return gaps is None or not (gaps if self.keep is None else gaps[self.keep]).any()

    def _unfitted(self, rows: CompleteRows) -> dict[int, Array]:
        """For each grouping that has only slopes, the rows in which those are all zero."""
        formula, found = self._formula, dict[int, Array]()
        if len(formula.absorbed) > len(formula.fixed_effects):
            for slope, values in zip(formula.slopes, _slope_values(rows, rows.mask), strict=True):
                if (at := formula.absorbed.index(slope.grouping)) >= len(formula.fixed_effects):
                    found.setdefault(at, np.ones(len(self.index), bool))[rows.positions] &= values == 0
        return found

    def _with_slopes(self, absorbed: Sequence[Factor], values: Array) -> list[Factor]:
        formula, effects = self._formula, list(absorbed)
        for at, (grouping, factor) in enumerate(zip(formula.absorbed, absorbed, strict=True)):
            if own := [number for number, slope in enumerate(formula.slopes) if slope.grouping == grouping]:
                effects[at] = Sloped(factor.codes, factor.source, values[:, own], grouping in formula.fixed_effects)
                vars(effects[at])["counts"] = factor.counts
        return effects

    def _input_factor(self, grouping: Grouping) -> Factor:
        """Over all input rows."""
        if grouping not in self._input_factors:
            if len(grouping) > 1:
                self._input_factors[grouping] = cross([self._input_factor((name,)) for name in grouping])
            else:
                column = self.table.fetch(grouping, grouping).arrays[grouping[0]]
                gaps = missing_rows(column)
                if gaps is not None and (count := int(gaps[self.layout.position >= 0].sum())):
                    raise PanelwiseError(changes_sample(grouping[0], count))
                self._input_factors[grouping] = encode_where(column, gaps, grouping[0])
        return self._input_factors[grouping]

    def id_doubts(self, name: str) -> list[Caution]:
        if name not in self._doubts:
            values = self.table.fetch([name], [name]).arrays[name]
            self._doubts[name] = id_doubts(name, values, self._input_factor((name,)))
        return self._doubts[name]

    def check(self, groupings: Sequence[Grouping]) -> None:
        for grouping in groupings:
            self.factor(grouping)

    def is_within(self, fine: Grouping, coarse: Grouping) -> bool:
        return is_nested(self.factor(fine), self.factor(coarse))

    def labels(self, grouping: Grouping) -> pd.Index:
        return self.factor(grouping).labels.set_names(list(grouping))

    def sizes(self, grouping: Grouping) -> Array:
        return self.factor(grouping).counts.astype(float) if self.copies is None else self.weights(grouping)

    def weights(self, grouping: Grouping) -> Array:
        factor = self.factor(grouping)
        if self.row_weights is None:
            return factor.counts.astype(float)
        if grouping not in self._weights:
            self._weights[grouping] = group_sums(self.row_weights[:, None], factor.codes, factor.size)[:, 0]
        return self._weights[grouping]

    @cached_property
    def weight_roots(self) -> Array | None:
        return None if self.row_weights is None else np.sqrt(self.row_weights)

    def cluster_walk(self, cluster: Grouping, others: tuple[Grouping, ...]) -> ClusterWalk:
        if (cluster, others) not in self._walks:
            self._walks[cluster, others] = ClusterWalk(self.factor(cluster), list(map(self.factor, others)))
        return self._walks[cluster, others]

    def glimpse(self) -> pd.DataFrame:
        return self.table.glimpse()

    def load(self, names: Sequence[str]) -> None:
        with contextlib.suppress(PanelwiseError), muted():
            self.table.fetch(names, names)

    def factor(self, grouping: Grouping) -> Factor:
        """Over the rows used, in their grouped order."""
        if grouping not in self._factors:
            if len(grouping) > 1 and grouping not in self._input_factors:
                self._factors[grouping] = cross([self.factor((name,)) for name in grouping])
            else:
                self._factors[grouping] = self.layout.arrange(self._input_factor(grouping))
        return self._factors[grouping]

    @cached_property
    def _slope_counts(self) -> list[int]:
        """In the formula's order."""
        assert isinstance(self.absorber, SlopedAbsorber)
        effects = enumerate(zip(self._formula.absorbed, self.absorber.effects, strict=True))
        counts = {
            grouping: varying_levels(e, self.absorber.bases[at])
            for at, (grouping, e) in effects
            if isinstance(e, Sloped)
        }
        return [counts[slope.grouping].pop(0) for slope in self._formula.slopes]

    @cached_property
    def _own_level_counts(self) -> FactorLevelCounts:
        effects = self.absorber.effects if self.absorber else []
        if self._formula.slopes:
            return SlopedLevelCounts(self.nobs, effects, _weakly(self.factor), self._slope_counts)
        return FactorLevelCounts(self.nobs, effects, _weakly(self.factor))

    def _other_factor(self, grouping: Grouping) -> Factor:
        factor = self._input_factor(grouping)
        rows = self.complete if self._drops else self._not_single
        return factor if rows is None else factor.take(rows)

    @cached_property
    def _other_level_counts(self) -> LevelCounts:
        """The slopes count as in the rows used."""
        nobs = self.nobs + (1 if self._drops else -1) * sum(self.rounds)
        level_counts = FactorLevelCounts(
            nobs, list(map(self._other_factor, self._formula.fixed_effects)), _weakly(self._other_factor)
        )
        level_counts.slopes = self._own_level_counts.slopes
        return level_counts

    def level_counts(self, singletons: str | None = None) -> LevelCounts:
        is_own = singletons is None or (singletons == "drop") == self._drops or not self.rounds
        return self._own_level_counts if is_own else self._other_level_counts

    def basis(self, cluster: Grouping, k: int) -> DummyBasis | StoredBasis | None:
        """For the effects that are not nested in the clusters, unless they are large."""
        if cluster not in self._bases:
            effects, rows = self.absorber.effects if self.absorber else [], self.layout.rows
            if self._formula.slopes:
                nested = [effect for effect in effects if is_nested(effect, self.factor(cluster))]
                free = [effect for effect in effects if effect not in nested]
                fits = is_narrow(parameters(free), 0, k, rows) and parameters(free) * rows <= MOST_STORED_CELLS
                self._bases[cluster] = stored_basis(nested, free, self.row_weights, rows) if fits else None
            else:
                nested, free = (
                    [effects[at] for at in part] for part in self._own_level_counts.split_by_nesting(cluster)
                )
                fits = is_narrow(parameters(free), parameters(nested), k, rows)
                self._bases[cluster] = dummy_basis(nested, free, self.row_weights, rows) if fits else None
        return self._bases[cluster]

    @cached_property
    def effects_hat(self) -> EffectsHat:
        assert self.absorber is not None
        return EffectsHat.of(self.absorber)

    @cached_property
    def effects_leverage(self) -> Array | None:
        return effects_leverage(self.absorber) if self.absorber else np.zeros(self.layout.rows)

    def mask(self) -> Array:
        return self.layout.position >= 0

    def by_input_row(self, values: Array, name: str) -> pd.Series:
        return pd.Series(self.layout.restore(values), self.index[self.mask()], name=name, copy=False)
