"""Splitting one model's formula into its parts, and finding the columns that it names."""

import keyword
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import NamedTuple

from panelwise.design.habits import foreign_word
from panelwise.design.names import Grouping, grouping_name, joined, parse_groupings
from panelwise.design.syntax import STRING, Call, calls, split_outside_brackets, top_level
from panelwise.errors import PanelwiseError, unknown
from panelwise.io.column_names import find_column, in_another_case, match_column

_WORD = r"""[^\s`'"()\[\]{},+\-*/:^~|&%<>=!@]+"""
_TOKEN = re.compile(rf"""`(?P<quoted>[^`]*)`|\bQ\((?P<patsy>{STRING})\)|{STRING}|(?P<word>{_WORD})""")
_NUMBER = re.compile(r"(\d[\d_]*\.?\d*|\.\d+)([eE]\d*)?")
_CONSTANTS = {"np", "contr", "Treatment", "Sum", "Helmert", "Diff", "Poly", "int", "float", "bool", "str", "object"}
_ATTRIBUTES = re.compile(r"(dt|str|cat)\.|(values|size|shape)$")
ALIAS = re.compile(r"_pw\d+_")


@dataclass(frozen=True)
class Variable:
    """One use of a column in a formula."""

    column: str
    typed: str
    verbatim: bool
    """Used as it is stored (`C(g)`, `g == "a"`) and not as a number."""


class Shift(NamedTuple):
    """A lag, lead or difference, which becomes a column."""

    code: str
    steps: int
    """How many periods back it looks; negative for a lead."""
    is_difference: bool


class Slope(NamedTuple):
    grouping: Grouping
    code: str
    typed: str

    @property
    def name(self) -> str:
        return f"{grouping_name(self.grouping)}[{self.typed}]"


@dataclass(frozen=True)
class Formula:
    """`outcome ~ regressors | effects | endogenous ~ instruments`. Columns have aliases, so no name is evaluated."""

    text: str
    outcome: str
    regressors: str
    endogenous: str
    instruments: str
    variables: dict[str, Variable]
    shifts: dict[str, Shift]
    """By name. One that is inside another comes first."""
    fixed_effects: tuple[Grouping, ...]
    """Those whose levels each have a constant."""
    slopes: tuple[Slope, ...]

    @cached_property
    def absorbed(self) -> tuple[Grouping, ...]:
        """The effects, and then the groupings that have only slopes."""
        return tuple(dict.fromkeys([*self.fixed_effects, *(slope.grouping for slope in self.slopes)]))

    def columns_in(self, *codes: str) -> list[str]:
        return list({self.variables[alias].column: None for alias in ALIAS.findall(" ".join(codes))})

    @cached_property
    def columns(self) -> list[str]:
        """Those that a row needs. A shift stands for the columns inside it."""
        codes = self.outcome, self.regressors, self.endogenous, self.instruments, *(slope.code for slope in self.slopes)
        return list(dict.fromkeys([*self.columns_in(*codes), *joined(*self.absorbed)]))

    @property
    def ids(self) -> set[str]:
        """The columns that are used as labels and not as numbers."""
        labels = {variable.column for variable in self.variables.values() if variable.verbatim}
        return labels.union(*self.absorbed)

    def as_typed(self, code: str) -> str:
        """Put the columns' names back: bare for a column alone, and as typed inside an expression."""
        if code in self.variables:
            return self.variables[code].column
        return ALIAS.sub(lambda alias: self.variables[alias[0]].typed, code)


def _is_verbatim(before: str, after: str) -> bool:
    return bool(
        (re.search(r"(?<![\w.])(C|i|hashed)\($", before) and after.startswith((",", ")")))
        or re.match(r"""[=!]=\s*["']|[&|]|\.(str|dt|cat|isin)\b""", after)
        or re.search(r"""["']\s*[=!]=$|[&|~]$""", before)
    )


def _unknown_column(word: str, text: str, columns: Sequence[str]) -> PanelwiseError:
    if word == "pd":
        return PanelwiseError(
            "A formula has NumPy's functions and a column's methods, but not pd. Make a column first."
        )
    spaced = [column for column in columns if word in column and column != word and column in text]
    if spaced:
        return PanelwiseError(f"There is no column {word!r}. Put this name in backticks: `{max(spaced, key=len)}`.")
    return foreign_word(word, is_called=False) or unknown("column", word, columns)


