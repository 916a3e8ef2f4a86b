"""R's .rds and .RData files, which the rdata package parses."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import rdata

from panelwise.advice import reading_option
from panelwise.cautions import warn
from panelwise.errors import PanelwiseError, listed, unknown
from panelwise.io.header import require_distinct
from panelwise.io.options import ReadOptions


class _Classed(NamedTuple):
    value: Any
    attributes: Mapping[str, Any]

    def inherits(self, name: str) -> bool:
        return name in list(self.attributes["class"])


class _AnyClass(dict[Any, Any]):
    """rdata warns of each class that it does not know, such as a tibble's."""

    def get(self, _name: str, _default: Any = None) -> Any:
        return _Classed


def _column(column: Any) -> Any:
    """None for what is no plain vector."""
    values = column.value if isinstance(column, _Classed) else column
    values = getattr(values, "values", values) if not isinstance(values, dict) else None
    if not isinstance(values, np.ndarray) or values.size != len(values):
        return None
    values = values.ravel()
    if np.ma.is_masked(values):
        values = np.ma.filled(values.astype(float if values.dtype.kind in "biuf" else object), np.nan)
    values = np.asarray(values, values.dtype.newbyteorder("="))
    if not isinstance(column, _Classed):
        return values
    if column.inherits("factor"):
        codes = np.nan_to_num(values).astype(int) - 1
        levels = pd.Index(column.attributes["levels"].tolist())
        return pd.Categorical(np.array([*levels, None], object)[codes], levels.dropna(), column.inherits("ordered"))
    if column.inherits("Date") or column.inherits("POSIXct"):
        return pd.to_datetime(values * 1.0, unit="D" if column.inherits("Date") else "s")
    if column.inherits("integer64"):
        return pd.arrays.IntegerArray(whole := values.view(np.int64), whole == -(2**63))
    return values


class RFile:
    def __init__(self, name: str, data: bytes, options: ReadOptions) -> None:
        is_workspace, encoding = data.startswith(b"RD"), options.encoding or "utf-8"
        parsed = rdata.parser.parse_data(data, extension=".rda" if is_workspace else ".rds")
        found = rdata.conversion.convert(parsed, constructor_dict=_AnyClass(), default_encoding=encoding)
        objects = {str(key): value for key, value in found.items()} if isinstance(found, dict) else {"": found}
        frames = {
            key: value for key, value in objects.items() if isinstance(value, _Classed) and value.inherits("data.frame")
        }
        if options.member is not None and options.member not in frames:
            raise unknown("data frame", options.member, frames)
        if not frames:
            raise PanelwiseError(f"{name} holds no data frame. In R, save as.data.frame() of it.")
        if options.member is None and len(frames) > 1:
            raise PanelwiseError(
                f"{name} holds several data frames: {listed(frames)}. Name one with {reading_option('member')}."
            )
        frame = frames[options.member or next(iter(frames))]
        require_distinct(name, list(map(str, frame.attributes["names"])))
        columns = {str(key): _column(value) for key, value in frame.value.items()}
        if nested := [key for key, column in columns.items() if column is None]:
            warn(f"Left out the columns of {name} that hold lists or matrices: {listed(nested)}.")
        self._frame = pd.DataFrame(
            {key: column for key, column in columns.items() if column is not None}
        ).infer_objects()
        self.columns = list(self._frame.columns)

    def head(self, rows: int) -> pd.DataFrame:
        return self._frame.head(rows)

    def read(self, names: Sequence[str] | None, ids: Collection[str]) -> pd.DataFrame:
        return self._frame if names is None else self._frame[list(names)]
