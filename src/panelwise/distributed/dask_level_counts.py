"""Sums by cluster across partitions, and the level counts that counts clusters."""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from panelwise.absorb.graph import is_nested
from panelwise.absorb.level_counts import LevelCounts
from panelwise.absorb.sums import Summand, group_sums
from panelwise.design.factors import Factor
from panelwise.design.names import Grouping, grouping_name, joined
from panelwise.distributed.effects import Effects, Structure, row_weights
from panelwise.distributed.hashed_labels import add_by_label, hashes
from panelwise.distributed.shards import Piece, Pieces
from panelwise.distributed.spread import Spread
from panelwise.errors import TooLargeError
from panelwise.runtime.jit import Array

GATHERED_ROWS = 1_000_000
MAX_GATHERED_CLUSTERS = 10_000_000
_SURVEYED = 200_000
"""Clusters in a partition. More are counted only when they are asked for."""
_KEY = "key"


class _Facts(NamedTuple):
    entries: int
    """Clusters, counted once in each partition that has them."""
    example: pd.Index
    missing: pd.Series
    homes: list[pd.Series | None]
    """For each effect, a hash of the cluster of each level; None once a level has two."""
    totals: pd.DataFrame | None
    """Each cluster's rows and weight, while the clusters are few enough to gather."""


def _facts(
    groupings: Sequence[Grouping], effects: Sequence[Grouping], local: Grouping | None, piece: Piece
) -> list[_Facts]:
    factor_of, used = cache(piece.factor), piece.placement.layout.position >= 0

    def homes(effect: Grouping, factor: Factor) -> pd.Series | None:
        levels = factor_of(effect)
        if not is_nested(levels, factor):
            return None
        if effect == local:
            return pd.Series([], dtype=np.uint64)
        home = np.empty(levels.size, np.int32)
        home[levels.codes] = factor.codes
        return pd.Series(hashes(factor.labels)[home], levels.labels)

    def of_grouping(cluster: Grouping) -> _Facts:
        factor, gaps, totals = factor_of(cluster), piece.shard.missing, None
        missing = pd.Series({name: int(gaps[name][used].sum()) if name in gaps else 0 for name in cluster})
        if factor.size <= _SURVEYED:
            weights = (
                factor.counts if piece.placement.weights is None else np.bincount(factor.codes, piece.placement.weights)
            )
            totals = pd.DataFrame(np.column_stack([factor.counts, weights]).astype(float), factor.labels)
        return _Facts(factor.size, factor.labels[:0], missing, [homes(effect, factor) for effect in effects], totals)

    return list(map(of_grouping, groupings))


def _merge_facts(parts: Sequence[_Facts]) -> _Facts:
    def merge(homes: Sequence[Any]) -> pd.Series | None:
        if any(home is None for home in homes):
            return None
        joined = pd.concat(homes)
        first = joined[~joined.index.duplicated()]
        return first if (first.reindex(joined.index).to_numpy() == joined.to_numpy()).all() else None

    entries, examples, missing, homes, totals = zip(*parts, strict=True)
    summed = None if sum(entries) > GATHERED_ROWS or any(one is None for one in totals) else add_by_label(totals)
    return _Facts(sum(entries), examples[0], sum(missing), [merge(same) for same in zip(*homes, strict=True)], summed)


def _local_sums(cluster: Grouping, function: Callable[[Piece], Summand] | None, piece: Piece) -> pd.DataFrame:
    factor = piece.factor(cluster)
    if function is None:
        return pd.DataFrame(factor.counts.astype(float), factor.labels)
    return pd.DataFrame(group_sums(function(piece), factor.codes, factor.size), factor.labels)


def _row_and_weight(piece: Piece) -> Array:
    return np.column_stack([np.ones(piece.placement.layout.rows), row_weights(piece.placement)])


def _flat(sums: pd.DataFrame) -> pd.DataFrame:
    ids = {f"id{level}": sums.index.get_level_values(level) for level in range(sums.index.nlevels)}
    key = (hashes(sums.index) >> np.uint64(33)).astype(np.int32)
    return pd.DataFrame({**ids, _KEY: key} | {f"sum{at}": column.to_numpy() for at, column in sums.items()})


def _regrouped(flat: pd.DataFrame) -> pd.DataFrame:
    return add_by_label([flat.drop(columns=_KEY).set_index(list(flat.filter(like="id").columns))])


