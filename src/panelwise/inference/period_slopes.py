"""The estimator of Fama and MacBeth (1973): least squares in each period, and the mean of the slopes.

The pooled regression has the orthonormal regressors Q, the residuals u and b = Tθ. Period t's own slopes differ from
the pooled ones by T(Q_t'Q_t)⁻¹Q_t'u_t, so each period's cross-product of [Q, u] is all that is needed.
"""

from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd

from panelwise.absorb.layout import Layout, first_rows
from panelwise.absorb.sums import group_sums
from panelwise.advice import Advice, Way, argument
from panelwise.cautions import Caution, Doubt, naming_terms
from panelwise.design.calendar import Calendar
from panelwise.design.categories import level_name
from panelwise.design.factors import Factor, pair_codes
from panelwise.errors import PanelwiseError, listed
from panelwise.estimate.in_memory import MemoryRegression
from panelwise.estimate.level_moments import LevelMoments
from panelwise.inference.constants import NO_VARIANCE
from panelwise.inference.covariances.lags import lagged_meats, long_lag
from panelwise.inference.levels.dimensions import FALSE_ALARMS, FEWEST_LEVELS, Dependence
from panelwise.inference.levels.score_test import ScoreVariance
from panelwise.inference.linear.student_rules import StudentRule
from panelwise.inference.safeguards.dependence import BiasAndDof, autocorrelation_test, hac_cautions
from panelwise.inference.sampling import Sampling, Tested
from panelwise.runtime.jit import Array

_DEFICIENT, _ROUNDING = 1e-11, 1e-15
"""For a period's least eigenvalue: against its largest, and against the identity to which the periods add up."""


@dataclass(frozen=True, eq=False)
class PeriodSlopes:
    regression: MemoryRegression
    calendar: Calendar
    is_kept: Array
    """By period: whether its regressors have full rank. The other arrays have those periods only."""
    inverses: Array
    """(Q_t'Q_t)⁻¹."""
    changes: Array
    """The period's θ less the pooled one."""

    @classmethod
    def of(cls, regression: MemoryRegression, calendar: Calendar) -> "PeriodSlopes":
        grams = calendar.by_period(regression.grams((calendar.panel.time,), slice(None)))
        values = np.linalg.eigvalsh(grams[:, :-1, :-1])
        is_kept = values[:, 0] > _DEFICIENT * values[:, -1] + _ROUNDING
        if is_kept.sum() < 2:
            raise PanelwiseError(
                f"Fama-MacBeth needs two periods whose regressors have full rank, and {is_kept.sum()} of "
                f"{len(is_kept):,} have. Each needs as many observations as terms, and every regressor must vary "
                "within it. Absorb a factor with rare levels after a bar, as in 'y ~ x | industry'."
            )
        inverses = np.linalg.inv(grams[is_kept, :-1, :-1])
        return cls(regression, calendar, is_kept, inverses, (inverses @ grams[is_kept, :-1, -1:])[..., 0])

    @property
    def slopes(self) -> Array:
        """Periods × terms."""
        return self.regression.ols.coef + self.changes @ self.regression.ols.transform.T

    @property
    def labels(self) -> pd.Index:
        return self.calendar.period_labels[self.is_kept].rename(self.calendar.panel.time)

    @property
    def steps(self) -> Array:
        """Of every period, on the calendar."""
        return np.unique(self.calendar.steps).astype(np.int64)

    @property
    def period_of_row(self) -> Factor:
        time = self.regression.factor((self.calendar.panel.time,))
        return Factor(self.calendar.periods_of(time), self.calendar.period_labels)

    def scores(self) -> Array:
        """Rows × terms: each row's part in the error of the mean slopes."""
        periods, values = self.period_of_row, self.regression.values
        order, scores = Layout.grouped_by(periods).source_rows(), np.zeros((len(values), self.changes.shape[1]))
        spans = np.array(list(pairwise(first_rows(periods.counts))))[self.is_kept]
        to_terms = self.inverses @ self.regression.ols.transform.T / len(self.changes)
        for (start, stop), change, own in zip(spans, self.changes, to_terms, strict=True):
            rows = values.take(order[start:stop], axis=0)
            scores[order[start:stop]] = (rows[:, :-1] @ own) * (rows @ np.append(-change, 1))[:, None]
        return scores


