"""Comparisons, logic and arithmetic inside expressions, with the meanings that an economist expects of them."""

import operator
import re
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from panelwise.cautions import data_doubt, warn
from panelwise.errors import PanelwiseError

_ISO_DATE = r"\d{4}-\d\d?(-\d\d?([ T][\d:.]+)?)?"
_OTHER_DATE = r"\d{1,4}[/.-]\d\d?[/.-]\d{1,4}|\d\d?[A-Za-z]{3}\d{4}"
_NUMBER = r"[-+]?\d+\.?\d*"


def kind_of(value: Any) -> str:
    """One of "number", "text", "date" or "other"."""
    if isinstance(value, pd.Series | pd.Index | np.ndarray | pd.api.extensions.ExtensionArray):
        if isinstance(value.dtype, pd.CategoricalDtype):
            return kind_of(value.dtype.categories)
        if value.dtype.kind in "biuf":
            return "number"
        inferred = pd.api.types.infer_dtype(value)
        if inferred in ("integer", "floating", "mixed-integer-float", "decimal", "boolean"):
            return "number"
        return "text" if inferred == "string" else "date" if inferred.startswith(("date", "period")) else "other"
    return "number" if isinstance(value, Real | np.bool_) else "text" if isinstance(value, str) else "other"


def number(value: Any) -> Any:
    """A condition counts as 0 or 1, and a small integer cannot overflow."""
    dtype = getattr(value, "dtype", None)
    is_small = dtype is not None and (dtype.kind == "b" or (dtype.kind in "iu" and dtype.itemsize < 8))
    return value.astype(np.int64) if is_small else value


def _as_dates(value: Any) -> Any:
    if isinstance(value, str):
        if (
            re.fullmatch(_OTHER_DATE, value)
            and not re.fullmatch(_ISO_DATE, value)
            and not re.match(r"\d{4}|\d+[A-Za-z]", value)
        ):
            raise PanelwiseError(f"the date {value!r} could be read in two ways. Write it as 2020-01-31")
        return value
    series = pd.Series(value)
    if kind_of(series) == "text" and not series.dropna().str.fullmatch(_ISO_DATE).all():
        raise PanelwiseError("text is compared with a date, but is not written as 2020-01-31. Convert it to dates")
    if isinstance(series.dtype, pd.PeriodDtype) or series.dtype.kind == "M":
        return series
    return pd.to_datetime(series.astype(object), format="ISO8601" if kind_of(series) == "text" else None)


def _comparable(left: Any, right: Any, is_ordering: bool) -> tuple[Any, Any]:
    kinds = {kind_of(left), kind_of(right)}
    texts = [side for side in (left, right) if isinstance(side, str)]
    if kinds == {"number", "text"}:
        raise PanelwiseError("it compares numbers with text. Write a number without quotes, and text within them")
    if kinds == {"number", "date"}:
        raise PanelwiseError("it compares dates with a number. Write the date as '2020-01-31', or use .dt.year")
    names_date = any(re.fullmatch(f"{_ISO_DATE}|{_OTHER_DATE}", text) for text in texts)
    if kinds in ({"date"}, {"date", "text"}) or (names_date and is_ordering):
        left, right = _as_dates(left), _as_dates(right)
        dates = right if isinstance(left, str) else left
        if texts and dates.dtype.kind == "M":  # pandas would find an unreadable date unequal to all
            pd.Timestamp(texts[0])
    elif is_ordering and any(re.fullmatch(_NUMBER, text) for text in texts):
        fact = f"{texts[0]!r} is compared as text, in which '10' comes before '9'."
        warn(data_doubt(fact, "For numbers, leave out the quotes."))
    return left, right


def compare(left: Any, name: str, right: Any) -> Any:
    return getattr(operator, name)(*_comparable(left, right, name not in ("eq", "ne")))


def is_in(values: Any, listed: Any) -> Any:
    """As == with each of them."""
    if isinstance(listed, pd.Series) or not (members := list(listed)):
        return pd.Series(values).isin(listed)
    if kind_of(values) == "date":
        return reduce(operator.or_, (compare(values, "eq", member) for member in members))
    _comparable(values, pd.Index(members), False)
    return pd.Series(values).isin(members)


def _condition(value: Any) -> Any:
    if np.asarray(value).dtype.kind == "b":
        return value
    if not np.isin(value, (0, 1)).all():
        raise PanelwiseError("&, | and ~ join conditions, or columns of 0 and 1. Write a condition such as x > 0")
    return value != 0


def logical(name: str, *operands: Any) -> Any:
    """Whole numbers other than 0 and 1 are joined bit by bit, as in Python."""
    is_whole = all(np.asarray(value).dtype.kind in "iu" for value in operands)
    return reduce(getattr(operator, name), operands if is_whole else map(_condition, operands))


def negated(value: Any) -> Any:
    return np.logical_not(_condition(value))


def caret(left: Any, right: Any) -> Any:
    """Between two conditions, "either but not both"."""
    are_conditions = all(np.asarray(side).dtype.kind == "b" for side in (left, right))
    if not are_conditions:
        raise PanelwiseError("^ between columns is not understood. For a power, write **")
    return left ^ right


def row_filter(index: Any) -> Any:
    """In x[...], a condition chooses rows. A column there would be taken for row numbers."""
    if np.ndim(index) and np.asarray(index).dtype.kind != "b":
        raise PanelwiseError(
            "a slope for each level is absorbed, after the bar, as in 'y ~ x | firm[t]'. To see the slopes, "
            "write i(firm, t)"
        )
    return index
