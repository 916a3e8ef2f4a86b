"""The cheapest exact route to a design's corrections."""

from panelwise.design.formula import Grouping
from panelwise.estimate.in_memory import in_memory
from panelwise.estimate.regression import Regression
from panelwise.inference.corrections.base import Corrections, Moments
from panelwise.inference.corrections.by_row import row_moments
from panelwise.inference.corrections.narrow import NarrowCorrections
from panelwise.inference.corrections.wide import WideCorrections
from panelwise.runtime.jit import Array


def moments_for(regression: Regression, cluster: Grouping | None, contrasts: Array, power: float) -> Moments:
    if cluster is None:
        return row_moments(in_memory(regression, "A jackknife without clusters"), contrasts, power)
    return corrections_for(regression, cluster).moments(contrasts, power)


def corrections_for(regression: Regression, cluster: Grouping) -> Corrections:
    if (blocks := regression.blocks(cluster)) is not None:
        return NarrowCorrections(blocks)
    return WideCorrections(in_memory(regression, "A large effect that is not nested in the clusters"), cluster)
