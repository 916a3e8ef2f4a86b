"""What the audit, the worst-case test and the diagnostics ask of one term, whatever its estimator."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from panelwise.cautions import Caution
from panelwise.design.names import Grouping
from panelwise.design.request import RowCounts
from panelwise.inference.audit.methods import Methods, add_cr3, add_hansen
from panelwise.inference.audit.models import AuditDesign
from panelwise.inference.audit.outcome import AuditOptions
from panelwise.inference.audit.placebo import Judge, PlaceboTreatments, judge_by_scores
from panelwise.inference.audit.rates import Rates
from panelwise.inference.audit.verdict import add_exact_rates, cluster_of_leverage_one
from panelwise.inference.diagnostics import Findings, diagnose
from panelwise.inference.levels.coarser import LevelCheck
from panelwise.inference.linear.linear_estimate import LinearEstimate
from panelwise.inference.linear.score_model import MOST_EXACT
from panelwise.inference.randomization.assignment import Assignment, StatedDesign
from panelwise.inference.randomization.permuter import Permuter

if TYPE_CHECKING:
    from panelwise.inference.instruments.one_instrument import OneInstrument


class Comparison(NamedTuple):
    """Each method's answer, and its rejection rates under the disturbance models."""

    methods: Methods
    rates: Rates
    models: dict[str, str]
    judge: Judge


class AuditSubject(ABC):
    """A term, or a contrast of terms, that is linear in the outcome."""

    estimate: LinearEstimate
    clusters: Sequence[Grouping]
    formula: str
    row_counts: RowCounts
    instrument: "OneInstrument | None" = None
    """Where the estimate is an instrument's coefficient, that stands for the endogenous term."""
    most_exact: int = MOST_EXACT
    usual_kind: str = "CR1"
    """The covariance with which advice names other clusters."""

    @property
    def name(self) -> str:
        return (self.instrument or self.estimate).name

    def add_own_methods(self, methods: Methods) -> None:  # noqa: B027
        """Those that are peculiar to the estimator. The jackknives and the worst-case tests follow them."""

    def defer_work(self, comparison: Comparison, design: AuditDesign, options: AuditOptions) -> None:  # noqa: B027
        """Add the methods and rates that the verdict does not need."""

    def compare(self, options: AuditOptions) -> Comparison:
        methods, rates, design = Methods(), Rates(), AuditDesign(self.estimate.units)
        self.add_own_methods(methods)
        if self.clusters:
            methods.attempt("CR3", partial(add_cr3, methods, self.estimate))
        methods.attempt("Hansen", partial(add_hansen, methods, self.estimate))
        add_exact_rates(methods, rates, self.estimate, design, options.seed, self.most_exact)
        comparison = Comparison(methods, rates, design.descriptions, judge_by_scores(methods))
        self.defer_work(comparison, design, options)
        return comparison

    def findings(self) -> Findings:
        return diagnose(self.estimate)

    def usual_test_cautions(self, findings: Findings) -> list[Caution] | None:
        """Those of CR1; None where the estimator has no such test."""
        return None

    def unit_of_leverage_one(self, findings: Findings) -> str | None:
        """The cluster or row without which the term is not identified, in words."""
        return cluster_of_leverage_one(findings)

    @abstractmethod
    def clustered_by(self, unit: Grouping) -> "AuditSubject":
        """Itself if its clusters hold whole units of assignment, and else the same with those units as the clusters."""

    @abstractmethod
    def assignment(self, stated: StatedDesign) -> Assignment: ...

    @abstractmethod
    def permuter(self, assignment: Assignment) -> Permuter: ...

    @abstractmethod
    def check_levels(self, options: AuditOptions, methods: Methods) -> LevelCheck: ...

    @abstractmethod
    def skewness_cautions(self) -> list[Caution]:
        """For want of placebo treatments."""

    def own_cautions(self, stated: StatedDesign) -> list[Caution]:
        return []

    def finish(self, comparison: Comparison, placebos: PlaceboTreatments | None) -> None:  # noqa: B027
        """Whatever is left to do once the verdict stands."""
