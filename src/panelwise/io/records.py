"""Text as records of cells. Every line belongs to exactly one record."""

import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

_LINE = re.compile(r"[^\r\n]*(?:\r\n|\r|\n)|[^\r\n]+")
RULE = re.compile(r"[ \t+|]*[-=][-= \t+|]{4,}")


class Quoted(str):
    """A cell that stood in quotes."""


class Record(NamedTuple):
    first: int
    last: int
    """The numbers of its lines."""
    cells: list[str]
    is_open: bool = False
    """A quote was never closed."""
    is_malformed: bool = False
    """Text follows a closing quote."""


def split_lines(text: str) -> list[str]:
    """With their ends. `str.splitlines` would also break at form feeds and the like."""
    return _LINE.findall(text)


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    in_runs: bool = False
    """Any run of spaces is one delimiter."""
    has_quotes: bool = True
    has_backslashes: bool = False
    """A quote within quotes follows a backslash, as R writes it."""
    cuts: tuple[int, ...] = ()
    """Where the columns of fixed-width text start."""

    @cached_property
    def _field(self) -> re.Pattern[str]:
        mark = re.escape(self.delimiter)
        padding = "" if self.delimiter == " " and not self.in_runs else " *+"
        inside = r'(?:[^"\\]++|\\"?|"")*+' if self.has_backslashes else r'(?:[^"]++|"")*+'
        return re.compile(rf'(?:{padding}"({inside})("?))?([^{mark}\r\n]*+)({mark}{"+" * self.in_runs})?')

    def plain_cells(self, line: str) -> list[str]:
        line = line.rstrip("\r\n")
        if self.cuts:
            return [line[low:high] for low, high in zip(self.cuts, (*self.cuts[1:], None), strict=True)]
        return line.split() if self.in_runs else line.split(self.delimiter)

    def _cells(self, text: str) -> tuple[list[str], bool, bool]:
        text, cells, at, is_malformed = text.strip() if self.in_runs else text, list[str](), 0, False
        while field := self._field.match(text, at):
            inside, closing, rest, delimiter = field.groups()
            if inside is None:
                cells.append(rest)
            else:
                inside = inside.replace('\\"', '"') if self.has_backslashes else inside.replace('""', '"')
                cells.append(Quoted(inside + rest))
                is_malformed |= bool(rest.strip())
                if not closing:
                    return cells, True, is_malformed
            if not delimiter:
                break
            at = field.end()
        return cells, False, is_malformed

    def alone(self, line: str) -> list[str]:
        """A line's cells if it were a record by itself, in which a quote without a partner is just a letter."""
        cells, is_open, is_malformed = self._cells(line)
        return self.plain_cells(line) if is_open or is_malformed else cells

    def records(self, lines: Sequence[str], first: int = 1, at: int = 0) -> Iterator[Record]:
        """From `lines[at]` on. `first` is the number of `lines[0]`."""
        while at < len(lines):
            start, line = at, lines[at]
            if not self.has_quotes or '"' not in line:
                yield Record(first + at, first + at, self.plain_cells(line))
            else:
                found = self._cells(line)
                is_open = found[1]
                while is_open and at + 1 < len(lines):
                    at += 1
                    is_open = '"' not in lines[at] or self._cells('"' + lines[at])[1]
                yield Record(
                    first + start, first + at, *(found if at == start else self._cells("".join(lines[start : at + 1])))
                )
            at += 1


def filled(row: Iterable[str]) -> list[str]:
    return [cell.strip() for cell in row if cell.strip()]
