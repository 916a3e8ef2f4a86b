"""The corrections where H = UU' has few columns, from each cluster's U_g'U_g."""

import numpy as np

from panelwise.errors import TooLargeError
from panelwise.estimate.cluster_blocks import ClusterBlocks, Gathered
from panelwise.inference.corrections.matrix_power import by_factor
from panelwise.inference.corrections.moments import Corrections, Moments, is_unidentified
from panelwise.runtime.jit import Array

_MOST_JOINT_COLUMNS = 8_000


def weights_of(rows: Array, contrasts: Array) -> Array:
    """a = Qc for a stack of clusters."""
    flat = rows.reshape(-1, rows.shape[-1])[:, -1 - len(contrasts) : -1]
    return (flat @ contrasts).reshape(*rows.shape[:2], -1)


def _adjusted(rows: Array, contrasts: Array, exponent: float) -> tuple[Array, Array]:
    adjusted, mass = by_factor(rows[..., :-1], weights_of(rows, contrasts), exponent)
    return adjusted, is_unidentified(mass, contrasts)


class NarrowCorrections(Corrections):
    """H = UU' with few columns, so P = diag(b_g'b_g) - WW' where W has the rows U_g'b_g."""

    def __init__(self, blocks: ClusterBlocks) -> None:
        self._blocks = blocks

    def leave_one_out_changes(self, contrasts: Array) -> tuple[Array, Array]:
        def gather(rows: Array) -> Gathered:
            adjusted, unidentified = _adjusted(rows, contrasts, 1)
            return ((rows[:, None, :, -1] @ adjusted)[:, 0], unidentified), ()

        changes, unidentified = self._blocks.gather(gather)[0]
        return changes, unidentified

    def moments(self, contrasts: Array, exponent: float) -> Moments:
        def gather(rows: Array) -> Gathered:
            b, unidentified = _adjusted(rows, contrasts, exponent)
            products = b.mT @ rows
            scores = products[..., -1]
            w = products[..., :-1].swapaxes(0, 1)
            own = np.einsum("cgp,cgp->gc", w, w)
            diagonal = np.einsum("gic,gic->gc", b, b) - own
            # ‖P‖² is ‖W'W‖² once the diagonal of WW' is exchanged for that of P.
            exchange = (diagonal**2 - own**2).sum(axis=0)
            return (unidentified,), (scores.T @ scores, diagonal.sum(axis=0), exchange, w.mT @ w)

        (unidentified,), (meat, trace, exchange, cross) = self._blocks.gather(gather)
        return Moments(meat, trace, exchange + (cross**2).sum(axis=(1, 2)), unidentified)

    def _joint_moments(self, contrasts: Array) -> tuple[Array, float]:
        n_restrictions, p = contrasts.shape[1], self._blocks.width
        if n_restrictions * p > _MOST_JOINT_COLUMNS:
            raise TooLargeError(
                f"A CR2 test of {n_restrictions} restrictions in a model of {p} columns is past the limit of "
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
        cross = cross.reshape(n_restrictions, p, n_restrictions, p)
        return mean, float(variance + (cross**2).sum() + np.einsum("satb,tasb->", cross, cross))
