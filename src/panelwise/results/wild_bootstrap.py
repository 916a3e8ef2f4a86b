"""The result of `Fit.wild_bootstrap`."""

from collections.abc import Sequence
from dataclasses import dataclass

from panelwise.cautions import Caution, announce
from panelwise.inference.bootstrap.wild import WildOutcome, WildRun
from panelwise.report.document import Document, number, share_of_draws
from panelwise.report.reportable import TermTest
from panelwise.results.result import PValueSource


@dataclass(frozen=True, eq=False, repr=False)
class WildBootstrap(WildOutcome, PValueSource):
    """What `Fit.wild_bootstrap` found. `draws` holds each draw's statistic, NaN for the `failed` ones."""

    _cautions: Sequence[Caution]
    _drawn: str

    @classmethod
    def _of(cls, run: WildRun, inherited: list[Caution]) -> "WildBootstrap":
        announce(run.cautions)
        return cls(**vars(run.outcome), _cautions=[*inherited, *run.cautions], _drawn=run.drawn)

    @property
    def notes(self) -> tuple[str, ...]:
        """The same as `cautions`."""
        return tuple(self.cautions)

    def _document(self) -> Document:
        draws = f"All {self.reps:,} sign patterns" if self.enumerated else f"{self.reps:,} draws (seed {self.seed})"
        shown = share_of_draws(self.pvalue, self.reps)
        outcome = f"{'t' if self.ci else 'F'} = {self.statistic:.4f}, p = {shown}".replace("= <", "< ")
        if self.pvalue and not self.enumerated:
            outcome += f" (simulation error {self.pvalue_error:.4f})"
        if self.ci:
            outcome += f", {100 * self.level:g}% interval {number(self.ci[0])} to {number(self.ci[1])}"
        if self.se is not None:
            outcome += f", se = {number(self.se)}"
        return [[f"Wild bootstrap of {self.hypothesis}", f"{draws}, {self.method}.", f"{outcome}."], self.cautions]

    def _term_test(self) -> TermTest:
        if self.enumerated:
            draws = f"all {self.reps:,} sign patterns {self._drawn}"
        else:
            draws = f"{self.reps:,} draws {self._drawn}, simulation error {max(self.pvalue_error, 0.001):.3f}"
        method = f"the wild bootstrap ({draws})"
        return TermTest(self.term, self.estimate, self.pvalue, method, self._cautions, 1 / self.reps)
