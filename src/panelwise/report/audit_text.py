"""The audit as text."""

import numpy as np

from panelwise.advice import Way
from panelwise.inference.audit.methods import BOUNDED, JOINT, UNBOUNDED
from panelwise.inference.audit.outcome import AuditOutcome
from panelwise.inference.audit.recommend import CONSERVATIVE, HIGHEST_SIZE, TOLERATED
from panelwise.inference.constants import ALTERNATIVE
from panelwise.report.document import Document, Grid, number, p_equals, probability


def method_in_words(audit: AuditOutcome) -> str:
    return audit.methods.in_words(audit.verdict.recommended or "")


def _usual(audit: AuditOutcome) -> str | None:
    """The test that most papers report."""
    return next((name for name in ("analytic", "CR1", "HC1") if name in audit.methods.answers), None)


def headline(audit: AuditOutcome) -> str:
    method, usual = audit.verdict.recommended, _usual(audit)
    answers = audit.methods.answers
    beside = "" if usual is None or np.isnan(answers[usual].pvalue) else p_equals(answers[usual].pvalue)
    if method is None:
        return f"No p-value can be believed for {audit.term}" + (f". The usual test gives {beside}" if beside else "")
    _, _, p, lower, upper = answers[method]
    lead = "With the caution below, believe" if audit.cautions else "Believe"
    interval = "" if np.isnan(lower) else f" (95% interval {number(lower, 4)} to {number(upper, 4)})"
    other = ", as the usual test has it" if method == usual else f". The usual test gives {beside}" if beside else ""
    return f"{lead} {p_equals(p)} for {audit.term}{interval}{other}"


def _rates(audit: AuditOutcome, method: str, decimals: int) -> str:
    low, high = (f"{100 * rate:.{decimals}f}" for rate in np.quantile(audit.rates.size[method], [0, 1]))
    return f"{low}%" if low == high else f"{low} to {high}%"


def _why(audit: AuditOutcome) -> str:
    if (usual := _usual(audit)) == audit.verdict.recommended:
        return "the usual test controls size on this design, and no other is clearly sharper."
    if usual is None or usual not in audit.rates.size:
        return "of the tests that control size on this design, this one has the narrowest interval."
    found, line = audit.findings, f"the usual test ({usual}) rejects {_rates(audit, usual, 0)} of true nulls"
    is_unequal = found.effective_clusters is not None and found.effective_clusters < 0.75 * (found.n_clusters or 0)
    if is_unequal and audit.rates.size[usual].max() > TOLERATED:
        return f"{line}, as its {found.n_clusters:,} clusters count as {found.effective_clusters:.0f}."
    return f"{line} on this design."


def _which(audit: AuditOutcome, method: str) -> str:
    own = method.removesuffix(JOINT)
    name = {
        BOUNDED: f"the worst-case test, for variances up to {audit.methods.variance_ratio or 0:g} times apart",
        UNBOUNDED: "the worst-case test, for any variances",
    }.get(own) or audit.methods.in_words(own)
    placebo = audit.rates.placebo.get(own)
    if own != method:
        return f"{name}, with a randomization test, since alone it rejects {placebo:.1%} of placebos."
    of_placebos = "" if placebo is None else f", and {placebo:.1%} of placebos"
    is_conservative = audit.rates.size[own].min() < CONSERVATIVE
    return (
        f"{name}. It rejects {_rates(audit, own, 1)} of true nulls{of_placebos}."
        + " So a large p-value says little." * bool(is_conservative)
    )


def reason_lines(audit: AuditOutcome) -> list[str]:
    """Why, which test, and what it assumes; or why there is none, and what to do."""
    verdict = audit.verdict
    if verdict.recommended is None:
        return [f"Why: {verdict.fact}", *([f"Next: {verdict.advice}"] if verdict.advice else [])]
    assumed = f"no bias, {verdict.errors}, and {verdict.independence.partition(';')[0]}."
    return [f"Why: {_why(audit)}", f"Test: {_which(audit, verdict.recommended)}", f"Assumes: {assumed}"]


def further_cautions(audit: AuditOutcome) -> list[str]:
    return [f"Caution: {caution}" for caution in audit.cautions]


