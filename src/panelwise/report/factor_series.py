"""Which of a model's terms are the levels of a factor."""

from collections.abc import Collection, Mapping

from panelwise.design.coding import Coding
from panelwise.design.term_blocks import TermPiece
from panelwise.estimate.ols import ZERO
from panelwise.report.reportable import FactorPoint, FactorSeries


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
        for name, pieces in zip(block.names, block.pieces, strict=True):
            multiplier = pieces[:position] + pieces[position + 1 :]
            points = by_multiplier.setdefault(multiplier, [FactorPoint(piece, None) for piece in encoding.left_out])
            if name in terms or omitted.get(name) not in (ZERO, None):
                points.append(FactorPoint(pieces[position], name if name in terms else None))
        levels = coding.levels[encoding.code]
        for multiplier, points in by_multiplier.items():
            points.sort(key=lambda point: levels.labels.get_loc(point.piece.level))
            series = FactorSeries(encoding.pieces[0].variable, multiplier, points, levels.places)
            (others if levels.prefix is None else indicators).append(series)
    return indicators or others
