"""The result of `randomization_test`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from panelwise.advice import argument
from panelwise.cautions import Caution, Doubt, announce, approximation, check_level
from panelwise.errors import PanelwiseError, check_number, check_reps, one_of
from panelwise.inference.randomization.assignment_set import Permutations
from panelwise.inference.randomization.fisher import fisher_test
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


def _cautions_of_permutations(permutations: Permutations, draws: Array, options: PermutationOptions) -> list[Caution]:
    cautions, failed = [], int(np.isnan(draws).sum())
    if failed:
        cautions.append(
            approximation(f"{failed:,} of {len(draws):,} permutations give no statistic, and are left out.")
        )
    if (counted := len(draws) - failed + (not permutations.enumerated)) * (1 - options.level) < 1 - 1e-9:
        fact = f"With {counted} permutations no p-value is below {1 / max(counted, 1):.2g}, so this test cannot reject."
        cautions.append(Caution(Doubt.LOW_POWER, fact))
    return cautions


@dataclass(frozen=True, eq=False, repr=False)
class RandomizationTest(PValueSource):
    """Where the estimate stands among those that other assignments of the treatment would have given."""

    term: str
    null: float
    level: float
    estimate: float
    statistic: float
    pvalue: float
    ci: tuple[float, float]
    enumerated: bool
    reps: int
    seed: int
    draws: Array
    """Each permutation's statistic; NaN where the model absorbs the permuted term."""
    method: str
    _cautions: Sequence[Caution]
    _is_studentised: bool

    @classmethod
    def _of(
        cls, name: str, permuter: Permuter, options: PermutationOptions, inherited: list[Caution]
    ) -> "RandomizationTest":
        cautions = check_level(options.level)
        within = f" within {permuter.strata}" if permuter.strata else ""
        if permuter.assignment_set.n_assignments < 2:
            raise PanelwiseError(
                f"{name} is the same in every {permuter.unit}{within}, so no other permutation differs."
            )
        permutations = Permutations(permuter.assignment_set, options.reps, options.seed)
        found = fisher_test(permuter, permutations, options.null, options.level, options.is_studentised)
        found.draws.flags.writeable = False
        announce(own := _cautions_of_permutations(permutations, found.draws, options))
        compared = f"{permuter.statistic}'s t" if options.is_studentised else "the coefficient"
        return cls(
            term=name,
            null=options.null,
            level=options.level,
            estimate=permuter.value,
            statistic=found.statistic,
            pvalue=found.pvalue,
            ci=found.ci,
            enumerated=permutations.enumerated,
            reps=permutations.count,
            seed=options.seed,
            draws=found.draws,
            method=f"{permutations.description} by {permuter.unit}{within}, of {compared}",
            _cautions=[*cautions, *(one for one in inherited if one.kind is not Doubt.SKEWED_ERRORS), *own],
            _is_studentised=options.is_studentised,
        )

    def _document(self) -> Document:
        shown = (
            f"t = {self.statistic:.4f}" if self._is_studentised else f"estimate less null = {number(self.statistic)}"
        )
        interval = f"{100 * self.level:g}% interval {number(self.ci[0])} to {number(self.ci[1])}"
        assumption = (
            "It is exact if the treatment was assigned at random in this way, and has one effect on all units. It can "
            "reject too often if the treated units are the noisy ones."
        )
        heading = f"Randomization test of {self.term} = {self.null:g}: {self.method}"
        return [[heading, f"{shown}, {p_equals(self.pvalue)}, {interval}.", assumption], self.cautions]

    def _term_test(self) -> TermTest:
        term, method = None if self.null else self.term, f"a randomization test ({self.method})"
        return TermTest(term, self.estimate, self.pvalue, method, self._cautions, allows_leverage_one=True)
