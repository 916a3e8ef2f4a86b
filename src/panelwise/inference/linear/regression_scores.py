"""The scores' distribution in a regression (Bell and McCaffrey 2002; Pustejovsky and Tipton 2018).

Unit g's score is b_g'(I - H)e, where b_g = (I - H_gg)^-exponent a_g is zero outside the unit. So B_g = (I - H)b_g, and

    B_h'a_g  = [h = g] b_g'a_g - b_h'Ha_g,
    B_h'ΩB_g = [h = g] σ²_g b_g'b_g - (σ²_h + σ²_g) b_h'Hb_g + b_h'HΩHb_g,
    B_h'Ωa   = σ²_h b_h'a_h - b_h'HΩa.

The two classes below differ only in how they apply H. Matrices are exact units × exact units.
"""

from abc import abstractmethod
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from panelwise.absorb.inverse import dummies
from panelwise.estimate.cluster_blocks import ClusterBlocks
from panelwise.estimate.in_memory import MemoryRegression
from panelwise.estimate.products import cross_product
from panelwise.inference.corrections.choose import corrected_weights
from panelwise.inference.corrections.matrix_power import by_eigenvalues, inflation
from panelwise.inference.linear.score_model import ScoreModel
from panelwise.inference.linear.units import EstimateUnits
from panelwise.runtime.jit import Array
from panelwise.runtime.seeds import batches
from panelwise.runtime.threads import sum_chunks

_BATCH_CELLS = 1 << 24
"""Columns as long as the data are projected in batches of 128 MB."""


class _Corrected(NamedTuple):
    own: Array
    """b_g'b_g."""
    along: Array
    """b_g'a_g."""
    cross: Array
    """b_h'Ha_g."""


class _RegressionScores(ScoreModel):
    def __init__(self, units: EstimateUnits, exact: Array) -> None:
        super().__init__(units, exact)
        self._known: dict[float, _Corrected] = {}

    @abstractmethod
    def _correct(self, exponent: float) -> _Corrected: ...

    @abstractmethod
    def _projected(self, exponent: float, noise: Array) -> tuple[Array, Array, Array]:
        """b_h'Hb_g, b_h'HΩHb_g and b_h'HΩa."""

    def _corrected(self, exponent: float) -> _Corrected:
        if exponent not in self._known:
            self._known[exponent] = self._correct(exponent)
        return self._known[exponent]

    def _on_row_weights(self, exponent: float) -> Array:
        corrected = self._corrected(exponent)
        return np.diag(corrected.along) - corrected.cross

    def _of_noise(self, exponent: float, noise: Array) -> tuple[Array, Array]:
        corrected, own_noise = self._corrected(exponent), noise[self.exact]
        coupling, through_hat, with_estimate = self._projected(exponent, noise)
        weighted = own_noise[:, None] * coupling
        of_scores = np.diag(own_noise * corrected.own) - weighted - weighted.T + through_hat
        return of_scores, own_noise * corrected.along - with_estimate


class ScoresFromSums(_RegressionScores):
    """H = UU', so all follows from K_g = U_g'U_g, at a cost that does not grow with the rows.

    With a = Uc, b_g = U_g v_g for v_g = (I - K_g)^-exponent c. Let w_g = K_g v_g = U'b_g. Then b_h'Hb_g = w_h'w_g.
    """

    def __init__(self, units: EstimateUnits, exact: Array, blocks: ClusterBlocks, direction: Array) -> None:
        super().__init__(units, exact)
        self._grams = blocks.grams(exact)[:, :-1, :-1]
        self._c = np.append(np.zeros(blocks.width - len(direction)), direction)
        self._loadings: dict[float, Array] = {}

    def _correct(self, exponent: float) -> _Corrected:
        c = np.broadcast_to(self._c[:, None], (*self._grams.shape[:2], 1))
        v = by_eigenvalues(self._grams, c, exponent)[0] if exponent else c
        self._loadings[exponent] = w = (self._grams @ v)[..., 0]
        return _Corrected(own=(v[..., 0] * w).sum(axis=1), along=w @ self._c, cross=w @ (self._grams @ self._c).T)

    def _projected(self, exponent: float, noise: Array) -> tuple[Array, Array, Array]:
        # U'ΩU = Σσ²_g K_g. The K_g add up to I, so the approximated units need only their mean variance.
        others = np.delete(np.arange(len(noise)), self.exact)
        rest = np.average(noise[others], weights=self.units.partial_leverage[others] + 1e-300) if len(others) else 0.0
        spread = rest * np.eye(len(self._c)) + np.tensordot(noise[self.exact] - rest, self._grams, 1)
        w = self._loadings[exponent]
        return w @ w.T, w @ spread @ w.T, w @ spread @ self._c


class ScoresFromRows(_RegressionScores):
    """Any effects: each followed unit's weights are a column that is projected as the data were."""

    def __init__(self, units: EstimateUnits, exact: Array, regression: MemoryRegression, direction: Array) -> None:
        super().__init__(units, exact)
        self._regression, self._direction = regression, direction
        self._a = regression.values[:, :-1] @ direction
        self._codes = regression.factor(units.cluster).codes if units.cluster else np.arange(len(self._a))
        self._weights: dict[float, Array] = {0: self._a}
        self._latest: tuple[float, Array] | None = None

    @cached_property
    def _members(self) -> Any:
        """exactly modelled units × rows. A single copy has its part of the row."""
        parts = 1 / self._copies[self.exact], (np.arange(len(self.exact)), self.exact)
        chosen = scipy.sparse.csr_array(parts, (len(self.exact), len(self._copies)))
        return chosen @ dummies(self._codes[None], len(self._copies)).T.tocsr()

    def _by_unit(self, exponent: float) -> Any:
        """The sparse matrix whose rows are the b_g."""
        if exponent not in self._weights:
            self._weights[exponent] = corrected_weights(self._regression, self.units.cluster, self._direction, exponent)
        return scipy.sparse.csr_array(self._members.multiply(self._weights[exponent]))

    def _hat_times(self, rows: Any) -> Array:
        columns = rows.T.toarray(order="C")
        left = columns.copy()
        self._regression.residualise(left)
        return np.subtract(columns, left, out=left)

    def _correct(self, exponent: float) -> _Corrected:
        a, b = self._by_unit(0), self._by_unit(exponent)
        spans = batches(len(self.exact), max(_BATCH_CELLS // len(self._a), 8))
        cross = np.vstack([(a @ self._hat_times(b[span])).T for span in spans])
        return _Corrected(b @ self._weights[exponent], b @ self._a, cross)

    def _projected(self, exponent: float, noise: Array) -> tuple[Array, Array, Array]:
        b = self._by_unit(exponent)
        if self._latest is None or self._latest[0] != exponent:
            self._latest = exponent, self._hat_times(b)
        fitted, by_row = self._latest[1], noise[self._codes]
        through_hat = sum_chunks(lambda span: cross_product(fitted[span], by_row[span]), *fitted.shape)
        return b @ fitted, through_hat, (by_row * self._a) @ fitted

    def _approximated_ratio(self, exponent: float, variances: Array, of_scores: Array) -> float:
        if self.units.cluster:
            return super()._approximated_ratio(exponent, variances, of_scores)
        # A row's corrected score has the mean square γσ²(1 - h)^(1 - 2 × exponent).
        leverage = self._regression.leverage().values
        weights = variances * self._approximated_copies / self._copies
        return float(np.average((1 - leverage) * inflation(leverage, 2 * exponent), weights=weights))
