"""Whether an estimate is too far from normal for its t test.

With b = a'y and independent disturbances, b has the skewness κ = Σa³ E[u³]/(Σa² E[u²])^(3/2). By the Edgeworth
expansion of the t statistic (Hall 1992, section 2.6), a two-sided 5% test then rejects about 5% + κ²/4. The moments
come from all the residuals, because a small arm's own miss the tail. With clusters, the residuals are their totals.
"""

import math
from collections.abc import Sequence

import numpy as np

from panelwise.advice import AUDIT, Advice, for_terms
from panelwise.cautions import Caution, Doubt, Severity, naming_terms
from panelwise.estimate.regression import Chunk
from panelwise.inference.constants import ALPHA, NO_LEVERAGE
from panelwise.inference.safeguards.influence import ClusterInfluence
from panelwise.inference.safeguards.size_and_power import TOO_OFTEN
from panelwise.inference.safeguards.subjects import Checked
from panelwise.runtime.jit import Array
from panelwise.runtime.seeds import generator

_SKEWED = 0.3
"""The test then rejects over 7%."""
_BEYOND_CHANCE = 3.0
"""In standard errors of a normal sample's skewness, which are √(6/n)."""
_PLACEBOS, _MOST_CLUSTERS = 2_000, 300
"""A rate is then right to a point, in a few hundredths of a second. With more clusters, κ is accurate."""
_PLENTY = 10_000
"""Effective clusters. Σ|a|³ is then under 0.01, and only a lone giant could make κ so large."""
_FEW_HEAVY = 20
"""Effective clusters, if the disturbances are no smaller where the weights are larger. More average out."""
_RARE, _FEWEST_EVENTS = 0.1, 10
"""The usual rule for the normal approximation to a count is np ≥ 10. For p over a tenth, κ serves."""


def _is_skewed(weights_cubed: Array, skewness: Array, count: Array | float) -> Array:
    return (np.abs(weights_cubed * skewness) > _SKEWED) & (np.abs(skewness) > _BEYOND_CHANCE * np.sqrt(6 / count))


def _placebo_rate(scores: Array, partial_leverage: Array, is_treated: Array) -> float:
    """How often a jackknife test that is exact for normal disturbances rejects, if random clusters are the treated
    ones.

    The estimate is taken as a difference in the means of the clusters' residuals r, with weights m. On a side whose
    weights add up to M, a cluster has γ = m/M² and the score ±mr/M, and Σγ = 1/M. That gives back m and r.
    """
    of_side = np.where(is_treated, partial_leverage @ is_treated, partial_leverage @ ~is_treated)
    weights, residuals = (
        partial_leverage / of_side**2,
        np.where(is_treated, 1, -1) * scores * of_side / partial_leverage,
    )
    order, rng = np.lexsort((residuals, (weights / weights.max()).round(9))), generator(0, 5)
    weights, treated = weights[order], rng.permuted(np.tile(np.sort(is_treated), (_PLACEBOS, 1)), axis=1)
    outcomes = np.stack(np.broadcast_arrays(rng.standard_normal(treated.shape) / np.sqrt(weights), residuals[order]))
    means, variance = [], 0
    for side in (treated * weights, ~treated * weights):
        total = side.sum(axis=1, keepdims=True)
        means.append((side * outcomes).sum(axis=2, keepdims=True) / total)
        variance += ((side / (total - side) * (outcomes - means[-1])) ** 2).sum(axis=2)
    normal, placebo = (means[0] - means[1])[..., 0] ** 2 / variance
    return float(np.mean(placebo > np.quantile(normal, 1 - ALPHA)))


def is_skewed_by_cluster(
    scores: Array,
    partial_leverage: Array,
    signs: Array,
    is_treatment: Array,
    mean_weights: Array | None,
    too_often: float = TOO_OFTEN,
) -> Array:
    """From clusters × estimates. A cluster's total is its sign × score/√γ. For a treatment, the sign is that of being
    treated.

    One giant gives a large κ and does no harm, as it swells the standard error wherever it falls. And a few heavy
    clusters with like residuals do harm without any κ. So for a treatment, placebo treatments decide.
    """
    is_counted = partial_leverage > NO_LEVERAGE
    weights, count = signs * np.sqrt(partial_leverage), is_counted.sum(axis=0)
    totals = np.divide(scores, weights, out=np.zeros(scores.shape), where=is_counted & (signs != 0))
    totals -= is_counted * totals.sum(axis=0) / count
    squares = totals * totals
    skewness = np.einsum("gc,gc->c", squares, totals) / squares.sum(axis=0) ** 1.5 * np.sqrt(count)
    found = _is_skewed(np.einsum("gc,gc->c", weights, partial_leverage), skewness, count)
    are_heavy = mean_weights is not None and (mean_weights @ partial_leverage) ** 2 < _FEW_HEAVY * (
        mean_weights**2 @ partial_leverage**2
    )
    for at in np.flatnonzero((found | are_heavy) & is_treatment & (count <= _MOST_CLUSTERS)).tolist():
        own = is_counted[:, at]
        found[at] = _placebo_rate(scores[own, at], partial_leverage[own, at], signs[own, at] > 0) > too_often
    return found


