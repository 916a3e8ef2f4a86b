"""Columns as numbers, with errors that name the column, the row and the value."""

import enum
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from panelwise.advice import Advice, reading_option
from panelwise.cautions import data_doubt, warn
from panelwise.design.factors import bare, encode
from panelwise.design.frames import Columns
from panelwise.design.operators import kind_of
from panelwise.errors import PanelwiseError
from panelwise.io.written_values import CURRENCY_CODES
from panelwise.runtime.jit import Array, OutFlags, Vector, kernel

RowNamer = Callable[[int], str]
"""Words that lead the user to the row at a position."""

_AROUND = rf"[\s$¢-¥₠-₿฿]|R\$|US\$|{CURRENCY_CODES}"
_LOOKS_NUMERIC = re.compile(rf"([(+\-−]|{_AROUND})*[.,]?\d[\d\s.,'’]*([eE][+-]?\d+)?([%‰)]|{_AROUND})*")
_WITH_UNIT = re.compile(r"[<>~≈+\-−]?\s*\d[\d,]*(?P<fraction>\.\d+)?\s*(\(?[^\W\d_]{1,8}[²³.)]?|\*+)?")
_MANY_MEASURES = 12
_TOO_LARGE = 1e140
_MANY_DUMMIES, _FAR_TOO_MANY = 100, 5_000
_NUMBER_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}


def _has_finite_squares(values: Array) -> bool:
    """One quick pass that rules out NaN, infinity and values too large to square."""
    return math.isfinite(np.vdot(values, values))  # Unlike `dot`, it does not warn of an overflow.


@kernel
def _mark_gaps(values: Vector, gaps: OutFlags) -> int:
    """Returns 1 if any is missing, plus 2 if any is too large."""
    missing = large = False
    for i in range(len(values)):
        gaps[i] = values[i] != values[i]
        missing, large = missing | (values[i] != values[i]), large | (abs(values[i]) >= _TOO_LARGE)
    return missing + 2 * large


class Check(NamedTuple):
    gaps: Array | None
    is_clean: bool
    """Whether this is plain float64, with nothing infinite or too large."""


def check_column(values: Any) -> Check:
    if not isinstance(values, np.ndarray) or values.dtype != np.float64:
        return Check(missing_rows(values), False)
    if (len(values) < 50_000 or _has_finite_squares(values[:2000])) and _has_finite_squares(values):
        return Check(None, True)
    found = _mark_gaps(np.ascontiguousarray(values), gaps := np.empty(len(values), bool))
    return Check(gaps if found & 1 else None, not found & 2)


def missing_rows(column: Any) -> Array | None:
    """Which rows of a Series or an array are missing, or None when none is."""
    values = bare(column)
    if isinstance(values, np.ndarray) and values.dtype.kind in "biu":
        return None
    if values.dtype.kind == "f" and not isinstance(values, np.ndarray):
        values = values.to_numpy(float, na_value=np.nan)  # Arrow and nullable floats can hold NaN too
    elif getattr(values.dtype, "storage", None) == "pyarrow" and not values.__arrow_array__().null_count:
        return None
    missing = np.asarray(pd.isna(values))
    return missing if missing.any() else None


def require_finite(values: Array, what: str, name_row: RowNamer, advice: Advice | str = "") -> None:
    if values.ndim == 1 and _has_finite_squares(values):
        return
    bad = np.argwhere(~(np.abs(values) < _TOO_LARGE))
    if len(bad):
        value = values[tuple(bad[0])]
        problem = "is too large to square" if np.isfinite(value) else "is not a finite number"
        raise PanelwiseError(f"{what} is {value} in {name_row(int(bad[0, 0]))}, which {problem}.{advice}")


def _is_numeric(column: pd.Series) -> bool:
    if column.dtype == object:
        return pd.api.types.infer_dtype(column) in _NUMBER_OBJECTS
    return column.dtype.kind in "biuf" or str(column.dtype).startswith("decimal")


