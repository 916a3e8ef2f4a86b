"""What `basis` gives, for effects with slopes. Here the basis is stored, so it must be small."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from panelwise.absorb.dense import inverse_root
from panelwise.absorb.layout import Layout, largest
from panelwise.absorb.sloped_absorber import absorber_for
from panelwise.absorb.slopes import components, level_basis
from panelwise.design.factors import Factor
from panelwise.runtime.jit import Array

MOST_STORED_CELLS = 6e7


@dataclass(frozen=True, eq=False)
class StoredBasis:
    rows: Array

    @property
    def width(self) -> int:
        return self.rows.shape[1]

    def beside(self, values: Array, rows: Array) -> Array:
        return np.hstack([self.rows[rows], values[rows]])


def parameters(effects: Sequence[Factor]) -> int:
    return sum(effect.size * len(components(effect)) for effect in effects)


def stored_basis(partialled: Sequence[Factor], free: Sequence[Factor], weights: Array | None, rows: int) -> StoredBasis:
    """The orthonormal basis for the effects in `free`, orthogonal to those in `partialled`."""
    columns, offset = np.zeros((rows, parameters(free))), 0
    for effect in free:
        for values in level_basis(effect, weights).values.T:
            columns[np.arange(rows), offset + effect.codes] = values
            offset += effect.size
    if partialled and free:
        largest_fe = largest(partialled)
        order = Layout.grouped_by(partialled[largest_fe]).source_rows()
        grouped = columns[order]
        absorber_for(
            [effect.take(order) for effect in partialled], largest_fe, None if weights is None else weights[order]
        ).absorb(grouped)
        columns[order] = grouped
    if weights is not None:
        columns *= np.sqrt(weights)[:, None]
    return StoredBasis(columns @ inverse_root(columns.T @ columns, np.ones(offset)))
