"""Products with tall matrices, a chunk of rows at a time."""

import numpy as np

from panelwise.runtime.jit import Array, Matrix, OutMatrix, Vector, kernel, or_empty
from panelwise.runtime.strips import STRIP, add_to, load, repeat, strip_of
from panelwise.runtime.threads import each, for_chunks, row_lanes, sum_chunks

_CACHED_ROWS = 128


@kernel
def _add_cross_product(z: Matrix, weights: Vector, out: OutMatrix) -> None:
    """Four rows of z'Wz at a time, which is what the registers hold, as far as the diagonal. `out` has spare rows."""
    last = z.shape[1] - 1
    for first in range(0, len(z), _CACHED_ROWS):
        for j in range(0, z.shape[1], 4):
            ja, jb = np.uint64(j), np.uint64(min(j + 1, last))
            jc = np.uint64(min(j + 2, last))
            jd = np.uint64(min(j + 3, last))
            for at in range(0, j + 1, STRIP):
                strip = strip_of(z, at)
                a = b = c = d = repeat(0.0)
                for i in range(np.uint64(first), np.uint64(min(first + _CACHED_ROWS, len(z)))):
                    row = load(z, i, strip) * repeat(weights[i]) if len(weights) else load(z, i, strip)
                    a = a + row * repeat(z[i, ja])
                    b = b + row * repeat(z[i, jb])
                    c = c + row * repeat(z[i, jc])
                    d = d + row * repeat(z[i, jd])
                add_to(out, j, strip, a)
                add_to(out, j + 1, strip, b)
                add_to(out, j + 2, strip, c)
                add_to(out, j + 3, strip, d)
    for j in range(z.shape[1]):
        for later in range((j // STRIP + 1) * STRIP, z.shape[1]):
            out[j, later] = out[later, j]


def cross_product(z: Array, weights: Array | None = None) -> Array:
    """z'Wz, for one matrix or a stack. On a few columns the kernel is two to four times as fast as BLAS."""
    width = z.shape[-1]
    if width > 3 * STRIP or z.ndim > 2:
        return z.mT @ (z if weights is None else z * weights[..., None])
    out = np.zeros((width + 3, width))
    _add_cross_product(np.ascontiguousarray(z), or_empty(weights), out)
    return out[:width]


def weigh(z: Array, weights: Array | None) -> None:
    """Multiply the rows of z by √w in place."""
    if weights is not None:
        for_chunks(lambda span: np.multiply(z[span], np.sqrt(weights[span])[:, None], out=z[span]), *z.shape)


def weigh_and_gram(z: Array, weights: Array | None) -> Array:
    """The same, and z'z, in one pass."""

    def gram(chunk: slice) -> Array:
        if weights is not None:
            z[chunk] *= np.sqrt(weights[chunk])[:, None]
        return cross_product(z[chunk])

    return sum_chunks(gram, *z.shape)


def rotate(z: Array, rotation: Array) -> tuple[Array, float]:
    """z @ rotation, in place if the width allows, and the last column's sum of squares."""
    out = z if rotation.shape[1] == z.shape[1] else np.empty((len(z), rotation.shape[1]))

    def apply(chunk: slice) -> float:
        out[chunk] = product = z[chunk] @ rotation
        return float(product[:, -1] @ product[:, -1])

    return out, sum_chunks(apply, *z.shape)


def mixed(z: Array, combination: Array) -> Array:
    """z @ combination, on all threads."""
    out = np.empty((len(z), combination.shape[1]))
    each(lambda lane: np.matmul(z[lane], combination, out=out[lane]), row_lanes(len(z), 0, z.shape[1]))
    return out


def column_squares(z: Array) -> Array:
    """Σz² by column. NumPy's own sum is slow down a few long columns."""
    return sum_chunks(lambda span: np.einsum("ij,ij->j", z[span], z[span]), *z.shape)
