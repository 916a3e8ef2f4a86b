"""CSV and its relatives. Arrow splits the text; `cells` decides what it means."""

import csv
import io
import re
from collections.abc import Collection, Iterator, Sequence
from functools import reduce
from itertools import islice
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from panelwise.errors import PanelwiseError
from panelwise.io.arrow import to_pandas
from panelwise.io.cells import CellReader, drop_blank_columns, roughly_typed
from panelwise.io.encoding import to_utf8
from panelwise.io.header import column_names, filled, find_header, usual_length
from panelwise.io.options import ReadOptions
from panelwise.runtime.threads import each

_SAMPLE_BYTES = 1 << 20
_SAMPLE_ROWS = 300
_END = "\ue000end of file"


def _records(name: str, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each record with the number of its last line."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            yield reader.line_num, row
    except csv.Error:
        raise PanelwiseError(f"{name} has a quote that is never closed, before line {reader.line_num}.") from None


def _stated_delimiter(sep: str) -> str:
    delimiter = {"tab": "\t", r"\t": "\t", "space": " "}.get(sep, sep)
    if len(delimiter.encode()) != 1 or delimiter in '"\r\n':
        raise PanelwiseError(f"The separator must be one plain character, or 'tab'; got {sep!r}.")
    return delimiter


def _guess_delimiter(name: str, sample: str) -> str:
    def score(delimiter: str) -> tuple[bool, int, bool, int]:
        try:
            rows = [row for _, row in islice(_records(name, sample, delimiter), _SAMPLE_ROWS) if filled(row)]
        except PanelwiseError:
            return False, 0, False, 0
        length = usual_length(rows)
        named = any(len(row) > 1 and not any(re.search(r"^\W*\d|[;\t]", cell) for cell in row) for row in rows[:20])
        return length > 1, named * len(rows) + sum(len(row) == length for row in rows), named, length

    best = max(",;\t|", key=score)
    return best if score(best)[0] else " " if score(" ")[0] and score(" ")[2] else ","


class DelimitedFile:
    def __init__(self, name: str, data: bytes, options: ReadOptions) -> None:
        self._name, self._options = name, options
        data = to_utf8(name, data, options)
        sample = data[:_SAMPLE_BYTES].decode(errors="ignore")
        if sample.lstrip()[:15].lower().startswith(("<!doctype", "<html", "<?xml", '{"', "[{")):
            raise PanelwiseError(f"{name} is mislabelled: it holds a web page, XML or JSON, and not a table.")
        declared = re.match(r'"?sep=(.)"?\s*[\r\n]', sample, re.IGNORECASE)
        self._delimiter = (
            _stated_delimiter(options.sep)
            if options.sep
            else declared[1]
            if declared
            else _guess_delimiter(name, sample)
        )
        if not options.sep and self._delimiter != ",":
            routine = self._delimiter == "\t" and ".csv" not in name.lower()
            options.guessed(f"Read {name} with {self._delimiter!r} between the columns", "sep", routine)
        records = list(islice(_records(name, sample, self._delimiter), _SAMPLE_ROWS + (options.skip or 0)))
        rows = [[] if declared and at == 0 else row for at, (_, row) in enumerate(records)]
        header = find_header(name, rows, options)
        self.columns, self._header_lines = column_names(name, rows[header]), records[header][0]
        ends = islice(re.finditer(rb"\r\n|\r|\n", data[:_SAMPLE_BYTES]), self._header_lines - 1, None)
        self._data, self._start = data, next((end.end() for end in ends), len(data))
        self._spaced_quotes = (
            self._delimiter == " " or re.search(rf'(?m)(^|{re.escape(self._delimiter)}) +"', sample) is not None
        )
        body = rows[header + 1 : len(rows) - (len(data) > _SAMPLE_BYTES)]
        self._cells = CellReader(name, options, (cell for row in body for cell in row), self._delimiter)

    def _tidied(self) -> bytes:
        """The rows as regular CSV, or an error that names the line at fault."""
        out, width = io.StringIO(), len(self.columns)
        writer, first, short = csv.writer(out, delimiter=self._delimiter), self._header_lines + 1, None
        for last, row in _records(self._name, self._data[self._start :].decode() + "\n" + _END, self._delimiter):
            if row and row[-1].endswith(_END) and row != [_END]:
                raise PanelwiseError(f"{self._name} has a quote in line {first} that is never closed. Is it truncated?")
            if short and filled(row):
                cause = "is truncated" if row == [_END] else "has ragged rows"
                raise PanelwiseError(f"{self._name} {cause}: {short}, but the header has {width}.")
            if filled(row) and row != [_END]:
                if filled(row[width:]):
                    raise PanelwiseError(
                        f"{self._name} has ragged rows: line {first} has {len(row)} fields, but the header has {width}."
                    )
                if len(row) < width and not all(name.startswith("Unnamed: ") for name in self.columns[len(row) :]):
                    short = f"line {first} has {len(row)} field{'s' * (len(row) > 1)}"
                writer.writerow((row + [""] * width)[:width])
            first = self._header_lines + last + 1
        return out.getvalue().encode()

    def _split(self, body: Any, names: Sequence[str], quoted: bool) -> Any:
        return pyarrow.csv.read_csv(
            pa.BufferReader(body),
            pyarrow.csv.ReadOptions(column_names=self.columns, block_size=1 << 22),
            pyarrow.csv.ParseOptions(delimiter=self._delimiter, newlines_in_values=quoted),
            pyarrow.csv.ConvertOptions(
                include_columns=names,
                column_types=dict.fromkeys(names, pa.string()),
                null_values=[""],
                strings_can_be_null=True,
                check_utf8=False,
            ),
        )

    def _text_columns(self, names: Sequence[str]) -> Any:
        quotes = self._data.count(b'"', self._start) if self._data.find(b'"', self._start) >= 0 else 0
        if quotes % 2 == 0 and not self._spaced_quotes:
            try:
                table = self._split(pa.py_buffer(self._data)[self._start :], names, quotes > 0)
                if quotes:
                    self._check_no_rows_swallowed(table)
                return table
            except pa.ArrowInvalid:
                pass
        if not (tidied := self._tidied()):
            raise PanelwiseError(f"{self._name} has a header but no rows.")
        return self._split(tidied, names, True)

    def _check_no_rows_swallowed(self, table: Any) -> None:
        """Two stray quotes make one cell of all the lines between them, and nothing else shows it."""
        if self._data.count(b"\n", self._start) > len(table):
            for last, row in _records(self._name, self._data[self._start :].decode(), self._delimiter):
                inner = [line for cell in row if "\n" in cell for line in cell.splitlines()[1:]]
                if (
                    inner
                    and len(self.columns) > 2
                    and all(line.count(self._delimiter) == len(self.columns) - 1 for line in inner)
                ):
                    line = self._header_lines + last - len(inner)
                    raise PanelwiseError(
                        f"{self._name} has a stray quote in line {line}, which swallows the rows after it."
                    )

    def head(self, rows: int) -> pd.DataFrame:
        text = self._data[self._start : self._start + 4 * _SAMPLE_BYTES].decode(errors="ignore").rpartition("\n")[0]
        return roughly_typed(
            [row for _, row in islice(_records(self._name, text, self._delimiter), rows)], self.columns
        )

    def read(self, names: Sequence[str] | None, ids: Collection[str]) -> pd.DataFrame:
        wanted = list(self.columns if names is None else names)
        table = self._text_columns(wanted)
        if _blank_rows(table) is not None:  # whether a row is blank depends on the other columns too
            whole = table if names is None else self._text_columns(self.columns)
            table = table if (blank := _blank_rows(whole)) is None else table.filter(pc.invert(blank))
        if not len(table):
            raise PanelwiseError(f"{self._name} has a header but no rows.")
        typed = each(lambda name: self._cells.convert(name, table[name], name in ids), wanted, len(table))
        self._cells.announce()
        return to_pandas(drop_blank_columns(dict(zip(wanted, typed, strict=True)), names))


def _blank_rows(table: Any) -> Any:
    """Which rows have only empty cells, or None if none has."""

    def blank(column: Any) -> Any:
        return pc.fill_null(pc.utf8_is_space(column), True)

    if not all(pc.any(blank(column)).as_py() for column in table.columns):
        return None
    rows = reduce(pc.and_, map(blank, table.columns))
    return rows if pc.any(rows).as_py() else None
