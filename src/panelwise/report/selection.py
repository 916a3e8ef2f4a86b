"""Which terms of several fits are shown, and in what order."""

import re
from collections.abc import Hashable, Iterable, Sequence

from panelwise.advice import option
from panelwise.design.terms import INTERCEPT
from panelwise.errors import PanelwiseError, listed, unknown
from panelwise.report.labels import Labeller, identities
from panelwise.report.reportable import Reportable

Patterns = str | Iterable[str] | None
Line = list[str | None]
"""One term's name in each fit."""


def name_of(line: Line) -> str:
    return next(filter(None, line))


def _as_list(patterns: Patterns) -> list[str]:
    return [patterns] if isinstance(patterns, str) else [] if patterns is None else list(patterns)


def _matches(pattern: str, line: Line, labeller: Labeller) -> bool:
    names = [*filter(None, line), labeller.term(name_of(line))]
    if any(pattern in name for name in names):
        return True
    try:
        return any(re.search(pattern, name) for name in names)
    except re.error:
        return False


def select(
    fits: Sequence[Reportable],
    labeller: Labeller,
    terms: Patterns,
    keep: Patterns = None,
    drop: Patterns = None,
    order: Patterns = None,
) -> list[Line]:
    """`terms` are whole names. The others are parts of a name or a label, or regular expressions."""
    found: dict[Hashable, Line] = {}
    for at, fit in enumerate(fits):
        for term, identity in zip(fit.terms, identities(fit), strict=True):
            found.setdefault(identity, [None] * len(fits))[at] = term
    every = lines = sorted(found.values(), key=lambda line: INTERCEPT in line)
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
    return sorted(lines, key=lambda line: (rank(order, line), rank(keep, line)))
