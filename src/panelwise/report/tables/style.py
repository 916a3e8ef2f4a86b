"""How a table is to look."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from panelwise.advice import argument
from panelwise.cautions import check_level
from panelwise.errors import PanelwiseError, one_of
from panelwise.report.selection import Patterns
from panelwise.report.tables.sheet import number_format

STATISTICS = {
    "estimator": "Estimator",
    "se_type": "Standard errors",
    "N": "Observations",
    "n_clusters": "Clusters",
    "n_periods": "Periods",
    "outcome_mean": "Mean of outcome",
    "first_stage_f": "First-stage F",
    "effective_f": "Effective F",
    "kleibergen_paap_f": "Kleibergen-Paap F",
    "j_pvalue": "Overidentification, p",
    "r2": "R²",
    "r2_adj": "Adjusted R²",
    "r2_within": "Within R²",
    "rmse": "RMSE",
}
BRACKETS = {"se": "Standard errors", "t": "t statistics", "p": "p-values", "ci": "Confidence intervals", "none": ""}
_ALIKE = 5
"""Figures within this factor are read against each other, so they share their decimals, at the cost of one digit."""


@dataclass(frozen=True)
class Style:
    digits: int | None
    significant: int
    stars: Sequence[float]
    """From the largest."""
    brackets: str
    level: float
    stats: Sequence[str] | None
    shows_cautions: bool = True

    @classmethod
    def checked(
        cls, digits: int | None, significant: int, stars: Any, brackets: str | None, level: float, stats: Patterns
    ) -> "Style":
        check_level(level)
        if not all(isinstance(count, Integral) and 0 <= count <= 15 for count in (digits or 0, significant)):
            raise PanelwiseError(
                f"digits and significant are whole numbers up to 15; got {digits!r} and {significant!r}."
            )
        bounds = (0.1, 0.05, 0.01) if stars is True else [stars] if isinstance(stars, float) else stars or ()
        if not isinstance(bounds, Sequence) or not all(
            isinstance(bound, Real) and 0 < float(bound) < 1 for bound in bounds
        ):
            raise PanelwiseError(
                f"{argument('stars')} lists the levels, such as (0.05, 0.01), or is None; got {stars!r}."
            )
        stats = [stats] if isinstance(stats, str) else stats
        keys = None if stats is None else [one_of("Each of stats", key, STATISTICS) for key in stats]
        kind = one_of(argument("brackets"), brackets or "none", BRACKETS)
        return cls(digits, significant, sorted(bounds, reverse=True), kind, level, keys)

    def formats_of(self, pairs: Sequence[tuple[float, float]]) -> list[str]:
        """For one row's estimates, each with its standard error. Those of about one size have the same decimals."""
        if self.digits is not None:
            return [f",.{self.digits}f"] * len(pairs)
        sizes = [max((abs(value) for value in pair if math.isfinite(value)), default=0) for pair in pairs]
        return [
            number_format(
                (
                    pair
                    for pair, size in zip(pairs, sizes, strict=True)
                    if not own or size * _ALIKE > own > size / _ALIKE
                ),
                self.significant,
            )
            for own in sizes
        ]
