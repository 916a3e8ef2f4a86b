"""Refits from cross-products: of least squares, and of both stages."""

from collections.abc import Callable
from functools import partial

import numpy as np

from panelwise.absorb.dense import inverses_of_parts
from panelwise.design.names import Grouping
from panelwise.estimate.cluster_blocks import Gathered
from panelwise.estimate.derived import spanning
from panelwise.estimate.in_memory import in_memory
from panelwise.estimate.regression import Regression
from panelwise.estimate.two_stage import Stages
from panelwise.inference.corrections.choose import corrections_for, is_few_columns
from panelwise.inference.corrections.matrix_power import by_factor, inflation
from panelwise.inference.corrections.moments import is_unidentified
from panelwise.inference.corrections.wide_blocks import WideBlocks
from panelwise.runtime.jit import Array
from panelwise.runtime.seeds import batches
from panelwise.runtime.threads import each

_CELLS = 1 << 18

Refitted = tuple[Array, Array, Array]
"""By cross-product: what takes a row to its new residual, and to its weights on the terms; which are unidentified."""
Solver = Callable[[Array], Refitted]


def _inverses(grams: Array, contrasts: Array) -> tuple[Array, Array]:
    """Generalised, where the whole sample's cross-product is the identity; and which contrasts are not identified."""
    inverses, null_vectors = inverses_of_parts(grams)
    return inverses, is_unidentified(((null_vectors.mT @ contrasts) ** 2).sum(axis=1), contrasts)


def _least_squares(contrasts: Array, grams: Array) -> Refitted:
    """For cross-products of [U, u], whose last columns the contrasts weigh."""
    contrasts = np.pad(contrasts, ((grams.shape[1] - 1 - len(contrasts), 0), (0, 0)))
    inverses, unidentified = _inverses(grams[:, :-1, :-1], contrasts)
    slopes = (inverses @ grams[:, :-1, -1:])[..., 0]
    return np.hstack([-slopes, np.ones((len(grams), 1))]), inverses @ contrasts, unidentified


def _two_stages(stages: Stages, grams: Array) -> Refitted:
    """For cross-products of [any dummies, W, D, u]."""
    width, m = grams.shape[1], len(stages.endogenous)
    exogenous = width - m - 1
    second = np.r_[: exogenous - len(stages.instruments), exogenous:width]
    inverses, _ = _inverses(grams[:, :exogenous, :exogenous], np.zeros((exogenous, 0)))
    first_stage = inverses @ grams[:, :exogenous, second]
    to_residual, to_weights, unidentified = _least_squares(stages.contrasts, grams[:, second, :exogenous] @ first_stage)
    by_column = np.zeros((len(grams), width))
    by_column[:, second] = to_residual
    return by_column, np.pad(first_stage[..., :-1] @ to_weights, ((0, 0), (0, m), (0, 0))), unidentified


def refitting(regression: Regression) -> tuple[Regression, Solver]:
    """The columns whose cross-products a refit needs, and its solver."""
    if (stages := regression.stages) is None:
        return regression, partial(_least_squares, regression.ols.transform.T)
    return spanning(regression, stages.frame), partial(_two_stages, stages)


def leave_out_of_two_stages(regression: Regression, cluster: Grouping | None) -> tuple[Array, Array]:
    """b - b₍g₎ with both stages refitted, and where b₍g₎ is not identified.

    With V the columns and F the fixed effects' hat matrix, leaving g out takes V_g'(I - F_gg)⁺V_g from V'V.
    """
    columns, solve = refitting(regression)
    small = regression.root @ columns.rotation
    width = columns.ols.k + 1
    whole = small.T @ small

    def changes(own_grams: Array) -> tuple[Array, Array]:
        _, to_weights, unidentified = solve(left := whole - own_grams)
        return -(left[:, -1:, :-1] @ to_weights)[:, 0], unidentified

    def gather(rows: Array) -> Gathered:
        dummies, own = rows[..., :-width], rows[..., -width:]
        adjusted = by_factor(np.ascontiguousarray(dummies), own, 1)[0] if dummies.size else own
        return changes(own.mT @ adjusted), ()

    if cluster is not None and is_few_columns(columns, cluster) and (blocks := columns.blocks(cluster)):
        found, unidentified = blocks.gather(gather)[0]
        return found, unidentified
    local = in_memory(columns, "This jackknife")
    values, step = local.values, max(_CELLS // width**2, 1)
    if cluster is None:
        factor = inflation(local.effects_leverage(), 1) / (1 if local.copies is None else local.copies)

        def own_grams(span: slice) -> Array:
            return values[span, :, None] * (values[span] * factor[span, None])[:, None, :]
    else:
        wide = WideBlocks(local, cluster)
        adjusted, _ = wide.adjust(values, 1, np.zeros((len(values), 1)))
        by_cluster = np.stack([wide.by_cluster(column) @ adjusted for column in values.T], axis=1)

        def own_grams(span: slice) -> Array:
            return by_cluster[span]

    units = len(values) if cluster is None else local.factor(cluster).size
    found, unidentified = map(
        np.concatenate, zip(*each(lambda span: changes(own_grams(span)), batches(units, step)), strict=True)
    )
    return found, unidentified


def leave_cluster_out(regression: Regression, cluster: Grouping) -> tuple[Array, Array]:
    """b - b₍g₎ for every cluster and term, and where b₍g₎ is not identified."""
    if regression.stages is not None:
        return leave_out_of_two_stages(regression, cluster)
    return corrections_for(regression, cluster).leave_one_out_changes(regression.ols.transform.T)
