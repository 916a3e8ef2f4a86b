"""The corrections when each row is a cluster of its own, and so is each copy of a row of frequency weight above one."""

import numpy as np
import scipy

from panelwise.advice import vcov
from panelwise.errors import TooLargeError
from panelwise.estimate.in_memory import MemoryRegression
from panelwise.inference.corrections.matrix_power import LEVERAGE_ONE, inflation
from panelwise.inference.corrections.moments import Moments, is_unidentified
from panelwise.runtime.jit import Array

_MOST_LEVELS = 4_000


def _hat_square(regression: MemoryRegression, b: Array) -> float:
    """Σ_ij b_i² b_j² H_ij²."""
    slopes = regression.values[:, :-1] * b[:, None]
    if regression.absorber is None:
        return float(((slopes.T @ slopes) ** 2).sum())
    return regression.effects_hat.squared_norm(scipy.sparse.diags_array(b, format="csr"), slopes, meets_largest_fe=True)


def row_moments(regression: MemoryRegression, contrasts: Array, exponent: float) -> Moments:
    levels = sorted(regression.level_counts().levels)
    if sum(levels[:-1]) > _MOST_LEVELS:
        raise TooLargeError(
            f"Without clusters, these degrees of freedom are limited to {_MOST_LEVELS:,} levels in the effects other "
            f"than the largest, and here they have {sum(levels[:-1]):,}. Use {vcov('HC3')}, or give clusters."
        )
    h = regression.leverage().values[:, None]
    copies = np.ones_like(h) if regression.copies is None else regression.copies[:, None]
    a = regression.values[:, :-1] @ contrasts / np.sqrt(copies)
    b = a * inflation(h, exponent)
    scores = b * regression.values[:, -1:]
    trace = (copies * b**2 * (1 - h)).sum(axis=0)
    squares = (copies * b**4 * (1 - 2 * h)).sum(axis=0) + [_hat_square(regression, column) for column in b.T]
    return Moments(scores.T @ scores, trace, squares, is_unidentified(a**2, contrasts) & (h >= LEVERAGE_ONE))


def leave_row_out(regression: MemoryRegression, contrasts: Array) -> tuple[Array, Array]:
    """b - b₍i₎ = a u/(1 - h) for one copy of each row, and where b₍i₎ is not identified."""
    leverage, a = regression.leverage().values, regression.values[:, :-1] @ contrasts
    residuals = regression.values[:, -1] * inflation(leverage, 1)
    if regression.copies is not None:
        residuals /= regression.copies
    return a * residuals[:, None], is_unidentified(a**2, contrasts) & (leverage >= LEVERAGE_ONE)[:, None]
