"""The exact jackknife of `weighted` cells, in which each cluster that is left out gets new logits.

No few columns can express all those odds. So here Z is [a, B_1, ..., B_G] itself, with φ = e₀, δ_g = e_g and φ_g = 0,
and its rows are built for a few units at a time. The arrays have an axis of *samples*: the whole one, and then each
that lacks a cluster.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from panelwise.adoption.estimator import ClusterBatch, Combinations, Estimator, GramProduct
from panelwise.adoption.group_time import inverse_roots
from panelwise.adoption.logit import NO_OVERLAP, fit_logits, outer_sums
from panelwise.adoption.unit_changes import TRIMMED_ODDS, CellRows
from panelwise.adoption.weighted import Weighted
from panelwise.runtime.jit import Array
from panelwise.runtime.progress import tracked
from panelwise.runtime.seeds import batches
from panelwise.runtime.threads import stream

MOST_CLUSTERS = 300
"""The work grows with their square. With more, no one cluster moves a logit far, and a single Newton step serves."""
_NUMBERS = 1 << 19
"""In an array of cells × samples × units: 4 MB."""
_WORTH_A_CHECK = 0.5
"""A logit that stays below this, with and without weights, is nowhere near a failure of overlap."""


class _Refits(NamedTuple):
    """Cells × samples (× something), in the notation of `weighted`."""

    logits: Array
    kappa: Array
    beta: Array
    mass: Array
    """Zero where the cell drops out."""
    effects: Array
    """m ATT(g, t), by outcome."""


def _odds(rows: CellRows, logits: Array) -> Array:
    odds = np.exp(np.minimum(logits @ rows.x.mT, 700))
    odds[odds >= TRIMMED_ODDS] = 0
    return odds


def _on_changes(rows: CellRows, weights: Array, odds: Array, kappa: Array, beta: Array) -> Array:
    """What m ATT(g, t) puts on each unit's change."""
    return weights * np.where(rows.in_cohort[:, None], 1, -(kappa[..., None] * odds + beta @ rows.x.mT))


