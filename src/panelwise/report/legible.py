"""Text that survives a stream or a locale which lacks some of its characters, as a Windows pipe does."""

import locale
import sys
from functools import cache

_PLAINER = {
    "−": "-",
    "×": "x",
    "†": "+",
    "²": "2",
    "³": "3",
    "±": "+/-",
    "∞": "inf",
    "√": "sqrt",
    "τ": "tau",
    "χ": "chi",
    "λ": "lambda",
    "\u2007": " ",
    "\u00a0": " ",
}


def _output_encoding() -> str:
    return getattr(sys.stdout, "encoding", None) or "utf-8"


@cache
def _replacements(*encodings: str) -> dict[int, str]:
    lacking = (sign for sign in _PLAINER if not all(sign.encode(encoding, "ignore") for encoding in encodings))
    return {ord(sign): _PLAINER[sign] for sign in lacking}


def with_plain_symbols(text: str) -> str:
    """Our own symbols, spelled so that the text can be printed, or written to a file opened in the usual way."""
    return text.translate(_replacements(_output_encoding(), locale.getpreferredencoding(False)))


class Text(str):
    """Text that a prompt or a notebook shows as it is. A letter that the stream lacks is printed as its number."""

    def __str__(self) -> str:
        return self.encode(_output_encoding(), "backslashreplace").decode(_output_encoding())

    __repr__ = __str__
