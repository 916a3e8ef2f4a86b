"""Regressions of a fit's own columns on its instruments and controls, under the fit's covariance."""

from functools import cached_property

import numpy as np

from panelwise.errors import PanelwiseError
from panelwise.estimate.derived import derived
from panelwise.estimate.regression import Regression
from panelwise.inference.covariances.covariance import Covariance, CovarianceChoice, estimate
from panelwise.inference.hypotheses import Restrictions
from panelwise.inference.wald import wald_statistic
from panelwise.runtime.jit import Array


def wald(covariance: Covariance, rows: Array) -> float:
    """That Rb = 0, not divided by the number of restrictions; NaN where the covariance cannot test it."""
    if covariance.regression.fits_exactly:
        return np.inf
    try:
        return len(rows) * wald_statistic(Restrictions(rows, np.zeros(len(rows)), ""), covariance)
    except PanelwiseError:
        return np.nan


class OnInstruments:
    """An outcome is given as a combination of the model's columns."""

    def __init__(self, regression: Regression, choice: CovarianceChoice) -> None:
        if regression.stages is None:
            raise PanelwiseError("This fit has no instruments. Write them as in 'y ~ x | firm | d ~ z'.")
        self.regression = regression
        self.stages = regression.stages
        self.choice = choice.using(choice.kind)
        names, unit = regression.terms.names, np.eye(len(regression.gram))
        self.endogenous = [names[column] for column in self.stages.endogenous]
        self.instruments = [names[column] for column in self.stages.instruments]
        self.y, self.d, self.u = unit[:, -1], unit[:, self.stages.endogenous], regression.rotation[:, -1]
        self.beta = regression.ols.coef[[regression.ols.terms.index(name) for name in self.endogenous]]
        self._basis = regression.root @ self.stages.frame[:, : len(self.stages.exogenous)]
        self._n_controls = len(self.stages.controls)

    def regress(self, outcome: Array, name: str) -> Regression:
        return derived(self.regression, self.stages.exogenous, outcome, name)

    def under_null(self, null: Array) -> Regression:
        """Of y - Dβ."""
        taken = "".join(f" - {value:g} * {name}" for name, value in zip(self.endogenous, null, strict=True) if value)
        name = self.regression.outcome_name
        return self.regress(self.y - self.d @ null, f"I({name}{taken.replace('- -', '+ ')})" if taken else name)

    def covariance(self, outcome: Array) -> Covariance:
        return estimate(self.regress(outcome, "a combination"), self.choice)

    @cached_property
    def first_stages(self) -> list[Covariance]:
        pairs = zip(self.d.T, self.endogenous, strict=True)
        return [estimate(self.regress(column, name), self.choice) for column, name in pairs]

    def explained(self, outcomes: Array) -> Array:
        """Z'v, with the instruments Z made orthonormal and free of the controls."""
        return self._basis[:, self._n_controls :].T @ self.regression.root @ outcomes

    def free_of_controls(self, outcomes: Array) -> Array:
        """A small matrix with the cross-products of these outcomes, once the controls are partialled out."""
        small, controls = self.regression.root @ outcomes, self._basis[:, : self._n_controls]
        return small - controls @ (controls.T @ small)

    @cached_property
    def rows(self) -> Array:
        """Takes the coefficients of any of these regressions to Z'v."""
        slopes = self.explained(np.eye(len(self.y))[:, self.stages.instruments])
        return np.hstack([np.zeros((len(slopes), self._n_controls)), slopes])
