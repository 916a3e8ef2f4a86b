"""Each cluster's cross-product, in one pass."""

import numpy as np

from panelwise.absorb.layout import Layout, first_rows
from panelwise.design.factors import Factor
from panelwise.design.group_values import places_among
from panelwise.estimate.products import WIDEST, cross_product, cross_products, mix
from panelwise.runtime.jit import Array
from panelwise.runtime.threads import add_up, chunks, each, row_lanes


def grams_by_cluster(z: Array, cluster: Factor, chosen: Array) -> Array:
    """For each chosen cluster, which are sorted."""
    width, codes = z.shape[1], cluster.codes
    if width > WIDEST:  # Such rows are worth gathering for BLAS.
        order, starts = Layout.grouped_by(cluster).source_rows(), first_rows(cluster.counts)

        def gram(at: int) -> Array:
            return add_up(
                cross_product(z.take(order[span], axis=0)) for span in chunks(slice(starts[at], starts[at + 1]), width)
            )

        return np.array(each(gram, chosen.tolist(), len(order))).reshape(-1, width, width)
    if len(chosen) < cluster.size:
        codes = places_among(chosen, cluster.size).take(codes)
    lanes = row_lanes(len(z), len(chosen) * width**2, 4 * width)
    return add_up(each(lambda lane: cross_products(z[lane], codes[lane], len(chosen)), lanes))


def rotate_grams(grams: Array, rotation: Array) -> Array:
    """R'GR for a stack of symmetric G."""
    count, (width, k) = len(grams), rotation.shape
    half = mix(grams.reshape(-1, width), rotation).reshape(count, width, k)
    return mix(half.mT.reshape(-1, width), rotation).reshape(count, k, k)
