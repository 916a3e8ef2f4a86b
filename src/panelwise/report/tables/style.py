"""How a table is to look."""

from collections.abc import Iterable, Sequence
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


@dataclass(frozen=True)
class Style:
    digits: int | None
    significant: int
    stars: Sequence[float]
    """From the largest."""
    brackets: str
    level: float
    stats: Sequence[str] | None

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

    def format_of(self, pairs: Iterable[tuple[float, float]]) -> str:
        """For one row's estimates, each with its error."""
        return number_format(pairs, self.significant) if self.digits is None else f",.{self.digits}f"
