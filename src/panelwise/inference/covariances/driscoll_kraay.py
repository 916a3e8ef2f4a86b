"""Disturbances that are correlated across units, and over a few periods (Driscoll and Kraay 1998)."""

from dataclasses import dataclass, replace

import numpy as np

from panelwise.cautions import Caution, Doubt
from panelwise.design.names import Grouping
from panelwise.estimate.regression import Regression, scores
from panelwise.inference.covariances.cell_scores import CellScores
from panelwise.inference.covariances.covariance import Covariance, CovarianceChoice, CovarianceKind, sandwich
from panelwise.inference.covariances.lags import check_lag, default_lag, lagged_meats, long_lag
from panelwise.inference.safeguards.dependence import IN_BLOCKS_OF_TIME, BiasAndDof, autocorrelation_test, hac_cautions
from panelwise.inference.sampling import Tested
from panelwise.inference.small_sample import count_by_period


@dataclass(frozen=True)
class DriscollKraay(CovarianceKind):
    """Driscoll-Kraay standard errors, for `vcov`: V = q M Σ w s_t s_r' M, where s_t sums the scores of period t.

    The weight is w = 1 - |t - r|/(lag + 1), by rank of period, and q = T/(T - 1) × (N - 1)/(N - K). The default lag
    is ⌊4 (T/100)^(2/9)⌋.

    >>> float(fit.with_vcov(pw.DriscollKraay(lag=2), panel=("firm", "year")).dof()["x"])
    7.0
    """

    lag: int | None = None
    name, is_hac = "DK", True

    def __post_init__(self) -> None:
        check_lag(self.lag)

    def columns(self, choice: CovarianceChoice) -> list[str]:
        return [choice.require_panel("Driscoll-Kraay").time]

    def independent_groups(self, choice: CovarianceChoice) -> dict[Grouping, str]:
        return {tuple(self.columns(choice)): "period"}

    def describe(self, choice: CovarianceChoice) -> str:
        return f"Driscoll-Kraay, lag {self.lag}"

    def estimate(self, regression: Regression, choice: CovarianceChoice) -> Covariance:
        (time,) = self.columns(choice)
        calendar = regression.groups.calendar(choice.require_panel("Driscoll-Kraay"))
        labels, periods = calendar.period_labels, calendar.n_periods
        lag = default_lag(periods) if self.lag is None else int(self.lag)
        counts = count_by_period(choice.counts(regression), periods, choice.ssc)

        by_period = calendar.by_period(regression.cluster_sums((time,), scores))
        by_period[:, -1] = 1
        rank = np.arange(periods, dtype=np.int32)
        one_unit = np.zeros(periods, np.int32)
        same_period, across_periods = lagged_meats(by_period, rank, one_unit, rank, rank.astype(np.int64), lag)
        unscaled = sandwich(regression, same_period + across_periods)

        result = Covariance.of(regression, choice.using(replace(self, lag=lag)), counts, unscaled)
        if lag and len(gaps := np.flatnonzero(np.diff(np.unique(calendar.steps)) > 1)):
            before, after = labels[gaps[0]], labels[gaps[0] + 1]
            text = (
                f"Periods are missing, first between {time} = {before} and {after}. Driscoll-Kraay lags by rank of "
                "period, so it takes the periods around a gap as neighbours."
            )
            result.cautions.append(Caution(Doubt.DATA, text))
        result.calendar = calendar
        result.cautions += [*calendar.cautions, *calendar.pooling_cautions("Driscoll-Kraay")]
        result.cautions += long_lag(lag, periods, calendar)
        return result

    def size_cautions(self, covariance: Covariance, tested: Tested) -> list[Caution]:
        calendar = covariance.calendar
        assert calendar is not None and self.lag is not None
        cells, count, time = CellScores(covariance, tested), calendar.n_periods, (calendar.panel.time,)
        by_period = calendar.by_period(cells.by(time).scores)
        bias_and_dof = BiasAndDof.of_series(calendar.by_period(cells.by(time).partial_leverage), self.lag)
        tests = [autocorrelation_test(by_period, self.lag), cells.blocks_of_time_test(by_period, bias_and_dof)]
        tested = cells.tested._replace(critical=cells.tested.critical * np.sqrt(count / (count - 1)))
        return hac_cautions("Driscoll-Kraay", f"Few periods ({count})", IN_BLOCKS_OF_TIME, tested, bias_and_dof, tests)
