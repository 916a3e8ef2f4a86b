"""Whether one cluster, place, period or row has leverage one: it alone identifies a term, and its noise is unseen."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial

import numpy as np
import pandas as pd

from panelwise.absorb.dense import Spectrum
from panelwise.advice import Advice, for_terms
from panelwise.cautions import Caution, Doubt, Severity, naming_terms
from panelwise.design.names import Grouping, grouping_name
from panelwise.errors import TooLargeError, listed
from panelwise.estimate.in_memory import MemoryRegression
from panelwise.estimate.regression import Chunk, Regression
from panelwise.inference.corrections.moments import is_unidentified
from panelwise.inference.safeguards.influence import ClusterInfluence
from panelwise.inference.safeguards.subjects import unit_contrasts
from panelwise.runtime.jit import Array

_FEW_COLUMNS = 200
"""With more dummies than this, a refit without a cluster is quicker than their cross-products."""
_LEAST_SUSPECT = 0.005
"""A cluster with less of the regressors' leverage alone identifies nothing, unless the fixed effects absorb 99% of it.
"""
_REAL_PART = 0.1
"""Of a variance. If less goes unseen, a 5% test rejects under 6.3%."""


def _suspects(influence: ClusterInfluence) -> Array:
    """The clusters without which some combination of the regressors may have no variation left. A refit then decides.

    Such a combination a has H_gg a_g = a_g. If the fixed effects absorb the part f of a_g, the regressors must absorb
    the other 1 - f, so Q_g'Q_g has an eigenvalue of at least 1 - f. The f at hand is approximate, and that of the terms
    themselves, so the bar is halved: it is (1 - 1.2f)/2.
    """
    if (leverage := influence.regressor_leverage).max() <= _LEAST_SUSPECT:
        return np.empty(0, int)
    # That is f > (1 - 2 × leverage)/1.2, which few clusters meet. Only theirs is worked out.
    passes = influence.absorbed_by_effects >= influence.partial_leverage * ((1 - 2 * leverage) / 1.2)[:, None]
    heavy = np.flatnonzero(passes.any(axis=1) & (leverage > _LEAST_SUSPECT)) if passes.any() else np.empty(0, int)
    if not len(heavy):
        return heavy
    needed = np.maximum((1 - 1.2 * influence.part_in_effects(heavy, slice(None)).max(axis=1)) / 2, _LEAST_SUSPECT)
    if not (may_be := leverage[heavy] > needed).any():
        return heavy[may_be]
    heavy, needed = heavy[may_be], needed[may_be]
    may_be = np.linalg.norm(grams := influence.grams(heavy), axis=(1, 2)) > needed
    return heavy[may_be][np.linalg.eigvalsh(grams[may_be])[:, -1] > needed[may_be]]


def _grams_without(influence: ClusterInfluence, suspects: Array) -> Iterable[tuple[int, Array]]:
    """With each suspect, the cross-product of the model's orthonormal columns without it. Q comes last."""
    regression, cluster, counts = influence.regression, influence.cluster, influence.regression.level_counts()
    if not isinstance(regression, MemoryRegression):
        if (blocks := regression.blocks(cluster)) is None:
            raise TooLargeError("On Dask, that needs the large fixed effects to be nested in the clusters.")
        return zip(suspects, np.eye(blocks.width) - blocks.grams(suspects)[:, :-1, :-1], strict=True)
    n_dummies = sum(counts.levels[effect] for effect in counts.split_by_nesting(cluster)[1]) + sum(counts.slopes)
    if n_dummies > _FEW_COLUMNS or regression.groups.basis(cluster, regression.ols.k) is None:
        return ((suspect, regression.gram_without(cluster, suspect)) for suspect in suspects)
    grams = regression.block_grams(cluster, suspects)
    return zip(suspects, np.eye(grams.shape[1]) - grams, strict=True)


