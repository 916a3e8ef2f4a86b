"""Dask's shuffles deliver a partition's rows in another order each time. Passes must agree on one."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from panelwise.runtime.jit import Array


def has_shuffle(frame: Any) -> bool:
    """Whether computing it takes one, as after `set_index`, `sort_values` or a large `merge`."""
    steps = {type(step).__name__ for step in frame.expr.lower_completely().walk()}
    return any("Shuffle" in step or "P2P" in step for step in steps)


def fixed_order(columns: Sequence[str], frame: pd.DataFrame) -> Array:
    """An order that the values alone decide. Rows that tie are alike to a model of these columns.

    Floats are compared and not hashed, as the last bits of a sum after a shuffle vary too.
    """
    keys = [
        column.to_numpy(float, na_value=np.nan)
        if column.dtype.kind == "f"
        else pd.util.hash_pandas_object(column, index=False).to_numpy()
        for _, column in frame[list(columns)].items()
    ]
    return np.lexsort(keys[::-1])


def in_fixed_order(columns: Sequence[str], frame: pd.DataFrame) -> pd.DataFrame:
    return frame.take(fixed_order(columns, frame))
