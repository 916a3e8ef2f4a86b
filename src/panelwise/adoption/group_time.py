"""The group-time estimator of Callaway and Sant'Anna (2021), with regression adjustment.

A cell is one cohort g in one period t, against its base period b. Let Δ = y_t - y_b, and let x have a one and the
controls. With r = Σ wx over the cohort, and G = Σ wxx' over the comparison units,

    ATT(g, t) = (Σ wΔ over the cohort - r'G⁺ Σ wxΔ over the comparison units)/(Σ w over the cohort).

In the notation of `estimator`, Z has for each cell a column for the cohort's changes, and one for each of the
comparison units' x. A term has φ = α(1, -G⁺r) in each of its cells, and without cluster h,

    φ_h = α_h (1, -(G - G_h)⁺(r - r_h)).
"""

import numpy as np

from panelwise.absorb.dense import NULL_EIGENVALUE, Spectrum, inverses_of_parts
from panelwise.adoption.adoption_panel import AdoptionPanel, Aggregation
from panelwise.adoption.estimator import BATCH_NUMBERS, ClusterBatch, Combinations, Estimator, GramProduct
from panelwise.adoption.unit_changes import COMPARED, IN_COHORT, NO_PART, CellMoments, UnitChanges
from panelwise.errors import TooLargeError
from panelwise.runtime.jit import Array
from panelwise.runtime.seeds import batches

_MOST_NUMBERS = 4e8
"""In the table of units by periods by variables, which is 3.2 GB."""
_OUTSIDE_SPAN = 1e-6
"""A part of r that is so far outside the span of G is more than rounding, even after a square root."""


def _cells(panel: AdoptionPanel, keys: Array, anticipation: int, uses_later: bool) -> tuple[UnitChanges, Array]:
    """The cells that have a term and a base period, with each one's key. `keys` is cohorts × periods."""
    bases = np.searchsorted(panel.steps, panel.cohorts - anticipation) - 1
    is_cell = np.isfinite(keys) & (bases[:, None] >= 0) & (np.arange(len(panel.steps)) != bases[:, None])
    cohort, period = np.nonzero(is_cell)
    ends, first = np.array([period, bases[cohort]]), panel.cohorts[:, None]
    # From here on, cohorts × cells.
    is_untreated = (first > panel.steps[ends.max(axis=0)] + anticipation) & (uses_later | np.isinf(first))
    roles = np.where(first == panel.cohorts[cohort], IN_COHORT, np.where(is_untreated, COMPARED, NO_PART))
    return UnitChanges(panel, roles, ends), keys[is_cell]


def _inverse_roots(totals: CellMoments) -> tuple[Array, Array]:
    """By cell: R with RR' = G⁺, and whether the comparison units can predict the cohort's mean change."""
    grams = totals.grams
    # The controls are standardised, so one whose squares are slight beside the weights is zero in this cell.
    spectrum = Spectrum.scaled(grams, np.maximum(grams.diagonal(0, 1, 2), NULL_EIGENVALUE * grams[:, :1, 0]))
    along = np.abs(totals.cohort_x[:, None] @ spectrum.vectors)[:, 0]
    is_spanned = (along * spectrum.is_null).max(axis=1, initial=0) <= _OUTSIDE_SPAN * along.max(axis=1, initial=0)
    return spectrum.inverse_root, is_spanned & (totals.cohort_x[:, 0] > 0) & (grams[:, 0, 0] > 0)


def _by_cell(vectors: Array, matrices: Array) -> Array:
    """Clusters × cells × ... × columns, each times its cell's matrix."""
    flat = vectors.swapaxes(0, 1).reshape(len(matrices), -1, vectors.shape[-1])
    return (flat @ matrices).reshape(len(matrices), len(vectors), *vectors.shape[2:]).swapaxes(0, 1)


def _phi(alpha: Array, slopes: Array) -> Array:
    """α(1, -slopes) in each cell, with the cells end to end."""
    phi = np.empty((*alpha.shape, 1 + slopes.shape[-1]))
    phi[..., 0], phi[..., 1:] = alpha, -alpha[..., None] * slopes
    return phi.reshape(*alpha.shape[:-1], -1)


