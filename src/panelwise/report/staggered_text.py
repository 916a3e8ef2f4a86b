"""The summary of a staggered design's average effects."""

from panelwise.adoption.effect_sampling import KINDS
from panelwise.adoption.staggered_design import StaggeredDesign
from panelwise.design.names import grouping_name
from panelwise.report.document import Document, Grid, plural
from panelwise.report.summary import rows_line

_MOST_COHORTS = 40


def standard_errors_in_words(design: StaggeredDesign, kind: str) -> str:
    return f"{KINDS[kind]}, clustered by {grouping_name(design.cluster)}"


def reference_note(design: StaggeredDesign) -> str:
    if design.method.name == "imputation":
        return "Imputation measures its leads against all earlier periods, and the effects against all untreated ones."
    return "The group-time estimator measures every period against the last untreated one."


def staggered_heading(design: StaggeredDesign, kind: str) -> list[str]:
    method, request = design.method, design.observed.request
    authors = "Borusyak, Jaravel and Spiess" if method.name == "imputation" else "Callaway and Sant'Anna"
    lines = [
        f"Staggered difference-in-differences of {design.observed.treatment.column}, by {method.name} ({authors}): "
        f"{request.formula.text}",
        f"Standard errors: {standard_errors_in_words(design, kind)}",
    ]
    if method.name != "imputation":
        lines.append(f"Comparison: the never treated{' and the not yet treated' if method.uses_later else ''}")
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


def staggered_details(design: StaggeredDesign, is_event_study: bool) -> Document:
    cohorts = design.cohort_table()
    rows = [[str(name), *(f"{count:,}" for count in counts)] for name, *counts in cohorts.itertuples()]
    if len(rows) > _MOST_COHORTS:
        rows[_MOST_COHORTS // 2 : -_MOST_COHORTS // 2] = [["...", "", "", ""]]
    return [
        [reference_note(design)] if is_event_study else [],
        Grid(["cohort", *cohorts.columns], rows),
        list(filter(None, _sample_lines(design))),
    ]
