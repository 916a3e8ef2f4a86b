"""The group-time estimator with regression adjustment (Callaway and Sant'Anna 2021).

An atom is a cell: one cohort in one period t, against its base period b. Z has, for each cell, a column for the
cohort's changes y_t - y_b, and columns for the comparison units' constant and controls x. With r = Σ wx over the cohort
and G = Σ wxx' over the comparison units, a term has φ = α(1, -G⁺r) in each of its cells.
"""

import numpy as np

from panelwise.absorb.dense import eigenpairs
from panelwise.adoption.adoption_panel import AdoptionPanel, Aggregation
from panelwise.adoption.estimator import BATCH_CELLS, ROUNDING, ClusterBatch, ColumnSupport, Estimator, solved_without
from panelwise.adoption.unit_changes import COMPARED, IN_COHORT, NO_PART, CellMoments, UnitChanges
from panelwise.errors import TooLargeError
from panelwise.runtime.jit import Array
from panelwise.runtime.seeds import batches

_MOST_CELLS = 2e8
_MOST_COLUMNS = 6_000


def _cells(panel: AdoptionPanel, keys: Array, anticipation: int, uses_later: bool) -> tuple[UnitChanges, Array]:
    """The cells that have a term and a base period, with each one's key."""
    bases = np.searchsorted(panel.steps, panel.cohorts - anticipation) - 1
    is_cell = np.isfinite(keys) & (bases[:, None] >= 0) & (np.arange(len(panel.steps)) != bases[:, None])
    cohort, period = np.nonzero(is_cell)
    ends, first = np.array([period, bases[cohort]]), panel.cohorts[:, None]
    is_untreated = (first > panel.steps[ends.max(axis=0)] + anticipation) & (uses_later | np.isinf(first))
    roles = np.where(first == panel.cohorts[cohort], IN_COHORT, np.where(is_untreated, COMPARED, NO_PART))
    return UnitChanges(panel, roles, ends), keys[is_cell]


def _inverse_roots(totals: CellMoments) -> tuple[Array, Array]:
    """By cell: R with RR' = G⁺, and whether the comparison units can predict the cohort's mean change."""
    grams = totals.grams
    scale = 1 / np.sqrt(np.maximum(grams.diagonal(0, 1, 2), ROUNDING * grams[:, :1, 0]) + 1e-300)[..., None]
    values, vectors = eigenpairs(grams * scale * scale.mT)
    along, is_null = np.abs(totals.needed[:, None] @ (scale * vectors))[:, 0], values < ROUNDING
    is_spanned = (along * is_null).max(axis=1, initial=0) <= 1e-6 * along.max(axis=1, initial=0)
    is_identified = is_spanned & (totals.needed[:, 0] > 0) & (grams[:, 0, 0] > 0)
    return scale * vectors / np.sqrt(np.where(is_null, np.inf, values))[:, None], is_identified


def _by_cell(vectors: Array, matrices: Array) -> Array:
    """Clusters × cells × ... × columns, each times its cell's matrix."""
    flat = vectors.swapaxes(0, 1).reshape(len(matrices), -1, vectors.shape[-1])
    return (flat @ matrices).reshape(len(matrices), len(vectors), *vectors.shape[2:]).swapaxes(0, 1)


def _phi(alpha: Array, slopes: Array) -> Array:
    return np.concatenate([alpha[..., None], -alpha[..., None] * slopes], axis=-1)


