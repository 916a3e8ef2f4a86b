"""Singleton GMM with each unit's rows shuffled into one partition."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from panelwise.absorb.absorber import Sweep, sweep
from panelwise.design.request import Request
from panelwise.distributed.dask_regression import DaskRegression, spread_triangle
from panelwise.distributed.equations import crosstabs
from panelwise.distributed.shards import Piece
from panelwise.distributed.shared_coding import learn_terms
from panelwise.distributed.source import DaskSource
from panelwise.distributed.worker_data import WorkerData
from panelwise.estimate import gmm_panel, ols
from panelwise.estimate.products import weigh_and_gram
from panelwise.runtime.jit import Array
from panelwise.runtime.threads import add_up


def gmm_on_dask(
    source: DaskSource, request: Request, standard_errors: str
) -> tuple[gmm_panel.GmmSolution, DaskRegression, Any]:
    """The estimates, the plain regression on the same shards, and what makes the mask of the rows used."""
    formula, rows = request.formula, WorkerData(source, request, source.plan(request, largest_fe=0))
    labels = [rows.effects.labels(effect, dropping=False) for effect in range(1, len(formula.fixed_effects))]
    names = gmm_panel.dummy_names(formula, labels)
    sizes = [len(known) for known in labels]
    pieces = rows.pieces(False)
    n_units, singletons = pieces.ids.reduce(
        lambda piece: (len(n := np.bincount(piece.placement.groups)), int((n == 1).sum()))
    )
    row_counts = replace(rows.row_counts, singleton_rounds=(singletons,))
    gmm_panel.require_repeated_units(row_counts, formula)
    terms, shift = learn_terms(request.terms, pieces, rows.is_numeric)
    shift = np.append(np.zeros(len(names)), shift)

    def demeaned(piece: Piece) -> tuple[Array, Array, Array, Sweep]:
        layout, tabs = piece.placement.layout, crosstabs({}, piece)
        dummies = gmm_panel.dummy_columns([layout.restore(codes) for codes in piece.placement.codes.values()], sizes)
        z = layout.pack(dummies + piece.columns(terms).parts, shift)
        means = np.zeros((len(tabs.starts) - 1, len(shift)))
        sums = sweep(tabs, z, None, means)
        sweep(tabs, z, None, means)  # removes what rounding left of the means
        return z, means, np.diff(tabs.starts), sums

    def totals(piece: Piece) -> tuple[Array, Array, int]:
        z, _, _, sums = demeaned(piece)
        return sums.totals, weigh_and_gram(z, None), len(z)

    (inside, between, sums), gram, count = pieces.reduce(totals)
    scale = ols.Scale(shift, inside + between, sums, count)
    within = ols.solve(
        gram,
        partial(spread_triangle, pieces, lambda piece: demeaned(piece)[0]),
        scale,
        names + terms.names[:-1],
        True,
        False,
    )
    units = pieces.map(lambda piece: gmm_panel.split_units(*demeaned(piece)[:3], within.rotation))
    solution = gmm_panel.solve_gmm(
        lambda f: units.reduce(lambda parts: add_up(map(f, parts))),
        n_units,
        within,
        terms,
        labels,
        row_counts,
        standard_errors,
    )
    return solution, DaskRegression(rows), partial(rows.lazy, "sample", None, dropping=False)
