"""The group-time estimator of Callaway and Sant'Anna (2021), with regression adjustment.

A cell is one cohort g in one period t, against its base period b. Let Δ = y_t - y_b, and let x have a one and the
controls. With r = Σ wx over the cohort, and G = Σ wxx' over the comparison units,

    ATT(g, t) = (Σ wΔ over the cohort - r'G⁺ Σ wxΔ over the comparison units)/(Σ w over the cohort).

In the notation of `estimator`, Z has for each cell a column for the cohort's changes, and one for each of the
comparison units' x. A term has φ = α(1, -G⁺r) in each of its cells, and without cluster h,

    φ_h = α_h (1, -(G - G_h)⁺(r - r_h)).
"""

from functools import cached_property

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


def _cells(panel: AdoptionPanel, keys: Array, anticipation: int, uses_later: bool) -> tuple[UnitChanges, Array, Array]:
    """The cells that have a term and a base period, with each one's key and cohort. `keys` is cohorts × periods."""
    bases = panel.base_periods(anticipation)
    is_cell = np.isfinite(keys) & (bases[:, None] >= 0) & (np.arange(len(panel.steps)) != bases[:, None])
    cohort, period = np.nonzero(is_cell)
    ends, first = np.array([period, bases[cohort]]), panel.cohorts[:, None]
    # From here on, cohorts × cells.
    is_untreated = (first > panel.steps[ends.max(axis=0)] + anticipation) & (uses_later | np.isinf(first))
    roles = np.where(first == panel.cohorts[cohort], IN_COHORT, np.where(is_untreated, COMPARED, NO_PART))
    return UnitChanges(panel, roles, ends), keys[is_cell], cohort


def inverse_roots(grams: Array, cohort_x: Array) -> tuple[Array, Array]:
    """For a stack: R with RR' = G⁺, and whether the comparison units can predict the cohort's mean change."""
    # The controls are standardised, so one whose squares are slight beside the weights is zero in this cell.
    spectrum = Spectrum.scaled(grams, np.maximum(grams.diagonal(0, -2, -1), NULL_EIGENVALUE * grams[..., :1, 0]))
    along = np.abs(cohort_x[..., None, :] @ spectrum.vectors)[..., 0, :]
    is_spanned = (along * spectrum.is_null).max(axis=-1, initial=0) <= _OUTSIDE_SPAN * along.max(axis=-1, initial=0)
    return spectrum.inverse_root, is_spanned & (cohort_x[..., 0] > 0) & (grams[..., 0, 0] > 0)