def _is_temporal(column: pd.Series) -> bool:
    return pd.api.types.infer_dtype(column).startswith(("date", "time", "period"))


def _distinct_texts(column: pd.Series) -> tuple[Array, list[str], Array]:
    """Each row's code, and by code the text and whether it looks like a number."""
    codes, distinct = pd.factorize(column.astype(object) if isinstance(column.dtype, pd.CategoricalDtype) else column)
    texts = [str(value).strip() for value in distinct]
    numeric_look = np.array([_LOOKS_NUMERIC.fullmatch(text) is not None for text in texts], bool)
    return codes, texts, numeric_look


def _mostly_numbers(codes: Array, numeric_look: Array) -> bool:
    """Counting distinct values too catches a column in which one word, repeated, outnumbers the numbers."""
    return bool(numeric_look.any() and (numeric_look[codes].mean() >= 0.5 or numeric_look.mean() > 0.5))


def looks_like_numbers(column: pd.Series) -> bool:
    codes, _, numeric_look = _distinct_texts(column)
    return _mostly_numbers(codes, numeric_look)


def _parse_text(column: pd.Series, name_row: RowNamer, may_be_categories: bool) -> Array | None:
    """The numbers in a text column. None if it plainly holds categories, and may."""
    codes, texts, numeric_look = _distinct_texts(column)
    if may_be_categories and not _mostly_numbers(codes, numeric_look):
        measures = [found for text in texts if (found := _WITH_UNIT.fullmatch(text))]
        if len(measures) <= 0.8 * len(texts):
            return None
        if len(measures) <= _MANY_MEASURES or not any(found["fraction"] for found in measures):
            example = min(found[0] for found in measures)
            fact = f"Column {column.name!r} holds numbers with units or flags, such as {example!r}."
            warn(data_doubt(f"{fact} It becomes dummies.", f"C({column.name}) says that this is meant."))
            return None
    numbers = np.array([_to_float(text) for text in texts])
    bad = np.isnan(numbers)
    if bad.any():
        row = int(np.argmax((bad & ~numeric_look if (bad & ~numeric_look).any() else bad)[codes]))
        advice = f", or write C({column.name}) if the column holds categories" if may_be_categories else ""
        cure = f"Correct it, or mark it as missing with {reading_option('na')}{advice}."
        if "%" in texts[codes[row]]:
            cure = "A per cent sign is not guessed at, since 5% may be meant as 5 or as 0.05. Remove the signs."
        raise PanelwiseError(
            f"Column {column.name!r} should hold numbers, but {name_row(row)} has the text {column.iloc[row]!r}. {cure}"
        )
    if may_be_categories:
        fact = f"Column {column.name!r} holds numbers stored as text, and is used as a number."
        warn(data_doubt(fact, "C() makes categories."))
    return numbers[codes]


def _to_float(text: str) -> float:
    try:
        return np.nan if "_" in text else float(text)
    except ValueError:
        return np.nan


def as_numbers(column: pd.Series, name_row: RowNamer, may_be_categories: bool = False) -> Any:
    """A column without missing values as float64; as a Categorical where that is allowed and meant."""
    values: Array | None
    if may_be_categories and isinstance(column.dtype, pd.CategoricalDtype):
        return column.array
    if _is_numeric(column):
        values = column.to_numpy(np.float64)
    elif column.dtype.kind == "c" or _is_temporal(column):
        raise PanelwiseError(
            f"Column {column.name!r} holds {'complex numbers' if column.dtype.kind == 'c' else 'dates or times'}. "
            f"Convert it to a real number, write C({column.name}) for dummies, or absorb it."
        )
    else:
        try:
            values = _parse_text(column, name_row, may_be_categories)
        except (TypeError, NotImplementedError):
            raise PanelwiseError(f"Column {column.name!r} holds neither numbers nor categories.") from None
        if values is None:
            factor = encode(column)
            categories = pd.Categorical.from_codes(factor.codes, factor.labels, validate=False)
            if _MANY_DUMMIES < (levels := len(categories.categories)) <= _FAR_TOO_MANY:
                warn(f"Column {column.name!r} is text, so it becomes {levels:,} dummies. Absorbing it is much faster.")
            return categories
    require_finite(values, f"Column {column.name!r}", name_row)
    return values


