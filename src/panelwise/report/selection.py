"""Which terms of several fits are shown, and in what order."""

import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace

from panelwise.advice import option
from panelwise.cautions import warn
from panelwise.design.terms import INTERCEPT
from panelwise.errors import PanelwiseError, listed, unknown
from panelwise.report.factor_series import EVENT, counts_events, merged_levels
from panelwise.report.labels import Labeller, identities
from panelwise.report.markup import unmarked
from panelwise.report.reportable import FactorPoint, Reportable

Patterns = str | Iterable[str] | None
Line = list[str | None]
"""One term's name in each fit."""


def name_of(line: Line) -> str:
    return next(filter(None, line))


def _as_list(patterns: Patterns) -> list[str]:
    return [patterns] if isinstance(patterns, str) else [] if patterns is None else list(patterns)


def _matches(pattern: str, line: Line, labeller: Labeller) -> bool:
    label = unmarked(labeller.term(name_of(line)))
    names = [*filter(None, line), label, label.replace("−", "-").replace("×", "x")]
    if any(pattern in name for name in names):
        return True
    try:
        return any(re.search(pattern, name) for name in names)
    except re.error:
        return False


def _in_event_time(fits: Sequence[Reportable]) -> list[Reportable]:
    """Beside a staggered design's event study, a regression's only one has the same rows."""
    if not any(series.variable == EVENT for fit in fits for series in fit.factors):
        return list(fits)
    found = []
    for fit in fits:
        if len(own := list(filter(counts_events, fit.factors))) == 1:
            points = [point._replace(piece=point.piece._replace(variable=EVENT)) for point in own[0].points]
            factors = [
                own[0]._replace(variable=EVENT, times=(), points=points),
                *(one for one in fit.factors if one is not own[0]),
            ]
            fit = replace(
                fit, factors=factors, pieces={**fit.pieces, **{one.term: (one.piece,) for one in points if one.term}}
            )
        found.append(fit)
    return found


def _lines(fits: Sequence[Reportable], labeller: Labeller) -> list[Line]:
    """Terms share a line if they are one regressor, or if the user gives them one label."""
    found: dict[Hashable, Line] = {}
    by_label: dict[str, Line] = {}
    for at, fit in enumerate(fits):
        for term, identity in zip(fit.terms, identities(fit), strict=True):
            line, label = found.get(identity), labeller.own_label(term)
            if line is None or line[at]:
                line = by_label.get(label or "")
            if line is None or line[at]:
                line = [None] * len(fits)
            found[identity if identity not in found or found[identity] is line else (identity, at)] = line
            line[at] = term
            if label:
                by_label.setdefault(label, line)
    return _in_order_of_levels(list({id(line): line for line in found.values()}.values()), fits)


def _in_order_of_levels(lines: list[Line], fits: Sequence[Reportable]) -> list[Line]:
    """A factor's levels stand together and in their order, though each model leaves out others."""
    line_of = {(at, term): number for number, line in enumerate(lines) for at, term in enumerate(line) if term}
    families: dict[tuple[str, tuple[str, ...]], list[list[FactorPoint]]] = {}
    number_of: dict[tuple[Hashable, Hashable], int] = {}
    bins: dict[object, float] = {}
    for at, fit in enumerate(fits):
        for series in fit.factors:
            family = series.variable, tuple(piece.name for piece in series.times)
            families.setdefault(family, []).append(series.points)
            bins |= series.places
            number_of |= {(family, point.piece.level): line_of[at, point.term] for point in series.points if point.term}
    place = {number: (float(number), 0) for number in range(len(lines))}
    for family, runs in families.items():
        if len(runs) > 1:
            numbers = [number_of[family, level] for level in merged_levels(runs, bins) if (family, level) in number_of]
            place |= {number: (min(numbers), rank) for rank, number in enumerate(numbers)}
    return [lines[number] for number in sorted(place, key=place.__getitem__)]


def select(
    fits: Sequence[Reportable],
    labeller: Labeller,
    terms: Patterns,
    keep: Patterns = None,
    drop: Patterns = None,
    order: Patterns = None,
) -> list[Line]:
    """`terms` are whole names. The others are parts of a name or a label, or regular expressions."""
    labeller.learn_pieces(fits := _in_event_time(fits))
    every = lines = sorted(_lines(fits, labeller), key=lambda line: INTERCEPT in line)
    if terms is not None:
        by_name = {name: line for line in every for name in line if name}
        if absent := [term for term in _as_list(terms) if term not in by_name]:
            raise unknown("term", absent[0], by_name)
        lines = list({id(by_name[term]): by_name[term] for term in _as_list(terms)}.values())

    def rank(patterns: Patterns, line: Line) -> int:
        return next(
            (at for at, one in enumerate(_as_list(patterns)) if _matches(one, line, labeller)), len(_as_list(patterns))
        )

    keep, drop, order = None if keep is None else _as_list(keep), _as_list(drop), _as_list(order)
    lines = [line for line in lines if (keep is None or rank(keep, line) < len(keep)) and rank(drop, line) == len(drop)]
    if keep and not lines:
        raise PanelwiseError(
            f"No term is left by {option('keep', keep)}. There are: {listed(map(name_of, every), 12)}."
        )
    for name, patterns in {"keep": keep or [], "drop": drop, "order": order}.items():
        for pattern in patterns:
            if not any(_matches(pattern, line, labeller) for line in every):
                warn(f"{option(name, pattern)} matches no term. There are: {listed(map(name_of, every), 12)}.")
    return sorted(lines, key=lambda line: (rank(order, line), rank(keep, line)))
