"""A table as HTML. It is styled in place, so that it looks the same in a notebook and when pasted."""

from collections.abc import Iterable
from itertools import starmap

from panelwise.report.document import escape_html
from panelwise.report.tables.sheet import Cell, Row, Sheet, label_spans

_CELL, _RULE = "padding:.1em 1.3em;text-align:center;border:0;", "solid currentColor"
_HANGING = "display:inline-block;width:0;text-align:left"


def _tag(name: str, content: str, style: str = "", more: str = "") -> str:
    return f'<{name}{more} style="{style}">{content}</{name}>'


def _number(cell: Cell, widest: tuple[str, str]) -> str:
    """Digits have one width, and brackets do not. So the closing one hangs, and the digits are set flush right."""
    if not cell.is_aligned:
        return escape_html(cell.text)
    figure, decimals = cell.text.rstrip(")]"), len(widest[1].rstrip(")]"))
    lacking = decimals - len(cell.halves[1].rstrip(")]"))
    lacking_width = lacking - (0.5 if lacking and "." not in figure else 0)
    hanging = escape_html(cell.text[len(figure) :]) + (
        _tag("sup", escape_html(cell.mark), "line-height:0") if cell.mark else ""
    )
    width = len(widest[0]) + decimals
    style = (
        f"display:inline-block;box-sizing:border-box;text-align:right;width:{width}ch;padding-right:{lacking_width:g}ch"
    )
    return _tag("span", escape_html(figure) + _tag("span", hanging, _HANGING), style)


def _line(label: str, cells: Iterable[str], label_rows: int = 1) -> str:
    """A label covers its standard error's row too, so that a long one does not push that down."""
    style = _CELL + "text-align:left;padding-left:0;vertical-align:top"
    first = _tag("td", escape_html(label), style, f' rowspan="{label_rows}"' if label_rows > 1 else "")
    return _tag("tr", (first if label_rows else "") + "".join(cells), "background:none")


def _heading(text: str, count: int) -> str:
    underlined = _tag("div", escape_html(text), f"border-bottom:1px {_RULE}") if text else ""
    return _tag("th", underlined, _CELL + "padding:.3em .4em 0;vertical-align:bottom", f' colspan="{count}"')


def to_html(sheet: Sheet) -> str:
    widest = [sheet.widest(at) for at in range(len(sheet.heads))]
    across = f' colspan="{len(widest) + 1}"'

    def line(row: Row, covered: int) -> str:
        if not row.cells:
            title = _tag("td", escape_html(row.label), "padding:.3em 0 .1em;text-align:left;font-style:italic", across)
            return _tag("tr", title, "background:none")
        style = _CELL + "white-space:nowrap;vertical-align:top;height:1em"
        return _line(row.label, (_tag("td", text, style) for text in map(_number, row.cells, widest)), covered)

    heads = "".join(_line("", starmap(_heading, spans)) for spans in sheet.headings)
    heads += _line("", (_tag("th", escape_html(one), _CELL) for one in sheet.heads))
    parts = [_tag("caption", escape_html(sheet.caption), "caption-side:top;color:inherit")] if sheet.caption else []
    parts.append(_tag("thead", heads, f"border-top:2px {_RULE}"))
    parts += [
        _tag("tbody", "\n".join(map(line, section, label_spans(section))), f"border-top:1px {_RULE}")
        for section in sheet.sections
    ]
    lines = (
        (f"<sup>{escape_html(note.mark)}</sup> " if note.mark else "") + escape_html(note.text) for note in sheet.notes
    )
    notes = _tag("div", "<br>".join(lines), "width:0;min-width:100%;font-size:.85em")
    foot = _tag("td", notes, "padding:.3em 0;text-align:left", across)
    parts.append(_tag("tfoot", f"<tr>{foot}</tr>", f"border-top:2px {_RULE}"))
    style = "border-collapse:collapse;table-layout:auto;font-variant-numeric:tabular-nums"
    table = _tag("table", "\n".join(parts), style, f' id="{escape_html(sheet.label)}"' if sheet.label else "")
    return _tag("div", table, "overflow-x:auto", ' class="tex2jax_ignore mathjax_ignore"')
