"""CR2 and the jackknife where a large fixed effect is not nested in the clusters.

The scores' covariance under iid disturbances is P = B'(I - H)B, where B has each cluster's b_g in a column of its own.
In the notation of `EffectsHat`, with V = B'P for the largest fixed effect, E = B'D̃ for the others and F = B'Q,

    B'HB = VV' + ES⁺E' + FF',    and    P = diag(b_g'b_g) - B'HB.

The degrees of freedom need tr(P) and ‖P‖², and so a sum over pairs of clusters or, if that is cheaper, of levels.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from panelwise.absorb.graph import is_nested
from panelwise.advice import vcov
from panelwise.design.names import Grouping
from panelwise.errors import TooLargeError
from panelwise.estimate.in_memory import MemoryRegression
from panelwise.inference.corrections.moments import Corrections, Moments, is_unidentified
from panelwise.inference.corrections.wide_blocks import WideBlocks
from panelwise.runtime.jit import Array
from panelwise.runtime.progress import tracked
from panelwise.runtime.seeds import batches
from panelwise.runtime.threads import add_up, each, stream

MAX_CR2_CLUSTERS = 100_000
_BLOCK_CELLS = 1 << 21
_LEVELS_FOR_MOMENTS = 4_000
_MOST_PAIRS_OF_ROWS = 5e7


class _Loadings(NamedTuple):
    """With a row for each cluster."""

    on_largest_fe: Any
    """V, which is sparse."""
    on_others: Any
    """E, which is sparse."""
    on_regressors: Array
    """F."""


def _summed_variance(entries: Array) -> float:
    """Σ_st tr(P_st P_st) + ‖Σ_s P_ss‖², from blocks P_st that are stacked as s × t × clusters × clusters."""
    of_trace = np.einsum("ssij->ij", entries)
    return float(np.einsum("ij,ij->", of_trace, of_trace) + np.einsum("stij,tsij->", entries, entries))


class WideCorrections(Corrections):
    def __init__(self, regression: MemoryRegression, cluster: Grouping) -> None:
        self._regression, self._cluster = regression, regression.factor(cluster)
        self._blocks = WideBlocks(regression, cluster)
        self._regressors, self._residuals = regression.values[:, :-1], regression.values[:, -1]

    def leave_one_out_changes(self, contrasts: Array) -> tuple[Array, Array]:
        b, unidentified_mass = self._blocks.adjust(self._regressors @ contrasts, 1)
        return self._blocks.sums(b, self._residuals), is_unidentified(unidentified_mass, contrasts)

    def _require_few_clusters(self) -> None:
        if self._cluster.size > MAX_CR2_CLUSTERS:
            raise TooLargeError(
                f"These degrees of freedom are limited to {MAX_CR2_CLUSTERS:,} clusters when a large fixed effect is "
                f"not "
                f"nested in them, and there are {self._cluster.size:,}. Use {vcov('CR3')} or {vcov('CR1')}."
            )

    @cached_property
    def _meets_largest_fe(self) -> bool:
        """Whether the largest fixed effect cuts across the clusters. If not, V is zero."""
        absorber = self._regression.absorber
        assert absorber is not None
        return not is_nested(absorber.effects[absorber.largest_fe], self._cluster)

    def _is_cheaper_by_level(self) -> bool:
        n_levels = len(self._regression.effects_hat.inverse)
        pairs_of_rows = (self._cluster.counts.astype(float) ** 2).sum() if self._meets_largest_fe else 0
        return n_levels <= min(_LEVELS_FOR_MOMENTS, self._cluster.size) and pairs_of_rows <= _MOST_PAIRS_OF_ROWS

    def _by_level_pairs(self, a: Array, b: Array, exponent: float, unidentified_mass: Array) -> tuple[float, float]:
        """tr(P) and ‖P‖². The latter is ‖B'HB‖², with its diagonal exchanged for that of P."""
        codes = self._cluster.codes
        # P_gg = b_g'(I - H_gg)b_g, which is a_g'b_g for the jackknife and a_g'a_g, less what is not identified, for
        # CR2.
        diagonal = np.bincount(codes, a * b) if exponent == 1 else np.bincount(codes, a**2) - unidentified_mass
        through_hat = np.bincount(codes, b**2) - diagonal
        on_regressors = self._blocks.sums(self._regression.values, b)[:, :-1]
        whole = self._regression.effects_hat.squared_norm(
            self._blocks.by_cluster(b), on_regressors, self._meets_largest_fe
        )
        return diagonal.sum(), whole + (diagonal**2 - through_hat**2).sum()

    def moments(self, contrasts: Array, exponent: float) -> Moments:
        if not (by_level := self._is_cheaper_by_level()):
            self._require_few_clusters()
        a = self._regressors @ contrasts
        b, unidentified_mass = self._blocks.adjust(a, exponent)
        columns = range(contrasts.shape[1])
        if by_level:
            found = each(lambda j: self._by_level_pairs(a[:, j], b[:, j], exponent, unidentified_mass[:, j]), columns)
        else:  # The variance of one sum of squares is 2‖P‖².
            found = [
                (mean[0, 0], variance / 2) for mean, variance in (self._by_cluster_pairs(b[:, [j]]) for j in columns)
            ]
        trace, squares = np.reshape(found, (-1, 2)).T
        scores = self._blocks.sums(b, self._residuals)
        return Moments(scores.T @ scores, trace, squares, is_unidentified(unidentified_mass, contrasts))

    def _joint_moments(self, contrasts: Array) -> tuple[Array, float]:
        self._require_few_clusters()
        return self._by_cluster_pairs(self._blocks.adjust(self._regressors @ contrasts, 0.5)[0])

    def _loadings(self, b: Array) -> _Loadings:
        on_largest_fe, on_others = self._regression.effects_hat.loadings(self._blocks.by_cluster(b))
        return _Loadings(on_largest_fe, on_others, self._blocks.sums(self._regressors, b))

    def _by_cluster_pairs(self, b: Array) -> tuple[Array, float]:
        """The mean of the covariance of several contrasts, and the summed variance of its entries.

        With P_st = B_s'(I - H)B_t, the mean has the entries tr(P_st). A few columns of each P_st are formed at a time.
        """
        inverse = self._regression.effects_hat.inverse
        n_clusters = self._cluster.size
        n_contrasts = b.shape[1]
        loadings = [self._loadings(column) for column in b.T]
        own_products = np.stack([self._blocks.sums(b, column) for column in b.T], axis=1)

        def part(span: slice) -> tuple[Array, float]:
            # Only the rows from this block down are formed, as symmetry supplies those above.
            below, width = slice(span.start, None), span.stop - span.start
            minus_p = np.empty((n_contrasts, n_contrasts, n_clusters - span.start, width))
            for t, right in enumerate(loadings):
                solved = np.ascontiguousarray((right.on_others[span] @ inverse).T)
                right_largest_fe = right.on_largest_fe[span].T.tocsr()
                for s, left in enumerate(loadings):
                    block = minus_p[s, t]
                    block[:] = left.on_others[below] @ solved
                    block += left.on_regressors[below] @ right.on_regressors[span].T
                    shared = (left.on_largest_fe[below] @ right_largest_fe).tocoo()
                    block[shared.row, shared.col] += shared.data
                    block[range(width), range(width)] -= own_products[span, s, t]
            on_diagonal = minus_p[:, :, :width]
            return -np.trace(minus_p, axis1=2, axis2=3), 2 * _summed_variance(minus_p) - _summed_variance(on_diagonal)

        spans = batches(n_clusters, min(max(_BLOCK_CELLS // (n_clusters * n_contrasts**2), 4), 64))
        return add_up(tracked(stream(part, spans), len(spans), "Degrees of freedom", "CR3 and CR1 need none."))
