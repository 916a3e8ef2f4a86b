"""A table as a Word document."""

import io
from itertools import accumulate, chain
from typing import Any

import docx
from docx.enum.section import WD_ORIENT
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Inches, Pt

from panelwise.report.document import Document, Grid, printable
from panelwise.report.tables.sheet import Cell, Sheet, label_spans, unbroken

_FONT, _POINTS = "Times New Roman", 10
_PORTRAIT, _LANDSCAPE, _DIGIT, _MARGIN = 6.5, 9.0, _POINTS / 2 / 72, 0.03
"""Widths are in inches. The margin is that of a cell."""


def _write(paragraph: Any, text: str, points: float = _POINTS) -> Any:
    run = paragraph.add_run(printable(text))
    run.font.size = Pt(points)
    return run


def _width(text: str) -> float:
    widths = {",": 0.5, ".": 0.5, " ": 0.5, "−": 1.128, "<": 1.128} | dict.fromkeys("()[]", 0.666)
    return _DIGIT * sum(widths.get(sign, 1.45 if sign.isupper() or sign in "mw" else 1) for sign in text)


def _longest_word(text: str) -> float:
    return max(map(_width, text.split()), default=0)


def _properties(cell: Any) -> Any:
    return cell.paragraphs[0].paragraph_format.element.getparent().get_or_add_tcPr()


def _rule(cell: Any, side: str, eighths: int) -> None:
    if (borders := _properties(cell).find(qn("w:tcBorders"))) is None:
        _properties(cell).append(borders := OxmlElement("w:tcBorders"))
    borders.append(OxmlElement(f"w:{side}", {qn("w:val"): "single", qn("w:sz"): str(eighths)}))


def _fill(target: Any, cell: Cell, point: float = 0) -> None:
    """`point` is where the decimal point goes."""
    paragraph = target.paragraphs[0]
    if cell.is_aligned:  # Programs disagree on decimal tabs, and agree on indents.
        paragraph.paragraph_format.left_indent = Inches(max(point - _width(cell.halves[0]), 0))
        paragraph.paragraph_format.right_indent = Inches(-_MARGIN)
    else:
        paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER
    _write(paragraph, cell.text)
    _write(paragraph, cell.mark).font.superscript = True


def _hanging(sheet: Sheet, column: int) -> float:
    return 0.66 * _DIGIT * max([0, *(len(row.cells[column].mark) for row in sheet.rows)])


def _least_widths(sheet: Sheet) -> list[float]:
    """Of the labels, and then of each column."""
    widths = []
    for at, head in enumerate(sheet.heads):
        cells = [row.cells[at] for row in sheet.rows if not row.cells[at].is_aligned]
        words = [_width(cell.text) if cell.text.startswith("[") else _longest_word(cell.text) for cell in cells]
        widths.append(
            max([_width("".join(sheet.widest(at))) + _hanging(sheet, at), _longest_word(head), *words]) + 3 * _MARGIN
        )
    for spans in sheet.headings:
        at = 0
        for text, count in spans:
            lacking = max(_longest_word(text) + 3 * _MARGIN - sum(widths[at : at + count]), 0) / count
            widths[at : at + count] = [width + lacking for width in widths[at : at + count]]
            at += count
    labels = [row.label for row in sheet.rows]
    return [min(max([0, *map(_width, labels)]), max([1.2, *map(_longest_word, labels)])) + 3 * _MARGIN, *widths]


def _widths(sheet: Sheet, page: float) -> list[float]:
    """Room that is left goes to the labels first."""
    label, *columns = _least_widths(sheet)
    wanted = max([0, *(_width(row.label) for row in sheet.rows)]) + 0.2
    label = max(min(wanted, page - sum(columns) - 0.05 * len(columns)), label)
    spare = min(max(page - label - sum(columns), 0) / len(columns), 0.35)
    widths = [label, *(width + spare for width in columns)]
    return [width * min(page / sum(widths), 1) * 0.999 for width in widths]


def _add_headings(sheet: Sheet, grid: list[Any]) -> None:
    for line, (spans, cells) in enumerate(zip(sheet.headings, grid, strict=False)):
        at = 1
        for text, count in spans:
            _fill(merged := cells[at].merge(cells[at + count - 1]), Cell(text))
            if not line:
                _rule(merged, "top", 8)
            if text:
                _rule(merged, "bottom", 4)
            at += count
    for target, head in zip(grid[len(sheet.headings)][1:], sheet.heads, strict=True):
        _fill(target, Cell(head))
    for target in grid[0][:1] if sheet.headings else grid[0]:
        _rule(target, "top", 8)


