"""With one instrument, the Anderson-Rubin test is a least-squares t test. All that is known of those carries over."""

from dataclasses import replace
from functools import cache

import numpy as np

from panelwise.advice import call, vcov
from panelwise.errors import PanelwiseError
from panelwise.estimate.regression import Regression
from panelwise.inference.audit.run import AuditOutcome
from panelwise.inference.covariances.by_name import kind_named
from panelwise.inference.covariances.covariance import CovarianceChoice
from panelwise.inference.instruments.anderson_rubin import Intervals, Inversion, hull
from panelwise.inference.instruments.first_stage import OnInstruments

_OWN_COVARIANCE = ("iid", "HC1", "HC3", "CR1", "CR2", "CR3")


class OneInstrument:
    def __init__(self, regression: Regression, choice: CovarianceChoice, term: int, null: float, feature: str) -> None:
        self._model = model = OnInstruments(regression, choice)
        if len(model.instruments) > 1 or regression.ols.terms[term] not in model.endogenous:
            raise PanelwiseError(
                f"With instruments, {feature} is offered for the endogenous term of a model with one instrument, where "
                f"the Anderson-Rubin test is a t test. Here, use {call('anderson_rubin')} under {vcov('CR2')}, or "
                f"{call('wild_bootstrap')}."
            )
        self.regression, self._null = model.under_null(np.array([null])), null
        self.term, self.name, self.estimate = self.regression.ols.k - 1, model.endogenous[0], float(model.beta[0])
        """The instrument's place in that regression; the endogenous term and its estimate."""
        self.note = (
            f"This concerns the Anderson-Rubin test of {self.name} = {null:g}, which is the t test of "
            f"{model.instruments[0]} in {self.regression.text}."
        )
        self._inversion = cache(self._invert)

    def _invert(self, kind: str) -> Inversion:
        choice = self._model.choice
        return Inversion(OnInstruments(self._model.regression, choice.using(kind_named(kind, choice.clusters))))

    def intervals(self, margin: float, kind: str | None = None) -> Intervals:
        """The values that a test accepts, from its `margin` for the instrument. By default it is a jackknife's."""
        inversion = self._inversion(kind or ("CR3" if self._model.choice.clusters else "HC3"))
        return inversion.intervals(margin**2 / inversion.variance(self._null))

    def audit(self, outcome: AuditOutcome) -> AuditOutcome:
        table, pieces = outcome.table.copy(), []
        for method, margin in ((table["upper"] - table["lower"]) / 2).items():
            kind = method.partition(" ")[0] if method.partition(" ")[0] in _OWN_COVARIANCE else None
            is_quadratic = kind or (method.startswith(("Hansen", "worst")) and len(self._model.choice.clusters) < 2)
            found = self.intervals(margin, kind) if is_quadratic and margin > 0 else []
            table.loc[method, ["se", "lower", "upper"]] = np.nan, *hull(found)
            pieces += [method] * (len(found) > 1)
        notes = ["The intervals hold the Anderson-Rubin sets; some methods have none."]
        notes += [f"The set is two rays, with a gap between them, for {', '.join(pieces)}."] * bool(pieces)
        return replace(
            outcome,
            term=self.name,
            estimate=self.estimate,
            formula=self._model.regression.text,
            table=table,
            verdict=replace(outcome.verdict, fact=f"{self.note} {outcome.verdict.fact}"),
            is_anderson_rubin=True,
            notes=notes + outcome.notes,
        )
