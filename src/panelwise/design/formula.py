"""Splitting a formula into its parts, and finding the columns that it names."""

import keyword
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

from panelwise.errors import PanelwiseError, unknown

Grouping = tuple[str, ...]
"""The columns whose combinations make a fixed effect or a cluster variable."""

_STRING = r"""\"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_WORD = r"""[^\s`'"()\[\]{},+\-*/:^~|&%<>=!@]+"""
_TOKEN = re.compile(rf"""`(?P<quoted>[^`]*)`|\bQ\((?P<patsy>{_STRING})\)|{_STRING}|(?P<word>{_WORD})""")
_NUMBER = re.compile(r"(\d[\d_]*\.?\d*|\.\d+)([eE]\d*)?")
_CONSTANTS = {"np", "contr", "Treatment", "Sum", "Helmert", "Diff", "Poly", "int", "float", "bool", "str"}
ALIAS = re.compile(r"_pw\d+_")


@dataclass(frozen=True)
class Variable:
    """One use of a column in a formula."""

    column: str
    typed: str
    verbatim: bool
    """Used as it is stored (`C(g)`, `g == "a"`) and not as a number."""


@dataclass(frozen=True)
class Formula:
    """`outcome ~ regressors | effects`, with each column replaced by an alias, so that no name is evaluated."""

    text: str
    outcome: str
    regressors: str
    variables: dict[str, Variable]
    effects: tuple[Grouping, ...]

    @property
    def columns(self) -> list[str]:
        named = [variable.column for variable in self.variables.values()]
        return list(dict.fromkeys([*named, *(name for effect in self.effects for name in effect)]))

    @property
    def ids(self) -> set[str]:
        """The columns that are used as labels and not as numbers."""
        labels = {variable.column for variable in self.variables.values() if variable.verbatim}
        return labels.union(*self.effects)

    def as_typed(self, code: str) -> str:
        """Put the columns' names back: bare for a column alone, and as typed inside an expression."""
        if code in self.variables:
            return self.variables[code].column
        return ALIAS.sub(lambda alias: self.variables[alias[0]].typed, code)


def grouping_name(grouping: Grouping) -> str:
    return "^".join(grouping)


def joined(*groupings: Grouping) -> Grouping:
    """The combinations of them all."""
    return tuple(dict.fromkeys(name for grouping in groupings for name in grouping))


def split_outside_brackets(text: str, separator: str) -> list[str]:
    parts, depth, start = [], 0, 0
    for token in re.finditer(rf"`[^`]*`|{_STRING}|.", text, re.DOTALL):
        depth += (token[0] in "([{") - (token[0] in ")]}")
        if token[0] == "`" or depth < 0:
            raise PanelwiseError(f"Cannot read {text!r}: {token[0]!r} has no partner.")
        if token[0] == separator and depth == 0:
            parts.append(text[start : token.start()].strip())
            start = token.end()
    if depth:
        raise PanelwiseError(f"Cannot read {text!r}: a bracket is not closed.")
    return [*parts, text[start:].strip()]


def _match(name: str, columns: Sequence[str]) -> str | None:
    """The column called `name`. An accent may be stored as one character or as two."""
    if name in columns:
        return name
    composed = unicodedata.normalize("NFC", name)
    return next((column for column in columns if unicodedata.normalize("NFC", column) == composed), None)


def _unquoted(name: str) -> str:
    return name[1:-1] if len(name) > 1 and name[0] == name[-1] == "`" else name


def find_column(name: object, columns: Sequence[str]) -> str:
    if not isinstance(name, str):
        raise PanelwiseError(f"Expected the name of a column, got a {type(name).__name__}.")
    found = _match(name, columns)
    if found is None:
        found = _match(_unquoted(name), columns)
    if found is None:
        raise unknown("column", _unquoted(name), columns)
    return found


def parse_groupings(text: str, columns: Sequence[str]) -> tuple[Grouping, ...]:
    """Read `a + b^c`."""
    if not isinstance(text, str) or _match(text, columns) is not None:
        return ((find_column(text, columns),),)
    groupings: dict[frozenset[str], Grouping] = {}
    for term in split_outside_brackets(text, "+"):
        names = split_outside_brackets(term, "^")
        for name in names:
            if not name or (re.search(r"[:*(\[]", name) and name[0] != "`" and _match(name, columns) is None):
                raise PanelwiseError(
                    f"Cannot read {text!r}: fixed effects and clusters are columns joined by +, with a^b for the "
                    "combinations of two. Expressions and varying slopes are not supported there."
                )
        grouping = tuple(dict.fromkeys(find_column(name, columns) for name in names))
        groupings.setdefault(frozenset(grouping), grouping)
    return tuple(groupings.values())


def parse_clusters(cluster: str | Sequence[str] | None, columns: Sequence[str]) -> tuple[Grouping, ...]:
    if cluster is None:
        return ()
    entries = cluster if isinstance(cluster, list | tuple) else [cluster]
    found = [grouping for entry in entries for grouping in parse_groupings(entry, columns)]  # type: ignore[arg-type]
    return tuple({frozenset(grouping): grouping for grouping in found}.values())


def _is_verbatim(before: str, after: str) -> bool:
    return bool(
        (re.search(r"\b(C|hashed)\($", before) and after.startswith((",", ")")))
        or re.match(r"""[=!]=\s*["']|[&|]|\.(str|dt|isin)\b""", after)
        or re.search(r"""["']\s*[=!]=$|[&|~]$""", before)
    )


def _unknown_column(word: str, text: str, columns: Sequence[str]) -> PanelwiseError:
    spaced = [column for column in columns if word in column and column != word and column in text]
    if spaced:
        return PanelwiseError(f"There is no column {word!r}. Put this name in backticks: `{max(spaced, key=len)}`.")
    return unknown("column", word, columns)


def _with_aliases(text: str, columns: Sequence[str], aliases: dict[Variable, str]) -> str:
    def replace(token: re.Match[str]) -> str:
        before, after = text[: token.start()].rstrip(), text[token.end() :].lstrip()
        word, typed, attribute = token["word"], token[0], ""
        if token["quoted"] is not None or token["patsy"]:
            column: str | None = find_column(token["patsy"][1:-1] if token["patsy"] else token["quoted"], columns)
        elif word is None or _NUMBER.fullmatch(word) or re.match(r"=(?!=)", after):
            return typed
        else:
            called = after.startswith("(")
            column = None if called else _match(word, columns)
            head, dot, tail = word.partition(".")
            if column is None and dot and (called or tail.startswith(("dt.", "str."))) and head not in _CONSTANTS:
                column, typed, attribute = _match(head, columns), head, dot + tail
            if column is None:
                if called or head in _CONSTANTS or keyword.iskeyword(word) or (tail and not head):
                    return word
                raise _unknown_column(word, text, columns)
        assert column is not None
        variable = Variable(column, typed, _is_verbatim(before, attribute + after))
        return aliases.setdefault(variable, f"_pw{len(aliases)}_") + attribute

    return _TOKEN.sub(replace, text)


def parse_formula(text: str, columns: Sequence[str]) -> Formula:
    if not isinstance(text, str):
        raise PanelwiseError(f"The formula comes first, as text such as 'y ~ x | firm'; got a {type(text).__name__}.")
    model, *parts = split_outside_brackets(text, "|")
    if len(parts) > 1 or any(len(split_outside_brackets(part, "~")) > 1 for part in parts):
        raise PanelwiseError("The third part of a formula is reserved for instruments, which are not supported.")
    sides = split_outside_brackets(model, "~")
    if len(sides) != 2 or not all(sides) or not all(parts):
        raise PanelwiseError(f"Cannot read the formula {text!r}: write it as 'y ~ x1 + x2' or 'y ~ x | firm + year'.")
    aliases: dict[Variable, str] = {}
    outcome, regressors = (_with_aliases(side, columns, aliases) for side in sides)
    effects = parse_groupings(parts[0], columns) if parts and parts[0] != "0" else ()
    return Formula(text, outcome, regressors, {alias: variable for variable, alias in aliases.items()}, effects)