class Refitted(Estimator):
    def __init__(self, whole: Weighted) -> None:
        self.whole, self.panel = whole, whole.panel
        self.keys, self.term_of_cell, self.mass = whole.keys, whole.term_of_cell, whole.mass
        self._n_samples = self.panel.n_clusters + 1
        self._last: tuple[Combinations, tuple[Array, Array]] | None = None

    def _weights(self, rows: CellRows, units: slice = slice(None)) -> Array:
        return rows.weights[:, None] * (self.panel.cluster[units] != np.arange(-1, self.panel.n_clusters)[:, None])

    def _refit(self, cells: slice) -> _Refits:
        changes, rows = self.whole.changes, self.whole.changes.rows(cells)
        assert changes.logits is not None
        weights = self._weights(rows)
        logits, highest = fit_logits(rows.x, rows.in_cohort, weights, changes.logits[cells])
        is_weighted = ((rows.weights != rows.weights.max(axis=1, keepdims=True)) & (rows.weights > 0)).any(axis=1)
        if (
            doubtful := is_weighted
            & ((highest > _WORTH_A_CHECK).any(axis=1) | (self.whole.highest[cells] > _WORTH_A_CHECK))
        ).any():
            highest[doubtful] = fit_logits(
                rows.x[doubtful], rows.in_cohort[doubtful], 1.0 * (weights[doubtful] > 0)
            ).highest
        odds, compared = _odds(rows, logits), weights * ~rows.in_cohort[:, None]
        r, s = (weights * rows.in_cohort[:, None]) @ rows.x, (compared * odds) @ rows.x
        roots, is_spanned = inverse_roots(outer_sums(rows.x, compared), r)
        is_kept = is_spanned & (highest < NO_OVERLAP) & (s[..., 0] > 0)
        kappa = r[..., 0] / np.where(is_kept, s[..., 0], np.inf)
        beta = (roots @ (roots.mT @ (r - kappa[..., None] * s)[..., None]))[..., 0] * self.whole.is_doubly_robust
        return _Refits(
            logits, kappa, beta, r[..., 0] * is_kept, _on_changes(rows, weights, odds, kappa, beta) @ rows.changes
        )

    @cached_property
    def _refits(self) -> _Refits:
        runs = batches(len(self.mass), _NUMBERS // (self._n_samples * len(self.panel.first)))
        parts = tracked(
            stream(self._refit, runs), len(runs), "The jackknife's logits", "Analytic standard errors need none."
        )
        return _Refits(*map(np.concatenate, zip(*parts, strict=True)))

    def _alphas(self, combinations: Combinations) -> tuple[Array, Array]:
        """Combinations × samples × their cells, and whether each is not identified without a cluster."""
        without, is_unidentified = self._alpha_without(combinations, self._refits.mass[:, 1:].T)
        return np.concatenate([self._alpha(combinations)[:, None], without], axis=1), is_unidentified

    def _columns(self, combinations: Combinations, alphas: Array, is_unidentified: Array, units: slice) -> list[Array]:
        """By combination, these units' rows of Z: columns × its periods × units."""
        own, place = np.nonzero(combinations.weights)
        cells, refits, changes = combinations.cells[own, place], self._refits, self.whole.changes
        rows, n_periods = changes.rows(cells, units), len(self.panel.steps)
        on_changes = _on_changes(
            rows, self._weights(rows, units), _odds(rows, refits.logits[cells]), refits.kappa[cells], refits.beta[cells]
        )
        on_changes *= alphas[own, :, place][..., None]
        # A change is y_t - y_b, and the cells of one combination share periods.
        slots, slot = np.unique((own * n_periods + changes.ends[:, cells]).ravel(), return_inverse=True)
        signs = scipy.sparse.csr_array((np.repeat([1.0, -1.0], len(cells)), (slot, np.tile(np.arange(len(cells)), 2))))
        columns = (signs @ on_changes.reshape(len(cells), -1)).reshape(len(slots), self._n_samples, -1)
        weights = self.panel.by_unit_and_period[0][units].T[slots % n_periods]
        columns /= np.sqrt(np.where(weights > 0, weights, np.inf))[:, None]
        columns[:, 1:] = (columns[:, :1] - columns[:, 1:]) * ~is_unidentified[slots // n_periods, :, None]
        return [
            part.swapaxes(0, 1)
            for part in np.split(columns, np.searchsorted(slots, n_periods * np.arange(1, len(alphas))))
        ]

    def _grams(self, combinations: Combinations, noise: Array) -> tuple[Array, Array]:
        """By combination: Z'ΩZ, and each cluster's Z_g'a."""
        alphas, is_unidentified = self._alphas(combinations)
        n_units, cluster = len(self.panel.first), self.panel.cluster

        def of_units(units: slice) -> tuple[Array, Array]:
            grams, on_a = (
                np.empty((len(alphas), self._n_samples, self._n_samples)),
                np.empty((len(alphas), self._n_samples, units.stop - units.start)),
            )
            for at, columns in enumerate(self._columns(combinations, alphas, is_unidentified, units)):
                flat = (columns * np.sqrt(noise[cluster[units]])).reshape(len(columns), -1)
                grams[at], on_a[at] = flat @ flat.T, np.einsum("spu,pu->su", columns, columns[0])
            return grams, np.add.reduceat(on_a, np.flatnonzero(np.diff(cluster[units], prepend=-1)), axis=2)

        runs = batches(n_units, 4 * _NUMBERS // (self._n_samples * int(np.count_nonzero(combinations.weights))))
        total, by_cluster = (
            np.zeros((len(alphas), self._n_samples, self._n_samples)),
            np.zeros((len(alphas), self.panel.n_clusters, self._n_samples)),
        )
        for run, (grams, on_a) in zip(runs, stream(of_units, runs), strict=True):
            total += grams
            by_cluster[:, cluster[run.start] : cluster[run.stop - 1] + 1] += on_a.mT
        return total, by_cluster

    def _even_grams(self, combinations: Combinations) -> tuple[Array, Array]:
        """The scores and their moments both ask, one after the other."""
        if (last := self._last) is None or last[0] is not combinations:
            last = self._last = combinations, self._grams(combinations, np.ones(self.panel.n_clusters))
        return last[1]

    def estimates(self, combinations: Combinations) -> tuple[Array, Array]:
        values = self.whole.estimates(combinations)[1]
        return np.tile(np.eye(self._n_samples)[0], (len(values), 1)), values

    def runs(self, combinations: Combinations) -> list[slice]:
        return [slice(0, self.panel.n_clusters)]

    def batch(self, combinations: Combinations, run: slice) -> ClusterBatch:
        alphas, is_unidentified = self._alphas(combinations)
        values = np.einsum("msc,mcso->mso", alphas, self._refits.effects[combinations.cells])
        delta = np.eye(self._n_samples)[1:] * ~is_unidentified[..., None]
        nothing, scores = np.zeros(delta.shape), (values[:, :1] - values[:, 1:]) * ~is_unidentified[..., None]
        has_cohort = self.whole.changes.by_cluster(run).cohort_x[..., 0] > 0
        is_treated = (has_cohort[:, combinations.cells] & (combinations.weights != 0)).any(axis=2).T
        return ClusterBatch(
            delta, nothing, nothing, self._even_grams(combinations)[1], scores, is_unidentified, is_treated
        )

    def gram(self, combinations: Combinations, noise: Array) -> GramProduct:
        grams = self._grams(combinations, noise)[0] if np.ptp(noise) else noise[0] * self._even_grams(combinations)[0]
        return lambda vectors, which=slice(None): vectors @ (grams if len(grams) == 1 else grams[which])

    def rows_used(self) -> Array:
        return self.whole.rows_used()

    def iid_covariance(self, contrasts: Array) -> Array:
        return self.whole.iid_covariance(contrasts)
