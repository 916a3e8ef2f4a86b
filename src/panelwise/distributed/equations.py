"""The effects' equations as a sum over partitions, for the same solver that runs in memory."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import scipy

from panelwise.absorb.crosstabs import Crosstabs
from panelwise.absorb.layout import first_rows
from panelwise.absorb.solver import Solver
from panelwise.design.factors import count_codes
from panelwise.distributed.shards import Piece
from panelwise.distributed.spread import Spread
from panelwise.runtime.jit import Array
from panelwise.runtime.threads import add_up


def crosstabs(sizes: Mapping[int, int], piece: Piece) -> Crosstabs:
    """`sizes` gives the levels of the effects to stack, by their number."""
    placement = piece.placement
    codes, offset = np.empty((len(sizes), placement.layout.rows), np.int32), 0
    for row, (effect, size) in zip(codes, sizes.items(), strict=True):
        np.add(placement.codes[effect], offset, out=row)
        offset += size
    starts = first_rows(count_codes(placement.groups, int(placement.groups[-1]) + 1))
    return Crosstabs(starts, codes, list(sizes.values()), placement.weights)


def _merge_links(parts: Sequence[tuple[Any, Any]]) -> tuple[Any, Any]:
    return add_up(pairs for pairs, _ in parts), scipy.sparse.vstack([stars for _, stars in parts], format="csr")


class SummedEquations:
    def __init__(self, pieces: Spread, sizes: Mapping[int, int]) -> None:
        self.sizes, self._tabs = tuple(sizes.values()), pieces.map(partial(crosstabs, sizes))
        self.level_weights, self._cost, self._rows = np.empty(0), 0.0, 0
        if sizes:
            self.level_weights, self._cost, self._rows = self._tabs.reduce(
                lambda t: (t.level_weights, t.dense_cost(), t.codes.shape[1])
            )

    def solver(self) -> Solver | None:
        return Solver(self, self._rows) if self.sizes else None

    def dense_cost(self) -> float:
        return self._cost

    def product_cost(self, n_large: int) -> float:
        return 0

    def border(self, n_large: int) -> Array:
        return self._tabs.reduce(lambda tabs: tabs.border(n_large))

    def block(self, n_large: int) -> Array:
        return self._tabs.reduce(lambda tabs: tabs.block(n_large))

    def diagonal(self, n_large: int) -> Array:
        # The solver asks for this before it iterates, and the iterations then need only the movers' cells.
        self._cells = self._tabs.map(lambda tabs: tabs.cells(n_large)).persist()
        return self._cells.reduce(lambda cells: cells.diagonal[:, 1])

    def multiply(self, n_large: int, x: Array) -> Array:
        return self._cells.reduce(lambda cells: cells.multiply(x))

    def links(self, n_large: int, effect: int) -> tuple[Any, Any]:
        return self._cells.reduce(lambda cells: cells.links(effect), _merge_links)

    def is_graph(self, effect: int) -> bool:
        return True

    def is_laplacian(self, n_large: int) -> bool:
        return n_large == 1

    def explicit(self, n_large: int) -> Any:
        """The driver holds only a few rows per level, so S is not gathered."""
        return None

    def pair_links(self, n_large: int) -> Any:
        return self._cells.reduce(lambda cells: cells.crossed())
