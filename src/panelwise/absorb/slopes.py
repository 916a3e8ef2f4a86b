"""An effect whose levels each have slopes, and an orthonormal basis of it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from panelwise.absorb.layout import Layout, first_rows
from panelwise.design.factors import Factor
from panelwise.runtime.jit import Array, Longs, OutMatrix, Vector, kernel, or_empty
from panelwise.runtime.threads import each, group_lanes

_VANISHED = 1e-22
"""Of a column's squares: what rounding may leave of one that the earlier ones span."""


@dataclass(frozen=True, eq=False)
class Sloped(Factor):
    slopes: Array
    """Rows × variables."""
    has_level: bool

    def take(self, rows: Array) -> "Sloped":
        taken = super().take(rows)
        return Sloped(taken.codes, taken.source, self.slopes[rows], self.has_level)


def has_level(effect: Factor) -> bool:
    return not isinstance(effect, Sloped) or effect.has_level


def components(effect: Factor) -> list[Array | None]:
    """What multiplies each of the effect's sets of dummies: None for its constants, and then each slope's variable."""
    return [*([None] if effect.has_level else []), *effect.slopes.T] if isinstance(effect, Sloped) else [None]


@kernel
def _gram_schmidt(starts: Longs, weights: Vector, basis: OutMatrix, recipes: OutMatrix) -> None:
    """Within each group, in place and twice over. A dependent column becomes zero."""
    width = basis.shape[1]
    for g in range(len(starts) - 1):
        rows = range(np.uint64(starts[g]), np.uint64(starts[g + 1]))
        for j in range(width):
            recipes[g, j * width + j], before, after = 1.0, 0.0, 0.0
            for i in rows:
                before += basis[i, j] ** 2 * (weights[i] if len(weights) else 1.0)
            for step in range(2 * j):
                earlier, along = step % j, 0.0
                for i in rows:
                    along += basis[i, j] * basis[i, earlier] * (weights[i] if len(weights) else 1.0)
                for i in rows:
                    basis[i, j] -= along * basis[i, earlier]
                for a in range(j):
                    recipes[g, a * width + j] -= along * recipes[g, a * width + earlier]
            for i in rows:
                after += basis[i, j] ** 2 * (weights[i] if len(weights) else 1.0)
            scale = 1 / np.sqrt(after) if after > _VANISHED * before else 0.0
            for i in rows:
                basis[i, j] *= scale
            for a in range(j + 1):
                recipes[g, a * width + j] *= scale


class LevelBasis(NamedTuple):
    """Within each level, columns that are orthonormal under the weights."""

    values: Array
    """Rows × components."""
    recipes: Array
    """Levels × components × components: what takes a level's own components to those columns."""

    @property
    def ranks(self) -> Array:
        return np.count_nonzero(np.diagonal(self.recipes, 0, 1, 2), axis=1)


def level_basis(effect: Factor, weights: Array | None) -> LevelBasis:
    layout, starts = Layout.grouped_by(effect), first_rows(effect.counts)
    values = layout.pack([np.broadcast_to(1.0, layout.rows) if part is None else part for part in components(effect)])
    width, grouped_weights = values.shape[1], or_empty(layout.move(weights))
    recipes = np.zeros((effect.size, width * width))
    each(
        lambda lane: _gram_schmidt(starts[lane.start : lane.stop + 1], grouped_weights, values, recipes[lane]),
        group_lanes(starts),
    )
    return LevelBasis(values if layout.unchanged else layout.restore(values), recipes.reshape(-1, width, width))


def varying_levels(effect: Sloped, basis: LevelBasis) -> list[int]:
    """By slope, the levels in which its variable varies or, without a constant, is not all zero."""
    alone = (Sloped(effect.codes, effect.source, column[:, None], effect.has_level) for column in effect.slopes.T[1:])
    bases = [basis, *(level_basis(one, None) for one in alone)]
    return [int(np.count_nonzero(own.recipes[:, int(effect.has_level), int(effect.has_level)])) for own in bases]
