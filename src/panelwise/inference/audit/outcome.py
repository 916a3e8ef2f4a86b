"""What an audit is asked, and what it finds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import pandas as pd

from panelwise.advice import Advice
from panelwise.cautions import Caution, Doubt, Severity
from panelwise.design.names import Grouping
from panelwise.design.request import RowCounts
from panelwise.errors import check_reps
from panelwise.inference.audit.methods import Answer, Methods
from panelwise.inference.audit.rates import Rates
from panelwise.inference.diagnostics import Findings
from panelwise.inference.randomization.assignment import StatedDesign
from panelwise.runtime.jit import Array
from panelwise.runtime.seeds import resolve_seed


class AuditOptions(NamedTuple):
    reps: int | None
    seed: int
    coarser: Sequence[Grouping] | None
    """None to look for them."""
    stated: StatedDesign

    @classmethod
    def checked(
        cls, reps: int | None, seed: int, coarser: Sequence[Grouping] | None, stated: StatedDesign
    ) -> "AuditOptions":
        if reps is not None:
            check_reps(reps)
        return cls(reps, resolve_seed(seed), coarser, stated)


@dataclass(frozen=True, eq=False)
class Verdict:
    recommended: str | None
    fact: str
    advice: Advice | str = ""
    independence: str = ""
    """Between what it is assumed, and on what evidence."""
    coarser: str | None = None
    errors: str = "roughly normal disturbances"

    @property
    def assumption(self) -> str:
        return self.independence and f"This assumes an unbiased estimate, {self.errors}, and {self.independence}."

    @property
    def reason(self) -> str:
        return " ".join(filter(None, [self.fact, str(self.advice), self.assumption]))

    @property
    def cautions(self) -> list[Caution]:
        """To recommend nothing is itself a caution."""
        rest = Advice("{} {}", self.advice, self.assumption) if self.advice else self.assumption
        return [] if self.recommended else [Caution(Doubt.NO_METHOD, self.fact, rest, severity=Severity.VOID)]


@dataclass(frozen=True, eq=False)
class AuditOutcome:
    term: str
    estimate: float
    formula: str
    rows: RowCounts
    findings: Findings
    methods: Methods
    rates: Rates
    models: dict[str, str]
    """Each disturbance model's description, by its name."""
    verdict: Verdict
    premise: str
    cautions: list[Caution]
    placebo_treatments: str | None = None
    """How they were permuted, if they could be."""
    limits: Sequence[str] = ()
    """Of the notes, those that bear on the verdict."""
    is_anderson_rubin: bool = False

    @cached_property
    def table(self) -> pd.DataFrame:
        answers = self.methods.completed().answers
        return pd.DataFrame(list(answers.values()), pd.Index(list(answers), name="method"), Answer._fields, dtype=float)

    @property
    def notes(self) -> list[str]:
        return [*self.methods.completed().notes, *self.rates.completed().approximations]

    @cached_property
    def placebo(self) -> pd.Series | None:
        if self.placebo_treatments is None:
            return None
        found = self.rates.completed().placebo
        return pd.Series(found, name="placebo").reindex(self.table.index[self.table.index.isin(found)])

    def _by_model(self, values: Mapping[str, Array]) -> pd.DataFrame:
        rows = [values[self.rates.same_as.get(name, name)] for name in self.table.index]
        return pd.DataFrame(rows, self.table.index, pd.Index(list(self.models), name="errors"))

    @cached_property
    def size(self) -> pd.DataFrame:
        return self._by_model(self.rates.completed().size)

    @cached_property
    def size_error(self) -> pd.DataFrame:
        return self._by_model(self.rates.completed().size_error)

    @cached_property
    def power(self) -> pd.DataFrame:
        return self._by_model(self.rates.completed().power)
