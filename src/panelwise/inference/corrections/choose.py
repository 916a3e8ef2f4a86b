"""The cheapest exact route to a design's corrections."""

from panelwise.absorb.inverse import ALWAYS_DENSE
from panelwise.design.names import Grouping
from panelwise.estimate.cluster_blocks import RowBlocks
from panelwise.estimate.in_memory import MemoryRegression, in_memory
from panelwise.estimate.regression import Regression
from panelwise.inference.corrections.by_row import row_moments
from panelwise.inference.corrections.matrix_power import by_factor, inflation
from panelwise.inference.corrections.moments import Corrections, Moments
from panelwise.inference.corrections.narrow import NarrowCorrections, weights_of
from panelwise.inference.corrections.wide import WideCorrections
from panelwise.inference.corrections.wide_blocks import WideBlocks
from panelwise.runtime.jit import Array

_SPARSE_FROM = 64


def moments_for(regression: Regression, cluster: Grouping | None, contrasts: Array, exponent: float) -> Moments:
    if cluster is None:
        return row_moments(in_memory(regression, "A jackknife without clusters"), contrasts, exponent)
    return corrections_for(regression, cluster).moments(contrasts, exponent)


def is_few_columns(regression: Regression, cluster: Grouping) -> bool:
    """Whether to take the levels that are not nested as dense columns. It pays where clusters meet most of them."""
    if isinstance(regression, MemoryRegression):
        level_counts = regression.level_counts()
        free = sum(level_counts.levels[effect] for effect in level_counts.split_by_nesting(cluster)[1])
        rows_each = len(regression.values) / level_counts.n_clusters(cluster)
        if free > _SPARSE_FROM and rows_each < 4 * free and sum(sorted(level_counts.levels)[:-1]) <= ALWAYS_DENSE:
            return False
    return regression.blocks(cluster) is not None


def corrections_for(regression: Regression, cluster: Grouping) -> Corrections:
    if is_few_columns(regression, cluster) and (blocks := regression.blocks(cluster)) is not None:
        return NarrowCorrections(blocks)
    return WideCorrections(in_memory(regression, "A large fixed effect that is not nested in the clusters"), cluster)


def corrected_weights(
    regression: MemoryRegression, cluster: Grouping | None, contrast: Array, exponent: float
) -> Array:
    """By row, b_g = (I - H_gg)^-exponent a_g."""
    a = regression.values[:, :-1] @ contrast
    if not exponent:
        return a
    if cluster is None:
        return a * inflation(regression.leverage().values, exponent)
    blocks = regression.blocks(cluster) if is_few_columns(regression, cluster) else None
    if isinstance(blocks, RowBlocks):
        return blocks.by_row(
            lambda rows: by_factor(rows[..., :-1], weights_of(rows, contrast[:, None]), exponent)[0][..., 0]
        )
    return WideBlocks(regression, cluster).adjust(a[:, None], exponent)[0][:, 0]
