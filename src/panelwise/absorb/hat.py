"""Blocks of the hat matrix of large effects, from the levels that the block's rows touch."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from panelwise.absorb import inverse as limits
from panelwise.absorb.absorber import Absorber
from panelwise.absorb.inverse import dummies, group_shares, invert, is_sparse
from panelwise.errors import TooLargeError
from panelwise.runtime.jit import Array

MAX_SPARSE_LEVELS = 26_000


def _too_large(levels: int) -> TooLargeError:
    return TooLargeError(
        f"CR2, CR3 and leave-one-cluster-out results are limited when a large effect is not nested in the clusters: "
        f"the effects other than the largest may have {limits.MAX_CORE:,} levels, or {MAX_SPARSE_LEVELS:,} if few "
        f"movers link them, and here they have {levels:,}. Use vcov='CR1' with wild_bootstrap(), or cluster at a "
        "level that nests the large effects."
    )


class EffectsHat:
    """H = P + D̃S⁺D̃', where P projects on the pivot's dummies and D̃ = (I - P)D, on rows multiplied by √w."""

    def __init__(self, absorber: Absorber) -> None:
        tabs = absorber.tabs
        too_many = tabs.n_levels > limits.MAX_CORE and (tabs.n_levels > MAX_SPARSE_LEVELS or not is_sparse(tabs))
        inverse = None if too_many else invert(tabs)
        if inverse is None:
            raise _too_large(tabs.n_levels)
        self.inverse = inverse.in_full()
        ranked = np.argsort(inverse.rank)[tabs.n_levels - len(self.inverse) :]
        root = np.ones(absorber.rows) if absorber.weights is None else np.sqrt(absorber.weights)
        groups = absorber.effects[absorber.pivot]
        shares, totals = group_shares(tabs)
        # Scaled so that P = pivot pivot' and D̃ = others - pivot shares.
        self._pivot = dummies(groups.codes[None], groups.size, root / np.sqrt(totals)[groups.codes])
        self._others = dummies(tabs.codes, tabs.n_levels, root)[:, ranked]
        self._shares = (scipy.sparse.diags_array(np.sqrt(totals)) @ shares).tocsr()[:, ranked]

    def block(self, rows: Array) -> Callable[[Array], Array]:
        """The function x → H[rows, rows] x."""
        pivot, others = self._pivot[rows], self._others[rows]
        groups = np.unique(pivot.indices)
        pivot, shares, inverse = _only(pivot, groups), self._shares[groups], self.inverse
        levels = np.unique(shares.indices)
        if 2 * len(levels) < len(inverse):
            others, shares, inverse = _only(others, levels), _only(shares, levels), inverse[np.ix_(levels, levels)]
        pivot_t, others_t, shares_t = pivot.T, others.T, shares.T

        def multiply(x: Array) -> Array:
            means = pivot_t @ x
            solved = inverse @ (others_t @ x - shares_t @ means)
            return pivot @ (means - shares @ solved) + others @ solved

        return multiply

    def loadings(self, columns: Any) -> tuple[Any, Any]:
        """For sparse columns B, the pair (V, E) with B'HB = V'V + E'S⁺E."""
        means = self._pivot.T @ columns
        return means, self._others.T @ columns - self._shares.T @ means


def _only(matrix: Any, columns: Array) -> Any:
    """The matrix without its empty columns, given the sorted others."""
    parts = (matrix.data, np.searchsorted(columns, matrix.indices), matrix.indptr)
    return scipy.sparse.csr_array(parts, (matrix.shape[0], len(columns)))
