"""Whether an estimate is too far from normal for its t test.

With b = a'y and independent disturbances, b has the skewness κ = Σa³ E[u³]/(Σa² E[u²])^(3/2). By the Edgeworth
expansion of the t statistic (Hall 1992, section 2.6), a two-sided 5% test then rejects about 5% + κ²/4. The moments
come from all the residuals, because a small arm's own miss the tail. With clusters, the residuals are their totals.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from panelwise.advice import AUDIT, Advice, for_terms
from panelwise.cautions import Caution, Doubt, Severity, naming_terms
from panelwise.estimate.regression import Chunk, scores, weighted_values
from panelwise.inference.constants import NO_LEVERAGE
from panelwise.inference.safeguards.influence import ClusterInfluence
from panelwise.inference.safeguards.subjects import Checked
from panelwise.runtime.jit import Array

_SKEWED = 0.3
"""The test then rejects over 7%."""
_BEYOND_CHANCE = 3.0
"""In standard errors of a normal sample's skewness, which are √(6/n)."""
_RARE, _FEWEST_EVENTS = 0.1, 10
"""The usual rule for the normal approximation to a count is np ≥ 10. For p over a tenth, κ serves."""


def _is_skewed(weights_cubed: Array, skewness: Array, count: Array | float) -> Array:
    return (np.abs(weights_cubed * skewness) > _SKEWED) & (np.abs(skewness) > _BEYOND_CHANCE * np.sqrt(6 / count))


def is_skewed_by_cluster(scores: Array, partial_leverage: Array, signs: Callable[[int], Array]) -> Array:
    """From clusters × estimates. A cluster's total is ±score/√γ, and `signs` gives an estimate's: + for the treated."""
    is_counted = partial_leverage > NO_LEVERAGE
    totals, count = scores / np.sqrt(np.where(is_counted, partial_leverage, np.inf)), is_counted.sum(axis=0)
    totals /= np.sqrt((totals**2).sum(axis=0) / count)
    # No choice of signs gives more than the absolute values do.
    found = _is_skewed((partial_leverage**1.5).sum(axis=0), (np.abs(totals) ** 3).sum(axis=0) / count, count)
    for at in np.flatnonzero(found).tolist():
        sign = signs(at)[is_counted[:, at]]
        signed = sign * totals[is_counted[:, at], at]
        skewness = np.mean((signed - signed.mean()) ** 3) / signed.std() ** 3
        found[at] = _is_skewed(sign @ partial_leverage[is_counted[:, at], at] ** 1.5, skewness, count[at])
    return found


def _by_cluster(checked: Checked) -> Array:
    regression, contrasts = checked.regression, checked.contrasts
    cluster = min(checked.clusters, key=regression.level_counts().n_clusters)
    partial_leverage = ClusterInfluence.of(regression, cluster, contrasts).partial_leverage

    def signs(at: int) -> Array:
        """Those of Σa, unless the fixed effects make that zero."""
        sums = regression.cluster_sums(cluster, weighted_values)[:, :-1] @ contrasts[:, at]
        name, terms = checked.names[at], regression.ols.terms
        if sums**2 @ (1 / regression.groups.weights(cluster)) > 0.5 or name not in terms:
            return np.sign(sums.round(9))
        support = regression.support(terms.index(name), cluster)
        return (
            np.where(np.isin(np.arange(len(sums)), support.clusters), 1, -1)
            if support and len(support.clusters) < len(sums)
            else 0 * sums
        )

    return is_skewed_by_cluster(regression.cluster_sums(cluster, scores)[:, :-1] @ contrasts, partial_leverage, signs)


def _by_row(checked: Checked) -> Array:
    regression, contrasts = checked.regression, checked.contrasts
    scale = np.sqrt(regression.rss / regression.nobs)

    def cubes(rows: Chunk) -> Array:
        both = np.column_stack([rows.regressors @ contrasts, rows.residuals / scale])
        return (np.ones(len(both)) if rows.copies is None else rows.copies**-0.5) @ (both * both * both)

    sums = regression.row_total(cubes)
    return _is_skewed(sums[:-1], sums[-1] / regression.nobs, regression.nobs)


def skewed(terms: Sequence[str], noun: str) -> list[Caution]:
    describe = naming_terms(
        f"The disturbances are skewed, and few {noun} identify ", ". A t test then rejects too often."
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
