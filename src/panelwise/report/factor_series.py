"""Which of a model's terms are the levels of a factor."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from panelwise.design.coding import Coding
from panelwise.design.term_blocks import Block, TermPiece
from panelwise.estimate.ols import ZERO
from panelwise.report.reportable import FactorPoint, FactorSeries

EVENT = "event"
"""The variable of a staggered design's event study."""
FAR = 10
"""A level so many usual gaps away from all the others is a code, such as -1000 for never."""


def is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def without_codes(factor: FactorSeries) -> FactorSeries:
    """A code that is left out, such as that of the never treated, is no period."""
    numbers: list[Any] = [factor.places.get(point.piece.level, point.piece.level) for point in factor.points]
    estimated = [number for number, point in zip(numbers, factor.points, strict=True) if point.term]
    if not all(map(is_number, numbers)) or not estimated:
        return factor
    reach = FAR * (np.median(np.diff(np.unique(estimated))) if len(set(estimated)) > 1 else max(abs(estimated[0]), 1))

    def is_near(level: object) -> bool:
        number: Any = factor.places.get(level, level)
        return not is_number(number) or bool(min(estimated) - reach <= number <= max(estimated) + reach)

    points = [point for point in factor.points if is_near(point.piece.level)]
    return factor._replace(points=points, unidentified=[piece for piece in factor.unidentified if is_near(piece.level)])


def counts_events(factor: FactorSeries) -> bool:
    numbers: list[Any] = [factor.places.get(point.piece.level, point.piece.level) for point in factor.points]
    return factor.variable == EVENT or (all(map(is_number, numbers)) and min(numbers) < 0 <= max(numbers))


def _last(names: Collection[str], block: Block, position: int, multiplier: tuple[TermPiece, ...]) -> str:
    """Where no reference is stated, the others are read against the last level that had to be omitted."""
    own = zip(block.names, block.pieces, strict=True)
    return [name for name, pieces in own if name in names and pieces[:position] + pieces[position + 1 :] == multiplier][
        -1
    ]


def merged_levels(runs: Iterable[Sequence[FactorPoint]], bins: Mapping[object, float]) -> list[Any]:
    """Numbers and dates are sorted. Any other level goes behind the one that it follows in its own model."""
    levels: list[Any] = []
    for points in runs:
        at = 0
        for level in (point.piece.level for point in points):
            if level not in levels:
                levels.insert(at, level)
            at = levels.index(level) + 1
    are_numbers = all(isinstance(bins.get(level, level), Real) for level in levels)
    if are_numbers or all(isinstance(level, pd.Timestamp | pd.Period) for level in levels):
        levels.sort(key=lambda level: bins.get(level, level))
    return levels


def factor_series(coding: Coding, terms: Collection[str], omitted: Mapping[str, str]) -> list[FactorSeries]:
    """Each `i()` or, where there is none, each other factor."""
    indicators: list[FactorSeries] = []
    others: list[FactorSeries] = []
    for block in coding.blocks:
        position = next((at for at, one in enumerate(block.encodings) if one.column_of_level is not None), None)
        if position is None or not set(block.names) & set(terms):
            continue
        encoding = block.encodings[position]
        by_multiplier: dict[tuple[TermPiece, ...], list[FactorPoint]] = {}
        unidentified: dict[tuple[TermPiece, ...], list[TermPiece]] = {}
        has_reference = bool(encoding.left_out) or any(piece.is_reference for piece in encoding.pieces)
        absorbed = [name for name in block.names if omitted.get(name) not in (ZERO, None)]
        for name, pieces in zip(block.names, block.pieces, strict=True):
            multiplier = pieces[:position] + pieces[position + 1 :]
            points = by_multiplier.setdefault(multiplier, [FactorPoint(piece, None) for piece in encoding.left_out])
            if name in terms:
                points.append(FactorPoint(pieces[position], name))
            elif name in absorbed and (
                pieces[position].is_reference
                or (not has_reference and name == _last(absorbed, block, position, multiplier))
            ):
                points.append(FactorPoint(pieces[position], None))
            elif name in absorbed:
                unidentified.setdefault(multiplier, []).append(pieces[position])
        levels = coding.levels[encoding.code]
        for multiplier, points in by_multiplier.items():
            points.sort(key=lambda point: levels.labels.get_loc(point.piece.level))
            series = FactorSeries(
                encoding.pieces[0].variable, multiplier, points, levels.places, unidentified.get(multiplier, ())
            )
            (others if levels.prefix is None else indicators).append(series)
    return indicators or others
