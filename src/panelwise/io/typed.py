"""Formats that know their columns' types: Parquet, Feather, Stata, SPSS and SAS."""

import io
import os
from collections.abc import Collection, Sequence
from typing import Any

import pandas as pd
import pyarrow as pa

from panelwise.errors import PanelwiseError
from panelwise.io.arrow import to_pandas
from panelwise.io.header import require_distinct
from panelwise.io.options import ReadOptions

Content = str | bytes
"""A path, or the bytes themselves."""


class ArrowFile:
    """A Parquet or Feather file, or a folder of Parquet files."""

    def __init__(self, name: str, content: Content, kind: str) -> None:
        self._content, self._kind = content, kind
        if kind == "feather":
            with pa.ipc.open_file(self._source()) as reader:
                names = reader.schema.names
        else:
            from pyarrow import parquet

            names = (
                parquet.ParquetDataset(content).schema if kind == "folder" else parquet.read_schema(self._source())
            ).names
        self.columns = [column for column in require_distinct(name, names) if not column.startswith("__index_level_")]

    def _source(self) -> Any:
        return pa.BufferReader(self._content) if isinstance(self._content, bytes) else self._content

    def read(self, names: Sequence[str] | None, ids: Collection[str]) -> pd.DataFrame:
        from pyarrow import feather, parquet

        wanted = list(self.columns if names is None else names)
        table = (feather if self._kind == "feather" else parquet).read_table(self._source(), columns=wanted)
        return to_pandas({name: table[name] for name in wanted})

    def head(self, rows: int) -> pd.DataFrame:
        from pyarrow import dataset, feather, parquet

        if self._kind == "folder":
            table = dataset.dataset(self._content, partitioning="hive").head(rows)
        elif self._kind == "parquet":
            table = next(parquet.ParquetFile(self._source()).iter_batches(rows))
        else:
            table = feather.read_table(self._source(), memory_map=True)[:rows]
        return to_pandas({name: table[name] for name in self.columns})


class StatisticalFile:
    """A labelled variable keeps its number; the labels go to `frame.attrs`."""

    def __init__(self, name: str, content: Content, kind: str, options: ReadOptions) -> None:
        self._name, self._content, self._kind, self._options = name, content, kind, options
        if kind == "xport" and (len(content) if isinstance(content, bytes) else os.path.getsize(content)) % 80:
            raise PanelwiseError(f"{name} is truncated: a SAS transport file is made of whole 80-byte records.")
        self.columns = require_distinct(name, self._load(metadataonly=True)[1].column_names)

    def _load(self, **arguments: Any) -> tuple[pd.DataFrame, Any]:
        import pyreadstat

        reader = getattr(
            pyreadstat, "read_" + {"stata": "dta", "spss": "sav", "sas": "sas7bdat"}.get(self._kind, "xport")
        )
        source = io.BytesIO(self._content) if isinstance(self._content, bytes) else self._content
        try:
            return reader(source, disable_datetime_conversion=True, encoding=self._options.encoding, **arguments)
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
        labels = {name: label for name, label in about.column_names_to_labels.items() if label}
        frame.attrs = {"variable_labels": labels, "value_labels": dict(about.variable_value_labels)}
        return frame
