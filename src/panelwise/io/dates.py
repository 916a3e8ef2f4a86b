"""Dates such as 01.02.2020, whose day and month could stand in either order."""

import re

import pandas as pd

from panelwise.advice import reading_option
from panelwise.errors import PanelwiseError

DATE_ORDERS = {"dmy": "%d-%m-%Y", "mdy": "%m-%d-%Y", "ymd": "%Y-%m-%d"}
_DATE = r"\s*(\d{1,2}[./-]\d{1,2}[./-](\d\d|\d{4})|\d{4}[./-]\d{1,2}[./-]\d{1,2})\s*"


def is_numeric_date(text: object) -> bool:
    return isinstance(text, str) and bool(re.fullmatch(_DATE, text))


def in_order(labels: pd.Index, order: str) -> pd.DatetimeIndex:
    """NaT for what is no date in that order. A year of two digits lies between 1969 and 2068."""
    texts, layout = labels.astype(str).str.strip().str.replace(r"[./]", "-", regex=True), DATE_ORDERS[order]
    is_short = ~texts.str.contains(r"\d{4}")
    full, short = (pd.to_datetime(texts, format=one, errors="coerce") for one in (layout, layout.replace("Y", "y")))
    return pd.DatetimeIndex(full.as_unit("us").where(~is_short, short.as_unit("us")))


def with_dates(frame: pd.DataFrame, order: str | None) -> pd.DataFrame:
    """Each column of text that holds only such dates, as dates."""
    converted = frame.copy(deep=False)
    for name, column in frame.items() if order else ():
        if (
            pd.api.types.is_numeric_dtype(column)
            or not column.notna().any()
            or not is_numeric_date(column.dropna().iloc[0])
        ):
            continue
        codes, labels = pd.factorize(column)
        if not all(map(is_numeric_date, labels)):
            continue
        starts_with_year = pd.Index(labels).astype(str).str.match(r"\s*\d{4}").all()
        if (dates := in_order(pd.Index(labels), "ymd" if starts_with_year else str(order))).hasnans:
            raise PanelwiseError(
                f"Column {name!r} has {labels[dates.isna().argmax()]!r}, which is no date under "
                f"{reading_option('date_order', str(order))}."
            )
        converted[name] = dates.take(codes, fill_value=pd.NaT)
    return converted if order else frame
