"""The assignment of a regression's treatment: its columns, its units and its strata, and the terms made from it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import permutations

import numpy as np
import pandas as pd

from panelwise.advice import IN_MEMORY, Advice, argument
from panelwise.cautions import Caution, Doubt
from panelwise.design.group_values import by_group
from panelwise.design.names import Grouping, grouping_name
from panelwise.design.time_labels import dated, ranks_in_time
from panelwise.errors import PanelwiseError, TooLargeError
from panelwise.estimate.in_memory import MemoryRegression
from panelwise.estimate.regression import Regression
from panelwise.inference.covariances.covariance import CovarianceChoice
from panelwise.inference.hypotheses import Combination
from panelwise.inference.levels.time_column import time_columns
from panelwise.inference.linear.contrast import Contrast
from panelwise.inference.randomization.assignment import Assignment, DesignError, StatedDesign
from panelwise.inference.randomization.rebuilt_terms import RebuiltTerms
from panelwise.inference.randomization.treatment_columns import MOST_CELLS, TreatmentColumns, columns_by_term
from panelwise.runtime.jit import Array

_ONE_SIDED = 1.645
"""The normal's 95% point."""


@dataclass(frozen=True, eq=False, kw_only=True)
class RegressionAssignment(Assignment):
    terms: RebuiltTerms
    units: Array
    """By row. Where rows are the units, each copy of a row is one, and `source` says whose it is."""
    contexts: Array
    source: Array | None


def unit_labels(regression: Regression, by: Grouping | None) -> pd.Index:
    """In the order of their codes. A row is known by its index, and by which of its copies it is."""
    if by is not None:
        return regression.groups.labels(by).to_flat_index()
    assert isinstance(regression, MemoryRegression)
    index, source, copies = regression.groups.index, regression.layout.source_rows(), regression.copies
    source = source if copies is None else np.repeat(source, copies.astype(np.int64))
    labels = index.to_flat_index()[source] if index.is_unique else pd.Index(source)
    if copies is None:
        return labels
    return pd.MultiIndex.from_arrays([labels, pd.Series(source).groupby(source).cumcount()]).to_flat_index()


def _implied_strata(rows: MemoryRegression, units: Array, time: str | None, n_units: int) -> Grouping | None:
    """The finest groups of units that the fixed effects compare within, such as the regions of `region^year`."""
    effects = (tuple(name for name in effect if name != time) for effect in rows.request.formula.fixed_effects)
    coarser = [one for one in effects if one and rows.factor(one).size < n_units]
    nesting = [one for one in coarser if by_group(rows.factor(one).codes, units) is not None]
    return max(nesting, key=lambda one: rows.factor(one).size, default=None)


def _in_order_of_time(treatment: TreatmentColumns, name: str, periods: Array) -> Array | None:
    """The column's value in each period, if it has one, and neither only rises nor only falls."""
    series = by_group(treatment.data.values(name), periods)
    return None if series is None or (np.diff(series) >= 0).all() or (np.diff(series) <= 0).all() else series


def _shock_cautions(
    rows: MemoryRegression, treatment: TreatmentColumns, terms: Sequence[str], stated: StatedDesign, time: str | None
) -> Iterator[Caution]:
    """About a shock to all units that meets fixed exposures (Borusyak and Hull 2023).

    `time` is the unit, if it is time.
    """
    if time is not None:
        periods = rows.factor((time,))
        for name in treatment.columns:
            if (shocks := _in_order_of_time(treatment, name, ranks_in_time(periods.labels)[periods.codes])) is not None:
                # Under exchangeability, the first autocorrelation has the mean -1/T and about the variance 1/T.
                centred = shocks - shocks.mean()
                if (rho := centred[1:] @ centred[:-1] / (centred @ centred)) + 1 / len(shocks) > _ONE_SIDED / len(
                    shocks
                ) ** 0.5:
                    fact = (
                        f"{name} is serially correlated ({rho:.2f}), so its periods are not exchangeable, and "
                        f"permuting "
                        "them can reject too often."
                    )
                    yield Caution(Doubt.DESIGN, fact, "Use its innovations, or assign it to blocks of periods.")
    elif treatment.time is not None and stated.by is None and not stated.treatment:
        for name in dict.fromkeys(name for term in terms for name in columns_by_term(rows)[term]):
            if name not in treatment.columns and _in_order_of_time(treatment, name, treatment.periods) is not None:
                fact = f"{name} varies only over {treatment.time}, as a national shock does. Is it what was assigned?"
                way = StatedDesign((name,), (treatment.time,)).way
                yield Caution(Doubt.DESIGN, fact, Advice("If so, these units are not independent: give {}.", way))


