"""The summary of a staggered design's average effects."""

from panelwise.adoption.adoption_panel import Aggregation
from panelwise.adoption.design_cautions import overlap_table
from panelwise.adoption.effect_sampling import KINDS
from panelwise.adoption.staggered_design import StaggeredDesign
from panelwise.design.categories import level_name
from panelwise.design.names import grouping_name
from panelwise.errors import listed
from panelwise.report.document import Document, Grid, plural
from panelwise.report.summary import rows_line

_MOST_COHORTS = 40
_ADJUSTMENTS = {
    "regression": "outcome regression",
    "doubly robust": "doubly robust (Sant'Anna and Zhao)",
    "ipw": "inverse probability weighting (IPW)",
}


def standard_errors_in_words(design: StaggeredDesign, kind: str) -> str:
    return f"{KINDS[kind]}, clustered by {grouping_name(design.cluster)}"


def reference_note(design: StaggeredDesign) -> str:
    if design.method.is_imputation:
        return "Imputation measures its leads against all earlier periods, and the effects against all untreated ones."
    return "The group-time estimator measures every period against the last untreated one."


def staggered_heading(design: StaggeredDesign, kind: str) -> list[str]:
    method, request = design.method, design.observed.request
    authors = "Borusyak, Jaravel and Spiess" if method.is_imputation else "Callaway and Sant'Anna"
    lines = [
        f"Staggered difference-in-differences of {design.observed.treatment.column}, by {method.name} ({authors}): "
        f"{request.formula.text}",
        f"Standard errors: {standard_errors_in_words(design, kind)}",
    ]
    if not method.is_imputation:
        lines.append(f"Comparison: the never treated{' and the not yet treated' if method.uses_later else ''}")
        lines.append(
            f"Adjustment for controls: "
            f"{_ADJUSTMENTS[method.adjustment] if design.panel.controls.size else 'none needed'}"
        )
    if request.subset:
        lines.append(f"Subset: {request.subset.text}")
    if request.weights:
        lines.append(f"{'Frequency weights' if request.frequency else 'Weights'}: {request.weights}")
    return lines


def _sample_lines(design: StaggeredDesign) -> list[str]:
    observed, panel = design.observed, design.panel
    lines = [rows_line(observed.row_counts, False).replace(" used of ", " complete of ")]
    event, unused = panel.event_times.ravel()[panel.cohort_period], ~design.rows_used
    if design.n_always_treated:
        every = len(observed.panel.unit) if observed.panel.copies is None else round(observed.panel.copies.sum())
        rows = plural(every - round(panel.sizes.sum()), "row")
        lines.append(
            f"Also dropped: {plural(design.n_always_treated, 'unit')} ({rows}), always treated or with no untreated "
            "row."
        )
    if count := design.count(unused & (event >= 0)):
        lines.append(f"Also dropped: {plural(count, 'treated row')} with no untreated rows to compare with.")
    if count := design.count(unused & (event < 0)):
        lines.append(f"Also dropped: {plural(count, 'untreated row')} that no comparison uses.")
    if anticipation := design.method.anticipation:
        count = design.count((event < 0) & (event >= -anticipation))
        lines.append(
            f"Anticipation: {plural(count, 'row')} within {plural(anticipation, 'period')} of adoption are no controls."
        )
    used = f"N = {design.count(~unused):,}, in {panel.n_clusters:,} clusters."
    return [*lines, observed.adoption.reading, observed.calendar.description, used]


def _aggregation_lines(design: StaggeredDesign, aggregation: Aggregation) -> list[str]:
    lines = [reference_note(design)] if aggregation.kind == "event" else []
    if aggregation.averaged is not None:
        lines.append(
            f"The average is the plain mean of event times {aggregation.averaged[0]:g} to {aggregation.averaged[-1]:g}."
        )
    if aggregation.cohorts is not None:
        lines.append(
            f"Balanced: only the cohorts "
            f"{listed((level_name(design.level('cohort', one)) for one in aggregation.cohorts), 12)}."
        )
    if aggregation.subgroups is not None:
        lines.append(f"The subgroups are the levels of {aggregation.subgroups.labels.name}.")
    if design.overall.estimators.has_logits:
        table = overlap_table(design, aggregation)
        kept = table[~table.fails]
        lines.append(
            f"Overlap holds in {len(kept):,} of {plural(len(table), 'cell')}, with propensity scores up to "
            f"{kept.highest_score.max():.3f}. Comparison units are trimmed in "
            f"{plural(int((kept.trimmed > 0).sum()), 'cell')}."
        )
    return lines


def staggered_details(design: StaggeredDesign, aggregation: Aggregation) -> Document:
    cohorts = design.cohort_table()
    rows = [[str(name), *(f"{count:,}" for count in counts)] for name, *counts in cohorts.itertuples()]
    if len(rows) > _MOST_COHORTS:
        rows[_MOST_COHORTS // 2 : -_MOST_COHORTS // 2] = [["...", "", "", ""]]
    return [
        _aggregation_lines(design, aggregation),
        Grid(["cohort", *cohorts.columns], rows),
        list(filter(None, _sample_lines(design))),
    ]
