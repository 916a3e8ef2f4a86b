"""Coefficients with their intervals: by term, and against the levels of a factor."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from panelwise.cautions import Caution
from panelwise.errors import PanelwiseError, unknown
from panelwise.inference.bands import band_cautions, simultaneous_intervals
from panelwise.report.charts import MARKERS, PALETTE, label_rows, legend_above, notes_below, shown_once, style, wrapped
from panelwise.report.labels import Labeller
from panelwise.report.reportable import FactorPoint, Reportable
from panelwise.report.selection import Line, name_of


def _legend_names(fits: Mapping[str, Reportable], are_named: bool) -> list[str]:
    """A fit without a name is known by what sets it apart."""
    traits = [[fit.outcome, fit.estimator, str(fit.statistic("se_type"))] for fit in fits.values()]
    differing = [at for at, same in enumerate(zip(*traits, strict=True)) if len(set(same)) > 1 and not are_named]
    return [f"{name} {', '.join(own[at] for at in differing)}".strip() for name, own in zip(fits, traits, strict=True)]


def _notes(cautions: Mapping[str, Iterable[Caution]]) -> Iterator[str]:
    """From each fit's cautions, by its name."""
    concerned: dict[str, list[str]] = {}
    for name, own in cautions.items():
        for caution in own:
            concerned.setdefault(f"Dotted: {caution.fact}" if caution.voids else caution.fact, []).append(name)
    for text, names in concerned.items():
        yield text if len(set(names)) == len(cautions) else f"{', '.join(dict.fromkeys(names))}: {text}"


def _interval_label(fits: Mapping[str, Reportable], level: float) -> str:
    errors = {str(fit.statistic("se_type")) for fit in fits.values()}
    return f"Estimate and {100 * level:g}% interval" + (f" ({errors.pop()})" if len(errors) == 1 else "")


def by_term(
    fits: Mapping[str, Reportable],
    are_named: bool,
    lines: Sequence[Line],
    labeller: Labeller,
    level: float,
    axes: Axes | None,
) -> Figure:
    shown = [list(filter(None, own)) for own in zip(*lines, strict=True)]
    notes = list(_notes({name: fit.cautions(own) for (name, fit), own in zip(fits.items(), shown, strict=True) if own}))
    height = 1.5 + 0.17 * len(lines) * (len(fits) + 1) + 0.25 * (len(notes) + (len(fits) > 1))
    axes, entries = axes or pyplot.subplots(figsize=(7, height), layout="constrained")[1], {}
    for at, (name, fit) in enumerate(zip(_legend_names(fits, are_named), fits.values(), strict=True)):
        own = {row: term for row, line in enumerate(lines) if (term := line[at])}
        tidy, colour = fit.sampling.tidy(level).loc[list(own.values())], PALETTE[at % len(PALETTE)]
        rows = np.array(list(own)) + 0.6 * (at - (len(fits) - 1) / 2) / len(fits)
        dashes: Any = [":" if fit.is_void(term) else "-" for term in tidy.index] or "-"
        axes.hlines(rows, tidy["lower"], tidy["upper"], color=colour, linewidth=1.8, linestyles=dashes)
        (entries[name],) = axes.plot(tidy["coef"], rows, MARKERS[at % len(MARKERS)], color=colour, markersize=5)
    axes.axvline(0, color="black", linewidth=0.8)
    label_rows(axes, [wrapped(labeller.term(name_of(line)), 32) for line in lines])
    style(axes, "", _interval_label(fits, level))
    if len(fits) > 1 or are_named:
        legend_above(axes, entries)
    notes_below(axes, notes)
    return shown_once(cast(Figure, axes.figure))


class _Series(NamedTuple):
    fit: Reportable
    name: str
    points: list[FactorPoint]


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
    tidy = one.fit.sampling.tidy(level).loc[terms]
    if seed is not None:
        lower, upper = simultaneous_intervals(one.fit.sampling, terms, level, seed).T
        axes.vlines(x[is_estimated], lower, upper, color=colour, linewidth=6, alpha=0.22, label="simultaneous")
    dashes: Any = [":" if one.fit.is_void(term) else "-" for term in terms] or "-"
    axes.vlines(x[is_estimated], tidy["lower"], tidy["upper"], color=colour, linewidth=1.4, linestyles=dashes)
    (handle,) = axes.plot(x[is_estimated], tidy["coef"], marker, color=colour, markersize=5)
    axes.plot(
        x[~is_estimated], np.zeros((~is_estimated).sum()), marker, color=colour, markerfacecolor="white", markersize=5
    )
    return handle


def by_level(
    fits: Mapping[str, Reportable],
    are_named: bool,
    factor: str | None,
    labeller: Labeller,
    level: float,
    seed: int | None,
    axes: Axes | None,
) -> Figure:
    """With a `seed`, it adds simultaneous bands."""
    found = [fit.factors for fit in fits.values()]
    if not (names := list(dict.fromkeys(name for own in found for name, *_ in own))):
        raise PanelwiseError(
            "iplot draws the levels of a factor, and there is none. Write one as in i(year, ref=2000)."
        )
    if (factor := factor or names[0]) not in names:
        raise unknown("factor", factor, names)
    series, bins, cautions = [], dict[Any, float](), {}
    for name, (head, fit), own in zip(_legend_names(fits, are_named), fits.items(), found, strict=True):
        chosen = [parts for parts in own if parts[0] == factor]
        for _, rest, points, places, *_ in chosen:
            words = [name] * (len(fits) > 1 or are_named) + [" × ".join(map(labeller.piece, rest)) or "all"] * (
                len(chosen) > 1
            )
            series.append(_Series(fit, ", ".join(words), points))
            bins |= places
        if terms := [point.term for one in chosen for point in one.points if point.term]:
            cautions[head] = fit.cautions(terms) + ([] if seed is None else band_cautions(fit.sampling, terms))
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
    outcomes = {labeller.variable(fit.outcome) for fit in fits.values()}
    axes.set_ylabel(wrapped(outcomes.pop() if len(outcomes) == 1 else "estimate", 40), parse_math=False)
    if any(entries):
        legend_above(axes, entries)
    legend = f"{_interval_label(fits, level)}."
    legend += " Shaded: simultaneous band." * (seed is not None)
    legend += " Hollow: left out, and so zero." * any(point.term is None for one in series for point in one.points)
    notes_below(axes, [legend, *_notes(cautions)])
    return shown_once(cast(Figure, axes.figure))
