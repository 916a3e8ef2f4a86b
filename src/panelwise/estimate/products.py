"""Products with tall matrices. Up to some dozens of columns, the kernels are 1.5 to 3 times as fast as BLAS."""

import numpy as np

from panelwise.runtime.jit import (
    NO_CODES,
    NO_WEIGHTS,
    Array,
    Codes,
    Matrix,
    OutCodes,
    OutMatrix,
    Vector,
    kernel,
    or_empty,
)
from panelwise.runtime.strips import AHEAD, STRIP, add_to, load, prefetch, repeat, store, strip_of
from panelwise.runtime.threads import add_up, each, for_chunks, row_lanes, sum_chunks

_CACHED_CELLS, _CACHED_GROUPED = 2_048, 16_384
"""So many numbers stay in the fastest cache while they are read again and again. Groups share the next larger one."""
WIDEST = 64
"""With more columns, the small matrix no longer fits there, and BLAS is the faster."""


@kernel
def _add_cross_products(
    z: Matrix, weights: Vector, groups: Codes, heads: OutCodes, following: OutCodes, out: OutMatrix
) -> None:
    """z'Wz as far as the diagonal, for each group that is not negative. Each has three spare rows of `out`.

    Within a tile of rows, each group's are chained from its head. They are added up for four rows of the product at a
    time, which is what the registers hold.
    """
    width, tile = z.shape[1], len(following)
    for first in range(0, len(z), tile):
        stop = min(first + tile, len(z))
        for link in range(stop - 1, first - 1 if len(groups) else stop, -1):
            later = link + 1
            if later == stop or groups[later] != groups[link]:
                later = heads[groups[link]] if first <= heads[groups[link]] else stop
            following[np.uint32(link - first)], heads[groups[link]] = later, link
        for head in range(first, stop if len(groups) else first + 1):
            group = groups[head] if len(groups) else 0
            if group < 0 or (len(groups) and heads[group] != head):
                continue
            for j in range(0, width, 4):
                ja, jb = np.uint64(j), np.uint64(min(j + 1, width - 1))
                jc, jd = np.uint64(min(j + 2, width - 1)), np.uint64(min(j + 3, width - 1))
                for at in range(0, j + 1, STRIP):
                    strip, own, i = strip_of(z, at), group * (width + 3) + j, np.uint32(head)
                    a = b = c = d = repeat(0.0)
                    while i < stop:
                        row = load(z, i, strip) * repeat(weights[i]) if len(weights) else load(z, i, strip)
                        a = a + row * repeat(z[i, ja])
                        b = b + row * repeat(z[i, jb])
                        c = c + row * repeat(z[i, jc])
                        d = d + row * repeat(z[i, jd])
                        i = np.uint32(following[np.uint32(i - first)] if len(groups) else i + 1)
                    add_to(out, own, strip, a)
                    add_to(out, own + 1, strip, b)
                    add_to(out, own + 2, strip, c)
                    add_to(out, own + 3, strip, d)
    for own in range(0, len(out), width + 3):
        for j in range(width):
            for column in range((j // STRIP + 1) * STRIP, width):
                out[own + j, column] = out[own + column, j]


def cross_products(z: Array, groups: Array, n_groups: int, weights: Array = NO_WEIGHTS) -> Array:
    """z'Wz within each group, on one thread. A row whose group is -1 is left out."""
    width = z.shape[1]
    out, heads = np.zeros((n_groups, width + 3, width)), np.full(n_groups + 1, -1, np.int32)
    following = np.empty((_CACHED_GROUPED if len(groups) else _CACHED_CELLS) // width + 1, np.int32)
    _add_cross_products(np.ascontiguousarray(z), weights, groups, heads, following, out.reshape(-1, width))
    return out[:, :width]


def cross_product(z: Array, weights: Array | None = None) -> Array:
    """z'Wz, for one matrix or a stack."""
    if z.ndim > 2 or not 0 < z.shape[1] <= WIDEST:
        return z.mT @ (z if weights is None else z * weights[..., None])
    return cross_products(z, NO_CODES, 1, or_empty(weights))[0]


@kernel
def _scale_rows(z: OutMatrix, weights: Vector) -> None:
    for i in range(len(z)):
        root = repeat(np.sqrt(weights[i]))
        for at in range(0, z.shape[1], STRIP):
            store(z, i, strip_of(z, at), load(z, i, strip_of(z, at)) * root)


def weigh(z: Array, weights: Array | None) -> None:
    """Multiply the rows of z by √w in place."""
    if weights is not None:
        each(lambda lane: _scale_rows(z[lane], weights[lane]), row_lanes(len(z), 0, z.shape[1]))


def weigh_and_gram(z: Array, weights: Array | None) -> Array:
    """The same, and z'z, in one pass."""
    if weights is None:
        return add_up(each(lambda lane: cross_product(z[lane]), row_lanes(len(z), 0, z.shape[1])))

    def gram(chunk: slice) -> Array:
        _scale_rows(z[chunk], weights[chunk])
        return cross_product(z[chunk])

    return sum_chunks(gram, *z.shape)


@kernel
def _mix(z: Matrix, rows: Codes, combination: Matrix, out: OutMatrix) -> None:
    """Four rows at a time, which share each load of the combination. With one strip, `out` may be z itself."""
    last = len(out) - 1
    for first in range(0, len(out), 4):
        second, third, fourth = min(first + 1, last), min(first + 2, last), min(first + 3, last)
        ia, ib, ic, id_ = np.uint64(first), np.uint64(second), np.uint64(third), np.uint64(fourth)
        if len(rows):
            ia, ib, ic, id_ = np.uint64(rows[ia]), np.uint64(rows[ib]), np.uint64(rows[ic]), np.uint64(rows[id_])
            for coming in range(first + AHEAD, min(first + AHEAD + 4, len(rows))):
                prefetch(z, rows[coming])
        for at in range(0, out.shape[1], STRIP):
            strip = strip_of(out, at)
            a = b = c = d = repeat(0.0)
            for j in range(np.uint64(z.shape[1])):
                factors = load(combination, j, strip)
                a = a + factors * repeat(z[ia, j])
                b = b + factors * repeat(z[ib, j])
                c = c + factors * repeat(z[ic, j])
                d = d + factors * repeat(z[id_, j])
            store(out, first, strip, a)
            store(out, second, strip, b)
            store(out, third, strip, c)
            store(out, fourth, strip, d)


def mix(z: Array, combination: Array, rows: Array | slice = slice(None), out: Array | None = None) -> Array:
    """z[rows] @ combination, on one thread."""
    if z.shape[1] > WIDEST:
        return np.matmul(z[rows], combination, out=out)
    z, chosen, count = (z[rows], NO_CODES, len(z[rows])) if isinstance(rows, slice) else (z, rows, len(rows))
    out = np.empty((count, combination.shape[1])) if out is None else out
    _mix(np.ascontiguousarray(z), chosen, np.ascontiguousarray(combination), out)
    return out


def mixed(z: Array, combination: Array, out: Array | None = None) -> Array:
    """z @ combination, on all threads."""
    product = np.empty((len(z), combination.shape[1])) if out is None else out
    each(lambda lane: mix(z, combination, lane, product[lane]), row_lanes(len(z), 0, z.shape[1]))
    return product


def rotate(z: Array, rotation: Array) -> Array:
    """The same, in the place of z if the width allows."""
    if rotation.shape[1] != z.shape[1] or not z.flags.c_contiguous:
        return mixed(z, rotation)
    if z.shape[1] <= STRIP:
        return mixed(z, rotation, z)
    for_chunks(lambda span: np.copyto(z[span], mix(z, rotation, span)), *z.shape)
    return z


def column_squares(z: Array) -> Array:
    """Σz² by column. NumPy's own sum is slow down a few long columns."""
    if z.shape[1] <= STRIP:
        return weigh_and_gram(z, None).diagonal().copy()
    return sum_chunks(lambda span: np.einsum("ij,ij->j", z[span], z[span]), *z.shape)
