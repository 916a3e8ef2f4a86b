"""The model's columns before they are laid side by side. Dummies stay as one code a row."""

from bisect import bisect
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from panelwise.runtime.jit import Array


class Dummies(NamedTuple):
    """`width` columns, of which each row has at most one that is not zero."""

    column: Array
    """By row, which one; -1 for none."""
    width: int
    value: Array | None = None
    """By row, what it holds, if not one."""


Part = Array | Dummies


def width_of(part: Part) -> int:
    return part.width if isinstance(part, Dummies) else 1


def offsets_of(parts: Sequence[Part]) -> list[int]:
    """Each part's first column, and the width of them all."""
    return [0, *accumulate(map(width_of, parts))]


class ColumnSet:
    """Each part covers either the `rows` that are used or, to save a copy, all that `keep` ranges over."""

    def __init__(self, parts: Sequence[Part], rows: int, keep: Array | None = None) -> None:
        self.parts, self.rows, self.keep = list(parts), rows, keep
        self.offsets = offsets_of(parts)
        self.width = self.offsets[-1]

    def locate(self, column: int) -> tuple[Part, int]:
        at = bisect(self.offsets, column) - 1
        return self.parts[at], column - self.offsets[at]

    def __getitem__(self, column: int) -> Array:
        """One column, over the rows used."""
        part, within = self.locate(column % self.width)
        if isinstance(part, Dummies):
            return (part.column == within) * (1.0 if part.value is None else part.value)
        return part if len(part) == self.rows else part[self.keep]

    def times(self, combination: Array) -> Array:
        total = np.zeros(self.rows)
        for part, low, high in zip(self.parts, self.offsets, self.offsets[1:], strict=False):
            if isinstance(part, Dummies):
                total += np.append(combination[low:high], 0)[part.column] * (1.0 if part.value is None else part.value)
            elif combination[low]:
                total += self[low] * combination[low]
        return total

    @cached_property
    def _probed(self) -> Array:
        """A few of the rows used, numbered among all."""
        assert self.keep is not None
        spaced = np.arange(0, len(self.keep), max(len(self.keep) // 64, 1))
        return (
            spaced[self.keep[spaced]]
            if self.keep[spaced].sum() > 8
            else np.flatnonzero(self.keep)[:: max(self.rows // 64, 1)]
        )

    def typical_values(self, has_constant: bool, constant_is_first: bool) -> Array:
        """A value near the middle of each column, to subtract where a constant or an effect takes it up."""
        shift = np.zeros(self.width)
        for part, column in zip(self.parts, self.offsets, strict=False) if has_constant else ():
            if not isinstance(part, Dummies):
                probe = part[:: max(self.rows // 64, 1)].copy() if len(part) == self.rows else part[self._probed]
                probe.sort()
                shift[column] = probe[len(probe) // 2]
        shift[: int(constant_is_first)] = 0
        return shift
