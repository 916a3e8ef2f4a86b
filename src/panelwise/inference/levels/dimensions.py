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
from panelwise.estimate.level_moments import LevelMoments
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
_ENOUGH_LEVELS = 10
"""Fewer make poor clusters, so advising them takes evidence that is four times as rare."""
_MANY_LEVELS = 200
"""Effective ones. With so many, τ finds a growth of 30% four times in five as it is."""
_CRITICAL, _GROWTH = 2.33, 1.3
"""The normal's 99% point; and the growth in variance at which a 5% test rejects 8.6%."""


class Dependence(NamedTuple):
    """Within the levels of one grouping, by contrast."""

    test: ScoreVariance
    growth: Array
    """The variance with those levels as clusters too, over the stated one."""
    n_levels: int

    def is_found(self, alpha: float) -> Array:
        alpha /= 1 if self.n_levels >= _ENOUGH_LEVELS else 4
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


def _clearer_test(
    moments: LevelMoments, n_levels: int, q_scaled: float, q_fine: Array | float, base: Array | None, stated: Array
) -> Dependence:
    """τ as it is, or with each level's scores scaled to length one, whichever is the clearer.

    A few levels may carry nearly all the scores, as treated units and large shocks do. The other levels have the same
    pattern, though faintly, and scaling lets them be heard, as Conley and Taber (2011) hear the controls' residuals.
    """
    plain = ScoreVariance.of(moments.plain, 1 / (1 - 1 / n_levels), q_fine)
    base = plain.fine if base is None else base
    if (has_many := plain.dof >= _MANY_LEVELS).all():
        return Dependence(plain, (base + plain.coarse - plain.fine) / stated, n_levels)
    equal = ScoreVariance.of(moments.scaled, q_scaled, q_fine)
    is_clearer = ~has_many & (equal.skewed_pvalue < plain.skewed_pvalue)
    # The part by which the fine variance falls short, in the units of the plain one.
    added = np.where(is_clearer, equal.coarse / equal.fine, plain.coarse / plain.fine) * plain.fine - plain.fine
    return Dependence(ScoreVariance(*np.where(is_clearer, equal, plain)), (base + added) / stated, n_levels)


def dependence_within(checked: Checked, grouping: Grouping) -> Dependence:
    regression, clusters, stated = checked.regression, checked.clusters, checked.stated
    level_counts, k = regression.level_counts(), regression.ols.k
    n_levels = level_counts.n_clusters(grouping)
    q_coarse, q_rows = 1 / (1 - 1 / n_levels), count(level_counts, k, "reghdfe").q
    if not clusters:
        # A level's own fixed effect takes 1/n of its Σs², which q_rows makes up for only on average.
        sizes = regression.groups.sizes(grouping)
        kept = 1 - (grouping in regression.request.formula.fixed_effects) / np.maximum(sizes, 2)
        moments = LevelMoments.of(regression.sums.row_powers(grouping, checked.contrasts), kept)
        # Under a covariance for time or place, only the correlation beyond its own counts.
        allowed = np.maximum(stated / moments.plain[1], q_rows) if checked.is_hac else q_rows
        return _clearer_test(moments, n_levels, sizes.sum() / (kept @ sizes), allowed, None, stated)
    # CR2 and the jackknife have made up already for what the fixed effects take from a cluster's score.
    base, found = np.minimum(stated, checked.cr1_variance()) if len(clusters) == 1 else stated, []
    for cluster in clusters:
        is_coarser = regression.groups.is_within(cluster, grouping)
        q_cells = count(level_counts, k, "reghdfe", [cluster]).q if is_coarser else max(q_rows, q_coarse)
        moments = regression.sums.level_moments(cluster, grouping, checked.contrasts)
        found.append(_clearer_test(moments, n_levels, q_coarse, q_cells, base, stated))
    if len(found) == 1:
        return found[0]
    # What any one cluster variable explains is allowed for.
    weakest, each = np.argmin([np.nan_to_num(one.test.tau) for one in found], axis=0), np.arange(len(stated))
    return Dependence(
        ScoreVariance(*np.array([one.test for one in found])[weakest, :, each].T),
        np.array([one.growth for one in found])[weakest, each],
        found[0].n_levels,
    )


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
