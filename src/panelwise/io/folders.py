"""A folder of Parquet files, whose types may differ."""

import os
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyarrow import dataset

from panelwise.cautions import data_doubt, warn
from panelwise.errors import PanelwiseError, listed


def _is_text(kind: Any) -> bool:
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return pa.types.is_string(kind) or pa.types.is_large_string(kind)


class Folder:
    def __init__(self, path: str) -> None:
        self.format = checked = dataset.ParquetFileFormat(
            default_fragment_scan_options=dataset.ParquetFragmentScanOptions(page_checksum_verification=True)
        )
        self._options = {"source": path, "format": checked, "partitioning": "hive"}
        if os.path.isdir(path):
            files = (file for file in Path(path).rglob("*") if file.is_file() and file.name[0] not in "._")
            tables = sorted(str(file) for file in files if file.suffix in (".parquet", ".parq", ".pq"))
            self._options |= {"source": tables, "partition_base_dir": path} if tables else {}
        found = dataset.dataset(**self._options)
        self._schemas = {fragment.path: fragment.physical_schema for fragment in found.get_fragments()}
        stored = list(dict.fromkeys(name for schema in self._schemas.values() for name in schema.names))
        self.partitions = {field.name: field.type for field in found.schema if field.name not in stored}
        self.columns = [*stored, *self.partitions]

    def _field(self, name: str) -> Any:
        if name in self.partitions:
            return pa.field(name, self.partitions[name])
        fields = {path: schema.field(name) for path, schema in self._schemas.items() if name in schema.names}
        if len(fields) < len(self._schemas):
            lacking = listed(sorted(self._schemas.keys() - fields.keys()), 2)
            warn(data_doubt(f"Column {name!r} is not in {lacking}, so it is missing there.", columns=[name]))
        typed = {_is_text(field.type): path for path, field in fields.items() if not pa.types.is_null(field.type)}
        if len(typed) > 1:
            raise PanelwiseError(
                f"Column {name!r} is text in {typed[True]}, but not in {typed[False]}, so one id may have two "
                "spellings. Give it one type in all files."
            )
        if True in typed and len({field.type for field in fields.values()}) > 1:
            return pa.field(name, pa.large_string())
        return pa.unify_schemas([pa.schema([field]) for field in fields.values()], promote_options="permissive").field(
            0
        )

    def dataset(self, names: list[str], with_others: bool = False) -> Any:
        """Of these columns, each in a type that holds all files' values. Any others have the first file's type."""
        first = next(iter(self._schemas.values()))
        fields = {field.name: field for field in first} if with_others else {}
        fields |= {name: self._field(name) for name in [*names, *self.partitions]}
        return dataset.dataset(
            **self._options, schema=pa.schema(fields.values(), first.metadata if with_others else None)
        )
