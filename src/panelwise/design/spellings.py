"""Labels that are probably one id spelt in two ways."""

import re
from collections.abc import Iterable
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from panelwise.cautions import Caution, data_doubt
from panelwise.design.factors import Factor
from panelwise.design.ranks import may_look_alike
from panelwise.io.written_values import require_one_type


def doubts_about(name: str, labels: Iterable[Any]) -> list[Caution]:
    """A caution, if some differ only in letter case, spacing or a final full stop."""
    require_one_type(name, labels := list(labels))
    seen: dict[str, str] = {}
    pairs = [
        (first, label)
        for label in sorted(label for label in labels if isinstance(label, str))
        if (first := seen.setdefault(re.sub(r"\s", "", normalize("NFKC", label)).casefold().rstrip("."), label))
        != label
    ]
    if not pairs:
        return []
    more = f", as do {len(pairs) - 1:,} more pairs" if len(pairs) > 1 else ""
    fact = (
        f"In column {name!r}, {pairs[0][0]!r} and {pairs[0][1]!r} differ only in letter case, spacing or a full "
        f"stop{more}. They count as different levels."
    )
    return [data_doubt(fact, "If they are one, spell them alike.")]


def id_doubts(name: str, values: Any, factor: Factor) -> list[Caution]:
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
