"""P-values that allow for having tested several hypotheses."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd

from panelwise.advice import argument
from panelwise.cautions import Caution, Doubt, Severity, naming_terms
from panelwise.design.factors import match_labels
from panelwise.design.names import Grouping, grouping_name
from panelwise.errors import PanelwiseError, listed
from panelwise.estimate.in_memory import in_memory
from panelwise.estimate.regression import Regression
from panelwise.inference.bootstrap.multipliers import Multipliers
from panelwise.inference.bootstrap.stacked_rows import can_stack, stacked_draws
from panelwise.inference.bootstrap.wild import WildOptions, WildRun, resampling_plan, wild_bootstrap
from panelwise.inference.bootstrap.wild_interval import TIE_TOLERANCE
from panelwise.inference.covariances.clustered import CR1
from panelwise.inference.covariances.covariance import Covariance, CovarianceChoice
from panelwise.inference.covariances.robust import HC1
from panelwise.inference.hypotheses import Combination, Restrictions
from panelwise.inference.linear.contrast import Contrast
from panelwise.inference.linear.units import effective_count
from panelwise.inference.randomization.regression_assignment import unit_labels
from panelwise.runtime.jit import Array

_FEW_EFFECTIVE = 6
"""With fewer, the restricted wild bootstrap rejects hardly ever, or far too often (MacKinnon and Webb 2018)."""
_FEW_ROWS = 100
"""With so few, a draw may tie with the statistic, which only a refit shows to enough digits."""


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


def all_units(labels: Sequence[pd.Index]) -> pd.Index:
    return reduce(
        lambda known, own: known.append(own[match_labels(known, own) < 0]), sorted(labels, key=len, reverse=True)
    )


def require_same_rows(regressions: Sequence[Regression], method: str) -> None:
    """Without clusters, the rows of several frames are paired by their index, which must name the same rows."""
    samples = {
        id(rows.groups.table): rows.groups
        for rows in (in_memory(one, f"{method} by observation") for one in regressions)
    }
    first, *others = samples.values()
    for other in others:
        pairs: tuple[Array, Array] | None
        if first.index.is_unique and other.index.is_unique:
            own = np.flatnonzero((places := first.index.get_indexer(other.index)) >= 0)
            pairs = places[own], own
        elif len(first.index) == len(other.index):
            pairs = np.arange(len(first.index)), np.arange(len(other.index))
        else:
            pairs = None
        # An outcome may well be another column under the same name. Any other column must agree.
        outcomes = {name for one in regressions for name in one.request.formula.columns_in(one.request.formula.outcome)}
        common = [name for name in first.table.columns if name in other.table.columns and name not in outcomes]
        is_by_position = all(
            isinstance(one.index, pd.RangeIndex) and one.index.start == 0 and one.index.step == 1
            for one in (first, other)
        )
        if (
            pairs is None
            or (is_by_position and len(first.index) != len(other.index) and not common)
            or any(
                _differs(
                    *(one.table.fetch([name])[name].iloc[rows] for one, rows in zip((first, other), pairs, strict=True))
                )
                for name in common
            )
        ):
            raise PanelwiseError(
                f"{method} pairs the fits' observations by their index, and these frames have different rows under "
                f"the same "
                "index, as after dropna(ignore_index=True). Fit every model on the whole frame, which drops its own "
                f"missing rows; or name a column of ids with {argument('by')}."
            )


def _differs(one: pd.Series, other: pd.Series) -> bool:
    is_known = one.notna().to_numpy() & other.notna().to_numpy()
    return bool((one.to_numpy(object)[is_known] != other.to_numpy(object)[is_known]).any())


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


def _drawn_by(covariance: Covariance, unit: Grouping | None) -> CovarianceChoice:
    """A stated unit of assignment becomes the cluster, unless the fit's own clusters hold whole units."""
    choice, groups = covariance.choice, covariance.regression.groups
    if unit is None:
        choice.require_independent_units("Romano-Wolf")
        if choice.clusters:
            choice.only_cluster("Romano-Wolf")
        return choice
    groups.check([unit])
    return choice.using(CR1(), [next((one for one in choice.clusters if groups.is_within(unit, one)), unit)])


def shared_bootstraps(hypotheses: Sequence[Hypothesis], unit: Grouping | None, reps: int, seed: int) -> list[WildRun]:
    """Each hypothesis has its own restricted wild bootstrap. A cluster has the same multipliers in all of them."""
    choices, regressions = (
        [_drawn_by(one.covariance, unit) for one in hypotheses],
        [one.covariance.regression for one in hypotheses],
    )
    plans = [resampling_plan(choice, ())[1] for choice in choices]
    if len(set(plans)) > 1:
        names = listed(dict.fromkeys(grouping_name(cluster) if cluster else "row" for cluster in plans))
        raise PanelwiseError(f"Romano-Wolf draws all fits by the same clusters, and these have {names}.")
    if plans[0] is None:
        require_same_rows(regressions, "Romano-Wolf")
    labels = [unit_labels(regression, plans[0]) for regression in regressions]
    every, runs = all_units(labels), []
    multipliers = Multipliers.plan("rademacher", len(every), reps, seed)
    places, known = [match_labels(every, own) for own in labels], [None] * len(labels)
    if plans[0] is None and len(every) > _FEW_ROWS and can_stack(regressions):
        contrasts = [Contrast(one.covariance.regression, None, one.combination) for one in hypotheses]
        factors = [
            choice.using(HC1()).counts(one).q if choice.kind.has_factor else 1.0
            for one, choice in zip(regressions, choices, strict=True)
        ]
        known = list(stacked_draws(contrasts, places, factors, multipliers))
    for hypothesis, choice, own, draws in zip(hypotheses, choices, places, known, strict=True):
        name, weights, constant = hypothesis.combination
        null, options = (
            Restrictions(weights[None], np.array([-constant]), f"{name} = 0"),
            WildOptions(reps, seed, has_interval=False),
        )
        has_all = np.array_equal(own, np.arange(len(every)))
        drawn = multipliers if has_all else replace(multipliers, own_units=own)
        run = wild_bootstrap(hypothesis.covariance.regression, choice, null, (), options, drawn, draws)
        cautions = [replace(one, advice="") if one.kind is Doubt.APPROXIMATION else one for one in run.cautions]
        runs.append(run._replace(cautions=cautions + _few_effective(hypothesis, plans[0])))
    return runs
