"""A table as a Word document."""

import io
from typing import Any

import docx
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Inches, Pt

from panelwise.report.document import printable
from panelwise.report.tables.sheet import Cell, Sheet, unbroken

_PAGE, _FONT, _POINTS = 6.5, "Times New Roman", 10
_DIGIT = _POINTS / 2 / 72
"""Widths are in inches."""


def _write(paragraph: Any, text: str, points: float = _POINTS) -> Any:
    run = paragraph.add_run(text)
    run.font.size = Pt(points)
    return run


def _width(figure: str) -> float:
    return _DIGIT * sum(
        {",": 0.5, ".": 0.5, "−": 1.128, "<": 1.128}.get(sign, 0.666 if sign in "()[]" else 1) for sign in figure
    )


def _rule(cell: Any, side: str, eighths: int) -> None:
    properties = cell.paragraphs[0].paragraph_format.element.getparent().get_or_add_tcPr()
    if (borders := properties.find(qn("w:tcBorders"))) is None:
        properties.append(borders := OxmlElement("w:tcBorders"))
    borders.append(OxmlElement(f"w:{side}", {qn("w:val"): "single", qn("w:sz"): str(eighths)}))


def _fill(target: Any, cell: Cell, point: float = 0) -> None:
    """`point` is where the decimal point goes."""
    paragraph = target.paragraphs[0]
    if cell.is_aligned:  # programs disagree on decimal tabs, and agree on indents
        paragraph.paragraph_format.left_indent = Inches(max(point - _width(cell.halves[0]), 0))
        paragraph.paragraph_format.right_indent = Inches(-0.08)
    else:
        paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER
    _write(paragraph, printable(cell.text))
    _write(paragraph, cell.mark).font.superscript = True


def to_word(sheet: Sheet) -> bytes:
    document, count = docx.Document(), len(sheet.heads)
    document.sections[0].left_margin = document.sections[0].right_margin = Inches(1)
    usual = document.styles["Normal"]
    usual.font.name, usual.font.size = _FONT, Pt(_POINTS)
    usual.paragraph_format.space_after, usual.paragraph_format.line_spacing = Pt(1), 1
    widest = [sheet.widest(at) for at in range(count)]
    letters = [
        max(len("".join(widest[at])) + 3, *(len(row.cells[at].text) for row in sheet.rows), 8) for at in range(count)
    ]
    widths = [_DIGIT * most + 0.2 for most in letters]
    longest = _DIGIT * max((len(row.label) for row in sheet.rows), default=0) + 0.3
    widths.insert(0, max(min(longest, _PAGE - sum(widths)), 1.0))
    if sheet.caption:
        _write(document.add_paragraph(), printable(sheet.caption), _POINTS + 1).bold = True
    table = document.add_table(2 + len(sheet.rows), count + 1)
    table.autofit, grid = False, [row.cells for row in table.rows]
    for at, (column, width) in enumerate(zip(table.columns, widths, strict=True)):
        column.width = Inches(width)
        for cells in grid:
            cells[at].width = Inches(width)
    _rule(grid[0][0], "top", 8)
    at = 1
    for outcome, span in sheet.spans:
        _fill(merged := grid[0][at].merge(grid[0][at + span - 1]), Cell(outcome))
        _rule(merged, "top", 8)
        _rule(merged, "bottom", 4)
        at += span
    for target, head in zip(grid[1][1:], sheet.heads, strict=True):
        _fill(target, Cell(head))
    points = [
        (width - 0.15 + _width(left) - _width(right)) / 2
        for width, (left, right) in zip(widths[1:], widest, strict=True)
    ]
    body = iter(grid[2:])
    for section in sheet.sections:
        for place, (row, cells) in enumerate(zip(section, body, strict=False)):
            _write(cells[0].paragraphs[0], printable(row.label))
            for target, cell, point in zip(cells[1:], row.cells, points, strict=True):
                _fill(target, cell, point)
            for target in cells * (place == 0):
                _rule(target, "top", 4)
    for target in grid[-1]:
        _rule(target, "bottom", 8)
    for note in sheet.notes:
        _write(paragraph := document.add_paragraph(), note.mark).font.superscript = True
        _write(paragraph, printable(unbroken(note.text)), _POINTS - 1)
    document.core_properties.author = document.core_properties.comments = ""
    document.save(out := io.BytesIO())
    return out.getvalue()
