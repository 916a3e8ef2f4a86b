"""How much each cluster matters to each coefficient, and the cautions that follow."""

from collections.abc import Mapping, Sequence

import numpy as np

from panelwise.design.formula import Grouping, grouping_name
from panelwise.errors import listed
from panelwise.estimate.regression import Chunk, Regression
from panelwise.inference.cautions import Caution
from panelwise.runtime.jit import Array

FEW_CLUSTERS = 50


def unit_contrasts(regression: Regression) -> Array:
    """Each coefficient's direction in the coordinates of Q, as a column of length one."""
    transform = regression.ols.transform
    return (transform / np.linalg.norm(transform, axis=1)[:, None]).T


def effective_clusters(regression: Regression, cluster: Grouping) -> Array:
    """G* = (Σγ)²/Σγ² for every term."""
    contrasts = unit_contrasts(regression)
    gram, total = regression.cluster_gram(cluster, lambda rows: (rows.regressors @ contrasts) ** 2)
    return total**2 / gram.diagonal()


def cluster_profile(regression: Regression, cluster: Grouping, term: int) -> Array:
    """Columns by cluster: rows, Σa² (the partial leverage) and Σa."""
    contrast = unit_contrasts(regression)[:, term]

    def summands(rows: Chunk) -> Array:
        a = rows.regressors @ contrast
        copies = np.ones(len(a)) if rows.copies is None else rows.copies
        return np.column_stack([copies, a**2, a * np.sqrt(copies)])

    return regression.cluster_sums(cluster, summands)


def few_clusters(regression: Regression, clusters: Sequence[Grouping]) -> list[Caution]:
    cluster = min(clusters, key=regression.census().n_clusters)
    effective, terms = effective_clusters(regression, cluster), regression.ols.terms
    first_slope = int(regression.terms.reports_intercept and len(terms) > 1)
    few = [term for term in range(first_slope, len(terms)) if effective[term] < FEW_CLUSTERS]
    if not few:
        return []
    worst = min(few, key=lambda term: effective[term])
    text = (
        f"few effective clusters ({effective[worst]:.1f} of {regression.census().n_clusters(cluster):,}, for "
        f"{terms[worst]}); see diagnose() and audit()."
    )
    return [Caution(text, tuple(terms[term] for term in few), is_mild=True)]


def lost_identification(
    regression: Regression, cluster: Grouping, lost: Mapping[int, Sequence[object]]
) -> list[Caution]:
    """`lost` has, by term, the clusters without any one of which it is not identified."""
    if not lost:
        return []
    terms = regression.ols.terms
    pairs = (f"{terms[term]} without {grouping_name(cluster)} = {listed(labels, 3)}" for term, labels in lost.items())
    text = (
        f"A coefficient is not identified without a single cluster, as with one treated cluster: {listed(pairs, 3)}. "
        "No cluster-robust standard error or p-value can be trusted for such a term."
    )
    return [Caution(text, tuple(terms[term] for term in lost), voids=True)]


def essential_clusters(regression: Regression, cluster: Grouping, lost: Array) -> list[Caution]:
    """The same from flags, clusters × terms."""
    if not lost.any():
        return []
    labels = regression.cluster_labels(cluster)
    by_term = {int(term): list(labels[lost[:, term]]) for term in np.flatnonzero(lost.any(axis=0))}
    return lost_identification(regression, cluster, by_term)
