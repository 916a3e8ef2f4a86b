"""Coefficients against the levels of a factor, as in an event study."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from panelwise.advice import argument
from panelwise.cautions import Caution, warn
from panelwise.design.categories import level_name
from panelwise.errors import PanelwiseError, listed, unknown
from panelwise.inference.bands import band_cautions, simultaneous_intervals
from panelwise.report.charts import MARKERS, PALETTE, finished, style, wrapped
from panelwise.report.coefficient_plots import caution_notes, interval_label, legend_names
from panelwise.report.factor_series import FAR, counts_events, is_number, merged_levels, without_codes
from panelwise.report.labels import Labeller
from panelwise.report.reportable import FactorPoint, FactorSeries, Reportable


class LevelOptions(NamedTuple):
    factor: str | None
    level: float
    band_seed: int | None
    """None for no simultaneous band."""
    window: tuple[Any, Any] | None
    treatment: object
    shows_notes: bool
    shows_cautions: bool


class _Series(NamedTuple):
    fit: Reportable
    head: str
    name: str
    factor: FactorSeries

    @property
    def terms(self) -> list[str]:
        return [point.term for point in self.factor.points if point.term]


def _choose(
    fits: Mapping[str, Reportable], are_named: bool, factor: str | None, labeller: Labeller
) -> tuple[list[_Series], list[str]]:
    """The series, and a note on each fit that has none. Event times under different names share the axis."""
    if not (names := list(dict.fromkeys(one.variable for fit in fits.values() for one in fit.factors))):
        raise PanelwiseError(
            "iplot draws the levels of a factor, and there is none. Write one as in i(year, ref=2000), or take "
            "by('event') of a staggered fit."
        )
    if (wanted := factor or names[0]) not in names:
        raise unknown("factor", wanted, names)
    series, notes = list[_Series](), list[str]()
    for name, (head, fit) in zip(legend_names(fits, are_named, labeller), fits.items(), strict=True):
        chosen = [one for one in fit.factors if one.variable == wanted]
        if not chosen and factor is None and series and counts_events(series[0].factor):
            chosen = [one for one in fit.factors if counts_events(one)]
        if not chosen:
            warn(note := f"{head} has no levels of {wanted}, and is not drawn.")
            notes.append(note)
        for one in chosen:
            words = [name] if len(fits) > 1 or are_named else []
            words += [" × ".join(map(labeller.piece, one.times)) or "all"] if len(chosen) > 1 else []
            series.append(_Series(fit, head, ", ".join(words), without_codes(one)))
    return series, notes


def _places(levels: Sequence[Any], bins: Mapping[Any, float]) -> tuple[dict[Any, float], bool]:
    """Each level's place on the axis, and whether those are its own numbers."""
    numbers: Any = [bins.get(level, level) for level in levels]
    if all(map(is_number, numbers)):
        steps = np.diff(np.unique(numbers))
        if not len(steps) or steps.max() <= FAR * np.median(steps):
            return dict(zip(levels, map(float, numbers), strict=True)), True
    return {level: float(at) for at, level in enumerate(levels)}, False


def _position(value: Any, name: str, levels: Sequence[Any], bins: Mapping[Any, float]) -> int:
    """How many of the levels come before this one, which need not be among them."""
    if value in levels:
        return levels.index(value)
    try:
        is_dated = isinstance(levels[0], pd.Timestamp | pd.Period)
        return sum(bins.get(level, level) < (type(levels[0])(value) if is_dated else value) for level in levels)
    except (TypeError, ValueError):
        raise PanelwiseError(
            f"{argument(name)} has {value!r}, which is none of the levels: {listed(levels, 12)}."
        ) from None


def _within(window: Any, levels: list[Any], bins: Mapping[Any, float]) -> list[Any]:
    if not isinstance(window, list | tuple) or len(window) != 2:
        raise PanelwiseError(f"window is the first and the last level, such as (-4, 6); got {window!r}.")
    first, last = window
    start = 0 if first is None else _position(first, "window", levels, bins)
    stop = len(levels) if last is None else _position(last, "window", levels, bins)
    is_level = stop < len(levels) and last in (levels[stop], level_name(levels[stop]))
    if not (kept := levels[start : stop + is_level]):
        raise PanelwiseError(f"No level lies in the window {tuple(window)}. They are: {listed(levels, 12)}.")
    return kept


def _draw_series(axes: Axes, one: _Series, x: Any, at: int, options: LevelOptions) -> Any:
    colour, marker, terms = PALETTE[at % len(PALETTE)], MARKERS[at % len(MARKERS)], one.terms
    is_estimated = np.array([bool(point.term) for point in one.factor.points], bool)
    tidy = one.fit.sampling.tidy(options.level).loc[terms]
    if options.band_seed is not None and terms:
        lower, upper = simultaneous_intervals(one.fit.sampling, terms, options.level, options.band_seed).T
        axes.vlines(x[is_estimated], lower, upper, color=colour, linewidth=6, alpha=0.22, label="simultaneous")
    dashes: Any = [":" if one.fit.is_void(term) else "-" for term in terms] or "-"
    axes.vlines(x[is_estimated], tidy["lower"], tidy["upper"], color=colour, linewidth=1.4, linestyles=dashes)
    (handle,) = axes.plot(x[is_estimated], tidy["coef"], marker, color=colour, markersize=5)
    axes.plot(
        x[~is_estimated], np.zeros((~is_estimated).sum()), marker, color=colour, markerfacecolor="white", markersize=5
    )
    return handle


