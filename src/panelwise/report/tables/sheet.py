"""A table's content, whatever its format."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np

_SMALLEST, _LARGEST = 1e-5, 1e9


class Cell(NamedTuple):
    text: str = ""
    mark: str = ""
    """Stars and letters, which hang to the right."""
    is_aligned: bool = False
    """On its decimal point; other cells are centred."""

    @property
    def halves(self) -> tuple[str, str]:
        """Up to the decimal point, and from it on."""
        cut = re.match(r"[(\[<]*−?[\d,]*(NaN)?", self.text)
        assert cut is not None
        return self.text[: cut.end()], self.text[cut.end() :]


class Row(NamedTuple):
    label: str
    cells: Sequence[Cell]


@dataclass(frozen=True)
class Sheet:
    outcomes: Sequence[str]
    heads: Sequence[str]
    sections: Sequence[Sequence[Row]]
    notes: Sequence[Cell]
    """Each with the mark that leads to it, if any."""
    caption: str | None
    label: str | None

    @property
    def rows(self) -> list[Row]:
        return [row for section in self.sections for row in section]

    @property
    def spans(self) -> list[tuple[str, int]]:
        """Each outcome, and how many neighbouring models have it."""
        return [(outcome, len(list(same))) for outcome, same in groupby(self.outcomes)]

    def widest(self, column: int) -> tuple[str, str]:
        """The longest halves in a column."""
        halves = [row.cells[column].halves for row in self.rows if row.cells[column].is_aligned]
        left, right = (max(same, key=len) for same in zip(("", ""), *halves, strict=True))
        return left, right


def number_format(pairs: Iterable[tuple[float, float]], significant: int) -> str:
    """From a row's coefficients and errors: so many digits of the larger in each pair, and two of each error."""
    sizes = [[abs(value) for value in pair if np.isfinite(value) and value] for pair in pairs]
    least = min((max(own) for own in sizes if own), default=1.0)
    if not _SMALLEST <= least < _LARGEST:
        return f".{max(significant - 1, 1)}e"
    wanted = max(significant - 1 - int(np.floor(np.log10(least))), 0)
    needed = max((1 - int(np.floor(np.log10(own[1]))) for own in sizes if len(own) > 1), default=0)
    return f",.{np.clip(needed, wanted, wanted + 3)}f"


def unbroken(note: str) -> str:
    """So that a line does not end within "** p < 0.05"."""
    return re.sub(r"\*+ p < [\d.]+", lambda found: found[0].replace(" ", "\u00a0"), note)


def shown(value: float, spec: str) -> str:
    return "NaN" if np.isnan(value) else format(value, "z" + spec).replace("-", "−").replace("inf", "∞")
