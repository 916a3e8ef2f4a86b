"""CSV and its relatives. Arrow splits a regular file, and `records` any other; `cells` decides what the text means.

Each line is the header, a title above it, part of a row, blank, or a note at the end. Nothing else is passed over.
"""

import contextlib
import re
from collections.abc import Collection, Sequence
from functools import reduce
from itertools import chain, islice
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from panelwise.advice import reading_option
from panelwise.cautions import warn
from panelwise.errors import PanelwiseError
from panelwise.io.arrow import to_pandas
from panelwise.io.cells import MISSING, CellReader, drop_blank_columns, roughly_typed
from panelwise.io.dialect import SAMPLE_ROWS, declared_separator, find_dialect
from panelwise.io.encoding import to_utf8
from panelwise.io.header import FOOTER_ROWS, column_names, count_footer, find_header, is_number
from panelwise.io.options import ReadOptions
from panelwise.io.quotes import QuoteCheck
from panelwise.io.records import RULE, Quoted, Record, filled, split_lines
from panelwise.runtime.threads import each

_SAMPLE_BYTES = 1 << 16
_NOT_TEXT = re.compile(r"|TRUE|FALSE|True|False|-?Inf|\d[\d:/ .T+-]*")


def _first_lines(data: bytes, count: int) -> list[str]:
    size = _SAMPLE_BYTES
    while len(lines := split_lines(data[:size].decode(errors="ignore"))) <= count and size < len(data):
        size *= 8
    return lines[:count]


def _has_row_names(header: Sequence[str], body: Sequence[Sequence[str]]) -> bool:
    """R's write.table gives the rows' names no heading."""
    if not body or any(len(row) != len(header) + 1 for row in body) or not any(row[-1].strip() for row in body):
        return False
    names = [row[0] for row in body]
    is_plain = names == [str(at + 1) for at in range(len(names))] or not any(map(is_number, names))
    return len(set(names)) == len(names) and (is_plain or isinstance(header[0], Quoted))


def _quotes_its_text(body: Sequence[Sequence[str]]) -> bool:
    cells = [cell for row in body[:50] for cell in row]
    bare = {cell.strip() for cell in cells if not isinstance(cell, Quoted)}
    is_all_quoted = all(is_number(cell) or cell in MISSING or _NOT_TEXT.fullmatch(cell) for cell in bare)
    return is_all_quoted and any(isinstance(cell, Quoted) for cell in cells)


