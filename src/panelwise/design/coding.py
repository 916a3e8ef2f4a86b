"""The one record of types, levels and statistics from which the fit, `predict` and Dask all code their rows."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import pandas as pd

from panelwise.advice import Advice, Way, argument
from panelwise.cautions import Caution, Doubt
from panelwise.design.algebra import Product
from panelwise.design.categories import Categories, Levels, level_name
from panelwise.design.columns import ColumnSet, Part
from panelwise.design.expressions import Basis, Expression, Value, Variables
from panelwise.design.factors import match_labels
from panelwise.design.formula import ALIAS, Formula
from panelwise.design.functions import MAX_CELLS, MAX_COLUMNS
from panelwise.design.operators import kind_of
from panelwise.design.spellings import doubts_about, rounding_doubts
from panelwise.design.term_blocks import Block, Encoding, TermPiece, encoding_of, full_rank, numeric_block
from panelwise.design.terms import INTERCEPT, Terms
from panelwise.design.values import RowNamer, require_finite
from panelwise.errors import PanelwiseError, TooLargeError, listed
from panelwise.runtime.jit import Array

Values = dict[str, Value]
"""By expression."""


@dataclass(frozen=True, eq=False)
class Coding:
    """The columns are the constant if it is reported, the controls, the endogenous terms, the instruments and y."""

    terms: Terms
    expressions: dict[str, Expression]
    kinds: dict[str, str | pd.CategoricalDtype]
    """What each alias held: categories, or its `kind_of`."""
    levels: dict[str, Levels]
    blocks: tuple[Block, ...]
    n_endogenous: int
    n_instruments: int
    doubts: tuple[Caution, ...]

    @property
    def formula(self) -> Formula:
        return self.terms.formula

    @property
    def reports_intercept(self) -> bool:
        return self.terms.reports_intercept

    @cached_property
    def names(self) -> list[str]:
        """Of all the columns."""
        names = [name for block in self.blocks for name in block.names]
        return [INTERCEPT, *names] if self.reports_intercept else names

    @cached_property
    def pieces(self) -> dict[str, tuple[TermPiece, ...]]:
        return {name: pieces for block in self.blocks for name, pieces in zip(block.names, block.pieces, strict=True)}

    @cached_property
    def places(self) -> list[int]:
        """Where each column is shown. Only a stated reference is solved for out of its place."""
        places = list(range(int(self.reports_intercept)))
        for block in self.blocks:
            places += [len(places) + place for place in block.places]
        return places

    def typed(self, block: Block) -> str:
        """Its term, as the formula has it."""
        return ":".join(self.expressions[encoding.code].typed for encoding in block.encodings)

    def evaluate(self, variables: Variables, codes: Iterable[str] | None = None) -> Values:
        """In other rows. Levels take the sample's codes, and -1 where it did not have them."""
        values: Values = {}
        for code in self.expressions if codes is None else codes:
            values[code] = value = self.expressions[code].evaluate(variables)
            if isinstance(value, Categories) != (code in self.levels):
                had = "categories" if code in self.levels else "numbers"
                raise PanelwiseError(
                    f"{self.expressions[code].typed} gave {had} in the fit, and does not in these rows."
                )
            if isinstance(value, Categories):
                position = match_labels(self.levels[code].labels, value.levels.labels).astype(np.int32)
                values[code] = Categories(position[value.codes], self.levels[code])
        return values

    def columns(self, values: Values, rows: int, keep: Array | None = None) -> ColumnSet:
        """A block whose expressions are not among the `values` is zero."""
        parts: list[Part] = [np.broadcast_to(1.0, rows)] if self.reports_intercept else []
        for block in self.blocks:
            is_known = all(encoding.code in values for encoding in block.encodings)
            parts += block.parts(values) if is_known else [np.broadcast_to(0.0, rows)] * block.width
        return ColumnSet(parts, rows, keep)


def check_finite(terms: Terms, values: Values, name_row: RowNamer) -> None:
    for code, value in values.items():
        expression = terms.expressions[code]
        if not expression.is_column and not isinstance(value, Categories):
            for column in value.columns.values() if isinstance(value, Basis) else [value]:
                require_finite(column, expression.typed, name_row, _leaving_out(expression.typed))
        if code in (terms.outcome, *terms.slopes) and not isinstance(value, np.ndarray):
            role = "outcome" if code == terms.outcome else "varying slope"
            raise PanelwiseError(f"The {role} {expression.typed} must be one column of numbers.")


def _check_size(terms: Terms, values: Values, rows: int) -> None:
    def width(value: Value) -> int:
        return (
            len(value.levels.labels)
            if isinstance(value, Categories)
            else len(value.columns)
            if isinstance(value, Basis)
            else 1
        )

    products = (*terms.controls, *terms.endogenous, *terms.instruments)
    sizes = {product: math.prod(width(values[code]) for code in product) for product in products}
    total = sum(sizes.values())
    if total > MAX_COLUMNS or (total > len(sizes) and total * rows > MAX_CELLS):
        largest = max(sizes, key=lambda product: sizes[product])
        name = ":".join(dict.fromkeys(terms.expressions[code].typed for code in largest))
        effect = "^".join(terms.formula.variables[alias].typed for code in largest for alias in ALIAS.findall(code))
        raise TooLargeError(
            f"{name} has {sizes[largest]:,} levels, so the model would have {total:,} columns of {rows:,} rows; the "
            f"limits are {MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells. Absorb it as a fixed effect instead: "
            f"'... | {effect}'."
        )


