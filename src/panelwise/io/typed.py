"""Formats that know their columns' types: Parquet, Feather, Stata, SPSS and SAS."""

import contextlib
import mmap
import os
import tempfile
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
from pyarrow import feather, parquet

from panelwise.errors import PanelwiseError
from panelwise.io.arrow import to_pandas
from panelwise.io.folders import Folder
from panelwise.io.header import require_distinct
from panelwise.io.options import ReadOptions

_OLD_STATA_MISSING = 2.0**333
Content = str | bytes
"""A path, or the bytes themselves."""


class ArrowFile:
    """A Parquet or Feather file, or a folder of Parquet files."""

    def __init__(self, name: str, content: Content, kind: str) -> None:
        self._content, self._kind = content, kind
        if kind == "folder":
            self._folder = Folder(str(content))
            names = self._folder.columns
        elif kind == "parquet":
            names = parquet.read_schema(self._source()).names
        else:
            try:
                with pa.ipc.open_file(self._source()) as reader:
                    names = reader.schema.names
            except pa.ArrowInvalid:  # version 1
                names = feather.read_table(self._source()).column_names
        self.columns = [column for column in require_distinct(name, names) if not column.startswith("__index_level_")]

    def _source(self) -> Any:
        return pa.BufferReader(self._content) if isinstance(self._content, bytes) else self._content

    def read(self, names: Sequence[str] | None, ids: Collection[str]) -> pd.DataFrame:
        wanted = list(self.columns if names is None else names)
        if self._kind == "folder":
            table = self._folder.dataset(wanted).to_table(wanted)
        elif self._kind == "parquet":
            table = parquet.read_table(self._source(), columns=wanted, page_checksum_verification=True)
        else:
            table = feather.read_table(self._source(), columns=wanted)
        return to_pandas({name: table[name] for name in wanted})

    def head(self, rows: int) -> pd.DataFrame:
        if self._kind == "folder":
            table = self._folder.dataset(self.columns).head(rows)
        elif self._kind == "parquet":
            table = next(parquet.ParquetFile(self._source()).iter_batches(rows))
        else:
            table = feather.read_table(self._source(), memory_map=True)[:rows]
        return to_pandas({name: table[name] for name in self.columns})


def _for_iconv(encoding: str | None) -> str | None:
    """pyreadstat knows encodings by the names that iconv gives them, and not by Python's."""
    if encoding is None:
        return None
    others = {"utf-8-sig": "UTF-8", "mac-roman": "MACINTOSH", "ascii": "US-ASCII", "shift_jis": "SHIFT_JIS"}
    return others.get(encoding) or encoding.upper().replace("_", "-").replace("ISO8859", "ISO-8859")


class StatisticalFile:
    """A labelled variable keeps its number; the labels go to `frame.attrs`."""

    def __init__(self, name: str, content: Content, kind: str, options: ReadOptions) -> None:
        self._name, self._content, self._kind, self._options = name, content, kind, options
        if kind == "xport" and (len(content) if isinstance(content, bytes) else os.path.getsize(content)) % 80:
            raise PanelwiseError(f"{name} is truncated: a SAS transport file is made of whole 80-byte records.")
        about = self._load(metadataonly=True)[1]
        self.columns = require_distinct(name, about.column_names)
        if kind == "xport":
            self._require_whole_rows(sum(about.variable_storage_width.values()))

    @contextlib.contextmanager
    def _bytes(self) -> Iterator[Any]:
        if isinstance(self._content, bytes):
            yield self._content
        else:
            with open(self._content, "rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as mapped:
                yield mapped

    @contextlib.contextmanager
    def _path(self) -> Iterator[str]:
        """Older versions of pyreadstat read only from a path."""
        if isinstance(self._content, str):
            yield self._content
        else:
            with tempfile.TemporaryDirectory() as folder:
                (path := Path(folder, "data")).write_bytes(self._content)
                yield str(path)

    def _require_whole_rows(self, width: int) -> None:
        """After the last row come only blanks, to fill the record."""
        with self._bytes() as data:
            start = data.rfind(b"HEADER RECORD*******OBS") + 80
            if (left := (len(data) - start) % max(width, 1)) and (left >= 80 or data[-left:].strip(b" \0")):
                raise PanelwiseError(f"{self._name} is truncated: it ends within a row.")

    def _load(self, **arguments: Any) -> tuple[pd.DataFrame, Any]:
        import pyreadstat

        reader = getattr(
            pyreadstat, "read_" + {"stata": "dta", "spss": "sav", "sas": "sas7bdat"}.get(self._kind, "xport")
        )
        try:
            with self._path() as path:
                return reader(
                    path, disable_datetime_conversion=True, encoding=_for_iconv(self._options.encoding), **arguments
                )
        except UnicodeDecodeError:
            if self._options.encoding:
                raise
            self._options.guessed(f"{self._name} is not UTF-8; read it as cp1252", "encoding")
            self._options = ReadOptions(encoding="windows-1252")
            return self._load(**arguments)

    def head(self, rows: int) -> pd.DataFrame:
        return self._load(row_limit=rows)[0]

    def read(self, names: Sequence[str] | None, ids: Collection[str]) -> pd.DataFrame:
        frame, about = self._load(usecols=None if names is None else list(names))
        if about.number_rows not in (None, len(frame)):
            raise PanelwiseError(f"{self._name} is truncated: it has {len(frame):,} of its {about.number_rows:,} rows.")
        for name, storage in about.readstat_variable_types.items():
            if storage == "string":  # these formats spell a missing string as an empty one
                frame[name] = frame[name].where(frame[name].str.strip() != "")
            elif frame[name].dtype == object:
                frame[name] = frame[name].astype(float)
        with self._bytes() as data:
            if self._kind == "stata" and 102 <= data[0] <= 105:  # its format until Stata 5
                frame = frame.mask(frame.eq(_OLD_STATA_MISSING))
        labels = {name: label for name, label in about.column_names_to_labels.items() if label}
        frame.attrs = {"variable_labels": labels, "value_labels": dict(about.variable_value_labels)}
        return frame
