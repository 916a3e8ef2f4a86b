"""Disturbances that are correlated over time within a unit (Newey and West 1987)."""

from dataclasses import dataclass, replace

from panelwise.advice import Advice, vcov
from panelwise.cautions import Caution
from panelwise.estimate.in_memory import in_memory
from panelwise.estimate.regression import Regression
from panelwise.inference.covariances.cell_scores import CellScores
from panelwise.inference.covariances.covariance import Covariance, CovarianceChoice, CovarianceKind, sandwich
from panelwise.inference.covariances.lags import UnitSeries, check_lag, default_lag
from panelwise.inference.safeguards.dependence import IN_BLOCKS_OF_TIME, hac_cautions, in_blocks
from panelwise.inference.safeguards.leverage_one import rests_on_one_row
from panelwise.inference.sampling import Tested
from panelwise.inference.small_sample import count_by_period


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
        assert covariance.calendar is not None and self.lag is not None
        series = UnitSeries(in_memory(covariance.regression, "Newey-West"), covariance.calendar, "Newey-West")
        cells = CellScores(covariance, tested)
        bias_and_dof = series.bias_and_dof(cells, self.lag)
        stated = cells.stated / bias_and_dof.mean
        diagnostic_tests = list(series.diagnostic_tests(cells, stated, self.lag))
        if series.unit.size > 1:
            periods = cells.of_rows_by(covariance.calendar.periods_of(series.time))
            # The stated variance has the products across a unit's periods too, which the periods' sums lack.
            across = in_blocks(
                periods,
                periods.squares.sum(axis=0) / bias_and_dof.mean,
                1,
                "across units",
                Advice("Give {}.", vcov("DK")),
            )
            diagnostic_tests.append(
                (0.25, across._replace(ratio=1 + (across.ratio - 1) * periods.squares.sum(axis=0) / stated))
            )
        cause = f"Few periods ({covariance.calendar.n_periods})"
        return hac_cautions(
            "Newey-West", cause, IN_BLOCKS_OF_TIME, tested.names, cells.critical, bias_and_dof, diagnostic_tests
        )
