"""Coefficients with their intervals: by term."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from panelwise.cautions import Caution, merge_into, shown_or_raised
from panelwise.report.charts import MARKERS, PALETTE, finished, label_rows, style, wrapped
from panelwise.report.labels import Labeller
from panelwise.report.reportable import Reportable
from panelwise.report.selection import Line, name_of


def _standard_errors(fit: Reportable, labeller: Labeller) -> str:
    return fit.standard_errors_by(labeller.cluster).replace(", clustered", "")


def legend_names(fits: Mapping[str, Reportable], are_named: bool, labeller: Labeller) -> list[str]:
    """A fit without a name is known by what sets it apart."""
    traits = [
        [
            labeller.variable(fit.outcome),
            fit.estimator,
            _standard_errors(fit, labeller),
            fit.subset or "all",
            "weighted" if fit.weights else "unweighted",
        ]
        for fit in fits.values()
    ]
    differing = [at for at, same in enumerate(zip(*traits, strict=True)) if len(set(same)) > 1 and not are_named]
    return [f"{name} {', '.join(own[at] for at in differing)}".strip() for name, own in zip(fits, traits, strict=True)]


def caution_notes(cautions: Mapping[str, Iterable[Caution]], labeller: Labeller, are_shown: bool) -> list[str]:
    """From each fit's cautions, by its name. Each is said once."""
    distinct, concerned = list[Caution](), defaultdict[int, list[str]](list)
    for name, own in cautions.items():
        for caution in own:
            concerned[merge_into(distinct, caution)].append(name)
    notes = []
    for caution, names in zip(distinct, concerned.values(), strict=True):
        lead = "" if len(set(names)) == len(cautions) else f"{', '.join(dict.fromkeys(names))}: "
        notes.append(f"{lead}{'Dotted: ' * caution.voids}{labeller.in_note(caution)}")
    return shown_or_raised(notes, are_shown)


def interval_label(fits: Mapping[str, Reportable], level: float, labeller: Labeller) -> str:
    standard_errors = {_standard_errors(fit, labeller) for fit in fits.values()}
    return f"Estimate and {100 * level:g}% interval" + (
        f" ({standard_errors.pop()})" if len(standard_errors) == 1 else ""
    )


def by_term(
    fits: Mapping[str, Reportable],
    are_named: bool,
    lines: Sequence[Line],
    labeller: Labeller,
    level: float,
    axes: Axes | None,
    shows_notes: bool,
    shows_cautions: bool,
) -> Figure:
    shown = [list(filter(None, own)) for own in zip(*lines, strict=True)]
    cautions = {name: fit.cautions(own) for (name, fit), own in zip(fits.items(), shown, strict=True) if own}
    notes = caution_notes(cautions, labeller, shows_cautions)
    height = 1.5 + 0.17 * len(lines) * (len(fits) + 1) + 0.25 * (len(notes) * shows_notes + (len(fits) + 1) // 2)
    axes, entries = axes or pyplot.subplots(figsize=(7, height), layout="constrained")[1], {}
    for at, (name, fit) in enumerate(zip(legend_names(fits, are_named, labeller), fits.values(), strict=True)):
        own = {row: term for row, line in enumerate(lines) if (term := line[at])}
        tidy, colour = fit.sampling.tidy(level).loc[list(own.values())], PALETTE[at % len(PALETTE)]
        rows = np.array(list(own)) + 0.6 * (at - (len(fits) - 1) / 2) / len(fits)
        dashes: Any = [":" if fit.is_void(term) else "-" for term in tidy.index] or "-"
        axes.hlines(rows, tidy["lower"], tidy["upper"], color=colour, linewidth=1.8, linestyles=dashes)
        (entries[name],) = axes.plot(tidy["coef"], rows, MARKERS[at % len(MARKERS)], color=colour, markersize=5)
    axes.axvline(0, color="black", linewidth=0.8)
    label_rows(axes, [wrapped(labeller.term(name_of(line)), 32) for line in lines])
    style(axes, "", wrapped(interval_label(fits, level, labeller), 60))
    return finished(axes, entries if len(fits) > 1 or are_named else {}, notes, shows_notes)
