"""Two-stage least squares, on a small matrix that has the partialled columns' cross-products."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from panelwise.design.coding import Coding
from panelwise.errors import PanelwiseError, listed
from panelwise.estimate.ols import Scale, Solution, solve
from panelwise.runtime.jit import Array


class Stages(NamedTuple):
    """The columns that were kept in each role. The constant is a control."""

    controls: Array
    endogenous: Array
    instruments: Array
    frame: Array
    """Takes all columns to [W, D, u]. W is an orthonormal basis of the controls and then the instruments; D is the
    endogenous columns, mixed so that their projections on W are those of Q; and u is the residual."""
    contrasts: Array
    """Each coefficient's weights on the first columns of W, which are the controls, and on D."""

    @property
    def exogenous(self) -> Array:
        return np.r_[self.controls, self.instruments]


def _solve_among(columns: Array, small: Array, scale: Scale, terms: Coding, role: str = "regressor") -> Solution:
    """`small` has these columns, of which the last is the outcome."""
    own_scale = scale.mixed(np.eye(len(scale.shift))[:, columns])
    names = [terms.names[column] for column in columns[:-1]]
    return solve(
        small.T @ small, lambda: small, own_scale, names, bool(terms.formula.absorbed), terms.reports_intercept, role
    )


def _screened(
    root: Array, scale: Scale, terms: Coding, controls: Array, others: Array, role: str
) -> tuple[Solution, Array]:
    """The regression of y on the controls and the `others`, and those of the latter that it kept.

    An endogenous term that the effects and controls span is an error, unless it is just one level of a factor.
    """
    columns = np.r_[controls, others, -1]
    solution = _solve_among(columns, root[:, columns], scale, terms, role)
    for at in solution.causes if role != "instrument" else ():
        name = terms.names[columns[at]]
        is_level = at >= len(controls) and any(piece.level is not None for piece in terms.pieces[name])
        if at >= len(controls) and not is_level:
            raise PanelwiseError(f"The {role} {name} is {solution.omitted[name]}, so it has no variation of its own.")
    return solution, columns[solution.kept[solution.kept >= len(controls)]]


def two_stage(root: Array, scale: Scale, terms: Coding) -> tuple[Solution, Stages]:
    """b = (X̂'X̂)⁻¹X̂'y, where X̂ is X projected on the controls and the instruments."""
    width, names = root.shape[1], terms.names
    cuts = np.cumsum([width - 1 - terms.n_endogenous - terms.n_instruments, terms.n_endogenous])
    controls, endogenous, instruments = np.split(np.arange(width - 1), cuts)
    plain, kept_endogenous = _screened(root, scale, terms, controls, endogenous, "endogenous term")
    first, kept_instruments = _screened(root, scale, terms, controls, instruments, "instrument")
    if not 0 < len(kept_endogenous) <= len(kept_instruments):
        dropped = "".join(
            f" {name} is {why}, so it has no variation of its own."
            for name, why in (plain.omitted | first.omitted).items()
            if names.index(name) >= len(controls)
        )
        raise PanelwiseError(
            f"Too few instruments: {len(kept_endogenous)} endogenous term(s) "
            f"({listed(names[c] for c in kept_endogenous)}) need at least as many, and there are "
            f"{len(kept_instruments)} ({listed(names[c] for c in kept_instruments)}).{dropped}"
        )
    kept_controls = first.kept[first.kept < len(controls)]
    to_basis = np.zeros((width, first.k))
    to_basis[np.r_[controls, instruments, -1]] = first.rotation[:, :-1]
    columns = np.r_[kept_controls, kept_endogenous, -1]
    fitted = (root @ to_basis).T @ root[:, columns]
    try:
        second = _solve_among(columns, fitted, scale, terms)
        unidentified = list(second.omitted)
    except PanelwiseError:
        unidentified = [names[column] for column in kept_endogenous]
    if unidentified:
        raise PanelwiseError(
            f"The instruments ({listed(names[c] for c in kept_instruments)}) do not identify {listed(unidentified)}: "
            "they explain nothing of it beyond the controls and the other endogenous terms."
        )
    rotation = np.zeros((width, second.k + 1))
    null_combination = np.zeros(width)
    rotation[:, :-1] = to_basis @ fitted @ second.rotation[:, :-1]
    rotation[columns, -1] = second.rotation[:, -1]
    null_combination[np.r_[controls, endogenous, -1]] = plain.null_combination
    constant = int(terms.reports_intercept)
    n_controls = len(kept_controls)
    order = np.r_[:constant, n_controls : second.k, constant:n_controls]
    structural = np.zeros((width, len(kept_endogenous) + 1))
    structural[columns] = second.rotation[:, n_controls:]
    frame = np.hstack([to_basis, structural])
    stages = Stages(kept_controls, kept_endogenous, kept_instruments, frame, second.transform[order].T)
    return replace(
        second.reordered(order),
        omitted=plain.omitted | first.omitted,
        kept=columns[order],
        causes=plain.causes,
        null_combination=null_combination,
        rotation=rotation,
        shift=scale.shift,
        tss_within=plain.tss_within,
    ), stages
