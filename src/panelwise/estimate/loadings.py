"""How a fixed effect ties some clusters together: A'PP'A, where P is an orthonormal basis of its dummies."""

from typing import NamedTuple

import numpy as np

from panelwise.absorb.layout import Layout, first_rows
from panelwise.design.factors import Factor, count_codes
from panelwise.estimate.products import mix
from panelwise.runtime.jit import Array, Codes, Matrix, OutCodes, OutMatrix, Vector, kernel
from panelwise.runtime.strips import STRIP, add_to, load, repeat, store, strip_of
from panelwise.runtime.threads import add_up, each, group_chunks, group_lanes


@kernel
def _add_pairs(
    a: Matrix, scale: Vector, places: Codes, levels: Codes, present: OutCodes, totals: OutMatrix, out: OutMatrix
) -> None:
    """Half of each level's outer product of the clusters' totals. The items are sorted by level.

    `present` lists a level's clusters, and then flags them. It and `totals` are zero between levels.
    """
    count, found = len(totals), 0
    for i in range(len(a)):
        present[found] = places[i]
        found += 1 - present[count + 1 + places[i]]
        present[count + 1 + places[i]] = 1
        is_last = i + 1 == len(a) or levels[i + 1] != levels[i]
        for at in range(0, a.shape[1], STRIP):
            strip = strip_of(a, at)
            add_to(totals, places[i], strip, load(a, i, strip) * repeat(scale[i]))
            for one in range(found if is_last else 0):
                own, first = load(totals, present[one], strip), present[one] * count
                add_to(out, first + present[one], strip, own * own * repeat(0.5))
                for other in range(np.uint64(one + 1), np.uint64(found)):
                    add_to(out, first + present[other], strip, own * load(totals, present[other], strip))
                store(totals, present[one], strip, repeat(0.0))
                present[count + 1 + present[one]] = 0
        found *= not is_last


def dummy_column(effect: Factor, level_weights: Array, roots: Array | None) -> Array:
    """By row, its entry in its own level's column of P."""
    column = (level_weights**-0.5).take(effect.codes)
    return column if roots is None else column * roots


class Loadings(NamedTuple):
    """Rows or cells. Those of one cluster and level add up to its P'Q, each as scale × values @ rotation."""

    cluster: Array
    level: Factor
    values: Array
    rotation: Array
    scale: Array

    def products(self, contrasts: Array, place_of: Array) -> Array:
        """Clusters × clusters × contrasts, for the clusters whose place is not negative."""
        places, count, width = place_of.take(self.cluster), int(place_of.max()) + 1, contrasts.shape[1]
        items = Layout.grouped_by(self.level, places >= 0).source_rows()
        levels, places, scale = self.level.codes.take(items), places.take(items), self.scale.take(items)
        starts, to_a = first_rows(count_codes(levels, self.level.size)), self.rotation @ contrasts

        def of_lane(lane: slice) -> Array:
            present, totals = np.zeros(2 * count + 1, np.int32), np.zeros((count, width))
            out = np.zeros((count * count, width))
            for span in (slice(starts[own.start], starts[own.stop]) for own in group_chunks(starts, lane, width)):
                a = mix(self.values, to_a, items[span])
                _add_pairs(a, scale[span], places[span], levels[span], present, totals, out)
            return out

        half = add_up(each(of_lane, group_lanes(starts, count * count, 2 * width))).reshape(count, count, width)
        return half + half.swapaxes(0, 1)
