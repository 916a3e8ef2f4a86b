"""Text of any encoding as UTF-8."""

import codecs
import re

import numpy as np
import pyarrow as pa

from panelwise.errors import PanelwiseError
from panelwise.io.options import ReadOptions

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp1255",
    "cp1256",
    "cp1257",
    "cp932",
    "gb18030",
    "cp949",
    "cp950",
    "mac_roman",
    "cp850",
    "iso8859_2",
    "koi8_r",
)
_HEAD = 1 << 16
_DAMAGED = "damaged utf-8"


def _is_utf8(data: bytes) -> bool:
    buffers = [None, pa.py_buffer(np.array([0, len(data)], np.int64)), pa.py_buffer(data)]
    try:
        pa.Array.from_buffers(pa.large_string(), 1, buffers).validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True


def _is_damaged_utf8(data: bytes) -> bool:
    """Text in a code page is hardly ever valid UTF-8 by chance."""
    text = data[: 64 * _HEAD].decode(errors="replace")
    invalid = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", "ignore")) - invalid > 2 * invalid


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeDecodeError:
        return False
    return True


def _code_page(data: bytes, expected: str) -> str:
    """Bytes do not say their code page. Names that the user typed can; failing that, the look of the text."""
    wanted = [word for word in re.findall(r"\w+", expected) if not word.isascii()]
    for encoding in _CODE_PAGES if wanted else ():
        head = data[:_HEAD].decode(encoding, "replace")
        if all(word in head for word in wanted) and _decodes(data, encoding):
            return encoding
    runs = re.findall(rb"[\x80-\xff]+", data[: 16 * _HEAD])
    if runs and sum(map(len, runs)) >= 2.5 * len(runs):  # whole words outside ASCII: not a Latin script
        from charset_normalizer import from_bytes

        words = b" ".join(re.findall(rb"[\x40-\xff]*[\x80-\xff][\x40-\xff]*", data[:_HEAD]))
        best = from_bytes(words, cp_isolation=list(_CODE_PAGES)).best()
        if best is not None and _decodes(data, best.encoding):
            return best.encoding
    return "cp1252" if _decodes(data, "cp1252") else "latin-1"


def _guess(name: str, data: bytes, options: ReadOptions) -> str:
    if marked := next((encoding for mark, encoding in _MARKS.items() if data.startswith(mark)), None):
        options.guessed(f"Read {name} as {marked.upper()}, by its byte-order mark", "encoding", routine=True)
        return marked
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 5 and min(even, odd) < len(head) / 50:
        encoding = "utf-16-be" if even > odd else "utf-16-le"
    elif re.search(rb"[\x00-\x08\x0e-\x19]", head):
        raise PanelwiseError(f"{name} is not a text file, nor in any other format that panelwise reads.")
    elif data.startswith(codecs.BOM_UTF8) or _is_utf8(data):
        return "utf-8"
    elif _is_damaged_utf8(data):
        options.guessed(f"{name} is UTF-8 but for a few stray bytes, which are spelled out, as in \\xe9", "encoding")
        return _DAMAGED
    else:
        encoding = _code_page(data, options.expected)
    options.guessed(f"{name} is not UTF-8; read it as {encoding}", "encoding")
    return encoding


def to_utf8(name: str, data: bytes, options: ReadOptions) -> bytes:
    encoding = options.encoding or _guess(name, data, options)
    try:
        if encoding == _DAMAGED:
            data = data.decode(errors="backslashreplace").encode()
        elif encoding != "utf-8" or ((options.encoding or data.startswith(codecs.BOM_UTF8)) and not _is_utf8(data)):
            data = data.decode(encoding).encode()
    except UnicodeError as error:
        raise PanelwiseError(f"{name} is truncated, or is not {encoding}: {error}.") from None
    while data.startswith(codecs.BOM_UTF8):
        data = data[3:]
    return data.removesuffix(b"\x1a")
