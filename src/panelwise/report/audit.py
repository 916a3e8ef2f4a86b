"""The audit as text."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from panelwise.inference.audit.rates import Rates
from panelwise.inference.audit.recommend import HOLDS
from panelwise.inference.diagnostics import Findings
from panelwise.report.document import Document, Grid, number, probability


class AuditReport(NamedTuple):
    formula: str
    rows: str
    table: pd.DataFrame
    rates: Rates
    tolerated: float
    recommended: str | None
    reason: str
    models: dict[str, str]
    findings: Findings
    seed: int
    notes: list[str]


def shown_p(method: str, p: float) -> str:
    """A bootstrap with no draw beyond the statistic shows only that p is small."""
    return "<0.001" if method == "wild" and p == 0 else probability(p)


def answers_grid(report: AuditReport) -> Grid:
    worst = report.rates.size.max(axis=1)

    def verdict(name: str) -> str:
        if name == report.recommended:
            return "recommended"
        return "rejects too often" if worst[name] > report.tolerated else "borderline" * bool(worst[name] > HOLDS)

    def shown(value: float, digits: int) -> str:
        return "" if np.isnan(value) else f"{value:.0f}" if digits == 3 and value >= 100 else number(value, digits)

    rows = [
        [name, shown(se, 4), shown(dof, 3), shown_p(name, p), number(low, 4), number(high, 4), verdict(name)]
        for name, se, dof, p, low, high in report.table.itertuples()
    ]
    return Grid(["method", "se", "df", "p", "95% lower", "95% upper", ""], rows, (0, 6))


def rates_grid(report: AuditReport) -> Grid:
    size, error, power, *_ = report.rates
    rows = [
        [
            name,
            *(f"{100 * r:.1f} ± {100 * e:.1f}" for r, e in zip(size.loc[name], error.loc[name], strict=True)),
            f"{100 * power.loc[name].min():.0f}",
        ]
        for name in size.index
    ]
    return Grid(["method", *size.columns, "least power"], rows)


def rates_caption(report: AuditReport) -> str:
    return (
        f"Per cent of true nulls rejected at the 5% level on this design, ± one simulation error "
        f"({report.rates.reps:,} replications, seed {report.seed}):"
    )


def model_lines(report: AuditReport) -> list[str]:
    return [f"{name}: {description}." for name, description in report.models.items()]


def audit_document(report: AuditReport) -> Document:
    found = report.findings
    heading = [f"Audit of {found.term} in {report.formula}", f"Estimate: {number(found.estimate)}."]
    if found.cluster:
        treated = f", {found.treated_clusters:,} treated" if found.treated_clusters is not None else ""
        heading[1] += (
            f" Clusters of {found.cluster}: {found.n_clusters:,} ({found.effective_clusters:.1f} effective{treated})."
        )
    return [
        heading,
        answers_grid(report),
        rates_caption(report),
        rates_grid(report),
        model_lines(report) + report.notes,
        report.reason,
    ]
