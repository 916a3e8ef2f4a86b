"""A table in LaTeX. It needs only the booktabs package."""

import re
from collections.abc import Sequence

from panelwise.errors import PanelwiseError
from panelwise.report.document import escape_latex
from panelwise.report.tables.sheet import Cell, Sheet, unbroken

_PAGE = 37.0
"""The width of the text in the standard classes, in ems of the small font, as are all widths here."""
_GAP, _NARROWEST_LABEL = 1.5, 8.0


def _width(text: str) -> float:
    return sum(0.3 if sign in " .,:il()[]" else 0.78 if sign in "−<=×mw" or sign.isupper() else 0.52 for sign in text)


def _lacking(widest: str, own: str) -> str:
    """What takes the room that `own` leaves."""
    signs = "".join(sign * max(widest.count(sign) - own.count(sign), 0) for sign in ".,−<")
    signs += "0" * max(sum(map(str.isalnum, widest)) - sum(map(str.isalnum, own)), 0)
    return rf"\hphantom{{{escape_latex(signs)}}}" * bool(signs)


def _widest(cells: Sequence[Cell]) -> tuple[str, str]:
    """Halves with room for all the digits and signs of a column. Brackets and up to two marks hang outside."""
    halves = [cell.halves for cell in cells if cell.is_aligned]
    left, right = (
        max((half.strip("()[]<−") for half in same), key=len) for same in zip(("", ""), *halves, strict=True)
    )
    signs = "".join(sign for sign in "−<" if any(sign in own for own, _ in halves))
    return signs + left, right + "0" * any(len(cell.mark) > 2 for cell in cells)


def _raised(mark: str) -> str:
    return "$^{" + re.sub("[a-z]+", r"\\mathrm{\g<0>}", mark).replace("†", r"\dagger{}") + "}$" if mark else ""


def _cell(cell: Cell, widest: tuple[str, str]) -> str:
    if not cell.is_aligned:
        return escape_latex(cell.text)
    opening, figure, closing = re.split(r"([^()\[\]]+)", cell.text)
    (left, right), closing = map(_lacking, widest, cell.halves), closing + _raised(cell.mark)
    return (
        left
        + rf"\llap{{{opening}}}" * bool(opening)
        + escape_latex(figure)
        + rf"\rlap{{{closing}}}" * bool(closing)
        + right
    )


def _takes_two_lines(text: str, room: float) -> bool:
    words = text.split()
    halves = ((" ".join(words[:cut]), " ".join(words[cut:])) for cut in range(len(words)))
    return _width(text) > room and any(max(map(_width, pair)) < 0.95 * room for pair in halves)


def _boxed(text: str, room: float, centred: bool) -> str:
    if _width(text) <= room:
        return escape_latex(text)
    place, align = ("b", "centering") if centred else ("t", "raggedright")
    return rf"\parbox[{place}]{{{room:.1f}em}}{{\{align}\strut\hspace{{0pt}}{escape_latex(text)}\strut}}"


def to_latex(sheet: Sheet) -> str:
    count = len(sheet.heads)
    widest = [_widest([row.cells[at] for row in sheet.rows]) for at in range(len(sheet.heads))]
    widths = [
        max(
            _width(text)
            for text in [
                "".join(widest[at]).strip("()[]"),
                *(row.cells[at].text.strip("()") for row in sheet.rows),
                max(head.split() or [""], key=len),
            ]
        )
        for at, head in enumerate(sheet.heads)
    ]
    needed = sum(widths) + _GAP * (count + 0.5) + _NARROWEST_LABEL
    size, page = next(
        ((name, _PAGE * scale) for name, scale in (("small", 1), ("footnotesize", 1.09)) if needed <= _PAGE * scale),
        ("scriptsize", _PAGE * 1.16),
    )
    room = min(max(page - needed, 0) + _NARROWEST_LABEL, max((_width(row.label) for row in sheet.rows), default=0))
    spare = max(page - needed + _NARROWEST_LABEL - room, 0) / count
    outcomes, rules, at = [], [], 0
    for outcome, span in sheet.spans:
        across = sum(widths[at : at + span]) + _GAP * (span - 1) + spare * span
        outcomes.append(rf"\multicolumn{{{span}}}{{c}}{{{_boxed(outcome, across, True)}}}")
        rules.append(rf"\cmidrule(lr){{{at + 2}-{at + span + 1}}}")
        at += span
    heads = [_boxed(head, width + spare, True) for head, width in zip(sheet.heads, widths, strict=True)]
    lines = [r"\toprule", " & ".join(["", *outcomes]) + r" \\", "".join(rules), " & ".join(["", *heads]) + r" \\"]
    for section in sheet.sections:
        lines.append(r"\midrule")
        for row, following in zip(section, [*section[1:], None], strict=True):
            label = _boxed(row.label, room, False)
            if following and not following.label and _takes_two_lines(row.label, room):
                label = rf"\smash{{{label}}}"  # it runs on beside the standard error
            lines.append("{}" + " & ".join([label, *map(_cell, row.cells, widest)]) + r" \\")
    notes = r"\par ".join(_raised(note.mark) + "{}" + escape_latex(unbroken(note.text)) for note in sheet.notes)
    body = [
        rf"\begingroup\{size}\setlength{{\tabcolsep}}{{{_GAP / 2}em}}\setbox2\hbox{{%",
        rf"\begin{{tabular}}{{@{{}}l{'c' * count}}}",
        *lines,
        r"\bottomrule",
        r"\end{tabular}}",
        r"\noindent\begin{minipage}{\ifdim\wd2<0.6\linewidth 0.6\linewidth\else\wd2\fi}",
        r"\centering\usebox2\par\smallskip",
        rf"\raggedright\{'footnotesize' if size == 'small' else size} {notes}",
        r"\end{minipage}\endgroup",
    ]
    if sheet.caption is None and sheet.label is None:
        return "\n".join(body)
    if sheet.label and re.search(r"[\\{}%#~\s]", sheet.label):
        raise PanelwiseError(f"A LaTeX label cannot be {sheet.label!r}. Write one such as 'tab:main'.")
    title = rf"\caption{{{escape_latex(sheet.caption or '')}}}" + rf"\label{{{sheet.label}}}" * bool(sheet.label)
    return "\n".join([r"\begin{table}[htbp]", r"\centering", title + r"\smallskip", *body, r"\end{table}"])
