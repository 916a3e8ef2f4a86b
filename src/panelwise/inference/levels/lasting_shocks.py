"""Clusters of time take the periods to be independent. Shocks that last make them not so."""

import numpy as np

from panelwise.cautions import Caution
from panelwise.design.names import Grouping, joined
from panelwise.design.time_labels import dated, read_times
from panelwise.errors import PanelwiseError
from panelwise.estimate.regression import scores
from panelwise.inference.constants import ALPHA
from panelwise.inference.covariances.covariance import CovarianceChoice
from panelwise.inference.distributions import critical_value
from panelwise.inference.linear.contrast import Contrast
from panelwise.inference.safeguards.dependence import ScoreSums, dependence_cautions
from panelwise.inference.safeguards.over_time import series_bias_and_dof, series_tests
from panelwise.runtime.jit import Array


def _time_cluster(contrast: Contrast, choice: CovarianceChoice) -> str | None:
    """Of two cluster variables one is usually time: if nothing says which, that which is not absorbed, or has fewer."""
    names = [cluster[0] for cluster in choice.clusters if len(cluster) == 1]
    if choice.panel is not None:
        return choice.panel.time if choice.panel.time in names else None
    regression, effects = contrast.regression, contrast.regression.request.formula.fixed_effects
    for name in names:
        if dated(regression.groups.labels((name,))):
            return name
    if len(choice.clusters) < 2:
        return None
    return min(
        names, key=lambda name: ((name,) in effects, regression.level_counts().n_clusters((name,))), default=None
    )


def lasting_shocks(contrast: Contrast, choice: CovarianceChoice) -> list[Caution]:
    regression = contrast.regression
    if not choice.clusters or regression.fits_exactly or (time := _time_cluster(contrast, choice)) is None:
        return []
    try:
        order = np.argsort(read_times(regression.groups.labels((time,)), time).values)
    except PanelwiseError:
        return []

    def by_cluster(cluster: Grouping) -> Array:
        return regression.cluster_sums(cluster, scores)[:, :-1] @ contrast.direction[:, None] / contrast.residual_scale

    periods = ScoreSums.of_cells(by_cluster((time,))[order], contrast.by((time,)).units.partial_leverage[order, None])
    bias_and_dof, own = series_bias_and_dof(periods.partial_leverage, 0), periods.squares.sum(axis=0)
    # Persistence within the other variable's clusters shows in the periods' sums too, and is allowed for.
    others = [cluster for cluster in choice.clusters if cluster != (time,)]
    allowed = sum((by_cluster(one) ** 2).sum() - (by_cluster(joined(one, (time,))) ** 2).sum() for one in others)
    total = own + max(allowed, 0)
    critical = np.array([critical_value(1 - ALPHA, len(order) - 1)]) / np.sqrt(bias_and_dof.mean)
    with np.errstate(divide="ignore", invalid="ignore"):
        (part, neighbours), *blocks = series_tests(periods, total / bias_and_dof.mean, 0)
        diagnostic_tests = [(part, neighbours._replace(ratio=neighbours.ratio * own / total)), *blocks]
        return dependence_cautions(f"clustering by {time}", [contrast.name], critical, bias_and_dof, diagnostic_tests)
