"""What the estimators share: a term is a weighted mean of *cells*, the groups of treated rows that drop out together.

Each estimate is θ = a'y, with row weights a = Zφ for a few columns Z. Without cluster g, the estimator puts the weights
Zφ_g on the other clusters' rows. So the leave-one-out change is linear in the outcome too:

    θ - θ₍g₎ = B_g'y,    B_g = Zδ_g + Z_gφ_g,    δ_g = φ - φ_g,

where Z_g is Z with zeros outside cluster g. An analytic score has the same form, with φ_g = φ, and with δ_g the
derivative of φ in the logarithm of the cluster's weight. Hansen's degrees of freedom and the exact rejection rates need
only B'B, which follows from K_g = Z_g'Z_g. So nothing is ever refitted.

The arrays here and in the estimators have these axes, in this order: combinations of the terms, clusters, and then
cells, columns of Z or outcomes. Rows are taken times the root of their weight.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy

from panelwise.adoption.adoption_panel import AdoptionPanel
from panelwise.runtime.jit import Array

BATCH_NUMBERS = 1 << 19
"""A run of clusters has arrays of about 4 MB, which stay in the cache."""
_NOTHING_LEFT = 2e-12
"""What is left of a cell's weight without a cluster is a difference, so zero comes out as about 1e-15 of the whole."""


class GramProduct(Protocol):
    def __call__(self, vectors: Array, which: slice = ...) -> Array:
        """Multiply combinations × vectors × columns by each combination's Z'ΩZ, which may be too large to form.

        With `which`, the vectors are those of these combinations alone.
        """


class Combinations(NamedTuple):
    """Some combinations of the terms. Each array is combinations × their cells, padded with weights of zero."""

    cells: Array
    terms: Array
    """That of each cell."""
    weights: Array
    """The combination's weight on that term."""
    contrasts: Any
    """Combinations × terms, as a sparse matrix."""
    have_same_cells: bool

    @classmethod
    def of_each_term(cls, term_of_cell: Array, n_terms: int) -> "Combinations":
        counts: Array = np.bincount(term_of_cell, minlength=n_terms)
        is_real = np.greater.outer(counts, np.arange(counts.max(initial=0)))
        cells = np.zeros(is_real.shape, int)
        cells[is_real] = np.argsort(term_of_cell, kind="stable")
        return cls(
            cells, term_of_cell[cells], 1.0 * is_real, scipy.sparse.eye_array(n_terms, format="csr"), n_terms == 1
        )

    @classmethod
    def of(cls, term_of_cell: Array, contrasts: Array) -> "Combinations":
        """They all get the same cells, so that their covariances can be found."""
        cells = np.tile(np.flatnonzero(contrasts[:, term_of_cell].any(axis=0)), (len(contrasts), 1))
        terms = term_of_cell[cells]
        return cls(cells, terms, np.take_along_axis(contrasts, terms, 1), scipy.sparse.csr_array(contrasts), True)

    def one(self, at: int) -> "Combinations":
        own = slice(at, at + 1)
        return Combinations(self.cells[own], self.terms[own], self.weights[own], self.contrasts[own], True)


class ClusterBatch(NamedTuple):
    """For a run of clusters. Each array is combinations × clusters, and then columns of Z or outcomes."""

    delta: Array
    """δ_g."""
    phi_without: Array
    """φ_g."""
    gram_phi_without: Array
    """K_gφ_g."""
    gram_phi: Array
    """K_gφ."""
    scores: Array
    """B_g'y."""
    is_unidentified: Array
    """Whether the combination is not identified without the cluster. Its column of B is then zero."""
    is_treated: Array

    @classmethod
    def joined(cls, batches: Sequence["ClusterBatch"]) -> "ClusterBatch":
        if len(batches) == 1:
            return batches[0]
        return cls(*(np.concatenate(same, axis=1) for same in zip(*batches, strict=True)))


