"""Singleton GMM (Bruno, Magazzini and Stampini 2019), with Windmeijer's (2005) correction.

The parameters are θ = (β, γ), where γ = β + b is what OLS estimates. A unit's moments are m = c - Aθ, in three
blocks of p: (ẍ, 1)'(y - x₁β), x₁'(y - x₁γ), and the latter again for a singleton. Every array may have leading
axes, which hold separate data sets of the same shape.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from panelwise.absorb.dense import inverse_root
from panelwise.absorb.layout import first_rows
from panelwise.absorb.sums import group_sums
from panelwise.errors import PanelwiseError
from panelwise.estimate.products import cross_product
from panelwise.runtime.jit import Array
from panelwise.runtime.seeds import batches


def times(matrix: Array, vector: Array) -> Array:
    return (matrix @ vector[..., None])[..., 0]


def _inverse(matrix: Array) -> Array:
    scale = np.sqrt(np.diagonal(matrix, axis1=-2, axis2=-1))
    outer = scale[..., :, None] * scale[..., None, :]
    return np.linalg.inv(matrix / outer) / outer


class Totals(NamedTuple):
    """Cross-products of (x, y) within units, and of (x, 1, y) between units and among singletons."""

    within: Array
    between: Array
    single: Array

    @property
    def pooled(self) -> Array:
        total = self.between.copy()
        varying = np.r_[: self.within.shape[-1] - 1, -1]
        total[..., varying[:, None], varying] += self.within
        return total

    def system(self) -> tuple[Array, Array]:
        """ΣA and Σc of the moments m = c - Aθ."""
        p = self.within.shape[-1]
        both = np.zeros((*self.within.shape[:-2], 3 * p, 2 * p + 1))
        both[..., : p - 1, np.r_[: p - 1, -1]] = self.within[..., :-1, :]
        both[..., p - 1, np.r_[:p, -1]] = self.between[..., p - 1, :]
        both[..., p : 2 * p, p:] = self.pooled[..., :-1, :]
        both[..., 2 * p :, p:] = self.single[..., :-1, :]
        return both[..., :-1], both[..., -1]


class Units:
    """Whole units: their rows of (x, y) less the unit's mean, those means, and their sizes."""

    def __init__(self, deviations: Array, means: Array, sizes: Array) -> None:
        self._z, self._sizes, self._is_single = deviations, sizes.astype(float), sizes == 1
        self._means = np.insert(means, means.shape[-1] - 1, 1.0, axis=-1)
        self._codes = np.repeat(
            np.arange(means.size // means.shape[-1], dtype=np.int32), np.resize(sizes, means.shape[:-1]).ravel()
        )
        self._x1, self._p = np.ascontiguousarray(self._means[..., :-1]), means.shape[-1]

    def totals(self, weights: Array | None = None) -> Totals:
        by_row = None if weights is None else weights.ravel()[self._codes].reshape(self._z.shape[:-1])
        by_unit = 1.0 if weights is None else weights
        between, single = (cross_product(self._means, by_unit * count) for count in (self._sizes, self._is_single))
        return Totals(cross_product(self._z, by_row), between, single)

    def one_by_one(self, most: int) -> Iterator[Totals]:
        """Each unit's own totals, at most `most` units at a time."""
        starts = first_rows(self._sizes.astype(np.int64))
        for span in batches(len(self._sizes), most):
            rows = slice(starts[span.start], starts[span.stop])
            z, own, means = self._z[rows], self._codes[rows] - np.int32(span.start), self._means[span]
            within = np.stack([group_sums((z, column), own, len(means)) for column in z.T], axis=1)
            outer = means[:, :, None] * means[:, None, :]
            yield Totals(within, outer * self._sizes[span, None, None], outer * self._is_single[span, None, None])

    def _within(self, slopes: Array, outcome: float) -> Array:
        """By unit, (Σ ẍ (outcome × ÿ - ẍ'slopes), 0)."""
        combination = -slopes
        combination[..., -1] = outcome
        rows = self._z.reshape(-1, self._p)
        sums = group_sums((rows, times(self._z, combination).ravel()), self._codes, self._x1.size // self._p)
        sums[:, -1] = 0
        return sums.reshape(self._x1.shape)

    def _mean_residual(self, coef: Array, outcome: float = 1.0) -> Array:
        return outcome * self._means[..., -1] - times(self._x1, coef)

    def moments(self, theta: Array) -> Array:
        beta, gamma = theta[..., : self._p], theta[..., self._p :]
        first = self._within(beta, 1)
        residual = self._mean_residual(gamma)
        first[..., -1] = self._sizes * self._mean_residual(beta)
        second = self._within(gamma, 1) + self._x1 * (self._sizes * residual)[..., None]
        return np.concatenate([first, second, self._x1 * (self._is_single * residual)[..., None]], axis=-1)

    def _loadings(self, multiplier: Array) -> Array:
        """By unit, λ'A."""
        first, second, third = np.split(multiplier, 3, axis=-1)
        of_beta = self._within(-first, 0) + self._x1 * (self._sizes * first[..., -1:])[..., None]
        pulled = self._sizes * times(self._x1, second) + self._is_single * times(self._x1, third)
        return np.concatenate([of_beta, self._within(-second, 0) + self._x1 * pulled[..., None]], axis=-1)

    def spreads(self, theta: Array, among_others: Array, among_singletons: Array) -> tuple[Array, Array, Array]:
        """Σmm', and the clustered meats of OLS on the other units and on the singletons."""
        moments = self.moments(theta)
        residual = self._mean_residual(among_others) * self._sizes * ~self._is_single
        others = self._within(among_others, 1) + self._x1 * residual[..., None]
        single = cross_product(self._x1, self._is_single * self._mean_residual(among_singletons) ** 2)
        return cross_product(moments), cross_product(others), single

    def weight_slope(self, theta: Array, multiplier: Array) -> Array:
        """-∂(Σmm'λ)/∂θ = Σ (m'λ)A + Σ m λ'A."""
        moments = self.moments(theta)
        return self.totals(times(moments, multiplier)).system()[0] + moments.mT @ self._loadings(multiplier)


OverUnits = Callable[[Callable[[Units], Any]], Any]
"""Sums a function over all pieces of the data."""


@dataclass(frozen=True, eq=False)
class TwoStep:
    first_step: Array
    theta: Array
    vcov: Array
    derivative: Array | None
    """Windmeijer's D."""
    within_slopes: Array
    overidentified: int
    j: Array
    f: Array
    n_units: int
    totals: Totals
    basis: Array
    """Of the singletons' moments."""


def _require_full_rank(omega: Array, n_units: int) -> None:
    moments = omega.shape[-1]
    if n_units <= moments:
        raise PanelwiseError(
            f"Too few units for the moments: {n_units:,} units cannot estimate the covariance of {moments} moment "
            "conditions. Use fewer regressors or fixed effects, or feols."
        )
    scale = np.sqrt(np.maximum(np.diagonal(omega, axis1=-2, axis2=-1), 1e-300))
    if np.linalg.eigvalsh(omega / scale[..., :, None] / scale[..., None, :]).min() < 1e-13:
        raise PanelwiseError(
            f"The covariance of the {moments} moment conditions is singular: too few units are seen more than once, "
            "or they differ in too few ways, as when every regressor is a dummy. Use fewer terms, or feols."
        )


def _singleton_basis(single: Array, total_squares: Array) -> Array:
    """Combinations of x₁ that are independent among the singletons; the other moments are redundant."""
    if single.ndim > 2:
        return np.linalg.inv(np.linalg.cholesky(single)).mT
    return inverse_root(single, np.maximum(single.diagonal(), 1e-8 * total_squares))


def selection(basis: Array) -> Array:
    """Takes the 3p moments to those that are not redundant."""
    *lead, p, rank = basis.shape
    select = np.zeros((*lead, 2 * p + rank, 3 * p))
    select[..., : 2 * p, : 2 * p] = np.eye(2 * p)
    select[..., 2 * p :, 2 * p :] = basis.mT
    return select


def instrument_gram(totals: Totals, basis: Array) -> Array:
    """The block diagonal of the three Z'Z, whose inverse weights step 1."""
    p, rank = basis.shape[-2:]
    pooled, gram = totals.pooled, np.zeros((*totals.within.shape[:-2], 2 * p + rank, 2 * p + rank))
    gram[..., : p - 1, : p - 1] = totals.within[..., :-1, :-1]
    gram[..., p - 1, p - 1] = pooled[..., p - 1, p - 1]
    gram[..., p : 2 * p, p : 2 * p] = pooled[..., :-1, :-1]
    gram[..., 2 * p :, 2 * p :] = basis.mT @ totals.single[..., :-1, :-1] @ basis
    return gram


def _pooled_f(gap: Array, variance: Array, n_units: int, nobs: Array, p: int) -> Array:
    """The CR1 F statistic of the singletons' OLS slopes less the other units'."""
    rank = gap.shape[-1]
    q = n_units / (n_units - 1) * (nobs - 1) / (nobs - p - rank)
    wald = (gap * times(_inverse(variance), gap)).sum(axis=-1) / q
    return wald / rank


def two_step(over_units: OverUnits, n_units: int, windmeijer: bool = True) -> TwoStep:
    totals = Totals(*over_units(lambda units: tuple(units.totals())))
    p, pooled, single = totals.within.shape[-1], totals.pooled, totals.single
    nobs = pooled[..., p - 1, p - 1]
    share_single = single[..., p - 1, p - 1] / nobs
    basis = _singleton_basis(single[..., :-1, :-1], np.diagonal(pooled, 0, -2, -1)[..., :-1] * share_single[..., None])
    rank, select = basis.shape[-1], selection(basis)
    slopes, constants = totals.system()
    slopes = select @ slopes
    constants = times(select, constants)
    within_slopes = times(_inverse(totals.within[..., :-1, :-1]), totals.within[..., :-1, -1])

    # Step 1: θ₁ = (A'W₁A)⁻¹ A'W₁c.
    weight = _inverse(instrument_gram(totals, basis))
    solver = _inverse(slopes.mT @ weight @ slopes) @ slopes.mT @ weight
    first_step = times(solver, constants)

    # The F test's pooled regression is one OLS on the singletons and one on the other units.
    others = pooled - single
    bread = _inverse(others[..., :-1, :-1])
    among_others = times(bread, others[..., :-1, -1])
    among_singletons = times(basis @ basis.mT, single[..., :-1, -1])
    omega, meat, single_meat = over_units(lambda units: units.spreads(first_step, among_others, among_singletons))
    omega = select @ omega @ select.mT
    first_vcov = solver @ omega @ solver.mT
    if rank == 0:
        nothing = np.full(nobs.shape, np.nan)
        return TwoStep(
            first_step, first_step, first_vcov, None, within_slopes, 0, nothing, nothing, n_units, totals, basis
        )
    _require_full_rank(omega, n_units)
    carried = basis.mT @ single[..., :-1, :-1]
    gap = times(carried, among_singletons - among_others)
    gap_variance = basis.mT @ single_meat @ basis + carried @ bread @ meat @ bread @ carried.mT
    f = _pooled_f(gap, gap_variance, n_units, nobs, p)

    # Step 2: θ₂ = V₂ A'Ω⁻¹c, with V₂ = (A'Ω⁻¹A)⁻¹. J = m'Ω⁻¹m at θ₂.
    weight = _inverse(omega)
    vcov = _inverse(slopes.mT @ weight @ slopes)
    solver = vcov @ slopes.mT @ weight
    theta = times(solver, constants)
    moments = constants - times(slopes, theta)
    multiplier = times(weight, moments)
    j = (moments * multiplier).sum(axis=-1)

    derivative = None
    if windmeijer:  # V = V₂ + DV₂ + V₂D' + DV₁D'
        spread_out = times(select.mT, multiplier)
        derivative = solver @ select @ over_units(lambda units: units.weight_slope(first_step, spread_out))
        vcov = vcov + derivative @ vcov + vcov @ derivative.mT + derivative @ first_vcov @ derivative.mT
    return TwoStep(first_step, theta, vcov, derivative, within_slopes, rank, j, f, n_units, totals, basis)
