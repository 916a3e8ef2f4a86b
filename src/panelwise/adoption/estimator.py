"""What both estimators are: weighted means of *atoms*, the groups of treated rows that drop out together.

A term's row weights are a = Zφ for a few columns Z. Without cluster g they are Zφ_g on the other clusters' rows. So
that cluster's column of B, which gives θ - θ₍g₎, is Zδ_g + Z_gφ_g with δ_g = φ - φ_g. The analytic scores have the same
form, with φ_g = φ and a derivative for δ_g. All distributions then follow from K_g = Z_g'Z_g.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from panelwise.absorb.dense import eigenpairs
from panelwise.adoption.adoption_panel import AdoptionPanel
from panelwise.runtime.jit import Array

ROUNDING = 1e-9
BATCH_CELLS = 1 << 19
_SLIGHT = 0.04


class ColumnSupport(NamedTuple):
    """The atoms of some combinations of the terms. Each array is combinations × atoms, padded with zero weights."""

    atoms: Array
    terms: Array
    weights: Array
    contrasts: Array
    """Combinations × terms."""

    @classmethod
    def of(cls, term_of_atom: Array, n_terms: int, contrasts: Array | None) -> "ColumnSupport":
        """For each term alone, or for these combinations, which then all have the same atoms."""
        if contrasts is None:
            members, contrasts = term_of_atom == np.arange(n_terms)[:, None], np.eye(n_terms)
        else:
            members = np.tile(contrasts[:, term_of_atom].any(axis=0), (len(contrasts), 1))
        atoms = np.argsort(~members, axis=1, kind="stable")[:, : max(members.sum(axis=1).max(), 1)]
        terms = term_of_atom[atoms]
        return cls(
            atoms, terms, np.take_along_axis(contrasts, terms, 1) * np.take_along_axis(members, atoms, 1), contrasts
        )


class ClusterBatch(NamedTuple):
    """For a run of clusters. Each array is combinations × clusters, and then columns of Z or outcomes."""

    change: Array
    """δ_g."""
    kept: Array
    """φ_g."""
    of_kept: Array
    """K_gφ_g."""
    of_whole: Array
    """K_gφ."""
    scores: Array
    is_unidentified: Array
    """Whether the combination is not identified without the cluster. Its column of B is then zero."""
    is_treated: Array

    @classmethod
    def joined(cls, blocks: Sequence["ClusterBatch"]) -> "ClusterBatch":
        return (
            blocks[0]
            if len(blocks) == 1
            else cls(*(np.concatenate(same, axis=1) for same in zip(*blocks, strict=True)))
        )


def _eigen_solution(grams: Array, vectors: Array) -> tuple[Array, Array]:
    values, basis = eigenpairs(grams)
    along, is_null = vectors @ basis, (values > 1 - ROUNDING)[:, None]
    is_unidentified = (along**2 * is_null).sum(axis=-1) > ROUNDING * (along**2).sum(axis=-1)
    return along / np.where(is_null, np.inf, 1 - values[:, None]) @ basis.mT, is_unidentified


def solved_without(grams: Array, vectors: Array) -> tuple[Array, Array]:
    """For a stack of K_g that add up to I, each with some rows r: r(I - K_g)⁺, and whether r is lost without g."""
    trace = np.trace(grams, axis1=-2, axis2=-1)
    is_large, is_unidentified = trace > _SLIGHT, np.zeros(vectors.shape[:-1], bool)
    solved = vectors.copy()
    if not is_large.all():
        # r(I + K + K² + ...), as far as the rest is below rounding.
        for _ in range(int(np.log(1e-13) / np.log(max(trace[~is_large].max(), 1e-6)))):
            solved = solved @ grams
            solved += vectors
    if is_large.any():
        solved[is_large], is_unidentified[is_large] = _eigen_solution(grams[is_large], vectors[is_large])
    return solved, is_unidentified


class Estimator(ABC):
    panel: AdoptionPanel
    keys: Array
    """Those of the terms that are identified, sorted."""
    term_of_atom: Array
    mass: Array
    """Each atom's weight."""

    def analytic_factors(self) -> Array:
        """By term, what multiplies the analytic variance."""
        return np.ones(len(self.keys))

    def support(self, contrasts: Array | None) -> ColumnSupport:
        return ColumnSupport.of(self.term_of_atom, len(self.keys), contrasts)

    def _by_term(self, by_atom: Array) -> Array:
        return by_atom @ (self.term_of_atom[:, None] == np.arange(len(self.keys)))

    def _atom_weights(self, support: ColumnSupport) -> Array:
        """α: what a unit of each atom's weight counts for."""
        return support.weights / self._by_term(self.mass)[support.terms]

    def _atom_weights_without(self, support: ColumnSupport, left: Array) -> tuple[Array, Array]:
        """From what is `left` of each atom without each cluster: α, and whether a term has nothing left."""
        is_alive = left > ROUNDING**1.3 * self.mass
        totals, whole = self._by_term(left * is_alive), self._by_term(self.mass)
        is_unidentified = (support.contrasts != 0) @ ((totals == 0) & (whole > 0)).T
        shares = is_alive[:, support.atoms] / np.where(totals > 0, totals, np.inf)[:, support.terms]
        return support.weights[:, None] * shares.swapaxes(0, 1), is_unidentified

    @abstractmethod
    def whole(self, support: ColumnSupport) -> tuple[Array, Array]:
        """φ as combinations × columns, and the estimates as combinations × outcomes."""

    @abstractmethod
    def runs(self, support: ColumnSupport) -> list[slice]:
        """The clusters, in runs whose blocks fit the cache."""

    @abstractmethod
    def block(self, support: ColumnSupport, run: slice) -> ClusterBatch: ...

    @abstractmethod
    def gram(self, support: ColumnSupport, noise: Array) -> Array:
        """Σ noise_g K_g, as combinations × columns × columns."""

    @abstractmethod
    def rows_used(self) -> Array:
        """A flag for each row."""
