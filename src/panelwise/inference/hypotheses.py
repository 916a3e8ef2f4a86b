"""Reading hypotheses and functions of coefficients. The text is parsed and differentiated, never executed."""

import ast
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from panelwise.advice import call
from panelwise.design.syntax import split_outside_brackets
from panelwise.errors import PanelwiseError, unknown
from panelwise.runtime.jit import Array

_FUNCTIONS: dict[str, tuple[Callable[[float], float], Callable[[float], float]]] = {
    "exp": (np.exp, np.exp),
    "log": (np.log, np.reciprocal),
    "sqrt": (np.sqrt, lambda x: 0.5 / np.sqrt(x)),
    "abs": (np.abs, np.sign),
}


class Differentiated(NamedTuple):
    value: float
    gradient: Array
    degree: int
    """0 for a constant, 1 for a linear function of the coefficients, more for anything else."""


class Restrictions(NamedTuple):
    """Rb = r, with independent rows."""

    matrix: Array
    values: Array
    text: str

    @classmethod
    def zero(cls, positions: Sequence[int], k: int, text: str) -> "Restrictions":
        """That these of the k coefficients are zero."""
        return cls(np.eye(k)[list(positions)], np.zeros(len(positions)), text)

    def lone_term(self, terms: Sequence[str]) -> str | None:
        """The term, if this says no more than that its coefficient is zero."""
        is_lone = np.count_nonzero(self.matrix) == 1 and not self.values.any()
        return terms[np.flatnonzero(self.matrix)[0]] if is_lone else None


class Combination(NamedTuple):
    """weights'b + constant."""

    name: str
    weights: Array
    constant: float = 0.0

    @classmethod
    def of_term(cls, terms: Sequence[str], position: int) -> "Combination":
        return cls(terms[position], np.eye(len(terms))[position])

    @property
    def position(self) -> int | None:
        """Of the term, if it is just one coefficient."""
        is_term = np.count_nonzero(self.weights) == 1 and self.weights.sum() == 1 and not self.constant
        return int(self.weights.argmax()) if is_term else None


