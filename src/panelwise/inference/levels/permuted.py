"""The score-variance test, calibrated by permutation.

With a few treated clusters, its own distribution is far from normal.
"""

import numpy as np

from panelwise.absorb.sums import group_sums
from panelwise.design.names import Grouping, joined
from panelwise.estimate.regression import scores
from panelwise.inference.audit.placebo import PlaceboTreatments
from panelwise.inference.levels.score_test import level_codes
from panelwise.inference.linear.contrast import Contrast
from panelwise.inference.linear.units import effective_count
from panelwise.runtime.jit import Array
from panelwise.runtime.seeds import generator

_SHUFFLES = 1_999
_FEWEST_PERMUTATIONS = 100
_NEAR_NORMAL = 500
"""With more effective clusters or rows than this, the test's own distribution is kept."""


def _tau(by_cluster: Array, cluster_index: Array) -> Array:
    """For each column of scores: the sum of their products within the coarse groups, over its standard error."""
    sums, squares = (group_sums(by_cluster**power, cluster_index, int(cluster_index.max()) + 1) for power in (1, 2))
    variance = 2 * ((squares**2).sum(axis=0) - (by_cluster**4).sum(axis=0))
    return (sums**2 - squares).sum(axis=0) / np.sqrt(np.maximum(variance, 1e-300))


def permutation_pvalue(contrast: Contrast, coarse: Grouping, placebos: PlaceboTreatments | None) -> float:
    """The share of placebo treatments with as large a τ or, without those, of shuffles of the clusters among the
    groups.
    """
    regression, fine, partial_leverage = contrast.regression, contrast.cluster, contrast.units.partial_leverage
    if effective_count(partial_leverage) > _NEAR_NORMAL or (
        fine is None and (placebos is None or regression.request.frequency)
    ):
        return 0.0
    if fine is None:
        cluster_index = contrast.rows.factor(coarse).codes
    else:
        both = joined(fine, coarse)
        cluster_index = level_codes(regression.groups.labels(both), list(map(both.index, coarse)))
    if placebos is not None and (fine is None or placebos.permutations.count >= _FEWEST_PERMUTATIONS):
        own = placebos.permuter.observed().scores(0)
        (drawn,) = placebos.permuter.over(
            placebos.permutations, lambda permuted: (_tau(permuted.scores(0), cluster_index),)
        )
    else:
        assert fine is not None
        own = regression.cluster_sums(fine, scores)[:, :-1] @ contrast.direction[:, None] / contrast.residual_scale
        rng, in_order = generator(0, 5), np.sort(own[:, 0])
        drawn = np.concatenate(
            [_tau(rng.permutation(in_order)[:, None], np.sort(cluster_index)) for _ in range(_SHUFFLES)]
        )
    observed = _tau(own, cluster_index)[0]
    return float(np.mean(drawn >= observed - 1e-9 * abs(observed)))
