"""Rejection rates under a true null, and power, by method and error model; and those that are computed."""

from dataclasses import dataclass, field

import numpy as np
import scipy

from panelwise.inference.audit.methods import Methods
from panelwise.inference.audit.models import AuditDesign
from panelwise.inference.error_shapes import ALTERNATIVE
from panelwise.inference.exact.quadratic import JointLaw
from panelwise.inference.linear.followed import MOST_FOLLOWED
from panelwise.inference.linear.linear_estimate import LinearEstimate
from panelwise.runtime.jit import Array
from panelwise.runtime.seeds import generator

_POWER_DRAWS = 4_000


@dataclass
class Rates:
    """By method, with an entry for each error model."""

    size: dict[str, Array] = field(default_factory=dict)
    size_error: dict[str, Array] = field(default_factory=dict)
    power: dict[str, Array] = field(default_factory=dict)
    width: dict[str, Array] = field(default_factory=dict)
    """The mean half-width of the interval, in true standard errors, for the methods that may be recommended."""
    reps: int = 0
    approximations: list[str] = field(default_factory=list)

    def add_simulated(self, name: str, size: Array, power: Array, inflation: float = 1.0) -> None:
        rate = np.clip(size, 1 / self.reps, 1 - 1 / self.reps)
        self.size[name], self.power[name] = size, power
        self.size_error[name] = np.sqrt(rate * (1 - rate) / self.reps * inflation)


class ExactRates:
    """For the methods whose variance is a sum of squared scores. Only their power is simulated."""

    def __init__(self, estimate: LinearEstimate, design: AuditDesign, rates: Rates, seed: int, most: int) -> None:
        """It follows at most so many units one by one."""
        self._design, self._rates, self._seed = design, rates, seed
        self._scores = estimate.follow(design.influence, min(most, design.worth_following(MOST_FOLLOWED)))
        self._laws: dict[float, list[tuple[JointLaw, Array]]] = {}
        if self._scores.n_pooled:
            rates.approximations.append(
                f"The computed rates are approximate: all but the {len(self._scores.followed)} most influential "
                f"{design.units.noun} are pooled."
            )

    def _laws_for(self, exponent: float) -> list[tuple[JointLaw, Array]]:
        """By model: the law, and squared t statistics under the alternative."""
        if exponent not in self._laws:
            self._laws[exponent] = []
            for model in self._design.models:
                law = self._scores.law(exponent, model.noise, self._design.shock_variances(model))
                errors, squares = law.draw(generator(self._seed, 2), _POWER_DRAWS)
                estimates = errors + ALTERNATIVE * np.sqrt(law.covariance[0, 0])
                self._laws[exponent].append((law, estimates**2 / np.maximum(squares, 1e-300)))
        return self._laws[exponent]

    def jackknife_critical_value(self, rate: float) -> float:
        """The least at which the jackknife's t rejects no more than `rate` under every model."""
        critical = 1.0
        for law, _ in self._laws_for(1):
            if law.rejection_rate(1e4) > rate:
                return np.inf
            if law.rejection_rate(critical) > rate:
                critical = scipy.optimize.brentq(
                    lambda c, law=law: law.rejection_rate(c) - rate, critical, 1e4, rtol=1e-6
                )
        return critical

    def add(self, methods: Methods) -> None:
        rates = self._rates
        for name, (exponent, critical) in methods.score_rules.items():
            if name not in rates.size:
                laws = self._laws_for(exponent)
                rates.size[name] = np.array([law.rejection_rate(critical) for law, _ in laws])
                rates.size_error[name] = np.zeros(len(laws))
                rates.power[name] = np.array([np.mean(squared_t > critical**2) for _, squared_t in laws])
                if name not in methods.only_shown:
                    rates.width[name] = critical * np.array([max(law.mean_root(), 1e-300) for law, _ in laws])
