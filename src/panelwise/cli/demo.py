"""A first look, on simulated data."""

from panelwise.api import fit_one
from panelwise.cautions import muted
from panelwise.report.document import Document, Grid, number, probability
from panelwise.results.views import audit_details, document_of
from panelwise.studies.panels import policy_panel

FORMULA = "y ~ treated + x | firm + year"
SEED = 14


def demo_document(in_detail: bool) -> Document:
    data = policy_panel(seed=SEED)
    with muted():
        dropped, kept = (fit_one(FORMULA, data, cluster="state", singletons=choice) for choice in ("drop", "keep"))
    audit = dropped.audit("treated")
    rows = [
        [
            label,
            f"{fit.nobs:,}",
            str(fit.n_clusters["state"]),
            number(fit.se()["treated"], 4),
            probability(fit.pvalue()["treated"]),
        ]
        for label, fit in (("CR1, singletons kept", kept), ("CR1, singletons dropped", dropped))
    ]
    if audit.recommended:
        se, _, p, *_ = audit.table.loc[audit.recommended]
        rows.append(
            [f"recommended: {audit.recommended}", *rows[1][1:3], number(se, 4).replace("NaN", ""), probability(p)]
        )
    return [
        f"Simulated data: {data.firm.nunique():,} firms in {data.state.nunique()} states, {dropped.n_singletons:,} of "
        "them seen once (singletons). A policy starts in 3 states, and its true effect is zero. The seed is one on "
        "which the usual test is fooled; the audit shows how often that happens.",
        *(audit_details(audit) if in_detail else document_of(audit)),
        "What keeping the singletons does to the p-value of the policy:",
        Grid(["", "N", "clusters", "se", "p"], rows),
        ["On your own data:", f'panelwise audit FILE "{FORMULA}" --term treated --cluster state'],
    ]
