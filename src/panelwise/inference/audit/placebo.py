"""Placebo treatments: the term is permuted, and tested on the fit's own residuals (Bertrand, Duflo and Mullainathan
2004).

The disturbance models are symmetric, and real outcomes are not. A test that must pass both its own critical value and
that of the permutations holds if either the disturbances are near normal or the units are exchangeable.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from panelwise.errors import PanelwiseError
from panelwise.inference.audit.methods import BOUNDED, JOINT, UNBOUNDED, Answer, Methods
from panelwise.inference.audit.rates import Rates
from panelwise.inference.bootstrap.wild_interval import TIE_TOLERANCE
from panelwise.inference.constants import ALPHA
from panelwise.inference.linear.student_rules import bias_reduced_rule, hansen_rule
from panelwise.inference.randomization.assignment_set import Permutations
from panelwise.inference.randomization.fisher import fisher_test
from panelwise.inference.randomization.permuter import Permuted, Permuter
from panelwise.runtime.jit import Array

MOST_PERMUTATIONS, FEWEST_PERMUTATIONS = 1_999, 199
"""A rate of 5% then has a simulation error of 0.5 points, and of 1.5."""
AFFORDABLE = 4e7
"""Numbers touched, over all permutations: about half a second's work."""
Judge = Callable[[Permuted, str], Array]
"""By permutation, whether the named method's 5% test rejects."""


def judge_by_scores(methods: Methods) -> Judge:
    """CR2 and Hansen's jackknife get each permutation's own degrees of freedom.

    The worst cases move in step with Hansen's.
    """

    def rejects(permuted: Permuted, name: str) -> Array:
        exponent, critical = methods.score_rules[name]
        if name == "CR2":
            critical = bias_reduced_rule(permuted.moments(exponent)).critical
        elif name in ("Hansen", BOUNDED, UNBOUNDED) and "Hansen" in methods.score_rules:
            critical *= hansen_rule(permuted.moments(exponent), 1.0).critical / methods.score_rules["Hansen"].critical
        return permuted.estimate**2 > critical**2 * permuted.squares(exponent)

    return rejects


class PlaceboTreatments:
    """The permutations come from a stream of their own, so that the verdict does not depend on the seed."""

    def __init__(self, permuter: Permuter) -> None:
        possible = permuter.assignment.possible
        if possible.n_assignments * ALPHA < 1:
            raise PanelwiseError(
                f"There are only {possible.n_assignments} distinct permutations, too few for any to reject."
            )
        self._of_outcome, self.permuter = permuter, permuter.for_placebos()
        count = int(np.clip(AFFORDABLE / permuter.cost, FEWEST_PERMUTATIONS, MOST_PERMUTATIONS))
        self.permutations = Permutations(possible, count, seed=0)

    @property
    def description(self) -> str:
        return f"{self.permutations.description} {self.permuter.assignment.lottery}"

    def rejections(self, judge: Judge, names: list[str]) -> dict[str, Array]:
        found = self.permuter.over(self.permutations, lambda permuted: tuple(judge(permuted, name) for name in names))
        return dict(zip(names, found, strict=True))

    @cached_property
    def stand_out(self) -> Array:
        """By permutation, whether Fisher's 5% test would reject, were that the true one."""
        (squared_t,) = self.permuter.over(self.permutations, lambda permuted: (_squared_t(permuted),))
        rank = len(squared_t) - np.searchsorted(np.sort(squared_t), squared_t * (1 - TIE_TOLERANCE))
        return rank <= ALPHA * len(rank)

    def add_joint_test(self, methods: Methods, rates: Rates, name: str, rejected: Array) -> str:
        """The method's test and Fisher's, which both must reject. Its rates can only be lower than the method's."""
        joint, own = name + JOINT, methods.answers[name]
        found = fisher_test(self._of_outcome, self.permutations, 0.0, 1 - ALPHA)
        assert found.ci is not None
        interval = min(own.lower, found.ci[0]), max(own.upper, found.ci[1])
        methods.answers[joint] = Answer(own.se, own.dof, max(own.pvalue, found.pvalue), *interval)
        methods.notes.append(
            f"{joint}: the larger p-value and the wider interval of the two. Its rates under the disturbance models, "
            f"and its "
            f"power, are at most those shown, which are those of {name}."
        )
        rates.same_as[joint] = name
        rates.placebo[joint] = float(np.mean(rejected & self.stand_out))
        return joint


def _squared_t(permuted: Permuted) -> Array:
    estimates, covariance = permuted.lines()
    return np.nan_to_num(estimates[:, 0] ** 2 / covariance[:, 0, 0])
