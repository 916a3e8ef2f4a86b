"""What all figures share."""

import textwrap
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, cast

from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from panelwise.report.document import printable
from panelwise.report.markup import unmarked

PALETTE = ("#0072b2", "#d55e00", "#00795c", "#a3539b", "#e69f00", "#56606b")
MARKERS = "osD^v<>P"


def _close_if_inline(figure: Figure, **_: object) -> dict[str, Any]:
    if "inline" in pyplot.get_backend():
        pyplot.close(figure)
    return {}


def shown_once(figure: Figure) -> Figure:
    """A notebook shows a cell's value, and then every open figure. So one that it has shown as a value is closed."""
    vars(figure)["_repr_mimebundle_"] = partial(_close_if_inline, figure)
    return figure


def wrapped(text: str, width: int) -> str:
    return textwrap.fill(
        printable(unmarked(text)), width, break_long_words=len(max(text.split() or [""], key=len)) > 2 * width
    )


def style(axes: Axes, title: str, xlabel: str) -> None:
    axes.set_title(wrapped(title, 44), loc="left", fontsize=11, fontweight="bold", parse_math=False)
    axes.set_xlabel("\n".join(printable(unmarked(line)) for line in xlabel.split("\n")), parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)


def label_rows(axes: Axes, names: Sequence[str]) -> None:
    axes.set_yticks(range(len(names)), names, parse_math=False)
    axes.set_ylim(len(names) - 0.5, -0.5)


def _legend_above(axes: Axes, entries: Mapping[str, Any], letters: int) -> None:
    names = [wrapped(name, letters - 8) for name in entries]
    longest = max(len(line) for name in names for line in name.split("\n"))
    options: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "frameon": False, "borderaxespad": 0.2}
    for columns in range(max(min(len(names), letters // (longest + 4)), 1), 0, -1):
        legend = axes.legend(entries.values(), names, ncols=columns, columnspacing=1.2, handletextpad=0.4, **options)
        for text in legend.get_texts():
            text.set_parse_math(False)
        if legend.get_window_extent().width <= axes.get_window_extent().width:
            return


def finished(axes: Axes, entries: Mapping[str, Any], notes: Iterable[str], shows_notes: bool = True) -> Figure:
    """With its legend above and its notes below. Both are fitted to the width that the layout leaves the axes."""
    figure, lines = cast(Figure, axes.figure.figure), list(dict.fromkeys(map(unmarked, notes)))
    if (engine := figure.get_layout_engine()) is not None:
        engine.execute(figure)
    inches = axes.get_window_extent().width / figure.dpi
    if entries:
        _legend_above(axes, entries, max(int(12 * inches), 20))
    if lines and shows_notes:
        text = "\n".join(wrapped(line, max(int(16 * inches), 30)) for line in lines)
        place: dict[str, Any] = {"xycoords": ("axes fraction", axes.xaxis.label), "textcoords": "offset points"}
        axes.annotate(text, (0, 0), (0, -6), va="top", fontsize=8, color="#444444", parse_math=False, **place)
    vars(figure)["notes"] = list(dict.fromkeys([*getattr(figure, "notes", ()), *lines]))
    return shown_once(figure)
