"""The result of `randomization_test`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from panelwise.advice import argument
from panelwise.cautions import Caution, Doubt, announce, approximation, check_level
from panelwise.errors import PanelwiseError, check_number, check_reps, one_of
from panelwise.inference.randomization.dealer import Dealer
from panelwise.inference.randomization.deck import Deals
from panelwise.inference.randomization.fisher import fisher_test
from panelwise.report.document import Document, number, p_equals
from panelwise.report.reportable import TermTest
from panelwise.results.result import PValueSource
from panelwise.runtime.jit import Array
from panelwise.runtime.seeds import resolve_seed


class DealOptions(NamedTuple):
    null: float
    level: float
    is_studentised: bool
    reps: int
    seed: int

    @classmethod
    def checked(cls, null: float, level: float, statistic: str, reps: int, seed: int | None) -> "DealOptions":
        check_number("null", null)
        check_reps(reps)
        is_studentised = one_of(argument("statistic"), statistic, ("t", "coef")) == "t"
        return cls(float(null), level, is_studentised, int(reps), resolve_seed(seed))


def _cautions_of_deals(deals: Deals, draws: Array, options: DealOptions) -> list[Caution]:
    cautions, failed = [], int(np.isnan(draws).sum())
    if failed:
        cautions.append(approximation(f"{failed:,} of {len(draws):,} deals give no statistic, and are left out."))
    if (counted := len(draws) - failed + (not deals.enumerated)) * (1 - options.level) < 1 - 1e-9:
        fact = f"With {counted} deals no p-value is below {1 / max(counted, 1):.2g}, so this test cannot reject."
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
    """Each deal's statistic; NaN where the model absorbs the dealt term."""
    method: str
    _cautions: Sequence[Caution]
    _is_studentised: bool

    @classmethod
    def _of(cls, name: str, dealer: Dealer, options: DealOptions, inherited: list[Caution]) -> "RandomizationTest":
        cautions = check_level(options.level)
        within = f" within {dealer.strata}" if dealer.strata else ""
        if dealer.deck.n_deals < 2:
            raise PanelwiseError(f"{name} is the same in every {dealer.unit}{within}, so no other deal differs.")
        deals = Deals(dealer.deck, options.reps, options.seed)
        found = fisher_test(dealer, deals, options.null, options.level, options.is_studentised)
        found.draws.flags.writeable = False
        announce(own := _cautions_of_deals(deals, found.draws, options))
        compared = f"{dealer.statistic}'s t" if options.is_studentised else "the coefficient"
        return cls(
            term=name,
            null=options.null,
            level=options.level,
            estimate=dealer.value,
            statistic=found.statistic,
            pvalue=found.pvalue,
            ci=found.ci,
            enumerated=deals.enumerated,
            reps=deals.count,
            seed=options.seed,
            draws=found.draws,
            method=f"{'all ' if deals.enumerated else ''}{deals.count:,} deals by {dealer.unit}{within}, of {compared}",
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
        return TermTest(term, self.estimate, self.pvalue, method, self._cautions, allows_lone_unit=True)
