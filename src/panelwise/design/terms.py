"""A formula's terms, before any row has been seen."""

import ast
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

from panelwise.cautions import Caution, Doubt
from panelwise.design.algebra import Product, Side, canonical, parse_side
from panelwise.design.expressions import Expression
from panelwise.design.formula import ALIAS, Formula
from panelwise.design.functions import SEES_GAPS, names_a_column
from panelwise.design.names import joined
from panelwise.design.syntax import top_level
from panelwise.design.values import Use
from panelwise.errors import PanelwiseError

INTERCEPT = "Intercept"
_INDICATOR_ARGUMENTS = ("factor_var", "var", "ref", "ref2", "bin", "bin2")


def _indicator_factors(formula: Formula, code: str, typed: str) -> dict[str, str]:
    """`i(f, x, ref=1)` as one or two expressions, each with its name."""
    call = ast.parse(code, mode="eval").body
    assert isinstance(call, ast.Call)
    positional = list(_INDICATOR_ARGUMENTS[:3])
    if len(call.args) > 1 and not names_a_column(call.args[1]):
        positional.remove("var")  # i(f, 3) states the reference, as in fixest
    given = dict(zip(positional, call.args, strict=False)) | {
        {"var2": "var"}.get(keyword.arg or "", keyword.arg or ""): keyword.value for keyword in call.keywords
    }
    codes = {name: ast.unparse(node) for name, node in given.items()}
    is_paired = "var" in codes
    if (
        len(call.args) > len(positional)
        or set(codes) - set(_INDICATOR_ARGUMENTS)
        or not call.args
        or (not is_paired and {"ref2", "bin2"} & set(codes))
    ):
        raise PanelwiseError(f"Cannot read {typed}: write i(f), i(f, x) or i(f, g), with ref=, ref2=, bin= or bin2=.")

    def factor(function: str, variable: str, ref: str, bins: str, more: str = "") -> dict[str, str]:
        name = formula.as_typed(re.sub(rf"^C\(({ALIAS.pattern})\)$", r"\1", codes[variable]))
        return {f"{function}({codes[variable]}, {name!r}, {codes.get(ref)}, {codes.get(bins)}{more})": name}

    first = factor("_i", "factor_var", "ref", "bin", f", {not is_paired}")
    return first | (factor("_i2", "var", "ref2", "bin2") if is_paired else {})


def _endogenous_elsewhere(formula: Formula, controls: Side, endogenous: Side, instruments: Side) -> tuple[Caution, ...]:
    """A term that holds all the columns of an endogenous one is endogenous too."""
    found = []
    for side in (controls, instruments):
        for product, inner in itertools.product(side.products, endogenous.products):
            if set(formula.columns_in(*inner)) <= set(formula.columns_in(*product)):
                name = ":".join(side.typed[code] for code in product)
                inner_name = ":".join(endogenous.typed[code] for code in inner)
                fact = f"{name} is taken as exogenous, though it is made from the endogenous term {inner_name}."
                advice = (
                    "Make it endogenous too, with an instrument of its own, as in 'y ~ q | d + d:q ~ z + z:q'."
                    if side is controls
                    else "Such an instrument keeps the bias of least squares."
                )
                found.append(Caution(Doubt.BIAS, fact, advice))
    return tuple(found)


@dataclass(frozen=True, eq=False)
class Terms:
    formula: Formula
    outcome: str
    controls: tuple[Product, ...]
    endogenous: tuple[Product, ...]
    instruments: tuple[Product, ...]
    slopes: tuple[str, ...]
    intercept: bool
    expressions: dict[str, Expression]
    """Every factor of every term, by its code."""
    doubts: tuple[Caution, ...]

    @classmethod
    def of(cls, formula: Formula) -> "Terms":
        codes = formula.outcome, formula.regressors, formula.endogenous, formula.instruments
        sides = [parse_side(code, formula.as_typed) for code in codes]
        if sides[0].doubts or [len(product) for product in sides[0].products] != [1]:
            raise PanelwiseError(
                f"The outcome is one column. For arithmetic, write I({formula.as_typed(formula.outcome)})."
            )
        if formula.endogenous and not (sides[2].products and sides[3].products):
            raise PanelwiseError("A first stage names the endogenous terms and the instruments, as in 'd ~ z'.")
        typed = {code: text for side in sides for code, text in side.typed.items()}
        slopes = {canonical(slope.code, slope.typed): slope.typed for slope in formula.slopes}
        expressions: dict[str, Expression] = {}

        def add(code: str) -> Iterator[str]:
            text = typed.get(code) or slopes[code]
            is_indicator = bool(re.fullmatch(r"i\(\0*\)", top_level(code)))
            for own, name in (_indicator_factors(formula, code, text) if is_indicator else {code: text}).items():
                expressions[own] = expression_of(formula, own, text if is_indicator else name, name)
                yield own

        products = [
            tuple(tuple(own for code in product for own in add(code)) for product in side.products) for side in sides
        ]
        for code in slopes:
            list(add(code))
        by_slope = tuple(canonical(slope.code, slope.typed) for slope in formula.slopes)
        doubts = tuple(doubt for side in sides for doubt in side.doubts)
        doubts += _endogenous_elsewhere(formula, sides[1], sides[2], sides[3])
        return cls(
            formula,
            products[0][0][0],
            products[1],
            products[2],
            products[3],
            by_slope,
            sides[1].intercept,
            expressions,
            doubts,
        )

    @property
    def reports_intercept(self) -> bool:
        return self.intercept and not self.formula.fixed_effects

    @cached_property
    def tolerant_columns(self) -> set[str]:
        """Those whose missing values drop no row, as every expression that has them says what those are to become."""
        tolerant, strict = set[str](), set(joined(*self.formula.absorbed))
        for expression in self.expressions.values():
            seen = self.formula.columns_in(*gap_operands(expression.code)) if expression.sees_gaps else []
            tolerant.update(seen)
            strict.update(set(self.formula.columns_in(expression.code)) - set(seen))
        return tolerant - strict

    @cached_property
    def plain_aliases(self) -> set[str]:
        """Those that are only ever a term by themselves, and so can be used without being copied."""
        in_products = {
            code
            for side in (self.controls, self.endogenous, self.instruments)
            for p in side
            if len(p) > 1
            for code in p
        }
        inside = {
            alias for e in self.expressions.values() if not e.is_column or e.code in in_products for alias in e.names
        }
        return (
            {code for code, expression in self.expressions.items() if expression.is_column} - inside - set(self.slopes)
        )

    def use_of(self, alias: str) -> Use:
        if self.formula.variables[alias].verbatim:
            return Use.LABEL
        if alias in (self.outcome, *self.slopes):
            return Use.NUMBER
        is_term = alias in self.expressions or any(code.startswith(f"_i2({alias},") for code in self.expressions)
        return Use.TERM if is_term else Use.OPERAND


def expression_of(formula: Formula, code: str, typed: str, name: str | None = None) -> Expression:
    return Expression(
        code, typed, name or typed, {alias: formula.variables[alias].typed for alias in ALIAS.findall(code)}
    )


def gap_operands(code: str) -> list[str]:
    calls = (node for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Call))
    return [ast.unparse(call) for call in calls if isinstance(call.func, ast.Attribute) and call.func.attr in SEES_GAPS]