def rejects_too_often(audit: AuditOutcome, method: str) -> bool:
    return bool((audit.size.loc[method] - 2 * audit.size_error.loc[method]).max() > TOLERATED)


def answers_grid(audit: AuditOutcome) -> Grid:
    def verdict(name: str) -> str:
        if name == audit.verdict.recommended:
            return "recommended"
        is_borderline = (audit.size.loc[name] - audit.size_error.loc[name]).max() > HIGHEST_SIZE
        return "rejects too often" if rejects_too_often(audit, name) else "a little too often" if is_borderline else ""

    def shown(value: float, digits: int) -> str:
        return "" if np.isnan(value) else f"{value:.0f}" if digits == 3 and value >= 100 else number(value, digits)

    def shown_p(name: str, p: float) -> str:
        if name != "wild" or not audit.methods.wild_error:
            return probability(p)
        return "<0.003" if p == 0 else f"{p:.3f} ± {max(audit.methods.wild_error, 0.001):.3f}"

    rows = [
        [name, shown(se, 4), shown(dof, 3), shown_p(name, p), shown(low, 4), shown(high, 4), verdict(name)]
        for name, se, dof, p, low, high in audit.table.itertuples()
    ]
    return Grid(["method", "se", "df", "p", "95% lower", "95% upper", ""], rows, (0, 6))


def rates_grid(audit: AuditOutcome) -> Grid:
    def row(name: str) -> list[str]:
        error = audit.size_error.loc[name].max()
        rates = [f"{100 * rate:.1f}" for rate in audit.size.loc[name]]
        if audit.placebo is not None:
            rates.append(f"{100 * audit.placebo[name]:.1f}" if name in audit.placebo else "")
        return [name, *rates, f"{100 * error:.1f}" if error else "", f"{100 * audit.power.loc[name].min():.0f}"]

    header = [name.replace("heteroskedastic", "heterosk.") for name in audit.size.columns]
    header += [] if audit.placebo is None else ["placebo"]
    return Grid(["method", *header, "±", "least power"], list(map(row, audit.size.index)))


def rates_caption(audit: AuditOutcome) -> str:
    reps = audit.rates.completed().reps
    simulated = (
        f"Rates with a ± are simulated ({reps:,} replications), and that is their largest error. " if reps else ""
    )
    return (
        f"Per cent of true nulls rejected at the 5% level on this design, by disturbance model. {simulated}Least "
        f"power is "
        f"how often an effect of {ALTERNATIVE} true standard errors is found, under the model in which that is rarest."
    )


def model_lines(audit: AuditOutcome) -> list[str]:
    lines = [f"{name}: {description}." for name, description in audit.models.items()]
    placebo = f"placebo: placebo treatments, tested on your own residuals ({audit.placebo_treatments})."
    return [*lines, placebo] if audit.placebo_treatments else lines


def estimate_line(audit: AuditOutcome) -> str:
    found = audit.findings
    line = f"Estimate: {number(audit.estimate)}."
    if not found.cluster:
        return line
    treated = f", {found.treated_clusters:,} treated" if found.treated_clusters is not None else ""
    return (
        f"{line} Clusters of {found.cluster}: {found.n_clusters:,} ({found.effective_clusters:.1f} effective{treated})."
    )


def verdict_document(audit: AuditOutcome) -> Document:
    """It needs none of the simulated rates."""
    more = Way("details() shows", "Add --details for")
    return [
        f"{headline(audit)}.",
        reason_lines(audit),
        [*further_cautions(audit), *audit.limits],
        [audit.premise, estimate_line(audit), f"{more} every method's answer and rates."],
    ]


def audit_document(audit: AuditOutcome) -> Document:
    return [
        f"{headline(audit)}.",
        reason_lines(audit),
        further_cautions(audit),
        [f"Audit of {audit.term} in {audit.formula}", audit.premise, estimate_line(audit)],
        answers_grid(audit),
        rates_caption(audit),
        rates_grid(audit),
        [
            *([f"The test to believe: {audit.verdict.reason}"] * bool(audit.verdict.recommended)),
            *model_lines(audit),
            *audit.notes,
        ],
    ]
