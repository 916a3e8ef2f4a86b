"""A table in LaTeX. It needs only the booktabs package. One that is too wide or too long is set in several parts."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from panelwise.errors import PanelwiseError
from panelwise.report.document import escape_latex
from panelwise.report.markup import escaped_but_marked, unmarked
from panelwise.report.tables.sheet import Cell, Row, Sheet, unbroken

_STANDARD_PAGE = 37.0
"""The width of the text in the standard classes, in ems of the small font. All widths here are in ems."""
_WIDEST_PAGE = 50.0
"""About seven inches in the footnote font of a 12-point paper, and less in others. A page lends its margins."""
_GAP, _MARK, _NARROWEST_LABEL, _WIDEST_LABEL = 0.5, 0.42, 8.0, 22.0
_LINES_ON_PAGE = 37


def _escaped(text: str) -> str:
    return escaped_but_marked(text, escape_latex)


def _width(text: str) -> float:
    signs = re.sub(r"\\[a-zA-Z]+", "m", unmarked(text))
    return sum(0.3 if sign in " .,:il()[]" else 0.78 if sign in "−<=×mw" or sign.isupper() else 0.52 for sign in signs)


def _longest_word(text: str) -> float:
    return max(map(_width, unmarked(text).split()), default=0)


def _unbroken_width(cell: Cell) -> float:
    """Words may take several lines, and an interval may not."""
    return 0 if cell.is_aligned else _width(cell.text) if cell.text.startswith("[") else _longest_word(cell.text)


def _lacking(widest: str, own: str) -> str:
    """What takes the room that `own` leaves."""
    signs = "".join(sign * max(widest.count(sign) - own.count(sign), 0) for sign in ".,−<")
    signs += "0" * max(sum(map(str.isalnum, widest)) - sum(map(str.isalnum, own)), 0)
    return rf"\hphantom{{{escape_latex(signs)}}}" if signs else ""


def _widest(cells: Sequence[Cell]) -> tuple[str, str]:
    """Halves with room for all the digits and signs of a column. Brackets and marks hang outside."""
    halves = [cell.halves for cell in cells if cell.is_aligned]
    left, right = (
        max((half.strip("()[]<−") for half in same), key=len) for same in zip(("", ""), *halves, strict=True)
    )
    return "".join(sign for sign in "−<" if any(sign in own for own, _ in halves)) + left, right


def _raised(mark: str) -> str:
    return "$^{" + re.sub("[a-z]+", r"\\mathrm{\g<0>}", mark).replace("†", r"\dagger{}") + "}$" if mark else ""


def _boxed(text: str, room: float, centred: bool) -> str:
    if _width(text) <= room:
        return _escaped(text)
    place, align = ("b", "centering") if centred else ("t", "raggedright")
    room = max(room, _longest_word(text))
    return rf"\parbox[{place}]{{{room:.1f}em}}{{\{align}\hyphenpenalty10000\strut {_escaped(text)}\strut}}"


def _takes_two_lines(text: str, room: float) -> bool:
    words = text.split()
    halves = ((" ".join(words[:cut]), " ".join(words[cut:])) for cut in range(len(words)))
    return _width(text) > room and any(max(map(_width, pair)) < 0.95 * room for pair in halves)


class _Measures:
    """The widths of one part's columns."""

    def __init__(self, sheet: Sheet) -> None:
        columns = [[row.cells[at] for row in sheet.rows] for at in range(len(sheet.heads))]
        self.widest = list(map(_widest, columns))
        self.widths = [
            max([_width("".join(widest)), _longest_word(head), *(_unbroken_width(cell) for cell in cells)])
            for widest, head, cells in zip(self.widest, sheet.heads, columns, strict=True)
        ]
        self.hanging = [_MARK * max([1, *(len(cell.mark) for cells in columns for cell in cells)])] * len(columns)
        """The room after each column for its stars."""
        for spans in sheet.headings:
            at = 0
            for text, count in spans:
                lacking = max(_longest_word(text) - self.across(at, count), 0) / count
                self.widths[at : at + count] = [width + lacking for width in self.widths[at : at + count]]
                at += count
        labels = [row.label for row in sheet.rows]
        longest = max(map(_width, labels), default=0)
        figures = self.across(0, len(columns)) + _GAP + self.hanging[-1]
        least = min(longest, max([_NARROWEST_LABEL, *map(_longest_word, labels)]))
        self.needed = figures + least
        self.size = "small" if figures + min(longest, 1.5 * least) <= _STANDARD_PAGE else "footnotesize"
        page = (
            _STANDARD_PAGE if self.size == "small" else min(max(1.09 * _STANDARD_PAGE, self.needed + 4), _WIDEST_PAGE)
        )
        self.label = min(max(page - figures, least), longest, _WIDEST_LABEL)
        self.spare = max(page - figures - self.label, 0) / len(columns)

    def across(self, first: int, count: int) -> float:
        return (
            sum(self.widths[first : first + count]) + sum(self.hanging[first : first + count - 1]) + _GAP * (count - 1)
        )

    def cell(self, cell: Cell, column: int) -> str:
        if not cell.is_aligned:
            return _boxed(cell.text, self.widths[column] + self.spare + 0.5, True).replace(r"\parbox[b]", r"\parbox[t]")
        opening, figure, closing = re.split(r"([^()\[\]]+)", cell.text)
        left, right = map(_lacking, self.widest[column], cell.halves)
        closing = closing + _raised(cell.mark)
        hung_left = rf"\llap{{{opening}}}" if opening else ""
        hung_right = rf"\rlap{{{closing}}}" if closing else ""
        return left + hung_left + escape_latex(figure) + hung_right + right

    def lines_of(self, rows: Sequence[Row]) -> float:
        """A label of two lines stands beside its standard error. A longer one pushes that down."""
        lines = np.ceil(max(_width(row.label) for row in rows if row.cells) / max(0.9 * self.label, 1))
        return len(rows) + (lines - 1 if lines > min(len(rows), 2) else 0)


