"""Disturbances that are correlated across units, and over a few periods (Driscoll and Kraay 1998)."""

from dataclasses import dataclass, replace

import numpy as np

from panelwise.cautions import Caution, Doubt
from panelwise.design.calendar import Calendar
from panelwise.design.names import Grouping
from panelwise.estimate.in_memory import MemoryRegression
from panelwise.estimate.regression import Regression, scores
from panelwise.inference.covariances.cell_scores import CellScores
from panelwise.inference.covariances.covariance import Covariance, CovarianceChoice, CovarianceKind, sandwich
from panelwise.inference.covariances.lags import check_lag, default_lag, lagged_meats, long_lag
from panelwise.inference.safeguards.dependence import (
    IN_BLOCKS_OF_TIME,
    DiagnosticTest,
    ScoreSums,
    hac_cautions,
    in_both_factors,
)
from panelwise.inference.safeguards.over_time import nested_blocks_of_time, series_bias_and_dof, series_tests
from panelwise.inference.sampling import Tested
from panelwise.inference.small_sample import count_by_period


def _within_units(regression: Regression, calendar: Calendar, cells: CellScores, lag: int) -> DiagnosticTest:
    """Units that lack an id in some row are not told apart."""
    time, unit = calendar.panel.time, calendar.panel.unit
    grouping = (unit, time) if unit and regression.groups.is_usable((unit,)) else (time,)
    if isinstance(regression, MemoryRegression) and unit in grouping:
        factors = cells.factors()
        units = regression.factor(grouping[:1]).codes
        periods = regression.factor((time,)).codes
    else:
        factors, labels = cells.factors(grouping), regression.groups.labels(grouping)
        units = labels.codes[0] if unit in grouping else np.zeros(len(labels), np.int64)
        periods = calendar.labels.get_indexer(labels.get_level_values(-1))
    return in_both_factors(
        factors, nested_blocks_of_time(units, calendar.ranks[periods], lag), "over time", IN_BLOCKS_OF_TIME
    )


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
        cells, count = CellScores(covariance, tested), calendar.n_periods
        by_label = cells.by((calendar.panel.time,))
        periods = ScoreSums.of_cells(calendar.by_period(by_label.scores), calendar.by_period(by_label.partial_leverage))
        bias_and_dof = series_bias_and_dof(periods.partial_leverage, self.lag)
        diagnostic_tests = list(series_tests(periods, cells.stated / bias_and_dof.mean, self.lag))
        diagnostic_tests.append((0.4, _within_units(covariance.regression, calendar, cells, self.lag)))
        critical, cause = cells.critical * np.sqrt(count / (count - 1)), f"Few periods ({count})"
        return hac_cautions(
            "Driscoll-Kraay", cause, IN_BLOCKS_OF_TIME, tested.names, critical, bias_and_dof, diagnostic_tests
        )
