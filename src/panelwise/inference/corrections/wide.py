"""CR2 and CR3 where a large effect is not nested in the clusters: H_gg from the levels that a cluster touches."""

from itertools import pairwise
from typing import Any

import numpy as np
import scipy

from panelwise.absorb.inverse import dummies
from panelwise.absorb.layout import Layout, first_rows
from panelwise.absorb.sums import group_sums
from panelwise.design.formula import Grouping
from panelwise.errors import TooLargeError
from panelwise.estimate.in_memory import MemoryRegression
from panelwise.inference.corrections.base import Corrections, Moments, is_lost
from panelwise.inference.corrections.matrix_power import by_eigenvalues, by_lanczos
from panelwise.runtime.jit import Array
from panelwise.runtime.progress import tracked
from panelwise.runtime.seeds import batches
from panelwise.runtime.threads import add_up, stream

DENSE_ROWS = 400
MAX_CR2_CLUSTERS = 100_000
_BATCH_ROWS = 128
_BLOCK_CELLS = 1 << 21


class WideCorrections(Corrections):
    def __init__(self, regression: MemoryRegression, cluster: Grouping) -> None:
        self._regression, self._cluster = regression, regression.factor(cluster)
        self._q, self._residuals = regression.values[:, :-1], regression.values[:, -1]

    def _batches(self) -> list[slice]:
        """Runs of small clusters, whose blocks are cut from one larger block; a large cluster comes alone."""
        cuts, rows = [0], 0
        for cluster, size in enumerate(self._cluster.counts.tolist()):
            if rows and rows + size > min(_BATCH_ROWS, DENSE_ROWS):
                cuts.append(cluster)
                rows = 0
            rows += size
        return [slice(*ends) for ends in pairwise([*cuts, self._cluster.size])]

    def adjust(self, x: Array, power: float, regressors: Array | None = None) -> tuple[Array, Array]:
        """(I - H_gg)^-power x in every cluster, for the model of the effects and these orthonormal regressors."""
        effects = self._regression.effects_hat
        order, starts = Layout.grouped_by(self._cluster).source_rows(), first_rows(self._cluster.counts)
        out, mass = np.empty(x.shape), np.empty((self._cluster.size, x.shape[1]))

        def run(batch: slice) -> None:
            rows = order[starts[batch.start] : starts[batch.stop]]
            of_effects, q = effects.block(rows), (self._q if regressors is None else regressors)[rows]
            if len(rows) > DENSE_ROWS:
                out[rows], mass[batch.start] = by_lanczos(lambda v: of_effects(v) + q @ (q.T @ v), x[rows], power)
                return
            hat, edges = (
                of_effects(np.eye(len(rows))) + q @ q.T,
                starts[batch.start : batch.stop + 1] - starts[batch.start],
            )
            for cluster, (low, high) in enumerate(pairwise(edges.tolist()), batch.start):
                own = rows[low:high]
                out[own], mass[cluster] = by_eigenvalues(hat[low:high, low:high], x[own], power)

        work = self._batches()
        for _ in tracked(stream(run, work), len(work), "Cluster leverage"):
            pass
        return out, mass

    def _sums(self, values: Array, scale: Array) -> Array:
        return group_sums((values, scale), self._cluster.codes, self._cluster.size)

    def shifts(self, contrasts: Array) -> tuple[Array, Array]:
        adjusted, mass = self.adjust(self._q @ contrasts, 1)
        return self._sums(adjusted, self._residuals), is_lost(mass, contrasts)

    def _corrected_weights(self, contrasts: Array, power: float) -> tuple[Array, Array]:
        if self._cluster.size > MAX_CR2_CLUSTERS:
            raise TooLargeError(
                f"CR2 is limited to {MAX_CR2_CLUSTERS:,} clusters when a large effect is not nested in them, and there "
                f"are {self._cluster.size:,}. Use vcov='CR3' or 'CR1'."
            )
        return self.adjust(self._q @ contrasts, power)

    def moments(self, contrasts: Array, power: float) -> Moments:
        adjusted, mass = self._corrected_weights(contrasts, power)
        scores = self._sums(adjusted, self._residuals)
        moments = [self._moments(column[:, None]) for column in adjusted.T]
        trace, variance = np.array([[mean[0, 0], variance] for mean, variance in moments]).T
        return Moments(scores.T @ scores, trace, variance / 2, is_lost(mass, contrasts))

    def _joint_moments(self, contrasts: Array) -> tuple[Array, float]:
        return self._moments(self._corrected_weights(contrasts, 0.5)[0])

    def _loadings(self, weights: Array) -> tuple[Any, Any, Array]:
        """By cluster: the parts of B'HB from the largest effect, the other effects and the regressors."""
        columns = dummies(self._cluster.codes[None], self._cluster.size, weights)
        means, others = (scipy.sparse.csr_array(part.T) for part in self._regression.effects_hat.loadings(columns))
        return means, others, self._sums(self._q, weights)

    def _moments(self, adjusted: Array) -> tuple[Array, float]:
        """Σ tr(P_st P_st) + ‖Σ P_ss‖², a few columns of the clusters × clusters matrices P_st at a time."""
        inverse, n, q = self._regression.effects_hat.inverse, self._cluster.size, adjusted.shape[1]
        loadings = [self._loadings(column) for column in adjusted.T]
        own = np.stack([self._sums(adjusted, column) for column in adjusted.T], axis=1)

        def part(span: slice) -> tuple[Array, float]:
            # Only the rows from this block down are formed; symmetry supplies those above.
            width, blocks = span.stop - span.start, np.empty((q, q, n - span.start, span.stop - span.start))
            for t, (means_t, others_t, slopes_t) in enumerate(loadings):
                solved, means_block = np.ascontiguousarray((others_t[span] @ inverse).T), means_t[span].T.tocsr()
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
        return add_up(tracked(stream(part, spans), len(spans), "Degrees of freedom"))