def by_cell(vectors: Array, matrices: Array) -> Array:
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
        changes, keys, cohorts = _cells(panel, aggregation.keys(panel), anticipation, uses_later)
        changes, totals, is_usable = self._prepared(changes, cohorts)
        roots, is_spanned = inverse_roots(totals.grams[:, : changes.n_x], totals.cohort_x)
        kept = is_spanned & is_usable
        self.changes, self._roots, self.cohort_of_cell = changes.of_cells(kept), roots[kept], cohorts[kept]
        self._totals = CellMoments(*(part[kept] for part in totals))
        self._inverses = self._roots @ self._roots.mT
        self.mass = self._totals.cohort_x[:, 0]
        self.keys, self.term_of_cell = np.unique(keys[kept], return_inverse=True)

    def _prepared(self, changes: UnitChanges, cohorts: Array) -> tuple[UnitChanges, CellMoments, Array | bool]:
        """With their totals, and which cells can be used as far as the adjustment goes."""
        return changes, changes.totals(), True

    @cached_property
    def _slopes(self) -> Array:
        """G⁺r."""
        return (self._inverses @ self._totals.cohort_x[..., None])[..., 0]

    def rows_used(self) -> Array:
        return self.changes.rows_used()[self.panel.unit, self.panel.period]

    def _outcome_sums(self, combinations: Combinations) -> Array:
        """Z'y, as combinations × columns × outcomes."""
        sums = self._totals.outcome_sums
        return sums[combinations.cells].reshape(len(combinations.cells), -1, sums.shape[2])

    def estimates(self, combinations: Combinations) -> tuple[Array, Array]:
        phi = _phi(self._alpha(combinations), self._slopes[combinations.cells])
        return phi, (phi[:, None] @ self._outcome_sums(combinations))[:, 0]

    def runs(self, combinations: Combinations) -> list[slice]:
        width, n_clusters = self.changes.n_features + 1, self.panel.n_clusters
        numbers_each = max(combinations.cells.size, len(self.mass) * width // 2) * width
        # Few clusters of many units are cut too, so that the threads can share them.
        work_each = combinations.cells.size * len(self.panel.first) // n_clusters
        return batches(n_clusters, BATCH_NUMBERS // max(numbers_each, work_each // 2))

    def _slopes_without(self, own: CellMoments) -> tuple[Array, Array]:
        """For each cluster and cell, with whether the other clusters identify them."""
        return self._solved_without(own, self._totals.cohort_x - own.cohort_x)

    def _solved_without(self, own: CellMoments, r_left: Array) -> tuple[Array, Array]:
        """(G - G_h)⁺ times these, and whether they lie in its span."""
        n_x = self.changes.n_x
        if n_x == 1:
            weight_left = self._totals.grams[..., 0] - own.grams[..., 0]
            is_identified = weight_left > NULL_EIGENVALUE * self._totals.grams[..., 0]
            return r_left / np.where(is_identified, weight_left, np.inf), is_identified[..., 0]
        # In the coordinates of R, the whole cross-product is I.
        inverses, null_vectors = inverses_of_parts(
            np.eye(n_x) - by_cell(by_cell(own.grams[..., :n_x, :], self._roots).mT, self._roots)
        )
        r_left = by_cell(r_left, self._roots)[..., None, :]
        is_identified = ((r_left @ null_vectors) ** 2).sum(axis=(2, 3)) <= NULL_EIGENVALUE * (r_left**2).sum(
            axis=(2, 3)
        )
        return by_cell((r_left @ inverses)[..., 0, :], self._roots.mT), is_identified

    def _slope_derivatives(self, own: CellMoments) -> Array:
        """That of G⁺r in the logarithm of each cluster's weight: G⁺(r_h - G_h G⁺r)."""
        return by_cell(own.cohort_x - (own.grams @ self._slopes[..., None])[..., 0], self._inverses)

    def batch(self, combinations: Combinations, run: slice) -> ClusterBatch:
        own, cells, alpha = self.changes.by_cluster(run), combinations.cells, self._alpha(combinations)
        own_mass = own.cohort_x[..., 0]

        def by_combination(values: Array) -> Array:
            """From clusters × cells to combinations × clusters × their cells."""
            return values.take(cells, axis=1).swapaxes(0, 1)

        phi = phi_without = np.repeat(_phi(alpha, self._slopes[cells])[:, None], len(own_mass), axis=1)
        gram_phi = gram_phi_without = self.changes.times_gram(run, cells, phi)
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
            gram_phi_without = self.changes.times_gram(run, cells, phi_without)
        # B_h'y = δ_h'Z'y + φ_h'Z_h'y.
        own_sums = by_combination(own.outcome_sums).reshape(*phi.shape, -1)
        scores = delta @ self._outcome_sums(combinations) + np.einsum("mgp,mgpo->mgo", phi_without, own_sums)
        is_treated = ((by_combination(own_mass) > 0) & (alpha[:, None] != 0)).any(axis=2)
        return ClusterBatch(delta, phi_without, gram_phi_without, gram_phi, scores, is_unidentified, is_treated)

    def gram(self, combinations: Combinations, noise: Array) -> GramProduct:
        if combinations.have_same_cells:
            shared = self.changes.gram(combinations.cells[:1], np.ones_like(combinations.cells[:1], bool), noise)
            return lambda vectors, which=slice(None): (vectors.reshape(-1, vectors.shape[2]) @ shared).reshape(
                vectors.shape
            )
        blocks = self.changes.gram(combinations.cells, combinations.weights != 0, noise)

        def multiply(vectors: Array, which: slice = slice(None)) -> Array:
            side_by_side, (first, last, _) = vectors.swapaxes(0, 1), which.indices(len(combinations.cells))
            own = slice(first * vectors.shape[2], last * vectors.shape[2])
            block = blocks if len(vectors) == len(combinations.cells) else blocks[own, own]
            return (side_by_side.reshape(len(side_by_side), -1) @ block).reshape(side_by_side.shape).swapaxes(0, 1)

        return multiply
