"""The chance that a normal's square exceeds a weighted sum of χ² variables.

With A = λ₀ Z² - Σ |λ_i| χ²(m_i) and η_i = |λ_i|/λ₀ (Craig 1991; Meiselman 2021),

    P(A > 0) = (2/π) ∫₀^{π/2} Π_i (1 + η_i/sin²φ)^(-m_i/2) dφ.
"""

from typing import Any, NamedTuple

import numpy as np

from panelwise.absorb.dense import root_for_draws, square_root
from panelwise.inference.constants import NO_LEVERAGE
from panelwise.runtime.jit import Array

# With cot φ = exp(u) the integrand is smooth, and equal steps in u are right to about nine digits.
_STEP = 0.25
_NODES = np.arange(-24, 20, _STEP)
_FLAT = _NODES <= -7
"""There 1/sin²φ is within 1e-6 of one, so a single node at their mean serves for all."""
_SQUARES, _WEIGHTS = 1 + np.exp(2 * _NODES), _STEP / np.pi / np.cosh(_NODES)
_COSECANT_SQUARED = np.append(np.average(_SQUARES[_FLAT], weights=_WEIGHTS[_FLAT]), _SQUARES[~_FLAT])
_LOG_WEIGHTS = np.log(np.append(_WEIGHTS[_FLAT].sum(), _WEIGHTS[~_FLAT]))


def log_tail(eta: Array, multiplicity: Array) -> tuple[float, Array]:
    """log P, and its derivative in each η."""
    spread = np.outer(_COSECANT_SQUARED, eta)
    log_integrand = _LOG_WEIGHTS - np.log1p(spread) @ multiplicity / 2
    peak = log_integrand.max()
    integrand = np.exp(log_integrand - peak)
    share = integrand / integrand.sum()
    slope = -multiplicity / 2 * ((share * _COSECANT_SQUARED) @ (1 / (1 + spread)))
    return float(peak + np.log(integrand.sum())), slope


def tail(eta: Array, multiplicity: Array) -> Array:
    """P itself, for a stack of such problems."""
    spread = eta[..., None] * _COSECANT_SQUARED
    return np.exp(_LOG_WEIGHTS - (multiplicity[..., None, :] @ np.log1p(spread, out=spread))[..., 0, :] / 2).sum(
        axis=-1
    )


def _appended(values: Array, last: Any) -> Array:
    longer = np.empty((*values.shape[:-1], values.shape[-1] + 1))
    longer[..., :-1], longer[..., -1] = values, last
    return longer


def shock_transfer(reach: Array, partial_leverage: Array, approximated_leverage: Any) -> Array:
    """T, with T_hg = reach_hg/γ_g for reach_hg = b_h'(I - H)a_g. A last column is for one shock to all approximated
    units.

    Since (I - H)a = 0, the approximated units' reach offsets that of the others.
    """
    every_leverage = _appended(partial_leverage, approximated_leverage)
    return (
        _appended(reach, -reach.sum(axis=-1))
        / np.where(every_leverage > NO_LEVERAGE, every_leverage, np.inf)[..., None, :]
    )


def shock_covariance(transfer: Array, shocks: Array, approximated_shock: Any) -> Array:
    """Of (Σz, Tz), the error and the scores that independent shocks z of these variances give."""
    loadings = np.concatenate([np.ones_like(transfer[..., :1, :]), transfer], axis=-2)
    return (loadings * _appended(shocks, approximated_shock)[..., None, :]) @ loadings.mT


class JointDistribution(NamedTuple):
    """An estimate's error, and scores whose sum of squares estimates its variance.

    It may be a stack of such distributions.
    """

    covariance: Array
    """Of the error, which comes first, and of the scores that are modelled exactly."""
    approximated_mean: Any = 0.0
    approximated_dof: Any = 1.0
    """The other scores' sum of squares is taken as an independent, scaled χ²."""

    def _with_remainder(self, weights: Array, factor: Any) -> tuple[Array, Array]:
        approximated = factor * self.approximated_mean / self.approximated_dof
        return _appended(np.maximum(weights, 0), approximated), _appended(np.ones(weights.shape), self.approximated_dof)

    def _root(self) -> Array:
        """A score may be zero but for rounding, which a little more on the diagonal covers."""
        covariance = self.covariance
        padded = covariance + 1e-13 * np.trace(covariance, axis1=-2, axis2=-1)[..., None, None] * np.eye(
            covariance.shape[-1]
        )
        try:
            return np.linalg.cholesky(padded).mT
        except np.linalg.LinAlgError:  # An approximate distribution may be slightly indefinite.
            return square_root(padded)

    def rejection_rate(self, critical: Any) -> Any:
        """P(error² > critical² Σ scores²)."""
        is_finite = np.isfinite(critical)
        squared = np.where(is_finite, critical, 1.0) ** 2
        root = self._root()
        error, scores = root[..., :1], root[..., 1:]
        values = np.linalg.eigvalsh(error @ error.mT - squared[..., None, None] * (scores @ scores.mT))
        weights, multiplicity = self._with_remainder(-values[..., :-1], squared)
        can_reject = is_finite & (values[..., -1] > 0)
        return can_reject * tail(weights / np.where(can_reject, values[..., -1], 1.0)[..., None], multiplicity)

    def mean_and_dof(self) -> tuple[Array, Array]:
        """Of Σ scores²: its mean over the error's variance, and Satterthwaite's degrees of freedom."""
        scores = self.covariance[..., 1:, 1:]
        mean = np.trace(scores, axis1=-2, axis2=-1) + self.approximated_mean
        spread = (scores**2).sum(axis=(-2, -1)) + self.approximated_mean**2 / self.approximated_dof
        return mean / self.covariance[..., 0, 0], mean**2 / np.maximum(spread, 1e-300)

    def mean_root(self) -> Array:
        """E √X for X = Σ scores², in true standard errors: ∫ (1 - E exp(-tX)) t^(-3/2) dt/(2√π)."""
        weights, multiplicity = self._with_remainder(np.linalg.eigvalsh(self.covariance[..., 1:, 1:]), 1.0)
        t = np.exp(np.arange(-40, 40, 0.5))
        scaled = t[:, None] * (weights / self.covariance[..., 0, :1])[..., None, :]
        transform = -np.expm1(-(np.log1p(2 * scaled) @ multiplicity[..., None])[..., 0] / 2)
        return 0.5 * (transform / np.sqrt(t)).sum(axis=-1) / (2 * np.sqrt(np.pi))

    def chosen(self, at: int | Array) -> "JointDistribution":
        """One of a stack by its place, or several by flags."""
        return JointDistribution(*(part[at] for part in self))

    def draw(self, rng: np.random.Generator, reps: int) -> tuple[Array, Array]:
        """Errors, and sums of squared scores."""
        drawn = rng.standard_normal((reps, len(self.covariance))) @ root_for_draws(self.covariance)
        approximated = self.approximated_mean * rng.chisquare(self.approximated_dof, reps) / self.approximated_dof
        return drawn[:, 0], (drawn[:, 1:] ** 2).sum(axis=1) + approximated
