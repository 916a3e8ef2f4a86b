"""The caution of a TWFE fit whose policy starts at different times."""

import contextlib
import shlex
from functools import partial

import numpy as np

from panelwise.advice import Advice, Way, option
from panelwise.cautions import Caution, Doubt, Severity, naming_terms
from panelwise.design.formula import Parts, split_formula
from panelwise.design.names import Grouping, grouping_name, joined
from panelwise.design.syntax import split_outside_brackets
from panelwise.errors import TooLargeError
from panelwise.estimate.regression import Regression, weighted_values
from panelwise.inference.covariances.covariance import CovarianceChoice
from panelwise.inference.hypotheses import Combination
from panelwise.inference.levels.term_cells import TermCells
from panelwise.inference.levels.time_column import time_columns
from panelwise.inference.linear.contrast import Contrast
from panelwise.runtime.threads import serial_blas


def _dummies(regression: Regression) -> list[int]:
    """A factor's several levels are no policy."""
    alone = {block.names[0] for block in regression.terms.blocks if block.width == 1}
    return [at for at, term in enumerate(regression.ols.terms) if regression.is_dummy[at] and term in alone]


def advice_to_stagger(regression: Regression, choice: CovarianceChoice, term: str, unit: Grouping, time: str) -> Advice:
    """The same model, sample, weights and clusters."""
    request, parts = regression.request, split_formula(regression.request.formula.text)
    typed = {tuple(block.names): regression.terms.typed(block) for block in regression.terms.blocks[:-1]}
    treated = next(text for names, text in typed.items() if term in names)
    controls = [
        text for names, text in typed.items() if text and term not in names and set(names) & set(regression.ols.terms)
    ]
    others = [
        part
        for part in split_outside_brackets(parts.effects, "+")
        if part.strip(" `") not in (grouping_name(unit), time)
    ]
    model = str(Parts(parts.outcome, " + ".join(controls) or "1", " + ".join(map(str.strip, others)), "", ""))
    named = {
        "cluster": next(
            (grouping_name(one) for one in choice.clusters if one != unit and regression.groups.is_within(unit, one)),
            None,
        ),
        "weights": request.weights,
        "weights_type": "fweights" if request.frequency else None,
        "subset": request.subset.as_condition if request.subset else None,
    }
    ways = [option("treated", treated), *(option(name, value) for name, value in named.items() if value)]
    keywords = ", ".join(way.in_python for way in ways)
    python = f"pw.staggered({model!r}, data, panel={(grouping_name(unit), time)!r}, {keywords})"
    flags = f"panelwise staggered FILE {shlex.quote(model)} --panel {shlex.quote(f'{grouping_name(unit)},{time}')} "
    return Advice("Use {}.", Way(python, flags + " ".join(way.as_flags for way in ways)))


def negative_weights(contrast: Contrast, choice: CovarianceChoice) -> list[Caution]:
    """The estimate weighs each treated cell's effect by its partialled regressor (de Chaisemartin and D'Haultfoeuille
    2020).
    """
    regression, term = contrast.regression, contrast.combination.position
    effects = regression.request.formula.fixed_effects
    if len(effects) < 2 or term is None or regression.support(term, effects[0]) is None:
        return []
    time = tuple(time_columns(contrast, choice)[:1])
    if not (units := [effect for effect in effects if time and time[0] not in effect]):
        return []
    cells = TermCells.of(contrast, units[0], time)
    is_on, follows = cells.value != 0, cells.group[1:] == cells.group[:-1]
    starts, stops = follows & is_on[1:] & ~is_on[:-1], follows & ~is_on[1:] & is_on[:-1]
    adopts = np.isin(cells.group, cells.group[1:][starts])
    some_on, some_off = (np.bincount(cells.period, flags, cells.shape[1]) > 0 for flags in (is_on, adopts & ~is_on))
    # A policy that is repealed more than once in five times is no staggered adoption.
    if cells.value.min() < 0 or 5 * stops.sum() > starts.sum() or not (some_on & some_off).any():
        return []
    sums = regression.cluster_sums(joined(units[0], time), weighted_values)[cells.order, :-1] @ contrast.direction
    weights = (sums * cells.value)[is_on] / (sums @ cells.value)
    negative = weights < -1e-12
    weighting = (
        f"Of the {len(weights):,} treated cells, {negative.mean():.1%} get negative weights, which sum to "
        f"{weights[negative].sum():.3f}"
        if negative.any()
        else "No treated cell gets a negative weight"
    )
    text = (
        f"Treatment is staggered: levels of {grouping_name(units[0])} adopt it at different times. If its effect "
        f"grows or differs between them, this estimate is biased, and no standard error repairs that. {weighting} "
        "(de Chaisemartin and D'Haultfoeuille 2020)."
    )
    can_run = term in _dummies(regression) and not stops.any() and len(units[0]) == 1 and regression.stages is None
    advice = advice_to_stagger(regression, choice, contrast.name, units[0], time[0]) if can_run else ""
    return [Caution(Doubt.STAGGERED, text, advice, terms=(contrast.name,))]


@serial_blas
def staggered_cautions(regression: Regression, choice: CovarianceChoice) -> list[Caution]:
    effects, found = regression.request.formula.fixed_effects, list[Caution]()
    for at in _dummies(regression) if len(effects) > 1 and regression.stages is None else ():
        contrast = Contrast(regression, None, Combination.of_term(regression.ols.terms, at))
        with contextlib.suppress(TooLargeError):  # On Dask, the units and periods may be too many to gather.
            times = time_columns(contrast, choice)
            units = [effect for effect in effects if times and times[0] not in effect]
            if not units or not any(times[0] in effect for effect in effects):
                continue
            edges = partial(regression.switch_edges, at, units[0], times[0])
            first_on, last_off = regression.of_design(("edges", at, units[0], times[0]), edges)
            adopts = np.isfinite(first_on) & np.isfinite(last_off)
            # Some unit must still be untreated when another has adopted. Gaps alone do not make that so.
            if (last_off < first_on).all() and adopts.any() and first_on[adopts].min() <= last_off[adopts].max():
                biased = " is staggered, so its TWFE estimate is biased if the effect grows or differs between units."
                advice = advice_to_stagger(regression, choice, contrast.name, units[0], times[0])
                describe = naming_terms("Adoption of ", biased)
                found += Caution.of_terms(Doubt.STAGGERED, [contrast.name], describe, advice, Severity.NOTE)
    return found
