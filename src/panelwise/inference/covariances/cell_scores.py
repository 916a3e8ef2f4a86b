"""The scores of some combinations of the coefficients, for the checks of a covariance for time or place."""

import numpy as np

from panelwise.absorb.sums import group_sums
from panelwise.advice import Advice
from panelwise.design.names import Grouping
from panelwise.estimate.cluster_table import ClusterTable
from panelwise.estimate.level_moments import LevelMoments
from panelwise.inference.covariances.covariance import Covariance
from panelwise.inference.levels.score_test import ScoreVariance
from panelwise.inference.safeguards.dependence import IN_BLOCKS_OF_TIME, N_BLOCKS, BiasAndDof, DiagnosticTest
from panelwise.inference.safeguards.subjects import Checked
from panelwise.inference.sampling import Tested
from panelwise.runtime.jit import Array


class CellScores:
    """On the scale of `Checked`."""

    def __init__(self, covariance: Covariance, tested: Tested) -> None:
        self._regression = regression = covariance.regression
        rows, q = np.eye(regression.ols.k) if tested.rows is None else tested.rows, covariance.counts.q
        checked = Checked.of(
            regression, (), tested.names, tested.rows, ((rows @ covariance.parts[0]) * rows).sum(axis=1) / q
        )
        self.contrasts, self.stated = checked.contrasts, checked.stated
        self.to_factors = regression.sums.to_a_and_u(self.contrasts)
        self.tested = tested._replace(critical=tested.critical / np.sqrt(q))
        """With Student's critical values. The factor is taken to make up for the residuals' leverage, and no more."""

    def by(self, grouping: Grouping) -> ClusterTable:
        """The check for a period or a place of leverage one has made this table."""
        return self._regression.sums.cluster_table(grouping, self.contrasts)

    def block_test(self, powers: Array, bias_and_dof: BiasAndDof, where: str, advice: Advice | str) -> DiagnosticTest:
        """The score-variance test of a few large blocks, against the stated variance."""
        stated, squares = self.stated / bias_and_dof.mean, powers[:, 1].sum(axis=0)
        test = ScoreVariance.of(
            LevelMoments.of(powers).plain, len(powers) / max(len(powers) - 1, 1), np.maximum(stated / squares, 1)
        )
        return DiagnosticTest(test.skewed_pvalue, test.coarse / stated, where, advice)

    def blocks_of_time_test(self, by_period: Array, bias_and_dof: BiasAndDof) -> DiagnosticTest:
        blocks = (np.arange(len(by_period)) * N_BLOCKS // len(by_period)).astype(np.int32)
        powers = np.stack([group_sums(by_period**power, blocks, N_BLOCKS) for power in (1, 2, 4)], axis=1)
        return self.block_test(powers, bias_and_dof, "over time", IN_BLOCKS_OF_TIME)
