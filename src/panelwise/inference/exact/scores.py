"""How errors reach the scores of the units that are followed one by one.

Unit g's corrected score is b_g'(I - H)e, with b_g = (I - H_gg)^-exponent a_g. Its error is independent noise in each
row, plus a shock along the regressor, a_g z_g/γ_g. The shocks add Σz to the estimate and Tz to the scores.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from panelwise.absorb.inverse import dummies
from panelwise.estimate.cluster_blocks import ClusterBlocks
from panelwise.estimate.in_memory import in_memory
from panelwise.estimate.products import cross_product
from panelwise.inference.corrections.choose import corrected_weights, is_few_columns
from panelwise.inference.corrections.matrix_power import by_eigenvalues, inflation
from panelwise.inference.exact.quadratic import JointLaw
from panelwise.inference.exact.units import NO_SHARE, TermUnits
from panelwise.runtime.jit import Array
from panelwise.runtime.seeds import batches
from panelwise.runtime.threads import sum_chunks

MOST_FOLLOWED = 200
_BATCH_CELLS = 1 << 24


class _Corrected(NamedTuple):
    own: Array
    """b_g'b_g."""
    along: Array
    """b_g'a_g."""
    cross: Array
    """B'HA, where A holds the a_g in separate columns."""


class FollowedScores(ABC):
    def __init__(self, units: TermUnits, influence: Array, most: int) -> None:
        """Follows the `most` units of highest influence. Without clusters, each copy of a row is a unit."""
        self.units = units
        self._copies = np.ones(len(units.sizes)) if units.cluster else units.sizes
        candidates = np.flatnonzero(units.shares > NO_SHARE)
        priority = (influence / self._copies)[candidates]
        if len(candidates) > most:
            top = np.argpartition(-priority, most)[:most]
            candidates, priority = candidates[top], priority[top]
        ranked = candidates[np.argsort(-priority, kind="stable")]
        self.followed = np.sort(np.repeat(ranked, np.minimum(self._copies[ranked], most).astype(int))[:most])
        self.shares = (units.shares / self._copies)[self.followed]
        self._pooled_copies = (self._copies - np.bincount(self.followed, minlength=len(self._copies))) * (
            units.shares > NO_SHARE
        )
        self.n_pooled = int(self._pooled_copies.sum())
        self._known: dict[float, _Corrected] = {}

    @abstractmethod
    def _correct(self, exponent: float) -> _Corrected: ...

    @abstractmethod
    def _projected(self, exponent: float, noise: Array) -> tuple[Array, Array, Array]:
        """B'HB, B'HΩHB and B'HΩa, where Ω has each unit's `noise` on its diagonal."""

    def _corrected(self, exponent: float) -> _Corrected:
        if exponent not in self._known:
            self._known[exponent] = self._correct(exponent)
        return self._known[exponent]

    def split(self, variances: Array) -> tuple[Array, float, float]:
        """From each unit's part of the estimate's variance: the followed units', the others' total, and its df."""
        each_copy = variances / self._copies
        total = float(self._pooled_copies @ each_copy)
        dof = total**2 / float(self._pooled_copies @ each_copy**2) if total > 0 else 1.0
        return each_copy[self.followed], total, dof

    def transfer(self, exponent: float) -> Array:
        """T, with T_hg = b_h'(I - H)a_g/γ_g. A last column is for one shock to all the pooled units."""
        corrected = self._corrected(exponent)
        reach = np.diag(corrected.along) - corrected.cross
        pooled_share = self.split(self.units.shares)[1]
        # (I - H)a = 0, so the pooled units' reach offsets that of the others.
        pooled = -reach.sum(axis=1) / pooled_share if pooled_share > 0 else np.zeros(len(reach))
        return np.column_stack([reach / self.shares, pooled])

    def _pooled_ratio(self, exponent: float, variances: Array, of_scores: Array) -> float:
        """A pooled unit's mean squared score over its part of the variance: as in the lesser followed units."""
        followed = self.split(variances)[0]
        lesser = followed <= np.median(followed)
        return float(np.median(of_scores[lesser] / followed[lesser]))

    def law(self, exponent: float, noise: Array, shocks: Array) -> JointLaw:
        """By unit, `noise` is each row's variance, and `shocks` is that of z."""
        corrected, own_noise = self._corrected(exponent), noise[self.followed]
        coupling, through_hat, with_estimate = self._projected(exponent, noise)
        direct = own_noise[:, None] * coupling
        covariance = np.empty((len(coupling) + 1,) * 2)
        covariance[0, 0] = noise @ self.units.shares
        covariance[0, 1:] = covariance[1:, 0] = own_noise * corrected.along - with_estimate
        covariance[1:, 1:] = np.diag(own_noise * corrected.own) - direct - direct.T + through_hat

        followed_shocks, pooled_shock, _ = self.split(shocks)
        loadings = np.vstack([np.ones(len(covariance)), self.transfer(exponent)])
        covariance += (loadings * np.append(followed_shocks, pooled_shock)) @ loadings.T
        if not self.n_pooled:
            return JointLaw(covariance)
        variances = noise * self.units.shares + shocks
        _, total, dof = self.split(variances)
        return JointLaw(covariance, total * self._pooled_ratio(exponent, variances, covariance.diagonal()[1:]), dof)


