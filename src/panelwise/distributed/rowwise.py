"""Row-level results as lazy Dask series, in the partitions and order of the input."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from dask.dataframe.utils import make_meta

from panelwise.distributed.row_order import fixed_order
from panelwise.distributed.shards import Piece, Pieces
from panelwise.distributed.spread import Spread
from panelwise.runtime.jit import Array


def _by_origin(function: Callable[[Piece], Array] | None, piece: Piece) -> pd.DataFrame:
    layout = piece.placement.layout
    origin = piece.shard.origins()[layout.position >= 0]
    values = np.ones(layout.rows) if function is None else layout.restore(function(piece))
    return pd.DataFrame({"partition": origin >> 32, "position": origin & 0xFFFFFFFF, "value": values})


def _in_place(name: str, is_mask: bool, reordered: bool, found: pd.DataFrame, original: pd.DataFrame) -> pd.Series:
    if reordered:
        found = found.assign(position=fixed_order(list(original), original)[found["position"].to_numpy()])
    if is_mask:
        return pd.Series(np.bincount(found["position"], minlength=len(original)) > 0, original.index, name=name)
    found = found.sort_values("position")
    return pd.Series(found["value"].to_numpy(), original.index[found["position"].to_numpy()], name=name)


def lazy_series(
    pieces: Pieces, original: Any, shuffled: bool, reordered: bool, name: str, function: Callable[[Piece], Array] | None
) -> Any:
    """`function` over the rows used; without one, the mask of those rows.

    `original` is any column of the input or, if the pieces were `reordered`, the columns that decided their order.
    """
    empty = pd.DataFrame({"partition": np.empty(0, np.int64), "position": np.empty(0, np.int64), "value": np.empty(0)})
    found = (pieces if function else pieces.ids).map(partial(_by_origin, function)).to_dask(empty)
    count = original.npartitions
    if shuffled:
        found = (
            found.repartition(npartitions=1)
            if count == 1
            else found.set_index("partition", divisions=[*range(count), count])
        )
    meta = pd.Series([], make_meta(original).index, bool if function is None else float, name=name)
    return (
        Spread.of(found).join(Spread.of(original), partial(_in_place, name, function is None, reordered)).to_dask(meta)
    )
