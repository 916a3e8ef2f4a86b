"""Text that the user marks as LaTeX. All other text stays text."""

import re
from collections.abc import Callable

# Unicode keeps these three for a program's own use, so no name or label has them.
_OPEN, _BETWEEN, _CLOSE = "\ufdd0", "\ufdd1", "\ufdd2"
_MARKED = re.compile(f"{_OPEN}(.*?){_BETWEEN}(.*?){_CLOSE}", re.S)


def latex(code: str, text: str | None = None) -> str:
    r"""Mark part of a label, a note or a caption as LaTeX. Other formats show `text`, or else the code.

    >>> table = pw.etable(fit, labels={"x": "Size " + pw.latex(r"$\beta_2$", "(b2)")})
    >>> r"Size $\beta_2$" in table.to_latex(), "Size (b2)" in table.to_text()
    (True, True)
    """
    return f"{_OPEN}{code}{_BETWEEN}{code if text is None else text}{_CLOSE}"


def unmarked(text: str) -> str:
    return _MARKED.sub(r"\2", text)


def escaped_but_marked(text: str, escape: Callable[[str], str]) -> str:
    parts = _MARKED.split(text)
    return "".join(escape(plain) + code for plain, code in zip(parts[::3], [*parts[1::3], ""], strict=True))
