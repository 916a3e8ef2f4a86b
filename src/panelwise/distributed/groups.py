"""Large effects. Rows are shuffled so that the largest one is eliminated within partitions, as it is in memory."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from panelwise.absorb.absorber import Sweep, project_out, sweep
from panelwise.absorb.basis import DummyBasis, group_table, orthonormal_table
from panelwise.absorb.graph import link
from panelwise.absorb.inverse import ALWAYS_DENSE, dense_inverse
from panelwise.absorb.layout import Layout
from panelwise.absorb.leverage import exact_leverage
from panelwise.advice import option
from panelwise.design.names import Grouping
from panelwise.distributed.effects import PieceColumns, Projection, Structure, if_any_rows, row_weights
from panelwise.distributed.equations import SummedEquations, crosstabs
from panelwise.distributed.hashed_labels import add_each
from panelwise.distributed.peeling import Forest, merge_forests, peel
from panelwise.distributed.shards import Piece, Pieces, Placement, Shard
from panelwise.distributed.spread import Spread
from panelwise.errors import PanelwiseError
from panelwise.estimate.products import weigh_and_gram
from panelwise.runtime.jit import Array

Sizes = Mapping[int, int]
"""Levels by effect number, in the order in which the effects are stacked."""


def _place(
    effects: Sequence[Grouping],
    largest_fe: int,
    labels: Mapping[int, pd.Index],
    shard: Shard,
    keep: Array | None = None,
) -> Placement | None:
    if keep is not None and not keep.any():
        return None
    keep, own = None if keep is None or keep.all() else keep, shard.factor(effects[largest_fe])
    layout = Layout.grouped_by(own, keep)
    groups = layout.arrange(own)
    local = {effect: layout.arrange(shard.factor(effects[effect])) for effect in labels}
    codes = {effect: labels[effect].get_indexer(f.labels).astype(np.int32)[f.codes] for effect, f in local.items()}
    return Placement(keep, layout, layout.move(shard.weights), groups.codes, groups.labels, codes)


def _forests(largest_fe: int, sizes: Sizes, pairs: Sequence[tuple[int, int]], piece: Piece) -> tuple[int, list[Forest]]:
    placement, forests = piece.placement, []
    n_groups = int(placement.groups[-1]) + 1
    for a, b in pairs:
        many, size = (placement.groups, n_groups) if a == largest_fe else (placement.codes[a], sizes[a])
        _, partner, root = link(many, size, placement.codes[b], sizes[b])
        forests.append(Forest(partner[:0] if a == largest_fe else partner, root))
    return n_groups, forests


def _merge(parts: Sequence[tuple[int, list[Forest]]]) -> tuple[int, list[Forest]]:
    counts, forests = zip(*parts, strict=True)
    return sum(counts), [merge_forests(same) for same in zip(*forests, strict=True)]


@dataclass
class _Structure:
    levels: tuple[int, ...]
    by_pair: dict[frozenset[int], int]

    def components(self, a: int, b: int) -> int:
        return self.by_pair[frozenset((a, b))]

    def _added_rank(self, first: Sequence[int], rest: Sequence[int]) -> int:
        raise PanelwiseError(
            f"On Dask, {option('ssc', 'exact')} is limited to two large fixed effects. Use {option('ssc', 'reghdfe')}."
        )


def _replay(
    columns: PieceColumns, sizes: Sizes, steps: Sequence[Array | None], piece: Piece
) -> tuple[Array, Array, Sweep]:
    """Redo the passes so far: the residuals, the largest fixed effect's coefficients, and the last pass's sums."""
    z, tabs = columns(piece), crosstabs(sizes, piece)
    means = np.zeros((len(tabs.starts) - 1, z.shape[1]))
    return z, means, [sweep(tabs, z, step, means) for step in steps][-1]


def _pass_sums(columns: PieceColumns, sizes: Sizes, steps: Sequence[Array | None], piece: Piece) -> tuple[Any, Any]:
    """Any pass may be the last, so each brings the cross-product along."""
    z, _, swept = _replay(columns, sizes, steps, piece)
    return tuple(swept), (weigh_and_gram(z, piece.placement.weights), row_weights(piece.placement).sum())


class GroupedEffects:
    def __init__(self, shards: Spread, effects: Sequence[Grouping], largest_fe: int, dropping: bool) -> None:
        self._effects, self._largest_fe, self._dropping = effects, largest_fe, dropping
        self.local: Grouping | None = effects[largest_fe]
        others = [index for index in range(len(effects)) if index != largest_fe]
        shards = shards.map(if_any_rows)

        def levels(shard: Shard) -> list[pd.DataFrame]:
            return [pd.DataFrame(index=shard.factor(effects[index]).labels).assign(seen=1) for index in others]

        tables = shards.reduce(levels, add_each) if others else []
        self._labels = {index: table.index for index, table in zip(others, tables, strict=True)}
        self._masks, self.rounds, remain = peel(
            shards, effects[largest_fe], {effects[i]: known for i, known in self._labels.items()}
        )
        self._remain = dict(zip(others, remain, strict=True))
        self._solved: dict[int, int] = {}

    def labels(self, effect: int, dropping: bool) -> pd.Index:
        return self._labels[effect][self._remain[effect]] if dropping else self._labels[effect]

    def _sizes(self, effects: Sequence[int], dropping: bool) -> dict[int, int]:
        sizes = {effect: len(self.labels(effect, dropping)) for effect in effects if effect != self._largest_fe}
        return dict(sorted(sizes.items(), key=lambda item: -item[1]))

    def placements(self, shards: Spread, dropping: bool) -> Spread:
        place = partial(
            _place, self._effects, self._largest_fe, {effect: self.labels(effect, dropping) for effect in self._labels}
        )
        return shards.join(self._masks, place) if dropping else shards.map(if_any_rows).map(place)

    def structure(self, pieces: Spread, dropping: bool) -> Structure:
        sizes = self._sizes(list(self._labels), dropping)
        pairs = list(combinations([self._largest_fe, *sizes], 2))
        n_groups, forests = pieces.reduce(partial(_forests, self._largest_fe, sizes, pairs), _merge)
        levels = tuple(sizes.get(effect, n_groups) for effect in range(len(self._effects)))
        return _Structure(levels, {frozenset(pair): f.components for pair, f in zip(pairs, forests, strict=True)})

    def project(self, pieces: Pieces, columns: PieceColumns, structure: Structure) -> Projection:
        for effect, size in self._sizes(list(self._labels), self._dropping).items():
            if all(structure.components(finer, effect) < size for finer in [self._largest_fe, *self._solved]):
                self._solved.setdefault(effect, size)
        return self._project(pieces, pieces.ids, columns)

    def _project(self, pieces: Spread, ids: Spread, columns: PieceColumns) -> Projection:
        sizes, steps, grams = dict(self._solved), list[Array | None](), list[tuple[Array, float]]()
        equations = SummedEquations(ids, sizes)

        def one_pass(step: Array | None) -> Sweep:
            steps.append(step)
            swept, gram = pieces.reduce(partial(_pass_sums, columns, sizes, tuple(steps)))
            grams.append(gram)
            return Sweep(*swept)

        absorbed = project_out(one_pass, equations.solver(), equations.level_weights)
        replay, (gram, weight) = partial(_replay, columns, sizes, tuple(steps)), grams[-1]
        values = partial(self._values, pieces, replay, absorbed.coefficients)
        return Projection(partial(_first, replay), gram, absorbed.squares, absorbed.sums, weight, values)

    def _values(
        self, pieces: Spread, replay: Callable[[Piece], Any], coefficients: Array, combination: Array
    ) -> list[Any]:
        solved = dict(
            zip(
                self._solved,
                np.split(coefficients @ combination, np.cumsum([*self._solved.values()], dtype=int)),
                strict=False,
            )
        )
        of_largest_fe = pieces.map(
            lambda piece: pd.Series(replay(piece)[1] @ combination, piece.placement.group_labels)
        )
        return [
            of_largest_fe
            if effect == self._largest_fe
            else pd.Series(solved.get(effect, 0.0), self.labels(effect, self._dropping))
            for effect in range(len(self._effects))
        ]

    def unidentified_change(self, pieces: Pieces) -> list[Any]:
        rng = np.random.default_rng(0)
        drawn = {
            effect: rng.standard_normal(size)
            for effect, size in self._sizes(list(self._labels), self._dropping).items()
        }

        def column(piece: Piece) -> Array:
            parts = (values[piece.placement.codes[effect]] for effect, values in drawn.items())
            return sum(parts, np.zeros(piece.placement.layout.rows))[:, None]

        recovered = self._project(pieces.ids, pieces.ids, column).values(-np.ones(1))
        return [found + drawn[effect] if effect in drawn else found for effect, found in enumerate(recovered)]

    def basis(
        self, pieces: Spread, nested: Sequence[int], free: Sequence[int]
    ) -> tuple[int, Callable[[Piece], DummyBasis]] | None:
        if self._largest_fe not in nested:
            return None
        partialled = self._sizes(nested, self._dropping) if free else {}
        sizes, by_level = partialled | self._sizes(free, self._dropping), np.empty((0, 0))
        if free:
            both = SummedEquations(pieces, sizes)
            by_level = orthonormal_table(
                both.border(len(partialled)), SummedEquations(pieces, partialled).solver(), both.level_weights
            )

        def of_piece(piece: Piece) -> DummyBasis:
            tabs = crosstabs(sizes, piece)
            return DummyBasis(piece.placement.groups, group_table(tabs, by_level), tabs.codes, by_level, tabs.weights)

        return by_level.shape[1], of_piece

    def leverage(self, pieces: Spread) -> Callable[[Piece], Array] | None:
        sizes = dict(self._solved)
        if sum(sizes.values()) > ALWAYS_DENSE:
            return None
        equations = SummedEquations(pieces, sizes)
        inverse = dense_inverse(equations.border(0), equations.level_weights)
        return lambda piece: exact_leverage(crosstabs(sizes, piece), inverse)


def _first(replay: Callable[[Piece], Any], piece: Piece) -> Array:
    return replay(piece)[0]