def _lasting_disturbances(periods: PeriodSlopes, lag: int, se: Array) -> list[Caution]:
    """The part of a unit's disturbance that lasts moves every period's slopes alike, so their spread cannot show it.

    This is the score-variance test of the units against their runs of lag + 1 periods, which the lags allow for.
    """
    panel, regression = periods.calendar.panel, periods.regression
    if panel.unit is None or (unit := regression.factor((panel.unit,))).size < FEWEST_LEVELS:
        return []
    runs, run_of_period = np.unique(periods.steps // (lag + 1), return_inverse=True)
    if len(runs) < 2:  # No lag can see what lasts throughout.
        runs, run_of_period = periods.steps, np.arange(len(periods.steps))
    run = Factor(run_of_period.astype(np.int32)[periods.period_of_row.codes], pd.Index(runs))
    cells, unit_of_cell, _ = pair_codes(unit, run)
    by_cell = group_sums(periods.scores() / np.where(se > 0, se, np.inf), cells, len(unit_of_cell))
    squares, owner = by_cell**2, unit_of_cell.astype(np.int32)
    powers = np.stack([group_sums(one, owner, unit.size) for one in (by_cell, squares, squares**2)], 1)
    test = ScoreVariance.of(LevelMoments.of(powers).plain, 1, 1)
    is_found = Dependence(test, 1 + test.coarse - test.fine, unit.size).is_found(FALSE_ALARMS / len(se))
    after = (
        f" last within {panel.unit}, and Fama-MacBeth standard errors miss that (Petersen 2009). They are too small."
    )
    instead = Way(f"feols with cluster={panel.columns!r}", f"panelwise fit with -c {panel.unit} -c {panel.time}")
    terms = np.array(regression.ols.terms)[is_found].tolist()
    return Caution.of_terms(
        Doubt.DEPENDENCE, terms, naming_terms("The disturbances of ", after), Advice("Use {}.", instead)
    )


@dataclass(eq=False, kw_only=True)
class PeriodSampling(Sampling):
    periods: PeriodSlopes
    lag: int

    @classmethod
    def of(cls, periods: PeriodSlopes, lag: int, cautions: list[Caution]) -> "PeriodSampling":
        """V = Σ k(s - t) e_s e_t'/(T(T - 1)), for the slopes' deviations e and Bartlett's weights k."""
        slopes, ols, calendar = periods.slopes, periods.regression.ols, periods.calendar
        count, rank = len(slopes), np.arange(len(slopes), dtype=np.int32)
        deviations = np.column_stack([slopes - slopes.mean(axis=0), np.full(count, 1 / count)])
        meat = np.add(*lagged_meats(deviations, rank, 0 * rank, rank, periods.steps[periods.is_kept], lag))
        if len(dropped := calendar.period_labels[~periods.is_kept]):
            fact = (
                f"{len(dropped):,} of {len(periods.is_kept):,} periods are left out, as their regressors are collinear "
                f"or their observations too few: {listed(map(level_name, dropped), 40)}."
            )
            cautions = [*cautions, Caution(Doubt.MODEL, fact)]
        if lag:
            cautions = [*cautions, *calendar.cautions, *long_lag(lag, int(periods.steps[-1]) + 1, calendar)]
        rule = StudentRule(0, count / (count - 1), count - 1)
        result = cls.from_meat(ols.terms, slopes.mean(axis=0), meat, rule, cautions=cautions, periods=periods, lag=lag)
        is_fixed = ~(result.se > NO_VARIANCE * np.linalg.norm(ols.transform, axis=1) * np.sqrt(ols.tss / ols.weight))
        result.void(is_fixed, "The slopes of ", " are the same in every period, so there is no standard error.")
        result.checks.append(partial(_lasting_disturbances, periods, lag, result.se))
        return result

    def _size_cautions(self, tested: Tested) -> list[Caution]:
        deviations = self.periods.slopes - self.coef
        deviations = deviations if tested.rows is None else deviations @ tested.rows.T
        advice = Advice("Try a longer {}.", argument("lag"))
        with np.errstate(divide="ignore", invalid="ignore"):
            test = autocorrelation_test(deviations, self.lag)._replace(advice=advice)
        even = BiasAndDof.of_series(np.full(deviations.shape, 1 / len(deviations)), self.lag)
        cause, shorter = f"Few periods ({len(deviations)}) for this lag", Advice("Try a shorter {}.", argument("lag"))
        return hac_cautions("Fama-MacBeth", cause, shorter, tested, even, [test])
