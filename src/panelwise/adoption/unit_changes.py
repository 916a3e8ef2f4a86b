"""Sums over the units' changes y_t - y_b, in the cells of cohort and period of the group-time estimator.

In a cell, a unit is of the cohort, or is compared with it, or takes no part. Its weight w is that in the base period b,
if it is seen in t too. Its x is a one and its controls, in the earlier of t and b. Its row of Z, which multiplies its
change, is (w, 0) in the cohort, and (0, wf) for a comparison unit. Under regression adjustment f = x. With a propensity
score p, f = (x, ox), where o = p/(1 - p) are the odds, or zero if the unit is trimmed.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy

from panelwise.adoption.adoption_panel import AdoptionPanel
from panelwise.estimate.products import cross_product
from panelwise.runtime.jit import (
    Array,
    Codes,
    Matrix,
    OutCodes,
    OutCodeTable,
    OutMatrix,
    OutVector,
    Vector,
    kernel,
)
from panelwise.runtime.strips import inline
from panelwise.runtime.threads import add_up, chunks, each, row_lanes

COMPARED, IN_COHORT, NO_PART = 0, 1, -1
TRIMMED_ODDS = 199.0
"""Those of p = 0.995, from which R's DRDID gives a comparison unit no weight."""


class CellMoments(NamedTuple):
    """Each array is (clusters ×) cells × something."""

    grams: Array
    """Σ wfx' over the comparison units."""
    compared_changes: Array
    """Σ wf(y_t - y_b) over those, by outcome."""
    cohort_x: Array
    """r = Σ wx over the cohort. The first is its mass."""
    cohort_changes: Array
    """Σ w(y_t - y_b) over the cohort, by outcome."""
    information: Array
    """The logit's Σ wp(1 - p)xx', over both; empty without one."""
    gradient: Array
    """Its Σ w(D - p)x."""

    @property
    def outcome_sums(self) -> Array:
        """Z'y, as (clusters ×) cells × their columns × outcomes."""
        return np.concatenate([self.cohort_changes[..., None, :], self.compared_changes], axis=-2)


class _Units(NamedTuple):
    """What every kernel takes first. None writes to them, but Numba matches a named tuple's arrays exactly."""

    weights: OutMatrix
    means: OutMatrix
    cohorts: OutCodes
    roles: OutCodeTable
    ends: OutCodeTable
    logits: OutMatrix
    """Cells × coefficients. It has no rows under regression adjustment."""


@inline
def _odds(means: Matrix, row: Any, logits: Matrix, cell: Any) -> float:
    index = 0.0
    for j in range(np.uint64(logits.shape[1])):
        index += means[row, j] * logits[cell, j]
    return float(np.exp(min(index, 700.0)))


@inline
def _fill_features(units: _Units, row: Any, cell: Any, role: int, features: OutVector) -> Any:
    """The unit's part of its row of Z, over w. Returns its length."""
    n_x, has_logit = np.uint64(units.logits.shape[1]), len(units.logits) > 0
    features[0] = 1.0
    if role == IN_COHORT:
        return np.uint64(1)
    for i in range(np.uint64(1), n_x):
        features[i] = units.means[row, i]
    if not has_logit:
        return n_x
    odds = _odds(units.means, row, units.logits, cell)
    for i in range(n_x):
        features[n_x + i] = features[i] * odds * (odds < TRIMMED_ODDS)
    return n_x + n_x


