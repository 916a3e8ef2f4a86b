"""The scores of some combinations of the coefficients, by cell, for the checks of a covariance's own assumption."""

from functools import cached_property

import numpy as np

from panelwise.design.names import Grouping
from panelwise.estimate.in_memory import in_memory
from panelwise.estimate.regression import Chunk
from panelwise.inference.covariances.covariance import Covariance, Tested
from panelwise.inference.safeguards.dependence import ScoreSums
from panelwise.runtime.jit import Array


class CellScores:
    """Each combination's row weights have length one, and the residuals a mean square of one."""

    def __init__(self, covariance: Covariance, tested: Tested) -> None:
        self._regression = regression = covariance.regression
        rows = np.eye(regression.ols.k) if tested.rows is None else tested.rows
        columns = (rows @ regression.ols.transform).T
        lengths, self._noise = np.linalg.norm(columns, axis=0), np.sqrt(regression.rss / regression.nobs)
        self._directions = columns / lengths
        variances = np.einsum("ij,jk,ik->i", rows, covariance.parts[0], rows)
        self.stated = variances / covariance.counts.q / (lengths * self._noise) ** 2
        """The covariance's own variances, without its small-sample factor."""
        self.critical = tested.critical / np.sqrt(covariance.counts.q)
        """Student's. The factor is taken to make up for the residuals' leverage, and no more."""

    def _of_rows(self, rows: Chunk) -> tuple[Array, Array]:
        a = rows.regressors @ self._directions
        return a * (rows.residuals / self._noise)[:, None], a**2

    def by(self, grouping: Grouping) -> ScoreSums:
        sums = self._regression.cluster_sums(grouping, lambda rows: np.hstack(self._of_rows(rows)))
        return ScoreSums.of_cells(*np.hsplit(sums, 2))

    @cached_property
    def by_row(self) -> ScoreSums:
        return ScoreSums.of_cells(*self._of_rows(in_memory(self._regression, "This check").rows(slice(None))))

    def factors(self, grouping: Grouping | None = None) -> tuple[Array, Array]:
        """The row weights and the residuals, by row or added up within these cells."""

        def both(rows: Chunk) -> Array:
            return np.column_stack([rows.regressors @ self._directions, rows.residuals / self._noise])

        regression = self._regression
        sums = (
            regression.cluster_sums(grouping, both)
            if grouping
            else both(in_memory(regression, "This check").rows(slice(None)))
        )
        return sums[:, :-1], sums[:, -1]
