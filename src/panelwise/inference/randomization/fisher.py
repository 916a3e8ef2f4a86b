"""Fisher's randomization test, and the interval that inverts it (MacKinnon and Webb 2020)."""

from typing import NamedTuple

import numpy as np

from panelwise.errors import PanelwiseError
from panelwise.inference.bootstrap.wild_interval import Curves
from panelwise.inference.randomization.dealer import Dealer
from panelwise.inference.randomization.deck import Deals
from panelwise.runtime.jit import Array


class Fisher(NamedTuple):
    statistic: float
    pvalue: float
    ci: tuple[float, float]
    draws: Array


def fisher_test(dealer: Dealer, deals: Deals, null: float, level: float, is_studentised: bool = True) -> Fisher:
    """p is the share of deals, the observed one included, whose statistic is at least as far from zero."""
    estimates, covariance = dealer.over(deals, lambda dealt: dealt.lines())
    own_estimates, own_covariance = dealer.observed().lines()
    se = float(np.sqrt(dealer.q * own_covariance[0, 0, 0]))
    if not se > 1e-9 * abs(dealer.value) or not se > 0:
        if is_studentised:
            raise PanelwiseError(f"The {dealer.statistic} variance is zero, so there is no t statistic to compare.")
        se = abs(dealer.value) or 1.0
    if not deals.enumerated:
        estimates = np.vstack([estimates, own_estimates])
        covariance = np.vstack([covariance, own_covariance])
    fixed = np.broadcast_to(np.diag([se**2, 0.0]), covariance.shape)
    curves = Curves.of(estimates, dealer.q * covariance if is_studentised else fixed, se)
    t, units = (dealer.value - null) / se, 1.0 if is_studentised else se
    below, above = (curves.outermost(sign, 1 - level, count_ties=True) for sign in (1, -1))
    interval = dealer.value - se * below, dealer.value + se * above
    return Fisher(t * units, float(curves.pvalue(t, count_ties=True)), interval, curves.draws(t)[: deals.count] * units)
