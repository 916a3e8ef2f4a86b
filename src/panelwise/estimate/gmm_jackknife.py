"""Singleton GMM without each unit in turn, from sums over the units.

Both steps are linear solves in totals, from which a unit's own are subtracted. The weight matrix Σmm' is quadratic in
the first step's estimate, so one table of the units' fourth moments gives it at any estimate.
"""

from functools import partial

import numpy as np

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
    """Units × 3 × p × (p + 1): each block of a unit's moments is this times (-β, 1) or (-γ, 1)."""
    slopes, constants = own.system()
    p = own.within.shape[-1]
    used = np.concatenate([slopes[:, :p, :p], slopes[:, p:, p:]], axis=1)
    return np.concatenate([used, constants[..., None]], axis=-1).reshape(-1, 3, p, p + 1)


def _fourth_moments(batch: int, units: Units) -> Array:
    flat = (_moment_blocks(own).reshape(len(own.within), -1) for own in units.one_by_one(batch))
    return add_up(rows.T @ rows for rows in flat)


def _weighted_solve(slopes: Array, constants: Array, spread: Array, usual: Array) -> Array:
    """(A'S⁻¹A)⁻¹ A'S⁻¹c, where `usual` is the size of the diagonal of S."""
    weighted = np.linalg.solve(spread + _RIDGE * np.diag(usual), slopes)
    information = slopes.mT @ weighted
    ridge = _RIDGE * np.diag(np.diagonal(information, 0, -2, -1).max(axis=0))
    return np.linalg.solve(information + ridge, weighted.mT @ constants[..., None])[..., 0]


def _leave_out(steps: TwoStep, fourth: Array, own: Totals) -> tuple[Array, Array]:
    """Σ (θ₍i₎ - θ)(θ₍i₎ - θ)' over these units, and the directions in which β is lost without one of them."""
    p, select = own.within.shape[-1], selection(steps.basis)
    rest = Totals(*(whole - part for whole, part in zip(steps.totals, own, strict=True)))
    slopes, constants = rest.system()
    slopes, constants = select @ slopes, constants @ select.T
    usual = instrument_gram(steps.totals, steps.basis).diagonal()
    theta = _weighted_solve(slopes, constants, instrument_gram(rest, steps.basis), usual)

    if steps.overidentified:
        mixes = np.concatenate([-theta.reshape(-1, 2, p)[:, [0, 1, 1]], np.ones((len(theta), 3, 1))], axis=-1)
        omega = np.empty((len(theta), 3, p, 3, p))
        for a in range(3):
            for b in range(3):
                pairs = (mixes[:, a, :, None] * mixes[:, b, None, :]).reshape(len(theta), -1)
                omega[:, a, :, b] = (pairs @ fourth[a, b]).reshape(-1, p, p)
        moments = times(_moment_blocks(own), mixes).reshape(-1, 3 * p) @ select.T
        omega = select @ omega.reshape(-1, 3 * p, 3 * p) @ select.T
        usual = np.diagonal(omega, 0, -2, -1).mean(axis=0)
        theta = _weighted_solve(slopes, constants, omega - moments[:, :, None] * moments[:, None, :], usual)

    # The regressors are orthonormal within units, so a unit that alone identifies something has a trace of one.
    heavy = rest.within[np.trace(own.within[:, :-1, :-1], axis1=1, axis2=2) > 0.999, :-1, :-1]
    values, vectors = np.linalg.eigh(heavy)
    lost = ((vectors * (values < 1e-9)[:, None, :]) @ vectors.mT).sum(axis=0)
    return (theta - steps.theta).T @ (theta - steps.theta), lost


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
    fourth = over_units(partial(_fourth_moments, batch)).reshape(3, p, p + 1, 3, p, p + 1)
    fourth = fourth.transpose(0, 3, 2, 5, 1, 4).reshape(3, 3, (p + 1) ** 2, p * p)
    squares, lost = over_units(lambda units: add_up(_leave_out(steps, fourth, own) for own in units.one_by_one(batch)))
    return (n - 1) / n * squares, lost
