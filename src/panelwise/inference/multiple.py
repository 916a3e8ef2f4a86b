"""P-values that allow for having tested several hypotheses."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from panelwise.cautions import Caution, Doubt, Severity, naming_terms
from panelwise.design.factors import match_labels
from panelwise.design.names import Grouping, grouping_name
from panelwise.errors import PanelwiseError, listed
from panelwise.estimate.in_memory import in_memory
from panelwise.estimate.regression import Regression
from panelwise.inference.bootstrap.multipliers import Multipliers
from panelwise.inference.bootstrap.wild import WildOptions, WildRun, resampling_plan, wild_bootstrap
from panelwise.inference.bootstrap.wild_interval import TIE_TOLERANCE
from panelwise.inference.covariances.covariance import Covariance
from panelwise.inference.hypotheses import Combination, Restrictions
from panelwise.inference.linear.contrast import Contrast
from panelwise.inference.linear.units import effective_count
from panelwise.runtime.jit import Array

_FEW_EFFECTIVE = 6


def holm(pvalues: Array) -> Array:
    """Holm (1979): the sth smallest of m is multiplied by m - s + 1, and none falls below an earlier one."""
    order, adjusted = np.argsort(pvalues), np.empty(len(pvalues))
    adjusted[order] = np.maximum.accumulate(pvalues[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)


def benjamini_hochberg(pvalues: Array) -> Array:
    """Benjamini and Hochberg (1995): the sth smallest is multiplied by m/s, and none exceeds a later one."""
    order, adjusted = np.argsort(pvalues)[::-1], np.empty(len(pvalues))
    adjusted[order] = np.fmin.accumulate(pvalues[order] * len(order) / np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1)


def step_down(statistics: Array, draws: Array) -> Array:
    """Romano and Wolf (2005): each |t| against the draws' largest |t*| among those that are no larger than it."""
    order, adjusted = np.argsort(-np.abs(statistics), kind="stable"), np.empty(len(statistics))
    largest = np.fmax.accumulate(draws[order[::-1]] ** 2, axis=0)[::-1]
    beyond = largest >= statistics[order, None] ** 2 * (1 - TIE_TOLERANCE)
    adjusted[order] = np.maximum.accumulate(beyond.sum(axis=1) / np.isfinite(largest).sum(axis=1))
    return adjusted


class Hypothesis(NamedTuple):
    covariance: Covariance
    combination: Combination


def _unit_labels(regression: Regression, cluster: Grouping | None) -> pd.Index:
    """In the order in which the bootstrap draws. A row is known by its index, and by which of its copies it is."""
    if cluster is not None:
        return regression.groups.labels(cluster).to_flat_index()
    rows = in_memory(regression, "A wild bootstrap by row")
    index, source = rows.groups.index, rows.layout.source_rows()
    source = source if rows.copies is None else np.repeat(source, rows.copies.astype(np.int64))
    labels = index.to_flat_index()[source] if index.is_unique else pd.Index(source)
    if rows.copies is None:
        return labels
    return pd.MultiIndex.from_arrays([labels, pd.Series(source).groupby(source).cumcount()]).to_flat_index()


def _few_effective(hypothesis: Hypothesis, cluster: Grouping | None) -> list[Caution]:
    regression, combination = hypothesis.covariance.regression, hypothesis.combination
    units = Contrast(regression, cluster, combination).units
    if effective_count(units.partial_leverage, units.copies) >= _FEW_EFFECTIVE:
        return []
    describe = naming_terms(
        f"Fewer than {_FEW_EFFECTIVE} effective {units.noun} identify ",
        ". The wild bootstrap may then reject too often, or hardly ever, and so may this adjustment.",
    )
    advice = "Holm's adjustment of fits under Hansen's jackknife is safer."
    return Caution.of_terms(Doubt.OVER_REJECTION, [combination.name], describe, advice, Severity.NOTE)


def shared_bootstraps(hypotheses: Sequence[Hypothesis], reps: int, seed: int) -> list[WildRun]:
    """Each hypothesis has its own restricted wild bootstrap. A cluster has the same multipliers in all of them."""
    for one in hypotheses:
        one.covariance.choice.require_independent_units("Romano-Wolf")
        if one.covariance.choice.clusters:
            one.covariance.choice.only_cluster("Romano-Wolf")
    plans = [resampling_plan(one.covariance.choice, ())[1] for one in hypotheses]
    if len(set(plans)) > 1:
        names = listed(dict.fromkeys(grouping_name(cluster) if cluster else "row" for cluster in plans))
        raise PanelwiseError(f"Romano-Wolf draws all fits by the same clusters, and these have {names}.")
    labels = [_unit_labels(one.covariance.regression, plans[0]) for one in hypotheses]
    every = reduce(
        lambda known, own: known.append(own[match_labels(known, own) < 0]), sorted(labels, key=len, reverse=True)
    )
    multipliers, runs = Multipliers.plan("rademacher", len(every), reps, seed), []
    for (covariance, combination), own in zip(hypotheses, labels, strict=True):
        null = Restrictions(combination.weights[None], np.array([-combination.constant]), f"{combination.name} = 0")
        shared = replace(multipliers, own_units=match_labels(every, own))
        run = wild_bootstrap(covariance.regression, covariance.choice, null, (), WildOptions(reps, seed), shared)
        cautions = [replace(one, advice="") if one.kind is Doubt.APPROXIMATION else one for one in run.cautions]
        runs.append(run._replace(cautions=cautions + _few_effective(Hypothesis(covariance, combination), plans[0])))
    return runs