class HypothesisReader:
    def __init__(self, terms: Sequence[str], omitted: Mapping[str, str]) -> None:
        self._terms, self._omitted = list(terms), omitted
        self._names = sorted([*terms, *omitted], key=len, reverse=True)

    def _require_terms(self) -> None:
        if not self._terms:
            raise PanelwiseError("This model has only fixed effects, so it has no coefficient to test.")

    def position(self, term: str) -> int:
        if term in self._terms:
            return self._terms.index(term)
        self._require_terms()
        alike = [name for name in self._names if "".join(name.split()) == "".join(str(term).strip("`").split())]
        folded = [name for name in self._names if name.casefold() == str(term).casefold()]
        alike = alike or (folded if len(folded) == 1 else [])
        if not alike:
            raise unknown("term", term, self._terms)
        if alike[0] in self._omitted:
            raise PanelwiseError(f"{alike[0]} has no coefficient: it was omitted as {self._omitted[alike[0]]}.")
        return self._terms.index(alike[0])

    def combination(self, text: str) -> Combination:
        """A term, or a linear function of the terms such as "(a + b)/2"."""
        if not isinstance(text, str) or text in self._names or not re.search(r"[-+*/]", text):
            return Combination.of_term(self._terms, self.position(text))
        found = self._evaluate(self._with_placeholders(text), text, np.zeros(len(self._terms)))
        if found.degree != 1 or not found.gradient.any() or not np.isfinite(found.gradient).all():
            raise PanelwiseError(f"{text!r} is neither a term nor a linear function of the terms, such as 'a + b'.")
        combination = Combination(text.strip(), found.gradient, float(found.value))
        return combination if combination.position is None else Combination.of_term(self._terms, combination.position)

    def _with_placeholders(self, text: str) -> str:
        self._require_terms()
        if not isinstance(text, str) or not text.strip():
            raise PanelwiseError(f"Expected text such as '{self._terms[0]} = 0'; got {text!r}.")

        def spelled(name: str) -> str:
            """The name, with any spacing around its punctuation."""
            return r"\s*".join(map(re.escape, re.findall(r"\w+|\S", name)))

        names = "|".join(spelled(name) for name in self._names if name.strip() and not re.fullmatch(r"[\d.]+", name))
        pattern = rf"(?<![\w.])(?P<bare>{names or '(?!)'})(?![\w.(\[])|`(?P<quoted>[^`]*)`"
        return re.sub(pattern, lambda found: f" _b{self.position(found['bare'] or found['quoted'])}_ ", text)

    def _evaluate(self, code: str, text: str, coef: Array) -> Differentiated:
        def visit(node: ast.AST) -> Differentiated:
            match node:
                case ast.Constant(value=int() | float() as number):
                    return Differentiated(np.float64(number), np.zeros(len(coef)), 0)
                case ast.Name(id=name):
                    if not (found := re.fullmatch(r"_b(\d+)_", name)) or int(found[1]) >= len(coef):
                        raise unknown("term", name, self._terms)
                    return Differentiated(coef[int(found[1])], 1.0 * (np.arange(len(coef)) == int(found[1])), 1)
                case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                    return _combine(
                        ast.Sub() if isinstance(sign, ast.USub) else ast.Add(), visit(ast.Constant(0)), visit(operand)
                    )
                case ast.BinOp(
                    left=left, op=ast.Add() | ast.Sub() | ast.Mult() | ast.Div() | ast.Pow() as op, right=right
                ):
                    return _combine(op, visit(left), visit(right))
                case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in _FUNCTIONS:
                    (function, slope), inner = _FUNCTIONS[name], visit(argument)
                    return Differentiated(function(inner.value), slope(inner.value) * inner.gradient, 2 * inner.degree)
            raise SyntaxError

        try:
            with np.errstate(all="ignore"):
                return visit(ast.parse(code.strip().replace("^", "**").replace("np.", ""), mode="eval").body)
        except SyntaxError:
            raise PanelwiseError(
                f"Cannot read {text!r}. Use numbers, + - * / **, exp, log, sqrt, abs and the terms as the table "
                f"names them, such as {self._terms[-1]}."
            ) from None

    def function(self, text: str, coef: Array) -> Differentiated:
        found = self._evaluate(self._with_placeholders(text), text, coef)
        if not found.degree:
            raise PanelwiseError(f"{text!r} involves no coefficient.")
        if not np.isfinite([found.value, *found.gradient]).all():
            raise PanelwiseError(f"{text!r} has no finite value and slope at the estimates.")
        return found

    def restrictions(self, hypothesis: str | Iterable[str]) -> Restrictions:
        """A restriction that follows from the earlier ones is dropped."""
        text: Any = (
            ", ".join(map(str, hypothesis))
            if isinstance(hypothesis, Iterable) and not isinstance(hypothesis, str)
            else hypothesis
        )
        zeros = np.zeros(len(self._terms))
        rows: list[Array] = []
        for clause in split_outside_brackets(self._with_placeholders(text), ","):
            sides = [self._evaluate(side, text, zeros) for side in re.split("==?", clause)]
            for left, right in pairwise(sides if len(sides) > 1 else [*sides, Differentiated(0.0, zeros, 0)]):
                if max(left.degree, right.degree) > 1:
                    raise PanelwiseError(f"{text!r} is not linear in the coefficients. For that, use {call('delta')}.")
                row = np.append(left.gradient - right.gradient, right.value - left.value)
                if not row[:-1].any() or not np.isfinite(row).all():
                    raise PanelwiseError(f"{text!r} cannot be tested: a part of it restricts no coefficient.")
                if _is_new(row, rows, text):
                    rows.append(row)
        return Restrictions(np.array(rows)[:, :-1], np.array(rows)[:, -1], text)


def _is_new(row: Array, earlier: list[Array], text: str) -> bool:
    if not earlier:
        return True
    known = np.array(earlier)
    scale = 1 / np.maximum(np.abs(np.vstack([known, row])[:, :-1]).max(axis=0), 1e-300)
    combination = np.linalg.lstsq((known[:, :-1] * scale).T, row[:-1] * scale)[0]
    if np.linalg.norm((combination @ known - row)[:-1] * scale) > 1e-10 * np.linalg.norm(row[:-1] * scale):
        return True
    if not np.isclose(combination @ known[:, -1], row[-1], rtol=1e-9, atol=1e-9 * np.abs(known[:, -1]).max()):
        raise PanelwiseError(f"{text!r} cannot be tested: its restrictions contradict each other.")
    return False


def _combine(operator: ast.operator, a: Differentiated, b: Differentiated) -> Differentiated:
    match operator:
        case ast.Add():
            return Differentiated(a.value + b.value, a.gradient + b.gradient, max(a.degree, b.degree))
        case ast.Sub():
            return Differentiated(a.value - b.value, a.gradient - b.gradient, max(a.degree, b.degree))
        case ast.Mult():
            return Differentiated(a.value * b.value, a.gradient * b.value + a.value * b.gradient, a.degree + b.degree)
        case ast.Div():
            ratio = a.value / b.value
            return Differentiated(ratio, (a.gradient - ratio * b.gradient) / b.value, a.degree + 2 * b.degree)
    power = a.value**b.value
    gradient = b.value * a.value ** (b.value - 1) * a.gradient
    return Differentiated(
        power, gradient + (power * np.log(a.value) * b.gradient if b.degree else 0), 2 * (a.degree + b.degree)
    )
