"""Values as people write them, in a file or in a column of text."""

from collections.abc import Iterable
from numbers import Real
from typing import Any

import pandas as pd

from panelwise.errors import PanelwiseError

CURRENCY_CODES = "USD|EUR|GBP|JPY|CHF|CAD|AUD|CNY|INR|SEK|NOK|DKK|PLN|BRL|MXN|kr|zł|Kč"


def _as_number(label: object) -> float | None:
    try:
        return float(label) if isinstance(label, str | Real) else None
    except ValueError:
        return None


def require_one_type(name: str, labels: Iterable[Any]) -> None:
    texts, others = dict[object, str](), []
    for label in labels:
        if isinstance(label, str):
            texts[label.strip().removesuffix(" 00:00:00")] = texts[_as_number(label)] = label
        elif not pd.isna(label):
            others.append(label)
    texts.pop(None, None)
    for label in others if texts else ():
        if (twin := texts.get(_as_number(label), texts.get(str(label).removesuffix(" 00:00:00")))) is not None:
            raise PanelwiseError(
                f"Column {name!r} holds {str(label).removesuffix('.0')} both as a value and as the text {twin!r}, "
                "which would count as two ids. Give the whole column one type."
            )
