"""The checks of disturbances that depend on distance. Places are grouped in squares of a map, which costs no search."""

from collections.abc import Iterator

import numpy as np
import scipy

from panelwise.absorb.sums import group_sums
from panelwise.advice import Advice, vcov
from panelwise.design.factors import encode
from panelwise.estimate.products import column_squares
from panelwise.inference.safeguards.dependence import BiasAndDof, DiagnosticTest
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

    def _nested_blocks(self) -> Iterator[Array]:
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
        codes = next(self._nested_blocks())
        concentration = column_squares(group_sums(partial_leverage, codes, int(codes.max()) + 1))
        return BiasAndDof.of(concentration, concentration / (2 if self._is_tapered else 1))

    def correlation_test(self, factors: Array) -> DiagnosticTest:
        """From places × (each a, and u). Scores hide a correlation that their two factors each show plainly.

        Clifford, Richardson and Hémon (1989) sort the pairs of places into strata by distance. If stratum k has N_k
        pairs, over which a_i a_j adds up to A_k and u_i u_j to U_k, then Var(Σau) = Σ A_k U_k/N_k. Here stratum k has
        the pairs that first share a block at step k, so each sum is the growth in Σ(block total)² at that step. For
        uncorrelated blocks with the totals t, U_k has the variance 2Σ(Σt²)² - 2Σt⁴, as in the score-variance test.
        """
        counts: Array = np.ones(len(factors))
        totals, parts, noise = factors, [], []
        squares, pairs = column_squares(totals), float(len(totals))
        own = squares[:-1] * squares[-1] / pairs
        for codes in self._nested_blocks():
            t_squared, squares_before, pairs_before = totals[:, -1] ** 2, squares, pairs
            totals, counts = group_sums(totals, codes, int(codes.max()) + 1), np.bincount(codes, counts)
            squares, pairs, within = column_squares(totals), float(counts @ counts), np.bincount(codes, t_squared)
            mean_of_a = (squares - squares_before)[:-1] / max(pairs - pairs_before, 1)
            parts.append(mean_of_a * (squares[-1] - squares_before[-1]))
            noise.append(mean_of_a**2 * 2 * max(within @ within - t_squared @ t_squared, 0))
        if len(parts) < 2:
            return DiagnosticTest(np.ones(len(own)), np.ones(len(own)), "", "")
        # Half of the second stratum's pairs lie across a border, and within the cutoff all the same.
        seen = np.maximum(own + parts[0] + parts[1] / 2, own / 2)
        missed, variances = np.cumsum([parts[1] / 2, *parts[2:]], axis=0), np.cumsum([noise[1] / 4, *noise[2:]], axis=0)
        z = np.fmax.reduce(missed / np.sqrt(variances), axis=0)
        return DiagnosticTest(
            scipy.special.ndtr(-z), 1 + missed.max(axis=0) / seen, "between distant places", IN_REGIONS
        )