class Use(enum.Enum):
    NUMBER = "must be a number"
    TERM = "a regressor by itself, which is dummies if it holds categories"
    OPERAND = "part of an expression"
    LABEL = "as it is stored"


def among(keep: Array | None, name_row: RowNamer) -> RowNamer:
    """Names the rows in `keep`."""
    return name_row if keep is None else lambda row: name_row(int(np.flatnonzero(keep)[row]))


def _as_stored(column: pd.Series) -> Any:
    if column.dtype.kind not in "biuf":
        return column.array
    return (
        column.to_numpy(float, na_value=np.nan)
        if column.hasnans
        else column.to_numpy(getattr(column.dtype, "numpy_dtype", None))
    )


def _as_operand(column: pd.Series, name_row: RowNamer) -> Any:
    """Numbers, dates or text. Only ordered categories stay so, as their order gives comparisons a meaning."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        if column.dtype.ordered and kind_of(column) != "number":
            return column.array
        column = pd.Series(np.asarray(column), name=column.name).infer_objects()
    if _is_temporal(column):
        return pd.to_datetime(column).array if column.dtype == object and kind_of(column) == "date" else column.array
    if not _is_numeric(column) and kind_of(column) == "text" and not looks_like_numbers(column.dropna()):
        return column.array
    if _is_numeric(column):  # An expression may remove an infinite value, so only its result is checked.
        return column.to_numpy(float, na_value=np.nan)
    if not column.hasnans:
        return as_numbers(column, name_row, may_be_categories=True)
    present, numbers = column.notna().to_numpy(), np.full(len(column), np.nan)
    numbers[present] = as_numbers(column[present], among(present, name_row))
    return numbers


def read_variable(
    column: pd.Series, keep: Array | None, use: Use, name_row: RowNamer, complete: Array | None = None
) -> Any:
    """The rows in `keep`. Numbers are checked in all the `complete` rows, of which those are a part."""
    if use in (Use.NUMBER, Use.TERM) and keep is not complete and keep is not None and column.dtype.kind == "f":
        as_numbers(column if complete is None else column[complete], among(complete, name_row))
    if keep is not None:
        column = pd.Series(column.array[keep], name=column.name, copy=False)
        name_row = among(keep, name_row)
    if use is Use.LABEL:
        return _as_stored(column)
    return _as_operand(column, name_row) if use is Use.OPERAND else as_numbers(column, name_row, use is Use.TERM)


def as_weights(columns: Columns, name: str, keep: Array | None, frequency: bool, name_row: RowNamer) -> Array:
    """A private copy of the weights, checked. The rows that are not in `keep` get one."""
    values = columns.arrays[name]
    if isinstance(values, np.ndarray) and values.dtype.kind in "biuf":
        weights = values.astype(float) if keep is None else np.where(keep, values, 1).astype(float, copy=False)
        require_finite(weights, f"Column {name!r}", name_row)
    else:
        weights, rows = np.ones(len(values)), slice(None) if keep is None else keep
        weights[rows] = as_numbers(columns[name][rows], among(keep, name_row))
    bad = (weights < 0) | (weights != np.floor(weights)) if frequency else weights < 0
    if bad.any():
        row = int(np.argmax(bad))
        rule = "Weights cannot be negative" if weights[row] < 0 else "Frequency weights must be whole numbers"
        raise PanelwiseError(f"{rule}, but column {name!r} is {weights[row]:g} in {name_row(row)}.")
    return weights
