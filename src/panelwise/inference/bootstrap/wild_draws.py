"""From weights v to each draw's estimates and their covariance (Roodman, MacKinnon, Nielsen and Webb 2019).

A series pairs a tested direction s with a residual vector j, and is numbered s × residuals + j. Its estimate is
Σ v_g a_s'r_j, and a cluster's score is a_s' times that cluster's rows of (I - H)(v r_j). Both are linear in v.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, cast

import numpy as np

from panelwise.absorb.layout import first_rows
from panelwise.absorb.sums import group_sums
from panelwise.design.factors import Factor
from panelwise.estimate.cluster_blocks import ClusterBlocks, Gathered
from panelwise.estimate.in_memory import MemoryRegression
from panelwise.inference.bootstrap.wild_levels import LevelScores, are_levels_few
from panelwise.inference.corrections.matrix_power import by_factor
from panelwise.runtime.jit import Array
from panelwise.runtime.seeds import batches

_CELLS = 1 << 22
_STORED_SCORES = 20_000_000


class Draws(Protocol):
    def __call__(self, v: Array) -> tuple[Array, Array]:
        """Draws × series, and draws × series × series."""


@dataclass(frozen=True)
class WildSeries:
    directions: Array
    """k × q, orthonormal, in the coordinates of Q."""
    residuals: Array
    """(k + 1) × J: each residual vector as a mix of [Q, u]."""
    fitted: Array | None
    """For jackknife residuals, an orthonormal basis of the regressors that the bootstrap's model fits."""


