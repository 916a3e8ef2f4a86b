"""The checks of disturbances that depend on distance. Places are grouped in squares of a map, which costs no search."""

from collections.abc import Iterator

import numpy as np

from panelwise.absorb.sums import group_sums
from panelwise.advice import Advice, vcov
from panelwise.design.factors import encode
from panelwise.estimate.products import column_squares
from panelwise.inference.safeguards.dependence import BiasAndDof
from panelwise.runtime.jit import Array

IN_REGIONS = Advice("Cut the map into about 8 large regions, and cluster by those under {}.", vcov("hansen"))
_KM_IN_DEGREE = 111.2
_FEWEST_BLOCKS = 4
"""The residuals add up to zero, so fewer blocks than this cannot agree."""


class Map:
    """A flat map in km that keeps areas, cut along the meridian that is farthest from the places.

    The covariance's weights act much as clusters of the same area do, and the map's squares have that area.
    """

    def __init__(self, latitude: Array, longitude: Array, cutoff: float, is_tapered: bool) -> None:
        centre = np.angle(np.exp(1j * np.radians(longitude)).sum(), deg=True)
        east = ((longitude - centre + 180) % 360 - 180) * np.cos(np.radians(latitude))
        side, self._is_tapered = cutoff * np.sqrt(np.pi / (3 if is_tapered else 1)), is_tapered
        self._column, self._row = (
            np.minimum(_KM_IN_DEGREE * (degrees - degrees.min()) / side, 1e9).astype(np.int64)
            for degrees in (east, latitude)
        )

    def nested_blocks(self) -> Iterator[Array]:
        """Codes that put the places in their squares, and then those in blocks twice as large, and so on."""
        column, row = self._column, self._row
        while True:
            blocks = encode(column * (height := int(row.max()) + 1) + row)
            yield blocks.codes
            column, row = np.divmod(blocks.labels.to_numpy(), height)
            column, row = (column // 2, row) if column.max() >= height else (column, row // 2)
            if (column.max() + 1) * (row.max() + 1) <= _FEWEST_BLOCKS:
                return

    def bias_and_dof(self, partial_leverage: Array) -> BiasAndDof:
        codes = next(self.nested_blocks())
        concentration = column_squares(group_sums(partial_leverage, codes, int(codes.max()) + 1))
        return BiasAndDof.of(concentration, concentration / (2 if self._is_tapered else 1))
