"""The columns that may be coarser groupings. Their values decide that, and never their names."""

import numpy as np
import pandas as pd

from panelwise.design.factors import encode, encode_grouping
from panelwise.design.names import Grouping, joined
from panelwise.errors import PanelwiseError
from panelwise.estimate.regression import Regression
from panelwise.inference.covariances.covariance import CovarianceChoice
from panelwise.runtime.jit import Array


def _has_fractions(values: pd.Series | pd.Index) -> bool:
    return values.dtype.kind == "f" and bool((np.modf(values.to_numpy(float))[0] != 0).any())


def _is_ruled_out(column: pd.Series, fine: Array | None) -> bool:
    """Whether these few rows already show fractions, or two values within one of the present clusters."""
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
    return bool((first[fine[present]] != codes).any())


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


def candidate_groupings(regression: Regression, choice: CovarianceChoice, fine: Grouping | None) -> list[Grouping]:
    """The effects, their parts and the other ids. Without clusters, a column of two values is a trait, and no id."""
    effects, own = regression.request.formula.fixed_effects, fine or ()
    ids = [*own, *joined(*effects), *(choice.panel.columns if choice.panel else ())]
    regression.groups.load(ids)
    others = [name for name in other_ids(regression, fine) if fine or regression.level_counts().n_clusters((name,)) > 2]
    found = dict.fromkeys([*effects, *((name,) for name in (*ids, *others))])
    return [grouping for grouping in found if set(grouping) != set(own)]
