"""How much each cluster or row matters to each coefficient, and the cautions that follow."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
import scipy

from panelwise.advice import AUDIT, Advice, call, vcov
from panelwise.cautions import Caution, Doubt, Severity, naming_terms
from panelwise.design.names import Grouping, grouping_name
from panelwise.errors import listed
from panelwise.estimate.regression import Chunk, Regression
from panelwise.inference.distributions import f_p
from panelwise.runtime.jit import Array

FEW_CLUSTERS = 50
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
    terms = regression.ols.terms
    first_slope = int(regression.terms.reports_intercept and len(terms) > 1)
    few = [term for term in range(first_slope, len(terms)) if effective[term] < FEW_CLUSTERS]
    if not few:
        return []
    worst = min(few, key=lambda term: effective[term])
    fact = f"Few effective clusters ({effective[worst]:.1f}, for {terms[worst]})."
    concerned = tuple(terms[term] for term in few)
    return [Caution(Doubt.OVER_REJECTION, fact, Advice("See {}.", AUDIT), severity=Severity.NOTE, terms=concerned)]


def _without_one(cluster: str, labels: Mapping[str, Sequence[object]], terms: Sequence[str]) -> str:
    pairs = (f"{term} without {cluster} = {listed(labels[term], 3)}" for term in terms)
    return (
        f"A coefficient is not identified without a single cluster, as with one treated cluster: {listed(pairs, 3)}. "
        "No cluster-robust standard error or p-value can be trusted for such a term."
    )


def lost_identification(
    regression: Regression, cluster: Grouping, lost: Mapping[int, Sequence[object]]
) -> list[Caution]:
    """`lost` has, by term, the clusters without any one of which it is not identified."""
    labels = {regression.ols.terms[term]: own for term, own in lost.items()}
    describe = partial(_without_one, grouping_name(cluster), labels)
    return Caution.of_terms(
        Doubt.LONE_UNIT, list(labels), describe, Advice("See {}.", call("worst_case")), Severity.VOID
    )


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
    fact = (
        f"A joint {name} test of {n_restrictions} restrictions with about {typical:.0f} effective clusters rejects far "
        "too often, so this p-value may be much too small."
    )
    return [Caution(Doubt.OVER_REJECTION, fact, Advice("Use {} or the wild bootstrap.", vcov("CR2")))]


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
    describe = naming_terms(
        "A coefficient rests on a row that the model fits exactly, as a dummy for one row does: ",
        ". Robust errors cannot see that row's noise, so no p-value can be trusted for such a term.",
    )
    return Caution.of_terms(Doubt.LONE_UNIT, terms, describe, severity=Severity.VOID)


def few_rows(regression: Regression) -> list[Caution]:
    """Where (Σa²)²/Σa⁴ is small, a residual or two decide the standard error."""
    contrasts = unit_contrasts(regression)

    def fourth_powers(rows: Chunk) -> Array:
        squares = (rows.regressors @ contrasts) ** 2
        return (np.ones(len(squares)) if rows.copies is None else 1 / rows.copies) @ squares**2

    effective = 1 / regression.row_total(fourth_powers)
    terms = tuple(regression.ols.terms[term] for term in np.flatnonzero(effective < _FEW_ROWS))
    describe = naming_terms("A few rows carry most of the weight for ", ", so robust errors are unreliable.")
    return Caution.of_terms(Doubt.OVER_REJECTION, terms, describe, Advice("See {}.", AUDIT), Severity.NOTE)


def rare_outcome(regression: Regression) -> list[Caution]:
    """An outcome of 0 and 1, or of 0 and 100, is known by its variance, p(1 - p)."""
    ols = regression.ols
    for top in (1, 100):
        p = ols.outcome_mean / top
        is_binary = np.isclose(ols.tss / ols.weight / top**2, p * (1 - p), rtol=1e-7, atol=0)
        if is_binary and 0 < (rarer := min(p, 1 - p)) <= _RARE:
            text = (
                f"The outcome is binary, and its rarer value occurs {rarer:.1%} of the time. Such errors are far from "
                "normal: unless the treated and the untreated each have dozens of events, any test may reject "
                "too often."
            )
            return [Caution(Doubt.SKEWED_ERRORS, text, severity=Severity.NOTE)]
    return []
