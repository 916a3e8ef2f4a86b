"""Intervals where each step of δ after the reference is at most M̄ times the largest step up to it.

Let d_k be the kth later step of β, and c_k = Σ l_j over j ≥ k, so that l'β = Σ c_k d_k. If u is the largest earlier
step with its sign, then θ lies within M̄Cu of l'β but for noise, where C = Σ|c_k|. Nobody knows which of the 2P signed
steps is the largest, so an interval spans those of them all.
"""

from functools import cached_property
from typing import Any

import numpy as np
import scipy

from panelwise.inference.distributions import critical_value
from panelwise.inference.trends.restriction import EventStudy, Interval, Restriction
from panelwise.runtime.jit import Array
from panelwise.runtime.seeds import batches

_FIRST_STAGE = 0.1
"""The part of α that the hybrid test spends on its least favourable first stage, as its authors advise."""
_GRID, _ZOOMS = 128, 3
"""Each zoom looks between two points of the last grid, so that an end is found to 1e-8 of the first one's span."""
_NODES = np.array([-2.0, -1.0, 0.0, 1.0, 2.0])
"""Five points fix a quartic."""
_ROWS_AT_ONCE = 25


def _both_below(h: Array, k: Array, rho: Array) -> Array:
    """The bivariate normal distribution function at h, k > 0 (Owen 1956)."""
    root = np.sqrt(np.maximum(1 - rho**2, 1e-30))
    owens_t, normal = scipy.special.owens_t, scipy.special.ndtr
    return (normal(h) + normal(k)) / 2 - owens_t(h, (k / h - rho) / root) - owens_t(k, (h / k - rho) / root)


class _HybridTests:
    """The hybrid test (Andrews, Roth and Pakes 2023) for each signed earlier step u, which is the arrays' first axis.

    With σ_k± = sd(d_k ∓ M̄u), and S± = Σ|c_k| σ_k,±sign(c_k), its linear program has the value η, the largest of

        z₊ = (l'β - θ - M̄Cu)/S₊,    z₋ = (θ - l'β - M̄Cu)/S₋,    z_k = -2M̄u/(σ_k+ + σ_k-).
    """

    def __init__(self, study: EventStudy, earlier: Array, later: Array, c: Array, bound: float, alpha: float) -> None:
        u, least = bound * earlier[:, None], 1e-9 * study.deviation(study.target)  # Where V is singular, σ may be zero.
        plus, minus = (np.maximum(study.deviation(later - sign * u), least) for sign in (1, -1))
        s_plus, s_minus = (np.where(c > 0, one, other) @ np.abs(c) for one, other in ((plus, minus), (minus, plus)))
        rows = np.concatenate(
            [
                (study.target - np.abs(c).sum() * u) / s_plus[:, None, None],
                (-study.target - np.abs(c).sum() * u) / s_minus[:, None, None],
                -2 * u / (plus + minus)[..., None],
            ],
            axis=1,
        )
        self._at_zero, self._slopes = rows @ study.beta, np.zeros(rows.shape[:2])
        self._slopes[:, 0], self._slopes[:, 1] = -1 / s_plus, 1 / s_minus
        self._covariance = rows @ study.vcov @ rows.mT
        self._deviation = np.maximum(study.deviation(rows), 1e-12)
        kappa = _FIRST_STAGE * alpha
        self._critical, self._size = self._quantile(1 - kappa), (alpha - kappa) / (1 - kappa)

    def _quantile(self, probability: float) -> Array:
        """Of η, at β ~ N(0, V) and θ = 0.

        The z_k are multiples of one another, and while the largest is below x, z₊ and z₋ cannot both be above it. So
        P(η ≤ x) = P(z₊ ≤ x, z_k ≤ x) + P(z₋ ≤ x, z_k ≤ x) - P(z_k ≤ x).
        """
        each, k = np.arange(len(self._deviation)), 2 + self._deviation[:, 2:].argmax(axis=1)
        own, of_k = self._deviation[:, :2], self._deviation[each, k, None]
        rho, low, high = self._covariance[each, :2, k] / own / of_k, np.zeros(of_k.shape), np.full(of_k.shape, 10.0)
        for _ in range(40):
            x = (low + high) / 2
            below = _both_below(x / own, x / of_k, rho).sum(axis=1, keepdims=True) - scipy.special.ndtr(x / of_k)
            low, high = np.where(below < probability, x, low), np.where(below < probability, high, x)
        return high

    def _accepts(self, theta: Array) -> Array:
        """For tests × values. Given which z_j is the largest, and the rest's residuals on it, η is truncated normal."""
        z = self._at_zero[:, None] + theta[..., None] * self._slopes[:, None]
        each, j, eta = np.arange(len(z))[:, None], z.argmax(axis=2), z.max(axis=2)
        deviation = self._deviation[each, j]
        b = self._covariance[each, j] / deviation[..., None] ** 2
        is_tied = np.abs(1 - b) < 1e-9
        crossing = (z - b * eta[..., None]) / np.where(is_tied, 1, 1 - b)
        low = np.where((b < 1) & ~is_tied, crossing, -np.inf).max(axis=2)
        high = np.minimum(np.where((b > 1) & ~is_tied, crossing, np.inf).min(axis=2), self._critical)
        # Logarithms of upper tails keep their digits where the truncation is far out.
        of_low, of_eta, of_high = (scipy.special.log_ndtr(-one / deviation) for one in (low, eta, high))
        with np.errstate(all="ignore"):
            pvalue = np.exp(of_eta - of_low) * np.expm1(of_high - of_eta) / np.expm1(of_high - of_low)
        return (eta <= 0) | ((eta <= self._critical) & ~(pvalue < self._size))

    def _outermost(self, outer: Array, inner: Array) -> Array:
        """The accepted value that is nearest to `outer`, for each test that has one."""
        each, is_found = np.arange(len(outer)), None
        for _ in range(1 + _ZOOMS):
            grid = np.linspace(outer, inner, _GRID + 1, axis=1)
            accepted = self._accepts(grid)
            is_found = accepted.any(axis=1) if is_found is None else is_found
            first = np.where(accepted.any(axis=1), accepted.argmax(axis=1), _GRID)
            outer, inner = grid[each, np.maximum(first - 1, 0)], grid[each, first]
        return inner[is_found]

    def interval(self) -> Interval:
        """z₊ and z₋ reach the critical value at the two ends of the first grid."""
        low, high = ((self._critical - self._at_zero[:, :2]) / self._slopes[:, :2]).T
        return float(self._outermost(low, high).min()), float(self._outermost(high, low).max())


