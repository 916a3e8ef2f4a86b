"""Where each regressor is not zero, kept in little room: which clusters are treated is asked for later."""

from typing import NamedTuple

import numpy as np

from panelwise.design.columns import ColumnSet, Dummies, Part
from panelwise.runtime.jit import Array
from panelwise.runtime.threads import each


class _Marks(NamedTuple):
    rows: int
    is_binary: bool
    bits: Array | None
    column: Array | None
    """For dummies, which one is not zero in each row."""


def _marks(part: Part, keep: Array | None) -> _Marks | None:
    if isinstance(part, Dummies):
        column = part.column if part.value is None else np.where(part.value != 0, part.column, -1)
        is_binary = part.value is None or bool(((part.value == 0) | (part.value == 1)).all())
        return _Marks(len(column), is_binary, None, column.astype(np.int16))
    if part.all() and not (part[0] == 1 and (part == 1).all()):
        return None
    nonzero, others = part != 0, part != 1
    if keep is not None and len(keep) == len(part):
        nonzero &= keep
    return _Marks(len(part), not (nonzero & others).any(), np.packbits(nonzero), None)


class Nonzeros:
    def __init__(self, columns: ColumnSet) -> None:
        self._offsets = columns.offsets
        self._marks = each(lambda part: _marks(part, columns.keep), columns.parts, columns.rows // 8)
        self.has_zeros = np.repeat([marks is not None for marks in self._marks], np.diff(self._offsets))

    def rows(self, column: int, stride: int = 1) -> tuple[Array, int, bool] | None:
        """Those among every `stride`th of how many rows, and whether all are one; None if it is never zero."""
        at = int(np.searchsorted(self._offsets, column, "right")) - 1
        if (marks := self._marks[at]) is None:
            return None
        if marks.bits is not None:
            flags = np.unpackbits(marks.bits, count=marks.rows)[::stride]
        else:
            assert marks.column is not None
            flags = marks.column[::stride] == int(column - self._offsets[at])
        return np.flatnonzero(flags) * stride, marks.rows, marks.is_binary
