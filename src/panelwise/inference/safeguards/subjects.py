"""The estimates of a regression that a check examines."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from panelwise.design.names import Grouping
from panelwise.design.terms import INTERCEPT
from panelwise.estimate.products import column_squares
from panelwise.estimate.regression import Regression, unit_columns
from panelwise.inference.small_sample import count
from panelwise.runtime.jit import Array


def unit_contrasts(regression: Regression, rows: Array | None = None) -> Array:
    """The directions of these combinations of the coefficients, or of each one, as columns c of length one."""
    return regression.term_contrasts if rows is None else unit_columns(rows @ regression.ols.transform)


@dataclass(frozen=True, eq=False)
class Checked:
    """Each estimate's error is a'e, with a = Qc of length one. The residuals are scaled to a mean square of one."""

    regression: Regression
    clusters: Sequence[Grouping]
    names: Sequence[str]
    contrasts: Array
    stated: Array
    """The variances that are reported, on that scale."""
    is_hac: bool = False

    @classmethod
    def of(
        cls,
        regression: Regression,
        clusters: Sequence[Grouping],
        names: Sequence[str],
        rows: Array | None,
        variances: Array,
        is_hac: bool = False,
    ) -> "Checked":
        directions = regression.ols.transform if rows is None else rows @ regression.ols.transform
        stated = variances / (directions**2).sum(axis=1) / (regression.rss / regression.nobs)
        return cls(regression, clusters, names, unit_contrasts(regression, rows), stated, is_hac)

    @property
    def is_of_interest(self) -> Array:
        """Nobody reads the constant's p-value beside other terms, so a caution about it would be a false alarm."""
        return np.array([name != INTERCEPT or len(self.names) == 1 for name in self.names])

    def named(self, flags: Array) -> list[str]:
        return [
            self.names[at] for at in np.flatnonzero(flags & self.is_of_interest & np.isfinite(self.stated)).tolist()
        ]

    def cr1_variance(self) -> Array:
        regression = self.regression
        q = count(regression.level_counts(), regression.ols.k, "reghdfe", self.clusters).q
        scores = regression.sums.cluster_table(self.clusters[0], self.contrasts).scores
        return q * column_squares(scores)
