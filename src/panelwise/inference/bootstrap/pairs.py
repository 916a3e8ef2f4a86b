"""The pairs bootstrap of a fit. Drawing a row or a cluster m times is giving it frequency weight m.

The copies of a cluster would each get their own nested fixed effects, but those take the same values in every copy.
"""

from collections.abc import Callable

import numpy as np

from panelwise.absorb.sloped_absorber import absorber_for
from panelwise.absorb.sums import group_sums
from panelwise.design.names import Grouping
from panelwise.errors import TooLargeError
from panelwise.estimate.cluster_blocks import ClusterBlocks
from panelwise.estimate.in_memory import MemoryRegression, in_memory
from panelwise.estimate.products import cross_product
from panelwise.estimate.regression import Regression, scores
from panelwise.inference.corrections.by_row import leave_row_out
from panelwise.inference.corrections.refits import Solver, leave_cluster_out, leave_out_of_two_stages, refitting
from panelwise.runtime.jit import Array
from panelwise.runtime.progress import tracked
from panelwise.runtime.seeds import batches, generator
from panelwise.runtime.threads import stream

MOST_GRAM_CELLS = 8_000_000
_CELLS = 1 << 20

Refit = Callable[[Array], tuple[Array, Array]]
"""From draws × units counts to each draw's b* - b and its variance before any small-sample factor."""


def draw_counts(seed: int, draw: int, units: int, copies: Array | None = None) -> Array:
    rng = generator(seed, draw)
    if copies is not None:
        return rng.multinomial(int(copies.sum()), copies / copies.sum())
    return np.bincount(rng.integers(0, units, units), minlength=units)


def _identified(solve: Solver, grams: Array) -> tuple[Array, Array]:
    to_residual, to_weights, unidentified = solve(grams)
    return to_residual, np.where(unidentified[:, None, :], np.nan, to_weights)


def _from_sums(blocks: ClusterBlocks, solve: Solver) -> Refit:
    grams, p = blocks.grams(np.arange(blocks.n_clusters)), blocks.width
    rows = np.ascontiguousarray(grams[:, :-1]).reshape(-1, p + 1)

    def refit(counts: Array) -> tuple[Array, Array]:
        totals = np.tensordot(counts, grams, 1)
        to_residual, to_weights = _identified(solve, totals)
        by_cluster = (to_residual @ rows.T).reshape(len(counts), -1, p) @ to_weights
        return (totals[:, -1:, :-1] @ to_weights)[:, 0], (counts[:, None, :] @ by_cluster**2)[:, 0]

    return refit


def _from_rows(regression: MemoryRegression, cluster: Grouping | None, solve: Solver) -> Refit:
    codes = None if cluster is None else regression.factor(cluster).codes

    def one(counts: Array) -> tuple[Array, Array]:
        repeats = counts if codes is None else counts[codes]
        rows = np.flatnonzero(repeats)
        ratio = repeats[rows] / (1 if codes is not None or regression.copies is None else regression.copies[rows])
        z = regression.values.take(rows, axis=0)
        z *= np.sqrt(ratio)[:, None]
        if (own := regression.absorber) is not None:
            weights = ratio if own.weights is None else ratio * own.weights[rows]
            absorber_for([effect.take(rows) for effect in own.effects], own.largest_fe, weights).residualise(z)
        gram = cross_product(z)
        (to_residual,), (to_weights,) = _identified(solve, gram[None])
        units = rows.astype(np.int32) if codes is None else codes[rows]
        by_unit = group_sums((z, z @ to_residual), units, len(counts))[:, :-1] @ to_weights
        return gram[-1, :-1] @ to_weights, (1 / np.maximum(counts, 1)) @ by_unit**2

    def refit(counts: Array) -> tuple[Array, Array]:
        changes, variances = zip(*map(one, counts), strict=True)
        return np.array(changes), np.array(variances)

    return refit


def pairs_draws(regression: Regression, cluster: Grouping | None, reps: int, seed: int) -> tuple[Array, Array]:
    """Draws × terms: b* - b, NaN where a draw does not identify the term, and the draw's CR0 or HC0 variance."""
    (regression, solve), copies = refitting(regression), None
    blocks = regression.blocks(cluster) if cluster else None
    if blocks and blocks.n_clusters * blocks.width**2 <= MOST_GRAM_CELLS:
        refit, units = _from_sums(blocks, solve), blocks.n_clusters
        step = min(_CELLS // (max(units, blocks.width) * blocks.width), 128)
    else:
        local = in_memory(regression, "A pairs bootstrap by row, or with this many clusters or levels")
        refit = _from_rows(local, cluster, solve)
        step = min(100_000 // len(local.values), 16)
        units, copies = (local.factor(cluster).size, None) if cluster else (len(local.values), local.copies)

    def run(batch: slice) -> tuple[Array, Array]:
        return refit(
            np.array([draw_counts(seed, draw, units, copies) for draw in range(batch.start, batch.stop)], float)
        )

    work = batches(reps, step)
    changes, variances = zip(*tracked(stream(run, work), len(work), "Bootstrap"), strict=True)
    return np.concatenate(changes), np.concatenate(variances)


def acceleration(changes: Array, copies: Array | None = None) -> Array:
    """BCa's a = Σd³/(6 (Σd²)^1.5), from each unit's estimate less its leave-one-out estimate (Efron 1987)."""
    weights = np.isfinite(changes) * (1.0 if copies is None else copies[:, None])
    changes = np.where(weights > 0, changes, 0)
    centred = changes - (weights * changes).sum(axis=0) / np.maximum(weights.sum(axis=0), 1)
    spread = 6 * (weights * centred**2).sum(axis=0) ** 1.5
    return np.divide((weights * centred**3).sum(axis=0), spread, out=np.zeros(len(spread)), where=spread > 0)


def leave_one_out_changes(regression: Regression, cluster: Grouping | None) -> tuple[Array, Array | None, bool]:
    """b - b₍g₎ by cluster or row, NaN where not identified; the rows' copies; and whether it is approximate."""
    contrasts = regression.ols.transform.T
    if cluster is not None:
        changes, unidentified = leave_cluster_out(regression, cluster)
        return np.where(unidentified, np.nan, changes), None, False
    local = in_memory(regression, "Leaving out each row")
    if regression.stages is not None:
        changes, unidentified = leave_out_of_two_stages(regression, None)
        return np.where(unidentified, np.nan, changes), local.copies, False
    changes, unidentified = leave_row_out(local, contrasts)
    return np.where(unidentified, np.nan, changes), local.copies, bool(local.leverage().halves)


def fit_acceleration(regression: Regression, cluster: Grouping | None) -> tuple[Array, str | None]:
    """The acceleration of each coefficient, and a caveat if it is approximate."""
    try:
        changes, copies, approximate = leave_one_out_changes(regression, cluster)
    except TooLargeError:
        assert cluster is not None
        caveat = "BCa is approximate: its acceleration comes from the clusters' scores, not from leaving each out."
        return acceleration(regression.cluster_sums(cluster, scores)[:, :-1] @ regression.ols.transform.T), caveat
    return acceleration(
        changes, copies
    ), "BCa is approximate: leverage comes from random projections." if approximate else None
