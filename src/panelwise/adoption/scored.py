"""Scores."""

from functools import cached_property, partial

import numpy as np

from panelwise.adoption.estimator import ClusterBatch, ColumnSupport, Estimator
from panelwise.inference.corrections.moments import Moments
from panelwise.runtime.jit import Array
from panelwise.runtime.threads import add_up, stream

_MOST_KEPT = 1 << 21


def _dot(left: Array, right: Array) -> Array:
    return np.einsum("...d,...d->...", left, right)


class Scored:
    """By combination: P = B'B = D + ΔN' + NΔ', with D = diag(φ_g'K_gφ_g), and N = (K_gφ_g) + ΔK/2 by rows."""

    def __init__(self, estimator: Estimator, contrasts: Array | None, with_moments: bool = True) -> None:
        """None stands for each term alone."""
        self.estimator, self.support = estimator, estimator.support(contrasts)
        self.weights, self.values = estimator.whole(self.support)
        count = estimator.panel.n_clusters
        self._runs, self._with_moments = estimator.runs(self.support), with_moments
        self._is_kept = len(self._runs) == 1 or self.weights.size * count <= _MOST_KEPT
        blocks = stream(partial(estimator.block, self.support), self._runs) if self._is_kept else ()
        self._block = ClusterBatch.joined(list(blocks)) if self._is_kept else None
        if self._block is None:
            _ = self.gram if with_moments else None
        parts = (
            [self._reduced(self._block)]
            if self._block
            else stream(lambda run: self._reduced(estimator.block(self.support, run)), self._runs)
        )
        by_cluster, self._sums = [], None
        for own, sums in parts:
            by_cluster.append(own)
            self._sums = sums if self._sums is None else add_up([self._sums, sums])
        self.scores, self.partial_leverage, self.is_unidentified, self.is_treated = (
            np.concatenate(same, axis=1) for same in zip(*by_cluster, strict=True)
        )
        """Combinations × clusters; the scores also by outcome. The shares are a_g'a_g."""
        self.lengths = np.sqrt(self.partial_leverage.sum(axis=1))

    @cached_property
    def gram(self) -> Array:
        return self.estimator.gram(self.support, np.ones(self.estimator.panel.n_clusters))

    def _reduced(self, block: ClusterBatch) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        partial_leverage = np.maximum((block.of_whole @ self.weights[..., None])[..., 0], 0)
        by_cluster = block.scores, partial_leverage, block.is_unidentified, block.is_treated
        if not self._with_moments:
            return by_cluster, ()
        change, other = block.change, block.change @ (self.gram / 2) + block.of_kept
        own, shared = _dot(block.kept, block.of_kept), 2 * _dot(change, other)
        trace, on_diagonal = (own + shared).sum(axis=1), (own * (own + 2 * shared)).sum(axis=1)
        if self._is_kept and change.shape[1] <= change.shape[2]:
            half = change @ other.mT
            return by_cluster, (trace, on_diagonal + ((half + half.mT) ** 2).sum(axis=(1, 2)))
        return by_cluster, (trace, on_diagonal, change.mT @ change, other.mT @ other, change.mT @ other)

    @cached_property
    def moments(self) -> Moments:
        """Of the first outcome."""
        assert self._sums
        trace, squares, *grams = self._sums
        if grams:
            squares = squares + 2 * (grams[0] * grams[1] + grams[2] * grams[2].mT).sum(axis=(1, 2))
        scores = self.scores[..., 0]
        return Moments(scores @ scores.T, trace, squares, self.is_unidentified.T)

    def of_clusters(self, at: int, clusters: Array) -> ClusterBatch:
        """One combination's block for these clusters, which are sorted, without its first axis."""
        if self._block is not None:
            return ClusterBatch(*(part[at, clusters] for part in self._block))
        support, parts = ColumnSupport(*(part[at : at + 1] for part in self.support)), []
        for run in self._runs:
            if len(own := clusters[(run.start <= clusters) & (clusters < run.stop)]):
                parts.append(ClusterBatch(*(part[:, own - run.start] for part in self.estimator.block(support, run))))
        return ClusterBatch(*(part[0] for part in ClusterBatch.joined(parts)))

    def gram_under(self, at: int, noise: Array) -> Array:
        if not np.ptp(noise):
            return noise[0] * self.gram[at]
        return self.estimator.gram(ColumnSupport(*(part[at : at + 1] for part in self.support)), noise)[0]
