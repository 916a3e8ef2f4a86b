"""A coefficient of a regression, or a linear combination w'b of its coefficients.

With orthonormal regressors Q = X̃T, the coefficients are b = TQ'y. So w'b = a'y with a = QT'w (Frisch and Waugh 1933).
"""

from functools import cached_property, reduce

import numpy as np
import pandas as pd

from panelwise.design.names import Grouping
from panelwise.estimate.in_memory import MemoryRegression, in_memory
from panelwise.estimate.regression import Chunk, Regression, Support
from panelwise.inference.corrections.by_row import leave_row_out
from panelwise.inference.corrections.choose import corrections_for, is_few_columns, moments_for
from panelwise.inference.corrections.moments import Moments
from panelwise.inference.hypotheses import Combination
from panelwise.inference.linear.linear_estimate import LinearEstimate
from panelwise.inference.linear.regression_scores import ScoresFromRows, ScoresFromSums
from panelwise.inference.linear.score_model import MOST_EXACT, ScoreModel, most_influential
from panelwise.inference.linear.units import EstimateUnits
from panelwise.runtime.jit import Array


class Contrast(LinearEstimate):
    def __init__(self, regression: Regression, cluster: Grouping | None, combination: Combination) -> None:
        self.regression, self.cluster, self.combination = regression, cluster, combination
        self.name, self.weights = combination.name, combination.weights
        self.value = float(self.weights @ regression.ols.coef + combination.constant)
        self._column = (self.weights @ regression.ols.transform)[:, None]
        self.length = float(np.linalg.norm(self._column))
        self.direction = self._column[:, 0] / self.length
        """c, with a = Qc of length one."""

    def by(self, cluster: Grouping | None) -> "Contrast":
        return self if cluster == self.cluster else Contrast(self.regression, cluster, self.combination)

    @property
    def rows(self) -> MemoryRegression:
        """The regression with its rows at hand, for what needs more than sums by cluster."""
        is_nested = "A large fixed effect that is not nested in the clusters"
        return in_memory(self.regression, is_nested if self.cluster else "A method that leaves out single rows")

    @cached_property
    def support(self) -> Support | None:
        """The clusters in which any of its regressors is not zero."""
        assert self.cluster is not None
        found = [self.regression.support(term, self.cluster) for term in np.flatnonzero(self.weights).tolist()]
        if len(known := [support for support in found if support]) < len(found):
            return None
        return Support(all(one.is_binary for one in known), reduce(np.union1d, [one.clusters for one in known]))

    @cached_property
    def units(self) -> EstimateUnits:
        regression, request = self.regression, self.regression.request
        is_analytic = request.has_analytic_weights
        if self.cluster is None:
            rows = self.rows
            a = rows.values[:, :-1] @ self.direction
            sizes = np.ones(len(a)) if rows.copies is None else rows.copies
            return EstimateUnits(None, sizes, a**2, a, rows.weights if is_analytic else None, None)

        direction = self.direction

        def summands(rows: Chunk) -> Array:
            a = rows.regressors @ direction
            return np.column_stack([a**2, a if rows.copies is None else a * np.sqrt(rows.copies)])

        sizes = regression.groups.sizes(self.cluster)
        partial_leverage, sums = regression.cluster_sums(self.cluster, summands).T
        mean_weights = regression.groups.weights(self.cluster) / sizes if is_analytic else None
        treated = None
        if self.support and len(self.support.clusters) < len(sizes):
            treated = np.isin(np.arange(len(sizes)), self.support.clusters)
        return EstimateUnits(self.cluster, sizes, partial_leverage, sums, mean_weights, treated)

    def labels(self) -> pd.Index:
        assert self.cluster is not None
        return self.regression.groups.labels(self.cluster)

    @cached_property
    def _changes(self) -> tuple[Array, Array]:
        if self.cluster is None:
            changes, unidentified = leave_row_out(self.rows, self._column)
        else:
            changes, unidentified = corrections_for(self.regression, self.cluster).leave_one_out_changes(self._column)
        return changes[:, 0], unidentified[:, 0]

    def leave_one_out_changes(self) -> tuple[Array, Array]:
        return self._changes

    def moments(self, exponent: float) -> Moments:
        return moments_for(self.regression, self.cluster, self._column, exponent)

    @property
    def has_sums(self) -> bool:
        """Whether the exact distributions follow from sums by cluster, at a cost that does not grow with the rows."""
        return self.cluster is not None and is_few_columns(self.regression, self.cluster)

    def score_model(self, influence: Array, most: int = MOST_EXACT) -> ScoreModel:
        exact = most_influential(self.units, influence, most)
        if self.cluster and self.has_sums and (blocks := self.regression.blocks(self.cluster)):
            return ScoresFromSums(self.units, exact, blocks, self.direction)
        return ScoresFromRows(self.units, exact, self.rows, self.direction)

    @property
    def residual_scale(self) -> float:
        return 0.0 if self.regression.fits_exactly else float(np.sqrt(self.regression.rss / self.regression.nobs))

    def leverage(self) -> tuple[Array, str | None]:
        assert self.cluster is not None
        return self.regression.cluster_leverage(self.cluster)
