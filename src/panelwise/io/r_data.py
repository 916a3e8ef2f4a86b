"""R's .rds and .RData files, which the rdata package parses."""

import contextlib
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import rdata

from panelwise.advice import reading_option
from panelwise.cautions import data_doubt, warn
from panelwise.errors import PanelwiseError, listed, unknown
from panelwise.io.header import require_distinct
from panelwise.io.options import ReadOptions, is_encoding
from panelwise.io.r_compact import COMPACT_FORMS
from panelwise.io.r_tree import make_plain
from panelwise.runtime.jit import Array

_DAY = 86_400
_FIRST_SECOND, _LAST_SECOND = np.array(["0001-01-01", "10000-01-01"], "datetime64[s]").astype(float)
"""Python can show no date outside these."""


class _Classed(NamedTuple):
    value: Any
    attributes: Mapping[str, Any]

    def inherits(self, name: str) -> bool:
        return name in list(self.attributes["class"])


class _AnyClass(dict[Any, Any]):
    """rdata warns of each class that it does not know, such as a tibble's."""

    def get(self, _name: str, _default: Any = None) -> Any:
        return _Classed


def _vector(column: Any) -> Array | None:
    values = column.value if isinstance(column, _Classed) else column
    values = getattr(values, "values", values) if not isinstance(values, dict) else None
    if not isinstance(values, np.ndarray) or values.size != len(values):
        return None
    values = values.ravel()
    if np.ma.is_masked(values):
        values = np.ma.filled(values.astype(float if values.dtype.kind in "biuf" else object), np.nan)
    return np.asarray(values, values.dtype.newbyteorder("="))


def _from_1970(name: str, seconds: Array) -> pd.DatetimeIndex:
    with np.errstate(invalid="ignore"):  # R's NA is a NaN that signals.
        is_beyond = (seconds < _FIRST_SECOND) | (seconds >= _LAST_SECOND)
        is_missing = is_beyond | np.isnan(seconds)
    if is_beyond.any():
        fact = f"Column {name!r} has dates that are infinite or beyond the years 1 to 9999 ({is_beyond.sum():,})."
        warn(data_doubt(f"{fact} They are read as missing.", columns=[name]))
    whole, part = np.divmod(np.where(is_missing, 0, seconds), 1)
    moments = (whole.astype(np.int64) * 10**6 + np.round(part * 1e6).astype(np.int64)).astype("datetime64[us]")
    return pd.DatetimeIndex(np.where(is_missing, np.datetime64("NaT"), moments))


def _times(name: str, seconds: Array, attributes: Mapping[str, Any]) -> pd.DatetimeIndex:
    """R stores instants, and shows them on the clocks of a zone."""
    times, zone = _from_1970(name, seconds), str(next(iter(attributes.get("tzone", ())), ""))
    if zone in ("UTC", "GMT"):
        return times
    if zone:
        with contextlib.suppress(KeyError, ValueError, OSError):
            return times.tz_localize("UTC").tz_convert(zone)
    whose = f"the unknown time zone {zone!r}" if zone else "no time zone"
    fact = f"Column {name!r} has {whose}, so its times are read in UTC, and a date may differ from what R shows."
    warn(data_doubt(fact, "In R, set its tzone attribute, or save it with as.Date().", [name]))
    return times


def _clock_times(name: str, parts: Mapping[str, Any]) -> pd.DatetimeIndex:
    """R's POSIXlt has the clock's own reading, in years from 1900 and months from 0."""
    fields = (np.array(_vector(parts[key]), float) for key in ("year", "mon", "mday", "hour", "min", "sec"))
    year, month, day, hour, minute, second = fields
    with np.errstate(
        invalid="ignore"
    ):  # A missing time is NaN in every field, and an infinite one in all but the last.
        first = np.nan_to_num(12 * (year - 70) + month).astype("datetime64[M]").astype("datetime64[s]").astype(float)
        seconds = first + _DAY * (day - 1) + 3600 * hour + 60 * minute + second
        return _from_1970(name, np.where(np.isinf(second), second, seconds))


def _without_missing_codes(values: Array, attributes: Mapping[str, Any]) -> Array:
    """SPSS marks some values as missing, and R's haven keeps them with that mark."""
    is_missing = np.isin(values, attributes.get("na_values", []))
    if "na_range" in attributes:
        is_missing |= pd.Series(values).between(*attributes["na_range"]).to_numpy()
    return np.where(is_missing, np.nan, values.astype(float if values.dtype.kind in "biuf" else object))


def _column(name: str, column: Any) -> Any:
    """None for what is no plain vector."""
    if isinstance(column, _Classed) and column.inherits("POSIXlt"):
        return _clock_times(name, column.value)
    if (values := _vector(column)) is None or not isinstance(column, _Classed):
        return values
    if column.inherits("factor"):
        codes = np.nan_to_num(values).astype(int) - 1
        levels = pd.Index(column.attributes["levels"].tolist())
        return pd.Categorical(np.array([*levels, None], object)[codes], levels.dropna(), column.inherits("ordered"))
    if column.inherits("Date"):
        with np.errstate(invalid="ignore", over="ignore"):
            return _from_1970(name, values * float(_DAY))
    if column.inherits("POSIXct"):
        return _times(name, values, column.attributes)
    if column.inherits("integer64"):
        return pd.arrays.IntegerArray(whole := values.view(np.int64), whole == -(2**63))
    if {"na_values", "na_range"} & set(column.attributes):
        return _without_missing_codes(values, column.attributes)
    return values


def _converted(name: str, data: bytes, options: ReadOptions) -> Any:
    try:
        parsed = rdata.parser.parse_data(
            data, altrep_constructor_dict=COMPACT_FORMS, extension=".rda" if data.startswith(b"RD") else ".rds"
        )
    except NotImplementedError as error:
        raise PanelwiseError(
            f"{name} holds a kind of R object that cannot be read here ({error}). In R, save the data frame alone "
            "with saveRDS(), and convert any raw column with as.integer()."
        ) from None
    named = parsed.extra.encoding
    try:
        make_plain(parsed.object, options.encoding or (named if named and is_encoding(named) else "utf-8"))
    except UnicodeDecodeError:
        if options.encoding:
            raise
        options.guessed(f"{name} has text that is not {named or 'UTF-8'}; read it as latin-1", "encoding")
        make_plain(parsed.object, "latin-1")
    return rdata.conversion.convert(parsed, constructor_dict=_AnyClass(), default_encoding="utf-8")


class RFile:
    def __init__(self, name: str, data: bytes, options: ReadOptions) -> None:
        found = _converted(name, data, options)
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
        columns = {str(key): _column(str(key), value) for key, value in frame.value.items()}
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
