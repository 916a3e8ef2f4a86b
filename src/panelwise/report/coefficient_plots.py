"""Coefficients with their intervals: by term, and against the levels of a factor."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from panelwise.design.term_blocks import TermPiece
from panelwise.errors import PanelwiseError, unknown
from panelwise.estimate.ols import ZERO
from panelwise.inference.bands import simultaneous_intervals
from panelwise.report.charts import MARKERS, PALETTE, label_rows, legend_above, notes_below, style, wrapped
from panelwise.report.labels import Labeller
from panelwise.report.selection import Line, name_of


def _legend_names(fits: Mapping[str, Any], are_named: bool) -> list[str]:
    """A fit without a name is known by what sets it apart."""
    traits = [
        [fit.__maketables_depvar__, fit.__maketables_stat__("estimator"), fit.__maketables_stat__("se_type")]
        for fit in fits.values()
    ]
    differing = [at for at, same in enumerate(zip(*traits, strict=True)) if len(set(same)) > 1 and not are_named]
    return [f"{name} {', '.join(own[at] for at in differing)}".strip() for name, own in zip(fits, traits, strict=True)]


def _is_void(fit: Any, term: str) -> bool:
    return any(caution.voids and caution.concerns([term]) for caution in fit._sampling.all_cautions)


def _notes(fits: Mapping[str, Any], terms: Sequence[Iterable[str]]) -> Iterator[str]:
    concerned: dict[str, list[str]] = {}
    for (name, fit), own in zip(fits.items(), map(list, terms), strict=True):
        for caution in fit._sampling.all_cautions:
            if own and caution.concerns(own):
                concerned.setdefault("Dotted: " * caution.voids + caution.for_print, []).append(name)
    for text, names in concerned.items():
        yield text if len(set(names)) == len(fits) else f"{', '.join(dict.fromkeys(names))}: {text}"


def _interval_label(fits: Mapping[str, Any], level: float) -> str:
    errors = {fit.__maketables_stat__("se_type") for fit in fits.values()}
    return f"Estimate and {100 * level:g}% interval" + (f" ({errors.pop()})" if len(errors) == 1 else "")


def by_term(
    fits: Mapping[str, Any], are_named: bool, lines: Sequence[Line], labeller: Labeller, level: float, axes: Axes | None
) -> Axes:
    notes = list(_notes(fits, [filter(None, own) for own in zip(*lines, strict=True)]))
    height = 1.5 + 0.17 * len(lines) * (len(fits) + 1) + 0.25 * (len(notes) + (len(fits) > 1))
    axes, entries = axes or pyplot.subplots(figsize=(7, height), layout="constrained")[1], {}
    for at, (name, fit) in enumerate(zip(_legend_names(fits, are_named), fits.values(), strict=True)):
        own = {row: term for row, line in enumerate(lines) if (term := line[at])}
        tidy, colour = fit.tidy(level).loc[list(own.values())], PALETTE[at % len(PALETTE)]
        rows = np.array(list(own)) + 0.6 * (at - (len(fits) - 1) / 2) / len(fits)
        dashes: Any = [":" if _is_void(fit, term) else "-" for term in tidy.index] or "-"
        axes.hlines(rows, tidy["lower"], tidy["upper"], color=colour, linewidth=1.8, linestyles=dashes)
        (entries[name],) = axes.plot(tidy["coef"], rows, MARKERS[at % len(MARKERS)], color=colour, markersize=5)
    axes.axvline(0, color="black", linewidth=0.8)
    label_rows(axes, [wrapped(labeller.term(name_of(line)), 32) for line in lines])
    style(axes, "", _interval_label(fits, level))
    if len(fits) > 1 or are_named:
        legend_above(axes, entries)
    notes_below(axes, notes)
    return axes


class _Point(NamedTuple):
    piece: TermPiece
    term: str | None
    """None for a level that is left out, and so is zero."""


class _Series(NamedTuple):
    fit: Any
    name: str
    points: list[_Point]


def _factors(fit: Any) -> Iterator[tuple[str, tuple[TermPiece, ...], list[_Point], Mapping[Any, float]]]:
    """Each `i()`, or else each other factor: its column, what multiplies it, its points, and its bins' places."""
    coding, found = fit._coding, []
    for block in coding.blocks:
        position = next((at for at, one in enumerate(block.encodings) if one.column_of_level is not None), None)
        if position is None or not set(block.names) & set(fit._terms):
            continue
        encoding, by_rest = block.encodings[position], dict[tuple[TermPiece, ...], list[_Point]]()
        for name, pieces in zip(block.names, block.pieces, strict=True):
            points = by_rest.setdefault(
                pieces[:position] + pieces[position + 1 :], [_Point(one, None) for one in encoding.left_out]
            )
            if name in fit._terms or fit._omitted.get(name) not in (ZERO, None):
                points.append(_Point(pieces[position], name if name in fit._terms else None))
        levels = coding.levels[encoding.code]
        for rest, points in by_rest.items():
            points.sort(key=lambda point: levels.labels.get_loc(point.piece.level))
            found.append((levels.prefix is not None, (encoding.pieces[0].variable, rest, points, levels.places)))
    has_indicators = any(is_indicator for is_indicator, _ in found)
    return (factor for is_indicator, factor in found if is_indicator == has_indicators)


