"""CR2 and CR3 where a large effect is not nested in the clusters: H_gg from the levels that a cluster touches."""

from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import scipy

from panelwise.absorb.graph import is_nested
from panelwise.absorb.layout import Layout, first_rows
from panelwise.absorb.sums import group_sums
from panelwise.advice import vcov
from panelwise.design.names import Grouping
from panelwise.errors import TooLargeError
from panelwise.estimate.in_memory import MemoryRegression
from panelwise.inference.corrections.matrix_power import LEVERAGE_ONE, by_eigenvalues, by_lanczos, inflation
from panelwise.inference.corrections.moments import Corrections, Moments, is_lost
from panelwise.inference.corrections.series import by_series
from panelwise.runtime.jit import Array
from panelwise.runtime.progress import tracked
from panelwise.runtime.seeds import batches
from panelwise.runtime.threads import add_up, each, stream

DENSE_ROWS = 400
MAX_CR2_CLUSTERS = 100_000
_BATCH_ROWS = 128
_BLOCK_CELLS = 1 << 21
_MANY_LONE_ROWS = 1_000
_LEVELS_FOR_MOMENTS = 4_000
_CHEAPER = "CR1 needs none, and clusters that nest the large effects are much quicker."


class WideCorrections(Corrections):
    def __init__(self, regression: MemoryRegression, cluster: Grouping) -> None:
        self._regression, self._cluster = regression, regression.factor(cluster)
        self._regressors, self._residuals = regression.values[:, :-1], regression.values[:, -1]
        self._order = Layout.grouped_by(self._cluster).source_rows()
        self._starts = first_rows(self._cluster.counts)

    def _batches(self, clusters: Array) -> list[list[int]]:
        """Runs of small clusters, whose blocks are cut from one larger block; a large cluster comes alone."""
        runs: list[list[int]] = []
        rows = 0
        for cluster, size in zip(clusters.tolist(), self._cluster.counts[clusters].tolist(), strict=True):
            if not runs or rows + size > min(_BATCH_ROWS, DENSE_ROWS):
                runs.append([])
                rows = 0
            runs[-1].append(cluster)
            rows += size
        return runs

    def _adjust_lone_rows(self, exponent: float, x: Array, mass: Array) -> Array:
        """Where many clusters are single rows, their leverage is all that is needed. Returns which were done."""
        is_lone = self._cluster.counts == 1
        if is_lone.sum() < _MANY_LONE_ROWS or (leverage := self._regression.leverage()).halves:
            return np.zeros(len(is_lone), bool)
        rows, copies = self._order[self._starts[:-1][is_lone]], self._regression.copies
        h = leverage.values[rows] * (1 if copies is None else copies[rows])
        mass[is_lone] = x[rows] ** 2 * (h >= LEVERAGE_ONE)[:, None]
        x[rows] *= inflation(h, exponent)[:, None]
        return is_lone

    def adjust(self, x: Array, exponent: float, regressors: Array | None = None) -> tuple[Array, Array]:
        """(I - H_gg)^-exponent x in every cluster, for the model of the effects and these orthonormal regressors."""
        out = np.array(x, order="C")
        mass = np.zeros((self._cluster.size, x.shape[1]))
        if regressors is None:
            done, q, k = self._adjust_lone_rows(exponent, out, mass), self._regression.values, self._regressors.shape[1]
        else:
            done = np.zeros(self._cluster.size, bool)
            q = np.ascontiguousarray(regressors)
            k = regressors.shape[1]
        if done.all():
            return out, mass
        effects = self._regression.effects_hat
        by_series(effects, q, k, self._order, self._starts, exponent, out, done)

        def run(clusters: list[int]) -> None:
            members = [self._order[self._starts[cluster] : self._starts[cluster + 1]] for cluster in clusters]
            rows = np.concatenate(members)
            of_effects, slopes = effects.block(rows), q[rows, :k]
            if len(rows) > DENSE_ROWS:
                out[rows], mass[clusters[0]] = by_lanczos(
                    lambda v: of_effects(v) + slopes @ (slopes.T @ v), x[rows], exponent
                )
                return
            hat = of_effects(np.eye(len(rows))) + slopes @ slopes.T
            edges = pairwise(first_rows(self._cluster.counts[clusters]).tolist())
            for cluster, own, (low, high) in zip(clusters, members, edges, strict=True):
                out[own], mass[cluster] = by_eigenvalues(hat[low:high, low:high], x[own], exponent)

        work = self._batches(np.flatnonzero(~done))
        for _ in tracked(stream(run, work), len(work), "Cluster leverage", _CHEAPER):
            pass
        return out, mass

    def by_cluster(self, weights: Array) -> Any:
        """The sparse B' that has each cluster's weights in a row of its own."""
        parts = weights[self._order], self._order, self._starts
        return scipy.sparse.csr_array(parts, (self._cluster.size, len(weights)))

    def _sums(self, values: Array, scale: Array) -> Array:
        return group_sums((values, scale), self._cluster.codes, self._cluster.size)

    def shifts(self, contrasts: Array) -> tuple[Array, Array]:
        adjusted, mass = self.adjust(self._regressors @ contrasts, 1)
        return self._sums(adjusted, self._residuals), is_lost(mass, contrasts)

    def _require_few_clusters(self) -> None:
        if self._cluster.size > MAX_CR2_CLUSTERS:
            raise TooLargeError(
                f"These degrees of freedom are limited to {MAX_CR2_CLUSTERS:,} clusters when a large effect is not "
                f"nested in them, and there are {self._cluster.size:,}. Use {vcov('CR3')} or {vcov('CR1')}."
            )

    @cached_property
    def meets_pivot(self) -> bool:
        """Whether the largest effect cuts across the clusters."""
        absorber = self._regression.absorber
        assert absorber is not None
        return not is_nested(absorber.effects[absorber.pivot], self._cluster)

    def _is_cheaper_by_level(self) -> bool:
        n_levels = len(self._regression.effects_hat.inverse)
        pairs_of_groups = self.meets_pivot * (self._cluster.counts.astype(float) ** 2).sum()
        return n_levels <= min(_LEVELS_FOR_MOMENTS, self._cluster.size) and pairs_of_groups <= 5e7

    def moments(self, contrasts: Array, exponent: float) -> Moments:
        if not (by_level := self._is_cheaper_by_level()):
            self._require_few_clusters()
        a = self._regressors @ contrasts
        adjusted, mass = self.adjust(a, exponent)

        def by_cluster_pairs(column: int) -> tuple[float, float]:
            mean, variance = self._moments(adjusted[:, [column]])
            return mean[0, 0], variance / 2

        def by_level_pairs(column: int) -> tuple[float, float]:
            b, codes = adjusted[:, column], self._cluster.codes
            if exponent == 1:
                diagonal = np.bincount(codes, a[:, column] * b)
            else:
                diagonal = np.bincount(codes, a[:, column] ** 2) - mass[:, column]
            own = np.bincount(codes, b**2) - diagonal
            slopes = self._sums(self._regression.values, b)[:, :-1]
            whole = self._regression.effects_hat.squared_norm(self.by_cluster(b), slopes, self.meets_pivot)
            return diagonal.sum(), whole + (diagonal**2 - own**2).sum()

        columns = range(contrasts.shape[1])
        found = each(by_level_pairs, columns) if by_level else [by_cluster_pairs(column) for column in columns]
        trace, squares = np.reshape(found, (-1, 2)).T
        scores = self._sums(adjusted, self._residuals)
        return Moments(scores.T @ scores, trace, squares, is_lost(mass, contrasts))

    def _joint_moments(self, contrasts: Array) -> tuple[Array, float]:
        self._require_few_clusters()
        return self._moments(self.adjust(self._regressors @ contrasts, 0.5)[0])

    def _loadings(self, weights: Array) -> tuple[Any, Any, Array]:
        """By cluster: the parts of B'HB from the largest effect, the other effects and the regressors."""
        means, others = self._regression.effects_hat.loadings(self.by_cluster(weights))
        return means, others, self._sums(self._regressors, weights)

    def _moments(self, adjusted: Array) -> tuple[Array, float]:
        """Σ tr(P_st P_st) + ‖Σ P_ss‖², a few columns of the clusters × clusters matrices P_st at a time."""
        inverse, n, q = self._regression.effects_hat.inverse, self._cluster.size, adjusted.shape[1]
        loadings = [self._loadings(column) for column in adjusted.T]
        own = np.stack([self._sums(adjusted, column) for column in adjusted.T], axis=1)

        def part(span: slice) -> tuple[Array, float]:
            # Only the rows from this block down are formed; symmetry supplies those above.
            width = span.stop - span.start
            blocks = np.empty((q, q, n - span.start, span.stop - span.start))
            for t, (means_t, others_t, slopes_t) in enumerate(loadings):
                solved = np.ascontiguousarray((others_t[span] @ inverse).T)
                means_block = means_t[span].T.tocsr()
                for s, (means, others, slopes) in enumerate(loadings):
                    blocks[s, t] = others[span.start :] @ solved
                    blocks[s, t] += slopes[span.start :] @ slopes_t[span].T
                    shared = (means[span.start :] @ means_block).tocoo()
                    blocks[s, t, shared.row, shared.col] += shared.data
                    blocks[s, t, range(width), range(width)] -= own[span, s, t]

            def variance(entries: Array) -> float:
                summed = np.einsum("ssij->ij", entries)
                return np.einsum("ij,ij->", summed, summed) + np.einsum("stij,tsij->", entries, entries)

            return -np.trace(blocks, axis1=2, axis2=3), 2 * variance(blocks) - variance(blocks[:, :, :width])

        spans = batches(n, min(max(_BLOCK_CELLS // (n * q * q), 4), 64))
        return add_up(tracked(stream(part, spans), len(spans), "Degrees of freedom", "CR3 and CR1 need none."))
