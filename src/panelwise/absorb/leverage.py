"""The effects' part of each row's leverage: w (1/W + d'S⁺d), with W the weight of the row's group."""

from collections.abc import Callable

import numpy as np

from panelwise.absorb.absorber import Absorber, DummyAbsorber
from panelwise.absorb.crosstabs import Crosstabs
from panelwise.absorb.hat import EffectsHat
from panelwise.absorb.inverse import MAX_CORE, Inverse, entry, invert
from panelwise.absorb.sloped_absorber import SlopedAbsorber, absorber_for
from panelwise.runtime.jit import (
    Array,
    Codes,
    CodeTable,
    Longs,
    Matrix,
    OutCodes,
    OutMatrix,
    OutVector,
    Vector,
    kernel,
    or_empty,
)
from panelwise.runtime.progress import tracked
from panelwise.runtime.seeds import generator
from panelwise.runtime.threads import each, group_lanes

PROJECTIONS = 128
_AT_ONCE = 8


@kernel
def _leverage(
    groups: Longs,
    codes: CodeTable,
    weights: Vector,
    rank: Codes,
    starts: Longs,
    columns: Codes,
    values: Vector,
    diagonal: Vector,
    core: Matrix,
    scratch: OutMatrix,
    touched: OutCodes,
    out: OutVector,
) -> None:
    """`scratch` holds, by level, its share in the group and that row of S⁺ times the shares."""
    for g in range(len(groups) - 1):
        count, total, between = 0, 0.0, 0.0
        for i in range(groups[g], groups[g + 1]):
            w = weights[i] if len(weights) else 1.0
            total += w
            for e in range(len(codes)):
                if scratch[codes[e, i], 0] == 0:
                    touched[count] = codes[e, i]
                    count += 1
                scratch[codes[e, i], 0] += w
        for a in range(count):
            pulled, row = 0.0, rank[touched[a]]
            if len(diagonal):
                for b in range(count):
                    known = entry(row, rank[touched[b]], starts, columns, values, diagonal, core)
                    pulled += known * scratch[touched[b], 0]
            elif row >= 0:
                for b in range(count):
                    column = rank[np.uint32(touched[b])]
                    if column >= 0:
                        pulled += core[np.uint32(row), np.uint32(column)] * scratch[np.uint32(touched[b]), 0]
            scratch[touched[a], 1] = pulled / total
            between += pulled * scratch[touched[a], 0] / total**2
        for i in range(groups[g], groups[g + 1]):
            quadratic = 1 / total + between
            for e in range(len(codes)):
                quadratic -= 2 * scratch[codes[e, i], 1]
                for f in range(len(codes)):
                    quadratic += entry(rank[codes[e, i]], rank[codes[f, i]], starts, columns, values, diagonal, core)
            out[i] = quadratic * (weights[i] if len(weights) else 1.0)
        for a in range(count):
            scratch[touched[a], 0] = 0


def exact_leverage(tabs: Crosstabs, inverse: Inverse) -> Array:
    out, entries = np.empty(tabs.codes.shape[1]), inverse.on_pattern()

    def fill(lane: slice) -> None:
        scratch, touched = np.zeros((tabs.n_levels + 8, 2)), np.empty(tabs.n_levels + 16, np.int32)
        groups = tabs.starts[lane.start : lane.stop + 1]
        _leverage(groups, tabs.codes, or_empty(tabs.weights), inverse.rank, *entries, scratch, touched, out)

    each(fill, group_lanes(tabs.starts))
    return out


def effects_leverage(absorber: Absorber) -> Array | None:
    """None past the exact limit."""
    if isinstance(absorber, SlopedAbsorber):
        return EffectsHat.of(absorber).diagonal() if absorber.equations.n_levels <= MAX_CORE else None
    assert isinstance(absorber, DummyAbsorber)
    inverse = invert(absorber.tabs)
    return None if inverse is None else exact_leverage(absorber.tabs, inverse)


def projected_leverage(absorber: Absorber, residualise: Callable[[Array], None], seed: int) -> list[Array]:
    """The whole model's leverage by random projections: from all of them, and from each half.

    The largest fixed effect's part is exact. The rest is split between fitted and residual in the ratio of their
    squares, which keeps every estimate within [0, 1] (Kline, Saggio and Sølvsten 2020).
    """
    alone = absorber_for([absorber.effects[absorber.largest_fe]], 0, absorber.weights)
    exact = absorber.largest_fe_leverage()
    squares = np.zeros((2, 2, absorber.rows))
    batches = PROJECTIONS // _AT_ONCE
    for batch in tracked(range(batches), batches, "Leverage", "HC1 and CR1 need none."):
        fitted = 2.0 * generator(seed, batch).integers(0, 2, (absorber.rows, _AT_ONCE), np.int8) - 1
        alone.residualise(fitted)
        residual = fitted.copy()
        residualise(residual)
        fitted -= residual
        squares[batch % 2] += [np.einsum("ij,ij->i", part, part) for part in (fitted, residual)]

    def estimate(fitted: Array, residual: Array) -> Array:
        return exact + (1 - exact) * fitted / np.maximum(fitted + residual, 1e-300)

    return [estimate(*squares.sum(axis=0)), *(estimate(*half) for half in squares)]
