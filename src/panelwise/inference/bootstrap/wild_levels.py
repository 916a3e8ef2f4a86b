"""A wild bootstrap's scores where a large fixed effect is not nested in the clusters, from the levels they touch.

With H = PP' + D̃S⁺D̃' + QQ', a cluster's score a_h'(I - H)(vr) needs only its sums of a and of r over those columns.
"""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
import scipy

from panelwise.absorb.graph import is_nested
from panelwise.absorb.tiles import Tiles
from panelwise.design.factors import Factor
from panelwise.estimate.in_memory import MemoryRegression
from panelwise.runtime.jit import Array
from panelwise.runtime.threads import linalg

_MOST_LEVELS = 5_000
_MANY_CLUSTERS = 2_000


def are_levels_few(regression: MemoryRegression, draws: int) -> bool:
    """Whether inverting S once is quicker than solving it for every draw."""
    if (absorber := regression.absorber) is None:
        return False
    levels = sum(
        effect.size for effect, _ in absorber.components if effect is not absorber.effects[absorber.largest_fe]
    )
    return levels <= _MOST_LEVELS and levels**3 < 1_000 * draws * absorber.rows and draws >= 30


def _summing(cluster: Factor, column: Array) -> Any:
    """The sparse matrix, clusters × rows, that sums a column's product with others."""
    rows = len(column)
    return scipy.sparse.csc_array((column, cluster.codes, np.arange(rows + 1)), (cluster.size, rows)).tocsr()


def _is_largest_fe_nested(regression: MemoryRegression, cluster: Factor) -> bool:
    absorber = regression.absorber
    return absorber is not None and is_nested(absorber.effects[absorber.largest_fe], cluster)


class NestedLevelDraws:
    """One tested direction a, drawn and studentised by clusters in which the largest fixed effect is nested.

    With L_g(x) a cluster's sums of x times [D, Q], its score is v_g n_g - w_g'τ. Here n_g = a_g'r_g, w_g = L_g(a),
    τ = M Σ v_g L_g(r) and M = diag(S⁺, I). The squares are multiplied out, so no draws × clusters scores are formed:

        Σ score² = Σ v²n² - 2 τ'Σ v n w + τ'(Σ ww')τ.
    """

    @staticmethod
    def suits(regression: MemoryRegression, cluster: Factor, draws: int) -> bool:
        """With ten thousand clusters it takes half the time of `LevelScores`."""
        is_many = cluster.size > _MANY_CLUSTERS
        return is_many and are_levels_few(regression, draws) and _is_largest_fe_nested(regression, cluster)

    def __init__(self, regression: MemoryRegression, a: Array, residuals: Array, cluster: Factor) -> None:
        hat = regression.effects_hat

        def sums(column: Array) -> Any:
            summing = _summing(cluster, column)
            return scipy.sparse.hstack([summing @ hat.others, (summing @ regression.values)[:, :-1]], "csr")

        w, *t = map(sums, (a, *residuals.T))
        self._n = np.column_stack([np.bincount(cluster.codes, a * r) for r in residuals.T])
        self._squares = (self._n[:, :, None] * self._n[:, None, :]).reshape(cluster.size, -1)
        self._loadings = Tiles(
            scipy.sparse.hstack([*t, *(w * n[:, None] for n in self._n.T)]), like=w[:, : len(hat.inverse)]
        )
        self._inverse = linalg().block_diag(hat.inverse, np.eye(regression.ols.k))
        self._through = self._inverse @ Tiles(w).gram() @ self._inverse

    def __call__(self, v: Array) -> tuple[Array, Array]:
        series = self._n.shape[1]
        sums = self._loadings.transposed_times(np.ascontiguousarray(v.T)).reshape(2, series, -1, len(v))
        of_residuals, weighted = sums
        mixed = np.einsum("sib,tib->bst", self._inverse @ weighted - 0.5 * self._through @ of_residuals, of_residuals)
        own = (v**2 @ self._squares).reshape(-1, series, series)
        return v @ self._n, own - mixed - mixed.mT


class _LevelLoadings:
    """Each cluster's sums of one column times P, D and Q."""

    def __init__(self, regression: MemoryRegression, cluster: Factor, column: Array) -> None:
        hat, summing = regression.effects_hat, _summing(cluster, column)
        self.means = None if _is_largest_fe_nested(regression, cluster) else Tiles(summing @ hat.largest_fe)
        self.levels = Tiles(summing @ hat.others)
        self.slopes = (summing @ regression.values)[:, :-1]


class LevelScores:
    """The columns of `a` and `r` must be orthogonal to the nested fixed effects within each cluster."""

    def __init__(
        self, regression: MemoryRegression, a: Array, r: Array, drawn_by: Factor, terms: Sequence[Factor]
    ) -> None:
        self._hat = regression.effects_hat
        self._drawn = [_LevelLoadings(regression, drawn_by, column) for column in r.T]
        self._scored = [[_LevelLoadings(regression, term, column) for column in a.T] for term in terms]
        products = [one * other for one in a.T for other in r.T]
        self._estimates = np.column_stack([np.bincount(drawn_by.codes, both) for both in products])
        self._own = [
            [scipy.sparse.csr_array((both, (term.codes, drawn_by.codes))) for both in products] for term in terms
        ]

    def _fitted(self, drawn: _LevelLoadings, v: Array) -> tuple[Array | None, Array, Array]:
        """The coefficients of vr on P, D and Q. Where the largest fixed effect's are not needed, they are None."""
        hat, rhs = self._hat, drawn.levels.transposed_times(v)
        means = None if drawn.means is None else drawn.means.transposed_times(v)
        solved = hat.inverse @ (rhs if means is None else rhs - hat.shares.T @ means)
        if any(term[0].means is not None for term in self._scored):
            means = (0 if means is None else means) - hat.shares @ solved
        return means, solved, drawn.slopes.T @ v

    def __call__(self, v: Array) -> list[Array]:
        """The estimates, then each term's scores as draws × clusters × series."""
        by_cluster = np.ascontiguousarray(v.T)
        fitted = [self._fitted(drawn, by_cluster) for drawn in self._drawn]
        found = [v @ self._estimates]
        for loadings, own in zip(self._scored, self._own, strict=True):
            scores = np.empty((len(own), own[0].shape[0], len(v)))
            for out, direct, (scored, (means, solved, slopes)) in zip(
                scores, own, product(loadings, fitted), strict=True
            ):
                np.subtract(direct @ by_cluster, scored.levels.times(solved), out=out)
                out -= scored.slopes @ slopes
                if scored.means is not None and means is not None:
                    out -= scored.means.times(means)
            found.append(scores.T)
        return found
