"""The columns that may be coarser groupings. Their values decide that, and never their names."""

import numpy as np
import pandas as pd

from panelwise.design.factors import encode, encode_grouping
from panelwise.design.names import Grouping
from panelwise.errors import PanelwiseError
from panelwise.estimate.regression import Regression
from panelwise.runtime.jit import Array


def _has_fractions(values: pd.Series | pd.Index) -> bool:
    return values.dtype.kind == "f" and bool((np.modf(values.to_numpy(float))[0] != 0).any())


def _is_ruled_out(column: pd.Series, fine: Array | None) -> bool:
    """Whether these few rows already show fractions, or that it neither groups the present clusters nor cuts across
    them.

    A panel's other id cuts across them: it has each of its values once in a cluster.
    """
    present = column.notna().to_numpy()
    if _has_fractions(column[present]):
        return True
    try:
        codes = encode(column[present]).codes
    except PanelwiseError:
        return True
    if fine is None:
        return False
    first = np.zeros(fine.max() + 1, np.int32)
    first[fine[present]] = codes
    pairs = fine[present].astype(np.int64) * len(codes) + codes
    return bool((first[fine[present]] != codes).any()) and len(np.unique(pairs)) < len(pairs)


def other_ids(regression: Regression, fine: Grouping | None) -> list[str]:
    """The columns outside the model that are whole numbers, text or dates in every row used."""
    request, own = regression.request, fine or ()
    taken = {*request.formula.columns, *own, request.weights}
    if not (others := [name for name in regression.columns if name not in taken]):
        return []
    glimpse = regression.groups.glimpse().dropna(subset=list(own))
    codes = encode_grouping(glimpse, fine).codes if fine and len(glimpse) else None
    likely = [name for name in others if name in glimpse and not _is_ruled_out(glimpse[name], codes)]
    regression.groups.load(likely)
    usable = [name for name in likely if regression.groups.is_usable((name,))]
    return [name for name in usable if not _has_fractions(regression.groups.labels((name,)))]
