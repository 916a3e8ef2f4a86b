"""Sums over the units' changes y_t - y_b, in the cells of cohort and period of the group-time estimator.

In a cell, a unit is of the cohort, or is compared with it, or takes no part. Its weight w is that in the base period b,
if it is seen in t too. Its x is a one and its controls, in the earlier of t and b. Its row of Z, which multiplies its
change, is (w, 0) in the cohort, and (0, wx) for a comparison unit.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy

from panelwise.adoption.adoption_panel import AdoptionPanel
from panelwise.estimate.products import cross_product
from panelwise.runtime.jit import Array, Codes, CodeTable, Matrix, OutMatrix, OutVector, Vector, kernel
from panelwise.runtime.threads import add_up, chunks, each, row_lanes

COMPARED, IN_COHORT, NO_PART = 0, 1, -1


class CellMoments(NamedTuple):
    """Each array is (clusters ×) cells × something."""

    grams: Array
    """Σ wxx' over the comparison units."""
    compared_changes: Array
    """Σ wx(y_t - y_b) over those, by outcome."""
    cohort_x: Array
    """r = Σ wx over the cohort. The first is its mass."""
    cohort_changes: Array
    """Σ w(y_t - y_b) over the cohort, by outcome."""

    @property
    def outcome_sums(self) -> Array:
        """Z'y, as (clusters ×) cells × their columns × outcomes."""
        return np.concatenate([self.cohort_changes[..., None, :], self.compared_changes], axis=-2)


@kernel
def _add_moments(
    weights: Matrix,
    means: Matrix,
    cohorts: Codes,
    roles: CodeTable,
    ends: CodeTable,
    groups: Codes,
    n_x: int,
    out: OutMatrix,
) -> None:
    """`out` has a row for each group and cell: wx(x, Δy)' of the comparison units, and then w(x, Δy) of the cohort."""
    width, n_cells = np.uint64(means.shape[1]), np.uint64(roles.shape[1])
    for unit in range(np.uint64(len(weights))):
        first, cohort = unit * np.uint64(weights.shape[1]), np.uint32(cohorts[unit])
        for cell in range(n_cells):
            t, b, role = np.uint64(ends[0, cell]), np.uint64(ends[1, cell]), roles[cohort, cell]
            if role == NO_PART or weights[unit, t] == 0:
                continue
            row, earlier = np.uint64(groups[unit]) * n_cells + cell, first + min(t, b)
            for i in range(np.uint64(n_x if role == COMPARED else 1)):
                factor = weights[unit, b] * means[earlier, i]
                start = width * (i if role == COMPARED else np.uint64(n_x))
                for j in range(np.uint64(n_x)):
                    out[row, start + j] += factor * means[earlier, j]
                for j in range(np.uint64(n_x), width):
                    out[row, start + j] += factor * (means[first + t, j] - means[first + b, j])


