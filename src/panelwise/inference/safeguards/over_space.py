"""The checks of disturbances that depend on distance. Places are grouped in squares of a map, which costs no search."""

from collections.abc import Iterator

import numpy as np

from panelwise.advice import Advice, vcov
from panelwise.design.factors import encode
from panelwise.inference.safeguards.dependence import FEWEST_BLOCKS, BiasAndDof, DiagnosticTest, ScoreSums, in_blocks
from panelwise.runtime.jit import Array

IN_REGIONS = Advice("Cut the map into about 8 large regions, and cluster by those under {}.", vcov("hansen"))
_KM_IN_DEGREE = 111.2


class Map:
    """A flat map in km that keeps areas, cut along the meridian that is farthest from the places."""

    def __init__(self, latitude: Array, longitude: Array) -> None:
        centre = np.angle(np.exp(1j * np.radians(longitude)).sum(), deg=True)
        east = ((longitude - centre + 180) % 360 - 180) * np.cos(np.radians(latitude))
        self._east, self._north = (_KM_IN_DEGREE * (degrees - degrees.min()) for degrees in (east, latitude))

    def squares(self, side: float) -> Array:
        """A code for each place."""
        column, row = (np.minimum(km / side, 2e9).astype(np.int64) for km in (self._east, self._north))
        return encode(column * (row.max() + 1) + row).codes

    def bias_and_dof(self, places: ScoreSums, cutoff: float, is_tapered: bool) -> BiasAndDof:
        """The weights act much as clusters of the same area do."""
        area = np.pi * cutoff**2 / (3 if is_tapered else 1)
        concentration = (places.merged(self.squares(np.sqrt(area))).partial_leverage ** 2).sum(axis=0)
        return BiasAndDof.of(concentration, concentration / (2 if is_tapered else 1))

    def diagnostic_tests(
        self, places: ScoreSums, stated: Array, cutoff: float
    ) -> Iterator[tuple[float, DiagnosticTest]]:
        """In squares of three cutoffs, and then ever twice as wide."""
        extent = max(self._east.max(), self._north.max())
        sides = [side for power in range(40) if FEWEST_BLOCKS * (side := 3 * cutoff * 2**power) <= 2 * extent]
        sides = sides if len(sides) <= 5 else [*sides[:3], sides[len(sides) // 2 + 1], sides[-1]]
        for side in sides:
            blocks, fresh = places.merged(self.squares(side)), 1 - 2 * (cutoff / side) ** 2
            yield 1 / len(sides), in_blocks(blocks, stated, fresh, "between distant places", IN_REGIONS)

    def nested_blocks(self, places: Array, periods: Array, side: float) -> Iterator[tuple[Array, None]]:
        """Each period's rows in squares of this side, and then in blocks twice as large, until there are about four."""
        column, row = (np.minimum(km / side, 1e6).astype(np.int64)[places] for km in (self._east, self._north))
        while (width := int(column.max()) + 1) * (height := int(row.max()) + 1) > FEWEST_BLOCKS:
            blocks = encode((periods * np.int64(width) + column) * height + row)
            yield blocks.codes, None
            rest, row = np.divmod(blocks.labels.to_numpy(), height)
            periods, column = np.divmod(rest, width)
            column, row = (column // 2, row) if width > height else (column, row // 2)
