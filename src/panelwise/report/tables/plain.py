"""A table as text, and as Markdown."""

import textwrap
from collections.abc import Sequence
from itertools import chain, zip_longest

from panelwise.report.document import columns_taken, escape_markdown, markdown_line, printable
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
    lines = textwrap.wrap(unbroken(printable(text)), max(width, 1), break_on_hyphens=False, break_long_words=False)
    return [line.replace("\u00a0", " ") for line in lines] or [""]


def _longest_word(text: str) -> int:
    return max(map(columns_taken, printable(text).split()), default=0)


def marked(note: Cell) -> str:
    return f"{note.mark}{':' if note.mark.isalpha() else ''} {note.text}".strip()


def _column_widths(sheet: Sheet, columns: Sequence[Sequence[str]]) -> list[int]:
    widths = [
        max([_longest_word(head), *map(columns_taken, cells)]) for head, cells in zip(sheet.heads, columns, strict=True)
    ]
    for spans in sheet.headings:
        at = 0
        for text, count in spans:
            lacking = max(_longest_word(text) - sum(widths[at : at + count]) - _GAP * (count - 1), 0)
            widths[at : at + count] = [width + -(-lacking // count) for width in widths[at : at + count]]
            at += count
    return widths


def to_text(sheet: Sheet) -> str:
    columns = [_padded(sheet, at, " ") for at in range(len(sheet.heads))]
    widths, labels = _column_widths(sheet, columns), [printable(row.label) for row in sheet.rows]
    least = max([20, *map(_longest_word, labels)])
    first = min(max(map(columns_taken, labels), default=0), max(_PAGE - sum(widths) - _GAP * len(widths), least))
    whole = first + sum(widths) + _GAP * len(widths)

    def line(label: str, cells: Sequence[str], sizes: Sequence[int]) -> str:
        return (" " * _GAP).join([label + " " * (first - columns_taken(label)), *map(_centred, cells, sizes)]).rstrip()

    def heading(texts: Sequence[str], sizes: Sequence[int]) -> list[str]:
        return [line("", cells, sizes) for cells in zip_longest(*map(_wrapped, texts, sizes), fillvalue="")]

    lines = []
    for spans in sheet.headings:
        remaining, texts = iter(widths), [text for text, _ in spans]
        sizes = [sum(next(remaining) + _GAP for _ in range(count)) - _GAP for _, count in spans]
        rules = ["-" * size if text else "" for text, size in zip(texts, sizes, strict=True)]
        lines += [*heading(texts, sizes), line("", rules, sizes)]
    lines += heading(sheet.heads, widths)
    cells = zip(*columns, strict=True)
    for section in sheet.sections:
        lines.append("-" * whole)
        waiting: list[str] = []
        for row in section:  # A long label runs on beside its standard error.
            if row.label:
                lines = lines + waiting
                waiting = _wrapped(row.label, first if row.cells else max(whole, 40))
            if row.cells:
                lines.append(line(waiting.pop(0) if waiting else "", next(cells), widths))
        lines += waiting
    notes = [part for note in sheet.notes for part in _wrapped(marked(note), min(max(whole, 72), _PAGE))]
    return "\n".join([*(_wrapped(sheet.caption, _PAGE) if sheet.caption else ()), *lines, "-" * whole, *notes])


def to_markdown(sheet: Sheet) -> str:
    above = zip(sheet.groups, sheet.outcomes, sheet.heads, strict=True)
    heads = [f"{f'{group}: ' if group else ''}{outcome} {head}".strip() for group, outcome, head in above]
    cells = zip(*(_padded(sheet, at, _FIGURE_SPACE) for at in range(len(heads))), strict=True)
    rows = [["", *map(escape_markdown, heads)]]
    for row in chain(*sheet.sections):
        label = escape_markdown(row.label)
        rows.append([label, *map(escape_markdown, next(cells))] if row.cells else [f"**{label}**", *[""] * len(heads)])
    header, *body = (f"| {' | '.join(row)} |" for row in rows)
    table = "\n".join([header, "| :-- |" + " :-: |" * len(heads), *body])
    caption = [f"**{escape_markdown(sheet.caption.strip())}**"] if sheet.caption else []
    return "\n\n".join([*caption, table, "  \n".join(map(markdown_line, map(marked, sheet.notes)))]).rstrip()
