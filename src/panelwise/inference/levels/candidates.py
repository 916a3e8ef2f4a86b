"""The columns that may be coarser groupings, or time, found from a few of the data's rows."""

import contextlib
import re

import numpy as np
import pandas as pd

from panelwise.design.factors import encode, encode_grouping
from panelwise.design.names import Grouping, joined
from panelwise.errors import PanelwiseError
from panelwise.estimate.regression import Regression
from panelwise.inference.covariances.covariance import CovarianceChoice
from panelwise.runtime.jit import Array

MOST_CANDIDATES = 40
_MOST_PERIODS = 5_000
_LIKE_TIME = re.compile(r"year|^yr|month|quarter|^qtr|week|date|period|wave|time|^day|^t$|^ym$|^yq$", re.IGNORECASE)
_LIKE_ID = re.compile(
    r"(^|_)id|id$|code|fips|state|region|count[ry]|district|provin|industr|sector|school|village|group|city",
    re.IGNORECASE,
)


def is_usable(regression: Regression, grouping: Grouping) -> bool:
    try:
        regression.check_clusters([grouping])
        return regression.census().n_clusters(grouping) > 1
    except PanelwiseError:
        return False


def time_columns(regression: Regression, choice: CovarianceChoice) -> list[str]:
    """Those that the panel or their names mark as time: among the effects or, failing that, anywhere."""
    if choice.panel is not None:
        names = [choice.panel.time]
    else:
        names = list(filter(_LIKE_TIME.search, joined(*regression.request.formula.effects)))
        names = names or list(filter(_LIKE_TIME.search, regression.columns))[:2]
    return [
        name
        for name in names
        if is_usable(regression, (name,)) and regression.census().n_clusters((name,)) <= _MOST_PERIODS
    ]


def period_columns(regression: Regression, choice: CovarianceChoice) -> list[str]:
    """The columns that may be time, the likeliest first. By custom, the unit is the first effect."""
    effects = reversed(joined(*regression.request.formula.effects))
    few = [name for name in effects if regression.census().n_clusters((name,)) <= _MOST_PERIODS]
    return list(dict.fromkeys([*time_columns(regression, choice), *few]))


def _may_group(column: pd.Series, fine: Array | None) -> bool:
    if column.dtype.kind == "f" and (np.modf(column.dropna().to_numpy(float))[0] != 0).any():
        return False
    with contextlib.suppress(PanelwiseError):
        own = encode(column)
        if fine is None:
            return own.size < 0.99 * len(column) and (
                own.size > 2 or column.dtype.kind not in "biuf" or bool(_LIKE_ID.search(column.name))
            )
        first = np.zeros(fine.max() + 1, np.int32)
        first[fine] = own.codes
        return bool((first[fine] == own.codes).all())
    return False


def candidate_groupings(
    regression: Regression, choice: CovarianceChoice, fine: Grouping | None
) -> tuple[list[Grouping], int]:
    """The effects, their parts and the other id-like columns; and how many more were passed over."""
    formula, own = regression.request.formula, fine or ()
    ids = [*joined(*formula.effects), *(choice.panel.columns if choice.panel else ())]
    others = [name for name in regression.columns if name not in {*formula.columns, *own, regression.request.weights}]
    glimpse = regression.glimpse() if others else None
    likely = []
    if glimpse is not None:
        codes = encode_grouping(glimpse, fine).codes if fine else None
        likely = [name for name in others if name in glimpse and _may_group(glimpse[name], codes)]
        likely.sort(key=lambda name: not _LIKE_ID.search(name))
    names = [*own, *ids, *likely[:MOST_CANDIDATES]]
    regression.load_ids(names)
    found = dict.fromkeys([*formula.effects, *((name,) for name in names)])
    return [grouping for grouping in found if set(grouping) != set(own)], len(likely[MOST_CANDIDATES:])
