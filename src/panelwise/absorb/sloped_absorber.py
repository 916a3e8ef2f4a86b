"""Partialling out effects of which some have slopes.

Those of the largest fixed effect are eliminated exactly, as its means are.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from panelwise.absorb.absorber import Absorbed, Absorber, DummyAbsorber, Sweep, project_out
from panelwise.absorb.graph import is_nested
from panelwise.absorb.layout import first_rows, stack_codes
from panelwise.absorb.sloped_equations import SlopedEquations
from panelwise.absorb.slopes import Sloped, components, has_level, level_basis
from panelwise.absorb.solver import Solver
from panelwise.design.factors import Factor
from panelwise.runtime.jit import Array
from panelwise.runtime.threads import for_chunks


class SlopedAbsorber(Absorber):
    def __init__(self, effects: Sequence[Factor], largest_fe: int, weights: Array | None) -> None:
        super().__init__(effects, largest_fe, weights)
        self.bases = {
            at: level_basis(e, weights) for at, e in enumerate(effects) if at == largest_fe or isinstance(e, Sloped)
        }
        self._solved: list[tuple[int, int]] = []
        """The other fixed effects' components, largest first, without constants that a finer effect spans."""
        finer = [effects[largest_fe]] if has_level(effects[largest_fe]) else []
        for at in sorted(set(range(len(effects))) - {largest_fe}, key=lambda at: (-effects[at].size, at)):
            is_spanned = has_level(effects[at]) and any(is_nested(fine, effects[at]) for fine in finer)
            self._solved += [(at, part) for part in range(int(is_spanned), len(components(effects[at])))]
            if has_level(effects[at]):
                finer.append(effects[at])
        is_plain = [part == 0 and has_level(effects[at]) for at, part in self._solved]
        values = np.ones((0 if all(is_plain) else len(is_plain), self.rows))
        for row, (at, part), plain in zip(values, self._solved, is_plain, strict=False):
            row[:] = 1 if plain else self.bases[at].values[:, part]
        others = [effects[at] for at, _ in self._solved]
        design = (
            first_rows(effects[largest_fe].counts),
            self.bases[largest_fe].values,
            stack_codes(others, self.rows),
            values,
        )
        self.equations = SlopedEquations(
            *design, [other.size for other in others], weights, is_plain, has_level(effects[largest_fe])
        )

    @cached_property
    def solver(self) -> Solver | None:
        return Solver(self.equations, self.rows) if self._solved else None

    def largest_fe_leverage(self) -> Array:
        return (self.bases[self.largest_fe].values ** 2).sum(axis=1) * (1 if self.weights is None else self.weights)

    def absorb(self, z: Array) -> tuple[list[Array], Absorbed]:
        tables = [np.zeros((effect.size, len(components(effect)), z.shape[1])) for effect in self.effects]
        along = tables[self.largest_fe].reshape(-1, z.shape[1])
        absorbed = project_out(
            lambda step: Sweep(*self.equations.sweep(z, step, along)), self.solver, self.equations.level_weights
        )
        recipes, own = self.bases[self.largest_fe].recipes, tables[self.largest_fe]
        for_chunks(lambda span: np.copyto(own[span], recipes[span] @ own[span]), len(own), own[0].size)
        solved = np.split(absorbed.coefficients, np.cumsum(self.equations.sizes, dtype=int))
        for (at, part), values in zip(self._solved, solved, strict=False):
            if part == 0 and has_level(self.effects[at]):
                tables[at][:, 0] += values
            else:
                tables[at] += self.bases[at].recipes[:, :, part, None] * values[:, None, :]
        return [part for table in tables for part in table.swapaxes(0, 1)], absorbed

    def exactly_fitted_rows(self, copies: Array | None) -> int:
        """Those of the levels that have no more rows than their own constant and slopes can fit."""
        is_exact = np.zeros(self.rows, bool)
        for at, basis in self.bases.items():
            codes = self.effects[at].codes
            sizes = np.bincount(codes, copies)
            is_exact |= ((sizes <= basis.ranks) & (sizes > 1))[codes]
        return int(is_exact.sum())


def absorber_for(effects: Sequence[Factor], largest_fe: int, weights: Array | None) -> Absorber:
    has_slopes = any(isinstance(effect, Sloped) for effect in effects)
    return (SlopedAbsorber if has_slopes else DummyAbsorber)(effects, largest_fe, weights)
