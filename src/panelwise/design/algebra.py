"""The operators between terms (Wilkinson and Rogers 1973), with the meanings that they have in R and formulaic."""

import ast
import re
from collections.abc import Callable, Iterable
from itertools import product
from typing import NamedTuple

from panelwise.cautions import Caution, Doubt
from panelwise.design.formula import ALIAS
from panelwise.design.habits import as_python
from panelwise.design.syntax import top_level
from panelwise.errors import PanelwiseError

Product = tuple[str, ...]
"""A term: the expressions that it multiplies. The constant has none."""
_OPERATOR = re.compile(r"(\*\*|%in%|[-+*/:^])")
_PRECEDENCE = ({"+", "-"}, {"*", "/", "%in%"}, {":"}, {"**", "^"})


class Side(NamedTuple):
    products: tuple[Product, ...]
    intercept: bool
    typed: dict[str, str]
    """Each expression as the user typed it."""
    doubts: tuple[Caution, ...]
    """Where the formula may not mean what was intended."""


def _distinct(products: Iterable[Product]) -> list[Product]:
    found: dict[frozenset[str], Product] = {}
    for factors in products:
        found.setdefault(frozenset(factors), tuple(dict.fromkeys(factors)))
    return list(found.values())


def _crossed(*sums: list[Product]) -> list[Product]:
    return _distinct(sum(factors, ()) for factors in product(*sums))


class _Parser:
    def __init__(self, as_typed: Callable[[str], str]) -> None:
        self._as_typed, self.intercept = as_typed, True
        self.typed: dict[str, str] = {}
        self.doubts: list[Caution] = []

    def _factor(self, text: str) -> list[Product]:
        shape, typed = top_level(text), self._as_typed(text)
        if re.fullmatch(r"\(\0*\)", shape):
            return self.terms(text[1:-1])
        if text in ("0", "1"):
            self.intercept = text == "1"
            return [()]
        if not text:
            raise PanelwiseError("Cannot read the formula: an operator has no term beside it.")
        if not ALIAS.search(text):
            raise PanelwiseError(f"The term {typed} names no column. For arithmetic, write I(2 * x).")
        if re.search(r"[<>=!&|%~@]", shape):
            raise PanelwiseError(
                f"Cannot read the term {typed}. Write a condition or arithmetic inside I(): I({typed})."
            )
        code = text[1:-1].strip() if re.fullmatch(r"\{\0*\}", shape) else text
        expression = canonical(code, typed)
        self.typed.setdefault(expression, self._as_typed(code))
        return [(expression,)]

    def _square(self, factors: Product, typed: str) -> PanelwiseError:
        name = self.typed[factors[0]]
        return PanelwiseError(f"In a formula, {typed} is just {name} again. For a power, write I({name}**2).")

    def _doubt(self, fact: str, advice: str) -> None:
        self.doubts.append(Caution(Doubt.MODEL, fact, advice))

    def _combine(self, left: list[Product], operator: str, text: str, level: int, whole: str) -> list[Product]:
        typed = self._as_typed(whole)
        if operator in ("**", "^"):
            if len(left) == 1 or not text.isdecimal() or not 0 < int(text) < 10:
                base, power = (self._as_typed(part.strip()) for part in _OPERATOR.split(whole, 1)[::2])
                hint = typed.replace("^", "**") if "(" in base else f"{base}**{power}"
                also = " For the combinations of two columns, write a:b." if ALIAS.search(text) else ""
                raise PanelwiseError(f"In a formula, {typed} is no power. Write I({hint}).{also}")
            self._doubt(f"{typed} means those terms and their interactions, without powers.", "For a power, use I().")
            return _crossed(*[left] * int(text))
        before, right = self.intercept, self.terms(text, level + 1)
        if operator == "+":
            return _distinct(left + right)
        if operator == "-":
            self.intercept = not self.intercept if () in right else before
            removed = set(map(frozenset, right)) - {frozenset()}
            if not removed <= set(map(frozenset, left)):
                self._doubt(f"In {typed}, - removes a term that is not there.", "For a difference, write I(a - b).")
            return [factors for factors in left if frozenset(factors) not in removed]
        if () in left + right:
            raise PanelwiseError(f"In {typed}, a number stands for the constant. For arithmetic, write I({typed}).")
        if shared := {factor for term in left for factor in term} & {factor for term in right for factor in term}:
            if len(left) == len(right) == 1:
                raise self._square(tuple(shared), typed)
            self._doubt(f"{typed} has no squares: a term times itself is that term.", "For a square, write I(x**2).")
        if operator == ":":
            return _crossed(left, right)
        if operator == "*":
            return _distinct(left + right + _crossed(left, right))
        outer, inner = (left, right) if operator == "/" else (right, left)
        if operator == "/" and not any(factor.startswith(("C(", "i(")) for term in outer for factor in term):
            self._doubt(f"{typed} nests one term in the other, as a + a:b.", f"For a ratio, write I({typed}).")
        return _distinct(outer + _crossed([sum(outer, ())], inner))

    def terms(self, text: str, level: int = 0) -> list[Product]:
        text = text.strip()
        if level == len(_PRECEDENCE):
            return self._factor(text)
        marks = [mark for mark in _OPERATOR.finditer(top_level(text)) if mark[0] in _PRECEDENCE[level]]
        first = text[: marks[0].start()] if marks else text
        found = [] if marks and not level and not first.strip() else self.terms(first, level + 1)
        for mark, end in zip(marks, [*(mark.start() for mark in marks[1:]), len(text)], strict=False):
            operand = text[mark.end() : end].strip()
            if operand or level or end == len(text):  # a + -1
                found = self._combine(found, mark[0], operand, level, text[:end].strip())
        return found


def canonical(code: str, typed: str) -> str:
    """One spelling for each expression."""
    if ALIAS.fullmatch(code):
        return code
    try:
        return ast.unparse(ast.parse(as_python(code), mode="eval"))
    except SyntaxError:
        raise PanelwiseError(
            f"Cannot read the term {typed}: it is no Python expression. Is a + or a comma missing?"
        ) from None


def parse_side(text: str, as_typed: Callable[[str], str]) -> Side:
    """The terms, those with fewest factors first."""
    parser = _Parser(as_typed)
    products = sorted(filter(None, parser.terms(text) if text else ()), key=len)
    return Side(tuple(products), parser.intercept, parser.typed, tuple(dict.fromkeys(parser.doubts)))
