"""Singleton GMM on a table: dummies for further effects, well-scaled units, and the way back to the user's terms."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from panelwise.absorb.absorber import Absorber
from panelwise.absorb.layout import Layout, first_rows
from panelwise.design.formula import Formula, grouping_name
from panelwise.design.sample import Account
from panelwise.design.terms import INTERCEPT, Terms
from panelwise.errors import PanelwiseError, TooLargeError
from panelwise.estimate import ols
from panelwise.estimate.gmm import OverUnits, TwoStep, Units, two_step
from panelwise.estimate.gmm_jackknife import jackknife_vcov
from panelwise.estimate.prepare import Prepared
from panelwise.estimate.products import rotate, weigh_and_gram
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
    lost: Array
    """By term: whether the jackknife lost it."""
    within_coef: Array
    steps: TwoStep
    account: Account
    dummies: int
    errors: str
    by_column: Array
    """Columns × (β, b): the dummies and the regressors, with zero where omitted, and then the constant."""


def dummy_names(formula: Formula, labels: Sequence[Any]) -> list[str]:
    """For the effects after the first, each without its first level."""
    if (total := sum(len(levels) - 1 for levels in labels)) > MAX_DUMMIES:
        raise TooLargeError(
            f"Effects after the first enter singleton GMM as dummies, at most {MAX_DUMMIES}; these would need "
            f"{total:,}. The unit comes first, as in '| firm + year'."
        )
    return [
        f"{grouping_name(e)}[{level}]"
        for e, levels in zip(formula.effects[1:], labels, strict=True)
        for level in levels[1:]
    ]


def dummy_columns(codes: Sequence[Array], sizes: Sequence[int]) -> list[Array]:
    return [(own == level).astype(float) for own, size in zip(codes, sizes, strict=True) for level in range(1, size)]


def require_repeated_units(account: Account, formula: Formula) -> None:
    if account.singletons == account.input_rows - account.missing:
        raise PanelwiseError(
            f"All {account.singletons:,} units of {grouping_name(formula.effects[0])} are singletons. The slopes are "
            "identified only by units seen more than once."
        )


def split_units(deviations: Array, means: Array, sizes: Array, rotation: Array) -> list[Units]:
    """Cache-sized pieces, in the coordinates in which the within regression is orthonormal and has slopes zero.

    The arrays are overwritten.
    """
    starts = first_rows(sizes)
    cuts = np.unique([*np.searchsorted(starts, np.arange(0, starts[-1], _PIECE_ROWS)), len(sizes)])

    def piece(at: int) -> Units:
        low, high = cuts[at], cuts[at + 1]
        within, between = (
            rotate(part, rotation)[0] for part in (deviations[starts[low] : starts[high]], means[low:high])
        )
        return Units(within, between, sizes[low:high])

    return each(piece, range(len(cuts) - 1))


def solve_gmm(
    over_units: OverUnits, n_units: int, within: ols.Solution, terms: Terms, account: Account, errors: str
) -> GmmSolution:
    steps, k = two_step(over_units, n_units, errors == "windmeijer"), within.k
    vcov, lost = jackknife_vcov(over_units, steps) if errors == "jackknife" else (steps.vcov, np.zeros((k, k)))
    back = np.eye(k + 1)
    back[:k, :k], back[k, :k] = within.transform, -within.shift[within.kept] @ within.transform
    origin = np.append(within.coef, within.shift @ within.rotation[:, -1])
    beta, gamma = np.split(steps.theta, 2)
    n_dummies = len(within.shift) - 1 - len(terms.names)
    shown = np.flatnonzero(np.append(within.kept >= n_dummies, True))
    if len(shown) == 1:
        raise PanelwiseError("No regressor is left: none varies within units, given the other effects.")
    by_column = np.zeros((len(within.shift), 2))
    by_column[[*within.kept, -1]] = np.column_stack([origin + back @ beta, back @ (gamma - beta)])
    of_bias, slopes = np.hstack([-back[shown], back[shown]]), back[shown, :k]
    back, unvarying = back[shown], "constant within units (time-invariant), so absorbed by the unit effect"
    return GmmSolution(
        terms=(*(within.terms[at] for at in shown[:-1]), INTERCEPT),
        omitted={term: unvarying if why == ols.ABSORBED else why for term, why in within.omitted.items()},
        coef=origin[shown] + back @ beta,
        bias=back @ (gamma - beta),
        vcov=back @ vcov[: k + 1, : k + 1] @ back.T,
        bias_vcov=of_bias @ vcov @ of_bias.T,
        lost=(slopes @ lost * slopes).sum(axis=1) > 1e-8 * (slopes**2).sum(axis=1),
        within_coef=origin[shown[:-1]],
        steps=steps,
        account=account,
        dummies=k + 1 - len(shown),
        errors=errors,
        by_column=by_column,
    )


def gmm_in_memory(prepared: Prepared, errors: str) -> GmmSolution:
    formula, (unit, *further) = prepared.request.formula, prepared.effects
    names = dummy_names(formula, [effect.labels for effect in further])
    account = replace(prepared.account, singleton_rounds=(int(np.count_nonzero(unit.counts == 1)),))
    require_repeated_units(account, formula)
    terms, columns = prepared.columns(None)
    columns = dummy_columns([effect.codes for effect in further], [effect.size for effect in further]) + columns

    layout, shift = Layout.grouped_by(unit), ols.typical_values(columns, True, False)
    z = layout.pack(columns, shift)
    (means,), absorbed = Absorber([layout.arrange(unit)], 0, None).absorb(z)
    scale = ols.Scale(shift, absorbed.squares, absorbed.sums, len(z))
    within = ols.solve(weigh_and_gram(z, None), lambda: ols.triangle(z), scale, names + terms.names, True, False)
    pieces = split_units(z, means, unit.counts, within.rotation)
    return solve_gmm(lambda function: add_up(each(function, pieces)), unit.size, within, terms, account, errors)
