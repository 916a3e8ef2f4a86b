"""Inference by sector, for a regressor or an instrument z = Sg (Adão, Kolesár and Morales 2019).

The controls and the fixed effects are partialled out of z and x, and D = z'x. The estimate's error is z'e/D. With
z = Sĝ that is a sum over the sectors, of the entries ĝ_k S_k'e of R(e), and those are independent if the shocks are.
Where the shocks are known, g less its mean takes the place of ĝ (Borusyak, Hull and Jaravel 2022).

All rows are multiplied by the root of their weight.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from panelwise.advice import argument
from panelwise.cautions import Caution, Doubt, Severity
from panelwise.errors import PanelwiseError
from panelwise.estimate.in_memory import MemoryRegression
from panelwise.inference.instruments.anderson_rubin import Intervals
from panelwise.inference.linear.units import effective_count
from panelwise.inference.shocks.shares import Shares
from panelwise.runtime.jit import Array

_UNEXPLAINED = 1e-3
"""A part of z's variance. Shares that were rounded to three decimals leave less."""
_UNEVEN = 1e-5
"""Of the squares of the shares' sum. Sums of rounded shares, between 0.995 and 1.005, vary less."""


class SectorScores(NamedTuple):
    """By cluster of sectors. The statistic for the null β is (b - β)/‖of_residuals + (b - β) of_regressor‖."""

    of_residuals: Array
    """R(e)/D."""
    of_regressor: Array
    """R(x)/D."""
    exposure: Array
    """s = Σ wS."""
    cautions: list[Caution]

    @property
    def effective_shocks(self) -> float:
        return effective_count(self.exposure)

    def null_imposed_set(self, estimate: float, critical: float) -> Intervals:
        """With d = b - β, the test accepts where a d² - 2h d - c ≤ 0."""
        a = 1 / critical**2 - self.of_regressor @ self.of_regressor
        h, c = self.of_residuals @ self.of_regressor, self.of_residuals @ self.of_residuals
        if (discriminant := h**2 + a * c) <= 0 and a <= 0:
            return [(-np.inf, np.inf)]
        low, high = sorted(float(estimate - (h + sign * np.sqrt(discriminant)) / a) for sign in (1, -1))
        return [(low, high)] if a > 0 else [(-np.inf, low), (high, np.inf)]


def _shift_share_column(regression: MemoryRegression, term: int) -> int:
    """Which of the model's columns is z."""
    if (stages := regression.stages) is None:
        return int(regression.ols.kept[term])
    if len(stages.instruments) > 1 or regression.ols.kept[term] not in stages.endogenous:
        raise PanelwiseError(
            "With instruments, shift-share standard errors are those of one endogenous term, with one instrument."
        )
    return int(stages.instruments[0])


def _unexplained(column: Array, others: Array, roots: Array) -> tuple[float, Array]:
    """The part of the column's variance that a constant and these others leave, and its slopes on them."""
    both = np.column_stack([column, others])
    both -= np.outer(roots, roots @ both / (roots @ roots))
    lengths = np.linalg.norm(np.column_stack([column, others]), axis=0).clip(1e-300)
    slopes = np.linalg.lstsq(both[:, 1:] / lengths[1:], both[:, 0], rcond=1e-9)[0] / lengths[1:]
    return float(((both[:, 0] - both[:, 1:] @ slopes) ** 2).sum() / (both[:, 0] ** 2).sum()), slopes


def _not_spanned(name: str, part: float, by: str, severity: Severity) -> list[Caution]:
    fact = (
        f"{name} is not spanned by {by}: {part:.1%} of its variance is left. These standard errors assume that it is "
        "a sum of shares times shocks."
    )
    return [Caution(Doubt.MODEL, fact, "Check the sectors, and the order of the rows.", severity=severity)] * (
        part > _UNEXPLAINED
    )


def sector_scores(regression: MemoryRegression, term: int, shares: Shares, shocks: Any, clusters: Any) -> SectorScores:
    column, S, columns = _shift_share_column(regression, term), shares.matrix, np.eye(len(regression.gram))
    q, residuals, name = regression.values[:, :-1], regression.values[:, -1], regression.terms.names[column]
    roots = np.ones(len(q)) if regression.weights is None else np.sqrt(regression.weights)
    a = q @ regression.ols.transform[term]  # This is z/D.

    def less_controls(values: Array) -> Array:
        return values - q @ (q.T @ values) + a * (a @ values) / (a @ a)

    x = less_controls(regression.partialled(columns[regression.ols.kept[term]]))
    whole, sums, exposure = regression.in_full(columns[column]) * roots, S.sum(axis=1), S.T @ roots
    if shocks is None:
        over_d, *on_shares = shares.slopes(np.column_stack([a, whole, roots])).T
        left = whole - S @ on_shares[0], roots - S @ on_shares[1]  # A constant may have been added to z.
        shift = left[0] @ left[1] / max(left[1] @ left[1], _UNEVEN * roots @ roots)
        part = ((left[0] - shift * left[1]) ** 2).sum() / (
            (whole - roots * (roots @ whole) / (roots @ roots)) ** 2
        ).sum()
        cautions = _not_spanned(name, float(part), "the shares", Severity.WARNING)
    else:
        g = pd.to_numeric(shares.by_sector(shocks, "shocks"), errors="coerce").to_numpy(float)
        if not np.isfinite(g).all() or not np.ptp(g):
            raise PanelwiseError(f"The {argument('shocks')} must be finite numbers that differ among the sectors.")
        g = g - exposure @ g / exposure.sum()
        part, (scale, _) = _unexplained(whole, np.column_stack([S @ g, sums]), roots)  # z may be in other units.
        cautions = _not_spanned(name, part, "the shares times these shocks", Severity.VOID)
        over_d = scale * g * (a @ a) / (a @ regression.partialled(columns[column]))
    uncontrolled = np.array(sums)[:, None]
    if regression.absorber is not None:
        regression.absorber.residualise(uncontrolled)
    if (less_controls(uncontrolled[:, 0]) ** 2).sum() > _UNEVEN * sums @ sums:
        fact = (
            "The sum of the shares varies, and is not controlled for. Unless the shocks have a mean of zero, the "
            "estimate is biased, and these standard errors do not hold."
        )
        cautions.append(Caution(Doubt.BIAS, fact, "Add that sum to the controls."))
    codes = (
        np.arange(len(exposure)) if clusters is None else pd.factorize(shares.by_sector(clusters, "sector_clusters"))[0]
    )
    parts = (over_d * (S.T @ residuals), over_d * (S.T @ x), exposure)
    of_residuals, of_regressor, exposure = (np.bincount(codes, part) for part in parts)
    if np.count_nonzero(exposure) < 2:
        raise PanelwiseError("Shift-share standard errors need at least two sectors, or clusters of sectors.")
    return SectorScores(of_residuals, of_regressor, exposure, cautions)
