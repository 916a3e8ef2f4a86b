"""Disturbances that last, where the audit takes the periods, or the rows of a panel, to be independent."""

import numpy as np

from panelwise.cautions import Caution
from panelwise.design.names import Grouping, joined
from panelwise.design.time_labels import ranks_in_time
from panelwise.estimate.regression import scores, weighted_values
from panelwise.inference.constants import ALPHA
from panelwise.inference.covariances.covariance import CovarianceChoice
from panelwise.inference.distributions import critical_value
from panelwise.inference.levels.term_cells import TermCells
from panelwise.inference.levels.time_column import time_columns
from panelwise.inference.linear.contrast import Contrast
from panelwise.inference.safeguards.dependence import (
    BiasAndDof,
    autocorrelation_test,
    autoregressive_ratio,
    dependence_cautions,
)
from panelwise.inference.sampling import Tested
from panelwise.runtime.jit import Array

_BEYOND_DOUBT, _GROWTH = 3.0, 1.2
"""In standard errors; and a growth in variance, which is low because fixed effects hide a part of any persistence."""


def persistence(contrast: Contrast, cells: TermCells, unit_and_period: Grouping) -> float | None:
    """The residuals' autocorrelation, if it matters: that of the scores is the product of theirs and a's (Bartlett
    1935).

    It shows where a few units give the score-variance test no power.
    """
    sums = contrast.regression.cluster_sums(unit_and_period, weighted_values)[cells.order]
    both, follows = (
        np.column_stack([sums[:, :-1] @ contrast.direction, sums[:, -1]]),
        cells.group[1:] == cells.group[:-1],
    )
    products = (both[1:] * both[:-1])[follows]
    of_a, of_u = products.sum(axis=0) / (both**2).sum(axis=0)
    is_clear = products[:, 1].sum() > _BEYOND_DOUBT * np.linalg.norm(products[:, 1])
    return (
        float(of_u)
        if is_clear and autoregressive_ratio(np.array([of_a * of_u]), 0, cells.shape[1])[0] > _GROWTH
        else None
    )


def lasting_shocks(contrast: Contrast, choice: CovarianceChoice) -> list[Caution]:
    """Where time is a cluster variable."""
    regression = contrast.regression
    times = [name for name in time_columns(contrast, choice)[:1] if (name,) in choice.clusters]
    if not times or regression.fits_exactly:
        return []
    time = (times[0],)

    def by_cluster(cluster: Grouping) -> Array:
        return regression.cluster_sums(cluster, scores)[:, :-1] @ contrast.direction[:, None] / contrast.residual_scale

    order = np.argsort(ranks_in_time(regression.groups.labels(time)))
    by_period = by_cluster(time)[order]
    # Persistence within the other variable's clusters shows in the periods' sums too, and is allowed for.
    others, own = [cluster for cluster in choice.clusters if cluster != time], (by_period**2).sum()
    allowed = sum((by_cluster(one) ** 2).sum() - (by_cluster(joined(one, time)) ** 2).sum() for one in others)
    bias_and_dof = BiasAndDof.of_series(contrast.by(time).units.partial_leverage[order, None], 0)
    tested = Tested([contrast.name], None, critical_value(1 - ALPHA, len(order) - 1) / np.sqrt(bias_and_dof.mean))
    with np.errstate(divide="ignore", invalid="ignore"):
        test = autocorrelation_test(by_period, 0)
        test = test._replace(ratio=test.ratio * own / (own + max(allowed, 0)))
        return dependence_cautions(f"clustering by {times[0]}", tested, bias_and_dof, [test])
