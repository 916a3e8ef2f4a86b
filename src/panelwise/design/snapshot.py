"""A table that later edits do not reach, even where its columns share memory with the user's own arrays."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from panelwise.design.frames import Columns, Table
from panelwise.errors import PanelwiseError
from panelwise.runtime.jit import Array
from panelwise.runtime.threads import each

_MOST_COPIED_BYTES = 4 << 20
_RUN = 1024


def checksum(values: Array) -> int:
    """Sums of the bits at each place within a run of rows, so that exchanging rows changes it too."""
    bits = values.view(f"u{values.itemsize}")
    whole = len(bits) // _RUN * _RUN
    sums = bits[:whole].reshape(-1, _RUN).sum(axis=0, dtype=bits.dtype)
    return int(
        np.append(sums, bits[whole:]).astype(np.uint64)
        @ np.arange(1, 2 * (_RUN + len(bits) - whole), 2, dtype=np.uint64)
    )


class Snapshot(Table):
    """Copying every column would cost more than a fit. So past a few megabytes an edit is noticed, and refused."""

    def __init__(self, table: Table) -> None:
        self._table, self.columns, self.files = table, table.columns, table.files
        self.cautions = table.cautions
        self._copies: dict[str, Array] = {}
        room, large = _MOST_COPIED_BYTES, {}
        for name, values in sorted(table.shared_arrays().items(), key=lambda item: item[1].dtype.kind == "f"):
            if (room := room - values.nbytes) >= 0:
                self._copies[name] = values.copy()
            elif values.dtype != object and values.itemsize <= 8:
                large[name] = values
        sums = each(checksum, list(large.values()), max(map(len, large.values()), default=0))
        self._checksums, self._is_fresh = dict(zip(large, sums, strict=True)), True

    def _fetch(self, names: list[str], ids: Collection[str]) -> Columns:
        found = self._table.fetch(names, ids)
        for name in () if self._is_fresh else self._checksums.keys() & names:
            if checksum(np.asarray(found.arrays[name])) != self._checksums[name]:
                raise PanelwiseError(f"Column {name!r} has been edited since the fit. Fit the model again.")
        self._is_fresh = False
        found.arrays.update({name: self._copies[name] for name in self._copies.keys() & names})
        return found

    def glimpse(self) -> pd.DataFrame:
        return self._table.glimpse()

    def name_row(self, position: int, index: pd.Index) -> str:
        return self._table.name_row(position, index)


def snapshot(table: Table) -> Table:
    return table if isinstance(table, Snapshot) or table.files else Snapshot(table)