class GroupTime(Estimator):
    def __init__(
        self, panel: AdoptionPanel, aggregation: Aggregation, anticipation: int, is_analytic: bool, uses_later: bool
    ) -> None:
        self.panel, self._is_analytic = panel, is_analytic
        n_units, n_periods = len(panel.first), len(panel.steps)
        if n_units * n_periods * (2 + panel.controls.shape[1]) > _MOST_NUMBERS:
            raise TooLargeError(f"The group-time estimator cannot hold {n_units:,} units by {n_periods:,} periods.")
        changes, keys = _cells(panel, aggregation.keys(panel), anticipation, uses_later)
        totals = changes.totals()
        roots, kept = _inverse_roots(totals)
        self._changes, self._roots = changes.of_cells(kept), roots[kept]
        self._totals = CellMoments(*(part[kept] for part in totals))
        self._inverses = self._roots @ self._roots.mT
        self._slopes = (self._inverses @ self._totals.cohort_x[..., None])[..., 0]
        """G⁺r."""
        self.mass = self._totals.cohort_x[:, 0]
        self.keys, self.term_of_cell = np.unique(keys[kept], return_inverse=True)

    def rows_used(self) -> Array:
        return self._changes.rows_used()[self.panel.unit, self.panel.period]

    def _outcome_sums(self, combinations: Combinations) -> Array:
        """Z'y, as combinations × columns × outcomes."""
        by_cell = self._totals.outcome_sums
        return by_cell[combinations.cells].reshape(len(combinations.cells), -1, by_cell.shape[2])

    def estimates(self, combinations: Combinations) -> tuple[Array, Array]:
        phi = _phi(self._alpha(combinations), self._slopes[combinations.cells])
        return phi, (phi[:, None] @ self._outcome_sums(combinations))[:, 0]

    def runs(self, combinations: Combinations) -> list[slice]:
        width, n_clusters = self._changes.n_x + 1, self.panel.n_clusters
        numbers_each = max(combinations.cells.size, len(self.mass) * width // 2) * width
        # Few clusters of many units are cut too, so that the threads can share them.
        work_each = combinations.cells.size * len(self.panel.first) // n_clusters
        return batches(n_clusters, BATCH_NUMBERS // max(numbers_each, work_each // 2))

    def _slopes_without(self, own: CellMoments) -> tuple[Array, Array]:
        """(G - G_h)⁺(r - r_h) for each cluster and cell, and whether the other clusters identify it."""
        r_left, n_x = self._totals.cohort_x - own.cohort_x, self._changes.n_x
        if n_x == 1:
            weight_left = self._totals.grams[..., 0] - own.grams[..., 0]
            is_identified = weight_left > NULL_EIGENVALUE * self._totals.grams[..., 0]
            return r_left / np.where(is_identified, weight_left, np.inf), is_identified[..., 0]
        # In the coordinates of R, the whole cross-product is I.
        inverses, null_vectors = inverses_of_parts(
            np.eye(n_x) - _by_cell(_by_cell(own.grams, self._roots).mT, self._roots)
        )
        r_left = _by_cell(r_left, self._roots)[..., None, :]
        is_identified = ((r_left @ null_vectors) ** 2).sum(axis=(2, 3)) <= NULL_EIGENVALUE * (r_left**2).sum(
            axis=(2, 3)
        )
        return _by_cell((r_left @ inverses)[..., 0, :], self._roots.mT), is_identified

    def _slope_derivatives(self, own: CellMoments) -> Array:
        """That of G⁺r in the logarithm of each cluster's weight: G⁺(r_h - G_h G⁺r)."""
        return _by_cell(own.cohort_x - (own.grams @ self._slopes[..., None])[..., 0], self._inverses)

    def batch(self, combinations: Combinations, run: slice) -> ClusterBatch:
        own, cells, alpha = self._changes.by_cluster(run), combinations.cells, self._alpha(combinations)
        own_mass = own.cohort_x[..., 0]

        def by_combination(by_cell: Array) -> Array:
            """From clusters × cells to combinations × clusters × their cells."""
            return by_cell.take(cells, axis=1).swapaxes(0, 1)

        phi = phi_without = np.repeat(_phi(alpha, self._slopes[cells])[:, None], len(own_mass), axis=1)
        gram_phi = gram_phi_without = self._changes.times_gram(run, cells, phi)
        if self._is_analytic:
            # α falls with the cluster's part of the term's mass, and the slopes move as their derivative says.
            own_part = by_combination((self._by_term(own_mass) / self._term_mass)[:, self.term_of_cell])
            delta = _phi(-own_part * alpha[:, None], self._slopes[cells][:, None])
            moved = alpha[:, None, :, None] * by_combination(self._slope_derivatives(own))
            delta.reshape(*moved.shape[:3], -1)[..., 1:] -= moved
            is_unidentified = np.zeros(phi.shape[:2], bool)
        else:
            slopes, is_identified = self._slopes_without(own)
            alpha_without, is_unidentified = self._alpha_without(combinations, (self.mass - own_mass) * is_identified)
            phi_without = _phi(alpha_without, by_combination(slopes))
            delta = phi - phi_without
            phi_without[is_unidentified] = delta[is_unidentified] = 0
            gram_phi_without = self._changes.times_gram(run, cells, phi_without)
        # B_h'y = δ_h'Z'y + φ_h'Z_h'y.
        own_sums = by_combination(own.outcome_sums).reshape(*phi.shape, -1)
        scores = delta @ self._outcome_sums(combinations) + np.einsum("mgp,mgpo->mgo", phi_without, own_sums)
        is_treated = ((by_combination(own_mass) > 0) & (alpha[:, None] != 0)).any(axis=2)
        return ClusterBatch(delta, phi_without, gram_phi_without, gram_phi, scores, is_unidentified, is_treated)

    def gram(self, combinations: Combinations, noise: Array) -> GramProduct:
        if combinations.have_same_cells:
            shared = self._changes.gram(combinations.cells[:1], np.ones_like(combinations.cells[:1], bool), noise)
            return lambda vectors: (vectors.reshape(-1, vectors.shape[2]) @ shared).reshape(vectors.shape)
        blocks = self._changes.gram(combinations.cells, combinations.weights != 0, noise)

        def multiply(vectors: Array) -> Array:
            side_by_side = vectors.swapaxes(0, 1)
            return (side_by_side.reshape(len(side_by_side), -1) @ blocks).reshape(side_by_side.shape).swapaxes(0, 1)

        return multiply
