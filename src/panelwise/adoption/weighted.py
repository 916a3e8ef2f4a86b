"""Doubly robust and inverse-probability-weighted cells (Sant'Anna and Zhao 2020; Abadie 2005), as in R's did.

In a cell, fit a logit of being in the cohort on x, and let o be a comparison unit's odds. With m = Σw and r = Σwx over
the cohort, s = Σwox over the comparison units, κ = m/Σwo and G as in `group_time`,

    m ATT(g, t) = Σ wΔ over the cohort - Σ w(κo + x'β)Δ over the comparison units,

where β = G⁺(r - κs) if the estimate is doubly robust, and zero under weighting alone. The columns of Z are those of
`unit_changes` with f = (x, ox), and so the slopes of `group_time` become (β, κe₀), with e₀ = (1, 0, ...).

A change δ of the logit's coefficients multiplies the odds by about 1 + x'δ, which those columns can express. That gives
the analytic scores exactly, and a jackknife by one Newton step. `refitted` has the exact one.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from panelwise.absorb.dense import NULL_EIGENVALUE, inverses_of_parts
from panelwise.adoption.adoption_panel import AdoptionPanel, Aggregation
from panelwise.adoption.estimator import BATCH_NUMBERS
from panelwise.adoption.group_time import GroupTime, by_cell, inverse_roots
from panelwise.adoption.logit import NO_OVERLAP, fit_logits
from panelwise.adoption.unit_changes import TRIMMED_ODDS, CellMoments, UnitChanges
from panelwise.runtime.jit import Array
from panelwise.runtime.seeds import batches
from panelwise.runtime.threads import each


class Overlap(NamedTuple):
    """By cell that has both a cohort and comparison units."""

    cohort: Array
    period: Array
    highest: Array
    """The largest propensity score of the unweighted logit."""
    trimmed: Array
    """How many comparison units get no weight."""
    fails: Array


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


class Weighted(GroupTime):
    def __init__(
        self,
        panel: AdoptionPanel,
        aggregation: Aggregation,
        anticipation: int,
        is_analytic: bool,
        uses_later: bool,
        is_doubly_robust: bool,
        known: dict[tuple[int, int], Array],
    ) -> None:
        """`known` keeps each cell's logit, by cohort and period, for all aggregations of this panel."""
        self.is_doubly_robust, self._known = is_doubly_robust, known
        super().__init__(panel, aggregation, anticipation, is_analytic, uses_later)

    def _fit(self, changes: UnitChanges, cells: Array) -> Array:
        """By cell: the logit's coefficients, and then `highest` and `trimmed`."""
        x, weights, in_cohort, _ = changes.rows(cells)
        is_weighted = ((weights != weights.max(axis=1, keepdims=True)) & (weights > 0)).any()
        found = fit_logits(x, in_cohort, np.stack([weights, weights > 0][: 1 + is_weighted], axis=1))
        is_trimmed = (weights > 0) & ~in_cohort & (_times(x, found.coefficients[:, 0]) >= np.log(TRIMMED_ODDS))
        return np.column_stack([found.coefficients[:, 0], found.highest[:, -1], is_trimmed.sum(axis=1)])

    def _prepared(self, changes: UnitChanges, cohorts: Array) -> tuple[UnitChanges, CellMoments, Array]:
        names = list(zip(cohorts.tolist(), changes.ends[0].tolist(), strict=True))
        new = np.array([at for at, name in enumerate(names) if name not in self._known], int)
        runs = [new[run] for run in batches(len(new), BATCH_NUMBERS // (8 * len(self.panel.first)))]
        for run, found in zip(runs, each(lambda run: self._fit(changes, run), runs), strict=True):
            self._known |= {names[at]: one for at, one in zip(run.tolist(), found, strict=True)}
        fits = np.array([self._known[name] for name in names]).reshape(len(names), changes.n_x + 2)
        changes, (highest, trimmed) = changes.with_logits(fits[:, :-2].copy()), fits[:, -2:].T
        totals = changes.totals()
        is_usable = (highest < NO_OVERLAP) & (totals.grams[:, changes.n_x, 0] > 0)
        self.overlap = Overlap(
            *(part[np.isfinite(highest)] for part in (cohorts, changes.ends[0], highest, trimmed, ~is_usable))
        )
        return changes, totals, is_usable

    @cached_property
    def highest(self) -> Array:
        """As in `Overlap`, for the cells that are kept."""
        return np.array(
            [
                self._known[name][-2]
                for name in zip(self.cohort_of_cell.tolist(), self.changes.ends[0].tolist(), strict=True)
            ]
        )

    @cached_property
    def _parts(self) -> tuple[Array, Array, Array]:
        """By cell: Σwoxx', whose first row is s; κ; and β."""
        of_odds = self._totals.grams[:, self.changes.n_x :]
        kappa = self.mass / of_odds[:, 0, 0]
        beta = _times(self._inverses, self._totals.cohort_x - kappa[:, None] * of_odds[:, 0])
        return of_odds, kappa, beta * self.is_doubly_robust

    @cached_property
    def _slopes(self) -> Array:
        _, kappa, beta = self._parts
        return np.hstack([beta, kappa[:, None] * np.eye(self.changes.n_x)[0]])

    @cached_property
    def _logit_roots(self) -> Array:
        """R with RR' = H⁺, where H is the logit's information."""
        return inverse_roots(self._totals.information, self._totals.cohort_x)[0]

    def _slope_derivatives(self, own: CellMoments) -> Array:
        """In the logarithm of a cluster's weight, every sum moves by the cluster's own part, and the logit by H⁺ times
        its gradient.
        """
        n_x, (of_odds, kappa, beta) = self.changes.n_x, self._parts
        d_logit = by_cell(own.gradient, self._logit_roots @ self._logit_roots.mT)
        d_s = own.grams[:, :, n_x] + by_cell(d_logit, of_odds)
        d_kappa = ((own.cohort_x[..., 0] - kappa * d_s[..., 0]) / of_odds[:, 0, 0])[..., None]
        d_gap = own.cohort_x - d_kappa * of_odds[:, 0] - kappa[:, None] * d_s
        d_beta = by_cell(d_gap - _times(own.grams[..., :n_x, :], beta), self._inverses) * self.is_doubly_robust
        return np.concatenate([d_beta, d_kappa * np.eye(n_x)[0] + kappa[:, None] * d_logit], axis=2)

    def _slopes_without(self, own: CellMoments) -> tuple[Array, Array]:
        """One Newton step from the whole sample's logit: δ = -(H - H_h)⁺ times the cluster's gradient."""
        n_x, roots, of_odds = self.changes.n_x, self._logit_roots, self._parts[0]
        inverses, _ = inverses_of_parts(np.eye(n_x) - by_cell(by_cell(own.information, roots).mT, roots))
        tilt = -by_cell(_times(inverses, by_cell(own.gradient, roots)), roots.mT)
        odds_left, r_left = of_odds - own.grams[..., n_x:, :], self._totals.cohort_x - own.cohort_x
        has_odds = odds_left[..., 0, 0] > NULL_EIGENVALUE * of_odds[:, 0, 0]
        total = np.where(has_odds, odds_left[..., 0, 0], np.inf)
        # κ undoes any common factor of the odds, so the tilt is taken about its mean, where it is most nearly linear.
        tilt[..., 0] += 1 - (odds_left[..., 0, :] * tilt).sum(axis=2) / total
        on_odds = tilt * (r_left[..., 0] / total)[..., None]
        beta, _ = self._solved_without(own, r_left - _times(odds_left, on_odds))
        return np.concatenate([beta * self.is_doubly_robust, on_odds], axis=2), has_odds & self._solved_without(
            own, r_left
        )[1]
