"""What the score-variance test needs of a grouping's levels, each of which has some fine units with scores s."""

from typing import NamedTuple

import numpy as np

from panelwise.runtime.jit import Array, Matrix, OutMatrix, Vector, kernel, or_empty

_LEAST_SQUARES = 1e-16
"""All levels' Σs² add up to about one. A level with less than this has only the solver's rounding."""


@kernel
def _add_levels(powers: Matrix, factors: Vector, totals: OutMatrix) -> None:
    for level in range(len(powers) // 3):
        factor = factors[level] if len(factors) else 1.0
        for at in range(np.uint64(powers.shape[1])):
            total, squares = powers[3 * level, at], powers[3 * level + 1, at]
            v = 2 * (squares * squares - powers[3 * level + 2, at])
            v = 0.0 if v < 0 else v
            skew, shrink = v * np.sqrt(v), 1 / squares if squares > _LEAST_SQUARES else 0.0
            totals[0, at] += total * total
            totals[1, at] += squares
            totals[2, at] += squares * squares
            totals[3, at] += v
            totals[4, at] += skew
            totals[5, at] += total * total * shrink * factor
            totals[6, at] += squares * shrink
            totals[7, at] += squares * shrink
            totals[8, at] += v * shrink * shrink
            totals[9, at] += skew * shrink * shrink * shrink


class LevelMoments(NamedTuple):
    """Five sums over the levels, by contrast: of (Σs)², Σs², (Σs²)², v and v^(3/2), with v = 2(Σs²)² - 2Σs⁴.

    Those of different levels add up.
    """

    plain: Array
    scaled: Array
    """The same, with each level's scores scaled to length one."""

    @classmethod
    def of(cls, powers: Array, factors: Array | None = None) -> "LevelMoments":
        """From levels × (Σs, Σs², Σs⁴) × contrasts. By level, the `factors` multiply the scaled (Σs)²."""
        totals = np.zeros((10, powers.shape[2]))
        _add_levels(np.ascontiguousarray(powers).reshape(-1, powers.shape[2]), or_empty(factors), totals)
        return cls(totals[:5], totals[5:])