@kernel
def _add_moments(units: _Units, groups: Codes, features: OutVector, out: OutMatrix) -> None:
    """`out` has a row by group and cell: the cohort's w(x, Δy), the others' wf(x, Δy)', and the logit's sums."""
    weights, means, cohorts, roles, ends, logits = units
    width, n_cells, n_x = np.uint64(means.shape[1]), np.uint64(roles.shape[1]), np.uint64(logits.shape[1])
    for unit in range(np.uint64(len(weights))):
        first, cohort = unit * np.uint64(weights.shape[1]), np.uint32(cohorts[unit])
        for cell in range(n_cells):
            t, b, role = np.uint64(ends[0, cell]), np.uint64(ends[1, cell]), roles[cohort, cell]
            if role == NO_PART or weights[unit, t] == 0:
                continue
            row, earlier = np.uint64(groups[unit]) * n_cells + cell, first + min(t, b)
            if width == 2:  # Without controls, loops of one step would take most of the time.
                start = np.uint64(2 * (role == COMPARED))
                out[row, start] += weights[unit, b]
                out[row, start + np.uint64(1)] += weights[unit, b] * (means[first + t, 1] - means[first + b, 1])
                continue
            for i in range(_fill_features(units, earlier, cell, role, features)):
                factor, start = weights[unit, b] * features[i], width * (i + np.uint64(role == COMPARED))
                for j in range(n_x):
                    out[row, start + j] += factor * means[earlier, j]
                for j in range(n_x, width):
                    out[row, start + j] += factor * (means[first + t, j] - means[first + b, j])
            if len(logits):
                not_p = 1 / (1 + _odds(means, earlier, logits, cell))
                for i in range(n_x):
                    factor, start = weights[unit, b] * means[earlier, i], width * (np.uint64(1) + n_x + n_x + i)
                    for j in range(n_x):
                        out[row, start + j] += factor * not_p * (1 - not_p) * means[earlier, j]
                    out[row, start + n_x] += factor * (not_p - (role == COMPARED))


