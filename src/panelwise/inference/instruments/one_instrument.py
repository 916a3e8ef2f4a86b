"""With one instrument, the Anderson-Rubin test is a least-squares t test. All that is known of those carries over."""

from dataclasses import replace
from functools import cache

import numpy as np

from panelwise.advice import Way, call, vcov
from panelwise.errors import PanelwiseError
from panelwise.estimate.regression import Regression
from panelwise.inference.audit.outcome import AuditOutcome
from panelwise.inference.covariances.by_name import kind_named
from panelwise.inference.covariances.covariance import CovarianceChoice
from panelwise.inference.hypotheses import Combination
from panelwise.inference.instruments.anderson_rubin import Intervals, Inversion, hull
from panelwise.inference.instruments.first_stage import OnInstruments


class OneInstrument:
    def __init__(
        self,
        regression: Regression,
        choice: CovarianceChoice,
        combination: Combination,
        null: float,
        feature: Way | str,
    ) -> None:
        self._model = model = OnInstruments(regression, choice)
        if len(model.instruments) > 1 or combination.name not in model.endogenous:
            raise PanelwiseError(
                f"With instruments, {feature} is offered for the endogenous term of a model with one instrument, where "
                f"the Anderson-Rubin test is a t test. Here, use {call('anderson_rubin')} under {vcov('CR2')}, or "
                f"{call('wild_bootstrap')}."
            )
        self.regression, self._null = model.under_null(np.array([null])), null
        self.combination = Combination.of_term(self.regression.ols.terms, -1)
        """The instrument in that regression."""
        self.name, self.estimate = model.endogenous[0], float(model.beta[0])
        """Of the endogenous term."""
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
        methods, answers, in_pieces = outcome.methods.completed(), {}, []
        for method, answer in methods.answers.items():
            kind, margin = methods.multiple_of.get(method), (answer.upper - answer.lower) / 2
            found = self.intervals(margin, kind) if kind and margin > 0 else []
            lower, upper = hull(found)
            answers[method] = answer._replace(se=np.nan, lower=lower, upper=upper)
            if len(found) > 1:
                in_pieces.append(method)
        notes = ["The intervals hold the Anderson-Rubin sets; some methods have none."]
        if in_pieces:
            notes.append(f"The set is two rays, with a gap between them, for {', '.join(in_pieces)}.")
        return replace(
            outcome,
            term=self.name,
            estimate=self.estimate,
            formula=self._model.regression.text,
            methods=replace(methods, answers=answers, notes=[*notes, *methods.notes]),
            verdict=replace(outcome.verdict, fact=f"{self.note} {outcome.verdict.fact}"),
            is_anderson_rubin=True,
        )