def _heading_lines(sheet: Sheet, measures: _Measures) -> Iterator[str]:
    for spans in sheet.headings:
        texts, rules, at = [], [], 0
        for text, count in spans:
            boxed = _boxed(text, measures.across(at, count) + measures.spare * count, True)
            texts.append(rf"\multicolumn{{{count}}}{{c}}{{{boxed}}}")
            rules += [rf"\cmidrule(lr){{{at + 2}-{at + count + 1}}}"] if text else []
            at += count
        yield " & ".join(["", *texts]) + r" \\" + "".join(rules)
    heads = (
        _boxed(head, width + measures.spare, True) for head, width in zip(sheet.heads, measures.widths, strict=True)
    )
    yield " & ".join(["", *heads]) + r" \\"


def _body_lines(sheet: Sheet, measures: _Measures) -> Iterator[str]:
    for section in sheet.sections:
        yield r"\midrule"
        for row, following in zip(section, [*section[1:], None], strict=True):
            if not row.cells:
                title = _boxed(row.label, max(measures.needed, 20), False)
                yield rf"\multicolumn{{{len(sheet.heads) + 1}}}{{@{{}}l}}{{\itshape {title}}} \\"
                continue
            label = _boxed(row.label, measures.label, False)
            if following and not following.label and _takes_two_lines(row.label, measures.label):
                label = rf"\smash{{{label}}}"  # It runs on beside the standard error.
            yield "{}" + " & ".join([label, *map(measures.cell, row.cells, range(len(row.cells)))]) + r" \\"


def _part(sheet: Sheet, measures: _Measures) -> list[str]:
    gap = min(max(measures.hanging) + _GAP + min(measures.spare, 0.6), 2.4)
    notes = r"\par ".join(_raised(note.mark) + "{}" + _escaped(unbroken(note.text)) for note in sheet.notes)
    return [
        rf"\begingroup\{measures.size}\setlength{{\tabcolsep}}{{{gap / 2:.2f}em}}\setbox2\hbox{{%",
        rf"\begin{{tabular}}{{@{{}}l{'c' * len(sheet.heads)}}}",
        r"\toprule",
        *_heading_lines(sheet, measures),
        *_body_lines(sheet, measures),
        r"\bottomrule",
        r"\end{tabular}}",
        r"\noindent\makebox[\linewidth]{\begin{minipage}{\ifdim\wd2<0.6\linewidth 0.6\linewidth\else\wd2\fi}",
        r"\centering\usebox2\par\smallskip",
        rf"\raggedright\footnotesize {notes}",
        r"\end{minipage}}\endgroup",
    ]


def _parts(sheet: Sheet) -> Iterator[list[str]]:
    count = next(
        (
            count
            for count in range(1, len(sheet.heads))
            if all(_Measures(part).needed <= _WIDEST_PAGE for part in sheet.side_by_side(count))
        ),
        len(sheet.heads),
    )
    for part in sheet.side_by_side(count):
        measures = _Measures(part)
        of_notes = sum(np.ceil(_width(note.text) / max(measures.needed, 24)) for note in part.notes)
        room = _LINES_ON_PAGE - len(part.headings) - _width(sheet.caption or "") // _STANDARD_PAGE
        yield from (_part(page, measures) for page in part.pages(max(room, 12), measures.lines_of, 0.9 * of_notes))


def to_latex(sheet: Sheet) -> str:
    parts = list(_parts(sheet))
    if sheet.caption is None and sheet.label is None:
        return "\n\n\\bigskip\n".join(map("\n".join, parts))
    if sheet.label and re.search(r"[\\{}%#~\s]", sheet.label):
        raise PanelwiseError(f"A LaTeX label cannot be {sheet.label!r}. Write one such as 'tab:main'.")
    title = rf"\caption{{{_escaped(sheet.caption or '')}}}" + (rf"\label{{{sheet.label}}}" if sheet.label else "")
    titles = [title, *[r"\tablename~\thetable, continued\par"] * (len(parts) - 1)]
    floats = (
        [r"\begin{table}[htbp]", r"\centering", own + r"\smallskip", *part, r"\end{table}"]
        for own, part in zip(titles, parts, strict=True)
    )
    return "\n\n".join(map("\n".join, floats))