def _blocks(
    terms: Terms, products: Sequence[Product], values: Values, spanned: set[frozenset[tuple[str, bool]]]
) -> list[Block]:
    def spans_intercept(code: str, product: Product) -> bool:
        value = values[code]
        if isinstance(value, Categories):
            return value.levels.spans_intercept and (
                value.levels.prefix is None or len(product) == 1 or (code,) in products
            )
        return isinstance(value, Basis) and value.spans_intercept

    def encoding(code: str, is_reduced: bool) -> Encoding:
        expression, columns = terms.expressions[code], terms.formula.columns_in(code)
        is_bare = re.fullmatch(rf"{ALIAS.pattern}|C\({ALIAS.pattern}[,)].*", code)
        return encoding_of(code, expression.name, columns[0] if is_bare else expression.name, values[code], is_reduced)

    blocks = []
    for product in products:
        is_number = len(product) == 1 and isinstance(values[product[0]], np.ndarray) and "_i2(" not in product[0]
        if is_number and (alone := frozenset([(product[0], False)])) not in spanned:
            spanned.add(alone)
            blocks.append(numeric_block(product[0], terms.expressions[product[0]].name))
            continue
        for scoped in filter(None, full_rank(product, [spans_intercept(code, product) for code in product], spanned)):
            encodings = tuple(encoding(*factor) for factor in scoped)
            is_indicator = any(code.startswith("_i2(") for code in product)
            # All the cells of i(f, g) add up to the constant.
            are_all_cells = len(encodings) == 2 and all(
                e.column_of_level is not None and not e.left_out for e in encodings
            )
            blocks.append(Block(encodings, is_indicator, is_indicator and are_all_cells and frozenset() in spanned))
    return blocks


def _require_distinct(coding: Coding) -> None:
    names, m, n_instruments = coding.names[:-1], coding.n_endogenous, coding.n_instruments
    if len(set(names)) == len(names):
        return
    twice = next(name for name, count in Counter(names).items() if count > 1)
    roles = ["a control"] * (len(names) - m - n_instruments) + ["endogenous"] * m + ["an instrument"] * n_instruments
    both = [role for name, role in zip(names, roles, strict=True) if name == twice]
    if both[0] != both[1]:
        raise PanelwiseError(
            f"{twice} is both {both[0]} and {both[1]}. Name each term once: controls are their own instruments."
        )
    raise PanelwiseError(f"Two terms would both be named {twice!r}. Remove one, or rename the column.")


def _level_doubts(terms: Terms, values: Values) -> Iterator[Caution]:
    for code, value in values.items():
        if not isinstance(value, Categories):
            continue
        labels, typed = value.levels.labels, terms.expressions[code].typed
        if labels.dtype.kind not in "biufmM":
            yield from doubts_about(terms.formula.columns_in(code)[0], labels)
        yield from rounding_doubts(typed, labels)
        if empty := value.levels.empty_bins:
            fact = f"In {typed}, no level of the rows used falls in the bin {listed(map(repr, empty))}."
            yield Caution(Doubt.MODEL, fact, f"The levels are {listed(map(level_name, labels), 12)}.")


@lru_cache(maxsize=1024)
def _leaving_out(typed: str) -> Advice:
    """How to leave out the rows in which a logarithm is not finite."""
    if found := re.fullmatch(r"(?:np\.)?(?:ln|log|log2|log10)\(([^()]*)\)", typed):
        condition = f"{found[1]} > 0"
        return Advice(" To leave out such rows, give {}.", Way(f"subset={condition!r}", f"--subset {condition!r}"))
    return Advice(" To leave out such rows, give {}.", argument("subset"))


def learn_coding(
    terms: Terms, variables: Variables, rows: int, copies: Array | None, name_row: RowNamer
) -> tuple[Coding, Values]:
    """From the sample's own rows, each counted `copies` times; with the expressions' values there."""
    learnt = {code: expression.learn(variables, copies) for code, expression in terms.expressions.items()}
    values = {code: value for code, (_, value) in learnt.items()}
    check_finite(terms, values, name_row)
    _check_size(terms, values, rows)
    has_indicators = any(code.startswith("_i(") for code in terms.expressions)
    has_constant = terms.intercept or (terms.formula.fixed_effects and has_indicators)
    spanned: set[frozenset[tuple[str, bool]]] = {frozenset()} if has_constant else set()
    controls = _blocks(terms, terms.controls, values, spanned)
    for product in set(terms.endogenous + terms.instruments) & set(terms.controls):
        spanned.discard(frozenset((code, False) for code in product))  # so that it is named twice, and refused
    endogenous, instruments = (
        _blocks(terms, side, values, set(spanned)) for side in (terms.endogenous, terms.instruments)
    )
    outcome = _blocks(terms, [(terms.outcome,)], values, set())
    blocks = (*controls, *endogenous, *instruments, *outcome)
    lone = {terms.expressions[e.code].typed for block in blocks for e in block.encodings if not e.pieces}
    coding = Coding(
        terms=terms,
        expressions={code: expression for code, (expression, _) in learnt.items()},
        kinds={
            alias: column.dtype if isinstance(column, pd.Categorical) else kind_of(column[:100])
            for alias, column in variables.items()
        },
        levels={code: value.levels for code, value in values.items() if isinstance(value, Categories)},
        blocks=tuple(block for block in blocks if block.width),
        n_endogenous=sum(block.width for block in endogenous),
        n_instruments=sum(block.width for block in instruments),
        doubts=(
            *terms.doubts,
            *_level_doubts(terms, values),
            *(
                Caution(Doubt.MODEL, f"{typed} has no level but its reference in the rows used, so it adds no term.")
                for typed in sorted(lone)
            ),
        ),
    )
    _require_distinct(coding)
    return coding, values
