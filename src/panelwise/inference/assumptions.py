"""The checks of a fit's own assumptions that read its residuals. They wait until a p-value is asked for."""

from panelwise.cautions import Caution
from panelwise.estimate.regression import Regression
from panelwise.inference.covariances.covariance import CovarianceChoice, unless_too_large
from panelwise.inference.levels.dimensions import dimension_cautions
from panelwise.inference.safeguards.skewness import few_events_cautions, skewness_cautions
from panelwise.inference.safeguards.subjects import Checked
from panelwise.runtime.jit import Array


def assumption_cautions(regression: Regression, choice: CovarianceChoice, variances: Array) -> list[Caution]:
    """`variances` are those by which the terms are tested."""
    kind, found = choice.kind, list[Caution]()
    if not regression.ols.k or regression.fits_exactly:
        return found
    clusters = choice.clusters if kind.reads_clusters else ()
    checked = Checked.of(regression, clusters, regression.ols.terms, None, variances, kind.is_hac)
    with unless_too_large(found, "the clusters are too fine, or the disturbances skewed"):
        found += dimension_cautions(checked, choice)
        events = few_events_cautions(checked)
        found += events or ([] if kind.assumes_equal_variances else skewness_cautions(checked))
    return found