class _AliasReader:
    """Gives the columns of one formula their aliases."""

    def __init__(self, columns: Sequence[str]) -> None:
        self._columns = columns
        self.aliases: dict[Variable, str] = {}
        self.shifts: dict[str, Shift] = {}

    def _alias(self, variable: Variable) -> str:
        return self.aliases.setdefault(variable, f"_pw{len(self.aliases)}_")

    def _typed(self, code: str) -> str:
        typed = {alias: variable.typed for variable, alias in self.aliases.items()}
        return ALIAS.sub(lambda alias: typed.get(alias[0], alias[0]), code)

    def _shift(self, call: Call, text: str) -> str:
        inner, *others = call.arguments
        steps = re.fullmatch(r"(?:(?:lag|lead|k)\s*=\s*)?(-?\d+)", others[0] if others else "1")
        if steps is None or len(others) > 1 or not ALIAS.search(code := self._named_columns(inner)):
            raise PanelwiseError(
                f"Cannot read {self._typed(text[call.start : call.end])}: write {call.name}(x, 1), with a whole "
                "number of periods. A range, as in l(x, 0:2), is a sum of terms, and cannot stand inside a function."
            )
        count = int(steps[1])
        name = f"{call.name}({self._typed(code)}{'' if call.name == 'd' and count == 1 else f', {count}'})"
        self.shifts[name] = Shift(code, -count if call.name == "f" else count, call.name == "d")
        return self._alias(Variable(name, name, _is_verbatim(text[: call.start].rstrip(), text[call.end :].lstrip())))

    def _named_columns(self, text: str) -> str:
        def replace(token: re.Match[str]) -> str:
            before, after = text[: token.start()].rstrip(), text[token.end() :].lstrip()
            word, typed, attribute = token["word"], token[0], ""
            if token["quoted"] is not None or token["patsy"]:
                column = find_column(token["patsy"][1:-1] if token["patsy"] else token["quoted"], self._columns)
                return self._alias(Variable(column, typed, _is_verbatim(before, after)))
            if word is None or _NUMBER.fullmatch(word) or re.match(r"=(?!=)", after) or self._typed(word) != word:
                return typed
            called = after.startswith("(")
            found = None if called else match_column(word, self._columns)
            head, dot, tail = word.partition(".")
            if found is None and dot and (called or _ATTRIBUTES.match(tail)) and head not in _CONSTANTS:
                found, typed, attribute = match_column(head, self._columns), head, dot + tail
            if found is not None:
                return self._alias(Variable(found, typed, _is_verbatim(before, attribute + after))) + attribute
            if called and (foreign := foreign_word(word, is_called=True)) and word not in ("max", "min"):
                raise foreign
            if called and head and dot and head not in _CONSTANTS:
                raise _unknown_column(head, text, self._columns)
            if called or head in _CONSTANTS or keyword.iskeyword(word) or (tail and not head):
                return word
            if found := in_another_case(word, self._columns):
                return self._alias(Variable(found, typed, _is_verbatim(before, after)))
            raise _unknown_column(word, text, self._columns)

        return _TOKEN.sub(replace, text)

    def with_aliases(self, text: str) -> str:
        while call := next(calls(text, "[lfd]"), None):
            text = call.replaced(text, self._shift(call, text))
        return self._named_columns(text)

    def absorbed(self, text: str) -> tuple[tuple[Grouping, ...], tuple[Slope, ...]]:
        """Read `a + b[t] + c[[t, z]]`."""
        if match_column(text, self._columns) is not None:
            return parse_groupings(text, self._columns), ()
        if text in ("", "0", "1"):
            return (), ()
        spellings: dict[frozenset[str], Grouping] = {}
        effects, slopes = [], []
        for term in split_outside_brackets(text, "+"):
            bracket = re.search(r"\[\0*\]$", top_level(term)) if match_column(term, self._columns) is None else None
            (grouping,) = parse_groupings(term[: bracket.start()].strip() if bracket else term, self._columns)
            grouping = spellings.setdefault(frozenset(grouping), grouping)
            inside = term[bracket.start() + 1 : -1].strip() if bracket else ""
            if is_alone := bool(re.fullmatch(r"\[\0*\]", top_level(inside))):
                inside = inside[1:-1]
            effects += [] if is_alone else [grouping]
            for variable in split_outside_brackets(inside, ",") if bracket else ():
                if not ALIAS.search(code := self.with_aliases(variable)) or "+" in top_level(code):
                    raise PanelwiseError(
                        f"Cannot read {term!r}: name the slopes' columns, as in firm[t] or firm[t, z]."
                    )
                slopes.append(Slope(grouping, code, self._typed(code).strip("`")))
        return tuple(dict.fromkeys(effects)), tuple(dict.fromkeys(slopes))


