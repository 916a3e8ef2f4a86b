"""The audit as one HTML page that needs no other file."""

import base64
import io
import threading

from matplotlib import rc_context
from matplotlib.figure import Figure

from panelwise.inference.audit.outcome import AuditOutcome
from panelwise.report.audit_plots import Chart, charts, intervals, rejection_rates
from panelwise.report.audit_text import (
    answers_grid,
    estimate_line,
    further_cautions,
    headline,
    model_lines,
    rates_caption,
    rates_grid,
    reason_lines,
)
from panelwise.report.diagnosis_text import cluster_sentences, cluster_table, singleton_sentences
from panelwise.report.document import escape_html, to_html
from panelwise.report.summary import rows_line

_drawing = threading.Lock()
"""Matplotlib's settings are the process's, so one thread at a time borrows them."""
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1d242b; background: #fff; max-width: 60rem; margin: 0 auto;
  padding: 1.5rem 1rem 3rem; overflow-wrap: anywhere; }
h1 { font-size: 1.7rem; line-height: 1.2; margin: 0 0 .3rem; }
h2 { font-size: 1.15rem; margin: 2rem 0 .5rem; padding-top: 1rem; border-top: 1px solid #dde2e7; }
header p, .notes { color: #56606b; font-size: .92rem; }
.verdict { border-left: 5px solid #00795c; background: #eef7f3; padding: .8rem 1rem; margin: 1.2rem 0; }
.verdict.none { border-color: #c2452d; background: #fbf0ed; }
.verdict strong { font-size: 1.15rem; } .verdict p { margin: .3rem 0 0; }
.charts { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(100%, 22rem), 1fr)); gap: 1rem; }
.charts img { width: 100%; height: auto; }
.table { overflow-x: auto; }
table { border-collapse: collapse; width: 100%; font-size: .92rem; font-variant-numeric: tabular-nums; }
th, td { padding: .3rem .6rem; white-space: nowrap; border-bottom: 1px solid #e7ebee; }
th { border-bottom: 2px solid #aab3bb; }
@media (max-width: 40rem) { table { font-size: .68rem; } th, td { padding: .3rem .15rem; overflow-wrap: normal; }
  th, td[style*="left"] { white-space: normal; } }
"""


def _image(description: str, chart: Chart, report: AuditOutcome) -> str:
    """The two charts by method have the same margins, so that their rows line up."""
    is_by_method = chart in (intervals, rejection_rates)
    height = 2.1 + 0.36 * len(report.table) if is_by_method else 3.6
    figure = Figure(figsize=(5.2, height), layout=None if is_by_method else "constrained")
    svg = io.BytesIO()
    left = 0.06 + 0.0135 * min(max(map(len, report.table.index)), 20)
    chart(
        figure.add_axes((left, 1.6 / height, 0.96 - left, 1 - 1.95 / height)) if is_by_method else figure.add_subplot(),
        report,
    )
    # Text stays text, so the browser's fonts cover the scripts that Matplotlib's lack.
    with _drawing, rc_context({"svg.fonttype": "none", "svg.hashsalt": "panelwise"}):
        figure.savefig(svg, format="svg", metadata={"Date": None})
    encoded = base64.b64encode(svg.getvalue()).decode()
    return f'<img alt="{escape_html(description)}" src="data:image/svg+xml;base64,{encoded}">'


def audit_page(report: AuditOutcome) -> str:
    found, images = report.findings, [_image(*chart, report) for chart in charts(report).items()]
    title, clusters = escape_html(f"Audit of {report.term}"), ""
    if found.clusters is not None:
        clusters = (
            f"<h2>Clusters</h2>{to_html([' '.join(cluster_sentences(found)), *found.limits])}"
            f'<div class="charts">{"".join(images[2:])}</div>{to_html(cluster_table(found))}'
        )
    return f"""<!DOCTYPE html>
<html lang="en">
<head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title><style>{_STYLE}</style></head>
<body>
<header><h1>{title}</h1>
<p><code>{escape_html(report.formula)}</code><br>
{escape_html(estimate_line(report))}</p></header>
<div class="verdict{"" if report.verdict.recommended else " none"}">
<strong>{escape_html(headline(report))}</strong>
{to_html([*reason_lines(report), report.premise, *further_cautions(report)])}</div>
<div class="charts">{"".join(images[:2])}</div>
<h2>Each method's answer</h2>{to_html([answers_grid(report)])}
<h2>How often each is wrong</h2>
{to_html([rates_caption(report), rates_grid(report)])}
<div class="notes">{to_html([model_lines(report), report.notes])}</div>
{clusters}
<h2>Singletons</h2>
{to_html([rows_line(report.rows, found.singletons_kept), " ".join(singleton_sentences(found))])}
</body>
</html>
"""
