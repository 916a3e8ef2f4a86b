"""The audit of one term, of any estimator."""

import contextlib
from dataclasses import replace

import numpy as np

from panelwise.advice import Advice, reclustered
from panelwise.cautions import Caution, Doubt
from panelwise.design.names import grouping_name
from panelwise.errors import PanelwiseError, TooLargeError
from panelwise.inference.audit.outcome import AuditOptions, AuditOutcome
from panelwise.inference.audit.placebo import PlaceboTreatments
from panelwise.inference.audit.subject import AuditSubject
from panelwise.inference.audit.verdict import held_to_placebos, reach_verdict
from panelwise.inference.levels.coarser import LevelCheck
from panelwise.inference.randomization.assignment import Assignment, DesignError, StatedDesign, premise


def _draw_placebos(
    subject: AuditSubject, stated: StatedDesign
) -> tuple[Assignment | None, PlaceboTreatments | None, list[str]]:
    """As far as they can be had, and a note if they cannot.

    Only a stated design that contradicts the data is an error.
    """
    assignment = None
    try:
        assignment = subject.assignment(stated)
        return assignment, PlaceboTreatments(subject.permuter(assignment)), []
    except PanelwiseError as error:
        if isinstance(error, DesignError) and not stated.is_empty:
            raise
        return (
            assignment,
            None,
            [f"No placebo treatments could be drawn, so only the skewness of the disturbances was checked. {error}"],
        )


def _premise(subject: AuditSubject, stated: StatedDesign, assignment: Assignment | None, levels: LevelCheck) -> str:
    if levels.alarm is not None:
        name = grouping_name(levels.alarm.grouping)
        return f"Inferred from the data, {subject.name} was assigned by {name}, or has shocks in common there."
    if assignment is not None:
        return assignment.premise
    if stated.is_empty and subject.clusters:
        names = " or ".join(map(grouping_name, subject.clusters))
        return f"Inferred from the model, {subject.name} was assigned to no unit larger than a cluster of {names}."
    by = stated.by or next(iter(subject.clusters), None)
    return premise(stated, stated.treatment or [subject.name], by, stated.strata)


def run_audit(fitted: AuditSubject, options: AuditOptions) -> AuditOutcome:
    stated = options.stated
    subject = fitted.clustered_by(stated.by) if stated.by else fitted
    assignment, placebos, notes = _draw_placebos(subject, stated)
    comparison = methods, rates, models, judge = subject.compare(options)
    rates.approximations += notes
    levels = LevelCheck(is_stated=True) if stated.by and not options.coarser else subject.check_levels(options, methods)
    findings = subject.findings()
    verdict = reach_verdict(
        subject.name,
        subject.clusters,
        subject.usual_kind,
        methods,
        rates,
        levels,
        subject.unit_of_leverage_one(findings),
    )
    cautions = [*levels.cautions, *(assignment.cautions if assignment else ()), *subject.own_cautions(stated)]
    if subject is not fitted:
        name = grouping_name(subject.clusters[0])
        fact = f"The fit's own standard errors are not clustered by {name}, the unit of assignment. This audit's are."
        cautions.insert(
            0,
            Caution(Doubt.DEPENDENCE, fact, Advice("For the fit, use {}.", reclustered(name, kind=fitted.usual_kind))),
        )
        verdict = replace(verdict, coarser=verdict.coarser or name)
    if placebos is None:
        with (
            contextlib.suppress(TooLargeError),
            np.errstate(divide="ignore", invalid="ignore"),
        ):  # The diagnosis says that no unit could be left out.
            cautions += [replace(one, advice="") for one in subject.skewness_cautions()]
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
        premise=_premise(subject, stated, assignment, levels),
        cautions=cautions,
        limits=tuple(rates.approximations),
        placebo_treatments=placebos.description if placebos else None,
    )
    subject.finish(comparison, placebos)
    return outcome if subject.instrument is None else subject.instrument.audit(outcome)