@kernel
def _add_gram_products(
    weights: Matrix,
    means: Matrix,
    cohorts: Codes,
    roles: CodeTable,
    ends: CodeTable,
    groups: Codes,
    cells: Codes,
    phi: Matrix,
    by_period: OutVector,
    out: OutMatrix,
) -> None:
    """Z'Zφ by group. Zφ is gathered on the unit's periods, divided by their weights, and handed back to the cells."""
    one, width = np.uint64(1), np.uint64(phi.shape[1] // len(cells))
    for unit in range(np.uint64(len(weights))):
        first, cohort, group = unit * np.uint64(weights.shape[1]), np.uint32(cohorts[unit]), np.uint32(groups[unit])
        by_period[:] = 0
        for is_return in (False, True):
            for at in range(np.uint64(len(cells))):
                cell = np.uint32(cells[at])
                t, b, role = np.uint64(ends[0, cell]), np.uint64(ends[1, cell]), roles[cohort, cell]
                if role == NO_PART or weights[unit, t] == 0 or weights[unit, b] == 0:
                    continue
                start, count = (at * width + one, width - one) if role == COMPARED else (at * width, one)
                w, earlier = weights[unit, b], first + min(t, b)
                if is_return:
                    change = w * by_period[t] / weights[unit, t] - by_period[b]
                    for i in range(count):
                        out[group, start + i] += change * means[earlier, i]
                else:
                    along = 0.0
                    for i in range(count):
                        along += phi[group, start + i] * means[earlier, i]
                    by_period[t] += w * along
                    by_period[b] -= w * along


@kernel
def _fill_period(
    weights: Matrix,
    means: Matrix,
    cohorts: Codes,
    roles: CodeTable,
    ends: CodeTable,
    noise: Vector,
    cells: Codes,
    period: int,
    out: OutMatrix,
) -> None:
    """By unit, what these cells' columns of Z put on one period's error, times that error's standard deviation."""
    one, width = np.uint64(1), np.uint64(out.shape[1] // len(cells))
    for unit in range(np.uint64(len(weights))):
        if weights[unit, period] == 0:
            continue
        first, cohort = unit * np.uint64(weights.shape[1]), np.uint32(cohorts[unit])
        spread = np.sqrt(noise[unit] / weights[unit, period])
        for at in range(np.uint64(len(cells))):
            cell = np.uint32(cells[at])
            t, b, role = np.uint64(ends[0, cell]), np.uint64(ends[1, cell]), roles[cohort, cell]
            if role == NO_PART or weights[unit, t] == 0:
                continue
            start, count = (at * width + one, width - one) if role == COMPARED else (at * width, one)
            factor = weights[unit, b] * (spread if ends[0, cell] == period else -spread)
            for i in range(count):
                out[unit, start + i] = factor * means[first + min(t, b), i]


class UnitChanges:
    def __init__(self, panel: AdoptionPanel, roles: Array, ends: Array) -> None:
        """`roles` is cohorts × cells. `ends` has a row of each cell's period t, and one of its base b."""
        self._panel = panel
        self.roles = np.ascontiguousarray(roles, np.int32)
        self.ends = np.ascontiguousarray(ends, np.int32)
        self._weights, self._means = panel.by_unit_and_period
        self.n_x = 1 + panel.controls.shape[1]

    def of_cells(self, kept: Array) -> "UnitChanges":
        return UnitChanges(self._panel, self.roles[:, kept], self.ends[:, kept])

    def _of_units(self, span: slice) -> tuple[Array, Array, Array, Array, Array]:
        """What every kernel takes first."""
        means = self._means[span].reshape(-1, self._means.shape[2])
        return self._weights[span], means, self._panel.cohort_of_unit[span], self.roles, self.ends

    def _of_clusters(self, run: slice) -> tuple[slice, Array]:
        """Their units, and each one's place in the run."""
        span = slice(*np.searchsorted(self._panel.cluster, np.array([run.start, run.stop], np.int32)))
        return span, self._panel.cluster[span] - np.int32(run.start)

    def _lanes(self) -> list[slice]:
        return row_lanes(len(self._weights), 0, self.roles.shape[1])

    def _moments(self, span: slice, groups: Array, count: int) -> Array:
        n_cells, width = self.roles.shape[1], self._means.shape[2]
        out = np.zeros((count * n_cells, (self.n_x + 1) * width))
        _add_moments(*self._of_units(span), groups, self.n_x, out)
        return out.reshape(count, n_cells, self.n_x + 1, width)

    def _named(self, sums: Array) -> CellMoments:
        compared, cohort, n_x = sums[..., :-1, :], sums[..., -1, :], self.n_x
        return CellMoments(compared[..., :n_x], compared[..., n_x:], cohort[..., :n_x], cohort[..., n_x:])

    def totals(self) -> CellMoments:
        def of_lane(lane: slice) -> Array:
            return self._moments(lane, np.zeros(lane.stop - lane.start, np.int32), 1)[0]

        return self._named(add_up(each(of_lane, self._lanes())))

    def by_cluster(self, run: slice) -> CellMoments:
        return self._named(self._moments(*self._of_clusters(run), run.stop - run.start))

    def times_gram(self, run: slice, cells: Array, phi: Array) -> Array:
        """K_gφ_g, for φ as combinations × clusters × columns. `cells` has each combination's."""
        span, groups = self._of_clusters(run)
        units, out, by_period = self._of_units(span), np.zeros(phi.shape), np.empty(self._weights.shape[1])
        for at, own in enumerate(cells.astype(np.int32)):
            _add_gram_products(*units, groups, own, np.ascontiguousarray(phi[at]), by_period, out[at])
        return out

    def gram(self, cells: Array, is_real: Array, noise: Array) -> Any:
        """Σ noise_g K_g as a sparse matrix, with a block for each combination. No cell may be in two of them.

        Two cells are correlated only through a period that they share, so the matrix is a sum over the periods.
        """
        width, of_units = self.n_x + 1, noise[self._panel.cluster]
        places = np.flatnonzero(is_real)
        cells, combination = cells.ravel()[places].astype(np.int32), places // cells.shape[1]

        def of_period(period: int) -> tuple[Array, Array, Array]:
            own = np.flatnonzero((self.ends[:, cells] == period).any(axis=0))

            def of_chunk(span: slice) -> Array:
                columns = np.zeros((span.stop - span.start, len(own) * width))
                _fill_period(*self._of_units(span), of_units[span], cells[own], period, columns)
                return cross_product(columns)

            block = add_up(map(of_chunk, chunks(slice(0, len(of_units)), len(own) * width)))
            columns = (places[own, None] * width + np.arange(width)).ravel()
            owner = np.repeat(combination[own], width)
            left, right = np.nonzero((owner[:, None] == owner) & (block != 0))
            return block[left, right], columns[left], columns[right]

        parts = each(of_period, np.unique(self.ends[:, cells]).tolist(), self._weights.size)
        values, *position = map(np.concatenate, zip(*parts, strict=True))
        return scipy.sparse.csr_array((values, tuple(position)), (is_real.size * width,) * 2)

    def rows_used(self) -> Array:
        """Units × periods: whether the unit takes part in some cell that has the period."""
        seen = self._weights > 0
        used, (periods, bases) = np.zeros(seen.shape, bool), self.ends
        for cohort, takes_part in enumerate(self.roles != NO_PART):
            pairs, units = np.zeros((seen.shape[1],) * 2, np.float32), self._panel.cohort_of_unit == cohort
            pairs[periods[takes_part], bases[takes_part]] = 1
            used[units] = seen[units] @ (pairs + pairs.T) > 0
        return used & seen
