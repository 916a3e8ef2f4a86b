"""The audit of one term, of any estimator."""

import contextlib

from panelwise.errors import TooLargeError
from panelwise.inference.audit.outcome import AuditOptions, AuditOutcome
from panelwise.inference.audit.placebo import placebo_treatments
from panelwise.inference.audit.subject import AuditSubject
from panelwise.inference.audit.verdict import held_to_placebos, reach_verdict
from panelwise.inference.safeguards.skewed_scores import skewed_scores


def run_audit(subject: AuditSubject, options: AuditOptions) -> AuditOutcome:
    comparison = methods, rates, models, judge = subject.compare(options)
    placebos = placebo_treatments(subject.placebo_permuter, rates)
    levels, findings = subject.check_levels(options, placebos), subject.findings()
    verdict = reach_verdict(
        subject.name, subject.clusters, methods, rates, levels, subject.unit_of_leverage_one(findings)
    )
    cautions = [*levels.cautions, *subject.own_cautions()]
    if placebos is None:
        with contextlib.suppress(TooLargeError):  # The diagnosis says that no unit could be left out.
            cautions += skewed_scores(subject.estimate)
    else:
        verdict = held_to_placebos(verdict, methods, rates, placebos, judge)
    outcome = AuditOutcome(
        term=subject.estimate.name,
        estimate=subject.estimate.value,
        formula=subject.formula,
        rows=subject.row_counts,
        findings=findings,
        methods=methods,
        rates=rates,
        models=models,
        verdict=verdict,
        cautions=cautions,
        limits=tuple(rates.approximations),
        placebo_treatments=placebos.description if placebos else None,
    )
    subject.finish(comparison, placebos)
    return outcome if subject.instrument is None else subject.instrument.audit(outcome)
