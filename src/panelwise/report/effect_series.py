"""A staggered design's terms as the levels of factors, for tables and figures."""

from collections.abc import Mapping

from panelwise.adoption.adoption_panel import Aggregation
from panelwise.adoption.staggered_design import StaggeredDesign
from panelwise.design.categories import level_name
from panelwise.design.term_blocks import TermPiece
from panelwise.report.reportable import FactorPoint, FactorSeries
from panelwise.report.staggered_text import reference_note
from panelwise.runtime.jit import Array


def _pieces(design: StaggeredDesign, aggregation: Aggregation, key: float) -> tuple[TermPiece, ...]:
    """The last is the one along the axis."""
    kind, panel, name = aggregation.kind, design.panel, design.term(aggregation, key)
    if aggregation.subgroups is not None:
        return (TermPiece(name, str(aggregation.subgroups.labels.name), aggregation.subgroups.labels[int(key)]),)
    if kind != "cell":
        return (TermPiece(name, kind, design.level(kind, key)),)
    cohort, period = divmod(int(key), len(panel.steps))
    levels = {
        "cohort": design.level("cohort", panel.cohorts[cohort]),
        "period": design.level("period", panel.steps[period]),
    }
    return tuple(TermPiece(f"{variable}::{level_name(level)}", variable, level) for variable, level in levels.items())


def effect_series(
    design: StaggeredDesign, aggregation: Aggregation, keys: Array, absent: Mapping[float, bool]
) -> tuple[dict[str, tuple[TermPiece, ...]], list[FactorSeries]]:
    """Each term's pieces, and a series for each cohort of cells, or else one.

    `absent` says which others are references.
    """
    if aggregation.kind in ("overall", "average"):
        return {}, []
    by_term, series = {}, dict[tuple[TermPiece, ...], tuple[list[FactorPoint], list[TermPiece]]]()
    for key in sorted([*keys, *absent]):
        term = design.term(aggregation, key)
        *others, own = by_term[term] = _pieces(design, aggregation, key)
        points, unidentified = series.setdefault(tuple(others), ([], []))
        if absent.get(key, True):
            points.append(FactorPoint(own, None if key in absent else term))
        else:
            unidentified.append(own)
    note = reference_note(design) if aggregation.kind == "event" or any(absent.values()) else ""
    drawn = ((times, *parts) for times, parts in series.items() if any(point.term for point in parts[0]))
    return by_term, [
        FactorSeries(own.variable, times, points, {}, unidentified, note) for times, points, unidentified in drawn
    ]