class DelimitedFile:
    def __init__(self, name: str, data: bytes, options: ReadOptions) -> None:
        self._name, self._options = name, options
        self._data = data = to_utf8(name, data, options)
        lines = _first_lines(data, 2 * SAMPLE_ROWS + (options.skip or 0))
        if "".join(lines[:9]).lstrip()[:15].lower().startswith(("<!doctype", "<html", "<?xml", '{"', "[{")):
            raise PanelwiseError(f"{name} is mislabelled: it holds a web page, XML or JSON, and not a table.")
        self._dialect = dialect = find_dialect(name, lines, data, options)
        skipped = max(options.skip or 0, declared_separator(lines) is not None)
        records = [Record(at, at, []) for at in range(1, skipped + 1)]
        records += islice(dialect.records(lines[skipped:], skipped + 1), SAMPLE_ROWS)
        at = find_header(name, [record.cells for record in records], options)
        header, self._header_lines = records[at].cells, records[at].last
        body = [record.cells for record in records[at + 1 :] if filled(record.cells) and not record.is_open]
        if _has_row_names(header, body):
            warn(f"The header of {name} is one name short, as R writes it, so the first column is read as 'row.names'.")
            header = ["row.names", *header]
        self.columns = column_names(name, header)
        self._quotes = QuoteCheck(name, dialect, body, len(header), options)
        if records[at].is_open:
            self._quotes.check(records[at], [])
        self._start = len("".join(lines[: self._header_lines]).encode())
        self._stop = self._end_of_rows()
        spaced_quote = re.compile(rf'(^|{re.escape(dialect.delimiter)}) +"')
        self._is_regular = not (dialect.cuts or dialect.in_runs or dialect.has_backslashes) and not any(
            spaced_quote.search(line) for line in lines if ' "' in line
        )
        self._bare_missing = ["", "NA"] if options.na is None and _quotes_its_text(body) else [""]
        is_told_apart = len(self._bare_missing) > 1 and any(
            type(cell) is str and cell == "NA" for row in body for cell in row
        )
        is_eurostat = "\\" in header[0] and dialect.delimiter == "\t"
        sample = chain(*body, ([":"] if is_eurostat else []))
        self._cells = CellReader(name, options, sample, dialect.delimiter, is_told_apart)

    def _end_of_rows(self) -> int:
        """Before any notes and blank lines."""
        start = max(self._start, len(self._data) - _SAMPLE_BYTES)
        lines = split_lines(self._data[start:].decode(errors="ignore"))[-FOOTER_ROWS - (self._options.footer or 0) :]
        closing = max((at for at, line in enumerate(lines) if line.count('"') % 2), default=0)  # notes are in no cell
        rows = list(map(self._dialect.alone, lines[closing if self._options.footer is None else 0 :]))
        notes = count_footer(self._name, rows, len(self.columns), self._options)
        kept = len(lines) - notes
        while kept and not lines[kept - 1].strip():
            kept -= 1
        return len(self._data) - len("".join(lines[kept:]).encode())

    def _lines(self) -> list[str]:
        return split_lines(self._data[self._start : self._stop].decode())

    def _ragged(self, record: Record, is_last: bool) -> PanelwiseError:
        count = len(record.cells)
        facts = (
            f"line {record.first} has {count} field{'s' if count > 1 else ''}, but the header has {len(self.columns)}."
        )
        if is_last and count < len(self.columns):
            return PanelwiseError(
                f"{self._name} may be truncated: {facts} If it is a note, leave it out with {reading_option('footer')}."
            )
        sep, skip = reading_option("sep"), reading_option("skip")
        advice = f"Correct that line, or give the separator with {sep} or the header's place with {skip}."
        return PanelwiseError(f"{self._name} has ragged rows: {facts} {advice}")

    def _by_records(self, names: Sequence[str]) -> Any:
        lines, first, width, rows = self._lines(), self._header_lines + 1, len(self.columns), []
        needed = max(at for at, name in enumerate(["", *self.columns]) if not name.startswith("Unnamed: "))
        for record in self._dialect.records(lines, first):
            if record.is_open or record.last > record.first:
                self._quotes.check(record, lines[record.first - first : record.last - first + 1])
            cells = record.cells
            is_rule = self._dialect.delimiter == " " and RULE.fullmatch(lines[record.first - first].strip())
            if is_rule or not any(map(str.strip, cells)):
                continue
            if len(cells) != width and (len(cells) < needed or filled(cells[width:])):
                raise self._ragged(record, record.last - first + 1 == len(lines))
            rows.append(cells if len(cells) == width else (cells + [""] * width)[:width])

        def column(at: int) -> Any:
            cells = (row[at] for row in rows)
            return pa.array(
                [None if type(cell) is str and cell in self._bare_missing else cell or None for cell in cells],
                pa.string(),
            )

        return pa.table({name: column(self.columns.index(name)) for name in names})

    def _by_arrow(self, names: Sequence[str], has_quotes: bool) -> Any:
        return pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(self._data)[self._start : self._stop]),
            pyarrow.csv.ReadOptions(column_names=self.columns, block_size=1 << 22),
            pyarrow.csv.ParseOptions(
                delimiter=self._dialect.delimiter,
                quote_char='"' if has_quotes else False,
                newlines_in_values=has_quotes,
            ),
            pyarrow.csv.ConvertOptions(
                include_columns=names,
                column_types=dict.fromkeys(names, pa.string()),
                null_values=self._bare_missing,
                strings_can_be_null=True,
                quoted_strings_can_be_null=len(self._bare_missing) == 1,
                check_utf8=False,
            ),
        )

    def _accounts_for_all_lines(self, rows: int) -> bool:
        """Whether, with these rows, each line is known to be a row, blank, or rightly within a row's quotes."""
        span = self._start, self._stop
        ends = self._data.count(b"\n", *span) + (self._data[self._stop - 1] != ord("\n"))
        last_line = self._data[max(self._data.rfind(b"\n", self._start, self._stop - 1), self._start) : self._stop]
        if ends == rows and last_line.count(b'"') % 2 == 0 and b"\r" not in last_line.rstrip():
            return True
        lines, at, found = self._lines(), 0, 0
        while at < len(lines):
            found, stop = found + bool(lines[at].strip("\r\n")), at + 1
            if lines[at].count('"') % 2:
                record = next(self._dialect.records(lines, self._header_lines + 1, at))
                stop += record.last - record.first
                if record.is_open or stop > at + 1:
                    self._quotes.check(record, lines[at:stop])
            at = stop
        return found == rows

    def _text_columns(self, names: Sequence[str]) -> Any:
        has_quotes = self._dialect.has_quotes and self._data.find(b'"', self._start, self._stop) >= 0
        if self._is_regular:
            with contextlib.suppress(pa.ArrowInvalid):
                table = self._by_arrow(names, has_quotes)
                if not has_quotes or self._accounts_for_all_lines(len(table)):
                    return table
        return self._by_records(names)

    def head(self, rows: int) -> pd.DataFrame:
        lines = _first_lines(self._data, self._header_lines + rows)[self._header_lines :]
        return roughly_typed([record.cells for record in self._dialect.records(lines)], self.columns)

    def read(self, names: Sequence[str] | None, ids: Collection[str]) -> pd.DataFrame:
        wanted = list(self.columns if names is None else names)
        table = self._text_columns(wanted)
        if _blank_rows(table) is not None:  # whether a row is blank depends on the other columns too
            self._bare_missing, bare_missing = [""], self._bare_missing
            whole = table if names is None and bare_missing == [""] else self._text_columns(self.columns)
            table = table if (blank := _blank_rows(whole)) is None else table.filter(pc.invert(blank))
            self._bare_missing = bare_missing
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
