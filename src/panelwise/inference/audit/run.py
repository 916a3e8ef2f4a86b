"""The audit of one term or contrast of a regression."""

from functools import partial

from panelwise.estimate.regression import Regression
from panelwise.inference.audit.methods import Methods
from panelwise.inference.audit.models import FEWEST_EXPLICIT, AuditDesign
from panelwise.inference.audit.outcome import AuditOptions, AuditOutcome, answers_table
from panelwise.inference.audit.rates import Rates
from panelwise.inference.audit.recommend import best_method
from panelwise.inference.audit.regression_methods import RegressionMethods
from panelwise.inference.audit.simulation import simulate
from panelwise.inference.audit.two_way import TwoWayAudit
from panelwise.inference.audit.verdict import add_exact_rates, lone_cluster, reach_verdict
from panelwise.inference.covariances.covariance import CovarianceChoice
from panelwise.inference.diagnostics import Findings, diagnose_in_regression
from panelwise.inference.hypotheses import Combination
from panelwise.inference.levels.coarser import check_levels, timing_cautions
from panelwise.inference.linear.contrast import Contrast
from panelwise.inference.linear.followed import MOST_FOLLOWED
from panelwise.inference.safeguards.lone_units import exactly_fitted, lost_terms, rests_on_exact_rows
from panelwise.inference.small_sample import count

_FOLLOWED_CELLS = 2e7
_ALWAYS_FOLLOWED = 64


def _one_way(
    contrast: Contrast, choice: CovarianceChoice, options: AuditOptions
) -> tuple[Methods, Rates, dict[str, str]]:
    design, finder, rates = AuditDesign(contrast.units), RegressionMethods(contrast, choice), Rates()
    finder.add_analytic()
    most = MOST_FOLLOWED
    if not contrast.has_sums and (not contrast.cluster or len(design.units.sizes) > _ALWAYS_FOLLOWED):
        most = max(int(_FOLLOWED_CELLS / contrast.regression.nobs), FEWEST_EXPLICIT)
    add_exact_rates(finder.methods, rates, contrast, design, options.seed, most)
    finder.methods.attempt("wild", partial(finder.add_wild, options.seed))
    simulate(contrast, design, finder.methods, rates, options.reps, options.seed)
    return finder.methods, rates, {model.name: model.description for model in design.models}


def _two_way(
    contrast: Contrast, choice: CovarianceChoice, options: AuditOptions
) -> tuple[Methods, Rates, dict[str, str]]:
    audit = TwoWayAudit(contrast, choice)
    rates = audit.rates(options.reps)
    if best_method(rates) is None and "CR3" in rates.size:
        audit.add_worst_case()
        rates = audit.rates(options.reps)
    return audit.methods, rates, {model.name: model.description for model in audit.models}


def _lone_unit(contrast: Contrast, findings: Findings) -> str | None:
    regression = contrast.regression
    if contrast.cluster is None:
        exact_gram = regression.row_total(exactly_fitted(regression))
        rests = rests_on_exact_rows(exact_gram, contrast.direction[:, None])
        return "a row that the model fits exactly" if rests else None
    if findings.clusters is not None and findings.clusters["coef_without"].isna().all():  # Too large to leave each out.
        lost = lost_terms(regression, contrast.cluster)[:, contrast.weights != 0]
        return "one cluster" if lost.any() else None
    return lone_cluster(findings)


def audit_regression(
    regression: Regression,
    choice: CovarianceChoice,
    combination: Combination,
    options: AuditOptions,
    asked_for: str | None = None,
) -> AuditOutcome:
    """`asked_for` is the term that the user named, if it is another."""
    choice.require_independent_units("The audit")
    count(regression.census(), regression.ols.k, choice.ssc, choice.clusters)
    contrast = Contrast(regression, next(iter(choice.clusters), None), combination)
    levels = check_levels(contrast, choice, options.coarser)
    methods, rates, models = (_two_way if len(choice.clusters) > 1 else _one_way)(contrast, choice, options)
    findings = diagnose_in_regression(contrast, choice)
    lone = _lone_unit(contrast, findings)
    return AuditOutcome(
        term=contrast.name,
        estimate=contrast.value,
        formula=regression.text,
        rows=regression.row_counts,
        findings=findings,
        methods=methods,
        table=answers_table(methods),
        rates=rates,
        models=models,
        verdict=reach_verdict(asked_for or contrast.name, choice.clusters, methods, rates, levels, lone),
        notes=[*methods.notes, *rates.approximations],
        cautions=timing_cautions(contrast, choice),
    )
