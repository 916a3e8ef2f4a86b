"""A permuted regressor x, with the other regressors and the fixed effects partialled out, and its tests.

Scale x to length one. For an outcome u that is partialled alike, the estimate is x'u, the residuals are u - x x'u, and
cluster g's score is x_g'u_g - γ_g x'u, with γ_g = x_g'x_g.

For CR2 and the jackknife, call the hat matrix without x H₀. Each cluster's rows are turned so that its block of H₀ is
diagonal, with entries λ. The new block of I - H is then A - x_gx_g' with A = diag(1 - λ). By Sherman and Morrison's
rule,

    (A + s² - x_gx_g')⁻¹x_g = (A + s²)⁻¹x_g / (1 - x_g'(A + s²)⁻¹x_g).

With s = 0 that gives the jackknife. CR2's inverse root is (2/π) times its integral over s from 0 to ∞.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from panelwise.inference.corrections.moments import Moments
from panelwise.inference.randomization.permuter import Permuted
from panelwise.runtime.jit import Array

_ROUNDING = 1e-9
"""A leverage within this of one is one, and statistics within this of each other tie."""
# Gauss's rule in the angle whose tangent is s. Ten points give four digits for leverages up to 0.95.
_POINTS, _MASSES = np.polynomial.legendre.leggauss(10)
_SHIFTS = np.tan((_POINTS + 1) * np.pi / 4) ** 2
_NODE_WEIGHTS = _MASSES / 2 * (1 + _SHIFTS)


def _sums(left: Array, right: Array) -> Array:
    """Σ left × right over each cluster's rows, as clusters × permutations."""
    if right.shape[2] == 1:
        return (right.mT @ left)[:, 0]
    return np.einsum("gwb,gwb->gb", left, right)


@dataclass(eq=False)
class PermutedRegressor(Permuted):
    """The arrays are clusters × rows × permutations; one that is the same in all permutations has a single column."""

    x: Array
    residual: Array
    term: Array
    """The term that was observed, partialled like x."""
    leverage: Array
    """λ, as clusters × rows."""
    basis: Array | None
    """Clusters × rows × columns: U, with H₀ = UU'. Without it, H₀ is taken to link no two clusters."""
    least_length: float
    """A shorter x is only rounding: the model absorbs that permutation."""

    def __post_init__(self) -> None:
        squares = _sums(self.x, self.x)
        length = np.sqrt(squares.sum(axis=0))
        self._length = np.where(length > self.least_length, length, np.nan)
        self.partial_leverage = squares / self._length**2
        self._with_residual = _sums(self.x, self.residual) / self._length
        self._corrected: dict[float, Array] = {}

    @property
    def estimate(self) -> Array:
        return self._with_residual.sum(axis=0)

    @cached_property
    def _unit_x(self) -> Array:
        return self.x / self._length

    def lines(self) -> tuple[Array, Array]:
        products = np.stack([self._with_residual, _sums(self.x, self.term) / self._length]) / self._length
        slopes = products.sum(axis=1)
        scores = products - self.partial_leverage * slopes[:, None]
        return slopes.T, np.einsum("igb,jgb->bij", scores, scores)

    def _weights(self, exponent: float) -> Array:
        """b_g = (I - H_gg)^-exponent x_g."""
        if exponent not in self._corrected:
            x, left = self._unit_x, np.where(self.leverage < 1 - _ROUNDING, 1 - self.leverage, np.inf)
            if exponent == 1:
                remaining = 1 - (1 / left)[:, None] @ x**2
                factor = 1 / left[..., None] / np.where(remaining > _ROUNDING, remaining, np.nan)
            else:
                inverses = 1 / (left[:, None] + _SHIFTS[:, None])
                taken = inverses @ x**2
                factor = left[..., None] ** -0.5 + (inverses.mT * _NODE_WEIGHTS) @ (taken / (1 - taken))
            self._corrected[exponent] = x * factor
        return self._corrected[exponent]

    def scores(self, exponent: float) -> Array:
        if not exponent:
            return self._with_residual - self.partial_leverage * self.estimate
        b = self._weights(exponent)
        return _sums(b, self.residual) - _sums(b, self._unit_x) * self.estimate

    def moments(self, exponent: float) -> Moments:
        """P = diag(b_g'b_g) - LL', where L has a row (b_g'U_g, b_g'x_g) for each cluster."""
        b = self._weights(exponent)
        along = _sums(b, self._unit_x)
        diagonal = ((1 - self.leverage)[:, None] @ b**2)[:, 0] - along**2
        loadings = along[:, None] if self.basis is None else np.concatenate([self.basis.mT @ b, along[:, None]], axis=1)
        # ‖P‖² is ‖LL'‖² once the diagonal of LL' is exchanged for that of P.
        own = _sums(loadings, loadings)
        by_permutation = np.ascontiguousarray(loadings.transpose(2, 0, 1))
        gram = (
            by_permutation.mT @ by_permutation
            if by_permutation.shape[1] > by_permutation.shape[2]
            else by_permutation @ by_permutation.mT
        )
        squares = (diagonal**2 - own**2).sum(axis=0) + np.einsum("bij,bij->b", gram, gram)
        return Moments(self.squares(exponent), diagonal.sum(axis=0), squares, np.isnan(diagonal))

    def wild_pvalues(self, multipliers: Array) -> Array:
        """By permutation, that of the wild bootstrap with the null imposed. The multipliers are clusters × draws."""
        # A draw's outcome is vu. From here on, permutations × clusters × draws.
        own = self._with_residual.T
        estimates = own @ multipliers
        scores = own[..., None] * multipliers - self.partial_leverage.T[..., None] * estimates[:, None]
        if self.basis is not None:
            moved = (self.basis.mT @ self.residual).transpose(2, 1, 0) @ multipliers
            scores -= (self.basis.mT @ self._unit_x).transpose(2, 0, 1) @ moved
        drawn = estimates**2 / np.einsum("bgv,bgv->bv", scores, scores)
        return (drawn >= (self.estimate**2 / self.squares(0))[:, None] * (1 - _ROUNDING)).mean(axis=1)


@dataclass(eq=False)
class PermutedMultiway(Permuted):
    """The same regressor under each cluster variable and their intersections. The members are those of the first."""

    signs: list[int]
    parts: list[PermutedRegressor]

    def lines(self) -> tuple[Array, Array]:
        found = [part.lines() for part in self.parts]
        return found[0][0], np.sum([sign * one[1] for sign, one in zip(self.signs, found, strict=True)], axis=0)

    @property
    def estimate(self) -> Array:
        return self.parts[0].estimate

    def scores(self, exponent: float) -> Array:
        return self.parts[0].scores(exponent)

    def moments(self, exponent: float) -> Moments:
        return self.parts[0].moments(exponent)
