"""The user's data behind one interface."""

import contextlib
import copy
import os
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd

from panelwise.advice import IN_MEMORY
from panelwise.cautions import Caution
from panelwise.design.factors import bare
from panelwise.errors import PanelwiseError
from panelwise.runtime.jit import Array

GLIMPSED_ROWS = 4_000
_SMALL_CELLS, _MANY_COLUMNS = 100_000, 64
"""A small frame of many columns is copied sooner than its columns are examined."""


class Frame(Protocol):
    """A Polars, Arrow or Dask table, or any other that narwhals knows."""

    @property
    def columns(self) -> object: ...


Data = pd.DataFrame | Frame | str | os.PathLike[str]


class Columns(dict[str, pd.Series]):
    """Arrays by name. A Series costs more than the arithmetic on a short column, so it is made only when asked for."""

    def __init__(self, arrays: dict[str, Any], index: pd.Index, attrs: dict[Any, Any]) -> None:
        self.arrays, self.index, self.attrs = arrays, index, attrs

    @classmethod
    def of(cls, frame: pd.DataFrame) -> "Columns":
        return cls({name: bare(column) for name, column in frame.items()}, frame.index, frame.attrs)

    def __missing__(self, name: str) -> pd.Series:
        values = self.arrays[name]
        return self.setdefault(name, pd.Series(values, dtype=values.dtype, name=name, copy=False))


class Table(ABC):
    columns: list[str]
    files: tuple[str, ...] = ()
    cautions: Sequence[Caution] = ()
    """About the way in which a file was read."""

    @abstractmethod
    def _fetch(self, names: list[str], ids: Collection[str]) -> Columns: ...

    @abstractmethod
    def glimpse(self) -> pd.DataFrame:
        """A few thousand rows of every column."""

    def shared_arrays(self) -> dict[str, Any]:
        """By column, those whose memory may belong to an array of the user's."""
        return {}

    def fetch(self, names: Sequence[str], ids: Collection[str] = ()) -> Columns:
        """Where a file holds text, `ids` keep any spelling that tells them apart."""
        counts = Counter(self.columns if len(set(self.columns)) < len(self.columns) else ())
        for name in names if counts else ():
            if counts[name] > 1:
                raise PanelwiseError(f"The data have {counts[name]} columns named {name!r}. Rename all but one.")
        return self._fetch(list(dict.fromkeys(names)), ids)

    def select(self, names: Sequence[str], ids: Collection[str] = ()) -> pd.DataFrame:
        """The same as a frame."""
        found = self.fetch(names, ids)
        frame = pd.DataFrame({name: found[name] for name in found.arrays}, copy=False).set_axis(found.index)
        frame.attrs = found.attrs
        return frame

    def name_row(self, position: int, index: pd.Index) -> str:
        label = index[position]
        if isinstance(label, tuple) or str(label) != str(position):
            return f"row {position} (counting from 0; index {label})"
        return f"row {position}"


def _glimpsed(rows: int) -> Array:
    """The first rows, where a sorted panel repeats its units, and others from all over."""
    spread = np.random.default_rng(0).integers(0, max(rows, 1), GLIMPSED_ROWS * (rows > GLIMPSED_ROWS))
    return np.union1d(np.arange(min(rows, GLIMPSED_ROWS)), spread)


class WithColumn(Table):
    """A table, and a further column that has been worked out from it."""

    def __init__(self, table: Table, name: str, values: Array) -> None:
        self._table, self._name, self._values, self.columns = table, name, values, [*table.columns, name]
        self.files, self.cautions = table.files, table.cautions

    def _fetch(self, names: list[str], ids: Collection[str]) -> Columns:
        found = self._table.fetch([name for name in names if name != self._name] or self.columns[:1], ids)
        return Columns(found.arrays | {self._name: self._values}, found.index, found.attrs)

    def glimpse(self) -> pd.DataFrame:
        return self._table.glimpse()

    def name_row(self, position: int, index: pd.Index) -> str:
        return self._table.name_row(position, index)


def _copies_on_write() -> bool:
    return int(pd.__version__.partition(".")[0]) >= 3 or pd.get_option("mode.copy_on_write") is True


