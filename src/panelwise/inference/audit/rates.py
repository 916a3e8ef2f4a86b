"""Rejection rates under a true null, and power, by method and disturbance model.

A test that rejects where |b| > c √Σ scores² has the size P(error² - c² Σ scores² > 0). Under normal disturbances that
is the tail of a quadratic form, and is computed exactly (Imhof 1961; Meiselman 2021): see `exact.quadratic`.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import scipy

from panelwise.inference.audit.methods import Deferred, Methods
from panelwise.inference.audit.models import AuditDesign
from panelwise.inference.constants import ALTERNATIVE
from panelwise.inference.exact.quadratic import JointDistribution
from panelwise.inference.linear.linear_estimate import LinearEstimate
from panelwise.inference.linear.score_model import MOST_EXACT
from panelwise.runtime.jit import Array
from panelwise.runtime.seeds import generator

_POWER_DRAWS = 4_000
"""Power is shown in whole per cents, and its simulation error is then under one."""
_NEVER = 1e4
"""A test that needs a larger critical value than this can never reject."""


@dataclass
class Rates:
    """By method, with an entry for each disturbance model."""

    size: dict[str, Array] = field(default_factory=dict)
    size_error: dict[str, Array] = field(default_factory=dict)
    power: dict[str, Array] = field(default_factory=dict)
    width: dict[str, Array] = field(default_factory=dict)
    """The mean half-width of the interval, in true standard errors, for the methods that may be recommended."""
    reps: int = 0
    approximations: list[str] = field(default_factory=list)
    placebo: dict[str, float] = field(default_factory=dict)
    """By method, the share of placebo treatments that it rejects."""
    same_as: dict[str, str] = field(default_factory=dict)
    """For a method that is stricter than another, whose rates bound its own."""
    pending: Deferred = field(default_factory=Deferred)

    def completed(self) -> "Rates":
        self.pending.finish()
        return self

    def __getstate__(self) -> dict[str, Any]:
        return vars(self.completed())

    def add_simulated(self, name: str, size: Array, power: Array, inflation: float = 1.0) -> None:
        """The simulation error is √(p(1 - p)/reps), times the root of `inflation` where the samples share draws."""
        rate = np.clip(size, 1 / self.reps, 1 - 1 / self.reps)
        self.size[name], self.power[name] = size, power
        self.size_error[name] = np.sqrt(rate * (1 - rate) / self.reps * inflation)


class ExactRates:
    """For the methods whose variance is a sum of squared scores. Only their power is simulated."""

    def __init__(self, estimate: LinearEstimate, design: AuditDesign, rates: Rates, seed: int, most: int) -> None:
        """It models at most so many units exactly."""
        self._design, self._rates, self._seed = design, rates, seed
        self._scores = estimate.score_model(design.influence, min(most, design.n_exact(MOST_EXACT)))
        self._distributions: dict[float, JointDistribution] = {}
        self._squared_t: dict[float, list[Array]] = {}
        self._mean_roots: dict[float, Array] = {}
        if self._scores.n_approximated:
            rates.approximations.append(
                f"The computed rates are approximate: all but the {len(self._scores.exact)} most influential "
                f"{design.units.noun} are approximated."
            )

    def _distributions_for(self, exponent: float) -> JointDistribution:
        """A stack, with a distribution for each model."""
        if exponent not in self._distributions:
            design = self._design
            distributions = [
                self._scores.distribution(exponent, one.noise, design.shock_variances(one)) for one in design.models
            ]
            self._distributions[exponent] = JointDistribution(*map(np.array, zip(*distributions, strict=True)))
        return self._distributions[exponent]

    def jackknife_critical_value(self, rate: float) -> float:
        """The least at which the jackknife's t rejects no more than `rate` under every model."""
        distributions, critical = self._distributions_for(1), 1.0
        if distributions.rejection_rate(_NEVER).max() > rate:
            return np.inf
        # Each turn raises the critical value until the worst model is met. A model that is met stays so.
        while (rates := distributions.rejection_rate(critical)).max() > rate * (1 + 1e-4):
            worst = distributions.chosen(int(rates.argmax()))
            critical = scipy.optimize.brentq(
                lambda c, distribution=worst: distribution.rejection_rate(c) - rate, critical, _NEVER, rtol=1e-6
            )
        return critical

    def _add_power(self, name: str, exponent: float, critical: float) -> None:
        if exponent not in self._squared_t:
            self._squared_t[exponent] = []
            for distribution in map(self._distributions_for(exponent).chosen, range(len(self._design.models))):
                errors, squares = distribution.draw(generator(self._seed, 2), _POWER_DRAWS)
                estimates = errors + ALTERNATIVE * np.sqrt(distribution.covariance[0, 0])
                self._squared_t[exponent].append(estimates**2 / np.maximum(squares, 1e-300))
        self._rates.power[name] = np.mean(np.greater(self._squared_t[exponent], critical**2), axis=1)

    def add(self, methods: Methods) -> None:
        rates = self._rates
        for name, (exponent, critical) in methods.score_rules.items():
            if name not in rates.size:
                distributions = self._distributions_for(exponent)
                rates.size[name] = distributions.rejection_rate(critical)
                rates.size_error[name] = np.zeros(len(self._design.models))
                rates.pending.append(partial(self._add_power, name, exponent, critical))
                if name not in methods.only_shown:
                    if exponent not in self._mean_roots:
                        self._mean_roots[exponent] = np.maximum(distributions.mean_root(), 1e-300)
                    rates.width[name] = critical * self._mean_roots[exponent]
