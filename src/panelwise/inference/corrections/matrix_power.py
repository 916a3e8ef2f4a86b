"""(I - H)^-exponent times vectors, for a block H of a hat matrix. An eigenvalue of one maps to zero.

Each function also returns how much of each vector's squared length lies in those directions.
"""

from collections.abc import Callable

import numpy as np

from panelwise.absorb.dense import eigenpairs
from panelwise.advice import vcov
from panelwise.errors import PanelwiseError
from panelwise.runtime.jit import Array, OutFlags, OutMatrix, Stack, kernel
from panelwise.runtime.strips import STRIP, add_to, load, repeat, store, strip_of
from panelwise.runtime.threads import linalg

LEVERAGE_ONE = 1 - 1e-9
_ACCURACY = 1e-11
_SERIES_BELOW = 0.03
_MOST_STEPS = 2_000


def inflation(leverage: Array, exponent: float) -> Array:
    """(1 - h)^-exponent, and zero where h = 1."""
    below = leverage < LEVERAGE_ONE
    return np.where(below, 1 - leverage, 1) ** -exponent * below if exponent else 1.0 * below


def by_eigenvalues(hat: Array, x: Array, exponent: float) -> tuple[Array, Array]:
    values, vectors = eigenpairs(hat)
    along = vectors.mT @ x
    unidentified = ((values >= LEVERAGE_ONE)[..., None] * along**2).sum(axis=-2)
    return vectors @ (inflation(values, exponent)[..., None] * along), unidentified


def _by_thin_eigenvalues(factor: Array, x: Array, exponent: float) -> tuple[Array, Array]:
    values, vectors = eigenpairs(factor.mT @ factor)
    along = vectors.mT @ (factor.mT @ x)
    excess = np.where(values > 1e-8, (inflation(values, exponent) - 1) / np.maximum(values, 1e-8), exponent)
    unidentified = ((values >= LEVERAGE_ONE)[..., None] * along**2).sum(axis=-2)
    return x + factor @ (vectors @ (excess[..., None] * along)), unidentified


@kernel
def _by_series(
    factor: Stack, exponent: float, x: OutMatrix, term: OutMatrix, inner: OutMatrix, light: OutFlags
) -> None:
    """In place, for the blocks whose trace is small enough; those are marked `light`. x has their rows end to end."""
    n_rows = np.uint64(factor.shape[1])
    n_columns = np.uint64(factor.shape[2])
    for g in range(len(factor)):
        f, first, trace = factor[g], g * len(term), 0.0
        for i in range(n_rows):
            squares = 0.0
            for j in range(n_columns):
                squares += f[i, j] ** 2
            trace += squares
        light[g] = trace < _SERIES_BELOW
        for at in range(0, x.shape[1] if light[g] else 0, STRIP):
            strip, order, size = strip_of(x, at), 0, trace
            wide = (0, STRIP, STRIP)  # scratch holds the lanes as they are
            for i in range(n_rows):
                store(term, i, wide, load(x, first + np.int64(i), strip))
            while size > _ACCURACY:
                for j in range(n_columns):
                    summed = repeat(0.0)
                    for i in range(n_rows):
                        summed += load(term, i, wide) * repeat(f[i, j])
                    store(inner, j, wide, summed * repeat((exponent + order) / (order + 1)))
                for i in range(n_rows):
                    summed = repeat(0.0)
                    for j in range(n_columns):
                        summed += load(inner, j, wide) * repeat(f[i, j])
                    store(term, i, wide, summed)
                    add_to(x, first + np.int64(i), strip, summed)
                order, size = order + 1, size * trace


def by_factor(factor: Array, x: Array, exponent: float) -> tuple[Array, Array]:
    """For a stack of H = FF', in the smaller of F's two dimensions."""
    out = np.array(x, order="C")
    light = np.empty(len(x), bool)
    unidentified = np.zeros((len(x), x.shape[-1]))
    term, inner = (np.empty((length, STRIP)) for length in factor.shape[1:])
    _by_series(factor, float(exponent), out.reshape(-1, x.shape[-1]), term, inner, light)
    if light.all():
        return out, unidentified
    heavy = factor[~light]
    if heavy.shape[1] <= heavy.shape[2]:
        out[~light], unidentified[~light] = by_eigenvalues(heavy @ heavy.mT, x[~light], exponent)
    else:
        out[~light], unidentified[~light] = _by_thin_eigenvalues(heavy, x[~light], exponent)
    return out, unidentified


def _lanczos_step(hat: Callable[[Array], Array], current: Array, previous: Array, beta: Array) -> tuple[Array, ...]:
    following = hat(current) - beta * previous
    alpha = np.einsum("ij,ij->j", following, current)
    following -= alpha * current
    beta = np.linalg.norm(following, axis=0)
    beta[beta < 1e-13] = 0
    return following / np.where(beta > 0, beta, np.inf), current, beta, alpha


def by_lanczos(hat: Callable[[Array], Array], x: Array, exponent: float) -> tuple[Array, Array]:
    """For a block too large to form. The recurrence runs twice, so that its vectors need not be stored."""

    length = np.linalg.norm(x, axis=0)
    start = (x / np.where(length > 0, length, 1), np.zeros(x.shape), np.zeros(x.shape[1]))
    state, alphas, betas = start, list[Array](), list[Array]()
    mixture = np.zeros((_MOST_STEPS, x.shape[1]))
    unidentified = np.zeros(x.shape[1])
    unsettled = set(range(x.shape[1]))
    while unsettled:
        if len(alphas) + (more := max(4, len(alphas) // 6)) > _MOST_STEPS:
            raise PanelwiseError(f"The leverage correction of a large cluster did not converge. Use {vcov('CR1')}.")
        for _ in range(more):
            current, previous, beta, alpha = _lanczos_step(hat, *state)
            state = (current, previous, beta)
            alphas.append(alpha)
            betas.append(beta)
        for j in sorted(unsettled):
            values, vectors = linalg().eigh_tridiagonal(
                np.array(alphas)[:, j], np.array(betas)[:-1, j], lapack_driver="stev"
            )
            weights = vectors @ (inflation(values, exponent) * vectors[0])
            if np.linalg.norm(weights - mixture[: len(weights), j]) <= 10 * _ACCURACY * np.hypot(
                np.linalg.norm(weights), 1
            ):
                unsettled.remove(j)
            mixture[: len(weights), j], unidentified[j] = weights, (values >= LEVERAGE_ONE) @ vectors[0] ** 2
    state, out = start, np.zeros(x.shape)
    for weights in mixture[: len(alphas)]:
        out += weights * state[0]
        current, previous, beta, _ = _lanczos_step(hat, *state)
        state = (current, previous, beta)
    return out * length, unidentified * length**2
