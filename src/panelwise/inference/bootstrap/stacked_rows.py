"""Rademacher draws by row for several hypotheses at once, without building any outcome.

Let P be an orthonormal basis of the largest fixed effect, and U one of all else in the model. For row weights a and
restricted residuals r, a draw has the estimate Σvar and the scores a(vr - Pm - Uτ), with m = P'(vr) and τ = U'(vr). As
v² = 1, and each row has one level g,

    Σ score² = Σa²r² - 2 m'P'(va²r) - 2 τ'U'(va²r) + Σ_g m_g² (P'a²P)_g + 2 m'(P'a²U)τ + τ'(U'a²U)τ.

So v enters only through products with a few columns, and those of all hypotheses are multiplied at once. That is over
ten times as fast as a refit of every draw.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from panelwise.absorb.basis import dummy_basis
from panelwise.absorb.sums import group_sums, streamed_group_sums
from panelwise.estimate.in_memory import MemoryRegression
from panelwise.estimate.regression import Regression
from panelwise.inference.bootstrap.multipliers import Multipliers
from panelwise.inference.linear.contrast import Contrast
from panelwise.runtime.jit import Array
from panelwise.runtime.progress import tracked
from panelwise.runtime.threads import each, stream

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
        weighted = u * (a * a)[:, None]
        # The estimate is c'τ, as a = Qc.
        self._direction = np.append(np.zeros(others.width), contrast.direction)
        self._own, self._uu = (a * r) @ (a * r), weighted.T @ u
        self.dense = np.zeros((2 * u.shape[1], n_units))
        self.dense[: u.shape[1], places], self.dense[u.shape[1] :, places] = u.T * r, weighted.T * r
        # Without a fixed effect, P is one column of zeros.
        codes, entries = np.zeros(n, np.int32), np.zeros(n)
        for effect in largest:
            codes, weights = effect.codes, np.ones(n) if rows.weights is None else rows.weights
            entries = np.sqrt(weights / np.bincount(codes, weights)[codes])
        self.levels, self.by_level = np.zeros(n_units, np.int32), np.zeros((2, n_units))
        """By unit, its level, and what it adds to that level's two sums."""
        self.levels[places], self.by_level[:, places] = codes, [entries * r, entries * a * a * r]
        self._pp = np.bincount(codes, (entries * a) ** 2)
        self._pu = group_sums((weighted, entries), codes, len(self._pp))

    def statistics(self, dense: Array, by_level: Array) -> Array:
        """From those columns' products with v, which have a column for each draw."""
        (tau, of_u), (m, of_p) = np.split(dense, 2), by_level
        squares = self._own + ((self._uu @ tau - 2 * of_u) * tau).sum(axis=0)
        squares += ((self._pp[:, None] * m + 2 * self._pu @ tau - 2 * of_p) * m).sum(axis=0)
        # The terms cancel where a draw fits exactly, and leave rounding.
        return self._direction @ tau / np.sqrt(self._q * np.where(squares > 1e-12 * self._own, squares, np.nan))


def _level_sums(v: Array, levels: Array, stack: Array) -> Array:
    """Hypotheses × 2 × levels × draws, for those that have the same rows in each level."""
    if not levels.any() and not stack.any():  # There is no fixed effect.
        return np.zeros((len(stack) // 2, 2, 1, len(v)))
    sums = streamed_group_sums(lambda span: (v[:, span].T, stack[:, span]), levels, int(levels.max()) + 1)
    return sums.reshape(-1, 2, *sums.shape[1:])


def stacked_draws(
    contrasts: Sequence[Contrast], places: Sequence[Array], factors: Sequence[float], multipliers: Multipliers
) -> Array:
    """Hypotheses × draws of t, with the null imposed that each contrast is zero.

    `factors` are the small-sample ones.
    """
    given = zip(contrasts, places, factors, strict=True)
    hypotheses = each(lambda one: _Products(one[0], one[1], multipliers.units, one[2]), given)
    dense, ends = np.concatenate([one.dense for one in hypotheses]), np.cumsum([len(one.dense) for one in hypotheses])
    alike = defaultdict[bytes, list[int]](list)
    for at, one in enumerate(hypotheses):
        alike[one.levels.tobytes()].append(at)
        del one.dense
    stacks = [(group, np.concatenate([hypotheses[at].by_level for at in group])) for group in alike.values()]

    def of_batch(batch: slice) -> Array:
        v, by_level = multipliers.of(batch), dict[int, Array]()
        for group, stack in stacks:
            by_level |= zip(group, _level_sums(v, hypotheses[group[0]].levels, stack), strict=True)
        parts = enumerate(zip(hypotheses, np.split(dense @ v.T, ends[:-1]), strict=True))
        return np.array([one.statistics(own, by_level[at]) for at, (one, own) in parts])

    work = multipliers.batches
    return np.hstack(list(tracked(stream(of_batch, work), len(work), "Wild bootstrap")))
