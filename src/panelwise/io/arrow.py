"""Arrow columns as a pandas frame."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

_EXACT_IN_FLOAT = 2**53


def _plain_dictionary(column: Any) -> Any:
    text = pa.large_string() if pa.types.is_string_view(column.type.value_type) else column.type.value_type
    return column.cast(pa.dictionary(pa.int32(), text, column.type.ordered))


def in_sorted_order(column: Any) -> Any:
    """A dictionary column with its labels sorted."""
    column = _plain_dictionary(column)
    column = column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    order = pc.sort_indices(column.dictionary)
    rank = pc.sort_indices(order).cast(pa.int32())
    return pa.DictionaryArray.from_arrays(rank.take(column.indices), column.dictionary.take(order))


def _to_series(column: Any) -> pd.Series:
    if pa.types.is_dictionary(column.type):
        column = _plain_dictionary(column)
    elif pa.types.is_float16(column.type):
        return column.to_pandas().astype(float)
    elif pa.types.is_string_view(column.type):
        column = column.cast(pa.large_string())
    elif pa.types.is_integer(column.type) and 0 < column.null_count < len(column):
        bounds = pc.min_max(column).as_py()
        if max(bounds["max"], -bounds["min"]) >= _EXACT_IN_FLOAT:  # as floats, such ids would merge
            nullable = pd.UInt64Dtype() if pa.types.is_unsigned_integer(column.type) else pd.Int64Dtype()
            return column.to_pandas(types_mapper=lambda _: nullable)
    return column.to_pandas()


def to_pandas(columns: Mapping[str, Any]) -> pd.DataFrame:
    return pd.DataFrame({name: _to_series(column) for name, column in columns.items()}, copy=False)
