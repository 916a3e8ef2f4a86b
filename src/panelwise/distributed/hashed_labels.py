"""Ids across partitions, each of which codes them in its own way."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from panelwise.runtime.jit import Array

_SKETCH = 2_048


def hashes(labels: pd.Index) -> Array:
    """The same in every partition, though one holds 7 where another, with a missing value, holds 7.0."""
    if isinstance(labels, pd.MultiIndex):
        return joint_hashes(zip(labels.levels, labels.codes, strict=True))
    if labels.dtype.kind in "biuf":
        values = labels.to_numpy(float, na_value=np.nan) + 0.0
        bits, is_huge = values.view(np.uint64), np.abs(values) >= 2**53
        if labels.dtype.kind in "iu" and is_huge.any():  # as floats, such ids would merge
            bits[is_huge] = labels[is_huge].to_numpy(f"{labels.dtype.kind}8").view(np.uint64)
        return pd.util.hash_array(bits)
    if labels.dtype.kind == "M":
        return pd.util.hash_array(pd.DatetimeIndex(labels).as_unit("us").asi8)
    return pd.util.hash_array(labels.astype(str).to_numpy(object), categorize=False)


def joint_hashes(columns: Iterable[tuple[pd.Index, Array]]) -> Array:
    """A hash per row of several columns, each given as labels and codes."""
    total: Any = np.uint64(0)
    for labels, codes in columns:
        total = pd.util.hash_array(total ^ hashes(labels)[codes])
    return total


def smallest_hashes(parts: Sequence[Array]) -> Array:
    """A sketch from which `distinct` estimates a count."""
    values = np.concatenate(parts)
    if len(values) > 16 * _SKETCH:
        values = np.partition(values, 16 * _SKETCH)[: 16 * _SKETCH]
    return np.unique(values)[:_SKETCH]


def distinct(sketch: Array) -> float:
    return len(sketch) if len(sketch) < _SKETCH else (_SKETCH - 1) * 2.0**64 / float(sketch[-1])


def add_by_label(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Sum tables that are indexed by labels; the result is sorted by them."""
    stacked = pd.concat(tables)
    if stacked.index.dtype.kind in "iu" and stacked.index.is_unique:  # A sort is many times as quick as a sum by group.
        return stacked.sort_index()
    return stacked.groupby(level=list(range(stacked.index.nlevels)), sort=True, dropna=False).sum()


def add_each(parts: Sequence[list[pd.DataFrame]]) -> list[pd.DataFrame]:
    """The same, where each partition gives several tables."""
    return [add_by_label(same) for same in zip(*parts, strict=True)]
