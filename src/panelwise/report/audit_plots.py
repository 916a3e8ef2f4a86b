"""The audit's charts. Colour always tells a method's verdict, and shape the disturbance model."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator, NullLocator, PercentFormatter

from panelwise.inference.audit.outcome import AuditOutcome
from panelwise.report.audit_text import further_cautions, headline, rejects_too_often
from panelwise.report.charts import MARKERS, label_rows, shown_once, style, wrapped
from panelwise.report.document import printable

GOOD, BAD, NEUTRAL, INK = "#00795c", "#c2452d", "#7a838d", "#1d242b"
_MOST_POINTS = 1_500

Chart = Callable[[Axes, AuditOutcome], None]


def _colour(report: AuditOutcome, method: str) -> str:
    return GOOD if method == report.verdict.recommended else BAD if rejects_too_often(report, method) else NEUTRAL


def _label_methods(axes: Axes, report: AuditOutcome) -> None:
    label_rows(axes, [wrapped(name, 20) for name in report.table.index])
    for row in range(0, len(report.table), 2):
        axes.axhspan(row - 0.5, row + 0.5, color="#f3f4f6", linewidth=0, zorder=0)


def _key(axes: Axes, entries: dict[str, Line2D]) -> None:
    axes.legend(
        entries.values(),
        entries,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        borderaxespad=4.6,
        ncols=3,
        frameon=False,
        fontsize=8.5,
        columnspacing=0.8,
        handletextpad=0.3,
        handlelength=1.2,
    )


def intervals(axes: Axes, report: AuditOutcome) -> None:
    table, estimate = report.table, report.estimate
    ends = np.append(table[["lower", "upper"]].to_numpy(), [0, estimate])
    low, high = ends[np.isfinite(ends)].min(), ends[np.isfinite(ends)].max()
    low, high = low - 0.06 * ((high - low) or 1), high + 0.06 * ((high - low) or 1)
    for row, (name, lower, upper) in enumerate(table[["lower", "upper"]].itertuples()):
        colour = _colour(report, name)
        if np.isnan(lower):
            axes.text(
                (low + high) / 2,
                row,
                "this method gives no interval here",
                ha="center",
                va="center",
                fontsize=8.5,
                color=NEUTRAL,
            )
            continue
        axes.plot(np.clip([lower, upper], low, high), [row, row], color=colour, linewidth=2.5, solid_capstyle="butt")
        axes.plot(estimate, row, "|", color=colour, markersize=9, markeredgewidth=2)
        for end, edge, arrow in ((lower, low, "<"), (upper, high, ">")):
            if np.isinf(end):
                axes.plot(edge, row, arrow, color=colour, clip_on=False)
    axes.axvline(0, color=INK, linewidth=0.8)
    axes.set_xlim(low, high)
    axes.locator_params(axis="x", nbins=5)
    _label_methods(axes, report)
    style(axes, "95% intervals", wrapped(report.term, 44))
    verdicts = {"recommended": GOOD, "rejects too often": BAD, "other": NEUTRAL}
    _key(axes, {name: Line2D([], [], color=colour, linewidth=2.5) for name, colour in verdicts.items()})


def rejection_rates(axes: Axes, report: AuditOutcome) -> None:
    size, error = report.size, report.size_error
    if report.placebo is not None:
        size, error = size.assign(placebo=report.placebo), error.assign(placebo=0.0)
    colours, entries = [_colour(report, method) for method in size.index], {}
    for at, model in enumerate(size.columns):
        rows = np.arange(len(size)) + 0.66 * (at / max(size.shape[1] - 1, 1) - 0.5)
        marker = "X" if model == "placebo" else MARKERS[at % len(MARKERS)]
        axes.hlines(rows, size[model] - 2 * error[model], size[model] + 2 * error[model], colors=colours, linewidth=0.6)
        axes.scatter(
            size[model],
            rows,
            s=42,
            c=colours,
            marker=marker,
            edgecolors="white",
            linewidths=0.5,
            clip_on=False,
            zorder=3,
        )
        entries[model] = Line2D([], [], color=INK, marker=marker, markersize=7, linewidth=0)
    axes.axvline(0.05, color=INK, linewidth=0.8, linestyle="--")
    axes.set_xscale("function", functions=(lambda x: np.sign(x) * np.sqrt(np.abs(x)), lambda x: np.sign(x) * x**2))
    axes.set_xlim(0, min(max(1.15 * np.nanmax(size.to_numpy()), 0.12), 1.04))
    axes.xaxis.set(major_locator=FixedLocator([0, 0.01, 0.05, 0.1, 0.25, 0.5, 1]), minor_locator=NullLocator())
    axes.xaxis.set_major_formatter(PercentFormatter(1, 0))
    _label_methods(axes, report)
    style(
        axes,
        "True nulls rejected, by disturbance model",
        f"dashed: the 5% level{'; approximate' if len(report.rates.approximations) > (report.placebo is None) else ''}",
    )
    _key(axes, entries)


def _by_cluster(axes: Axes, report: AuditOutcome, x: str, y: str) -> None:
    assert report.findings.clusters is not None
    table = report.findings.clusters.sort_values("partial_leverage", ascending=False)
    table["rank"] = np.arange(1, len(table) + 1)
    shown = table.iloc[
        np.unique(np.r_[: min(len(table), _MOST_POINTS // 3), np.linspace(0, len(table) - 1, _MOST_POINTS).astype(int)])
    ]
    axes.scatter(shown[x], shown[y], s=20, color=INK, alpha=0.55, linewidths=0)
    named = table.head(3).dropna(subset=[y])
    spots = ((named[[x, y]] - table[[x, y]].min()) / (table[[x, y]].max() - table[[x, y]].min())).fillna(0).to_numpy()
    for at, (label, row) in enumerate(named.iterrows()):
        if all((np.abs(spots[at] - earlier) > [0.15, 0.05]).any() for earlier in spots[:at]):
            is_right = spots[at, 0] > 0.5
            place: dict[str, Any] = {"xytext": (-5 if is_right else 5, 2), "ha": "right" if is_right else "left"}
            axes.annotate(
                printable(str(label))[:24],
                (row[x], row[y]),
                textcoords="offset points",
                fontsize=8.5,
                parse_math=False,
                **place,
            )
    axes.locator_params(nbins=5)
    axes.margins(0.08)
    if len(shown) < len(table):
        axes.text(
            0.5,
            0.97,
            f"{len(shown):,} of {len(table):,} shown",
            transform=axes.transAxes,
            fontsize=8.5,
            va="top",
            ha="center",
        )


def cluster_leverage(axes: Axes, report: AuditOutcome) -> None:
    found = report.findings
    assert found.clusters is not None
    by_size = found.clusters["size"].max() > 1.2 * found.clusters["size"].min()
    _by_cluster(axes, report, "size" if by_size else "rank", "partial_leverage")
    axes.axhline(1 / (found.n_clusters or 1), color=INK, linewidth=0.8, linestyle="--")
    axes.set_ylim(bottom=0)
    axes.set_ylabel("partial leverage\n(dashed: equal shares)")
    style(
        axes,
        "Cluster leverage",
        f"rows in the cluster of {found.cluster}" if by_size else f"{found.cluster}, by rank of leverage",
    )


def leave_one_out(axes: Axes, report: AuditOutcome) -> None:
    _by_cluster(axes, report, "partial_leverage", "coef_without")
    axes.axhline(report.findings.estimate, color=INK, linewidth=0.8, linestyle="--")
    axes.ticklabel_format(useOffset=False)
    axes.set_ylabel("slope without the cluster\n(dashed: with all)")
    style(axes, f"Leave-one-out slopes of {report.findings.term}", "the cluster's partial leverage")


def charts(report: AuditOutcome) -> dict[str, Chart]:
    """Each chart, by its description for a reader who cannot see it."""
    found: dict[str, Chart] = {
        "95% intervals by method": intervals,
        "Rejection rates against the 5% line": rejection_rates,
    }
    if report.findings.clusters is not None:
        found |= {"The clusters' leverage": cluster_leverage, "Slopes with each cluster left out": leave_one_out}
    return found


def audit_figure(report: AuditOutcome) -> Figure:
    from matplotlib import pyplot

    drawn = list(charts(report).values())
    heights = [2.0 + 0.36 * len(report.table), 2.9][: len(drawn) // 2]
    why = [] if report.verdict.recommended else [report.verdict.reason]
    title = "\n".join(wrapped(line, 118) for line in [f"{headline(report)}.", *why, *further_cautions(report)])
    size = (10, sum(heights) + 0.5 + 0.2 * title.count("\n"))
    figure, grid = pyplot.subplots(len(heights), 2, figsize=size, height_ratios=heights, layout="constrained")
    for axes, chart in zip(np.ravel(grid), drawn, strict=True):
        chart(axes, report)
    np.ravel(grid)[1].tick_params(labelleft=False, left=False)
    figure.suptitle(title, x=0.01, ha="left", fontsize=11 if "\n" in title else 13, parse_math=False)
    return shown_once(figure)