def _label_levels(axes: Axes, ticks: Mapping[float, str], is_plain_number: bool) -> None:
    if is_plain_number and len(ticks) > 14:
        axes.xaxis.set_major_locator(MaxNLocator(integer=all(float(place).is_integer() for place in ticks)))
        return
    kept = sorted(ticks)[:: len(ticks) // 26 + 1]
    slant: dict[str, Any] = {"rotation": 45, "ha": "right"} if sum(len(ticks[x]) + 1 for x in kept) > 72 else {}
    axes.set_xticks(kept, [wrapped(ticks[x], 24) for x in kept], parse_math=False, **slant)


def _notes(series: Sequence[_Series], labeller: Labeller, options: LevelOptions, has_line: bool) -> list[str]:
    legend = [f"{interval_label({one.head: one.fit for one in series}, options.level, labeller)}."]
    legend += ["Shaded: simultaneous band."] if options.band_seed is not None else []
    legend += (
        ["Hollow: left out, and so zero."] if any(len(one.terms) < len(one.factor.points) for one in series) else []
    )
    legend += ["Dashed: treatment starts."] if has_line else []
    notes = [" ".join(legend), *filter(None, (one.factor.note for one in series))]
    cautions = dict[str, list[Caution]]()
    for one in series:
        lead = f"{one.head}: " if len({other.head for other in series}) > 1 else ""
        if one.factor.unidentified:
            notes.append(
                f"{lead}Not identified, and not drawn: {listed(map(labeller.piece, one.factor.unidentified))}."
            )
        if blank := [
            labeller.term(term) for term in one.terms if np.isnan(one.fit.sampling.se[one.fit.terms.index(term)])
        ]:
            notes.append(f"{lead}No interval: {listed(blank)}.")
    for head, fit in {one.head: one.fit for one in series}.items():
        terms = [term for one in series if one.head == head for term in one.terms]
        cautions[head] = fit.cautions(terms) + ([] if options.band_seed is None else band_cautions(fit.sampling, terms))
    return [*notes, *caution_notes(cautions, labeller, options.shows_cautions)]


def by_level(
    fits: Mapping[str, Reportable], are_named: bool, labeller: Labeller, options: LevelOptions, axes: Axes | None
) -> Figure:
    series, left_out = _choose(fits, are_named, options.factor, labeller)
    bins = {level: place for one in series for level, place in one.factor.places.items()}
    gaps = [[FactorPoint(piece, None) for piece in one.factor.unidentified] for one in series]
    pieces = {
        point.piece.level: point.piece for points in (*gaps, *(one.factor.points for one in series)) for point in points
    }
    levels = merged_levels([*(one.factor.points for one in series), *gaps], bins)
    start = options.treatment
    if isinstance(start, bool):
        start = 0 if start and counts_events(series[0].factor) else None
    if options.window is not None:
        levels = _within(options.window, levels, bins)
        for at, one in enumerate(series):
            points = [point for point in one.factor.points if point.piece.level in levels]
            unidentified = [piece for piece in one.factor.unidentified if piece.level in levels]
            series[at] = one._replace(factor=one.factor._replace(points=points, unidentified=unidentified))
    before = 0 if start is None else _position(start, "treatment", levels, bins)
    notes = [*_notes(series, labeller, options, 0 < before < len(levels)), *left_out]
    height = 4.0 + (0.2 * len(notes) if options.shows_notes else 0)
    axes = axes or pyplot.subplots(figsize=(7, height), layout="constrained")[1]
    place, is_numeric = _places(levels, bins)
    step, entries = min(np.diff(np.unique(list(place.values()))), default=1), {}
    for at, one in enumerate(series):
        shift = 0.5 * step * (at - (len(series) - 1) / 2) / len(series)
        entries[one.name] = _draw_series(
            axes, one, np.array([place[point.piece.level] for point in one.factor.points]) + shift, at, options
        )
    axes.axhline(0, color="black", linewidth=0.8, zorder=0)
    if 0 < before < len(levels):
        axes.axvline(
            (place[levels[before - 1]] + place[levels[before]]) / 2,
            color="#56606b",
            linewidth=0.9,
            linestyle="--",
            zorder=0,
        )
    _label_levels(axes, {place[level]: labeller.level(pieces[level]) for level in levels}, is_numeric and not bins)
    variable = series[0].factor.variable
    style(
        axes,
        "",
        labeller.own_label(variable) or ("Event time" if variable == "event" else labeller.variable(variable)),
    )
    outcomes = {labeller.variable(one.fit.outcome) for one in series}
    axes.set_ylabel(wrapped(outcomes.pop() if len(outcomes) == 1 else "estimate", 40), parse_math=False)
    return finished(axes, entries if any(entries) else {}, notes, options.shows_notes)
