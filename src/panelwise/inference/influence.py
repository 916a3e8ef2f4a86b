"""How much each cluster or row matters to each coefficient, and the cautions that follow."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import scipy

from panelwise.cautions import Caution
from panelwise.design.names import Grouping, grouping_name
from panelwise.errors import listed
from panelwise.estimate.regression import Chunk, Regression
from panelwise.inference.distributions import f_p
from panelwise.runtime.jit import Array

FEW_CLUSTERS = 50
FEW_CLUSTERS_IN_BRIEF = f"Fewer than {FEW_CLUSTERS} effective clusters, so clustered p-values may be too small."
_FEW_ROWS = 4
_RARE = 0.05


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


def few_clusters(regression: Regression, clusters: Sequence[Grouping], effective: Array) -> list[Caution]:
    cluster = min(clusters, key=regression.census().n_clusters)
    terms = regression.ols.terms
    first_slope = int(regression.terms.reports_intercept and len(terms) > 1)
    few = [term for term in range(first_slope, len(terms)) if effective[term] < FEW_CLUSTERS]
    if not few:
        return []
    worst = min(few, key=lambda term: effective[term])
    text = (
        f"few effective clusters ({effective[worst]:.1f} of {regression.census().n_clusters(cluster):,}, for "
        f"{terms[worst]}); see diagnose() and audit()."
    )
    return [Caution(text, tuple(terms[term] for term in few), is_mild=True, brief=FEW_CLUSTERS_IN_BRIEF)]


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
        "No cluster-robust standard error or p-value can be trusted for such a term; see worst_case()."
    )
    which = listed(dict.fromkeys(label for labels in lost.values() for label in labels), 3)
    brief = f"Not identified without {grouping_name(cluster)} = {which}, so no cluster-robust p-value can be trusted."
    return [Caution(text, tuple(terms[term] for term in lost), voids=True, brief=brief)]


def essential_clusters(regression: Regression, cluster: Grouping, lost: Array) -> list[Caution]:
    """The same from flags, clusters × terms."""
    if not lost.any():
        return []
    labels = regression.cluster_labels(cluster)
    by_term = {int(term): list(labels[lost[:, term]]) for term in np.flatnonzero(lost.any(axis=0))}
    return lost_identification(regression, cluster, by_term)


def confined_to_one_cluster(regression: Regression, cluster: Grouping) -> list[Caution]:
    """The same for the terms that are zero in all other clusters."""
    lost = {term: [label] for term, label in regression.confined_terms(cluster).items()}
    return lost_identification(regression, cluster, lost)


def many_restrictions(name: str, n_restrictions: int, effective: Array, dof: float) -> list[Caution]:
    """Cautions where the test would reject over 10% of true nulls if its covariance had G* - 1 df."""
    typical = float(1 / np.mean(1 / effective))
    eta = max(typical - 1, 1)
    critical = scipy.special.fdtri(n_restrictions, dof, 0.95)
    if (
        eta > n_restrictions - 1
        and f_p(critical * (eta - n_restrictions + 1) / eta, n_restrictions, eta - n_restrictions + 1) <= 0.10
    ):
        return []
    text = (
        f"A joint {name} test of {n_restrictions} restrictions with about {typical:.0f} effective clusters rejects far too often, "
        "so this p-value may be much too small. Use vcov='CR2' or the wild bootstrap."
    )
    return [Caution(text)]


def exactly_fitted(regression: Regression) -> Callable[[Chunk], Array]:
    """A function that gives Σ qq' over the rows whose residual is zero, as it is where leverage is one."""
    floor = 1e-8 * np.sqrt(regression.rss / regression.nobs)

    def gram(rows: Chunk) -> Array:
        n_restrictions = rows.regressors[np.abs(rows.residuals) < floor]
        return n_restrictions.T @ n_restrictions

    return gram


def rests_on_one_row(regression: Regression, exact_gram: Array | None = None) -> list[Caution]:
    """Give the total of `exactly_fitted` if another pass over the rows has made it."""
    if exact_gram is None:
        exact_gram = regression.row_total(exactly_fitted(regression))
    contrasts = unit_contrasts(regression)
    unseen_share = np.einsum("it,ij,jt->t", contrasts, exact_gram, contrasts)
    terms = tuple(regression.ols.terms[term] for term in np.flatnonzero(unseen_share > 0.1))
    text = (
        f"A coefficient rests on a row that the model fits exactly, as a dummy for one row does: {listed(terms)}. "
        "Robust errors cannot see that row's noise, so no p-value can be trusted for such a term."
    )
    return [Caution(text, terms, voids=True)] if terms else []


def few_rows(regression: Regression) -> list[Caution]:
    """Where (Σa²)²/Σa⁴ is small, a residual or two decide the standard error."""
    contrasts = unit_contrasts(regression)

    def fourth_powers(rows: Chunk) -> Array:
        squares = (rows.regressors @ contrasts) ** 2
        return (np.ones(len(squares)) if rows.copies is None else 1 / rows.copies) @ squares**2

    effective = 1 / regression.row_total(fourth_powers)
    terms = tuple(regression.ols.terms[term] for term in np.flatnonzero(effective < _FEW_ROWS))
    text = f"a few rows carry most of the weight for {listed(terms)}, so robust errors are unreliable; see audit()."
    return [Caution(text, terms, is_mild=True)] if terms else []


def rare_outcome(regression: Regression) -> list[Caution]:
    """An outcome of 0 and 1, or of 0 and 100, is known by its variance, p(1 - p)."""
    ols = regression.ols
    for top in (1, 100):
        p = ols.outcome_mean / top
        is_binary = np.isclose(ols.tss / ols.weight / top**2, p * (1 - p), rtol=1e-7, atol=0)
        if is_binary and 0 < (rarer := min(p, 1 - p)) <= _RARE:
            text = (
                f"the outcome is binary, and its rarer value occurs {rarer:.1%} of the time. Such errors are far from "
                "normal: unless the treated and the untreated each have dozens of events, any test may reject "
                "too often."
            )
            return [Caution(text, is_mild=True)]
    return []
