"""A table's content, whatever its format."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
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
        cut = re.match(r"[(\[{<]*−?[\d,]*(NaN)?", self.text)
        assert cut is not None
        return self.text[: cut.end()], self.text[cut.end() :]


class Row(NamedTuple):
    label: str
    cells: Sequence[Cell]
    """None at all for the heading of a panel."""


Spans = list[tuple[str, int]]


def _spans(texts: Iterable[tuple[str, ...]]) -> Spans:
    return [(text[-1], len(list(same))) for text, same in groupby(texts)]


@dataclass(frozen=True)
class Sheet:
    groups: Sequence[str]
    outcomes: Sequence[str]
    heads: Sequence[str]
    sections: Sequence[Sequence[Row]]
    notes: Sequence[Cell]
    """Each with the mark that leads to it, if any."""
    caption: str | None
    label: str | None

    @property
    def rows(self) -> list[Row]:
        """Those with cells."""
        return [row for section in self.sections for row in section if row.cells]

    @property
    def headings(self) -> list[Spans]:
        """The lines above the columns' own heads: each text, and how many neighbouring columns it covers."""
        lines = [_spans(zip(self.groups, strict=True)), _spans(zip(self.groups, self.outcomes, strict=True))]
        return [line for line in lines if any(text for text, _ in line)]

    def with_texts(self, change: Callable[[str], str]) -> "Sheet":
        def cells(own: Sequence[Cell]) -> list[Cell]:
            return [cell._replace(text=change(cell.text)) for cell in own]

        sections = [[Row(change(row.label), cells(row.cells)) for row in section] for section in self.sections]
        groups, outcomes, heads = (list(map(change, line)) for line in (self.groups, self.outcomes, self.heads))
        return Sheet(
            groups, outcomes, heads, sections, cells(self.notes), self.caption and change(self.caption), self.label
        )

    def side_by_side(self, count: int) -> list["Sheet"]:
        """The columns in so many parts, each with the rows in which it has an entry. The last has the notes."""
        parts = []
        for columns in np.array_split(np.arange(len(self.heads)), count):
            span = slice(columns[0], columns[-1] + 1)
            sections = [[Row(row.label, row.cells[span]) for row in section] for section in self.sections]
            sections = [
                [row for row in section if not row.cells or any(cell.text for cell in row.cells)]
                for section in sections
            ]
            own = {"groups": self.groups[span], "outcomes": self.outcomes[span], "heads": self.heads[span]}
            parts.append(replace(self, **own, sections=list(filter(None, sections)), notes=()))  # type: ignore[arg-type]
        return [*parts[:-1], replace(parts[-1], notes=self.notes)] if count > 1 else [self]

    def pages(self, room: float, height: Callable[[Sequence[Row]], float], of_notes: float) -> list["Sheet"]:
        """Parts of at most this many lines. An estimate stays with its error, and a heading with its rows."""
        blocks: list[tuple[int, list[Row]]] = []
        for number, section in enumerate(self.sections):
            for row in section:
                if blocks and blocks[-1][0] == number and (not row.label or not blocks[-1][1][-1].cells):
                    blocks[-1][1].append(row)
                else:
                    blocks.append((number, [row]))
        heights = [height(rows) for _, rows in blocks]
        heights[-1:] = [sum(heights[-1:]) + min(of_notes, room / 2)]
        even = min(sum(heights) / np.ceil(sum(heights) / room) + 2, room)
        pages: list[dict[int, list[Row]]] = [{}]
        used = 0.0
        for (number, rows), own in zip(blocks, heights, strict=False):
            if used and used + own > (room if used + own >= sum(heights) - 1e-9 or number == blocks[-1][0] else even):
                pages.append({})
                used = 0
            pages[-1].setdefault(number, []).extend(rows)
            used += own
        parts = [replace(self, sections=list(page.values()), notes=()) for page in pages]
        return [*parts[:-1], replace(parts[-1], notes=self.notes)]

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


def probability_shown(pvalue: float, floor: float = 0.0) -> str:
    least = max(np.ceil(1000 * floor) / 1000, 0.001)
    return f"<{least:.3f}" if pvalue < max(floor, 0.001) else shown(pvalue, ".3f")


def label_spans(rows: Sequence[Row]) -> list[int]:
    """For each row, how many its label may cover: its own and the unlabelled ones below. Those get zero."""
    spans = [1] * len(rows)
    for at in range(len(rows) - 1, 0, -1):
        if not rows[at].label and rows[at - 1].cells:
            spans[at - 1], spans[at] = spans[at] + 1, 0
    return spans
