"""Readable names. Readers leave the variable and value labels of Stata, SPSS and SAS files in `frame.attrs`."""

import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

from panelwise.design.categories import level_name
from panelwise.design.names import Grouping, grouping_name
from panelwise.design.term_blocks import TermPiece
from panelwise.report.reportable import Reportable

_LEVEL = re.compile(r"(?P<head>C\(`?(?P<column>[^`,()]+)`?(?:,.*?)?\)\[(?:T\.)?)(?P<level>[^\]]+)\]")


def with_value_labels(term: str, attrs: Mapping[Any, Any]) -> str:
    """`C(race)[T.2]` as `C(race)[T.2: black]`."""

    def label(found: re.Match[str]) -> str:
        labels = attrs.get("value_labels", {}).get(found["column"], {})
        for value, text in labels.items():
            spellings = {str(value)} if isinstance(value, str) else {str(float(value)), f"{value:.15g}"}
            if found["level"] in spellings:
                return f"{found[0][:-1]}: {text}]"
        return found[0]

    return _LEVEL.sub(label, term)


def variable_label(term: str, attrs: Mapping[Any, Any]) -> str:
    return str(attrs.get("variable_labels", {}).get(term) or "")


class Labeller:
    """Names as a reader wants them: the user's own labels first, then the file's."""

    def __init__(self, labels: Mapping[str, str] | None, fits: Iterable[Reportable]) -> None:
        self._own = dict(labels or {})
        self._variables = dict[str, str]()
        self._values = dict[str, Any]()
        self._pieces: dict[str, tuple[TermPiece, ...]] = {}
        for fit in fits:
            self._variables = fit.attrs.get("variable_labels", {}) | self._variables
            self._values = fit.attrs.get("value_labels", {}) | self._values
            self._pieces = {**fit.pieces, **self._pieces}

    def variable(self, name: str) -> str:
        if label := self._own.get(name) or self._variables.get(name):
            return str(label)
        if power := re.fullmatch(r"I\(([\w.]+|`[^`]+`) *(?:\*\*|\^) *([23])\)", name):
            return self.variable(power[1].strip("`")) + "²³"[int(power[2]) - 2]
        return name.removeprefix("np.")

    def level(self, piece: TermPiece) -> str:
        label = self._values.get(piece.variable, {}).get(piece.level)
        return str(label) if label else re.sub(r"^-(?=\d)", "−", level_name(piece.level))

    def piece(self, piece: TermPiece) -> str:
        if piece.level is None or piece.name in self._own:
            return self.variable(piece.name)
        return f"{self.variable(piece.variable)} = {self.level(piece)}"

    def term(self, term: str) -> str:
        if term in self._own or term not in self._pieces:
            return self.variable(term)
        return " × ".join(map(self.piece, self._pieces[term]))

    def grouping(self, grouping: Grouping) -> str:
        return self._own.get(grouping_name(grouping)) or " × ".join(map(self.variable, grouping))


def _identity(piece: TermPiece) -> Hashable:
    if piece.level is not None:
        return piece.variable, level_name(piece.level)
    # Spaces do not matter in an expression, but they do in a column's name.
    return "".join(piece.name.split()) if "(" in piece.name else piece.name


def identities(fit: Reportable) -> list[Hashable]:
    """By term: the same for `x:z` and `z:x`, and for `C(k)[T.2]` and `k::2`. No two terms of a fit share one."""
    found = [frozenset(map(_identity, fit.pieces.get(term, [TermPiece(term, term)]))) for term in fit.terms]
    counts = Counter(found)
    return [key if counts[key] == 1 else term for key, term in zip(found, fit.terms, strict=True)]
