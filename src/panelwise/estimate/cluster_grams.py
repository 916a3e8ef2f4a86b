"""Each cluster's cross-product, in one pass."""

import numpy as np

from panelwise.absorb.layout import Layout, first_rows
from panelwise.design.factors import Factor
from panelwise.estimate.products import cross_product
from panelwise.runtime.jit import Array, Codes, Matrix, OutMatrix, kernel
from panelwise.runtime.strips import STRIP, load, repeat, store, strip_of
from panelwise.runtime.threads import add_up, chunks, each, row_lanes

_LARGE = 200
"""Rows in a cluster. With fewer, the calls cost more than BLAS saves."""


@kernel
def _add_outer(values: Matrix, codes: Codes, places: Codes, out: OutMatrix) -> None:
    width = values.shape[1]
    for i in range(np.uint64(len(values))):
        first = places[np.uint32(codes[i])] * width
        if first >= 0:
            for at in range(0, width, STRIP):
                strip = strip_of(values, at)
                row = load(values, i, strip)
                for j in range(np.uint64(width)):
                    own = np.uint64(first) + j
                    store(out, own, strip, load(out, own, strip) + row * repeat(values[i, j]))


def grams_by_cluster(z: Array, cluster: Factor, chosen: Array) -> Array:
    """For each chosen cluster, which are sorted. Wide rows in large clusters are worth gathering for BLAS."""
    width = z.shape[1]
    if width > STRIP and len(z) > _LARGE * cluster.size:
        order, starts = Layout.grouped_by(cluster).source_rows(), first_rows(cluster.counts)

        def gram(at: int) -> Array:
            return add_up(
                cross_product(z.take(order[span], axis=0)) for span in chunks(slice(starts[at], starts[at + 1]), width)
            )

        return np.array(each(gram, chosen.tolist(), len(order)))
    places = np.full(cluster.size, -1, np.int32)
    places[chosen] = np.arange(len(chosen))

    def of_lane(lane: slice) -> Array:
        out = np.zeros((len(chosen) * width, width))
        _add_outer(z[lane], cluster.codes[lane], places, out)
        return out

    return add_up(each(of_lane, row_lanes(len(z), len(chosen) * width**2, 4 * width))).reshape(-1, width, width)