def arrow_buffers(column: Any) -> list[Array]:
    """Those of an Arrow column that may be NumPy's memory. Text never is."""
    import pyarrow as pa

    chunks = getattr(column, "chunks", [column])
    chunks = [chunk.indices if pa.types.is_dictionary(chunk.type) else chunk for chunk in chunks]
    plain = (chunk for chunk in chunks if pa.types.is_primitive(chunk.type) and len(chunk) and chunk.type != pa.null())
    widths = ((chunk, chunk.type.bit_width // 8) for chunk in plain)
    return [np.frombuffer(one.buffers()[1], np.uint8, len(one) * size, one.offset * size) for one, size in widths]


class PandasTable(Table):
    def __init__(self, frame: pd.DataFrame, snapshot: bool = True) -> None:
        self._stored = list(map(str, frame.columns.tolist()))
        is_short = len(self._stored) > _MANY_COLUMNS and frame.size <= _SMALL_CELLS
        self._is_copy = snapshot and (is_short or not _copies_on_write())
        self._frame, self._attrs = frame.copy(deep=self._is_copy), copy.deepcopy(frame.attrs)
        # pandas would look up each column's name, and copy the attributes for it.
        self._frame.columns, self._frame.attrs = pd.RangeIndex(len(self._stored)), {}
        # Panels often keep their ids in the index.
        self._levels = [name for name in frame.index.names if isinstance(name, str) and name not in self._stored]
        self.columns, self._arrays = self._stored + self._levels, dict[str, Any]()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_arrays": {}}

    def _array(self, name: str) -> Any:
        if name in self._levels:
            return bare(self._frame.index.get_level_values(name))
        if name not in self._arrays:
            self._arrays[name] = bare(self._frame[self._stored.index(name)])
        return self._arrays[name]

    def _fetch(self, names: list[str], ids: Collection[str]) -> Columns:
        return Columns({name: self._array(name) for name in names}, self._frame.index, self._attrs)

    def shared_arrays(self) -> dict[str, Any]:
        """pandas copies a column when the user writes to the frame, but any may be a view of the user's own array."""
        if self._is_copy:
            return {}
        self._arrays = {name: bare(column) for name, (_, column) in zip(self._stored, self._frame.items(), strict=True)}
        return self._arrays

    def glimpse(self) -> pd.DataFrame:
        rows = self._frame.take(_glimpsed(len(self._frame))).set_axis(self._stored, axis=1)
        rows = rows.loc[:, ~rows.columns.duplicated(keep=False)]
        return rows.reset_index(self._levels) if self._levels else rows


def _as_arrow(column: Any) -> Any:
    """From a narwhals series."""
    import narwhals as nw

    if column.dtype == nw.Categorical and column.implementation.is_polars():
        from panelwise.io.arrow import in_sorted_order

        return in_sorted_order(column.to_arrow())  # its own order is that in which the process first saw the labels
    if column.dtype in (nw.Int128, nw.UInt128):
        fits = (column.min() or 0) >= -(2**63) and (column.max() or 0) < 2**63
        column = column.cast(nw.Int64 if fits else nw.String)
    try:
        return column.to_arrow()
    except Exception as error:
        raise PanelwiseError(f"Column {column.name!r} has the type {column.dtype}, which cannot be read.") from error


class ArrowTable(Table):
    """Polars, Arrow and whatever else narwhals knows."""

    def __init__(self, data: Any) -> None:
        import narwhals as nw

        try:
            frame = nw.from_native(data)
        except TypeError:
            raise PanelwiseError(
                f"data must be a pandas, Polars, Arrow or Dask table, or a file's path; got a {type(data).__name__}."
            ) from None
        except nw.exceptions.DuplicateError as error:
            raise PanelwiseError(f"The data have duplicate column names. {error}") from None
        eager = frame.collect() if isinstance(frame, nw.LazyFrame) else frame
        native = eager.to_native()
        self._native = native.clone() if hasattr(native, "clone") else native
        self.columns = list(eager.columns)

    def _fetch(self, names: list[str], ids: Collection[str]) -> Columns:
        import narwhals as nw

        from panelwise.io.arrow import to_pandas

        frame = nw.from_native(self._native, eager_only=True)
        return Columns.of(to_pandas({name: _as_arrow(frame.get_column(name)) for name in names}))

    def shared_arrays(self) -> dict[str, Any]:
        import narwhals as nw

        frame, shared = nw.from_native(self._native, eager_only=True), dict[str, Any]()
        for name, kind in frame.schema.items():
            is_coded = kind == nw.Categorical and not frame.implementation.is_polars()
            if kind.is_numeric() or kind.is_temporal() or is_coded:
                with contextlib.suppress(Exception):  # What Arrow cannot show is not NumPy's.
                    column = frame.get_column(name).to_native()
                    chunks = (
                        column.chunks if hasattr(column, "chunks") else [one.to_arrow() for one in column.get_chunks()]
                    )
                    is_plain = (kind.is_integer() or kind.is_float()) and len(chunks) == 1 and not chunks[0].null_count
                    shared[name] = (
                        chunks[0].to_numpy() if is_plain else [part for one in chunks for part in arrow_buffers(one)]
                    )
        return shared

    def glimpse(self) -> pd.DataFrame:
        import narwhals as nw

        frame = nw.from_native(self._native, eager_only=True)
        rows = ArrowTable(frame[_glimpsed(len(frame))].to_native())
        return rows.select(
            [
                name
                for name, kind in frame.schema.items()
                if not kind.is_nested() and kind not in (nw.Object, nw.Unknown)
            ]
        )


class FileTable(Table):
    """A file, of which only the columns asked for are read."""

    def __init__(self, source: Any) -> None:
        self._source = source
        self.columns, self.files, self.cautions = source.columns, source.files, source.cautions
        self._loaded: pd.DataFrame | None = None

    def _fetch(self, names: list[str], ids: Collection[str]) -> Columns:
        if (known := self._loaded) is None:
            loaded = self._source.read(names, ids)
        elif absent := [name for name in names if name not in known]:
            loaded = pd.concat([known, self._source.read(absent, ids)], axis=1)
            loaded.attrs = known.attrs
        else:
            loaded = known
        self._loaded = loaded  # in one step, for other threads
        return Columns.of(loaded[names])

    def glimpse(self) -> pd.DataFrame:
        return self._source.head(GLIMPSED_ROWS)

    def name_row(self, position: int, index: pd.Index) -> str:
        return self._source.name_row(position)


def is_dask(data: object) -> bool:
    return hasattr(type(data), "__dask_graph__")


def as_table(data: Any, expected: str = "") -> Table:
    """`expected` is text that names some of the columns."""
    if isinstance(data, Table):
        return data
    if isinstance(data, pd.DataFrame):
        return PandasTable(data)
    if isinstance(data, str | os.PathLike):
        from panelwise.io.files import DataFile
        from panelwise.io.options import ReadOptions

        return FileTable(DataFile(data, ReadOptions(expected=expected)))
    if is_dask(data):
        raise PanelwiseError(f"This function needs the data in memory. {IN_MEMORY}.")
    return ArrowTable(data)
