"""Estimates that come as plain figures, as a column of a table or a series of a figure."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from panelwise.cautions import Caution
from panelwise.errors import PanelwiseError
from panelwise.inference.sampling import Sampling
from panelwise.report.reportable import Reportable, Statistic
from panelwise.runtime.jit import Array


@dataclass(eq=False, kw_only=True)
class _Given(Sampling):
    """Nothing is computed from the standard errors: what was not given stays blank."""

    given_pvalues: Array
    interval_at: Callable[[float], Array]

    def pvalues(self) -> Array:
        return self.given_pvalues

    def intervals(self, level: float) -> Array:
        return self.interval_at(level)


def given_figures(
    frame: pd.DataFrame,
    standard_errors: str,
    cautions: Sequence[Caution],
    interval_at: Callable[[float], Array] | None = None,
) -> Reportable:
    """The frame has a row per term, with `coef` or `estimate`, and any of `se`, `pvalue`, `lower` and `upper`."""
    frame = frame if "coef" in frame else frame.rename(columns={"estimate": "coef"})
    if "coef" not in frame or not frame.index.is_unique:
        raise PanelwiseError(
            "A frame in a table has a row for each term, and the columns coef and, if you like, se and pvalue."
        )
    try:
        figures = frame.reindex(columns=["coef", "se", "pvalue", "lower", "upper"]).to_numpy(float)
    except (TypeError, ValueError):
        raise PanelwiseError("The coef, se and pvalue of a frame in a table must be numbers.") from None
    sampling = _Given(
        terms=tuple(map(str, frame.index)),
        coef=figures[:, 0],
        matrix=np.diag(figures[:, 1] ** 2),
        dof=np.full(len(frame), np.nan),
        cautions=list(cautions),
        given_pvalues=figures[:, 2],
        interval_at=interval_at or (lambda _: figures[:, 3:]),
    )
    statistics: dict[str, Statistic] = {"se_type": standard_errors}
    return Reportable(
        sampling=sampling,
        outcome="",
        estimator="",
        vcov_type=standard_errors,
        standard_errors=standard_errors,
        statistic=statistics.get,
        is_fit=False,
    )
