"""Disturbances that are correlated over time within a unit (Newey and West 1987)."""

from dataclasses import dataclass, replace

from panelwise.cautions import Caution
from panelwise.estimate.in_memory import in_memory
from panelwise.estimate.regression import Regression
from panelwise.inference.covariances.cell_scores import CellScores
from panelwise.inference.covariances.covariance import Covariance, CovarianceChoice, CovarianceKind, sandwich
from panelwise.inference.covariances.lags import UnitSeries, check_lag, default_lag
from panelwise.inference.safeguards.dependence import IN_BLOCKS_OF_TIME, N_BLOCKS, hac_cautions
from panelwise.inference.safeguards.leverage_one import rests_on_one_row
from panelwise.inference.sampling import Tested
from panelwise.inference.small_sample import count_by_period

_MANY_UNITS = 500
"""With so many, the score-variance test along the units finds all that an AR(1) would."""


@dataclass(frozen=True)
class NeweyWest(CovarianceKind):
    """Newey-West standard errors, for `vcov`: V = N/(N - K) × M Σ w s_it s_ir' M over each unit's pairs of periods.

    The weight is w = 1 - |t - r|/(lag + 1), by distance on the calendar. The default lag is ⌊4 (T/100)^(2/9)⌋.

    >>> fit.with_vcov(pw.NeweyWest(lag=2), panel=("firm", "year")).vcov_type
    'NW'
    """

    lag: int | None = None
    name, is_hac = "NW", True

    def __post_init__(self) -> None:
        check_lag(self.lag)

    def columns(self, choice: CovarianceChoice) -> list[str]:
        return choice.require_panel("Newey-West").columns

    def describe(self, choice: CovarianceChoice) -> str:
        return f"Newey-West, lag {self.lag}"

    def estimate(self, regression: Regression, choice: CovarianceChoice) -> Covariance:
        local = in_memory(regression, "Newey-West")
        panel = choice.require_panel("Newey-West")
        calendar = local.groups.calendar(panel)
        series, periods = UnitSeries(local, calendar, "Newey-West"), calendar.n_periods
        lag = default_lag(periods) if self.lag is None else int(self.lag)
        counts = choice.counts(regression)
        if choice.ssc == "fixest":
            counts = count_by_period(counts, periods, choice.ssc)
        same_period, across_periods = series.meats(lag)
        unscaled = sandwich(regression, same_period + across_periods)
        result = Covariance.of(regression, choice.using(replace(self, lag=lag)), counts, unscaled)
        result.cautions += [*series.cautions(lag), *rests_on_one_row(local)]
        result.calendar = calendar
        return result

    def size_cautions(self, covariance: Covariance, tested: Tested) -> list[Caution]:
        calendar = covariance.calendar
        assert calendar is not None and self.lag is not None
        series, cells = (
            UnitSeries(in_memory(covariance.regression, "Newey-West"), calendar, "Newey-West"),
            CellScores(covariance, tested),
        )
        bias_and_dof = series.bias_and_dof(cells, self.lag)
        tests = [series.autocorrelation_test(cells, self.lag)] if series.unit.size < _MANY_UNITS else []
        if series.unit.size < N_BLOCKS:  # With more, the score-variance test along the units does this.
            tests.append(series.long_memory_test(cells, self.lag))
        cause = f"Few periods ({calendar.n_periods})"
        return hac_cautions("Newey-West", cause, IN_BLOCKS_OF_TIME, cells.tested, bias_and_dof, tests)
