"""What the leverage corrections offer (Bell and McCaffrey 2002; MacKinnon, Nielsen and Webb 2023).

A contrast c, in the coordinates of Q, has the row weights a = Qc. A correction replaces each cluster's a_g by
b_g = (I - H_gg)^-exponent a_g: the exponent is 1/2 for CR2, and 1 for the jackknife. With B holding the b_g in separate
columns, the corrected scores are B'u, and P = B'(I - H)B is their covariance under iid disturbances.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from panelwise.absorb.dense import Spectrum
from panelwise.runtime.jit import Array

_UNIDENTIFIED_PART = 1e-8


def is_unidentified(mass: Array, contrasts: Array) -> Array:
    """Clusters × contrasts: whether the contrast is unidentified without the cluster."""
    return mass > _UNIDENTIFIED_PART * (contrasts**2).sum(axis=0)


class Moments(NamedTuple):
    meat: Array
    """The cross-product of the corrected scores."""
    trace: Array
    """tr(P), by contrast."""
    squares: Array
    """‖P‖², by contrast."""
    unidentified: Array

    @property
    def dof(self) -> Array:
        """Satterthwaite's tr(P)²/‖P‖²."""
        return np.divide(self.trace**2, self.squares, out=np.full(len(self.trace), np.nan), where=self.squares > 0)


class Corrections(ABC):
    @abstractmethod
    def leave_one_out_changes(self, contrasts: Array) -> tuple[Array, Array]:
        """b - b₍g₎ for each cluster and contrast, and where b₍g₎ is not identified."""

    @abstractmethod
    def moments(self, contrasts: Array, exponent: float) -> Moments: ...

    @abstractmethod
    def _joint_moments(self, contrasts: Array) -> tuple[Array, float]:
        """Under iid disturbances, the mean of the CR2 covariance and the summed variance of its entries."""

    def hotelling_dof(self, contrasts: Array) -> float:
        """η of the approximate Hotelling test: the Wishart with the same mean and total variance."""
        orthonormal = np.linalg.qr(contrasts)[0]
        mean, variance = self._joint_moments(orthonormal)
        if not np.allclose(mean, np.eye(len(mean)), atol=1e-9):
            spectrum = Spectrum.of(mean)
            if spectrum.is_null.any():
                return np.nan
            _, variance = self._joint_moments(orthonormal @ spectrum.inverse_root)
        return len(mean) * (len(mean) + 1) / variance