def _by_cluster(checked: Checked) -> Array:
    """Any other regressor gives a cluster the sign of its Σa. Fixed effects within the clusters make that zero."""
    regression, terms = checked.regression, checked.regression.ols.terms
    cluster = min(checked.clusters, key=regression.level_counts().n_clusters)
    influence, is_treatment = (
        ClusterInfluence.of(regression, cluster, checked.contrasts),
        np.zeros(len(checked.names), bool),
    )
    table, weights = influence.table, regression.groups.weights(cluster)
    with_zeros = [
        at for at, name in enumerate(checked.names) if name in terms and regression.has_zeros[terms.index(name)]
    ]
    has_sums = not regression.level_counts().split_by_nesting(cluster)[0]
    if not (with_zeros or has_sums) or influence.effective_clusters.min() > _PLENTY:
        return is_treatment
    signs = np.sign((table.sums / np.sqrt(weights)[:, None]).round(7))
    for at in with_zeros:
        support = regression.support(terms.index(checked.names[at]), cluster)
        if support and len(support.clusters) < len(weights):
            is_treatment[at], signs[:, at], signs[support.clusters, at] = True, -1, 1
    return is_skewed_by_cluster(table.scores, table.partial_leverage, signs, is_treatment, influence.mean_weights)


def _by_row(checked: Checked) -> Array:
    table, count = checked.regression.sums.row_table(checked.contrasts), checked.regression.nobs
    return _is_skewed(table.of_weights[0], table.of_residuals[0] / count, count)


def skewed(terms: Sequence[str], noun: str) -> list[Caution]:
    describe = naming_terms(
        f"The disturbances are far from normal, and few effective {noun} identify ",
        ". A t test then rejects too often.",
    )
    advice = Advice("{} allows for that.", AUDIT)
    return Caution.of_terms(Doubt.SKEWED_ERRORS, terms, describe, advice, Severity.NOTE)


def skewness_cautions(checked: Checked) -> list[Caution]:
    is_skewed = _by_cluster(checked) if checked.clusters else _by_row(checked)
    return skewed(checked.named(is_skewed), "clusters" if checked.clusters else "observations")


def few_events_cautions(checked: Checked) -> list[Caution]:
    """An outcome of 0 and 1, or of 0 and 100, is known by its mean square. A term compares two sides, where a is
    positive and where it is negative, and each has the effective size (Σa)²/Σa².
    """
    regression, contrasts, ols = checked.regression, checked.contrasts, checked.regression.ols
    is_centred = bool(regression.request.formula.fixed_effects) or regression.terms.reports_intercept
    mean, mean_square = ols.outcome_mean, ols.tss / ols.weight + is_centred * ols.outcome_mean**2
    rates = [min(mean / top, 1 - mean / top) for top in (1, 100) if math.isclose(mean_square, top * mean, rel_tol=1e-7)]
    if not rates or not 0 < rates[0] <= _RARE:
        return []

    def sides(rows: Chunk) -> Array:
        a = rows.regressors @ contrasts
        a, roots = np.maximum(np.hstack([a, -a]), 0), np.ones(len(a)) if rows.copies is None else np.sqrt(rows.copies)
        return np.array([roots @ a, (a * a).sum(axis=0)])

    sums, squares = regression.row_total(sides)
    sizes = (
        np.where(squares > NO_LEVERAGE, sums**2 / np.maximum(squares, NO_LEVERAGE), np.inf).reshape(2, -1).min(axis=0)
    )
    describe = naming_terms(
        f"The outcome is binary, and its rarer value occurs {rates[0]:.1%} of the time. That leaves under "
        f"{_FEWEST_EVENTS} events on one side of ",
        ", which is too few for a t test.",
    )
    advice = Advice("Use {}.", for_terms("randomization_test", "randomization"))
    return Caution.of_terms(
        Doubt.FEW_EVENTS, checked.named(sizes * rates[0] < _FEWEST_EVENTS), describe, advice, Severity.NOTE
    )
