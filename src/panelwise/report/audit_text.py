"""The audit as text."""

import numpy as np

from panelwise.inference.audit.outcome import AuditOutcome
from panelwise.inference.audit.recommend import HOLDS, TOLERATED
from panelwise.inference.error_shapes import ALTERNATIVE
from panelwise.report.document import Document, Grid, number, p_equals, probability


def method_in_words(audit: AuditOutcome) -> str:
    return audit.methods.in_words(audit.verdict.recommended or "")


def headline(audit: AuditOutcome) -> str:
    if (method := audit.verdict.recommended) is None:
        return "No p-value can be believed"
    _, _, p, lower, upper = audit.table.loc[method]
    lead = "With the caution below, believe" if audit.cautions else "Believe"
    interval = "" if np.isnan(lower) else f", 95% interval {number(lower, 4)} to {number(upper, 4)}"
    return f"{lead} {method_in_words(audit)}: {p_equals(p)}{interval}"


def further_cautions(audit: AuditOutcome) -> list[str]:
    return [f"Caution: {caution}" for caution in audit.cautions]


def rejects_too_often(audit: AuditOutcome, method: str) -> bool:
    return bool((audit.size.loc[method] - 2 * audit.size_error.loc[method]).max() > TOLERATED)


def answers_grid(audit: AuditOutcome) -> Grid:
    def verdict(name: str) -> str:
        if name == audit.verdict.recommended:
            return "recommended"
        is_borderline = (audit.size.loc[name] - audit.size_error.loc[name]).max() > HOLDS
        return "rejects too often" if rejects_too_often(audit, name) else "borderline" if is_borderline else ""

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
        rates = (f"{100 * rate:.1f}" for rate in audit.size.loc[name])
        return [name, *rates, f"{100 * error:.1f}" if error else "", f"{100 * audit.power.loc[name].min():.0f}"]

    header = [name.replace("heteroskedastic", "heterosk.") for name in audit.size.columns]
    return Grid(["method", *header, "±", "least power"], list(map(row, audit.size.index)))


def rates_caption(audit: AuditOutcome) -> str:
    return (
        "Per cent of true nulls rejected at the 5% level on this design, by error model. Rates with a ± are simulated "
        f"({audit.rates.reps:,} replications), and that is their largest error; the others are computed. Least "
        f"power is how often an effect of {ALTERNATIVE} true standard errors is found, under the model in which that "
        "is rarest."
    )


def model_lines(audit: AuditOutcome) -> list[str]:
    return [f"{name}: {description}." for name, description in audit.models.items()]


def estimate_line(audit: AuditOutcome) -> str:
    found = audit.findings
    line = f"Estimate: {number(audit.estimate)}."
    if not found.cluster:
        return line
    treated = f", {found.treated_clusters:,} treated" if found.treated_clusters is not None else ""
    return (
        f"{line} Clusters of {found.cluster}: {found.n_clusters:,} ({found.effective_clusters:.1f} effective{treated})."
    )


def audit_document(audit: AuditOutcome) -> Document:
    return [
        [f"{headline(audit)}.", audit.verdict.reason, *further_cautions(audit)],
        [f"Audit of {audit.term} in {audit.formula}", estimate_line(audit)],
        answers_grid(audit),
        rates_caption(audit),
        rates_grid(audit),
        model_lines(audit) + audit.notes,
    ]
