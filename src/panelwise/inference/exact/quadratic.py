"""The chance that a normal's square exceeds a weighted sum of χ² variables.

With A = λ₀ Z² - Σ |λ_i| χ²(m_i) and η_i = |λ_i|/λ₀ (Craig 1991; Meiselman 2021),

    P(A > 0) = (2/π) ∫₀^{π/2} Π_i (1 + η_i/sin²φ)^(-m_i/2) dφ.
"""

from typing import NamedTuple

import numpy as np

from panelwise.absorb.dense import square_root
from panelwise.runtime.jit import Array

# With cot φ = exp(u) the integrand is smooth, and equal steps in u are right to about nine digits.
_STEP = 0.25
_NODES = np.arange(-24, 20, _STEP)
_COSECANT_SQUARED = 1 + np.exp(2 * _NODES)
_LOG_WEIGHTS = np.log(_STEP / np.pi / np.cosh(_NODES))


def log_tail(eta: Array, multiplicity: Array) -> tuple[float, Array]:
    """log P, and its derivative in each η."""
    spread = np.outer(_COSECANT_SQUARED, eta)
    log_integrand = _LOG_WEIGHTS - np.log1p(spread) @ multiplicity / 2
    peak = log_integrand.max()
    integrand = np.exp(log_integrand - peak)
    share = integrand / integrand.sum()
    slope = -multiplicity / 2 * ((share * _COSECANT_SQUARED) @ (1 / (1 + spread)))
    return float(peak + np.log(integrand.sum())), slope


class JointLaw(NamedTuple):
    """An estimate's error, and scores whose sum of squares estimates its variance."""

    covariance: Array
    """Of the error, which comes first, and of the scores that are followed one by one."""
    pooled_mean: float = 0.0
    pooled_dof: float = 1.0
    """The other scores' sum of squares is taken as an independent, scaled χ²."""

    def _with_pool(self, weights: Array, factor: float) -> tuple[Array, Array]:
        pooled = factor * self.pooled_mean / self.pooled_dof
        return np.append(np.maximum(weights, 0), pooled), np.append(np.ones(len(weights)), self.pooled_dof)

    def rejection_rate(self, critical: float) -> float:
        """P(error² > critical² Σ scores²)."""
        if not np.isfinite(critical):
            return 0.0
        root = square_root(self.covariance)
        signs = np.append(1, np.full(len(root) - 1, -(critical**2)))
        values = np.linalg.eigvalsh((root * signs) @ root.T)
        if values[-1] <= 0:
            return 0.0
        weights, multiplicity = self._with_pool(-values[:-1], critical**2)
        return float(np.exp(log_tail(weights / values[-1], multiplicity)[0]))

    def mean_root(self) -> float:
        """E √X for X = Σ scores², in true standard errors: ∫ (1 - E exp(-tX)) t^(-3/2) dt/(2√π)."""
        weights, multiplicity = self._with_pool(np.linalg.eigvalsh(self.covariance[1:, 1:]), 1.0)
        t = np.exp(np.arange(-40, 40, 0.5))
        transform = -np.expm1(-np.log1p(2 * np.outer(t, weights / self.covariance[0, 0])) @ multiplicity / 2)
        return float(0.5 * (transform / np.sqrt(t)).sum() / (2 * np.sqrt(np.pi)))

    def draw(self, rng: np.random.Generator, reps: int) -> tuple[Array, Array]:
        """Errors, and sums of squared scores."""
        drawn = rng.standard_normal((reps, len(self.covariance))) @ square_root(self.covariance)
        pooled = self.pooled_mean * rng.chisquare(self.pooled_dof, reps) / self.pooled_dof
        return drawn[:, 0], (drawn[:, 1:] ** 2).sum(axis=1) + pooled
