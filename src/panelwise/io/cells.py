"""Columns of text as numbers, where every cell is one and no id would lose its identity."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from panelwise.advice import reading_option
from panelwise.errors import PanelwiseError, listed
from panelwise.io.amounts import undecorated
from panelwise.io.options import ReadOptions

MISSING = (
    "NA",
    "N/A",
    "n/a",
    "#N/A",
    "#NA",
    "<NA>",
    "NaN",
    "nan",
    "NULL",
    "null",
    ".",
    "..",
    *(f".{c}" for c in "abcdefghijklmnopqrstuvwxyz"),
)
_WITHHELD = r":( ?[a-z]{1,3})?"
"""Eurostat's missing value."""
_SPACES = " \u00a0\u202f\u2009'’"
_INVISIBLE = str.maketrans("\u00a0\u202f\u2009", "   ", "\ufeff\u200b")
_OTHER_MARK = {".": ",", ",": "."}


def _pattern(decimal: str, separators: str) -> str:
    whole = r"\d+"
    if separators:
        mark = f"[{separators}]"
        whole += rf"|[1-9]\d{{0,2}}(?:{mark}\d{{3}})+" + (r"|[1-9]\d?(?:,\d\d)+,\d{3}" if "," in separators else "")
    return rf"^[+\-−]?(?:(?:(?:{whole})(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+\-]?\d+)?|[iI]nf(?:inity)?)$"


def _cast(column: Any, kind: Any) -> Any:
    try:
        column[:64].cast(kind)  # most failures show at once
        return column.cast(kind)
    except pa.ArrowInvalid:
        return None


def _all(flags: Any) -> bool:
    return pc.all(flags, min_count=0).as_py()


def _distinct(column: Any) -> int:
    return pc.count_distinct(column).as_py()


def _as_it_looks(column: Any) -> Any:
    """Text that looks the same becomes the same: no padding, one kind of space, and composed accents."""
    if not _all(pc.string_is_ascii(column)):
        distinct = pc.unique(column)
        composed = [text and unicodedata.normalize("NFC", text).translate(_INVISIBLE) for text in distinct.to_pylist()]
        column = pc.take(pa.array(composed, column.type), pc.index_in(column, distinct))
    return pc.utf8_trim_whitespace(column)


def _plain_numbers(column: Any) -> Any:
    """Numbers; the text itself if they are ids that numbers would merge; None if some cell is no plain number."""
    whole = _cast(column, pa.int64())
    whole = _cast(column, pa.uint64()) if whole is None else whole
    if whole is not None:
        padded = pc.and_(pc.starts_with(column, "0"), pc.greater(pc.binary_length(column), 1))
        return column if pc.any(padded).as_py() else whole
    real = _cast(column, pa.float64())
    if real is not None and (pc.max(pc.abs(real)).as_py() or 0) >= 2**53 and _distinct(real) < _distinct(column):
        return column
    return real


