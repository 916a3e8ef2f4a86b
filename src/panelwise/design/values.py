"""Columns as numbers, with errors that name the column, the row and the value."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from panelwise.errors import PanelwiseError, warn
from panelwise.runtime.jit import Array

RowNamer = Callable[[int], str]
"""Words that lead the user to the row at a position."""

_LOOKS_NUMERIC = re.compile(r"[\s$€£¥(+\-−]*[.,]?\d[\d\s.,'’]*([eE][+-]?\d+)?[\s%$€£¥)]*")
_MANY_DUMMIES, _FAR_TOO_MANY = 100, 5_000
_NUMBER_OBJECTS = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}


def _has_finite_squares(values: Array) -> bool:
    """One quick pass that rules out NaN, infinity and values too large to square."""
    with np.errstate(all="ignore"):
        return bool(np.isfinite(np.dot(values, values)))


def is_clean(column: pd.Series) -> bool:
    """Whether this is plain float64, with nothing missing and nothing too large."""
    return column.dtype == np.float64 and _has_finite_squares(column.to_numpy())


def missing_rows(column: pd.Series) -> Array | None:
    """Which rows are missing, or None when none is."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        if column.dtype.kind != "f" or len(column) == 0 or not np.isnan(column.to_numpy().min()):
            return None
    elif column.dtype.kind == "f":  # Arrow and nullable floats can hold NaN beside their own missing value
        column = pd.Series(column.to_numpy(float, na_value=np.nan), copy=False)
    missing = column.isna().to_numpy()
    return missing if missing.any() else None


def require_finite(values: Array, what: str, name_row: RowNamer) -> None:
    if values.ndim == 1 and _has_finite_squares(values):
        return
    bad = np.argwhere(~(np.abs(values) < 1e140))
    if len(bad):
        value = values[tuple(bad[0])]
        problem = "is too large to square" if np.isfinite(value) else "is not a finite number"
        raise PanelwiseError(f"{what} is {value} in {name_row(int(bad[0, 0]))}, which {problem}.")


def _is_numeric(column: pd.Series) -> bool:
    if column.dtype == object:
        return pd.api.types.infer_dtype(column) in _NUMBER_OBJECTS
    return column.dtype.kind in "biuf" or str(column.dtype).startswith("decimal")


def _is_temporal(column: pd.Series) -> bool:
    return pd.api.types.infer_dtype(column).startswith(("date", "time", "period"))


def _parse_text(column: pd.Series, name_row: RowNamer, may_be_categories: bool) -> Array | None:
    """The numbers in a text column. None if it plainly holds categories, and may."""
    codes, distinct = pd.factorize(column.astype(object) if isinstance(column.dtype, pd.CategoricalDtype) else column)
    texts = [str(value).strip() for value in distinct]
    numeric_look = np.array([_LOOKS_NUMERIC.fullmatch(text) is not None for text in texts])
    # Counting distinct values too catches a column in which one word, repeated, outnumbers the numbers.
    if may_be_categories and numeric_look[codes].mean() < 0.5 and numeric_look.mean() <= 0.5:
        return None
    numbers = np.array([_to_float(text) for text in texts])
    bad = np.isnan(numbers)
    if bad.any():
        row = int(np.argmax((bad & ~numeric_look if (bad & ~numeric_look).any() else bad)[codes]))
        advice = f", or write C({column.name}) if the column holds categories" if may_be_categories else ""
        raise PanelwiseError(
            f"Column {column.name!r} should hold numbers, but {name_row(row)} has the text {column.iloc[row]!r}. "
            f"Correct it or mark it as missing{advice}."
        )
    if may_be_categories:
        warn(f"Column {column.name!r} holds numbers stored as text, and is used as a number. C() makes categories.")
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
            categories = pd.Categorical(column)
            if _MANY_DUMMIES < (levels := len(categories.categories)) <= _FAR_TOO_MANY:
                warn(f"Column {column.name!r} is text, so it becomes {levels:,} dummies. Absorbing it is much faster.")
            return categories
    require_finite(values, f"Column {column.name!r}", name_row)
    return values


def as_weights(column: pd.Series, frequency: bool, name_row: RowNamer) -> Array:
    """A private copy of the weights, checked."""
    weights = np.array(as_numbers(column, name_row))
    bad = (weights < 0) | (weights != np.floor(weights)) if frequency else weights < 0
    if bad.any():
        row = int(np.argmax(bad))
        rule = "Weights cannot be negative" if weights[row] < 0 else "Frequency weights must be whole numbers"
        raise PanelwiseError(f"{rule}, but column {column.name!r} is {weights[row]:g} in {name_row(row)}.")
    return weights
