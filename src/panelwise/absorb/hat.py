"""Blocks of the hat matrix of large fixed effects, from the levels that the block's rows touch."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from panelwise.absorb.absorber import Absorber, DummyAbsorber
from panelwise.absorb.inverse import dense_inverse, dummies, invert, is_sparse
from panelwise.absorb.sloped_absorber import SlopedAbsorber
from panelwise.absorb.tiles import Tiles
from panelwise.advice import call, vcov
from panelwise.errors import TooLargeError
from panelwise.runtime.jit import Array
from panelwise.runtime.seeds import batches
from panelwise.runtime.threads import each

MAX_DENSE_LEVELS = 16_000
MAX_SPARSE_LEVELS = 26_000


def too_large(levels: int) -> TooLargeError:
    return TooLargeError(
        f"CR2, CR3 and leave-one-cluster-out results are limited when a large fixed effect is not nested in the "
        f"clusters: "
        f"the fixed effects other than the largest may have {MAX_DENSE_LEVELS:,} levels, or {MAX_SPARSE_LEVELS:,} if "
        f"few "
        f"movers link them, and here they have {levels:,}. Use {vcov('CR1')} with {call('wild_bootstrap')}, or "
        "cluster at a level that nests the large fixed effects."
    )


class EffectsHat:
    """H = PP' + D̃S⁺D̃' on rows multiplied by √w.

    P is an orthonormal basis of the largest fixed effect, and D̃ = D - P(P'D).
    """

    def __init__(self, largest_fe: Any, others: Any, inverse: Array) -> None:
        """P and D are sparse, with a row per data row."""
        self.largest_fe, self.others, self.inverse = largest_fe, others, inverse
        self.shares = scipy.sparse.csr_array(largest_fe.T.tocsr() @ others)

    @classmethod
    def of(cls, absorber: Absorber) -> "EffectsHat":
        if isinstance(absorber, SlopedAbsorber):
            equations = absorber.equations
            if equations.n_levels > MAX_DENSE_LEVELS:
                raise too_large(equations.n_levels)
            return cls(*equations.sparse_design(), dense_inverse(equations.border(0), equations.level_weights).core)
        assert isinstance(absorber, DummyAbsorber)
        tabs = absorber.tabs
        too_many = tabs.n_levels > MAX_DENSE_LEVELS and (tabs.n_levels > MAX_SPARSE_LEVELS or not is_sparse(tabs))
        inverse = None if too_many else invert(tabs, MAX_DENSE_LEVELS)
        if inverse is None:
            raise too_large(tabs.n_levels)
        full = inverse.in_full()
        root = np.ones(absorber.rows) if absorber.weights is None else np.sqrt(absorber.weights)
        groups = absorber.effects[absorber.largest_fe]
        largest_fe = dummies(groups.codes[None], groups.size, np.sqrt(absorber.largest_fe_leverage()))
        others = dummies(tabs.codes, tabs.n_levels, root)
        if len(inverse.reciprocals) or len(full) < tabs.n_levels:
            others = others[:, np.argsort(inverse.rank)[tabs.n_levels - len(full) :]]
        return cls(largest_fe, others, full)

    def block(self, rows: Array) -> Callable[[Array], Array]:
        """The function x → H[rows, rows] x."""
        largest_fe, others = self.largest_fe[rows], self.others[rows]
        groups = np.unique(largest_fe.indices)
        largest_fe, shares, inverse = _only(largest_fe, groups), self.shares[groups], self.inverse
        levels = np.unique(shares.indices)
        if 2 * len(levels) < len(inverse):
            others = _only(others, levels)
            shares = _only(shares, levels)
            inverse = inverse[np.ix_(levels, levels)]
        largest_fe_t, others_t, shares_t = largest_fe.T, others.T, shares.T

        def multiply(x: Array) -> Array:
            means = largest_fe_t @ x
            solved = inverse @ (others_t @ x - shares_t @ means)
            return largest_fe @ (means - shares @ solved) + others @ solved

        return multiply

    def diagonal(self) -> Array:
        """Each row's leverage, a few groups at a time. The rows must be grouped, with as many entries each."""
        rows, n_levels = self.others.shape
        leverage = (self.largest_fe**2).sum(axis=1)
        if not n_levels:
            return leverage
        groups, p = (part.reshape(rows, -1) for part in (self.largest_fe.indices, self.largest_fe.data))
        levels, d = (part.reshape(rows, -1) for part in (self.others.indices, self.others.data))
        rank = p.shape[1]

        def add(span: slice) -> None:
            own = slice(*np.searchsorted(groups[:, 0], [span.start, span.stop]))
            shares, local = self.shares[span], groups[own] - span.start
            solved = shares @ self.inverse
            pairs = [[shares[s::rank].multiply(solved[t::rank]).sum(axis=1) for t in range(rank)] for s in range(rank)]
            direct = self.inverse[levels[own, :, None], levels[own, None, :]]
            leverage[own] += np.einsum("ie,ief,if->i", d[own], direct, d[own])
            leverage[own] -= 2 * np.einsum(
                "is,ise,ie->i", p[own], solved[local[:, :, None], levels[own, None, :]], d[own]
            )
            leverage[own] += np.einsum("is,sti,it->i", p[own], np.array(pairs)[:, :, local[:, 0] // rank], p[own])

        groups = np.asfortranarray(groups)
        each(add, batches(self.shares.shape[0], rank * int(np.clip(2**20 // n_levels, 16, 8192))))
        return leverage

    def loadings(self, rows: Any) -> tuple[Any, Any]:
        """For a sparse B', the pair (V, E) with B'HB = VV' + ES⁺E'."""
        means = rows @ self.largest_fe
        return means, rows @ self.others - means @ self.shares

    def squared_norm(self, rows: Any, slopes: Array, meets_largest_fe: bool) -> float:
        """‖VV' + ES⁺E' + FF'‖² for a sparse B' and F = `slopes`, from products of the size of S.

        Without `meets_largest_fe`, B is known to be orthogonal to P. E is never formed: for a single row it is as wide
        as that row's whole group.
        """
        direct = rows @ self.others
        ee = Tiles(direct).gram()
        ef = direct.T @ slopes
        total = float(((slopes.T @ slopes) ** 2).sum())
        if meets_largest_fe:
            means = rows @ self.largest_fe
            vv, vf, va = means.T @ means, means.T @ slopes, means.T @ direct
            ve = va - vv @ self.shares
            ee -= (va.T @ self.shares + self.shares.T @ ve).toarray()
            ef -= self.shares.T @ vf
            total += (vv.data**2).sum() + 2 * (vf**2).sum() + 2 * (Tiles(ve).gram() * self.inverse).sum()
        solved = self.inverse @ ee
        return total + np.einsum("ij,ji->", solved, solved) + 2 * (ef * (self.inverse @ ef)).sum()


def _only(matrix: Any, columns: Array) -> Any:
    """The matrix without its empty columns, given the sorted others."""
    parts = (matrix.data, np.searchsorted(columns, matrix.indices), matrix.indptr)
    return scipy.sparse.csr_array(parts, (matrix.shape[0], len(columns)))
