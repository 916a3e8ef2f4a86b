"""CR2 (Bell and McCaffrey 2002; Pustejovsky and Tipton 2018) and CR3 (MacKinnon, Nielsen and Webb 2023).

A contrast c, in the coordinates of Q, has the row weights a = Qc. Both corrections replace each cluster's a_g by
b_g = (I - H_gg)^-power a_g. With B holding the b_g in separate columns, P = B'(I - H)B gives the degrees of freedom.
"""

from abc import ABC, abstractmethod

import numpy as np

from panelwise.design.formula import Grouping
from panelwise.errors import TooLargeError
from panelwise.estimate.blocks import ClusterBlocks, Gathered
from panelwise.estimate.regression import Regression
from panelwise.inference.matrix_power import by_factor
from panelwise.runtime.jit import Array

_LOST_SHARE = 1e-8
_MOST_JOINT_COLUMNS = 8_000


def is_lost(mass: Array, contrasts: Array) -> Array:
    """Clusters × contrasts: whether the contrast is unidentified without the cluster."""
    return mass > _LOST_SHARE * (contrasts**2).sum(axis=0)


class Corrections(ABC):
    @abstractmethod
    def shifts(self, contrasts: Array) -> tuple[Array, Array]:
        """b - b₍g₎ for each cluster and contrast, and where b₍g₎ is not identified."""

    def jackknife(self, contrasts: Array) -> tuple[Array, Array]:
        shifts, lost = self.shifts(contrasts)
        return shifts.T @ shifts, lost

    @abstractmethod
    def bias_reduced(self, contrasts: Array) -> tuple[Array, Array, Array]:
        """The CR2 covariance, Satterthwaite's tr(P)²/‖P‖² for each contrast, and the lost identification."""

    @abstractmethod
    def _joint_moments(self, contrasts: Array) -> tuple[Array, float]:
        """Under iid errors, the mean of the CR2 covariance and the summed variance of its entries."""

    def hotelling_dof(self, contrasts: Array) -> float:
        """η of the approximate Hotelling test: the Wishart with the same mean and total variance."""
        orthonormal = np.linalg.qr(contrasts)[0]
        mean, variance = self._joint_moments(orthonormal)
        if not np.allclose(mean, np.eye(len(mean)), atol=1e-9):
            values, vectors = np.linalg.eigh(mean)
            if values[0] < 1e-10:
                return np.nan
            _, variance = self._joint_moments(orthonormal @ vectors / np.sqrt(values))
        return len(mean) * (len(mean) + 1) / variance


def satterthwaite(trace: Array, squares: Array) -> Array:
    return np.divide(trace**2, squares, out=np.full(len(trace), np.nan), where=squares > 0)


def weights_of(rows: Array, contrasts: Array) -> Array:
    """a = Qc for a stack of clusters."""
    flat = rows.reshape(-1, rows.shape[-1])[:, -1 - len(contrasts) : -1]
    return (flat @ contrasts).reshape(*rows.shape[:2], -1)


def _adjusted(rows: Array, contrasts: Array, power: float) -> tuple[Array, Array]:
    adjusted, mass = by_factor(rows[..., :-1], weights_of(rows, contrasts), power)
    return adjusted, is_lost(mass, contrasts)


class NarrowCorrections(Corrections):
    """H = UU' with few columns, so P = diag(b_g'b_g) - WW' where W has the rows U_g'b_g."""

    def __init__(self, blocks: ClusterBlocks) -> None:
        self._blocks = blocks

    def shifts(self, contrasts: Array) -> tuple[Array, Array]:
        def gather(rows: Array) -> Gathered:
            adjusted, lost = _adjusted(rows, contrasts, 1)
            return ((rows[:, None, :, -1] @ adjusted)[:, 0], lost), ()

        shifts, lost = self._blocks.gather(gather)[0]
        return shifts, lost

    def bias_reduced(self, contrasts: Array) -> tuple[Array, Array, Array]:
        def gather(rows: Array) -> Gathered:
            adjusted, lost = _adjusted(rows, contrasts, 0.5)
            products = adjusted.mT @ rows
            scores, w = products[..., -1], products[..., :-1].swapaxes(0, 1)
            own = np.einsum("cgp,cgp->gc", w, w)
            diagonal = np.einsum("gic,gic->gc", adjusted, adjusted) - own
            return (lost,), (scores.T @ scores, diagonal.sum(axis=0), (diagonal**2 - own**2).sum(axis=0), w.mT @ w)

        (lost,), (meat, trace, squares, cross) = self._blocks.gather(gather)
        return meat, satterthwaite(trace, squares + (cross**2).sum(axis=(1, 2))), lost

    def _joint_moments(self, contrasts: Array) -> tuple[Array, float]:
        q, p = contrasts.shape[1], self._blocks.width
        if q * p > _MOST_JOINT_COLUMNS:
            raise TooLargeError(
                f"A CR2 test of {q} restrictions in a model of {p} columns is past the limit of "
                f"{_MOST_JOINT_COLUMNS:,} for their product. Test fewer at once, or use CR3."
            )

        def variance_of(entries: Array) -> float:
            return (np.trace(entries, axis1=1, axis2=2) ** 2).sum() + (entries**2).sum()

        def gather(rows: Array) -> Gathered:
            adjusted, _ = _adjusted(rows, contrasts, 0.5)
            w = adjusted.mT @ rows[..., :-1]
            own, flat = w @ w.mT, w.reshape(len(w), -1)
            diagonal = adjusted.mT @ adjusted - own
            return (), (diagonal.sum(axis=0), variance_of(diagonal) - variance_of(own), flat.T @ flat)

        mean, variance, cross = self._blocks.gather(gather)[1]
        cross = cross.reshape(q, p, q, p)
        return mean, float(variance + (cross**2).sum() + np.einsum("satb,tasb->", cross, cross))


def corrections_for(regression: Regression, cluster: Grouping) -> Corrections:
    if (blocks := regression.blocks(cluster)) is not None:
        return NarrowCorrections(blocks)
    from panelwise.inference.wide_corrections import WideCorrections

    return WideCorrections(regression.in_memory("A large effect that is not nested in the clusters"), cluster)
