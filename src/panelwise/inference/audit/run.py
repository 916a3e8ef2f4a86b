"""The whole audit of one term."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from panelwise.advice import Advice, Way, call
from panelwise.cautions import Caution, Doubt, Severity, about
from panelwise.design.names import Grouping, grouping_name
from panelwise.design.request import RowCounts
from panelwise.errors import listed
from panelwise.estimate.regression import Regression
from panelwise.inference.audit.methods import Answer, MethodFinder, Methods
from panelwise.inference.audit.models import describe_design
from panelwise.inference.audit.rates import ExactRates, Rates, simulate
from panelwise.inference.audit.recommend import AIMED_AT, best_method, clearly_holds, recommend
from panelwise.inference.audit.two_way import TwoWayAudit
from panelwise.inference.covariances.covariance import CovarianceChoice
from panelwise.inference.diagnostics import Findings, diagnose
from panelwise.inference.exact.search import WorstLaw
from panelwise.inference.exact.units import term_units
from panelwise.inference.influence import rare_outcome, rests_on_one_row
from panelwise.inference.levels.coarser import LevelCheck, check_levels, timing_cautions
from panelwise.inference.small_sample import count
from panelwise.runtime.jit import Array


@dataclass(frozen=True, eq=False)
class Verdict:
    recommended: str | None
    fact: str
    advice: Advice | str = ""
    assumption: str = ""
    coarser: str | None = None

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
    row_counts: RowCounts
    findings: Findings
    table: pd.DataFrame
    size: pd.DataFrame
    size_error: pd.DataFrame
    power: pd.DataFrame
    reps: int
    seed: int
    is_approximate: bool
    wild_error: float
    variance_ratio: float | None
    models: dict[str, str]
    verdict: Verdict
    notes: list[str]
    cautions: list[Caution]
    is_anderson_rubin: bool = False


def _one_way(
    regression: Regression, choice: CovarianceChoice, term: int, reps: int | None, seed: int
) -> tuple[Methods, Rates, dict[str, str]]:
    design = describe_design(term_units(regression, choice.clusters[0] if choice.clusters else None, term))
    finder, rates = MethodFinder(design, choice, term), Rates()
    finder.add_analytic()
    methods, exact = finder.methods, ExactRates(design, rates, seed)
    exact.add(methods.score_rules)
    is_costly = design.cluster is None or len(design.sizes) > 30
    if is_costly and (clearly_holds(rates) or (len(design.sizes) > 100 and best_method(rates))):
        methods.notes.append(
            f"The worst-case test is left out, as a cheaper method clearly holds; see {call('worst_case')}."
        )
    else:
        methods.attempt(
            "The worst-case test",
            lambda: finder.add_worst_cases(WorstLaw.of(design), exact.jackknife_critical_value(AIMED_AT)),
        )
        exact.add(methods.score_rules)
    methods.attempt("wild", lambda: finder.add_wild(seed))
    simulate(design, methods, rates, reps, seed)
    return methods, rates, {model.name: model.description for model in design.models}


def _two_way(
    regression: Regression, choice: CovarianceChoice, term: int, reps: int | None
) -> tuple[Methods, Rates, dict[str, str]]:
    audit = TwoWayAudit(regression, choice, term)
    rates = audit.rates(reps)
    if best_method(rates) is None and "CR3" in rates.size:
        audit.add_worst_case()
        rates = audit.rates(reps)
    return audit.methods, rates, {model.name: model.description for model in audit.models}


def _assumption(choice: CovarianceChoice, levels: LevelCheck) -> str:
    names = [grouping_name(cluster) for cluster in choice.clusters]
    between = (
        f"rows that share neither {' nor '.join(names)}"
        if len(names) > 1
        else f"clusters of {names[0]}"
        if names
        else "rows"
    )
    checked = listed(dict.fromkeys(map(grouping_name, levels.checked)))
    evidence = f"no sign of dependence was found within {checked}" if checked else "no coarser grouping was checked"
    return f"This assumes an unbiased estimate, roughly normal errors, and independence between {between}; {evidence}."


def _lone_unit(regression: Regression, choice: CovarianceChoice, term: int, findings: Findings) -> str | None:
    """The cluster or row without which the term is not identified, if there is one."""
    if findings.clusters is None:
        lone = rests_on_one_row(regression)
        return "a row that the model fits exactly" if about(lone, [findings.term]) else None
    if essential := list(findings.clusters.index[findings.clusters["essential"]]):
        return f"{findings.cluster} = {listed(essential)}"
    supports = (regression.support(term, cluster) for cluster in choice.clusters)
    return "one cluster" if any(support and len(support.clusters) == 1 for support in supports) else None


def _verdict(choice: CovarianceChoice, rates: Rates, levels: LevelCheck, term: str, lone: str | None) -> Verdict:
    if levels.alarm is not None:
        name = grouping_name(levels.alarm.grouping)
        fault = "The clusters are too fine" if choice.clusters else "The errors need clusters"
        way = Way(f"fit.with_vcov(cluster={name!r}).audit({term!r})", f"the same with --cluster {name}")
        fact = f"{fault}: {levels.alarm.evidence}. Every method here assumes otherwise."
        return Verdict(None, fact, Advice("Run {}.", way), coarser=name)
    if lone is not None:
        reason = (
            f"{term} is not identified without {lone}, so its effect cannot be told from that one's own shock, unless "
            "you assume a bound on that shock."
        )
        return Verdict(
            None, reason, Advice("{} says how large it may be.", call("worst_case")), _assumption(choice, levels)
        )
    recommended, reason = recommend(rates, term, "clusters" if choice.clusters else "rows")
    return Verdict(recommended, reason, assumption=_assumption(choice, levels))


def run_audit(
    regression: Regression,
    choice: CovarianceChoice,
    term: int,
    reps: int | None,
    seed: int,
    coarser: Sequence[Grouping] | None,
    asked_for: str | None = None,
) -> AuditOutcome:
    """`asked_for` is the term that the user named, if it is another."""
    choice.require_independent_units("The audit")
    count(regression.census(), regression.ols.k, choice.ssc, choice.clusters)
    levels = check_levels(regression, choice, term, coarser)
    if len(choice.clusters) > 1:
        methods, rates, models = _two_way(regression, choice, term, reps)
    else:
        methods, rates, models = _one_way(regression, choice, term, reps, seed)
    findings = diagnose(regression, choice, term)
    lone = _lone_unit(regression, choice, term, findings)
    verdict = _verdict(choice, rates, levels, asked_for or findings.term, lone)
    if verdict.recommended and np.isnan(
        methods.answers[verdict.recommended].pvalue + methods.answers[next(iter(methods.answers))].se
    ):
        verdict = Verdict(
            None, "The model fits the outcome exactly, or the term's variance is zero, so there is no test."
        )
    cautions = [*rare_outcome(regression), *timing_cautions(regression, choice, term)]
    notes = [*methods.notes, *rates.approximations]
    if levels.passed_over:
        notes.append(
            f"{levels.passed_over:,} more columns may be groupings, and were not checked; name them in coarser."
        )

    index = pd.Index(list(methods.answers), name="method")

    def by_model(values: dict[str, Array]) -> pd.DataFrame:
        return pd.DataFrame([values[name] for name in index], index, pd.Index(list(models), name="errors"))

    return AuditOutcome(
        term=findings.term,
        estimate=findings.estimate,
        formula=regression.text,
        row_counts=regression.row_counts,
        findings=findings,
        table=pd.DataFrame(list(methods.answers.values()), index, Answer._fields, dtype=float),
        size=by_model(rates.size),
        size_error=by_model(rates.size_error),
        power=by_model(rates.power),
        reps=rates.reps,
        seed=seed,
        is_approximate=bool(rates.approximations),
        wild_error=methods.wild_error,
        variance_ratio=methods.variance_ratio,
        models=models,
        verdict=verdict,
        notes=notes,
        cautions=cautions,
    )
