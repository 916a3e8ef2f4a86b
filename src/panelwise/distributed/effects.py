"""What a regression on Dask asks of its fixed effects, however the rows are spread."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from panelwise.absorb.basis import DummyBasis
from panelwise.design.names import Grouping
from panelwise.distributed.shards import Piece, Pieces, Placement, Shard
from panelwise.distributed.spread import Spread
from panelwise.runtime.jit import Array

PieceColumns = Callable[[Piece], Array]
"""A fresh matrix for a piece, rows in the kernels' order."""


class Projection(NamedTuple):
    residuals: PieceColumns
    """Recomputed in each pass: that is cheaper than a second copy of the data."""
    gram: Array
    """The weighted cross-product of the residuals."""
    squares: Array
    sums: Array
    weight: float
    values: Callable[[Array], list[Any]]
    """Each effect's values for a mix of the columns: a Series, or a `Spread` of them."""


class Structure(Protocol):
    levels: tuple[int, ...]

    def components(self, a: int, b: int) -> int: ...
    def _added_rank(self, first: Sequence[int], rest: Sequence[int]) -> int: ...


class Effects(Protocol):
    rounds: tuple[int, ...]
    local: Grouping | None
    """The effect whose levels each lie within one partition."""

    def placements(self, shards: Spread, dropping: bool) -> Spread: ...
    def structure(self, pieces: Spread, dropping: bool) -> Structure: ...
    def labels(self, effect: int, dropping: bool) -> pd.Index: ...
    def project(self, pieces: Pieces, columns: PieceColumns, structure: Structure) -> Projection: ...
    def unidentified_change(self, pieces: Pieces) -> list[Any]: ...

    def basis(
        self, pieces: Spread, nested: Sequence[int], free: Sequence[int]
    ) -> tuple[int, Callable[[Piece], DummyBasis]] | None:
        """The width and each piece's rows of `dummy_basis`; None where that cannot be had."""

    def leverage(self, pieces: Spread) -> Callable[[Piece], Array] | None:
        """The effects' part of each row's leverage; None past the size limit."""


def if_any_rows(shard: Shard) -> Shard | None:
    return shard if shard.rows else None


def row_weights(placement: Placement) -> Array:
    return np.ones(placement.layout.rows) if placement.weights is None else placement.weights
