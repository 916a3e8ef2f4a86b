"""Placebo laws: the term is dealt anew, and tested on the fit's own residuals (Bertrand, Duflo and Mullainathan 2004).

The error models are symmetric, and real outcomes are not. A test that must pass both its own critical value and that
of the deals holds if either the errors are near normal or the units are exchangeable.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from panelwise.errors import PanelwiseError
from panelwise.inference.audit.methods import BOUNDED, JOINT, UNBOUNDED, Answer, Methods
from panelwise.inference.audit.rates import Rates
from panelwise.inference.error_shapes import ALPHA
from panelwise.inference.linear.student_rules import bias_reduced_rule, hansen_rule
from panelwise.inference.randomization.dealer import Dealer, Dealt
from panelwise.inference.randomization.deck import Deals
from panelwise.inference.randomization.fisher import fisher_test
from panelwise.runtime.jit import Array

MOST_DEALS, FEWEST_DEALS = 1_999, 199
AFFORDABLE = 4e7
"""Numbers touched, over all deals."""
Judge = Callable[[Dealt, str], Array]
"""By deal, whether the named method's 5% test rejects."""


def judge_by_scores(methods: Methods) -> Judge:
    """CR2 and Hansen's jackknife get each deal's own degrees of freedom. The worst cases move in step with Hansen's."""

    def rejects(dealt: Dealt, name: str) -> Array:
        exponent, critical = methods.score_rules[name]
        if name == "CR2":
            critical = bias_reduced_rule(dealt.moments(exponent)).critical
        elif name in ("Hansen", BOUNDED, UNBOUNDED) and "Hansen" in methods.score_rules:
            critical *= hansen_rule(dealt.moments(exponent), 1.0).critical / methods.score_rules["Hansen"].critical
        return dealt.estimate**2 > critical**2 * dealt.squares(exponent)

    return rejects


class PlaceboLaws:
    """The deals come from a stream of their own, so that the verdict does not depend on the seed."""

    def __init__(self, dealer: Dealer) -> None:
        if dealer.deck.n_deals * ALPHA < 1:
            raise PanelwiseError(f"There are only {dealer.deck.n_deals} distinct deals, too few for any to reject.")
        self.dealer = dealer
        self.deals = Deals(dealer.deck, int(np.clip(AFFORDABLE / dealer.cost, FEWEST_DEALS, MOST_DEALS)), seed=0)

    @property
    def description(self) -> str:
        dealer = self.dealer
        within = f" within {dealer.strata}" if dealer.strata else ""
        return f"{'all ' if self.deals.enumerated else ''}{self.deals.count:,} deals by {dealer.unit}{within}"

    def rejections(self, judge: Judge, names: list[str]) -> dict[str, Array]:
        found = self.dealer.over(self.deals, lambda dealt: tuple(judge(dealt, name) for name in names))
        return dict(zip(names, found, strict=True))

    @cached_property
    def stand_out(self) -> Array:
        """By deal, whether Fisher's 5% test would reject, were that the true one."""
        (squared_t,) = self.dealer.over(self.deals, lambda dealt: (_squared_t(dealt),))
        rank = len(squared_t) - np.searchsorted(np.sort(squared_t), squared_t * (1 - 1e-8))
        return rank <= ALPHA * len(rank)

    def add_joint_test(self, methods: Methods, rates: Rates, name: str, rejected: Array) -> str:
        """The method's test and Fisher's, which both must reject. Its rates can only be lower than the method's."""
        joint, own = name + JOINT, methods.answers[name]
        found = fisher_test(self.dealer, self.deals, 0.0, 1 - ALPHA)
        interval = min(own.lower, found.ci[0]), max(own.upper, found.ci[1])
        methods.answers[joint] = Answer(own.se, own.dof, max(own.pvalue, found.pvalue), *interval)
        methods.notes.append(
            f"{joint}: the larger p-value and the wider interval of the two. Its rates under the error models, and its "
            f"power, are at most those shown, which are those of {name}."
        )
        rates.same_as[joint] = name
        rates.placebo[joint] = float(np.mean(rejected & self.stand_out))
        return joint


def _squared_t(dealt: Dealt) -> Array:
    estimates, covariance = dealt.lines()
    return np.nan_to_num(estimates[:, 0] ** 2 / covariance[:, 0, 0])


def placebo_laws(make_dealer: Callable[[], Dealer], rates: Rates) -> PlaceboLaws | None:
    try:
        return PlaceboLaws(make_dealer())
    except PanelwiseError as error:
        rates.approximations.append(
            f"No placebo laws could be drawn, so only the skewness of this outcome's errors was checked. {error}"
        )
        return None
