"""Paragraphs and tables of plain text, and their rendering. Users' text stays text in every format."""

import csv
import html
import io
import math
import re
import textwrap
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from panelwise.report.legible import Text, with_plain_symbols

HTML_HEAD = '<!DOCTYPE html>\n<meta charset="utf-8">\n'
_WIDTH = 100
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")
_ENTITIES = {ord(sign): f"&#{ord(sign)};" for sign in "−×†²³±∞√τχλ"}
_MATHEMATICS = (
    r"- \times \dagger \pm \le \ge \surd \infty " r"\tau \alpha \beta \gamma \delta \lambda \mu \rho \sigma \chi \Delta"
)
_LATEX = {character: "\\" + character for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "²": r"\textsuperscript{2}",
    "\u00a0": "~",
    "³": r"\textsuperscript{3}",
    **{sign: f"${code}$" for sign, code in zip("−×†±≤≥√∞ταβγδλμρσχΔ", _MATHEMATICS.split(), strict=True)},
}


@dataclass(frozen=True)
class Grid:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    text_columns: Sequence[int] = (0,)
    """Set flush left; the others hold numbers."""


Document = Sequence[str | Grid | list[str]]
"""Paragraphs, tables, and runs of lines."""


def number(value: Any, digits: int = 6) -> str:
    return "NaN" if math.isnan(value) else f"{value:.{digits}g}"


def probability(value: float) -> str:
    return "NaN" if math.isnan(value) else "<0.0001" if value < 1e-4 else f"{value:.4f}"


def p_equals(value: float) -> str:
    return f"p = {probability(value)}".replace("= <", "< ")


def share_of_draws(pvalue: float, reps: int) -> str:
    """No draw beyond the statistic shows only that p is below one in `reps`."""
    return f"<{1 / reps:.2g}" if pvalue == 0 else f"{pvalue:.4f}"


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def printable(text: str) -> str:
    """Control characters spelled out, so that a name cannot steer the terminal."""
    return _CONTROL.sub(lambda found: found[0].encode("unicode_escape").decode(), text)


def legible(text: str) -> str:
    return with_plain_symbols(printable(text))


def escape_html(text: str) -> str:
    """Our own symbols are entities, which no stream or locale can spoil."""
    return html.escape(printable(text)).translate(_ENTITIES)


def escape_latex(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in printable(text))


def escape_markdown(text: str) -> str:
    escaped = re.sub(r"[\\`*|\[\]$~]|(?<!\w)_|_(?!\w)", r"\\\g<0>", legible(text))
    return html.escape(escaped, quote=False)


def markdown_line(text: str) -> str:
    """For text that starts a line, where a heading, a list, a rule or code could begin."""
    escaped = re.sub(r"^(\d+)([.)])(?=\s|$)", r"\1\\\2", escape_markdown(text.strip()))
    return re.sub(r"^[-#+=:]", r"\\\g<0>", escaped)


def columns_taken(text: str) -> int:
    return sum(0 if unicodedata.combining(c) else 2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in text)


def _text_grid(grid: Grid) -> str:
    table = [[legible(cell) for cell in row] for row in (grid.header, *grid.rows)]
    widths = [max(map(columns_taken, column)) for column in zip(*table, strict=True)]

    def line(row: Sequence[str]) -> str:
        gaps = [" " * (width - columns_taken(cell)) for cell, width in zip(row, widths, strict=True)]
        return "  ".join(c + gaps[j] if j in grid.text_columns else gaps[j] + c for j, c in enumerate(row)).rstrip()

    return "\n".join([line(table[0]), "-" * (sum(widths) + 2 * len(widths) - 2), *map(line, table[1:])])


def _lines(part: str | list[str]) -> list[str]:
    return [part] if isinstance(part, str) else part


def to_text(document: Document) -> Text:
    def wrap(line: str, indent: str) -> str:
        return textwrap.fill(
            legible(line), _WIDTH, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
        )

    def render(part: str | Grid | list[str]) -> str:
        if isinstance(part, Grid):
            return _text_grid(part)
        return "\n".join(wrap(line, "  " if isinstance(part, list) else "") for line in _lines(part))

    return Text("\n\n".join(render(part) for part in document if part))


def to_html(document: Document) -> str:
    def render(part: str | Grid | list[str]) -> str:
        if not isinstance(part, Grid):
            return f"<p>{'<br>'.join(map(escape_html, _lines(part)))}</p>"

        def line(row: Sequence[str], tag: str) -> str:
            sides = ["left" if j in part.text_columns else "right" for j in range(len(row))]
            cells = (f'<{tag} style="text-align:{s}">{escape_html(c)}</{tag}>' for c, s in zip(row, sides, strict=True))
            return f"<tr>{''.join(cells)}</tr>"

        body = "\n".join(line(row, "td") for row in part.rows)
        table = f"<table><thead>{line(part.header, 'th')}</thead><tbody>{body}</tbody></table>"
        return f'<div class="table" style="overflow-x:auto">{table}</div>'

    # The classes keep a notebook from reading dollar signs as mathematics.
    inner = "\n".join(render(part) for part in document if part)
    return f'<div class="tex2jax_ignore mathjax_ignore">{inner}</div>'


def to_markdown(document: Document) -> str:
    def render(part: str | Grid | list[str]) -> str:
        if not isinstance(part, Grid):
            return "  \n".join(map(markdown_line, _lines(part)))
        header, *rows = ([escape_markdown(cell) for cell in row] for row in (part.header, *part.rows))
        rule = [":--" if j in part.text_columns else "--:" for j in range(len(header))]
        return "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))

    return "\n\n".join(render(part) for part in document if part)


def to_latex(document: Document) -> str:
    """Tables need the booktabs package."""

    def render(part: str | Grid | list[str]) -> str:
        if not isinstance(part, Grid):
            return "\\par\n".join(map(escape_latex, _lines(part)))
        header, *rows = ("{}" + " & ".join(map(escape_latex, row)) + r" \\" for row in (part.header, *part.rows))
        columns = "".join("l" if j in part.text_columns else "r" for j in range(len(part.header)))
        rules = [rf"\begin{{tabular}}{{{columns}}}", r"\toprule", header, r"\midrule"]
        return "\n".join([*rules, *rows, r"\bottomrule", r"\end{tabular}"])

    return "\n\n".join(render(part) for part in document if part)


def to_csv(frame: Any) -> str:
    """A frame at full precision. A spreadsheet would run text that starts like a formula, so it gets a quote."""

    def cell(value: object) -> object:
        if isinstance(value, str):
            return f"'{printable(value)}" if value.lstrip().startswith(("=", "+", "-", "@")) else printable(value)
        return "" if isinstance(value, float) and math.isnan(value) else value

    out, flat = io.StringIO(), frame.reset_index()
    csv.writer(out, lineterminator="\n").writerows(
        map(cell, row) for row in (flat.columns, *flat.itertuples(index=False))
    )
    return out.getvalue().rstrip("\n")
