"""The score-variance test along each dimension of a model that its covariance takes to be independent.

The dimensions are the panel's unit and time, and each fixed effect. The fine units are the cells that a dimension
shares with the present clusters or, without those, the rows.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from panelwise.advice import Advice, reclustered
from panelwise.cautions import Caution, Doubt, Severity, naming_terms
from panelwise.design.names import Grouping, grouping_name
from panelwise.estimate.regression import Regression
from panelwise.inference.covariances.covariance import CovarianceChoice
from panelwise.inference.levels.score_test import ScoreVariance
from panelwise.inference.safeguards.subjects import Checked
from panelwise.inference.small_sample import count
from panelwise.runtime.jit import Array

FALSE_ALARMS = 0.04
"""The level of all the tests together, by Bonferroni's bound."""
FEWEST_LEVELS = 4
"""With fewer, τ is erratic, and nobody could cluster."""
_CRITICAL, _GROWTH = 2.33, 1.3
"""The normal's 99% point; and the growth in variance at which a 5% test rejects 8.6%."""
_DOMINANT = 0.25
"""Where under this part of the levels carry the scores, as with few treated units, the other levels are heard too."""


class Dependence(NamedTuple):
    """Within the levels of one grouping, by contrast."""

    test: ScoreVariance
    growth: Array
    """The variance with those levels as clusters too, over the stated one."""

    def is_found(self, alpha: float) -> Array:
        return (self.test.tau > _CRITICAL) & (self.test.skewed_pvalue < alpha) & (self.growth > _GROWTH)


def model_dimensions(regression: Regression, choice: CovarianceChoice, clusters: Sequence[Grouping]) -> list[Grouping]:
    level_counts, groups, effects = (
        regression.level_counts(),
        regression.groups,
        regression.request.formula.fixed_effects,
    )
    found = [
        one for at, one in enumerate(effects) if not any(level_counts.is_nested(at, cluster) for cluster in clusters)
    ]
    for one in [(name,) for name in (choice.panel.columns if choice.panel else ()) if (name,) not in effects]:
        if groups.is_usable(one) and not any(groups.is_within(one, cluster) for cluster in clusters):
            found.append(one)
    return [one for one in found if FEWEST_LEVELS <= level_counts.n_clusters(one) < regression.nobs]


def _with_equal_levels(powers: Array, sizes: Array, is_absorbed: bool) -> ScoreVariance:
    """A treated unit's own scores add up to about zero. The untreated have the same pattern over time, though faintly,
    so each level's scores are scaled to length one (as Conley and Taber 2011 use the controls' residuals).
    """
    squares = np.where(powers[:, 1] > 0, powers[:, 1], np.inf)
    # A level's own fixed effect takes 1/n of its Σs², and none of its (Σs)².
    kept = (1 - is_absorbed / np.maximum(sizes, 2))[:, None]
    scaled = np.stack(
        [powers[:, 0] * np.sqrt(kept / squares), powers[:, 1] / squares, powers[:, 2] / squares**2], axis=1
    )
    return ScoreVariance.of(scaled, 1, 1)


def dependence_within(checked: Checked, grouping: Grouping) -> Dependence:
    regression, clusters = checked.regression, checked.clusters
    level_counts, k = regression.level_counts(), regression.ols.k
    q_coarse, q_rows = 1 / (1 - 1 / level_counts.n_clusters(grouping)), count(level_counts, k, "reghdfe").q
    if clusters:
        found = []
        for cluster in clusters:
            q = count(level_counts, k, "reghdfe", [cluster]).q
            q_cells = q if regression.groups.is_within(cluster, grouping) else max(q_rows, q_coarse)
            found.append(
                ScoreVariance.of(regression.cell_powers(cluster, grouping, checked.contrasts).powers, q_coarse, q_cells)
            )
        # What any one cluster variable explains is allowed for.
        weakest = np.argmin([np.nan_to_num(one.tau) for one in found], axis=0)
        test = ScoreVariance(*np.array(found)[weakest, :, np.arange(len(weakest))].T)
        # CR2 and the jackknife have made up already for what the fixed effects take from a cluster's score.
        base = (
            np.minimum(checked.stated, checked.cr1_variance())
            if len(clusters) == 1 and (test.tau > _CRITICAL).any()
            else checked.stated
        )
        return Dependence(test, (base + test.coarse - test.fine) / checked.stated)
    powers = regression.cell_powers(None, grouping, checked.contrasts).powers
    # Under a covariance for time or place, only the correlation beyond its own counts.
    allowed = np.maximum(checked.stated / powers[:, 1].sum(axis=0), q_rows) if checked.is_hac else q_rows
    test = ScoreVariance.of(powers, q_coarse, allowed)
    growth, squares = test.coarse / checked.stated, powers[:, 1]
    is_dominated = squares.sum(axis=0) ** 2 < _DOMINANT * len(squares) * np.einsum("gc,gc->c", squares, squares)
    if is_dominated.any() and not checked.is_hac:
        is_absorbed = grouping in regression.request.formula.fixed_effects
        equal = _with_equal_levels(powers, regression.groups.sizes(grouping), is_absorbed)
        is_clearer = is_dominated & (equal.tau > test.tau) & (equal.coarse > _GROWTH * equal.fine)
        test, growth = (
            ScoreVariance(*np.where(is_clearer, equal, test)),
            np.where(is_clearer, equal.coarse / equal.fine, growth),
        )
    return Dependence(test, growth)


def clustering_advice(clusters: Sequence[Grouping], grouping: Grouping, regression: Regression) -> list[str]:
    """The present cluster variables that cut across this grouping, and the grouping."""
    kept = [cluster for cluster in clusters if not regression.groups.is_within(cluster, grouping)]
    return [grouping_name(one) for one in (*kept, grouping)]


def dimension_cautions(checked: Checked, choice: CovarianceChoice) -> list[Caution]:
    dimensions, cautions = model_dimensions(checked.regression, choice, checked.clusters), []
    dimensions = [one for one in dimensions if one not in choice.kind.independent_groups(choice)]
    for dimension in dimensions:
        is_found = dependence_within(checked, dimension).is_found(
            FALSE_ALARMS / len(dimensions) / checked.is_of_interest.sum()
        )
        if terms := checked.named(is_found):
            name, kept = grouping_name(dimension), checked.clusters
            if checked.is_hac and choice.panel and dimension[0] in choice.panel.columns:
                kept = [(other,) for other in choice.panel.columns]
            after = f" are correlated within {name}, so these standard errors are too small."
            advice = Advice(
                "Cluster by that, with {}.", reclustered(*clustering_advice(kept, dimension, checked.regression))
            )
            cautions += Caution.of_terms(
                Doubt.DEPENDENCE, terms, naming_terms("The scores of ", after), advice, Severity.NOTE
            )
    return cautions