def _add_table(document: Any, sheet: Sheet, page: float) -> None:
    widths, above, rows = _widths(sheet, page), len(sheet.headings) + 1, list(chain(*sheet.sections))
    table = document.add_table(above + len(rows), len(widths))
    table.autofit, grid = False, [row.cells for row in table.rows]
    table_element = _properties(grid[0][0]).getparent().getparent().getparent()
    margins = OxmlElement("w:tblCellMar")
    margins.extend(
        OxmlElement(f"w:{side}", {qn("w:w"): str(int(1440 * _MARGIN)), qn("w:type"): "dxa"})
        for side in ("left", "right")
    )
    table_element.tblPr.insert_element_before(margins, "w:tblLook")
    for at, (column, width) in enumerate(zip(table.columns, widths, strict=True)):
        column.width = Inches(width)
        for cells in grid:
            cells[at].width = Inches(width)
    for number, row in enumerate(table_element.tr_lst):  # The heads come again on each page.
        row.get_or_add_trPr().extend(map(OxmlElement, ["w:cantSplit", *(["w:tblHeader"] if number < above else [])]))
    _add_headings(sheet, grid)
    points = [
        (width - 2 * _MARGIN - _hanging(sheet, at) + _width(sheet.widest(at)[0]) - _width(sheet.widest(at)[1])) / 2
        for at, width in enumerate(widths[1:])
    ]
    starts = set(accumulate(map(len, sheet.sections), initial=0))
    for place, (row, cells) in enumerate(zip(rows, grid[above:], strict=True)):
        cells = cells if row.cells else [cells[0].merge(cells[-1])]
        _write(cells[0].paragraphs[0], row.label).italic = not row.cells or None
        cells[0].paragraphs[0].paragraph_format.keep_with_next = not row.cells or any(
            not one.label for one in rows[place + 1 : place + 2]
        )
        for target, cell, point in zip(cells[1:], row.cells, points, strict=False):
            _fill(target, cell, point)
        for target in cells if place in starts else ():
            _rule(target, "top", 4)
    for place, covered in enumerate(label_spans(rows), above):
        if covered > 1 and _width(rows[place - above].label) > widths[0] - 3 * _MARGIN:
            grid[place][0].merge(grid[place + covered - 1][0])
    for target in grid[-1]:
        _rule(target, "bottom", 8)


def to_word(sheet: Sheet) -> bytes:
    """A table that is too wide turns the page on its side, and then comes in several parts."""
    document = docx.Document()
    section = document.sections[0]
    page = _PORTRAIT if sum(_least_widths(sheet)) <= _PORTRAIT else _LANDSCAPE
    section.left_margin = section.right_margin = Inches(1)
    if page == _LANDSCAPE:
        section.orientation = WD_ORIENT.LANDSCAPE
        section.page_width = Inches(11)
        section.page_height = Inches(8.5)
    usual = document.styles["Normal"]
    usual.font.name, usual.font.size = _FONT, Pt(_POINTS)
    usual.paragraph_format.space_after, usual.paragraph_format.line_spacing = Pt(1), 1
    if sheet.caption:
        _write(document.add_paragraph(), sheet.caption, _POINTS + 1).bold = True
    for count in range(1, len(sheet.heads) + 1):
        if all(sum(_least_widths(part)) <= page for part in sheet.side_by_side(count)):
            break
    for number, part in enumerate(sheet.side_by_side(count)):
        if number:
            document.add_paragraph()
        _add_table(document, part, page)
    for note in sheet.notes:
        _write(paragraph := document.add_paragraph(), note.mark).font.superscript = True
        _write(paragraph, unbroken(note.text), _POINTS - 1)
    document.core_properties.author = document.core_properties.comments = ""
    document.save(out := io.BytesIO())
    return out.getvalue()


def document_to_word(parts: Document) -> bytes:
    """A summary or a report, in plain paragraphs and tables."""
    document, stream = docx.Document(), io.BytesIO()
    for part in filter(None, parts):
        if not isinstance(part, Grid):
            lines = [part] if isinstance(part, str) else part
            document.add_paragraph("\n".join(map(printable, lines)))
            continue
        table = document.add_table(0, len(part.header), "Table Grid")
        for row in (part.header, *part.rows):
            for column, (cell, text) in enumerate(zip(table.add_row().cells, row, strict=True)):
                _write(cell.paragraphs[0], text).bold = row is part.header
                if column not in part.text_columns:
                    cell.paragraphs[0].alignment = WD_ALIGN_PARAGRAPH.RIGHT
        document.add_paragraph()
    document.save(stream)
    return stream.getvalue()
