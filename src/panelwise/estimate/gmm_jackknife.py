"""Singleton GMM without each unit in turn, from sums over the units.

Unit i's moments are m_i = c_i - A_i θ, in three blocks of p (see `gmm_steps`). Without unit i:

    θ₁ = (A'(Z'Z)⁻¹A)⁻¹ A'(Z'Z)⁻¹c      the first step
    Ω  = Σ_j m_j m_j' - m_i m_i'        at θ₁
    θ₂ = (A'Ω⁻¹A)⁻¹ A'Ω⁻¹c              the second step

A, c and Z'Z are totals, from which a unit's own are subtracted. For Ω, write block a of m_j as B_ja e_a, where e_a is
(-β, 1) in the first block and (-γ, 1) in the others. Then block (a, b) of Σ m m' is Σ_rs e_ar e_bs F_abrs, with
F_abrs = Σ_j (column r of B_ja)(column s of B_jb)'. So one table of those fourth moments gives Ω at any θ₁.
"""

from functools import partial
from itertools import product

import numpy as np

from panelwise.absorb.dense import Spectrum
from panelwise.errors import TooLargeError
from panelwise.estimate.gmm_steps import OverUnits, Totals, TwoStep, Units, instrument_gram, selection, times
from panelwise.runtime.jit import Array
from panelwise.runtime.progress import forewarn
from panelwise.runtime.threads import add_up

_MOST_COLUMNS = 50
_BATCH_CELLS = 1 << 20
_RIDGE = 1e-12
"""Lets a moment that only the omitted unit had drop out."""


def _moment_blocks(own: Totals) -> Array:
    """B, as units × 3 × p × (p + 1)."""
    slopes, constants = own.system()
    p = own.within.shape[-1]
    on_beta, on_gamma = slopes[:, :p, :p], slopes[:, p:, p:]
    on_own_parameters = np.concatenate([on_beta, on_gamma], axis=1)
    return np.concatenate([on_own_parameters, constants[..., None]], axis=-1).reshape(-1, 3, p, p + 1)


def _fourth_moments(batch: int, units: Units) -> Array:
    flat = (_moment_blocks(own).reshape(len(own.within), -1) for own in units.one_by_one(batch))
    return add_up(rows.T @ rows for rows in flat)


def _weighted_solve(slopes: Array, constants: Array, spread: Array, usual: Array) -> Array:
    """(A'S⁻¹A)⁻¹ A'S⁻¹c, where `usual` is the size of the diagonal of S."""
    weighted = np.linalg.solve(spread + _RIDGE * np.diag(usual), slopes)
    information = slopes.mT @ weighted
    ridge = _RIDGE * np.diag(np.diagonal(information, 0, -2, -1).max(axis=0))
    return np.linalg.solve(information + ridge, weighted.mT @ constants[..., None])[..., 0]


def _omega(fourth: Array, own: Totals, theta: Array) -> tuple[Array, Array]:
    """Σ m m' and m_i m_i', at each of these units' own first-step estimate."""
    n_units, p = len(theta), own.within.shape[-1]
    beta, gamma = theta[:, :p], theta[:, p:]
    e = np.concatenate([-np.stack([beta, gamma, gamma], axis=1), np.ones((n_units, 3, 1))], axis=-1)
    omega = np.empty((n_units, 3, p, 3, p))
    for a, b in product(range(3), repeat=2):
        pairs = (e[:, a, :, None] * e[:, b, None, :]).reshape(n_units, -1)
        omega[:, a, :, b] = (pairs @ fourth[a, b]).reshape(n_units, p, p)
    moments = times(_moment_blocks(own), e).reshape(n_units, 3 * p)
    return omega.reshape(n_units, 3 * p, 3 * p), moments[:, :, None] * moments[:, None, :]


def _unidentified_directions(own: Totals, rest: Totals) -> Array:
    """The regressors are orthonormal within units, so a unit that alone identifies something has a trace of one."""
    is_heavy = np.trace(own.within[:, :-1, :-1], axis1=1, axis2=2) > 0.999
    null_vectors = Spectrum.of(rest.within[is_heavy, :-1, :-1]).null_vectors
    return (null_vectors @ null_vectors.mT).sum(axis=0)


def _leave_out(steps: TwoStep, fourth: Array, own: Totals) -> tuple[Array, Array]:
    """Σ (θ₍i₎ - θ)(θ₍i₎ - θ)' over these units, and the directions in which β is not identified without one of them."""
    rest = Totals(*(whole - part for whole, part in zip(steps.totals, own, strict=True)))
    kept = selection(steps.basis)  # The moments that are not redundant.
    slopes, constants = rest.system()
    slopes, constants = kept @ slopes, constants @ kept.T
    usual = instrument_gram(steps.totals, steps.basis).diagonal()
    theta = _weighted_solve(slopes, constants, instrument_gram(rest, steps.basis), usual)
    if steps.overidentified:
        every_unit, own_part = (kept @ part @ kept.T for part in _omega(fourth, own, theta))
        usual = np.diagonal(every_unit, 0, -2, -1).mean(axis=0)
        theta = _weighted_solve(slopes, constants, every_unit - own_part, usual)
    changes = theta - steps.theta
    return changes.T @ changes, _unidentified_directions(own, rest)


def jackknife_vcov(over_units: OverUnits, steps: TwoStep) -> tuple[Array, Array]:
    """(G - 1)/G × Σ (θ₍i₎ - θ)(θ₍i₎ - θ)', and a matrix that spans the slopes which one unit alone identifies."""
    p, n = steps.totals.within.shape[-1], steps.n_units
    if p > _MOST_COLUMNS:
        raise TooLargeError(
            f"The GMM jackknife is limited to {_MOST_COLUMNS} regressors and dummies, and this model has {p}. Use "
            "fewer, or the default standard errors."
        )
    forewarn("The GMM jackknife", n * (1e-9 * p**4 + 2e-5), "With so many units, the default standard errors will do.")
    batch = max(_BATCH_CELLS // (9 * p * p), 1)
    by_entry = over_units(partial(_fourth_moments, batch)).reshape(3, p, p + 1, 3, p, p + 1)
    fourth = np.einsum("airbjs->abrsij", by_entry).reshape(3, 3, (p + 1) ** 2, p * p)
    squares, unidentified = over_units(
        lambda units: add_up(_leave_out(steps, fourth, own) for own in units.one_by_one(batch))
    )
    return (n - 1) / n * squares, unidentified
