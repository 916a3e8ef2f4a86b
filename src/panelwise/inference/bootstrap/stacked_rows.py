"""Rademacher draws by row for several hypotheses at once, without building any outcome.

Let P be an orthonormal basis of the largest fixed effect, and U one of all else in the model. For row weights a and
restricted residuals r, a draw has the estimate Σvar and the scores a(vr - Pm - Uτ), with m = P'(vr) and τ = U'(vr). As
v² = 1, and each row has one level g,

    Σ score² = Σa²r² - 2 m'P'(va²r) - 2 τ'U'(va²r) + Σ_g m_g² (P'a²P)_g + 2 m'(P'a²U)τ + τ'(U'a²U)τ.

So v enters only through products with a few columns, and those of all hypotheses are multiplied at once. That is over
ten times as fast as a refit of every draw.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from panelwise.absorb.basis import dummy_basis
from panelwise.estimate.in_memory import MemoryRegression
from panelwise.estimate.regression import Regression
from panelwise.inference.bootstrap.multipliers import Multipliers
from panelwise.inference.linear.contrast import Contrast
from panelwise.runtime.jit import Array
from panelwise.runtime.progress import tracked
from panelwise.runtime.threads import stream

_MOST_COLUMNS, _MOST_NUMBERS = 60, 5e7
"""Of U, beyond which a refit is as quick; and in the stacked columns, which is 400 MB."""


def can_stack(regressions: Sequence[Regression]) -> bool:
    widths = [one.ols.k + sum(sorted(one.level_counts().levels)[:-1]) for one in regressions]
    are_plain = all(
        isinstance(one, MemoryRegression)
        and one.stages is None
        and one.copies is None
        and not one.request.formula.slopes
        for one in regressions
    )
    return (
        are_plain
        and max(widths) <= _MOST_COLUMNS
        and 2 * sum(widths) * max(one.nobs for one in regressions) <= _MOST_NUMBERS
    )


class _Products:
    def __init__(self, contrast: Contrast, places: Array, n_units: int, q: float) -> None:
        """`places` has each of its rows' among the units that are drawn."""
        rows, self._q = contrast.rows, q
        effects, n = rows.absorber.effects if rows.absorber else [], rows.layout.rows
        largest = [effects[rows.absorber.largest_fe]] if rows.absorber else []
        others = dummy_basis(largest, [one for one in effects if one not in largest], rows.weights, n)
        u = others.beside(rows.values, np.arange(n, dtype=np.int32))[:, :-1]
        a = rows.values[:, :-1] @ contrast.direction
        r = rows.values[:, -1] + a * contrast.value / contrast.length
        self.dense = np.zeros((n_units, 2 * u.shape[1]))
        self.dense[places] = np.hstack([u * r[:, None], u * (a * a * r)[:, None]])
        # The estimate is c'τ, as a = Qc.
        self._direction = np.append(np.zeros(others.width), contrast.direction)
        self._own, self._uu = (a * r) @ (a * r), (u * (a * a)[:, None]).T @ u
        by_level: Any = scipy.sparse.csr_array((0, n))
        for effect in largest:
            weights = np.ones(n) if rows.weights is None else rows.weights
            entries = np.sqrt(weights / np.bincount(effect.codes, weights)[effect.codes])
            by_level = scipy.sparse.csr_array((entries, (effect.codes, np.arange(n))))
        placing = scipy.sparse.csr_array((np.ones(n), (np.arange(n), places)), (n, n_units))
        self.sparse = scipy.sparse.vstack([by_level * r, by_level * (a * a * r)], "csr") @ placing
        self._pp, self._pu = by_level.power(2) @ (a * a), by_level @ (u * (a * a)[:, None])

    def statistics(self, dense: Array, sparse: Array) -> Array:
        """From those columns' products with v, which have a column for each draw."""
        (tau, of_u), (m, of_p) = np.split(dense, 2), np.split(sparse, 2)
        squares = self._own + ((self._uu @ tau - 2 * of_u) * tau).sum(axis=0)
        squares += ((self._pp[:, None] * m + 2 * self._pu @ tau - 2 * of_p) * m).sum(axis=0)
        # The terms cancel where a draw fits exactly, and leave rounding.
        return self._direction @ tau / np.sqrt(self._q * np.where(squares > 1e-12 * self._own, squares, np.nan))


def stacked_draws(
    contrasts: Sequence[Contrast], places: Sequence[Array], factors: Sequence[float], multipliers: Multipliers
) -> Array:
    """Hypotheses × draws of t, with the null imposed that each contrast is zero.

    `factors` are the small-sample ones.
    """
    hypotheses = [
        _Products(one, own, multipliers.units, q) for one, own, q in zip(contrasts, places, factors, strict=True)
    ]
    dense, sparse = (
        np.hstack([one.dense for one in hypotheses]),
        scipy.sparse.vstack([one.sparse for one in hypotheses], "csc"),
    )
    dense_ends, sparse_ends = np.cumsum([(one.dense.shape[1], one.sparse.shape[0]) for one in hypotheses], axis=0)[
        :-1
    ].T
    for one in hypotheses:
        del one.dense

    def of_batch(batch: slice) -> Array:
        v = multipliers.of(batch)
        parts = zip(
            hypotheses,
            np.split((v @ dense).T, dense_ends),
            np.split(sparse @ v.T if sparse.nnz else np.empty((0, len(v))), sparse_ends),
            strict=True,
        )
        return np.array([one.statistics(*own) for one, *own in parts])

    work = multipliers.batches
    return np.hstack(list(tracked(stream(of_batch, work), len(work), "Wild bootstrap")))
