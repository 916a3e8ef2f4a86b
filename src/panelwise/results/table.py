"""The result of `etable`."""

import os
from dataclasses import dataclass
from pathlib import PurePath

from panelwise.errors import PanelwiseError
from panelwise.io.output import write_text
from panelwise.report.document import HTML_HEAD
from panelwise.report.legible import Text, with_plain_symbols
from panelwise.report.markup import unmarked
from panelwise.report.tables import latex, plain, web
from panelwise.report.tables.sheet import Sheet

_SUFFIXES = {
    ".txt": "text",
    ".md": "markdown",
    ".tex": "latex",
    ".html": "html",
    ".htm": "html",
    ".docx": "word",
}


def format_of(path: str | os.PathLike[str]) -> str:
    if (suffix := PurePath(path).suffix.lower()) not in _SUFFIXES:
        raise PanelwiseError(f"Cannot tell the format of {os.fspath(path)}. End it in {', '.join(_SUFFIXES)}.")
    return _SUFFIXES[suffix]


@dataclass(frozen=True, repr=False)
class RegressionTable:
    """Several fits side by side. It prints as text, and shows as HTML in a notebook."""

    _sheet: Sheet
    _inputs: tuple[str, ...]

    @property
    def _plain(self) -> Sheet:
        return self._sheet.with_texts(unmarked)

    @property
    def notes(self) -> list[str]:
        """The lines under the table, each after its mark."""
        return list(map(plain.marked, self._plain.notes))

    def to_text(self) -> Text:
        return Text(with_plain_symbols(plain.to_text(self._plain)))

    def to_markdown(self) -> str:
        return plain.to_markdown(self._plain)

    def to_latex(self) -> str:
        """It needs the booktabs package. With a caption or a label it is a float."""
        return latex.to_latex(self._sheet)

    def to_html(self) -> str:
        return web.to_html(self._plain)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it, whole or not at all, as the suffix says: .tex, .docx, .html, .md or .txt.

        >>> pw.etable(fit).save("table.docx")
        """
        kind = format_of(path)
        if kind == "word":
            from panelwise.report.tables.word import to_word

            write_text(path, to_word(self._plain), self._inputs)
        else:
            head = HTML_HEAD if kind == "html" else ""
            write_text(path, head + getattr(self, f"to_{kind}")() + "\n", self._inputs)

    summary, _repr_html_ = to_text, to_html

    def __repr__(self) -> str:
        return str(self.to_text())
