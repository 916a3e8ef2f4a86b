"""Labels that are probably one id spelt in two ways."""

import re
from collections.abc import Iterable
from numbers import Real
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from panelwise.design.factors import Factor
from panelwise.design.ranks import may_look_alike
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


def doubts_about(name: str, labels: Iterable[Any]) -> list[str]:
    """A sentence, if some differ only in letter case, spacing or a final full stop."""
    require_one_type(name, labels := list(labels))
    seen: dict[str, str] = {}
    pairs = [
        (first, label)
        for label in labels
        if isinstance(label, str)
        and (first := seen.setdefault(re.sub(r"\s", "", normalize("NFKC", label)).casefold().rstrip("."), label))
        != label
    ]
    if not pairs:
        return []
    more = f", as do {len(pairs) - 1:,} more pairs" * (len(pairs) > 1)
    return [
        f"In column {name!r}, {pairs[0][0]!r} and {pairs[0][1]!r} differ only in letter case, spacing or a full "
        f"stop{more}. They count as different levels; if they are one, spell them alike."
    ]


def id_doubts(name: str, values: Any, factor: Factor) -> list[str]:
    """The same for a coded column."""
    if isinstance(values.dtype, np.dtype) and values.dtype != object:
        return []
    if may_look_alike(values, factor.codes, factor.size) is False or factor.labels.dtype.kind in "biufmM":
        return []
    labels = factor.labels
    if len(labels) > 500 and labels.inferred_type == "string":
        text = pd.array(labels, "string[pyarrow]")
        if may_look_alike(text, np.arange(len(text), dtype=np.int32), len(text)) is False:
            return []
    return doubts_about(name, labels.tolist())