class Estimator(ABC):
    panel: AdoptionPanel
    keys: Array
    """Those of the terms that are identified, sorted."""
    term_of_cell: Array
    mass: Array
    """Each cell's total weight."""

    def analytic_factors(self) -> Array:
        """By term, what multiplies the analytic variance."""
        return np.ones(len(self.keys))

    def combinations(self, contrasts: Array | None) -> Combinations:
        """None stands for each term alone."""
        if contrasts is None:
            return Combinations.of_each_term(self.term_of_cell, len(self.keys))
        return Combinations.of(self.term_of_cell, contrasts)

    def _by_term(self, by_cell: Array) -> Array:
        """Add up clusters × cells into clusters × terms."""
        places = np.arange(len(by_cell))[:, None] * len(self.keys) + self.term_of_cell
        return np.bincount(places.ravel(), by_cell.ravel(), len(by_cell) * len(self.keys)).reshape(len(by_cell), -1)

    @cached_property
    def _term_mass(self) -> Array:
        return self._by_term(self.mass[None])[0]

    def _alpha(self, combinations: Combinations) -> Array:
        """α = (the term's weight in the combination)/(the term's mass): what a unit of a cell's mass counts for."""
        return combinations.weights / self._term_mass[combinations.terms]

    def _alpha_without(self, combinations: Combinations, mass_left: Array) -> tuple[Array, Array]:
        """From clusters × cells of mass that is left: α without each cluster, and whether a term has nothing left."""
        survives = mass_left > _NOTHING_LEFT * self.mass
        term_mass = self._by_term(mass_left * survives)
        vanishes = (term_mass == 0) & (self._term_mass > 0)
        is_unidentified = abs(combinations.contrasts) @ vanishes.T > 0
        per_mass = survives / np.where(term_mass > 0, term_mass, np.inf)[:, self.term_of_cell]
        return combinations.weights[:, None] * per_mass[:, combinations.cells].swapaxes(0, 1), is_unidentified

    @abstractmethod
    def estimates(self, combinations: Combinations) -> tuple[Array, Array]:
        """φ as combinations × columns, and θ as combinations × outcomes."""

    @abstractmethod
    def runs(self, combinations: Combinations) -> list[slice]:
        """The clusters, in runs whose batches fit the cache."""

    @abstractmethod
    def batch(self, combinations: Combinations, run: slice) -> ClusterBatch: ...

    @abstractmethod
    def gram(self, combinations: Combinations, noise: Array) -> GramProduct:
        """For Z'ΩZ = Σ noise_g K_g."""

    @abstractmethod
    def rows_used(self) -> Array:
        """A flag for each row."""

    def iid_covariance(self, contrasts: Array) -> Array:
        """A'A = φ'Kφ, among these combinations."""
        combinations = self.combinations(contrasts)
        phi, _ = self.estimates(combinations)
        return self.gram(combinations.one(0), np.ones(self.panel.n_clusters))(phi[None])[0] @ phi.T


class Averaged(Estimator):
    """One term: the plain mean of some of another estimator's. It has none if any of those is not identified."""

    def __init__(self, inner: Estimator, keys: Array) -> None:
        self.inner, self.panel, self._row = inner, inner.panel, np.isin(inner.keys, keys)[None] / len(keys)
        self.keys = np.zeros(int(np.isin(keys, inner.keys).all()))

    def analytic_factors(self) -> Array:
        return self.inner.analytic_factors()[self._row[0] > 0].min(keepdims=True)

    def combinations(self, contrasts: Array | None) -> Combinations:
        return self.inner.combinations(self._row if contrasts is None else contrasts @ self._row)

    def estimates(self, combinations: Combinations) -> tuple[Array, Array]:
        return self.inner.estimates(combinations)

    def runs(self, combinations: Combinations) -> list[slice]:
        return self.inner.runs(combinations)

    def batch(self, combinations: Combinations, run: slice) -> ClusterBatch:
        return self.inner.batch(combinations, run)

    def gram(self, combinations: Combinations, noise: Array) -> GramProduct:
        return self.inner.gram(combinations, noise)

    def rows_used(self) -> Array:
        return self.inner.rows_used()

    def iid_covariance(self, contrasts: Array) -> Array:
        return self.inner.iid_covariance(contrasts @ self._row)