@kernel
def _add_gram_products(
    units: _Units, groups: Codes, cells: Codes, phi: Matrix, features: OutVector, by_period: OutVector, out: OutMatrix
) -> None:
    """Z'Zφ by group. Zφ is gathered on the unit's periods, divided by their weights, and handed back to the cells."""
    weights, _, cohorts, roles, ends, _ = units
    width = np.uint64(phi.shape[1] // len(cells))
    for unit in range(np.uint64(len(weights))):
        first, cohort, group = unit * np.uint64(weights.shape[1]), np.uint32(cohorts[unit]), np.uint32(groups[unit])
        by_period[:] = 0
        for is_return in (False, True):
            for at in range(np.uint64(len(cells))):
                cell = np.uint32(cells[at])
                t, b, role = np.uint64(ends[0, cell]), np.uint64(ends[1, cell]), roles[cohort, cell]
                if role == NO_PART or weights[unit, t] == 0 or weights[unit, b] == 0:
                    continue
                w, start = weights[unit, b], at * width + np.uint64(role == COMPARED)
                count = np.uint64(1) if width == 2 else _fill_features(units, first + min(t, b), cell, role, features)
                if is_return:
                    change = w * by_period[t] / weights[unit, t] - by_period[b]
                    out[group, start] += change
                    for i in range(np.uint64(1), count):
                        out[group, start + i] += change * features[i]
                else:
                    along = phi[group, start]
                    for i in range(np.uint64(1), count):
                        along += phi[group, start + i] * features[i]
                    by_period[t] += w * along
                    by_period[b] -= w * along


@kernel
def _fill_period(units: _Units, noise: Vector, cells: Codes, period: int, features: OutVector, out: OutMatrix) -> None:
    """By unit, what these cells' columns of Z put on one period's error, times that error's standard deviation."""
    weights, _, cohorts, roles, ends, _ = units
    width = np.uint64(out.shape[1] // len(cells))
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
            factor, start = (
                weights[unit, b] * (spread if ends[0, cell] == period else -spread),
                at * width + np.uint64(role == COMPARED),
            )
            out[unit, start] = factor
            if width > 2:
                for i in range(np.uint64(1), _fill_features(units, first + min(t, b), cell, role, features)):
                    out[unit, start + i] = factor * features[i]


class CellRows(NamedTuple):
    """Cells × units × something."""

    x: Array
    weights: Array
    """Zero for a unit that takes no part."""
    in_cohort: Array
    changes: Array


class UnitChanges:
    def __init__(self, panel: AdoptionPanel, roles: Array, ends: Array, logits: Array | None = None) -> None:
        """`roles` is cohorts × cells. `ends` has a row of each cell's period t, and one of its base b."""
        self._panel, self.logits = panel, logits
        self.roles = np.ascontiguousarray(roles, np.int32)
        self.ends = np.ascontiguousarray(ends, np.int32)
        self._weights, self._means = panel.by_unit_and_period
        self.n_x = 1 + panel.controls.shape[1]
        self.n_features = self.n_x * (1 if logits is None else 2)

    def of_cells(self, kept: Array) -> "UnitChanges":
        return UnitChanges(
            self._panel, self.roles[:, kept], self.ends[:, kept], None if self.logits is None else self.logits[kept]
        )

    def with_logits(self, logits: Array) -> "UnitChanges":
        return UnitChanges(self._panel, self.roles, self.ends, logits)

    def rows(self, cells: Array | slice, units: slice = slice(None)) -> CellRows:
        (t, b), roles = self.ends[:, cells], self.roles[:, cells][self._panel.cohort_of_unit[units]].T
        weights, means = self._weights[units].T, self._means[units].swapaxes(0, 1)
        changes = means[t, :, self.n_x :] - means[b, :, self.n_x :]
        takes_part = (roles != NO_PART) & (weights[t] > 0)
        return CellRows(means[np.minimum(t, b), :, : self.n_x], weights[b] * takes_part, roles == IN_COHORT, changes)

    def _of_units(self, span: slice) -> _Units:
        means, logits = (
            self._means[span].reshape(-1, self._means.shape[2]),
            np.empty((0, self.n_x)) if self.logits is None else self.logits,
        )
        return _Units(self._weights[span], means, self._panel.cohort_of_unit[span], self.roles, self.ends, logits)

    @property
    def _room(self) -> Array:
        """For a unit's features."""
        return np.empty(2 * self.n_x)

    def _of_clusters(self, run: slice) -> tuple[slice, Array]:
        """Their units, and each one's place in the run."""
        span = slice(*np.searchsorted(self._panel.cluster, np.array([run.start, run.stop], np.int32)))
        return span, self._panel.cluster[span] - np.int32(run.start)

    def _lanes(self) -> list[slice]:
        return row_lanes(len(self._weights), 0, self.roles.shape[1])

    def _moments(self, span: slice, groups: Array, count: int) -> Array:
        n_cells, width = self.roles.shape[1], self._means.shape[2]
        height = 1 + self.n_features + (0 if self.logits is None else self.n_x)
        out = np.zeros((count * n_cells, height * width))
        _add_moments(self._of_units(span), groups, self._room, out)
        return out.reshape(count, n_cells, height, width)

    def _named(self, sums: Array) -> CellMoments:
        n_x, cohort = self.n_x, sums[..., 0, :]
        compared, logit = sums[..., 1 : 1 + self.n_features, :], sums[..., 1 + self.n_features :, :]
        return CellMoments(
            compared[..., :n_x],
            compared[..., n_x:],
            cohort[..., :n_x],
            cohort[..., n_x:],
            logit[..., :n_x],
            logit[..., n_x],
        )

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
            _add_gram_products(units, groups, own, np.ascontiguousarray(phi[at]), self._room, by_period, out[at])
        return out

    def gram(self, cells: Array, is_real: Array, noise: Array) -> Any:
        """Σ noise_g K_g as a sparse matrix, with a block for each combination. No cell may be in two of them.

        Two cells are correlated only through a period that they share, so the matrix is a sum over the periods.
        """
        width, of_units = self.n_features + 1, noise[self._panel.cluster]
        places = np.flatnonzero(is_real)
        cells, combination = cells.ravel()[places].astype(np.int32), places // cells.shape[1]

        def of_period(period: int) -> tuple[Array, Array, Array]:
            own = np.flatnonzero((self.ends[:, cells] == period).any(axis=0))

            def of_chunk(span: slice) -> Array:
                columns = np.zeros((span.stop - span.start, len(own) * width))
                _fill_period(self._of_units(span), of_units[span], cells[own], period, self._room, columns)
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
