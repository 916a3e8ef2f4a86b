"""A table that later edits do not reach, even where its columns share memory with the user's own arrays."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
import xxhash

from panelwise.design.frames import Columns, Table, arrow_buffers
from panelwise.errors import PanelwiseError
from panelwise.runtime.jit import Array
from panelwise.runtime.threads import each

_MOST_COPIED_BYTES = 4 << 20
_MOST_STRIDED = 4096
"""A column of a matrix is checked by way of the whole matrix, unless it is a still smaller part of it."""


def _memory(values: Any) -> list[Array]:
    """The arrays that hold a column's values. A column from Arrow is a list of those already."""
    if isinstance(values, list):
        return values
    if isinstance(values, np.ndarray):
        whole = values.base if isinstance(values.base, np.ndarray) else values
        is_part = not values.flags.c_contiguous and whole.flags.forc
        return [whole if is_part and whole.size <= _MOST_STRIDED * values.size else values]
    if isinstance(values, pd.Categorical):
        return [values.codes]
    if isinstance(values, pd.arrays.DatetimeArray | pd.arrays.TimedeltaArray | pd.arrays.PeriodArray):
        return _memory(values.view("i8"))
    if isinstance(values, pd.arrays.IntegerArray | pd.arrays.FloatingArray | pd.arrays.BooleanArray):
        return [values.to_numpy(values.dtype.numpy_dtype, na_value=0), values.isna()]
    if isinstance(values, pd.arrays.ArrowExtensionArray):
        return arrow_buffers(values.__arrow_array__())
    return (
        [np.asarray(values)]
        if isinstance(values, pd.arrays.StringArray)
        else [pd.util.hash_array(np.asarray(values, object))]
    )


def checksum(values: Array) -> int:
    """XXH3, which is as quick as reading the memory. Python's objects are known by their addresses."""
    flat = values.ravel(order="K")
    return xxhash.xxh3_64_intdigest(flat.tobytes() if flat.dtype == object else flat.view(np.uint8).data)


class Snapshot(Table):
    """Copying every column would cost more than a fit. So past a few megabytes an edit is noticed, and refused."""

    def __init__(self, table: Table) -> None:
        self._table, self.columns, self.files = table, table.columns, table.files
        self.cautions = table.cautions
        self._copies: dict[str, Any] = {}
        self._watched: dict[str, Any] = {}
        room = _MOST_COPIED_BYTES
        # Ids are what a result is likeliest to ask for later, and they are seldom floats.
        for name, values in sorted(table.shared_arrays().items(), key=lambda item: _is_float(item[1])):
            if not isinstance(values, list) and (room := room - values.nbytes) >= 0:
                self._copies[name] = values.copy()
            else:
                self._watched[name] = values
        self._checksums, self._is_fresh = self._found(self._watched), True
        self._edited: set[str] = set()

    def _found(self, names: Collection[str]) -> dict[str, list[int]]:
        memory = {name: _memory(self._watched[name]) for name in names}
        distinct = {id(part): part for parts in memory.values() for part in parts}
        sums = each(checksum, distinct.values(), sum(part.size for part in distinct.values()) // 16)
        known = dict(zip(distinct, sums, strict=True))
        return {name: [known[id(part)] for part in parts] for name, parts in memory.items()}

    def _changed(self, names: Collection[str]) -> set[str]:
        return {
            name for name, sums in self._found(self._watched.keys() & names).items() if sums != self._checksums[name]
        }

    def __getstate__(self) -> dict[str, Any]:
        """A pickle has columns of its own, which nobody can edit."""
        return vars(self) | {"_watched": {}, "_edited": self._edited | self._changed(self._watched)}

    def _fetch(self, names: list[str], ids: Collection[str]) -> Columns:
        if edited := set() if self._is_fresh else self._changed(names) | self._edited & set(names):
            raise PanelwiseError(
                f"Column {min(edited)!r}, or an array that it is part of, has been edited since the fit. Fit the model "
                "again."
            )
        found, self._is_fresh = self._table.fetch(names, ids), False
        found.arrays.update({name: self._copies[name] for name in self._copies.keys() & names})
        return found

    def glimpse(self) -> pd.DataFrame:
        return self._table.glimpse()

    def name_row(self, position: int, index: pd.Index) -> str:
        return self._table.name_row(position, index)


def _is_float(values: Any) -> bool:
    return isinstance(values, list) or values.dtype.kind == "f"


def snapshot(table: Table) -> Table:
    return table if isinstance(table, Snapshot) or table.files else Snapshot(table)
