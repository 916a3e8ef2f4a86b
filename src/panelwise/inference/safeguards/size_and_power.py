"""The cautions that a test rejects true nulls too often, or can hardly reject at all."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import scipy

from panelwise.advice import Advice
from panelwise.cautions import Caution, Doubt, Sentence, Severity, naming_terms
from panelwise.errors import listed
from panelwise.inference.constants import ALPHA
from panelwise.runtime.jit import Array

TOO_OFTEN = 0.08
"""Midway between 6.5%, which is fine, and 10%, which is not. That leaves room for the approximation."""
_NEXT_TO_NO_POWER = 0.2


def _per_cent(rates: Sequence[float], decimals: int) -> str:
    low, high = (f"{100 * rate:.{decimals}f}" for rate in (min(rates), max(rates)))
    return f"{low}%" if low == high else f"{low} to {high}%"


@dataclass(frozen=True)
class _Rejects(Sentence):
    alpha: float
    rates: Sequence[tuple[str, float]] = field(compare=False)

    def __call__(self, terms: Sequence[str]) -> str:
        decimals = 0 if self.alpha == ALPHA else 1 + (self.alpha < 1e-3)
        shown = _per_cent([rate for term, rate in self.rates if term in terms], decimals)
        return f"{self.before} rejects about {shown} of true nulls here (for {listed(terms, 3)}{self.after})."

    def joined(self, other: Self) -> Self:
        return replace(self, rates=[*self.rates, *other.rates])


def over_rejection(
    cause: str, method: str, rates: Mapping[str, float], alpha: float, advice: Advice | str, where: str = ""
) -> list[Caution]:
    """For the terms whose rate is too high for a test at this level."""
    terms = [term for term, rate in rates.items() if rate / alpha > TOO_OFTEN / ALPHA]
    test = f"{100 * alpha:.2g}% test{'' if alpha == ALPHA else ', which this adjustment uses,'}"
    describe = _Rejects(f"{cause}: {method}'s {test}", where, alpha, [(term, rates[term]) for term in terms])
    return Caution.of_terms(Doubt.OVER_REJECTION, terms, describe, advice, Severity.NOTE)


def joint_over_rejection(method: str, n_restrictions: int, rate: float, advice: Advice | str) -> list[Caution]:
    if rate <= TOO_OFTEN:
        return []
    often = "rejects true nulls far too often" if np.isnan(rate) else f"rejects about {rate:.0%} of true nulls"
    fact = (
        f"A joint {method} test of {n_restrictions} restrictions {often} with so few effective clusters, so its "
        "p-value may be much too small."
    )
    return [Caution(Doubt.OVER_REJECTION, fact, advice)]


def _power(n_restrictions: int, dof: Any) -> Any:
    """Of the F test, against an effect that a test which knew the variance would find 80% of the time."""
    distance = scipy.special.chndtrinc(scipy.special.chdtri(n_restrictions, ALPHA), n_restrictions, 0.2)
    return 1 - scipy.special.ncfdtr(n_restrictions, dof, distance, scipy.special.fdtri(n_restrictions, dof, 1 - ALPHA))


def low_power(terms: Sequence[str], dof: Array) -> list[Caution]:
    few = np.flatnonzero(dof < 2)
    weak = [terms[at] for at in few[_power(1, dof[few]) < _NEXT_TO_NO_POWER]] if len(few) else []
    describe = naming_terms(
        "The test of ", " has about one degree of freedom, and so next to no power: a large p-value says little."
    )
    return Caution.of_terms(Doubt.LOW_POWER, weak, describe, severity=Severity.NOTE)


def joint_low_power(n_restrictions: int, dof: float) -> list[Caution]:
    if not 0 < dof < 20 or (power := _power(n_restrictions, dof)) >= _NEXT_TO_NO_POWER:
        return []
    fact = (
        f"This joint test has next to no power: on {dof:.2g} degrees of freedom it finds only {power:.0%} of the "
        "effects that would be found 80% of the time with many clusters. A large p-value says little."
    )
    return [Caution(Doubt.LOW_POWER, fact, "Test fewer restrictions, or their mean.")]
