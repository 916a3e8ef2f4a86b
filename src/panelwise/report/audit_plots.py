"""The audit's charts."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, NullLocator, PercentFormatter

from panelwise.inference.audit.run import AuditOutcome
from panelwise.report.audit import rejects_too_often
from panelwise.report.document import printable

GOOD, BAD, NEUTRAL = "#00795c", "#c2452d", "#56606b"
PALETTE = ("#0072b2", "#e69f00", "#a3539b", "#00795c", "#c2452d", "#56606b")
_MARKERS = "os^Dv<>"
_MOST_POINTS = 1_500

Chart = Callable[[Axes, AuditOutcome], None]


def style(axes: Axes, title: str, xlabel: str) -> None:
    axes.set_title(printable(title), loc="left", fontsize=11, fontweight="bold", parse_math=False)
    axes.set_xlabel(printable(xlabel), parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)


def label_rows(axes: Axes, names: list[str]) -> None:
    axes.set_yticks(range(len(names)), names, parse_math=False)
    axes.set_ylim(len(names) - 0.5, -0.5)


def _label_methods(axes: Axes, report: AuditOutcome) -> None:
    label_rows(axes, [name.replace(" (", "\n(") for name in report.table.index])
    if report.verdict.recommended:
        row = list(report.table.index).index(report.verdict.recommended)
        axes.axhspan(row - 0.45, row + 0.45, color=GOOD, alpha=0.1, linewidth=0)


def intervals(axes: Axes, report: AuditOutcome) -> None:
    table, estimate = report.table, report.findings.estimate
    ends = np.append(table[["lower", "upper"]].to_numpy(), [0, estimate])
    low, high = ends[np.isfinite(ends)].min(), ends[np.isfinite(ends)].max()
    low, high = low - 0.06 * ((high - low) or 1), high + 0.06 * ((high - low) or 1)
    for row, (name, lower, upper) in enumerate(table[["lower", "upper"]].itertuples()):
        fails = rejects_too_often(report, name)
        colour = GOOD if name == report.verdict.recommended else BAD if fails else NEUTRAL
        axes.plot(np.clip([lower, upper], low, high), [row, row], color=colour, linewidth=2.5, solid_capstyle="butt")
        axes.plot(estimate, row, "o", color=colour)
        for end, edge, arrow in ((lower, low, "<"), (upper, high, ">")):
            if np.isinf(end):
                axes.plot(edge, row, arrow, color=colour, clip_on=False)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set_xlim(low, high)
    axes.locator_params(axis="x", nbins=5)
    _label_methods(axes, report)
    style(axes, f"95% intervals, {report.findings.term[:24]}", "green: recommended; red: too liberal")


def rejection_rates(axes: Axes, report: AuditOutcome) -> None:
    size, error = report.size, report.size_error
    for at, model in enumerate(size.columns):
        rows = np.arange(len(size)) + 0.2 * (at - (size.shape[1] - 1) / 2)
        axes.errorbar(
            size[model],
            rows,
            xerr=2 * error[model],
            fmt=_MARKERS[at],
            color=PALETTE[at % len(PALETTE)],
            markersize=4,
            label=model,
        )
    axes.axvline(0.05, color="black", linewidth=0.8, linestyle="--")
    axes.set_xscale("function", functions=(lambda x: np.sign(x) * np.sqrt(np.abs(x)), lambda x: np.sign(x) * x**2))
    axes.set_xlim(0, min(max(1.15 * size.to_numpy().max(), 0.12), 1.04))
    axes.xaxis.set(major_locator=FixedLocator([0, 0.01, 0.05, 0.1, 0.25, 0.5, 1]), minor_locator=NullLocator())
    axes.xaxis.set_major_formatter(PercentFormatter(1, 0))
    axes.legend(
        loc="upper center",
        bbox_to_anchor=(0.42, -0.17),
        ncols=3,
        frameon=False,
        fontsize=8.5,
        columnspacing=0.8,
        handletextpad=0.2,
    )
    _label_methods(axes, report)
    style(axes, "True nulls rejected", "dashed: the 5% level" + "; approximate" * report.is_approximate)


def _by_cluster(axes: Axes, report: AuditOutcome, x: str, y: str) -> None:
    assert report.findings.clusters is not None
    table = report.findings.clusters.sort_values("partial_leverage", ascending=False)
    shown = table.iloc[
        np.unique(np.r_[: min(len(table), _MOST_POINTS // 3), np.linspace(0, len(table) - 1, _MOST_POINTS).astype(int)])
    ]
    axes.scatter(shown[x], shown[y], s=22, color=PALETTE[0], alpha=0.65, linewidths=0)
    for label, row in table.head(3).dropna(subset=[y]).iterrows():
        axes.annotate(
            printable(str(label))[:18],
            (row[x], row[y]),
            xytext=(-5, 3),
            textcoords="offset points",
            ha="right",
            fontsize=8.5,
            parse_math=False,
        )
    axes.locator_params(nbins=5)
    axes.margins(0.1)
    if len(shown) < len(table):
        axes.text(
            0.02, 0.97, f"{len(shown):,} of {len(table):,} shown", transform=axes.transAxes, fontsize=8.5, va="top"
        )


def cluster_leverage(axes: Axes, report: AuditOutcome) -> None:
    _by_cluster(axes, report, "size", "partial_leverage")
    axes.axhline(1 / (report.findings.n_clusters or 1), color="black", linewidth=0.8, linestyle="--")
    axes.set_ylabel("partial leverage (dashed: equal shares)")
    style(axes, "Cluster leverage", f"rows in the cluster of {report.findings.cluster}")


def leave_one_out(axes: Axes, report: AuditOutcome) -> None:
    _by_cluster(axes, report, "partial_leverage", "coef_without")
    axes.axhline(report.findings.estimate, color="black", linewidth=0.8, linestyle="--")
    axes.ticklabel_format(useOffset=False)
    axes.set_ylabel("slope without it (dashed: with all)")
    style(axes, "Leave-one-out slopes", "the cluster's partial leverage")


def charts(report: AuditOutcome) -> dict[str, Chart]:
    """By description."""
    found: dict[str, Chart] = {
        "95% intervals by method": intervals,
        "Rejection rates against the 5% line": rejection_rates,
    }
    if report.findings.clusters is not None:
        found |= {"Cluster leverage against size": cluster_leverage, "Slopes with each cluster left out": leave_one_out}
    return found


def audit_figure(report: AuditOutcome) -> Figure:
    from matplotlib import pyplot

    drawn = list(charts(report).values())
    figure, grid = pyplot.subplots(len(drawn) // 2, 2, figsize=(10, 2.1 * len(drawn)), layout="constrained")
    for axes, chart in zip(np.ravel(grid), drawn, strict=True):
        chart(axes, report)
    return figure