class DaskLevelCounts(LevelCounts):
    def __init__(self, nobs: int, pieces: Pieces, effects: Sequence[Grouping], placed: Effects, dropping: bool) -> None:
        self.pieces, self._effects, self._local = pieces, effects, placed.local
        self.structure: Structure = placed.structure(pieces.ids, dropping)
        self.nobs, self.levels = nobs, self.structure.levels
        self._facts: dict[Grouping, _Facts] = {}
        self._counts: dict[Grouping, int] = {}
        self._labels: dict[Grouping, pd.Index] = {}
        self._totals: dict[Grouping, Array] = {}

    def facts(self, cluster: Grouping) -> _Facts:
        """The checks will ask about each fixed effect, and about its cells with the clusters.

        One pass serves them all.
        """
        if cluster not in self._facts:
            crossed = [] if self._facts or self.is_local(cluster) else [joined(cluster, one) for one in self._effects]
            wanted = [one for one in dict.fromkeys([cluster, *self._effects, *crossed]) if one not in self._facts]
            found = self.pieces.ids.reduce(
                partial(_facts, wanted, self._effects, self._local),
                lambda parts: [_merge_facts(same) for same in zip(*parts, strict=True)],
            )
            self._facts |= zip(wanted, found, strict=True)
        return self._facts[cluster]

    def is_local(self, cluster: Grouping) -> bool:
        """Whether no cluster is spread over partitions."""
        return self._local is not None and set(self._local) <= set(cluster)

    def _tables(self, cluster: Grouping, function: Callable[[Piece], Summand] | None) -> Spread:
        """Each partition's sums by cluster; without a function, its counts of rows, which need only the ids."""
        return (self.pieces if function else self.pieces.ids).map(partial(_local_sums, cluster, function))

    def whole_clusters(self, cluster: Grouping, function: Callable[[Piece], Summand] | None, width: int) -> Spread:
        """Tables of sums, in which each cluster occurs once overall."""
        tables = self._tables(cluster, function)
        if self.is_local(cluster):
            return tables
        meta = _flat(pd.DataFrame(np.empty((0, width)), self.facts(cluster).example))
        return Spread.of(tables.map(_flat).to_dask(meta).shuffle(_KEY, ignore_index=True)).map(_regrouped)

    def are_few(self, cluster: Grouping) -> bool:
        """Whether their sums are best merged on the way to the driver."""
        return not self.is_local(cluster) and self.facts(cluster).entries <= GATHERED_ROWS

    def over_clusters(
        self, cluster: Grouping, function: Callable[[Piece], Summand] | None, width: int, finish: Callable[[Array], Any]
    ) -> Any:
        """The total of `finish` over tables of the clusters' sums, wherever those are best formed."""
        if self.are_few(cluster):
            return finish(self._tables(cluster, function).reduce(pd.DataFrame, add_by_label).to_numpy())
        return self.whole_clusters(cluster, function, width).reduce(lambda table: finish(table.to_numpy()))

    def gathered(self, cluster: Grouping, function: Callable[[Piece], Summand] | None) -> pd.DataFrame:
        """A row per cluster on the driver, sorted by label."""
        if not self.are_few(cluster) and self.n_clusters(cluster) > MAX_GATHERED_CLUSTERS:
            raise TooLargeError(
                f"This needs a row per cluster on the driver, for at most {MAX_GATHERED_CLUSTERS:,} clusters; "
                f"{grouping_name(cluster)} has {self.n_clusters(cluster):,}. With so many, use CR1."
            )
        combine = pd.concat if self.is_local(cluster) else add_by_label
        table = self._tables(cluster, function).reduce(pd.DataFrame, combine).sort_index()
        self._labels.setdefault(cluster, table.index.set_names(list(cluster)))
        return table

    def totals(self, cluster: Grouping) -> Array:
        """Clusters × (rows, weight)."""
        if cluster not in self._totals:
            if (table := self.facts(cluster).totals) is None:
                table = self.gathered(cluster, _row_and_weight)
            self._labels.setdefault(cluster, table.index.set_names(list(cluster)))
            self._totals[cluster] = table.to_numpy()
        return self._totals[cluster]

    def labels(self, cluster: Grouping) -> pd.Index:
        if cluster not in self._labels:
            self.totals(cluster)
        return self._labels[cluster]

    def n_clusters(self, cluster: Grouping) -> int:
        if self.are_few(cluster):
            return len(self.labels(cluster))
        if cluster not in self._counts:
            self._counts[cluster] = (
                self.facts(cluster).entries if self.is_local(cluster) else self.over_clusters(cluster, None, 1, len)
            )
        return self._counts[cluster]

    def is_nested(self, effect: int, cluster: Grouping) -> bool:
        return self.facts(cluster).homes[effect] is not None

    def components(self, a: int, b: int) -> int:
        return self.structure.components(a, b)

    def _added_rank(self, first: Sequence[int], rest: Sequence[int]) -> int:
        return self.structure._added_rank(first, rest)
