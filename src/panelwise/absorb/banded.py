"""An exact preconditioner for levels that are linked only to nearby ones, as schools are by pupils who move."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from panelwise.runtime.jit import Array, Codes, Matrix, OutMatrix, Vector, kernel
from panelwise.runtime.strips import STRIP, add_to, load, repeat, store, strip_of
from panelwise.runtime.threads import linalg

_RIDGE = 1e-9
"""The equations are singular, and a Cholesky factor needs them not to be."""
_MOST_CELLS = 1e8
_WORK_PER_ROW = 10_000


@kernel
def _substitute(factor: Matrix, reach: Codes, x: OutMatrix) -> None:
    """x = (LL')⁻¹x, where row i of `factor` is column i of L from its diagonal down, of which `reach[i]` count."""
    for at in range(0, x.shape[1], STRIP):
        strip = strip_of(x, at)
        for i in range(len(x)):
            own = load(x, i, strip) * repeat(1 / factor[i, 0])
            store(x, i, strip, own)
            for j in range(1, reach[i]):
                add_to(x, i + j, strip, own * repeat(-factor[i, j]))
        for i in range(len(x) - 1, -1, -1):
            own = load(x, i, strip)
            for j in range(1, reach[i]):
                own -= load(x, i + j, strip) * repeat(factor[i, j])
            store(x, i, strip, own * repeat(1 / factor[i, 0]))


@kernel
def _fill_band(starts: Codes, columns: Codes, values: Vector, rank: Codes, scale: Vector, band: OutMatrix) -> None:
    for row in range(len(rank)):
        for at in range(starts[row], starts[row + 1]):
            depth = rank[columns[at]] - rank[row]
            if depth >= 0:
                band[rank[row], depth] = values[at] * scale[row] * scale[columns[at]]


def narrow_order(matrix: Any, rows: int) -> tuple[Array, Array, Array] | None:
    """The order of Cuthill and McKee (1969), its inverse, and how far each column of the factor reaches down.

    None if the band is so wide that iterating is quicker.
    """
    size, is_linked = matrix.shape[0], np.diff(matrix.indptr) > 0
    order = scipy.sparse.csgraph.reverse_cuthill_mckee(matrix, symmetric_mode=True)
    rank = np.argsort(order).astype(np.int32)
    last = np.zeros(size, np.int32)
    last[rank[is_linked]] = np.maximum.reduceat(rank.take(matrix.indices), matrix.indptr[:-1][is_linked])
    reach = np.maximum(np.maximum.accumulate(last) - np.arange(size, dtype=np.int32), 0) + 1
    width = int(reach.max())
    is_narrow = size * width <= _MOST_CELLS and size * width**2 <= _WORK_PER_ROW * rows + 2e8
    return (order, rank, reach) if is_narrow else None


class Banded:
    """The Cholesky factor of a sparse matrix, in an order that keeps it in a band."""

    def __init__(self, order: Array, scale: Array, factor: Array, reach: Array) -> None:
        self._order, self._scale, self._factor, self._reach = order, scale[order, None], factor, reach

    @classmethod
    def of(cls, matrix: Any, level_weights: Array, rows: int) -> "Banded | None":
        matrix = matrix.tocsr()
        if (found := narrow_order(matrix, rows)) is None:
            return None
        order, rank, reach = found
        scale, band = 1 / np.sqrt(level_weights), np.zeros((len(rank), reach.max()))
        starts, columns = (indices.astype(np.int32, copy=False) for indices in (matrix.indptr, matrix.indices))
        _fill_band(starts, columns, matrix.data, rank, scale, band)
        is_free = band[:, 0] > 1e-12
        band[:, 0] = np.where(is_free, band[:, 0] + _RIDGE, 1)
        factor, failed = linalg().lapack.dpbtrf(band.T, lower=1, overwrite_ab=1)
        return None if failed else cls(order, scale * is_free[rank], factor.T, reach)

    def precondition(self, residual: Array) -> Array:
        x, out = residual[self._order] * self._scale, np.empty(residual.shape)
        _substitute(self._factor, self._reach, x)
        out[self._order] = x * self._scale
        return out


def dense_factor(matrix: Array, level_weights: Array) -> Callable[[Array], Array] | None:
    """The same preconditioner for a matrix of a few levels, all of which may be linked. It overwrites the matrix."""
    scale = 1 / np.sqrt(level_weights)
    scale *= matrix.diagonal() * scale**2 > 1e-12
    matrix *= scale
    matrix *= scale[:, None]
    np.fill_diagonal(matrix, np.where(scale > 0, matrix.diagonal() + _RIDGE, 1))
    lapack = linalg().lapack
    factor, failed = lapack.dpotrf(matrix.T, lower=1, overwrite_a=1, clean=0)

    def precondition(residual: Array) -> Array:
        return np.multiply(lapack.dpotrs(factor, residual * scale[:, None], lower=1)[0], scale[:, None], order="C")

    return None if failed else precondition
