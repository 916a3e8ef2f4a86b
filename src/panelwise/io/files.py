"""Opening a data file of any supported format."""

import contextlib
import os
import stat
import sys
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Protocol

import pandas as pd

from panelwise.advice import reading_option
from panelwise.cautions import Caution, kept_in, muted
from panelwise.errors import PanelwiseError, PanelwiseWarning, one_of
from panelwise.io import formats
from panelwise.io.archives import HEAD_BYTES, MAX_TEXT_BYTES, too_much_text, unpacked
from panelwise.io.column_names import find_column
from panelwise.io.dates import with_dates
from panelwise.io.options import ReadOptions


class _FileReader(Protocol):
    columns: list[str]

    def read(self, names: Sequence[str] | None, ids: Collection[str]) -> pd.DataFrame: ...

    def head(self, rows: int) -> pd.DataFrame:
        """Some of the first rows, for a quick look: text is typed only roughly."""


class DataFile:
    """A file's columns, read on request. Reading again is refused if the file has changed."""

    def __init__(self, path: str | os.PathLike[str], options: ReadOptions) -> None:
        self._name, self._options, self._kind = os.fspath(path), options, "csv"
        self._path = os.path.abspath(os.path.expanduser(path))
        self._streamed: bytes | None = None
        self.cautions: list[Caution] = []
        """The guesses so far that may bear on a fit."""
        with self._explained(), kept_in(self.cautions, quietly=False):
            if self._name == "-":
                self._name, self._streamed = "standard input", sys.stdin.buffer.read()
            elif not os.path.isdir(self._path) and not stat.S_ISREG(os.stat(self._path).st_mode):
                self._streamed = Path(self._path).read_bytes()
            self.files = (self._path,) if self._streamed is None else ()
            self._version = self._current_version()
            self._reader: _FileReader | None = self._open()
        self.columns = self._reader.columns

    def _current_version(self) -> list[tuple[int, int]]:
        paths = [
            found for path in map(Path, self.files) for found in (sorted(path.rglob("*")) if path.is_dir() else [path])
        ]
        return [(info.st_size, info.st_mtime_ns) for info in map(os.stat, paths)]

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        """Every reader has errors of its own, and all of them mean a bad file."""
        try:
            yield
        except (PanelwiseError, PanelwiseWarning, MemoryError):
            raise
        except (FileNotFoundError, NotADirectoryError):
            raise PanelwiseError(f"There is no file {self._name}.") from None
        except PermissionError:
            raise PanelwiseError(f"There is no permission to read {self._name}.") from None
        except UnicodeDecodeError as error:
            remedy = f"Give its encoding with {reading_option('encoding')}."
            raise PanelwiseError(f"{self._name} has text that is not {error.encoding}. {remedy}") from None
        except Exception as error:
            what, cause = formats.DESCRIPTIONS.get(self._kind, "Parquet"), str(error).partition("\n")[0]
            raise PanelwiseError(
                f"Cannot read {self._name} as {what}; it may be truncated or damaged ({cause})."
            ) from error

    def _bytes(self) -> bytes:
        if self._streamed is None and os.path.getsize(self._path) > MAX_TEXT_BYTES:
            raise too_much_text(self._name)
        return Path(self._path).read_bytes() if self._streamed is None else self._streamed

    def _open(self) -> _FileReader:
        from panelwise.io.typed import ArrowFile, StatisticalFile

        name, options, content = self._name, self._options, self._streamed
        if content is None and os.path.isdir(self._path):
            self._kind = "folder"
            return ArrowFile(self._name, self._path, "folder")
        if content is None:
            with open(self._path, "rb") as stream:
                head = stream.read(HEAD_BYTES)
        else:
            head = content[:HEAD_BYTES]
        if inside := unpacked(name, head, self._bytes, options):
            (name, content), head = inside, inside[1][:HEAD_BYTES]
        if not head:
            raise PanelwiseError(f"{self._name} is empty.")
        if options.format is None:
            self._kind = formats.detect_format(name, head, str(reading_option("format")))
        else:
            self._kind = one_of("The file's format", options.format, formats.DESCRIPTIONS)
        if options.sheet is not None and self._kind != "excel":
            raise PanelwiseError(f"{self._name} is not a workbook, so it has no sheet {options.sheet!r}.")
        if options.member is not None and name == self._name and self._kind != "r":
            raise PanelwiseError(f"{name} is neither an archive nor an R file, so it has no member {options.member!r}.")
        if self._kind == "r":
            from panelwise.io.r_data import RFile

            return RFile(
                name, content or self._bytes(), options if name == self._name else replace(options, member=None)
            )
        if self._kind == "csv":
            from panelwise.io.delimited import DelimitedFile

            return DelimitedFile(name, content or self._bytes(), options)
        if self._kind == "excel":
            from panelwise.io.excel import Workbook

            return Workbook(self._name, content or self._bytes(), options)
        if self._kind in ("parquet", "feather"):
            return ArrowFile(self._name, content or self._path, self._kind)
        return StatisticalFile(self._name, content or self._path, self._kind, options)

    def _reopened(self) -> _FileReader:
        if self._current_version() != self._version:
            raise PanelwiseError(f"{self._name} has changed since it was first read. Fit the model again.")
        reader, self._reader = self._reader, None  # it holds the whole text, which a result should not
        with muted():
            return reader or self._open()

    def read(self, names: Sequence[str] | None = None, ids: Collection[str] = ()) -> pd.DataFrame:
        """`ids` are columns whose spelling matters more than their value."""
        with self._explained(), kept_in(self.cautions, quietly=False):
            return with_dates(self._reopened().read(names, ids), self._options.date_order)

    def head(self, rows: int) -> pd.DataFrame:
        with self._explained(), muted():
            return self._reopened().head(rows)

    def name_row(self, position: int) -> str:
        return f"row {position + 1}" + (" below the header" if self._kind in ("csv", "excel") else "")


def read(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    skip: int | None = None,
    na: str | Sequence[str] | None = None,
    format: str | None = None,
    footer: int | None = None,
    quote: str | None = None,
    member: str | None = None,
    date_order: str | None = None,
) -> pd.DataFrame:
    """Read text, Parquet, Feather, Excel, Stata, SPSS, SAS or R into a pandas frame. Guesses come as warnings.

    Args:
        path: a file, perhaps compressed or zipped; a folder of Parquet files; or "-" for standard input.
        columns: only these.
        sheet: a sheet's name, or its number from 1.
        encoding, sep, decimal, thousands: of a text file.
        skip: the lines above the header.
        na: the spellings of a missing value, beside the empty cell.
        format: "csv", "parquet", "feather", "excel", "stata", "spss", "sas", "xport" or "r", whatever the name says.
        footer: the lines of notes at the end.
        quote: "none" where quotes are just letters, or '"' where they surely enclose cells.
        member: a file within a zip archive, or a data frame within an .RData file.
        date_order: "dmy", "mdy" or "ymd", to read text such as 01.02.2020 as dates.

    >>> data.to_csv("panel.csv", index=False)
    >>> pw.read("panel.csv").shape == data.shape
    True
    """
    if not isinstance(path, str | os.PathLike):
        raise PanelwiseError(f"read takes a file's path; got a {type(path).__name__}.")
    spellings = [na] if isinstance(na, str) else na
    stated = format, sheet, encoding, sep, decimal, thousands, skip, spellings, footer, quote, member
    file = DataFile(path, ReadOptions(*stated, " ".join(columns or ()), date_order=date_order))
    return file.read(None if columns is None else [find_column(column, file.columns) for column in columns])
