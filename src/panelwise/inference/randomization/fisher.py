"""Fisher's randomization test, and the interval that inverts it (MacKinnon and Webb 2020).

Under the null θ₀, a permutation's outcome is y - θ₀d = u + (θ - θ₀)d. So its estimate is linear in θ₀ and its variance
quadratic, and one pass over the permutations gives the p-value of every null.
"""

from typing import NamedTuple

import numpy as np

from panelwise.errors import PanelwiseError
from panelwise.inference.bootstrap.wild_interval import Curves
from panelwise.inference.randomization.assignment_set import Permutations
from panelwise.inference.randomization.permuter import Permuter
from panelwise.runtime.jit import Array


class Fisher(NamedTuple):
    statistic: float
    pvalue: float
    ci: tuple[float, float]
    draws: Array


def fisher_test(
    permuter: Permuter, permutations: Permutations, null: float, level: float, is_studentised: bool = True
) -> Fisher:
    """p is the share of permutations, the observed one included, whose statistic is at least as far from zero."""
    estimates, covariance = permuter.over(permutations, lambda permuted: permuted.lines())
    own_estimates, own_covariance = permuter.observed().lines()
    se = float(np.sqrt(permuter.q * own_covariance[0, 0, 0]))
    if not se > 1e-9 * abs(permuter.value) or not se > 0:
        if is_studentised:
            raise PanelwiseError(f"The {permuter.statistic} variance is zero, so there is no t statistic to compare.")
        se = abs(permuter.value) or 1.0
    if not permutations.enumerated:
        estimates = np.vstack([estimates, own_estimates])
        covariance = np.vstack([covariance, own_covariance])
    fixed = np.broadcast_to(np.diag([se**2, 0.0]), covariance.shape)
    curves = Curves.of(estimates, permuter.q * covariance if is_studentised else fixed, se)
    t, units = (permuter.value - null) / se, 1.0 if is_studentised else se
    below, above = (curves.outermost(sign, 1 - level, count_ties=True) for sign in (1, -1))
    interval = permuter.value - se * below, permuter.value + se * above
    return Fisher(
        t * units, float(curves.pvalue(t, count_ties=True)), interval, curves.draws(t)[: permutations.count] * units
    )
