"""The result of `fama_macbeth`."""

from typing import Any

import pandas as pd

from panelwise.cautions import announce
from panelwise.estimate.in_memory import MemoryRegression
from panelwise.estimate.predict import fixed_effect_parts
from panelwise.inference.covariances.covariance import CovarianceChoice
from panelwise.inference.covariances.newey_west import NeweyWest
from panelwise.inference.period_slopes import PeriodSampling, PeriodSlopes
from panelwise.inference.safeguards.model_cautions import file_cautions, model_cautions, omitted_terms
from panelwise.report.factor_series import factor_series
from panelwise.report.reportable import Facts
from panelwise.report.summary import rows_line
from panelwise.results.estimates import Estimates


class FamaMacBethFit(Estimates):
    """The mean of each period's slopes. Made by `fama_macbeth`; immutable."""

    _sampling: PeriodSampling
    _regression: MemoryRegression
    _formula: str

    def __init__(self, formula: str, regression: MemoryRegression, lag: int) -> None:
        panel = regression.request.panel
        assert panel is not None
        choice = CovarianceChoice(NeweyWest(lag), (), panel=panel)
        periods = PeriodSlopes.of(regression, regression.groups.calendar(panel))
        sampling = PeriodSampling.of(periods, lag, model_cautions(regression, choice))
        announce(sampling.cautions)
        sampling.cautions[:0] = file_cautions(regression, choice)  # These were warned of as the file was read.
        vars(self).update(
            _formula=formula, _regression=regression, _sampling=sampling, _omitted=omitted_terms(regression)
        )

    @property
    def formula(self) -> str:
        return self._formula

    @property
    def nobs(self) -> int:
        """In the periods that are used."""
        return int(self._sampling.periods.period_of_row.counts @ self._sampling.periods.is_kept)

    @property
    def n_periods(self) -> int:
        return len(self._sampling.periods.changes)

    @property
    def n_clusters(self) -> dict[str, int]:
        return {}

    @property
    def vcov_type(self) -> str:
        return "Fama-MacBeth"

    def by_period(self) -> pd.DataFrame:
        """Each period's slopes b_t = (X_t'X_t)⁻¹X_t'y_t, with a column for each term.

        >>> pw.fama_macbeth("y ~ x", data, panel=("firm", "year")).by_period().shape
        (8, 2)
        """
        return pd.DataFrame(self._sampling.periods.slopes, self._sampling.periods.labels, self.coef().index)

    def _heading(self) -> list[str]:
        regression, facts = self._regression, self._facts()
        return [
            f"Fama-MacBeth regression: {self.formula}" + (f", weighted by {facts.weights}" if facts.weights else ""),
            f"Standard errors: {facts.standard_errors}, from the slopes of {self.n_periods:,} periods",
            self._sampling.periods.calendar.description,
            rows_line(regression.row_counts, singletons_kept=True),
        ]

    def _record(self, level: float) -> dict[str, Any]:
        return {"n_periods": self.n_periods, "lag": self._sampling.lag, "by_period": self.by_period()}

    def _facts(self) -> Facts:
        regression, lag = self._regression, self._sampling.lag
        return Facts(
            outcome=regression.outcome_name,
            estimator="Fama-MacBeth",
            vcov_type=self.vcov_type,
            standard_errors="Fama-MacBeth" + (f" with Newey-West lag {lag}" if lag else ""),
            weights=regression.request.weights,
            fixed_effects=fixed_effect_parts(regression.request.formula),
            pieces=regression.terms.pieces,
            factors=factor_series(regression.terms, self._terms, self._omitted),
            statistic=lambda key: self.n_periods if key == "n_periods" else None,
            attrs=regression.attrs,
            files=regression.files,
        )
