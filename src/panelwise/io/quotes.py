"""Two stray quotes make one cell of all the lines between them. This tells that from a cell with line breaks."""

from collections.abc import Sequence

from panelwise.advice import reading_option
from panelwise.errors import PanelwiseError
from panelwise.io.header import is_number
from panelwise.io.options import ReadOptions
from panelwise.io.records import Dialect, Record


class QuoteCheck:
    def __init__(
        self, name: str, dialect: Dialect, rows: Sequence[Sequence[str]], width: int, options: ReadOptions
    ) -> None:
        """`rows` are a sample, which shows the columns that hold numbers."""
        self._name, self._dialect, self._width, self._options = name, dialect, width, options
        whole = [row for row in rows[:50] if len(row) == width]
        self._numbers = [at for at in range(width) if 2 * sum(is_number(row[at].strip()) for row in whole) > len(whole)]
        self._advice = f"If quotes are just letters in this file, give {reading_option('quote', 'none')}."
        self._is_doubted = False

    def check(self, record: Record, lines: Sequence[str]) -> None:
        """`lines` are those of the record."""
        if record.is_open:
            raise PanelwiseError(
                f"{self._name} has a quote in line {record.first} that is never closed. Is it truncated? {self._advice}"
            )
        if self._options.quote is not None:
            return
        rows = [self._dialect.alone(line) for line in lines if line.strip()]
        whole = [row for row in rows if len(row) == self._width]
        typed = [row for row in whole if any(is_number(row[at].strip()) for at in self._numbers)]
        are_rows = len(rows) > 1 and len(whole) > 0.8 * len(rows)
        if record.is_malformed or (are_rows and self._width > 2 and len(typed) > 0.8 * len(rows)):
            raise PanelwiseError(
                f"{self._name} has a stray quote in line {record.first}, which swallows the rows up to line "
                f"{record.last}. {self._advice}"
            )
        if are_rows and not self._is_doubted:
            self._is_doubted = True
            what = f"Read lines {record.first} to {record.last} of {self._name} as one row, since quotes join them"
            self._options.guessed(what, "quote")
