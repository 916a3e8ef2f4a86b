"""The caution of a TWFE fit whose policy starts at different times."""

import contextlib

import numpy as np

from panelwise.advice import Advice, Way
from panelwise.cautions import Caution, Doubt, Severity, naming_terms
from panelwise.design.factors import Factor
from panelwise.design.names import Grouping, grouping_name
from panelwise.design.switches import switch_edges
from panelwise.design.time_labels import ranks_in_time
from panelwise.errors import TooLargeError
from panelwise.estimate.in_memory import MemoryRegression
from panelwise.estimate.regression import Regression
from panelwise.inference.covariances.covariance import CovarianceChoice
from panelwise.inference.hypotheses import Combination
from panelwise.inference.levels.assignment import TermCells
from panelwise.inference.levels.time_column import time_columns
from panelwise.inference.linear.contrast import Contrast
from panelwise.runtime.jit import Array
from panelwise.runtime.threads import serial_blas


def _dummies(regression: Regression) -> list[int]:
    """A factor's several levels are no policy."""
    alone = {block.names[0] for block in regression.terms.blocks if block.width == 1}
    return [at for at, term in enumerate(regression.ols.terms) if regression.is_dummy[at] and term in alone]


def _edges(contrast: Contrast, unit: Grouping, time: str) -> tuple[Array, Array]:
    regression = contrast.regression
    if isinstance(regression, MemoryRegression):
        periods = regression.factor((time,))
        is_on = regression.nonzero_rows(int(contrast.weights.argmax()))
        return switch_edges(regression.factor(unit), periods.codes, ranks_in_time(periods.labels), is_on)
    cells = TermCells.of(contrast, unit, (time,))
    groups, steps = Factor(cells.group, regression.groups.labels(unit)), np.arange(cells.shape[1])
    periods_of_cells = cells.period.astype(np.int32)
    first_on, _ = switch_edges(groups, periods_of_cells, steps, cells.value > 1e-9)
    return first_on, switch_edges(groups, periods_of_cells, steps, cells.value > 1 - 1e-9)[1]


def advice_to_stagger(regression: Regression, choice: CovarianceChoice, term: str, unit: Grouping, time: str) -> Advice:
    formula = regression.request.formula
    controls = [name for name in regression.ols.terms if name != term and name in regression.columns]
    model = f"{regression.outcome_name} ~ {' + '.join(controls) or '1'}"
    others = [grouping_name(effect) for effect in formula.fixed_effects if effect not in (unit, (time,))]
    model += f" | {' + '.join(others)}" if others else ""
    treated = term if term in regression.columns else "a 0/1 column"
    named = {
        "cluster": grouping_name(choice.clusters[0]) if choice.clusters else None,
        "weights": regression.request.weights,
    }
    named = {name: value for name, value in named.items() if value and value != grouping_name(unit)}
    python = f"pw.staggered({model!r}, data, treated={treated!r}, panel={(grouping_name(unit), time)!r}"
    flags = f"panelwise staggered FILE {model!r} --treated {treated} --panel {grouping_name(unit)},{time}"
    python += "".join(f", {name}={value!r}" for name, value in named.items()) + ")"
    return Advice("Use {}.", Way(python, flags + "".join(f" --{name} {value}" for name, value in named.items())))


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
            first_on, last_off = _edges(contrast, units[0], times[0])
            adopts = np.isfinite(first_on) & np.isfinite(last_off)
            # Some unit must still be untreated when another has adopted. Gaps alone do not make that so.
            if (last_off < first_on).all() and adopts.any() and first_on[adopts].min() <= last_off[adopts].max():
                biased = " is staggered, so its TWFE estimate is biased if the effect grows or differs between units."
                advice = advice_to_stagger(regression, choice, contrast.name, units[0], times[0])
                describe = naming_terms("Adoption of ", biased)
                found += Caution.of_terms(Doubt.STAGGERED, [contrast.name], describe, advice, Severity.NOTE)
    return found
