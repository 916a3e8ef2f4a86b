"""Singleton GMM on a table: dummies for further fixed effects, well-scaled units, and the way back to the terms."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from panelwise.absorb.absorber import DummyAbsorber
from panelwise.absorb.layout import Layout, first_rows
from panelwise.design.calendar import Calendar
from panelwise.design.coding import Coding
from panelwise.design.columns import ColumnSet, Dummies, Part
from panelwise.design.factors import Factor
from panelwise.design.formula import Formula
from panelwise.design.frames import Table
from panelwise.design.names import Grouping, grouping_name
from panelwise.design.request import CompleteRows, InputColumns, Request, RowCounts
from panelwise.design.terms import INTERCEPT
from panelwise.errors import PanelwiseError, TooLargeError
from panelwise.estimate import ols
from panelwise.estimate.gmm_jackknife import jackknife_vcov
from panelwise.estimate.gmm_steps import OverUnits, TwoStep, Units, two_step
from panelwise.estimate.in_memory import MemoryRegression
from panelwise.estimate.predict import Predictor, fixed_effect_parts
from panelwise.estimate.prepare import code_rows, fit_on_sample
from panelwise.estimate.products import rotate, weigh_and_gram
from panelwise.estimate.sample import Sample, encode_ids
from panelwise.runtime.jit import Array
from panelwise.runtime.threads import add_up, each

MAX_DUMMIES = 200
_PIECE_ROWS = 32_768


@dataclass(frozen=True, eq=False)
class GmmSolution:
    terms: tuple[str, ...]
    omitted: dict[str, str]
    coef: Array
    bias: Array
    vcov: Array
    bias_vcov: Array
    unidentified: Array
    """By term: whether some leave-one-out estimate is not identified."""
    within_coef: Array
    steps: TwoStep
    row_counts: RowCounts
    dummies: int
    standard_errors: str
    coding: Coding
    labels: Sequence[pd.Index]
    """Of the effects after the first."""
    by_column: Array
    """Columns × (β, b): the dummies and the regressors, with zero where omitted, and then the constant."""


def dummy_names(formula: Formula, labels: Sequence[Any]) -> list[str]:
    """For the effects after the first, each without its first level."""
    if (total := sum(len(levels) - 1 for levels in labels)) > MAX_DUMMIES:
        raise TooLargeError(
            f"Fixed effects after the first enter singleton GMM as dummies, at most {MAX_DUMMIES}; these would need "
            f"{total:,}. The unit comes first, as in '| firm + year'."
        )
    return [
        f"{grouping_name(e)}[{level}]"
        for e, levels in zip(formula.fixed_effects[1:], labels, strict=True)
        for level in levels[1:]
    ]


def dummy_columns(codes: Sequence[Array], sizes: Sequence[int]) -> list[Part]:
    return [Dummies(own - np.int32(1), size - 1) for own, size in zip(codes, sizes, strict=True) if size > 1]


def require_repeated_units(row_counts: RowCounts, formula: Formula) -> None:
    if row_counts.singletons == row_counts.input_rows - row_counts.missing:
        raise PanelwiseError(
            f"All {row_counts.singletons:,} units of {grouping_name(formula.fixed_effects[0])} are singletons. The "
            f"slopes "
            "are identified only by units seen more than once."
        )


def split_units(deviations: Array, means: Array, sizes: Array, rotation: Array) -> list[Units]:
    """Cache-sized pieces, in the coordinates in which the within regression is orthonormal and has slopes zero.

    The arrays are overwritten.
    """
    starts = first_rows(sizes)
    cuts = np.unique([*np.searchsorted(starts, np.arange(0, starts[-1], _PIECE_ROWS)), len(sizes)])

    def piece(at: int) -> Units:
        low, high = cuts[at], cuts[at + 1]
        within, between = (rotate(part, rotation) for part in (deviations[starts[low] : starts[high]], means[low:high]))
        return Units(within, between, sizes[low:high])

    return each(piece, range(len(cuts) - 1))


def solve_gmm(
    over_units: OverUnits,
    n_units: int,
    within: ols.Solution,
    terms: Coding,
    labels: Sequence[pd.Index],
    row_counts: RowCounts,
    standard_errors: str,
) -> GmmSolution:
    steps, k = two_step(over_units, n_units, standard_errors == "windmeijer"), within.k
    vcov, unidentified = (
        jackknife_vcov(over_units, steps) if standard_errors == "jackknife" else (steps.vcov, np.zeros((k, k)))
    )
    back = np.eye(k + 1)
    back[:k, :k], back[k, :k] = within.transform, -within.shift[within.kept] @ within.transform
    origin = np.append(within.coef, within.shift @ within.rotation[:, -1])
    beta, gamma = np.split(steps.theta, 2)
    n_dummies = len(within.shift) - len(terms.names)
    shown = np.flatnonzero(np.append(within.kept >= n_dummies, True))
    if len(shown) == 1:
        raise PanelwiseError("No regressor is left: none varies within units, given the other fixed effects.")
    by_column = np.zeros((len(within.shift), 2))
    by_column[[*within.kept, -1]] = np.column_stack([origin + back @ beta, back @ (gamma - beta)])
    of_bias, slopes = np.hstack([-back[shown], back[shown]]), back[shown, :k]
    back, unvarying = back[shown], "constant within units (time-invariant), so absorbed by the unit fixed effect"
    return GmmSolution(
        terms=(*(within.terms[at] for at in shown[:-1]), INTERCEPT),
        omitted={term: unvarying if why == ols.ABSORBED else why for term, why in within.omitted.items()},
        coef=origin[shown] + back @ beta,
        bias=back @ (gamma - beta),
        vcov=back @ vcov[: k + 1, : k + 1] @ back.T,
        bias_vcov=of_bias @ vcov @ of_bias.T,
        unidentified=(slopes @ unidentified * slopes).sum(axis=1) > 1e-8 * (slopes**2).sum(axis=1),
        within_coef=origin[shown[:-1]],
        steps=steps,
        row_counts=row_counts,
        dummies=k + 1 - len(shown),
        standard_errors=standard_errors,
        coding=terms,
        labels=labels,
        by_column=by_column,
    )


def gmm_in_memory(
    table: Table, request: Request, standard_errors: str
) -> tuple[GmmSolution, MemoryRegression, Callable[[], Array]]:
    """The estimates, the plain regression, and what makes the mask of the rows used."""
    formula = request.formula
    rows = CompleteRows(InputColumns(table, [request]), request)
    ids = dict[Grouping, Factor]()
    rows.row_counts.require_rows(dropping_singletons=False)
    encode_ids(rows, formula.fixed_effects, ids)
    layout = Layout.grouped_by(ids[formula.fixed_effects[0]], rows.mask)
    unit, *further = (layout.arrange(ids[effect]) for effect in formula.fixed_effects)
    labels = [effect.labels for effect in further]
    names = dummy_names(formula, labels)
    row_counts = replace(rows.row_counts, singleton_rounds=(int(np.count_nonzero(unit.counts == 1)),))
    require_repeated_units(row_counts, formula)
    terms, values = code_rows(rows, rows.mask)
    dummies = dummy_columns([layout.restore(effect.codes) for effect in further], [effect.size for effect in further])
    columns = ColumnSet(dummies + terms.columns(values, layout.rows).parts, layout.rows, rows.mask)
    shift = columns.typical_values(True, False)
    z = layout.pack(columns.parts, shift)
    (means,), absorbed = DummyAbsorber([unit], 0, None).absorb(z)
    scale = ols.Scale(shift, absorbed.squares, absorbed.sums, len(z))
    within = ols.solve(weigh_and_gram(z, None), lambda: ols.triangle(z), scale, names + terms.names[:-1], True, False)
    pieces = split_units(z, means, unit.counts, within.rotation)
    solution = solve_gmm(
        lambda function: add_up(each(function, pieces)), unit.size, within, terms, labels, row_counts, standard_errors
    )
    (regression,) = fit_on_sample(Sample(rows, request, ids), [(request, rows)])
    return solution, regression, (layout.position >= 0).copy


def gmm_predictor(solution: GmmSolution, request: Request, with_bias: bool, calendar: Calendar | None) -> Predictor:
    """x₁'β, with the further fixed effects' dummies. The first effect is none of it, so its part is one constant."""
    coding, values = solution.coding, solution.by_column @ [1, with_bias]
    cuts = np.cumsum([len(levels) - 1 for levels in solution.labels], dtype=int)
    *of_levels, slopes = np.split(values[:-1], cuts)
    effects = [pd.Series(np.append(0, own), levels) for own, levels in zip(of_levels, solution.labels, strict=True)]
    parts = fixed_effect_parts(request.formula)[1:]
    no_drift = [np.zeros(len(levels)) for levels in solution.labels]
    return Predictor(
        request,
        coding,
        np.append(slopes, 0),
        parts,
        effects,
        np.zeros(len(slopes) + 1),
        0,
        no_drift,
        calendar,
        values[-1],
    )