class RelativeMagnitudes(Restriction):
    def __init__(self, study: EventStudy, level: float) -> None:
        super().__init__(study, level)
        self._earlier, self._later = np.split(study.differences(1), [study.n_leads])
        self._c = np.cumsum(study.target[::-1])[::-1][study.n_leads :]

    @property
    def usual_bound(self) -> float:
        return 1.0

    def interval(self, bound: float) -> Interval:
        signed = np.vstack([self._earlier, -self._earlier])
        return _HybridTests(self.study, signed, self._later, self._c, bound, self.alpha).interval()


class JackknifeRelativeMagnitudes(RelativeMagnitudes):
    """Each end of the identified set is one of the 2P fixed contrasts l'β + M̄Cu. So the span of Hansen's (2025)
    intervals for them all misses on each side with a chance of at most α/2 (Berger 1982).
    """

    @cached_property
    def _units(self) -> Array:
        """By step, a multiple of it that is about as noisy as the target."""
        of_target = self.study.deviation(self.study.target)
        return of_target / np.maximum(self.study.deviation(self._earlier), 1e-3 * of_target)

    @cached_property
    def _polynomials(self) -> list[Array]:
        """For the contrast l + xu, a'a and tr(P) are quadratic in x, and ‖P‖² is quartic. So one pass serves all M̄."""
        assert self.study.jackknife is not None
        rows = self.study.target + _NODES[:, None, None] * (self._units[:, None] * self._earlier)
        rows = rows.reshape(-1, rows.shape[2])
        found = (self.study.jackknife(rows[run]) for run in batches(len(rows), _ROWS_AT_ONCE))
        values = np.hstack([[lengths, moments.trace, moments.squares] for moments, lengths in found])
        return [
            np.polynomial.polynomial.polyfit(_NODES, own.reshape(len(_NODES), -1), degree)
            for own, degree in zip(values, (2, 2, 4), strict=True)
        ]

    def interval(self, bound: float) -> Interval:
        multiples: Any = bound * np.abs(self._c).sum() * np.array([[1], [-1]])
        rows = self.study.target + multiples[..., None] * self._earlier
        squared_length, trace, squares = (
            np.polynomial.polynomial.polyval(multiples / self._units, one, tensor=False) for one in self._polynomials
        )
        deviation = self.study.deviation(rows) * np.sqrt(squared_length / trace)
        centre, margin = rows @ self.study.beta, critical_value(1 - self.alpha, trace**2 / squares) * deviation
        return float((centre - margin).min()), float((centre + margin).max())