class Parts(NamedTuple):
    outcome: str
    regressors: str
    effects: str
    endogenous: str
    instruments: str

    def __str__(self) -> str:
        second_stage = f"{self.outcome} ~ {self.regressors}" + (f" | {self.effects}" if self.effects else "")
        return second_stage + (f" | {self.endogenous} ~ {self.instruments}" if self.endogenous else "")


def split_formula(text: str) -> Parts:
    if not isinstance(text, str):
        raise PanelwiseError(f"The formula comes first, as text such as 'y ~ x | firm'; got a {type(text).__name__}.")
    if bracketed := re.search(r"\+?\s*\[([^\[\]'\"`~]+~[^\[\]'\"`~]+)\]", text):  # as linearmodels writes it
        rest = text[: bracketed.start()] + text[bracketed.end() :]
        text = re.sub(r"~\s*(\||$)", r"~ 1 \1", rest) + f" | {bracketed[1]}"
    model, *others = (split_outside_brackets(part, "~") for part in split_outside_brackets(text, "|"))
    first_stage = others.pop() if others and len(others[-1]) == 2 else []
    if len(first_stage) == 0 and len(others) == 2 and len(others[0]) == 2:  # pyfixest also takes this order
        first_stage = others.pop(0)
    if (
        len(model) != 2
        or len(others) > 1
        or any(len(part) != 1 for part in others)
        or not all(chain(model, first_stage, *others))
    ):
        raise PanelwiseError(
            f"Cannot read the formula {text!r}: write it as 'y ~ x1 + x2', 'y ~ x | firm + year' or, with "
            "instruments, 'y ~ x | firm | d ~ z'."
        )
    endogenous, instruments = first_stage or ("", "")
    return Parts(model[0], model[1], others[0][0] if others else "", endogenous, instruments)


def parse_formula(text: str, columns: Sequence[str]) -> Formula:
    parts, reader = split_formula(text), _AliasReader(columns)
    sides = parts.outcome, parts.regressors, parts.endogenous, parts.instruments
    outcome, regressors, endogenous, instruments = (reader.with_aliases(spell_out_ranges(side)) for side in sides)
    effects, slopes = reader.absorbed(parts.effects)
    variables = {alias: variable for variable, alias in reader.aliases.items()}
    return Formula(text, outcome, regressors, endogenous, instruments, variables, reader.shifts, effects, slopes)


def spell_out_ranges(text: str) -> str:
    """`l(x, 0:1)` as `(l(x, 0) + l(x, 1))`."""
    for call in reversed([call for call in calls(text, "[lfd]") if not call.is_nested and len(call.arguments) == 2]):
        inner, steps = call.arguments
        counts = []
        if ends := re.fullmatch(r"(-?\d{1,4})\s*:\s*(-?\d{1,4})", steps):
            first, last = int(ends[1]), int(ends[2])
            counts = list(range(first, last + 1) if first <= last else range(first, last - 1, -1))
        elif re.fullmatch(r"(c?\(|\[)[-\d,\s]+[)\]]", steps):
            counts = list(map(int, re.findall(r"-?\d+", steps)))
        if counts:
            text = call.replaced(text, f"({' + '.join(f'{call.name}({inner}, {count})' for count in counts)})")
    return text
