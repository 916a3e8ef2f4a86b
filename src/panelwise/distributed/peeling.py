"""Singletons and connected components, when the largest fixed effect's levels each lie within one partition."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from panelwise.absorb.graph import link
from panelwise.design.names import Grouping
from panelwise.distributed.shards import Shard
from panelwise.distributed.spread import Spread
from panelwise.runtime.jit import Array


class _Round(NamedTuple):
    """A partition's rows, with the other fixed effects' levels numbered for all partitions."""

    keep: Array
    groups: Array
    codes: list[Array]
    copies: Array


def _start(largest_fe: Grouping, labels: Mapping[Grouping, pd.Index], shard: Shard) -> _Round:
    local = [shard.factor(effect) for effect in labels]
    codes = [
        known.get_indexer(f.labels).astype(np.int32)[f.codes] for f, known in zip(local, labels.values(), strict=True)
    ]
    copies = np.ones(shard.rows, np.int8) if shard.copies is None else np.minimum(shard.copies, 2).astype(np.int8)
    return _Round(np.ones(shard.rows, bool), shard.factor(largest_fe).codes, codes, copies)


def _peel(lone: Sequence[Array], state: _Round) -> _Round:
    single = (np.bincount(state.groups, state.copies * state.keep) == 1)[state.groups]
    for flags, codes in zip(lone, state.codes, strict=True):
        single |= flags[codes]
    return state._replace(keep=state.keep & ~single)


def _count(sizes: Sequence[int], state: _Round) -> tuple[int, int, tuple[Array, ...]]:
    weights = state.copies * state.keep
    counts = tuple(np.bincount(codes, weights, size) for codes, size in zip(state.codes, sizes, strict=True))
    return int(state.keep.sum()), int((np.bincount(state.groups, weights) == 1).sum()), counts


def peel(
    shards: Spread, largest_fe: Grouping, labels: Mapping[Grouping, pd.Index]
) -> tuple[Spread, tuple[int, ...], list[Array]]:
    """A pass per round: each partition's mask, the rows that leave in each round, and the levels that remain."""
    states = shards.map(partial(_start, largest_fe, labels)).persist()
    count = partial(_count, [len(known) for known in labels.values()])
    remaining = []
    while True:
        rows, lone_groups, counts = states.reduce(count)
        remaining.append(rows)
        if not lone_groups and not any((by_level == 1).any() for by_level in counts):
            masks = states.map(lambda state: state.keep).persist()
            return masks, tuple((-np.diff(remaining)).tolist()), [by_level > 0 for by_level in counts]
        states = states.map(partial(_peel, [by_level == 1 for by_level in counts])).persist()


class Forest(NamedTuple):
    """What some rows show of the components of two fixed effects."""

    partner: Array
    """For each level of the first, a level of the second that it meets, or -1. Empty for the largest fixed effect."""
    root: Array

    @property
    def components(self) -> int:
        return int(np.count_nonzero(self.root == np.arange(len(self.root))))


def merge_forests(forests: Sequence[Forest]) -> Forest:
    levels, first_free = np.arange(len(forests[0].root)), len(forests[0].partner)
    many, few = [], []
    for forest in forests:
        seen = np.flatnonzero(forest.partner >= 0)
        many += [seen, first_free + levels, first_free + levels]
        few += [forest.partner[seen], levels, forest.root]
        first_free += len(levels)
    _, partner, root = link(
        np.concatenate(many).astype(np.int32), first_free, np.concatenate(few).astype(np.int32), len(levels)
    )
    return Forest(partner[: len(forests[0].partner)], root)
