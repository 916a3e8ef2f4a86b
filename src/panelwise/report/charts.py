"""What all figures share."""

import textwrap
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any

from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from panelwise.report.document import printable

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
    return textwrap.fill(printable(text), width)


def style(axes: Axes, title: str, xlabel: str) -> None:
    axes.set_title(wrapped(title, 44), loc="left", fontsize=11, fontweight="bold", parse_math=False)
    axes.set_xlabel(printable(xlabel), parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)


def label_rows(axes: Axes, names: Sequence[str]) -> None:
    axes.set_yticks(range(len(names)), names, parse_math=False)
    axes.set_ylim(len(names) - 0.5, -0.5)


def legend_above(axes: Axes, entries: Mapping[str, Any]) -> None:
    names = [wrapped(name, 70) for name in entries]
    columns = max(min(len(names), 76 // (max(map(len, names)) + 6)), 1)
    options: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "frameon": False, "borderaxespad": 0.2}
    for text in axes.legend(entries.values(), names, ncols=columns, **options).get_texts():
        text.set_parse_math(False)


def notes_below(axes: Axes, notes: Iterable[str]) -> None:
    """They belong to the axes, so a layout makes room for them."""
    if lines := list(dict.fromkeys(notes)):
        letters = int(axes.get_window_extent().width / axes.figure.dpi * 15)
        text = "\n".join(wrapped(line, max(letters, 30)) for line in lines)
        place: dict[str, Any] = {"xycoords": ("axes fraction", axes.xaxis.label), "textcoords": "offset points"}
        axes.annotate(text, (0, 0), (0, -6), va="top", fontsize=8, color="#444444", parse_math=False, **place)
