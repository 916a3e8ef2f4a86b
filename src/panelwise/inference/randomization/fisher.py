"""Fisher's randomization test, and the interval that inverts it (MacKinnon and Webb 2020).

Under the null θ₀, a permutation's outcome is y - θ₀d = u + (θ - θ₀)d. So its estimate is linear in θ₀ and its variance
quadratic, and one pass over the permutations gives the p-value of every null.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from panelwise.cautions import Caution, Doubt, approximation
from panelwise.errors import PanelwiseError
from panelwise.inference.bootstrap.wild_interval import Curves, Inverted, share_beyond
from panelwise.inference.constants import NO_VARIANCE
from panelwise.inference.randomization.assignment_set import Permutations
from panelwise.inference.randomization.permuter import Permuter
from panelwise.runtime.jit import Array


class Fisher(NamedTuple):
    statistic: float
    pvalue: float
    ci: tuple[float, float] | None
    draws: Array


@dataclass(frozen=True)
class _AgainstObserved(Inverted):
    """With an instrument, the observed statistic is a curve in the null too (Imbens and Rosenbaum 2005)."""

    permuted: Curves
    observed: Curves

    def draws(self, t: float) -> Array:
        return self.permuted.draws(t)

    def pvalue(self, t: float, count_ties: bool) -> float:
        return share_beyond(self.draws(t) ** 2, float(self.observed.draws(t)[0] ** 2), count_ties)


def fisher_test(
    permuter: Permuter, permutations: Permutations, null: float, level: float, is_studentised: bool = True
) -> Fisher:
    """p is the share of permutations, the observed one included, whose statistic is at least as far from zero."""
    estimates, covariance = permuter.over(permutations, lambda permuted: permuted.lines())
    own_estimates, own_covariance = permuter.observed().lines()
    # The nulls are searched in steps of the standard error. An instrument's is divided by its first stage.
    first_stage = own_estimates[0, 1] if permuter.is_instrument else 1.0
    se = float(np.sqrt(permuter.q * own_covariance[0, 0, 0]) / abs(first_stage))
    if not se > NO_VARIANCE * abs(permuter.value) or not se > 0:
        if is_studentised:
            raise PanelwiseError(f"The {permuter.statistic} variance is zero, so there is no t statistic to compare.")
        se = abs(permuter.value) or 1.0
    if not permutations.enumerated:
        estimates = np.vstack([estimates, own_estimates])
        covariance = np.vstack([covariance, own_covariance])

    def curves_of(estimates: Array, covariance: Array) -> Curves:
        fixed = np.broadcast_to(np.diag([se**2, 0.0]), covariance.shape)
        return Curves.of(estimates, permuter.q * covariance if is_studentised else fixed, se)

    curves: Inverted = curves_of(estimates, covariance)
    statistic = t = (permuter.value - null) / se
    if permuter.is_instrument:
        curves = _AgainstObserved(
            curves_of(estimates, covariance), observed := curves_of(own_estimates, own_covariance)
        )
        statistic = float(observed.draws(t)[0])
    below, above = (curves.outermost(sign, 1 - level, count_ties=True) for sign in (1, -1))
    interval, units = (permuter.value - se * below, permuter.value + se * above), 1.0 if is_studentised else se
    draws = curves.draws(t)[: permutations.count] * units
    return Fisher(statistic * units, float(curves.pvalue(t, count_ties=True)), interval, draws)


def joint_fisher_test(permuter: Permuter, permutations: Permutations, distance: Array) -> Fisher:
    """The same with the Wald statistic, for the null that lies at this `distance` from the estimates."""
    (draws,) = permuter.over_batches(
        permutations.count, lambda batch: (permuter.wald(permutations.assignments(batch), distance),)
    )
    if np.isnan(statistic := float(permuter.wald(permuter.assignment.paths[None], distance)[0])):
        raise PanelwiseError(
            f"The {permuter.statistic} covariance of these {permuter.n_restrictions} restrictions is singular, as when "
            "there are too few clusters, so there is no Wald statistic to compare. Test fewer, or their mean."
        )
    counted = draws if permutations.enumerated else np.append(draws, statistic)
    return Fisher(statistic, share_beyond(counted, statistic, count_ties=True), None, draws)


def permutation_cautions(permutations: Permutations, draws: Array, level: float) -> list[Caution]:
    cautions, failed = [], int(np.isnan(draws).sum())
    if failed:
        cautions.append(
            approximation(f"{failed:,} of {len(draws):,} permutations give no statistic, and are left out.")
        )
    if (counted := len(draws) - failed + (not permutations.enumerated)) * (1 - level) < 1 - 1e-9:
        fact = f"With {counted} permutations no p-value is below {1 / max(counted, 1):.2g}, so this test cannot reject."
        cautions.append(Caution(Doubt.LOW_POWER, fact))
    return cautions
