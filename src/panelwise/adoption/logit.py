"""Many small logits at once, by Newton's method: several weightings of each cell's units."""

from typing import NamedTuple

import numpy as np

from panelwise.absorb.dense import NULL_EIGENVALUE, Spectrum
from panelwise.runtime.jit import Array

NO_OVERLAP = 0.999
"""R's did drops a cell in which an unweighted logit fits any unit so high."""
_MOST_STEPS = 80
"""Where a control separates some comparison units, their odds fall by e in a step. After 40 they are rounding."""
_SETTLED, _LONGEST_STEP = 1e-7, 3.0
"""Changes of the index, as root mean squares.

The error after a step is about its square. A long step may overshoot, unless the index is itself much longer, as it is
where the controls separate the cohort by a narrow margin.
"""
_SEPARATED = 35.0
"""An index at which p is one but for rounding, so that no maximum exists."""


class Logits(NamedTuple):
    """Cells × weightings (× coefficients)."""

    coefficients: Array
    highest: Array
    """The largest fitted probability."""


def outer_sums(x: Array, weights: Array) -> Array:
    """Σ wxx', from cells × units × controls and cells × weightings × units."""
    if weights.shape[1] < x.shape[2]:
        return (x.mT[:, None] * weights[:, :, None]) @ x[:, None]
    pairs = (x[..., None] * x[..., None, :]).reshape(*x.shape[:2], -1)
    return (weights @ pairs).reshape(*weights.shape[:2], x.shape[2], x.shape[2])


def _inverse_root(grams: Array) -> Array:
    return Spectrum.scaled(
        grams, np.maximum(grams.diagonal(0, -2, -1), NULL_EIGENVALUE * grams[..., :1, 0])
    ).inverse_root


def fit_logits(x: Array, in_cohort: Array, weights: Array, start: Array | None = None) -> Logits:
    """`x` is cells × units × controls, with the constant first. `weights` is cells × weightings × units."""
    target, total = (weights * in_cohort[:, None]) @ x, weights.sum(axis=2)
    has_both = (target[..., 0] > 0) & (target[..., 0] < total * (1 - 1e-12))
    # In these coordinates the controls are orthonormal, so a step's length is the change that it makes to the index.
    moments = outer_sums(x, weights) / np.where(total > 0, total, 1)[..., None, None]
    roots = _inverse_root(moments)
    share = np.where(has_both, target[..., 0] / np.where(total > 0, total, 1), 0.5)
    coefficients = np.zeros(target.shape) if start is None else np.repeat(start[:, None], weights.shape[1], axis=1)
    coefficients[..., 0] += np.log(share / (1 - share)) * (start is None)
    is_open, highest = has_both.copy(), np.zeros(total.shape)
    for _ in range(_MOST_STEPS):
        if not len(unsettled := np.flatnonzero(is_open.any(axis=1))):
            break
        cells = slice(None) if len(unsettled) == len(x) else unsettled
        own_x, own_weights, own_roots = x[cells], weights[cells], roots[cells]
        index = np.where(own_weights > 0, coefficients[cells] @ own_x.mT, -_SEPARATED)
        highest[cells] = index.max(axis=2)
        not_p = 1 / (1 + np.exp(np.minimum(index, 700, out=index), out=index))
        fitted = own_weights * index * not_p
        information = own_roots.mT @ outer_sums(own_x, fitted * not_p) @ own_roots
        gradient = (target[cells] - fitted @ own_x)[..., None, :] @ own_roots
        # A little ridge stops the directions that have no variation, or no units left but those with odds of zero.
        information += 1e-13 * np.eye(x.shape[2]) * np.maximum(total[cells], 1e-280)[..., None, None]
        step = np.linalg.solve(information, gradient.mT)
        so_far = np.einsum("cwi,cwij,cwj->cw", coefficients[cells], moments[cells], coefficients[cells])
        excess = np.linalg.norm(step[..., 0], axis=2) / np.maximum(_LONGEST_STEP, np.sqrt(np.abs(so_far)) / 2)
        coefficients[cells] += (own_roots @ step)[..., 0] * (is_open[cells] / np.maximum(excess, 1))[..., None]
        gain = (gradient @ step)[..., 0, 0] / np.maximum(target[cells][..., 0], 1e-280)
        is_open[cells] &= (gain > _SETTLED**2) & (highest[cells] < _SEPARATED)
    highest[is_open] = _SEPARATED  # Newton's method settles quickly wherever a maximum exists.
    return Logits(coefficients, np.where(has_both, 1 / (1 + np.exp(-highest)), np.nan))