def _places(series: Sequence[_Series], bins: Mapping[Any, float]) -> tuple[dict[Any, float], bool]:
    """Each level's place on the axis, and whether those are its own numbers."""
    levels = list(dict.fromkeys(point.piece.level for one in series for point in one.points))
    numbers: Any = [bins.get(level, level) for level in levels]
    if all(isinstance(number, Real) and not isinstance(number, bool) for number in numbers):
        steps = np.diff(np.unique(numbers))
        if not len(steps) or steps.max() <= 10 * np.median(steps):  # a code such as -1000 for "never" is no distance
            return dict(zip(levels, map(float, numbers), strict=True)), True
        levels = [level for _, level in sorted(zip(numbers, levels, strict=True), key=lambda pair: pair[0])]
    elif all(isinstance(level, pd.Timestamp | pd.Period) for level in levels):
        levels.sort()
    return {level: float(at) for at, level in enumerate(levels)}, False


def _draw_series(axes: Axes, one: _Series, x: Any, at: int, level: float, seed: int | None) -> Any:
    colour, marker = PALETTE[at % len(PALETTE)], MARKERS[at % len(MARKERS)]
    terms = [point.term for point in one.points if point.term]
    is_estimated = np.array([bool(point.term) for point in one.points])
    tidy = one.fit.tidy(level).loc[terms]
    if seed is not None:
        lower, upper = simultaneous_intervals(one.fit._sampling, terms, level, seed).T
        axes.vlines(x[is_estimated], lower, upper, color=colour, linewidth=6, alpha=0.22, label="simultaneous")
    dashes: Any = [":" if _is_void(one.fit, term) else "-" for term in terms] or "-"
    axes.vlines(x[is_estimated], tidy["lower"], tidy["upper"], color=colour, linewidth=1.4, linestyles=dashes)
    (handle,) = axes.plot(x[is_estimated], tidy["coef"], marker, color=colour, markersize=5)
    axes.plot(
        x[~is_estimated], np.zeros((~is_estimated).sum()), marker, color=colour, markerfacecolor="white", markersize=5
    )
    return handle


def by_level(
    fits: Mapping[str, Any],
    are_named: bool,
    factor: str | None,
    labeller: Labeller,
    level: float,
    seed: int | None,
    axes: Axes | None,
) -> Axes:
    """With a `seed`, it adds simultaneous bands."""
    found = [list(_factors(fit)) for fit in fits.values()]
    if not (names := list(dict.fromkeys(name for own in found for name, *_ in own))):
        raise PanelwiseError(
            "iplot draws the levels of a factor, and there is none. Write one as in i(year, ref=2000)."
        )
    if (factor := factor or names[0]) not in names:
        raise unknown("factor", factor, names)
    series, bins, terms = [], dict[Any, float](), []
    for name, fit, own in zip(_legend_names(fits, are_named), fits.values(), found, strict=True):
        chosen = [parts for parts in own if parts[0] == factor]
        for _, rest, points, places in chosen:
            words = [name] * (len(fits) > 1 or are_named) + [" × ".join(map(labeller.piece, rest)) or "all"] * (
                len(chosen) > 1
            )
            series.append(_Series(fit, ", ".join(words), points))
            bins |= places
        terms.append([point.term for *_, points, _ in chosen for point in points if point.term])
    axes = axes or pyplot.subplots(figsize=(7, 4.4), layout="constrained")[1]
    place, is_numeric = _places(series, bins)
    step, entries = min(np.diff(np.unique(list(place.values()))), default=1), {}
    for at, one in enumerate(series):
        x = np.array([place[point.piece.level] for point in one.points]) + 0.5 * step * (
            at - (len(series) - 1) / 2
        ) / len(series)
        entries[one.name] = _draw_series(axes, one, x, at, level, seed)
    axes.axhline(0, color="black", linewidth=0.8, zorder=0)
    ticks = {place[point.piece.level]: labeller.level(point.piece) for one in series for point in one.points}
    if is_numeric and not bins and len(ticks) > 14:
        axes.xaxis.set_major_locator(MaxNLocator(integer=step >= 1))
    else:
        kept = sorted(ticks)[:: len(ticks) // 26 + 1]
        slant: dict[str, Any] = {"rotation": 45, "ha": "right"} if sum(len(ticks[x]) + 1 for x in kept) > 72 else {}
        axes.set_xticks(kept, [wrapped(ticks[x], 24) for x in kept], parse_math=False, **slant)
    style(axes, "", labeller.variable(factor))
    outcomes = {labeller.variable(fit.__maketables_depvar__) for fit in fits.values()}
    axes.set_ylabel(wrapped(outcomes.pop() if len(outcomes) == 1 else "estimate", 40), parse_math=False)
    if any(entries):
        legend_above(axes, entries)
    legend = f"{_interval_label(fits, level)}."
    legend += " Shaded: simultaneous band." * (seed is not None)
    legend += " Hollow: left out, and so zero." * any(point.term is None for one in series for point in one.points)
    notes_below(axes, [legend, *_notes(fits, terms)])
    return axes
