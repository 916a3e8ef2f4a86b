"""The scores of some combinations of the coefficients, by cell, for the checks of a covariance's own assumption."""

from collections.abc import Callable

import numpy as np

from panelwise.absorb.sums import streamed_group_sums
from panelwise.design.names import Grouping
from panelwise.estimate.in_memory import in_memory
from panelwise.estimate.products import column_squares, mixed
from panelwise.estimate.regression import Chunk
from panelwise.inference.covariances.covariance import Covariance
from panelwise.inference.safeguards.dependence import Neighbours, ScoreSums
from panelwise.inference.sampling import Tested
from panelwise.runtime.jit import Array
from panelwise.runtime.threads import sum_chunks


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
        """The scores, and the shares."""
        a = rows.regressors @ self._directions
        return a * (rows.residuals / self._noise)[:, None], a**2

    def by(self, grouping: Grouping) -> ScoreSums:
        """Each group is one cell."""
        sums = self._regression.cluster_sums(grouping, lambda rows: np.hstack(self._of_rows(rows)))
        return ScoreSums.of_cells(*np.hsplit(sums, 2))

    def _by_code(self, function: Callable[[Chunk], Array], codes: Array) -> Array:
        local, codes = in_memory(self._regression, "This check"), codes.astype(np.int32, copy=False)
        return streamed_group_sums(lambda span: function(local.rows(span)), codes, int(codes.max()) + 1)

    def of_rows_by(self, codes: Array) -> ScoreSums:
        """Each row is one cell."""
        sums = self._by_code(lambda rows: np.hstack(ScoreSums.of_cells(*self._of_rows(rows))), codes)
        return ScoreSums(*np.hsplit(sums, 4))

    def partial_leverage_by(self, codes: Array) -> Array:
        return self._by_code(lambda rows: (rows.regressors @ self._directions) ** 2, codes)

    def neighbours(self, later: Array, earlier: Array) -> Neighbours:
        """For these pairs of rows."""
        values, width = in_memory(self._regression, "This check").values, self._directions.shape[1]

        def scores(rows: Array) -> Array:
            return self._of_rows(Chunk(values.take(rows, axis=0), None, None))[0]

        return Neighbours(
            *sum_chunks(lambda at: Neighbours.of(scores(later[at]), scores(earlier[at])), len(later), width)
        )

    def total_squares(self) -> Array:
        return self._regression.row_total(lambda rows: column_squares(self._of_rows(rows)[0]))

    def factors(self, grouping: Grouping | None = None) -> Array:
        """The row weights, and the residuals in a last column; by row, or added up within these cells."""
        combination = np.pad(self._directions, (0, 1))
        combination[-1, -1] = 1 / self._noise
        if grouping:
            return self._regression.cluster_sums(grouping, lambda rows: rows.values) @ combination
        return mixed(in_memory(self._regression, "This check").values, combination)