def unidentified_terms(regression: Regression, cluster: Grouping) -> Array:
    """Clusters × terms: whether the term is not identified without the cluster."""
    return regression.of_design(("unidentified", cluster), partial(_unidentified_terms, regression, cluster))


def _unidentified_terms(regression: Regression, cluster: Grouping) -> Array:
    influence = ClusterInfluence.of(regression, cluster, unit_contrasts(regression))
    unidentified, suspects = np.zeros(influence.partial_leverage.shape, bool), _suspects(influence)
    for suspect, gram in _grams_without(influence, suspects) if len(suspects) else ():
        along_null = Spectrum.of(gram).null_vectors[-regression.ols.k :].T @ influence.contrasts
        unidentified[suspect] = is_unidentified((along_null**2).sum(axis=0), influence.contrasts)
    return unidentified


def _without_one(noun: str, name: str, labels: Mapping[str, Sequence[object]], terms: Sequence[str]) -> str:
    by_labels: dict[str, list[str]] = {}
    for term in terms:
        by_labels.setdefault(listed(labels[term], 3), []).append(term)
    cases = (f"{name} = {which} ({listed(own, 3)})" for which, own in by_labels.items())
    return (
        f"Not identified without {listed(cases, 3)}. No robust p-value can be trusted for a term that is not "
        f"identified without a single {noun}, as with one treated {noun}."
    )


def leverage_one_cautions(
    terms: Sequence[str], labels: pd.Index, unidentified: Array, noun: str = "cluster"
) -> list[Caution]:
    """From flags, units × terms. The labels are named after their columns."""
    by_term = {
        terms[term]: list(labels[unidentified[:, term]]) for term in np.flatnonzero(unidentified.any(axis=0)).tolist()
    }
    describe = partial(_without_one, noun, grouping_name(tuple(labels.names)), by_term)
    advice = Advice(
        "{} says how noisy that cluster may be for the effect to stay significant.", for_terms("worst_case")
    )
    return Caution.of_terms(
        Doubt.LEVERAGE_ONE, list(by_term), describe, advice if noun == "cluster" else "", Severity.VOID
    )


def essential_clusters(
    regression: Regression, cluster: Grouping, unidentified: Array, noun: str = "cluster"
) -> list[Caution]:
    return (
        leverage_one_cautions(regression.ols.terms, regression.groups.labels(cluster), unidentified, noun)
        if unidentified.any()
        else []
    )


def zero_residuals(regression: Regression) -> Callable[[Chunk], Array]:
    """A function that gives Σ qq' over the rows whose residual is zero, as it must be where leverage is one."""
    floor = 1e-8 * np.sqrt(regression.rss / regression.nobs)

    def gram(rows: Chunk) -> Array:
        regressors = rows.regressors[np.abs(rows.residuals) < floor]
        return regressors.T @ regressors

    return gram


def rests_on_exact_rows(regression: Regression, contrasts: Array, suspects: Array | None = None) -> Array:
    """By contrast, whether rows of leverage one carry a real part of its weight.

    `suspects` is the total of `zero_residuals`, if another pass has made it. A residual is also zero in an arm whose
    outcome never varies, so the leverage is then looked at.
    """

    def carry_weight(gram: Array) -> Array:
        return ((gram @ contrasts) * contrasts).sum(axis=0) > _REAL_PART

    found = carry_weight(regression.row_total(zero_residuals(regression)) if suspects is None else suspects)
    return carry_weight(regression.gram_of_leverage_one()) if found.any() else found


def rests_on_one_row(regression: Regression, suspects: Array | None = None) -> list[Caution]:
    resting = np.flatnonzero(rests_on_exact_rows(regression, unit_contrasts(regression), suspects))
    describe = naming_terms(
        "A coefficient rests on an observation of leverage one, as a dummy for one row does: ",
        ". Robust standard errors cannot see that row's noise, so no p-value can be trusted for such a term.",
    )
    return Caution.of_terms(
        Doubt.LEVERAGE_ONE, [regression.ols.terms[at] for at in resting], describe, "", Severity.VOID
    )
