"""Dense positive semi-definite matrices of unknown rank."""

from typing import NamedTuple

import numpy as np

from panelwise.runtime.jit import Array, Matrix, OutMatrix, OutVector, Vector, kernel
from panelwise.runtime.progress import forewarn
from panelwise.runtime.threads import linalg, thread_count

RANK_TOLERANCE = 1e-10
NULL_EIGENVALUE = 1e-9
"""Of the largest. Sums over millions of rows leave rounding of about 1e-13, and real variation is far above both."""
_SMALL = 100
"""Up to this size, calling LAPACK costs more than the work."""


def _pivoted_cholesky(matrix: Array, scale: Array) -> tuple[Array, int, Array, Array]:
    """In place: the scaled matrix's factor and rank, the order of its rows, and their scaling in that order."""
    shrink = 1 / np.sqrt(np.where(scale > 0, scale, np.inf))
    matrix *= shrink
    matrix *= shrink[:, None]
    if not len(matrix) or matrix.diagonal().max() <= RANK_TOLERANCE:  # LAPACK accepts any first pivot
        return matrix.T, 0, np.arange(len(matrix)), shrink
    factor, order, rank, _ = linalg().lapack.dpstrf(matrix.T, tol=RANK_TOLERANCE, lower=1, overwrite_a=1)
    return factor, rank, order - 1, shrink[order - 1]


@kernel
def _orthonormalise(matrix: Matrix, scale: Vector, columns: OutMatrix, images: OutMatrix, left: OutVector) -> int:
    """Gram-Schmidt on the unit vectors, largest remainder first. Rows of `columns` get w, and of `images`, Aw."""
    size = len(matrix)
    for rank in range(size):
        pivot, share = 0, 0.0
        for j in range(size):
            if scale[j] > 0 and left[j] > share * scale[j]:
                pivot, share = j, left[j] / scale[j]
        if share <= RANK_TOLERANCE:
            return rank
        column, image, shrink = columns[rank], images[rank], 1 / np.sqrt(left[pivot])
        for j in range(size):
            image[j] = matrix[pivot, j] * shrink
        column[pivot] = shrink
        for earlier in range(rank):
            along = images[earlier, pivot] * shrink
            for j in range(np.uint64(size)):
                column[j] -= along * columns[earlier, j]
                image[j] -= along * images[earlier, j]
        for j in range(size):
            left[j] -= image[j] ** 2
        left[pivot] = 0
    return size


def inverse_root(matrix: Array, scale: Array) -> Array:
    """W, with as many columns as the rank, such that W'AW = I. Then WW' is a generalised inverse of A.

    `scale` is the size of each diagonal entry before any cancellation, against which a pivot counts as zero.
    """
    if len(matrix) <= _SMALL:
        columns, images = np.zeros((2, *matrix.shape))
        rank = _orthonormalise(
            np.ascontiguousarray(matrix), np.array(scale, float), columns, images, matrix.diagonal().copy()
        )
        return np.ascontiguousarray(columns[:rank].T)
    factor, rank, order, shrink = _pivoted_cholesky(np.array(matrix, order="C"), scale)
    root = np.zeros((len(matrix), rank))
    if rank:
        root[order[:rank]] = np.tril(linalg().lapack.dtrtri(factor[:rank, :rank], lower=1)[0]).T * shrink[:rank, None]
    return root


def generalised_inverse(matrix: Array, scale: Array) -> Array:
    """It takes the matrix's own memory, which may be gigabytes."""
    if not (size := len(matrix)):
        return matrix
    forewarn(f"Inverting the equations of {size:,} levels", size**3 / 3e10 / thread_count(), "HC1 and CR1 need none.")
    factor, rank, order, shrink = _pivoted_cholesky(np.ascontiguousarray(matrix), scale)
    factor[rank:], shrink[rank:] = np.eye(size - rank, size, rank), 0
    inverse = linalg().lapack.dpotri(factor, lower=1, overwrite_c=1)[0].T
    for low in range(0, size, 256):
        own = slice(low, low + 256)
        inverse[own, :low] = inverse[:low, own].T
        inverse[own, own] = np.triu(inverse[own, own]) + np.triu(inverse[own, own], 1).T
    place = np.argsort(order)
    for row, own_shrink in zip(inverse, shrink, strict=True):
        row[:] = (row * shrink)[place] * own_shrink
    for at in range(size):
        while (home := order[at]) != at:
            inverse[[at, home]], order[[at, home]] = inverse[[home, at]], order[[home, at]]
    return inverse


