"""The audit of one term or contrast of a regression."""

import contextlib
from functools import partial
from typing import NamedTuple

from panelwise.errors import TooLargeError
from panelwise.estimate.in_memory import MemoryRegression
from panelwise.estimate.regression import Regression
from panelwise.inference.audit.methods import Methods
from panelwise.inference.audit.models import FEWEST_EXACT, AuditDesign
from panelwise.inference.audit.outcome import AuditOptions, AuditOutcome
from panelwise.inference.audit.placebo import Judge, judge_by_scores, placebo_treatments
from panelwise.inference.audit.placebo_by_rows import further_placebo_rates
from panelwise.inference.audit.rates import Rates
from panelwise.inference.audit.recommend import best_method
from panelwise.inference.audit.regression_methods import RegressionMethods
from panelwise.inference.audit.simulation import simulate
from panelwise.inference.audit.two_way import TwoWayAudit
from panelwise.inference.audit.verdict import add_exact_rates, cluster_of_leverage_one, held_to_placebos, reach_verdict
from panelwise.inference.covariances.covariance import CovarianceChoice
from panelwise.inference.diagnostics import Findings, diagnose_in_regression
from panelwise.inference.hypotheses import Combination
from panelwise.inference.levels.coarser import check_levels, timing_cautions
from panelwise.inference.levels.lasting_shocks import lasting_shocks
from panelwise.inference.linear.contrast import Contrast
from panelwise.inference.linear.score_model import MOST_EXACT
from panelwise.inference.randomization.regression_permuters import RegressionPermuter, placebo_permuter
from panelwise.inference.safeguards.leverage_one import exactly_fitted, rests_on_exact_rows, unidentified_terms
from panelwise.inference.safeguards.skewed_scores import skewed_scores
from panelwise.inference.small_sample import count

_EXACT_CELLS = 2e7
_ALWAYS_EXACT = 64


class _Compared(NamedTuple):
    methods: Methods
    rates: Rates
    models: dict[str, str]
    judge: Judge


def _one_way(contrast: Contrast, choice: CovarianceChoice, options: AuditOptions) -> _Compared:
    design, finder, rates = AuditDesign(contrast.units), RegressionMethods(contrast, choice), Rates()
    finder.add_analytic()
    most, methods = MOST_EXACT, finder.methods
    if not contrast.has_sums and (not contrast.cluster or len(design.units.sizes) > _ALWAYS_EXACT):
        most = max(int(_EXACT_CELLS / contrast.regression.nobs), FEWEST_EXACT)
    add_exact_rates(methods, rates, contrast, design, options.seed, most)
    methods.attempt_later("wild", partial(finder.add_wild, options.seed))
    rates.pending.append(partial(simulate, contrast, design, methods, rates, options.reps, options.seed))
    return _Compared(methods, rates, design.descriptions, judge_by_scores(methods))


def _two_way(contrast: Contrast, choice: CovarianceChoice, options: AuditOptions) -> _Compared:
    audit = TwoWayAudit(contrast, choice)
    rates = audit.rates(options.reps)
    if best_method(rates) is None and "CR3" in rates.size:
        audit.add_worst_case()
        rates = audit.rates(options.reps)
    return _Compared(audit.methods, rates, {model.name: model.description for model in audit.models}, audit.rejects)


def _unit_of_leverage_one(contrast: Contrast, findings: Findings) -> str | None:
    regression = contrast.regression
    if contrast.cluster is None:
        exact_gram = regression.row_total(exactly_fitted(regression))
        rests = rests_on_exact_rows(exact_gram, contrast.direction[:, None])
        return "a row that the model fits exactly" if rests else None
    if findings.clusters is not None and findings.clusters["coef_without"].isna().all():  # Too large to leave each out.
        unidentified = unidentified_terms(regression, contrast.cluster)[:, contrast.weights != 0]
        return "one cluster" if unidentified.any() else None
    return cluster_of_leverage_one(findings)


def audit_regression(
    regression: Regression,
    choice: CovarianceChoice,
    combination: Combination,
    options: AuditOptions,
    asked_for: str | None = None,
) -> AuditOutcome:
    """`asked_for` is the term that the user named, if it is another."""
    choice.require_independent_units("The audit")
    count(regression.level_counts(), regression.ols.k, choice.ssc, choice.clusters)
    contrast = Contrast(regression, next(iter(choice.clusters), None), combination)
    methods, rates, models, judge = (_two_way if len(choice.clusters) > 1 else _one_way)(contrast, choice, options)
    placebos = placebo_treatments(partial(placebo_permuter, contrast, choice), rates)
    levels = check_levels(contrast, choice, options.coarser, placebos)
    findings = diagnose_in_regression(contrast, choice)
    lone = _unit_of_leverage_one(contrast, findings)
    verdict = reach_verdict(asked_for or contrast.name, choice.clusters, methods, rates, levels, lone)
    cautions = [*levels.cautions, *timing_cautions(contrast, choice), *lasting_shocks(contrast, choice)]
    if placebos is None:
        with contextlib.suppress(TooLargeError):  # The diagnosis says that no unit could be left out.
            cautions += skewed_scores(contrast)
    else:
        verdict = held_to_placebos(verdict, methods, rates, placebos, judge)
        if len(choice.clusters) < 2 and isinstance(permuter := placebos.permuter, RegressionPermuter):
            rates.pending.append(lambda: rates.placebo.update(further_placebo_rates(placebos, permuter, methods)))
    outcome = AuditOutcome(
        term=contrast.name,
        estimate=contrast.value,
        formula=regression.text,
        rows=regression.row_counts,
        findings=findings,
        methods=methods,
        rates=rates,
        models=models,
        verdict=verdict,
        cautions=cautions,
        limits=tuple(rates.approximations),
        placebo_treatments=placebos.description if placebos else None,
    )
    if not isinstance(regression, MemoryRegression):
        rates.completed()  # The workers may be gone by the time that the rates are shown.
    return outcome
