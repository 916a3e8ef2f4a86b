"""The result of `randomization_test`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from panelwise.advice import argument, option
from panelwise.cautions import Caution, Doubt, announce, check_level
from panelwise.errors import PanelwiseError, check_number, check_reps, one_of
from panelwise.inference.randomization.assignment import require_permutations, under_permutations
from panelwise.inference.randomization.assignment_set import Permutations
from panelwise.inference.randomization.fisher import fisher_test, joint_fisher_test, permutation_cautions
from panelwise.inference.randomization.permuter import Permuter
from panelwise.report.document import Document, number, p_equals
from panelwise.report.reportable import TermTest
from panelwise.results.result import PValueSource
from panelwise.runtime.jit import Array
from panelwise.runtime.seeds import resolve_seed


class PermutationOptions(NamedTuple):
    null: float
    level: float
    is_studentised: bool
    reps: int
    seed: int

    @classmethod
    def checked(cls, null: float, level: float, statistic: str, reps: int, seed: int | None) -> "PermutationOptions":
        check_number("null", null)
        check_reps(reps)
        is_studentised = one_of(argument("statistic"), statistic, ("t", "coef")) == "t"
        return cls(float(null), level, is_studentised, int(reps), resolve_seed(seed))


@dataclass(frozen=True, eq=False, repr=False)
class RandomizationTest(PValueSource):
    """Where the estimate stands among those that other assignments of the treatment would have given."""

    term: str
    null: float
    level: float
    estimate: float | None
    statistic: float
    pvalue: float
    ci: tuple[float, float] | None
    """None for a joint test."""
    enumerated: bool
    reps: int
    seed: int
    draws: Array
    """Each permutation's statistic; NaN where the model absorbs the permuted term."""
    method: str
    premise: str
    """The assignment that the test reruns, and whether it was stated or inferred."""
    _cautions: Sequence[Caution]
    _is_studentised: bool

    @classmethod
    def _of(
        cls, name: str, permuter: Permuter, gaps: Array, options: PermutationOptions, inherited: list[Caution]
    ) -> "RandomizationTest":
        """`gaps` has each restriction's estimate."""
        assignment, is_joint, cautions = permuter.assignment, len(gaps) > 1, check_level(options.level)
        require_permutations(assignment)
        permutations = Permutations(assignment.possible, options.reps, options.seed)
        if not is_joint:
            found = fisher_test(permuter, permutations, options.null, options.level, options.is_studentised)
        elif options.is_studentised:
            found = joint_fisher_test(permuter, permutations, gaps - options.null)
        else:
            raise PanelwiseError(f"A joint test compares Wald statistics. Leave out {option('statistic', 'coef')}.")
        found.draws.flags.writeable = False
        own = [
            *permuter.cautions,
            *assignment.cautions,
            *permutation_cautions(permutations, found.draws, options.level),
        ]
        if permuter.is_instrument and found.ci and not np.isfinite(found.ci).all():
            fact = "The instrument is too weak to bound the effect. The interval spans every value accepted."
            own.append(Caution(Doubt.LOW_POWER, fact))
        announce(own)
        compared = (
            f"{permuter.statistic}'s {'Wald statistic' if is_joint else 't'}"
            if options.is_studentised
            else "the coefficient"
        )
        compared += " in the regression on the instruments" if permuter.is_instrument else ""
        return cls(
            term=name,
            null=options.null,
            level=options.level,
            estimate=None if is_joint else permuter.value,
            statistic=found.statistic,
            pvalue=found.pvalue,
            ci=found.ci,
            enumerated=permutations.enumerated,
            reps=permutations.count,
            seed=options.seed,
            draws=found.draws,
            method=f"{permutations.description} {assignment.lottery}, of {compared}",
            premise=assignment.premise,
            _cautions=[*cautions, *under_permutations(inherited, assignment), *own],
            _is_studentised=options.is_studentised,
        )

    def _document(self) -> Document:
        if self.ci is None:
            tested = f"{self.term}{f', each less {self.null:g}' if self.null else ''}"
            answer = f"F = {self.statistic:.4f}, {p_equals(self.pvalue)}."
        else:
            tested = f"{self.term} = {self.null:g}"
            shown = (
                f"t = {self.statistic:.4f}"
                if self._is_studentised
                else f"estimate less null = {number(self.statistic)}"
            )
            interval = f"{100 * self.level:g}% interval {number(self.ci[0])} to {number(self.ci[1])}"
            answer = f"{shown}, {p_equals(self.pvalue)}, {interval}."
        assumption = (
            "The test is exact if that was done at random, and the effect is the same for all units. It can reject too "
            "often if the treated units are the noisy ones."
        )
        return [[f"Randomization test of {tested}: {self.method}", answer, self.premise, assumption], self.cautions]

    def _term_test(self) -> TermTest:
        term, method = None if self.null else self.term, f"a randomization test ({self.method})"
        return TermTest(term, self.estimate, self.pvalue, method, self._cautions, allows_leverage_one=True)
