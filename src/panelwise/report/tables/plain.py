"""A table as text, as Markdown and as HTML."""

import textwrap
from collections.abc import Iterable, Sequence
from itertools import starmap, zip_longest

from panelwise.report.document import columns_taken, escape_html, escape_markdown, printable
from panelwise.report.tables.sheet import Cell, Sheet, unbroken

_PAGE, _GAP = 100, 2
_FIGURE_SPACE = "\u2007"


def _centred(text: str, width: int) -> str:
    spare = width - columns_taken(text)
    return " " * (spare // 2) + text + " " * (spare - spare // 2)


def _padded(sheet: Sheet, column: int, space: str) -> list[str]:
    """A column's cells, with the numbers of one width."""
    cells, left = [row.cells[column] for row in sheet.rows], len(sheet.widest(column)[0])
    right = max((len(cell.halves[1] + cell.mark) for cell in cells if cell.is_aligned), default=0)
    return [
        cell.halves[0].rjust(left, space) + (cell.halves[1] + cell.mark).ljust(right, space)
        if cell.is_aligned
        else cell.text
        for cell in cells
    ]


def _wrapped(text: str, width: int) -> list[str]:
    lines = textwrap.wrap(unbroken(printable(text)), max(width, 1), break_on_hyphens=False)
    return [line.replace("\u00a0", " ") for line in lines] or [""]


def _marked(note: Cell) -> str:
    return f"{note.mark}{':' * note.mark.isalpha()} {note.text}".strip()


def to_text(sheet: Sheet) -> str:
    columns = [_padded(sheet, at, " ") for at in range(len(sheet.heads))]
    words = [
        max(printable(f"{head} {outcome}").split(), key=len)[:14]
        for head, outcome in zip(sheet.heads, sheet.outcomes, strict=True)
    ]
    widths = [max(map(columns_taken, [word, *cells])) for word, cells in zip(words, columns, strict=True)]
    longest = max((columns_taken(printable(row.label)) for row in sheet.rows), default=0)
    first = min(longest, max(_PAGE - sum(widths) - _GAP * len(widths), 20))
    whole = first + sum(widths) + _GAP * len(widths)

    def line(label: str, cells: Sequence[str], sizes: Sequence[int]) -> str:
        return (" " * _GAP).join([label + " " * (first - columns_taken(label)), *map(_centred, cells, sizes)]).rstrip()

    def heading(texts: Sequence[str], sizes: Sequence[int]) -> list[str]:
        return [line("", cells, sizes) for cells in zip_longest(*map(_wrapped, texts, sizes), fillvalue="")]

    remaining = iter(widths)
    spans = [sum(next(remaining) + _GAP for _ in range(count)) - _GAP for _, count in sheet.spans]
    lines = [*heading([outcome for outcome, _ in sheet.spans], spans), line("", ["-" * span for span in spans], spans)]
    lines += heading(sheet.heads, widths)
    cells = zip(*columns, strict=True)
    for section in sheet.sections:
        lines.append("-" * whole)
        waiting: list[str] = []
        for row in section:  # a long label runs on beside its standard error
            if row.label:
                lines, waiting = lines + waiting, _wrapped(row.label, first)
            lines.append(line(waiting.pop(0) if waiting else "", next(cells), widths))
        lines += waiting
    notes = [part for note in sheet.notes for part in _wrapped(_marked(note), min(max(whole, 72), _PAGE))]
    return "\n".join([*(_wrapped(sheet.caption, _PAGE) if sheet.caption else ()), *lines, "-" * whole, *notes])


def to_markdown(sheet: Sheet) -> str:
    heads = (f"{outcome} {head}" for outcome, head in zip(sheet.outcomes, sheet.heads, strict=True))
    columns = [_padded(sheet, at, _FIGURE_SPACE) for at in range(len(sheet.heads))]
    rows = [["", *heads], *zip((row.label for row in sheet.rows), *columns, strict=True)]
    header, *body = (f"| {' | '.join(map(escape_markdown, row))} |" for row in rows)
    table = "\n".join([header, "| :-- |" + " :-: |" * len(columns), *body])
    caption = [f"**{escape_markdown(sheet.caption)}**"] if sheet.caption else []
    return "\n\n".join([*caption, table, "  \n".join(map(escape_markdown, map(_marked, sheet.notes)))])


def _html_cell(cell: Cell, widest: tuple[str, str]) -> str:
    if not cell.is_aligned:
        return escape_html(cell.text)

    def width(text: str) -> float:
        return sum(0.5 if sign in ".,()[]" else 1 for sign in text)

    left, right = (width(most) - width(own) for most, own in zip(widest, cell.halves, strict=True))
    mark = f'<sup style="display:inline-block;width:0;line-height:0">{escape_html(cell.mark)}</sup>' * bool(cell.mark)
    return f'<span style="padding:0 {right:g}ch 0 {left:g}ch">{escape_html(cell.text)}{mark}</span>'


def _tag(name: str, content: str, style: str = "", more: str = "") -> str:
    return f'<{name}{more} style="{style}">{content}</{name}>'


def to_html(sheet: Sheet) -> str:
    """Styled in place, so that it looks the same in a notebook and when pasted."""
    cell, rule = "padding:.1em 1.1em;text-align:center;border:0;", "solid currentColor"
    widest = [sheet.widest(at) for at in range(len(sheet.heads))]

    def row(label: str, cells: Iterable[str]) -> str:
        return _tag(
            "tr", _tag("td", label, cell + "text-align:left;padding-left:0") + "".join(cells), "background:none"
        )

    def outcome(text: str, count: int) -> str:
        underlined = _tag("div", escape_html(text), f"border-bottom:1px {rule}")
        return _tag("th", underlined, cell + "padding:.3em .4em 0", f' colspan="{count}"')

    def numbers(cells: Sequence[Cell]) -> Iterable[str]:
        return (_tag("td", text, cell + "white-space:nowrap") for text in map(_html_cell, cells, widest))

    heads = row("", starmap(outcome, sheet.spans)) + row(
        "", (_tag("th", escape_html(one), cell) for one in sheet.heads)
    )
    parts = [_tag("caption", escape_html(sheet.caption), "caption-side:top;color:inherit")] if sheet.caption else []
    parts.append(_tag("thead", heads, f"border-top:2px {rule}"))
    for section in sheet.sections:
        rows = "\n".join(row(escape_html(one.label), numbers(one.cells)) for one in section)
        parts.append(_tag("tbody", rows, f"border-top:1px {rule}"))
    lines = (f"<sup>{escape_html(note.mark)}</sup> " * bool(note.mark) + escape_html(note.text) for note in sheet.notes)
    notes = _tag("div", "<br>".join(lines), "width:0;min-width:100%;font-size:.85em")
    foot = _tag("td", notes, "padding:.3em 0;text-align:left", f' colspan="{len(widest) + 1}"')
    parts.append(_tag("tfoot", f"<tr>{foot}</tr>", f"border-top:2px {rule}"))
    style = "border-collapse:collapse;table-layout:auto;font-variant-numeric:tabular-nums"
    table = _tag("table", "\n".join(parts), style, f' id="{escape_html(sheet.label)}"' if sheet.label else "")
    return _tag("div", table, "overflow-x:auto", ' class="tex2jax_ignore mathjax_ignore"')
