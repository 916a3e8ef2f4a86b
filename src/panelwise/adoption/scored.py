"""Combinations of an estimator's terms, with their scores by cluster, and those scores' moments under iid disturbances.

Stack the δ_g' as the rows of Δ. With B_g = Zδ_g + Z_gφ_g and K = ΣK_g, the scores' covariance is

    P = B'B = D + ΔN' + NΔ',    D = diag(φ_g'K_gφ_g),    N = ΔK/2 + (the rows (K_gφ_g)').

Hansen's (2025) rule needs its trace, and its sum of squares

    ‖P‖² = Σ D_gg (D_gg + 4 δ_g'N_g) + ‖ΔN' + NΔ'‖².

The last part is a matrix of clusters × clusters. Where the clusters outnumber the columns of Z, it is found from three
matrices of columns × columns instead, as 2 tr(Δ'Δ N'N) + 2 tr((Δ'N)²).
"""

from functools import cached_property, partial
from typing import Any

import numpy as np

from panelwise.adoption.estimator import ClusterBatch, Estimator, GramProduct
from panelwise.errors import TooLargeError
from panelwise.inference.corrections.moments import Moments
from panelwise.inference.linear.score_model import MOST_EXACT
from panelwise.runtime.jit import Array
from panelwise.runtime.threads import add_up, stream

_MOST_NUMBERS = 1.5e8
"""In one array. Half a dozen of that size are held at once, which is 7 GB."""


def _dot(left: Array, right: Array) -> Array:
    """Along the columns of Z."""
    return np.einsum("...p,...p->...", left, right)


class Scored:
    def __init__(self, estimator: Estimator, contrasts: Array | None, with_moments: bool = True) -> None:
        """None stands for each term alone."""
        self.estimator, self.combinations = estimator, estimator.combinations(contrasts)
        self.phi, self.values = estimator.estimates(self.combinations)
        n_clusters, n_columns = estimator.panel.n_clusters, self.phi.shape[1]
        if self.phi.size * min(n_clusters, n_columns) > _MOST_NUMBERS:
            raise TooLargeError(
                f"These terms have {self.combinations.cells.size:,} cells of cohort and period, too many for "
                f"{n_clusters:,} clusters. Use a window of event times, coarser clusters or longer periods."
            )
        self._runs, self._with_moments = estimator.runs(self.combinations), with_moments
        batch_of = partial(estimator.batch, self.combinations)
        # Few clusters are kept whole: P is then the smaller matrix, and the exact rates will ask for all of them.
        self._all = None
        if n_clusters <= max(n_columns, MOST_EXACT):
            self._all = ClusterBatch.joined(list(stream(batch_of, self._runs)))
            parts = iter([self._reduced(self._all)])
        else:
            _ = self._times_gram if with_moments else None  # Before the threads would each make it.
            parts = stream(lambda run: self._reduced(batch_of(run)), self._runs)
        by_cluster, self._sums = [], None
        for own, sums in parts:
            by_cluster.append(own)
            self._sums = sums if self._sums is None else add_up([self._sums, sums])
        self.scores, self.partial_leverage, self.is_unidentified, self.is_treated = (
            np.concatenate(same, axis=1) for same in zip(*by_cluster, strict=True)
        )
        """Combinations × clusters; the scores also by outcome. The partial leverage is a_g'a_g, not yet scaled."""
        self.lengths = np.sqrt(self.partial_leverage.sum(axis=1))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_times_gram"}

    @cached_property
    def _times_gram(self) -> GramProduct:
        return self.estimator.gram(self.combinations, np.ones(self.estimator.panel.n_clusters))

    def _reduced(self, batch: ClusterBatch) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        """What is kept by cluster, and what is summed over the clusters."""
        partial_leverage = np.maximum((batch.gram_phi @ self.phi[..., None])[..., 0], 0)
        by_cluster = batch.scores, partial_leverage, batch.is_unidentified, batch.is_treated
        if not self._with_moments:
            return by_cluster, ()
        delta = batch.delta
        n = self._times_gram(delta) / 2 + batch.gram_phi_without
        own, shared = _dot(batch.phi_without, batch.gram_phi_without), 2 * _dot(delta, n)
        trace = (own + shared).sum(axis=1)
        on_diagonal = (own * (own + 2 * shared)).sum(axis=1)
        if batch is self._all and delta.shape[1] <= delta.shape[2]:
            half = delta @ n.mT
            return by_cluster, (trace, on_diagonal + ((half + half.mT) ** 2).sum(axis=(1, 2)))
        return by_cluster, (trace, on_diagonal, delta.mT @ delta, n.mT @ n, delta.mT @ n)

    @cached_property
    def moments(self) -> Moments:
        """Of the first outcome."""
        assert self._sums
        trace, squares, *by_columns = self._sums
        if by_columns:
            delta_delta, n_n, delta_n = by_columns
            squares = squares + 2 * (delta_delta * n_n + delta_n * delta_n.mT).sum(axis=(1, 2))
        scores = self.scores[..., 0]
        return Moments(scores @ scores.T, trace, squares, self.is_unidentified.T)

    def of_clusters(self, at: int, clusters: Array) -> ClusterBatch:
        """One combination's batch for these clusters, which are sorted, without its first axis."""
        if self._all is not None:
            return ClusterBatch(*(part[at, clusters] for part in self._all))
        combination, parts = self.combinations.one(at), []
        for run in self._runs:
            if len(own := clusters[(run.start <= clusters) & (clusters < run.stop)]):
                batch = self.estimator.batch(combination, run)
                parts.append(ClusterBatch(*(part[:, own - run.start] for part in batch)))
        return ClusterBatch(*(part[0] for part in ClusterBatch.joined(parts)))

    def times_gram(self, at: int, noise: Array, vectors: Array) -> Array:
        """Vectors × columns, times one combination's Σ noise_g K_g."""
        if not np.ptp(noise):
            return noise[0] * self._times_gram(vectors[None], slice(at, at + 1))[0]
        return self.estimator.gram(self.combinations.one(at), noise)(vectors[None])[0]