def eigenpairs(matrix: Array) -> tuple[Array, Array]:
    """Of a symmetric matrix. NumPy's driver fails on a few that have many equal eigenvalues."""
    try:
        return np.linalg.eigh(matrix)
    except np.linalg.LinAlgError:
        if matrix.ndim == 2:
            return linalg().eigh(matrix, driver="ev")
        values, vectors = zip(*map(eigenpairs, matrix), strict=True)
        return np.array(values), np.array(vectors)


class Spectrum(NamedTuple):
    """A small positive semi-definite matrix G = VΛV', or a stack. All its generalised inverses are made from this."""

    values: Array
    vectors: Array
    is_null: Array

    @classmethod
    def of(cls, gram: Array, largest: float | None = 1.0) -> "Spectrum":
        """An eigenvalue counts as zero beside the `largest` that it could be; by default G is a part of I."""
        values, vectors = eigenpairs(gram)
        return cls(values, vectors, values <= NULL_EIGENVALUE * (values[..., -1:] if largest is None else largest))

    @classmethod
    def scaled(cls, gram: Array, diagonal: Array) -> "Spectrum":
        """For columns of any scale, whose squares are about `diagonal`. The vectors take that scaling in."""
        shrink = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))[..., None]
        found = cls.of(gram * shrink * shrink.mT)
        return found._replace(vectors=shrink * found.vectors)

    @property
    def inverse_root(self) -> Array:
        """R with RR' = G⁺."""
        return self.vectors / np.sqrt(np.where(self.is_null, np.inf, self.values))[..., None, :]

    @property
    def inverse(self) -> Array:
        root = self.inverse_root
        return root @ root.mT

    @property
    def null_vectors(self) -> Array:
        """Those that G takes to zero, with zeros in the place of the others."""
        return self.vectors * self.is_null[..., None, :]


def inverses_of_parts(grams: Array) -> tuple[Array, Array]:
    """G⁺ and its null vectors, for a stack of G between 0 and I. Most are regular, and need no eigenvalues."""
    try:
        inverses = np.linalg.inv(grams)
    except np.linalg.LinAlgError:
        inverses = np.full(grams.shape, np.nan)
    null_vectors = np.zeros(grams.shape)
    # An inverse with entries under 1e5 has no eigenvalue near `NULL_EIGENVALUE`.
    if (doubtful := ~(np.abs(inverses).max(axis=(-2, -1)) < 1e5)).any():
        spectrum = Spectrum.of(grams[doubtful])
        inverses[doubtful], null_vectors[doubtful] = spectrum.inverse, spectrum.null_vectors
    return inverses, null_vectors


def _scaled_root(gram: Array) -> tuple[Array, Array]:
    """The root, and the eigenvectors by which it is turned."""
    scale = np.sqrt(np.maximum(np.diagonal(gram, axis1=-2, axis2=-1), 0))
    safe = np.where(scale > 0, scale, 1)
    values, vectors = eigenpairs(gram / safe[..., :, None] / safe[..., None, :])
    return np.sqrt(np.maximum(values, 0))[..., :, None] * vectors.mT * scale[..., None, :], vectors


def square_root(gram: Array) -> Array:
    """F with F'F = gram, for one matrix or a stack, accurate whatever the columns' scales.

    Its last rows matter most.
    """
    return _scaled_root(gram)[0]


def root_for_draws(covariance: Array) -> Array:
    """The same, turned back. Rounding can flip or turn eigenvectors, and would then change seeded draws."""
    root, vectors = _scaled_root(covariance)
    return vectors @ root
