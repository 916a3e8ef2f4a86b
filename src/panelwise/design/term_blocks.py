"""A product of factors as named columns."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from panelwise.design.categories import Categories, Levels, level_name
from panelwise.design.columns import Dummies, Part
from panelwise.design.expressions import Basis, Value
from panelwise.runtime.jit import Array

Scoped = tuple[tuple[str, bool], ...]
"""A product's expressions, each with whether it gives up a column to the terms before it."""


def _merged(terms: Iterable[Scoped]) -> list[Scoped]:
    """A term, and the same one times a reduced factor, are together that term times the whole factor."""
    kept: list[Scoped] = []
    for term in sorted(terms, key=len):
        for shorter in kept:
            extra = set(term) - set(shorter)
            if len(term) == len(shorter) + 1 and len(extra) == 1 and next(iter(extra))[1]:
                whole = tuple((code, is_reduced and (code, is_reduced) not in extra) for code, is_reduced in term)
                kept = _merged([*(other for other in kept if other != shorter), whole])
                break
        else:
            kept.append(term)
    return kept


def full_rank(
    factors: Sequence[str], spans_intercept: Sequence[bool], spanned: set[frozenset[tuple[str, bool]]]
) -> list[Scoped]:
    """What a product adds to the `spanned` terms, which it then joins. This is the rule of patsy and formulaic."""
    choices = [
        [(code, True), None] if spans else [(code, False)] for code, spans in zip(factors, spans_intercept, strict=True)
    ]
    pieces = [tuple(factor for factor in chosen if factor) for chosen in product(*choices)]
    new = [piece for piece in pieces if frozenset(piece) not in spanned]
    spanned.update(map(frozenset, new))
    return _merged(new)


class TermPiece(NamedTuple):
    """One factor's part in one column."""

    name: str
    variable: str
    level: object = None
    is_reference: bool = False


@dataclass(frozen=True, eq=False)
class Encoding:
    """How one factor's value becomes columns."""

    code: str
    pieces: tuple[TermPiece, ...]
    column_of_level: Array | None = None
    """For dummies; -1 for a level that has none."""
    table: Array | None = None
    """Levels × columns, for other contrasts."""
    keys: tuple[str, ...] | None = None
    """Of a `Basis`."""
    left_out: tuple[TermPiece, ...] = ()

    @property
    def places(self) -> list[int]:
        """Of the pieces, in the order of their levels."""
        if self.column_of_level is None:
            return list(range(len(self.pieces)))
        return np.argsort(self.column_of_level[self.column_of_level >= 0]).tolist()

    def dense(self, value: Value) -> list[Array]:
        if isinstance(value, Basis):
            return [value.columns[key] for key in self.keys or ()]
        if not isinstance(value, Categories):
            return [value]
        if self.table is not None:
            return [column[value.codes] for column in self.table.T]
        assert self.column_of_level is not None
        return [1.0 * (self.column_of_level[value.codes] == column) for column in range(len(self.pieces))]


def _of_levels(code: str, typed: str, variable: str, levels: Levels, is_reduced: bool) -> Encoding:
    labels = list(levels.labels)
    if (contrasts := levels.contrasts) is not None:
        fields = contrasts.get_coding_column_names(labels, is_reduced)
        layout = contrasts.get_factor_format(labels, is_reduced)
        pieces = tuple(TermPiece(name := layout.format(name=typed, field=field), name) for field in fields)
        return Encoding(code, pieces, table=np.asarray(contrasts.get_coding_matrix(labels, is_reduced), float))
    stated = levels.stated(typed).tolist()

    def piece(at: int) -> TermPiece:
        name = (
            f"{typed}[{'T.' if is_reduced else ''}{labels[at]}]"
            if levels.prefix is None
            else f"{levels.prefix}::{level_name(labels[at])}"
        )
        return TermPiece(name, levels.prefix or variable, labels[at], at in stated)

    dropped = stated or [0] if is_reduced else stated if levels.prefix else []
    # Where no level must go, a stated reference comes last: collinearity then takes it before any other.
    order = sorted((at for at in range(len(labels)) if at not in dropped), key=stated.__contains__)
    column_of_level = np.full(len(labels), -1, np.int32)
    column_of_level[order] = np.arange(len(order))
    return Encoding(code, tuple(map(piece, order)), column_of_level, left_out=tuple(map(piece, dropped)))


def encoding_of(code: str, typed: str, variable: str, value: Value, is_reduced: bool) -> Encoding:
    if isinstance(value, Categories):
        return _of_levels(code, typed, variable, value.levels, is_reduced)
    if isinstance(value, Basis):
        keys = tuple(value.columns)[int(is_reduced) :]
        return Encoding(code, tuple(TermPiece(f"{typed}[{key}]", f"{typed}[{key}]") for key in keys), keys=keys)
    return Encoding(code, (TermPiece(typed, typed),))


@dataclass(frozen=True, eq=False)
class Block:
    """The columns of one product. The first factor's levels change fastest, except in `i()`."""

    encodings: tuple[Encoding, ...]
    is_indicator: bool = False
    skips_first: bool = False

    @property
    def _slowest_first(self) -> tuple[Encoding, ...]:
        return self.encodings if self.is_indicator else self.encodings[::-1]

    @cached_property
    def width(self) -> int:
        return math.prod(len(encoding.pieces) for encoding in self.encodings) - self.skips_first

    @cached_property
    def pieces(self) -> list[tuple[TermPiece, ...]]:
        """For each column, the factors that it is the product of."""
        columns = list(product(*(encoding.pieces for encoding in self._slowest_first)))[int(self.skips_first) :]
        return columns if self.is_indicator else [pieces[::-1] for pieces in columns]

    @cached_property
    def places(self) -> list[int]:
        places = [0]
        for encoding in self._slowest_first:
            places = [slower * len(encoding.pieces) + own for slower in places for own in encoding.places]
        return [place - self.skips_first for place in places[int(self.skips_first) :]]

    @cached_property
    def names(self) -> list[str]:
        return [":".join(piece.name for piece in pieces) for pieces in self.pieces]

    def parts(self, values: Mapping[str, Value]) -> Sequence[Part]:
        if len(self.encodings) == 1 and isinstance(column_itself := values[self.encodings[0].code], np.ndarray):
            return [column_itself]
        dummies = [encoding for encoding in self._slowest_first if encoding.column_of_level is not None]
        others = [encoding.dense(values[encoding.code]) for encoding in self._slowest_first if encoding not in dummies]
        if not dummies or any(len(columns) != 1 for columns in others):
            every = [encoding.dense(values[encoding.code]) for encoding in self._slowest_first]
            return [math.prod(rest, start=first) for first, *rest in product(*every)][int(self.skips_first) :]
        column: Any = None
        for encoding in dummies:
            value = values[encoding.code]
            assert isinstance(value, Categories) and encoding.column_of_level is not None
            own = encoding.column_of_level[value.codes]
            column = (
                own
                if column is None
                else np.where((column < 0) | (own < 0), -1, column * np.int32(len(encoding.pieces)) + own)
            )
        column = np.maximum(column - 1, -1) if self.skips_first else column
        scale = np.ascontiguousarray(math.prod(columns[0] for columns in others)) if others else None
        return [Dummies(column, self.width, scale)]


@lru_cache(maxsize=4096)
def numeric_block(code: str, name: str) -> Block:
    """That of one column of numbers. It is the same in any data, and fits in a loop ask for it again and again."""
    return Block((Encoding(code, (TermPiece(name, name),)),))
