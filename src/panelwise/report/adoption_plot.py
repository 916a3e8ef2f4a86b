"""Who is treated when."""

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from panelwise.adoption.staggered_design import StaggeredDesign
from panelwise.design.categories import level_name
from panelwise.report.charts import finished, style

_STATES = {"no row": "#ffffff", "untreated": "#d5dbe1", "treated": "#0072b2", "not used": "#e69f00"}
_MOST_NAMED, _MOST_DRAWN = 60, 1_000


def adoption_figure(design: StaggeredDesign, axes: Axes | None) -> Figure:
    observed, panel = design.observed, design.observed.panel
    used = np.zeros(len(panel.unit), bool)
    used[slice(None) if design.rows is None else design.rows] = design.rows_used
    present = np.unique(panel.unit)
    order = present[np.argsort(panel.first[present], kind="stable")]
    shown = order[np.unique(np.linspace(0, len(order) - 1, _MOST_DRAWN).round().astype(int))]
    line = np.full(len(panel.first), -1)
    line[shown] = np.arange(len(shown))
    table, rows = np.zeros((len(shown), len(panel.steps)), int), line[panel.unit] >= 0
    state = np.where(used, 1 + (panel.event_times.ravel()[panel.cohort_period] >= 0), 3)
    table[line[panel.unit[rows]], panel.period[rows]] = state[rows]
    is_named = len(shown) <= _MOST_NAMED
    axes = axes or pyplot.subplots(figsize=(7, 1.6 + 0.12 * len(shown) if is_named else 5), layout="constrained")[1]
    axes.imshow(
        table, cmap=ListedColormap(list(_STATES.values())), vmin=0, vmax=3, aspect="auto", interpolation="nearest"
    )
    ticks = np.arange(0, len(panel.steps), len(panel.steps) // 12 + 1)
    names = [level_name(label) for label in observed.calendar.period_labels[ticks]]
    axes.set_xticks(ticks, names, parse_math=False, rotation=45 if sum(map(len, names)) > 60 else 0)
    labels = [level_name(label)[:24] for label in observed.units[shown]] if is_named else []
    axes.set_yticks(range(len(labels)), labels, fontsize=7, parse_math=False)
    axes.set_ylabel(f"{observed.calendar.panel.unit}, by date of adoption", parse_math=False)
    style(axes, "", observed.calendar.panel.time)
    kinds = list(_STATES.items())
    entries = {kinds[at][0]: Patch(facecolor=kinds[at][1], edgecolor="#999999") for at in np.unique(table)}
    return finished(
        axes, entries, [f"{len(shown):,} of {len(order):,} units are shown."] if len(shown) < len(order) else []
    )
