"""Readable names. Readers leave the variable and value labels of Stata, SPSS and SAS files in `frame.attrs`."""

import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

from panelwise.cautions import Caution
from panelwise.design.categories import level_name
from panelwise.design.names import Grouping, grouping_name
from panelwise.design.term_blocks import TermPiece
from panelwise.report.factor_series import EVENT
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


def spelling(name: str) -> str:
    """The same for every way to write one regressor. Spaces matter only in a column's name."""
    if "(" not in name:
        return name
    text = re.sub(r"\bnp\.|\s|`", "", name).replace("^", "**").replace('"', "'")
    text = re.sub(
        r"\bf\(([^()]+),(-?\d+)\)", lambda lead: f"l({lead[1]},{-int(lead[2])})", re.sub(r"\bln\(", "log(", text)
    )
    text = re.sub(r"\bl\(([^(),]+|\w+\([^()]*\)),0\)", r"\1", text)
    return re.sub(r"^I\(([\w.]+|\w+\([^()]*\))\)$", r"\1", text)


class _Labelled(str):
    """A term's name that prints as its label."""

    _label: str

    def __new__(cls, name: str, label: str) -> "_Labelled":
        term = super().__new__(cls, name)
        term._label = label
        return term

    def __str__(self) -> str:
        return self._label


class Labeller:
    """Names as a reader wants them: the user's own labels first, then the file's."""

    def __init__(self, labels: Mapping[str, str] | None, fits: Iterable[Reportable]) -> None:
        self._own = dict(labels or {})
        self._by_spelling = {spelling(name): label for name, label in self._own.items()}
        self._variables = dict[str, str]()
        self._values = dict[str, Any]()
        for fit in (fits := list(fits)):
            self._variables = fit.attrs.get("variable_labels", {}) | self._variables
            self._values = fit.attrs.get("value_labels", {}) | self._values
        self.learn_pieces(fits)

    def learn_pieces(self, fits: Iterable[Reportable]) -> None:
        self._pieces = {term: pieces for fit in reversed(list(fits)) for term, pieces in fit.pieces.items()}

    def _given(self, name: str) -> str | None:
        label = self._own.get(name) or self._by_spelling.get(spelling(name)) or self._variables.get(name)
        return None if label is None or label == "" else str(label)

    def variable(self, name: str) -> str:
        """A lag, a logarithm or a power of a labelled column takes that label."""
        if label := self._given(name):
            return label
        name = name.removeprefix("np.")
        if power := re.fullmatch(r"I\(([\w.]+|`[^`]+`) *(?:\*\*|\^) *([23])\)", name):
            return self.variable(power[1].strip("`")) + "²³"[int(power[2]) - 2]
        call = re.fullmatch(r"(l|f|d|log|ln|asinh|sqrt)\((.+?)(?:, (-?\d+))?\)", name)
        if call is None or (inner := self.variable(call[2].strip("`"))) == call[2].strip("`").removeprefix("np."):
            return name
        if call[1] in ("l", "f"):
            steps = int(call[3] or 1) * (1 if call[1] == "f" else -1)
            return f"{inner} (t {'+' if steps > 0 else '−'} {abs(steps)})" if steps else inner
        return f"Δ{call[3] or ''} {inner}" if call[1] == "d" else f"{call[1]}({inner})"

    def in_note(self, caution: Caution) -> str:
        """Its fact, with the terms under their labels."""
        if caution.describe is None or caution.terms is None:
            return caution.fact
        return caution.describe([_Labelled(term, self.term(term)) for term in caution.terms])

    def own_label(self, term: str) -> str | None:
        return self._own.get(term)

    def level(self, piece: TermPiece) -> str:
        label = self._values.get(piece.variable, {}).get(piece.level)
        return str(label) if label else re.sub(r"^-(?=\d)", "−", level_name(piece.level))

    def piece(self, piece: TermPiece) -> str:
        if piece.level is None or piece.name in self._own:
            return self.variable(piece.name)
        if piece.variable == EVENT and not self._given(EVENT):
            return f"Event time {self.level(piece)}"
        return f"{self.variable(piece.variable)} = {self.level(piece)}"

    def term(self, term: str) -> str:
        if term == "overall" and term not in self._own and term not in self._pieces:
            return "ATT"
        if term in self._own or term not in self._pieces:
            return self.variable(term)
        return " × ".join(map(self.piece, self._pieces[term]))

    def cluster(self, name: str) -> str:
        return self._given(name) or "^".join(map(self.variable, name.split("^")))

    def grouping(self, grouping: Grouping, capitals: bool = False) -> str:
        """With `capitals`, a column's name gets one at its start. The user's own labels stay as they are."""
        names = (
            name[0].upper() + name[1:] if capitals and not self._given(name) else self.variable(name)
            for name in grouping
        )
        return self._own.get(grouping_name(grouping)) or " × ".join(names)


def _identity(piece: TermPiece) -> Hashable:
    if piece.level is not None:
        return spelling(piece.variable), level_name(piece.level)
    return spelling(piece.name)


def identities(fit: Reportable) -> list[Hashable]:
    """By term: the same for `x:z` and `z:x`, and for `C(k)[T.2]` and `k::2`. No two terms of a fit share one."""
    found = [frozenset(map(_identity, fit.pieces.get(term, [TermPiece(term, term)]))) for term in fit.terms]
    counts = Counter(found)
    return [key if counts[key] == 1 else term for key, term in zip(found, fit.terms, strict=True)]