class _FromSums(FollowedScores):
    """H = UU', so all follows from K_g = U_g'U_g."""

    def __init__(self, units: TermUnits, influence: Array, most: int, blocks: ClusterBlocks) -> None:
        super().__init__(units, influence, most)
        self._grams = blocks.grams(self.followed)[:, :-1, :-1]
        self._c = np.append(np.zeros(blocks.width - len(units.contrast)), units.contrast)
        self._loadings: dict[float, Array] = {}

    def _correct(self, exponent: float) -> _Corrected:
        c = np.broadcast_to(self._c[:, None], (*self._grams.shape[:2], 1))
        v = by_eigenvalues(self._grams, c, exponent)[0] if exponent else c
        self._loadings[exponent] = w = (self._grams @ v)[..., 0]
        return _Corrected((v[..., 0] * w).sum(axis=1), w @ self._c, w @ (self._grams @ self._c).T)

    def _projected(self, exponent: float, noise: Array) -> tuple[Array, Array, Array]:
        others = np.delete(np.arange(len(noise)), self.followed)
        rest = np.average(noise[others], weights=self.units.shares[others] + 1e-300) if len(others) else 0.0
        spread = rest * np.eye(len(self._c)) + np.tensordot(noise[self.followed] - rest, self._grams, 1)
        w = self._loadings[exponent]
        return w @ w.T, w @ spread @ w.T, w @ spread @ self._c


class _FromRows(FollowedScores):
    """Any effects: each followed unit's weights are a column that is projected as the data were."""

    def __init__(self, units: TermUnits, influence: Array, most: int) -> None:
        super().__init__(units, influence, most)
        self._local = local = in_memory(units.regression, "A large effect that is not nested in the clusters")
        self._a = local.values[:, :-1] @ units.contrast
        self._codes = local.factor(units.cluster).codes if units.cluster else np.arange(len(self._a))
        self._weights: dict[float, Array] = {0: self._a}
        self._latest: tuple[float, Array] | None = None

    @cached_property
    def _members(self) -> Any:
        """Followed units × rows. A single copy has its part of the row."""
        parts = 1 / self._copies[self.followed], (np.arange(len(self.followed)), self.followed)
        chosen = scipy.sparse.csr_array(parts, (len(self.followed), len(self._copies)))
        return chosen @ dummies(self._codes[None], len(self._copies)).T.tocsr()

    def _spread(self, exponent: float) -> Any:
        """B'."""
        if exponent not in self._weights:
            self._weights[exponent] = corrected_weights(self._local, self.units.cluster, self.units.contrast, exponent)
        return scipy.sparse.csr_array(self._members.multiply(self._weights[exponent]))

    def _hat_times(self, rows: Any) -> Array:
        columns = rows.T.toarray(order="C")
        left = columns.copy()
        self._local.residualise(left)
        return np.subtract(columns, left, out=left)

    def _correct(self, exponent: float) -> _Corrected:
        a, b = self._spread(0), self._spread(exponent)
        spans = batches(len(self.followed), max(_BATCH_CELLS // len(self._a), 8))
        cross = np.vstack([(a @ self._hat_times(b[span])).T for span in spans])
        return _Corrected(b @ self._weights[exponent], b @ self._a, cross)

    def _projected(self, exponent: float, noise: Array) -> tuple[Array, Array, Array]:
        b = self._spread(exponent)
        if self._latest is None or self._latest[0] != exponent:
            self._latest = exponent, self._hat_times(b)
        fitted, by_row = self._latest[1], noise[self._codes]
        through_hat = sum_chunks(lambda span: cross_product(fitted[span], by_row[span]), *fitted.shape)
        return b @ fitted, through_hat, (by_row * self._a) @ fitted

    def _pooled_ratio(self, exponent: float, variances: Array, of_scores: Array) -> float:
        if self.units.cluster:
            return super()._pooled_ratio(exponent, variances, of_scores)
        h = self._local.leverage().values
        return float(
            np.average((1 - h) * inflation(h, 2 * exponent), weights=variances * self._pooled_copies / self._copies)
        )


def has_sums(units: TermUnits) -> bool:
    return units.cluster is not None and is_few_columns(units.regression, units.cluster)


def follow(units: TermUnits, influence: Array, most: int = MOST_FOLLOWED) -> FollowedScores:
    blocks = units.regression.blocks(units.cluster) if units.cluster and has_sums(units) else None
    return _FromRows(units, influence, most) if blocks is None else _FromSums(units, influence, most, blocks)
