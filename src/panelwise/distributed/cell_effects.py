"""Effects with few combinations of levels. No shuffle: the driver solves for the effects on the cells' means."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from panelwise.absorb.absorber import DummyAbsorber
from panelwise.absorb.basis import DummyBasis, dummy_basis
from panelwise.absorb.inverse import invert
from panelwise.absorb.layout import Layout, group_rows
from panelwise.absorb.level_counts import FactorLevelCounts
from panelwise.absorb.leverage import exact_leverage
from panelwise.absorb.singletons import find_singletons
from panelwise.absorb.sums import group_sums
from panelwise.design.factors import Factor, encode_grouping
from panelwise.design.names import Grouping
from panelwise.distributed.effects import PieceColumns, Projection, Structure, if_any_rows, row_weights
from panelwise.distributed.hashed_labels import add_by_label
from panelwise.distributed.shards import Piece, Pieces, Placement, Shard
from panelwise.distributed.source import cell_columns
from panelwise.distributed.spread import Spread
from panelwise.estimate.products import weigh_and_gram
from panelwise.runtime.jit import Array, or_empty


def _cell_table(columns: Grouping, shard: Shard) -> pd.DataFrame:
    cells = shard.factor(columns)
    return pd.DataFrame(
        {"copies": shard.counts(cells), "weight": np.bincount(cells.codes, shard.weights)}, cells.labels
    )


def _place(columns: Grouping, labels: pd.Index, position: Array, shard: Shard) -> Placement | None:
    cells = shard.factor(columns)
    groups = position[labels.get_indexer(cells.labels)][cells.codes]
    if (keep := groups >= 0).all():
        return Placement(None, Layout.identity(shard.rows), shard.weights, groups, None, {})
    layout = Layout.keeping(keep, shard.rows)
    return Placement(keep, layout, layout.move(shard.weights), groups[keep], None, {}) if layout.rows else None


def _cell_sums(columns: PieceColumns, n_cells: int, piece: Piece) -> tuple[Array, Array]:
    z, weights = columns(piece), piece.placement.weights
    return group_sums((z, or_empty(weights)), piece.placement.groups, n_cells), weigh_and_gram(z, weights)


def _less_fitted(columns: PieceColumns, fitted: Array, piece: Piece) -> Array:
    z = columns(piece)
    z -= fitted.take(piece.placement.groups, axis=0)
    return z


def _row_basis(of_cells: DummyBasis, piece: Piece) -> DummyBasis:
    cells = piece.placement.groups
    groups = of_cells.groups[cells] if len(of_cells.groups) else of_cells.groups
    return DummyBasis(
        groups, of_cells.by_group, of_cells.codes.take(cells, axis=1), of_cells.by_level, piece.placement.weights
    )


def _series(effects: Sequence[Factor], tables: Sequence[Array], combination: Array) -> list[Any]:
    return [pd.Series(table @ combination, effect.labels) for effect, table in zip(effects, tables, strict=True)]


class CellEffects:
    local: Grouping | None = None

    def __init__(self, shards: Spread, effects: Sequence[Grouping], dropping: bool) -> None:
        self._columns = cell_columns(effects)
        table = shards.map(if_any_rows).reduce(partial(_cell_table, self._columns), add_by_label)
        self._labels, self._weights = table.index, np.array(table["weight"], float)
        ids = table.index.to_frame(
            index=False, name=list(self._columns) if len(self._columns) > 1 else "".join(self._columns)
        )
        self._effects = [encode_grouping(ids, effect) for effect in effects]
        self._not_single, self.rounds = find_singletons(self._effects, table["copies"].to_numpy())
        self._dropping = dropping

    def _arranged(self, dropping: bool) -> tuple[Layout, list[Factor], int]:
        if not self._effects:
            return Layout.identity(1), [], 0
        return group_rows(self._effects, self._not_single if dropping else None)

    def placements(self, shards: Spread, dropping: bool) -> Spread:
        return shards.map(if_any_rows).map(
            partial(_place, self._columns, self._labels, self._arranged(dropping)[0].position)
        )

    def structure(self, pieces: Spread, dropping: bool) -> Structure:
        return FactorLevelCounts(0, self._arranged(dropping)[1], {}.__getitem__)  # type: ignore[arg-type]

    def labels(self, effect: int, dropping: bool) -> pd.Index:
        return self._arranged(dropping)[1][effect].labels

    @property
    def absorber(self) -> DummyAbsorber:
        layout, effects, largest_fe = self._arranged(self._dropping)
        return DummyAbsorber(effects, largest_fe, layout.move(self._weights))

    def project(self, pieces: Pieces, columns: PieceColumns, structure: Structure) -> Projection:
        absorber = self.absorber if self._effects else None
        weights = self._weights if absorber is None else absorber.weights
        assert weights is not None
        sums, whole = pieces.reduce(partial(_cell_sums, columns, len(weights)))
        before = whole.diagonal(), sums.sum(axis=0), float(weights.sum())
        if absorber is None:
            return Projection(columns, whole, *before, partial(_series, [], []))
        means = sums / weights[:, None]
        left = means.copy()
        tables, _ = absorber.absorb(left)
        residuals = partial(_less_fitted, columns, means - left)
        gram = whole - sums.T @ means + weigh_and_gram(left, weights)
        if (gram.diagonal() < 0.05 * whole.diagonal()).any():  # the difference has lost digits
            gram = pieces.reduce(lambda piece: weigh_and_gram(residuals(piece), piece.placement.weights))
        return Projection(residuals, (gram + gram.T) / 2, *before, partial(_series, absorber.effects, tables))

    def unidentified_change(self, pieces: Pieces) -> list[Any]:
        if not self._effects:
            return []
        absorber = self.absorber
        return [pd.Series(c, e.labels) for c, e in zip(absorber.unidentified_change(), absorber.effects, strict=True)]

    def basis(
        self, pieces: Spread, nested: Sequence[int], free: Sequence[int]
    ) -> tuple[int, Callable[[Piece], DummyBasis]]:
        layout, effects, _ = self._arranged(self._dropping)
        partialled, others = ([effects[index] for index in chosen] for chosen in (nested, free))
        of_cells = dummy_basis(partialled, others, layout.move(self._weights), layout.rows)
        return of_cells.width, partial(_row_basis, of_cells)

    def leverage(self, pieces: Spread) -> Callable[[Piece], Array] | None:
        per_weight = np.zeros(1)
        if self._effects:
            absorber = self.absorber
            if (inverse := invert(absorber.tabs)) is None:
                return None
            per_weight = exact_leverage(absorber.tabs, inverse) / absorber.weights
        return lambda piece: per_weight[piece.placement.groups] * row_weights(piece.placement)