class ClusterDraws:
    """After one pass over the rows, a draw costs only cluster-level work."""

    def __init__(self, blocks: ClusterBlocks, series: WildSeries) -> None:
        k = len(series.directions)

        def gather(rows: Array) -> Gathered:
            regressors, basis = rows[..., -1 - k : -1], rows[..., :-1]
            a = regressors @ series.directions
            r = rows[..., -1 - k :] @ series.residuals
            if series.fitted is not None:
                r, _ = by_factor(np.concatenate([rows[..., : -1 - k], regressors @ series.fitted], axis=-1), r, 1)
            return (a.mT @ r, a.mT @ basis, r.mT @ basis), ()

        self._n, self._w, self._t = blocks.gather(gather)[0]
        self._one_direction = series.directions.shape[1] == 1
        if self._one_direction:
            n, w = self._n[:, 0], self._w[:, 0]
            pieces = (n, self._t, n[:, :, None] * w[:, None, :])
            self._features = np.hstack([piece.reshape(len(n), -1) for piece in pieces])
            self._squares = (n[:, :, None] * n[:, None, :]).reshape(len(n), -1)
            self._ww = w.T @ w

    def __call__(self, v: Array) -> tuple[Array, Array]:
        return self._expanded(v) if self._one_direction else self._from_scores(v)

    def _expanded(self, v: Array) -> tuple[Array, Array]:
        """The sum of (v_g n_g - w_g'τ)², multiplied out, so that no draws × clusters scores are formed."""
        _, width, p = self._t.shape
        sums = v @ self._features
        estimates, (tau, nw) = sums[:, :width], sums[:, width:].reshape(len(v), 2, width, p).swapaxes(0, 1)
        own = (np.square(v, out=v) @ self._squares).reshape(-1, width, width)
        mixed = (nw - 0.5 * (tau.reshape(-1, p) @ self._ww).reshape(tau.shape)) @ tau.mT
        return estimates, own - mixed - mixed.mT

    def _from_scores(self, v: Array) -> tuple[Array, Array]:
        n, t, w = self._n[:, :, 0], self._t[:, 0], self._w.reshape(-1, self._w.shape[-1])
        covariance = []
        for span in batches(len(v), _CELLS // n.size):
            scores = v[span, :, None] * n - (v[span] @ t @ w.T).reshape(-1, *n.shape)
            covariance.append(scores.mT @ scores)
        return v @ n, np.concatenate(covariance)


class RowDraws:
    """Any effects and any clusters: each draw's outcome is built and its residuals taken, a few draws at a time."""

    def __init__(
        self,
        regression: MemoryRegression,
        directions: Array,
        residuals: Array,
        drawn_by: Factor | None,
        studentised_by: Sequence[tuple[float, Factor]],
        reps: int,
    ) -> None:
        self._regression, self._drawn_by, self._terms = regression, drawn_by, studentised_by
        self._a, self._r = regression.values[:, :-1] @ directions, residuals
        self._n_series = self._a.shape[1] * residuals.shape[1]
        self._step = max(_CELLS // (len(residuals) * self._n_series), 1)
        self._stored, self._linear = None, cast(Callable[[Array], list[Array]], self._by_refits)
        if drawn_by is not None:
            scored = sum(factor.size for _, factor in studentised_by)
            is_stored = 2 * drawn_by.size <= reps and drawn_by.size * scored <= min(
                _STORED_SCORES / self._n_series, 300 * len(residuals)
            )
            if are_levels_few(regression, drawn_by.size if is_stored else reps):
                self._linear = LevelScores(
                    regression, self._a, residuals, drawn_by, [term for _, term in studentised_by]
                )
                self._step = int(np.clip(_CELLS // (scored * self._n_series), 4, 128))
            if is_stored:
                unit = np.eye(drawn_by.size)
                parts = [self._linear(unit[span]) for span in batches(len(unit), self._step)]
                self._stored = [np.concatenate(same) for same in zip(*parts, strict=True)]

    def _refit(self, by_row: Array) -> tuple[Array, Array]:
        """For v as rows × draws: the estimates, and each row's scores as rows × draws × series."""
        outcomes = np.multiply(by_row[:, :, None], self._r[:, None, :], order="C")
        flat, draws = outcomes.reshape(len(outcomes), -1), by_row.shape[1]
        estimates = (self._a.T @ flat).reshape(-1, draws, self._r.shape[1]).swapaxes(0, 1).reshape(draws, -1)
        self._regression.residualise(flat)
        return estimates, (self._a[:, None, :, None] * outcomes[:, :, None, :]).reshape(len(flat), draws, -1)

    def _by_refits(self, v: Array) -> list[Array]:
        """The estimates, then each studentising term's scores as draws × clusters × series."""
        assert self._drawn_by is not None
        estimates, scores = self._refit(np.ascontiguousarray(v.T)[self._drawn_by.codes])
        sums = (group_sums(scores.reshape(len(scores), -1), factor.codes, factor.size) for _, factor in self._terms)
        return [estimates, *(total.reshape(len(total), len(v), -1).swapaxes(0, 1) for total in sums)]

    def _by_cluster(self, v: Array) -> tuple[Array, Array]:
        estimates, *scores = self._linear(v) if self._stored is None else [np.tensordot(v, s, 1) for s in self._stored]
        grams = (np.einsum("bcs,bct->bst", s, s) if s.flags.f_contiguous else s.mT @ s for s in scores)
        return estimates, np.sum([sign * gram for (sign, _), gram in zip(self._terms, grams, strict=True)], axis=0)

    def _by_row(self, v: Array) -> tuple[Array, Array]:
        copies = self._regression.copies
        if copies is None:
            estimates, scores = self._refit(v.T)
            return estimates, scores.transpose(1, 2, 0) @ scores.swapaxes(0, 1)
        # Each copy of a row has its own v: their mean moves the fit, and their spread stays in the residuals.
        starts = first_rows(copies.astype(np.int64))[:-1]
        mean, mean_square = (np.add.reduceat(power, starts, axis=1) / copies for power in (v, v**2))
        estimates, scores = self._refit(mean.T)
        plain = (self._a[:, :, None] * self._r[:, None, :]).reshape(len(copies), -1)
        spread = np.einsum("bi,im,il->bml", (mean_square - mean**2) / copies, plain, plain, optimize=True)
        return estimates, np.einsum("ibm,ibl,i->bml", scores, scores, 1 / copies, optimize=True) + spread

    def __call__(self, v: Array) -> tuple[Array, Array]:
        run = self._by_row if self._drawn_by is None else self._by_cluster
        step = self._step if self._stored is None else max(_CELLS // sum(s[0].size for s in self._stored), 1)
        estimates, covariance = zip(*(run(v[span]) for span in batches(len(v), step)), strict=True)
        return np.concatenate(estimates), np.concatenate(covariance)