class CellReader:
    """Types the columns of one file. `sample` is some of its cells, from which the decimal mark is judged."""

    def __init__(
        self, name: str, options: ReadOptions, sample: Iterable[str], delimiter: str | None, keeps_na: bool = False
    ) -> None:
        """With `keeps_na`, the missing values are known already, and an NA among text is a value."""
        self._name, self._options, self._delimiter, self._keeps_na = name, options, delimiter, keeps_na
        cells = {cell.strip() for cell in sample}
        self._has_flags = any(re.fullmatch(_WITHHELD, cell) for cell in cells if cell.startswith(":"))
        stated = options.decimal or _OTHER_MARK.get(options.thousands or "")
        self._separators = {
            mark: _OTHER_MARK[mark] + _SPACES if options.thousands is None else options.thousands
            for mark in (stated or ".,")
        }
        self._patterns = {
            mark: _pattern(mark, re.sub(r"[\\\]^-]", r"\\\g<0>", s)) for mark, s in self._separators.items()
        }
        tests = {mark: re.compile(pattern).match for mark, pattern in self._patterns.items()}
        readings = {tuple(mark for mark, test in tests.items() if test(cell)) for cell in cells}
        self._evidence = {stated} if stated else {marks[0] for marks in readings if len(marks) == 1}
        self._found: dict[tuple[str, str, bool], list[str]] = {}

    @property
    def _usual_mark(self) -> str | None:
        """How to read 1.234 and 1,234."""
        if len(self._evidence) == 1:
            return next(iter(self._evidence))
        return "." if not self._evidence and self._delimiter == "," else None

    def _note(self, what: str, option: str, column: str, routine: bool = False) -> None:
        if getattr(self._options, option) is None:
            self._found.setdefault((what, option, routine), []).append(column)

    def announce(self) -> None:
        for (what, option, routine), columns in sorted(self._found.items()):
            self._options.guessed(f"{what} in {listed(map(repr, sorted(columns)))}", option, routine, sorted(columns))
        self._found.clear()

    def _mark_of(self, name: str, column: Any) -> str | None:
        def fits(cells: Any) -> list[str]:
            return [mark for mark, pattern in self._patterns.items() if _all(pc.match_substring_regex(cells, pattern))]

        marks = fits(column[:64]) and fits(column)
        if len(marks) < 2:
            return None if not marks or (marks == [","] and self._evidence == {"."}) else marks[0]
        doubtful = column.filter(pc.match_substring_regex(column, "[.,]"))
        if not len(doubtful) or self._usual_mark:
            return self._usual_mark or "."
        if not self._evidence and self._delimiter != ";" and not pc.any(pc.match_substring(doubtful, ",")).as_py():
            return "."
        raise PanelwiseError(
            f"Column {name!r} of {self._name} is ambiguous: in {doubtful[0].as_py()!r} the mark may be a decimal mark "
            f"or a thousands separator. Give the decimal mark with {reading_option('decimal')}."
        )

    def _numbers(self, name: str, column: Any) -> Any:
        if (mark := self._mark_of(name, column)) is None:
            return None
        for separator in self._separators[mark]:
            if pc.any(pc.match_substring(column, separator)).as_py():
                self._note(f"Read {separator!r} as a thousands separator", "thousands", name)
                column = pc.replace_substring(column, separator, "")
        if mark == "," and pc.any(pc.match_substring(column, ",")).as_py():
            self._note("Read ',' as the decimal mark", "decimal", name)
            column = pc.replace_substring(column, ",", ".")
        return _plain_numbers(pc.utf8_ltrim(pc.replace_substring(column, "−", "-"), "+"))

    def _without_missing(self, name: str, column: Any) -> Any:
        spellings = MISSING if self._options.na is None else self._options.na
        if self._options.na is None and pc.any(withheld := pc.starts_with(column, ":")).as_py():
            colons = pc.unique(column.filter(withheld)).to_pylist()
            spellings = [*spellings, *(cell for cell in colons if re.fullmatch(_WITHHELD, cell))]
        is_missing = pc.is_in(column, pa.array(["", *spellings], column.type))
        seen = sorted(set(pc.unique(column.filter(is_missing)).to_pylist()) - {""})
        others = pc.unique(column.filter(pc.invert(is_missing)).drop_null()) if "NA" in seen else []
        is_text = len(others) > 0 and not _all(pc.match_substring_regex(others[:64], r"^[+\-−.,]*\d"))
        if is_text and self._options.na is None and (self._keeps_na or _are_codes(others)):
            self._note("Kept NA as a code like the others, and not as missing,", "na", name)
            return pc.if_else(pc.and_(is_missing, pc.not_equal(column, "NA")), None, column)
        if seen:
            self._note(f"Read {listed(seen)} as missing", "na", name, routine=not is_text)
        return pc.if_else(is_missing, None, column)

    def _simple(self, column: Any) -> Any:
        return _plain_numbers(column) if self._usual_mark == "." else None

    def _amounts(self, name: str, column: Any) -> Any:
        bare, done = undecorated(column, self._has_flags)
        if not done or (typed := self._numbers(name, bare)) is None:
            return None
        for what in done:
            self._found.setdefault((what, "", False), []).append(name)
        return typed

    def convert(self, name: str, column: Any, is_id: bool) -> Any:
        typed = self._simple(column) if self._options.na is None else None
        if typed is None:
            column = self._without_missing(name, _as_it_looks(column))
            typed = self._simple(column)
        typed = self._numbers(name, column) if typed is None else typed
        typed = self._amounts(name, column) if typed is None and not is_id else typed
        if typed is None:
            truths = pa.array(["true", "false"], column.type)
            is_flag = _all(pc.is_in(pc.utf8_lower(pc.unique(column).drop_null()), truths))
            return pc.equal(pc.utf8_lower(column), "true") if is_flag else column
        if is_id and pa.types.is_floating(typed.type):  # 1.1 and 1.10 are two codes, but 7 and 7.0 are one
            spelled = pc.replace_substring_regex(pc.unique(column), r"[.,]0$", "")
            if _distinct(typed) < _distinct(spelled):
                return column
        return typed


def _are_codes(values: Any) -> bool:
    """Whether these are short capitals, such as country or region codes, among which NA may be one."""
    if _all(pc.is_in(values, pa.array(["TRUE", "FALSE", "YES", "NO"], values.type))):
        return False
    in_capitals = _all(pc.match_substring_regex(values, r"^[A-Z][A-Z0-9]{0,5}$"))
    return in_capitals and pc.any(pc.match_substring_regex(values, r"^[A-Z]{2,}$")).as_py()


def drop_blank_columns(columns: dict[str, Any], wanted: Sequence[str] | None) -> dict[str, Any]:
    """A delimiter at the end of every line is not a column."""
    return {
        n: c
        for n, c in columns.items()
        if wanted is not None or not (n.startswith("Unnamed: ") and c.null_count == len(c))
    }


def roughly_typed(rows: Sequence[Sequence[object]], columns: Sequence[str]) -> pd.DataFrame:
    """Numbers where nearly all of a column's cells are plain ones, and else text."""

    def typed(cells: pd.Series) -> pd.Series:
        texts = cells.astype(str)
        numbers = pd.to_numeric(texts.str.replace(",", "."), errors="coerce")
        return numbers if numbers.notna().mean() > 0.9 else texts

    frame = pd.DataFrame([row for row in rows if len(row) == len(columns)], columns=columns, dtype=object)
    return pd.DataFrame({name: typed(cells) for name, cells in frame.items()})