class GroupTime(Estimator):
    def __init__(
        self, panel: AdoptionPanel, aggregation: Aggregation, anticipation: int, is_analytic: bool, uses_later: bool
    ) -> None:
        self.panel, self._is_analytic = panel, is_analytic
        n_units, n_periods = len(panel.first), len(panel.steps)
        if n_units * n_periods * (2 + panel.controls.shape[1]) > _MOST_CELLS:
            raise TooLargeError(f"The group-time estimator cannot hold {n_units:,} units by {n_periods:,} periods.")
        changes, keys = _cells(panel, aggregation.keys(panel), anticipation, uses_later)
        totals = changes.totals()
        roots, kept = _inverse_roots(totals)
        self._changes, self._roots = changes.of_cells(kept), roots[kept]
        self._totals = CellMoments(*(part[kept] for part in totals))
        self._inverses = self._roots @ self._roots.mT
        self._slopes = _by_cell(self._totals.needed[None], self._inverses)[0] if kept.any() else totals.needed[kept]
        """G⁺r."""
        self.mass = self._totals.needed[:, 0]
        self.keys, self.term_of_atom = np.unique(keys[kept], return_inverse=True)

    def rows_used(self) -> Array:
        return self._changes.rows_used()[self.panel.unit, self.panel.period]

    def _outcome_sums(self, support: ColumnSupport) -> Array:
        """Z'y, as combinations × columns × outcomes."""
        by_cell = np.concatenate([self._totals.changes[:, None], self._totals.moved], axis=1)
        return by_cell[support.atoms].reshape(len(support.atoms), -1, by_cell.shape[2])

    def whole(self, support: ColumnSupport) -> tuple[Array, Array]:
        phi = _phi(self._atom_weights(support), self._slopes[support.atoms]).reshape(len(support.atoms), -1)
        if phi.shape[1] > _MOST_COLUMNS:
            raise TooLargeError(
                f"A term averages {support.atoms.shape[1]:,} cells of cohort and period, too many for the group-time "
                "estimator's jackknife. Use imputation, or longer periods."
            )
        return phi, (phi[:, None] @ self._outcome_sums(support))[:, 0]

    def runs(self, support: ColumnSupport) -> list[slice]:
        width, count = self._changes.n_x + 1, self.panel.n_clusters
        cells_each = max(support.atoms.size, len(self.mass) * width // 2) * width
        # Few clusters of many units are cut too, so that the threads can share them.
        work_each = support.atoms.size * len(self.panel.first) // count
        return batches(count, BATCH_CELLS // max(cells_each, work_each // 2))

    def _slopes_without(self, own: CellMoments) -> tuple[Array, Array]:
        """(G - G_g)⁺(r - r_g) for each cluster and cell, and whether the other clusters identify it."""
        needed, n_x = self._totals.needed - own.needed, self._changes.n_x
        if n_x == 1:
            left = self._totals.grams[..., 0] - own.grams[..., 0]
            is_identified = left > ROUNDING * self._totals.grams[..., 0]
            return needed / np.where(is_identified, left, np.inf), is_identified[..., 0]
        grams = _by_cell(_by_cell(own.grams, self._roots).mT, self._roots).reshape(-1, n_x, n_x)
        solved, is_unidentified = solved_without(grams, _by_cell(needed, self._roots).reshape(-1, 1, n_x))
        return _by_cell(solved.reshape(needed.shape), self._roots.mT), ~is_unidentified.reshape(needed.shape[:-1])

    def block(self, support: ColumnSupport, run: slice) -> ClusterBatch:
        own, atoms, alpha = self._changes.by_cluster(run), support.atoms, self._atom_weights(support)
        own_mass = own.needed[..., 0]

        def of_support(by_cell: Array) -> Array:
            return by_cell.take(atoms, axis=1).swapaxes(0, 1)

        phi = _phi(alpha, self._slopes[atoms])[:, None]
        whole = np.broadcast_to(phi, (len(phi), len(own_mass), *phi.shape[2:]))
        if self._is_analytic:
            # The derivative of φ in the cluster's log weight: through the cohorts' shares, and through G⁺r.
            own_share = of_support((self._by_term(own_mass) / self._by_term(self.mass))[:, self.term_of_atom])
            excess = own.needed - np.einsum("gcij,cj->gci", own.grams, self._slopes)
            change, kept, is_unidentified = -own_share[..., None] * whole, whole, np.zeros(whole.shape[:2], bool)
            change[..., 1:] -= alpha[:, None, :, None] * of_support(_by_cell(excess, self._inverses))
        else:
            slopes, is_identified = self._slopes_without(own)
            left_alpha, is_unidentified = self._atom_weights_without(support, (self.mass - own_mass) * is_identified)
            kept = _phi(left_alpha, of_support(slopes))
            change = whole - kept
            kept[is_unidentified] = change[is_unidentified] = 0

        change, kept, whole = (part.reshape(*is_unidentified.shape, -1) for part in (change, kept, whole))
        own_sums = of_support(np.concatenate([own.changes[:, :, None], own.moved], axis=2)).reshape(*kept.shape, -1)
        scores = change @ self._outcome_sums(support) + np.einsum("mgc,mgco->mgo", kept, own_sums)
        of_whole = self._changes.times_gram(run, atoms, whole)
        of_kept = of_whole if self._is_analytic else self._changes.times_gram(run, atoms, kept)
        is_treated = ((of_support(own_mass) > 0) & (alpha[:, None] != 0)).any(axis=2)
        return ClusterBatch(change, kept, of_kept, of_whole, scores, is_unidentified, is_treated)

    def gram(self, support: ColumnSupport, noise: Array) -> Array:
        return self._changes.gram(support.atoms, noise)
