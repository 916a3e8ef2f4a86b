"""Products with a sparse matrix whose rows touch runs of columns, as firms touch months."""

from typing import Any

import numpy as np

from panelwise.runtime.jit import Array

_TILE_ROWS = 128
_SPARSE_COST = 25
"""About how many multiplications in a dense product cost as much as one in a sparse product."""


class Tiles:
    """Rows that touch the same columns are put together, and each such tile is multiplied as a dense matrix."""

    def __init__(self, matrix: Any, like: Any = None) -> None:
        """The rows are put in order by the columns that they touch in `like`, which is by default the matrix."""
        self._matrix = matrix = matrix.tocsr()
        self._tiles: list[tuple[Array, Array, Array]] | None = None
        like = matrix if like is None else like
        used = np.flatnonzero(np.diff(matrix.indptr))
        if not len(used) or like.nnz < 8 * len(used):
            return
        starts = np.minimum(like.indptr[used], like.nnz - 1)
        first, last = (ends.reduceat(like.indices, starts) for ends in (np.minimum, np.maximum))
        order = used[np.lexsort((last, first // max(like.nnz // len(used) // 4, 1)))]
        parts = [(rows, matrix[rows]) for rows in np.array_split(order, -(-len(order) // _TILE_ROWS))]
        touched = [np.flatnonzero(np.bincount(part.indices)) for _, part in parts]
        if _TILE_ROWS * sum(map(len, touched)) <= _SPARSE_COST * matrix.nnz:
            self._tiles = [
                (rows, columns, part[:, columns].toarray())
                for (rows, part), columns in zip(parts, touched, strict=True)
            ]

    def gram(self) -> Array:
        """A'A."""
        if self._tiles is None:
            return (self._matrix.T @ self._matrix).toarray()
        out = np.zeros((self._matrix.shape[1],) * 2)
        for _, columns, dense in self._tiles:
            out[np.ix_(columns, columns)] += dense.T @ dense
        return out

    def transposed_times(self, other: Array) -> Array:
        """A'B."""
        if self._tiles is None:
            return self._matrix.T @ other
        out = np.zeros((self._matrix.shape[1], other.shape[1]))
        for rows, columns, dense in self._tiles:
            out[columns] += dense.T @ other[rows]
        return out

    def times(self, other: Array) -> Array:
        """This matrix times a dense one."""
        if self._tiles is None:
            return self._matrix @ other
        out = np.zeros((self._matrix.shape[0], other.shape[1]))
        for rows, columns, dense in self._tiles:
            out[rows] = dense @ other[columns]
        return out