def regression_assignment(
    regression: Regression,
    choice: CovarianceChoice,
    restrictions: Array,
    stated: StatedDesign,
    by: Grouping | None,
    implies_strata: bool = False,
) -> RegressionAssignment:
    """For the hypothesis Rb = r, with `by` as the unit. Placebo treatments stay within the strata that are implied."""
    if not isinstance(rows := regression, MemoryRegression):
        raise PanelwiseError(f"Permutations need the rows in memory. {IN_MEMORY}.")
    try:
        rows.groups.check([one for one in (by, stated.strata) if one])
    except PanelwiseError as error:
        raise DesignError(str(error)) from None
    if by is not None and rows.factor(by).size < 2:
        raise PanelwiseError(f"Permutations need at least two levels of {grouping_name(by)}.")
    names = [rows.ols.terms[at] for at in np.flatnonzero(restrictions.any(axis=0))]
    contrast = Contrast(rows, None, Combination(names[0], restrictions[0]))
    # Where each row is a unit, no column can vary within one, and time is not needed.
    times = time_columns(contrast, choice) if by and rows.factor(by).size < rows.layout.rows else []
    others = [one[0] for one in choice.clusters if len(one) == 1 and one[0] not in times and by != one]
    across = [
        name for name in others if by and not any(rows.groups.is_within(*pair) for pair in permutations([by, (name,)]))
    ]
    is_time = by is not None and len(by) == 1 and (list(by) == times[:1] or dated(rows.groups.labels(by)) is not None)
    treatment = TreatmentColumns(rows, names, stated, by, [] if is_time and stated.by else [*times, *across])
    terms = RebuiltTerms(rows, treatment, names, by or ())
    units, paths, strata = treatment.units, terms.paths, stated.strata
    if implies_strata and stated.is_empty:
        strata = _implied_strata(rows, units, treatment.time, rows.nobs if by is None else len(paths))
    stratum = np.zeros(len(paths), np.int64) if strata is None else by_group(rows.factor(strata).codes, units)
    if stratum is None:
        assert strata is not None and by is not None
        raise DesignError(f"Each {grouping_name(by)} must lie within one stratum of {grouping_name(strata)}.")
    squares, contexts, source = rows.values[:, -1] ** 2, terms.context, None
    if rows.copies is not None and (by is None or not choice.clusters):
        if rows.nobs > MOST_CELLS:
            raise TooLargeError(f"Permutations by row are limited to frequency weights that sum to {MOST_CELLS:,.0f}.")
        source = np.repeat(np.arange(len(units)), rows.copies.astype(np.int64))
        squares, contexts, units = (squares / rows.copies)[source], contexts[source], units[source]
        if by is None:
            units, paths, stratum = np.arange(len(source)), paths[source], stratum[source]
    shocks = _shock_cautions(rows, treatment, names, stated, by[0] if by and is_time else None)
    return RegressionAssignment(
        treatment=treatment.columns,
        by=by,
        strata=strata,
        stated=stated,
        paths=paths,
        stratum=stratum,
        is_compared=terms.compared_paths(restrictions[:, terms.positions])[paths],
        traits=np.bincount(units, squares),
        labels=partial(unit_labels, rows, by),
        cautions=[*treatment.cautions, *shocks],
        terms=terms,
        units=units,
        contexts=contexts,
        source=source,
    )


def stated_assignment(
    regression: Regression, choice: CovarianceChoice, restrictions: Array, stated: StatedDesign
) -> RegressionAssignment:
    """By default the units are the clusters, or else the rows."""
    if stated.by is None:
        choice.require_independent_units("Randomization inference")
        if len(choice.clusters) > 1:
            raise PanelwiseError(f"Randomization inference permutes one kind of unit. Name it with {argument('by')}.")
    return regression_assignment(
        regression, choice, restrictions, stated, stated.by or next(iter(choice.clusters), None)
    )


def placebo_assignment(contrast: Contrast, choice: CovarianceChoice, stated: StatedDesign) -> RegressionAssignment:
    """Unless the unit is stated, it is the first cluster variable that will do, and time comes last."""
    regression, refusals = contrast.regression, []
    times = time_columns(contrast, choice)[:1] if len(choice.clusters) > 1 else []
    clusters = sorted(choice.clusters, key=lambda one: (list(one) == times, regression.level_counts().n_clusters(one)))
    for unit in [stated.by] if stated.by or not clusters else [*clusters]:
        try:
            return regression_assignment(regression, choice, contrast.weights[None], stated, unit, implies_strata=True)
        except PanelwiseError as error:
            refusals.append(error)
    raise refusals[0]
