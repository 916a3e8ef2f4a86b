"""The audit as text."""

import numpy as np

from panelwise.advice import Way
from panelwise.inference.audit.methods import BOUNDED, JOINT, UNBOUNDED
from panelwise.inference.audit.outcome import AuditOutcome
from panelwise.inference.audit.recommend import HIGHEST_SIZE, TOLERATED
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


def usual_test_line(audit: AuditOutcome) -> str:
    if (usual := _usual(audit)) in (None, audit.verdict.recommended) or usual not in audit.rates.size:
        return ""
    low, high = (f"{100 * rate:.0f}" for rate in np.quantile(audit.rates.size[usual], [0, 1]))
    name = "the authors' analytic standard error" if usual == "analytic" else usual
    line = (
        f"The usual 5% test, {name}, rejects {low if low == high else f'{low} to {high}'}% of true nulls on this design"
    )
    found, is_too_often = audit.findings, audit.rates.size[usual].max() > TOLERATED
    if (
        is_too_often
        and found.effective_clusters is not None
        and found.effective_clusters < 0.75 * (found.n_clusters or 0)
    ):
        line += (
            f": its {found.n_clusters:,} clusters weigh so unequally that they count as {found.effective_clusters:.0f}"
        )
    return f"{line}."


def method_line(audit: AuditOutcome) -> str:
    if (method := audit.verdict.recommended) is None:
        return ""
    what = "a jackknife test that allows the clusters' variances to differ"
    meanings = {
        BOUNDED: f"{what} up to {audit.methods.variance_ratio or 0:g} times",
        UNBOUNDED: f"{what} in any way",
        "Hansen": f"which leaves out each {'cluster' if audit.findings.cluster else 'row'} in turn",
        "CR3": "which leaves out each cluster in turn",
        "CR2": "which corrects each cluster for its weight",
        "HC3": "which leaves out each row in turn",
    }
    own = method.removesuffix(JOINT)
    name = "the worst-case test" if own in (BOUNDED, UNBOUNDED) else audit.methods.in_words(own)
    meaning = f", {meanings[own]}" if own in meanings else ""
    joint = ", joined with a randomization test" if own != method else ""
    return f"The p-value to believe is from {name}{meaning}{joint}."


def reason_lines(audit: AuditOutcome) -> list[str]:
    reasons = [usual_test_line(audit), " ".join(filter(None, [method_line(audit), audit.verdict.reason]))]
    return [*filter(None, reasons), audit.premise, *further_cautions(audit)]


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
        [*reason_lines(audit), *audit.limits],
        [estimate_line(audit), f"{more} every method's answer and rates."],
    ]


def audit_document(audit: AuditOutcome) -> Document:
    return [
        f"{headline(audit)}.",
        reason_lines(audit),
        [f"Audit of {audit.term} in {audit.formula}", estimate_line(audit)],
        answers_grid(audit),
        rates_caption(audit),
        rates_grid(audit),
        model_lines(audit) + audit.notes,
    ]
