"""Intervals against the bound on the violation of parallel trends."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from panelwise.report.charts import PALETTE, finished, style, wrapped

_AXES = {"relative": r"Bound on relative magnitudes, $\bar M$", "smoothness": r"Bound on the change in slope, $M$"}


def by_bound(
    intervals: pd.DataFrame,
    original: tuple[float, float],
    breakdown: float,
    restriction: str,
    label: str,
    notes: Sequence[str],
    axes: Axes | None,
    shows_notes: bool,
) -> Figure:
    axes = axes or pyplot.subplots(figsize=(7, 3.8 + 0.3 * len(notes) * shows_notes), layout="constrained")[1]
    intervals = intervals.sort_index()
    bounds = intervals.index.to_numpy()
    apart = bounds[0] - (np.ptp(bounds) / min(len(bounds) - 1, 8) if len(bounds) > 1 else bounds[0] or 1)
    for places, (lower, upper), colour in (
        ([apart], original, PALETTE[1]),
        (bounds, intervals.to_numpy().T, PALETTE[0]),
    ):
        axes.errorbar(
            places, (lower + upper) / 2, (upper - lower) / 2, fmt="none", color=colour, capsize=4, linewidth=1.8
        )
    axes.axhline(0, color="black", linewidth=0.8)
    entries = {}
    if bounds[0] < breakdown <= bounds[-1]:
        entries[f"breakdown value, {breakdown:.3g}"] = axes.axvline(breakdown, color=PALETTE[5], linestyle=":")
    ticks = bounds[:: -(-len(bounds) // 9)]
    axes.set_xticks([apart, *ticks], ["Original", *(f"{bound:.3g}" for bound in ticks)])
    style(axes, "", "")
    axes.set_xlabel(_AXES[restriction], parse_math=True)
    axes.set_ylabel(wrapped(label, 40), parse_math=False)
    return finished(axes, entries, notes, shows_notes)
