"""Labels that are probably one id spelt in two ways."""

from collections.abc import Iterable
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from panelwise.cautions import Caution, data_doubt
from panelwise.design.factors import Factor
from panelwise.design.ranks import may_look_alike
from panelwise.io.written_values import require_one_type


def loose_spelling(label: str) -> str:
    return "".join(normalize("NFKC", label).split()).casefold().rstrip(".")


def doubts_about(name: str, labels: Iterable[Any]) -> list[Caution]:
    """A caution, if some differ only in letter case, spacing or a final full stop."""
    require_one_type(name, labels := list(labels))
    seen: dict[str, str] = {}
    pairs = [
        (first, label)
        for label in sorted(label for label in labels if isinstance(label, str))
        if (first := seen.setdefault(loose_spelling(label), label)) != label
    ]
    if not pairs:
        return []
    more = f", as do {len(pairs) - 1:,} more pairs" if len(pairs) > 1 else ""
    fact = (
        f"In column {name!r}, {pairs[0][0]!r} and {pairs[0][1]!r} differ only in letter case, spacing or a full "
        f"stop{more}. They count as different levels."
    )
    return [data_doubt(fact, "If they are one, spell them alike.")]


def rounding_doubts(name: str, labels: pd.Index) -> list[Caution]:
    """A caution, if some fractions differ by no more than arithmetic leaves behind."""
    if labels.dtype.kind != "f" or len(values := np.sort(labels.to_numpy()[np.isfinite(labels.to_numpy())])) < 2:
        return []
    gaps, is_single = np.diff(values), values.dtype.itemsize < 8
    is_near = gaps < (3e-7 if is_single else 1e-11) * max(np.abs(values).max(), 1)
    if not (near := np.flatnonzero(is_near & (gaps < 1e-3 * gaps.max()) & (gaps < 0.5))).size:
        return []
    first, second = values[near[0]], values[near[0] + 1]
    fact = f"In {name}, {float(first)!r} and {float(second)!r} differ only by rounding. They count as different levels."
    return [data_doubt(fact, "If they are one, round the column, as in round(x, 6).")]


def id_doubts(name: str, values: Any, factor: Factor) -> list[Caution]:
    """The same for a coded column."""
    if values.dtype.kind == "f":
        return rounding_doubts(f"column {name!r}", factor.labels)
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
