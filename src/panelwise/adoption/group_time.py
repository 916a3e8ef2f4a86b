"""The group-time estimator with regression adjustment (Callaway and Sant'Anna 2021).

An atom is a cell: one cohort in one period t, against its base period b. Z has, for each cell, a column for the
cohort's changes y_t - y_b, and orthonormal columns for the comparison units' constant and controls. With r = Σ w x over
the cohort, in those coordinates, a term has φ = α(1, -r) in each of its cells.
"""

from typing import NamedTuple

import numpy as np

from panelwise.absorb.dense import eigenpairs
from panelwise.adoption.adoption_panel import AdoptionPanel, Aggregation
from panelwise.adoption.entries import Entries, products
from panelwise.adoption.estimator import BATCH_CELLS, ROUNDING, ClusterBatch, ColumnSupport, Estimator, solved_without
from panelwise.errors import TooLargeError
from panelwise.runtime.jit import Array
from panelwise.runtime.seeds import batches
from panelwise.runtime.threads import add_up, stream

_MOST_CELLS = 2e8
_MOST_COLUMNS = 6_000


class _Cells(NamedTuple):
    cohort: Array
    period: Array
    base: Array
    key: Array


class _Units(NamedTuple):
    """A run of clusters. Each array is units × cells, and then columns or outcomes."""

    span: slice
    starts: Array
    treated: Array
    compared: Array
    """The weights of the cohort's units, and of the comparison units."""
    controls: Array
    changes: Array

    def by_cluster(self, values: Array, axis: int = 0) -> Array:
        return values if len(self.starts) == len(self.treated) else np.add.reduceat(values, self.starts, axis)


class GroupTime(Estimator):
    def __init__(
        self, panel: AdoptionPanel, aggregation: Aggregation, anticipation: int, is_analytic: bool, uses_later: bool
    ) -> None:
        self.panel, self._anticipation, self._is_analytic, self._uses_later = (
            panel,
            anticipation,
            is_analytic,
            uses_later,
        )
        n_units, n_periods, k = len(panel.first), len(panel.steps), panel.controls.shape[1]
        if n_units * n_periods * (2 + k) > _MOST_CELLS:
            raise TooLargeError(f"The group-time estimator cannot hold {n_units:,} units by {n_periods:,} periods.")
        values = Entries(None, 1, np.hstack([np.ones((len(panel.unit), 1)), panel.controls, panel.outcomes]))
        sums = products([Entries(panel.period, n_periods)], [values], panel.weights, panel.unit, n_units)
        self._weights = sums[..., 0].copy()
        self._variances = 1 / np.where(self._weights > 0, self._weights, np.inf)
        self._controls, self._outcomes = (
            sums[..., part] * self._variances[..., None] for part in (slice(1 + k), slice(1 + k, None))
        )
        self._cohort_of_unit = np.searchsorted(panel.cohorts, panel.first)
        keys, bases = aggregation.keys(panel), np.searchsorted(panel.steps, panel.cohorts - anticipation) - 1
        is_cell = np.isfinite(keys) & (bases[:, None] >= 0) & (np.arange(n_periods) != bases[:, None])
        cohort, period = np.nonzero(is_cell)
        self._cells = _Cells(panel.cohorts[cohort], period, bases[cohort], keys[is_cell])
        self._roots: Array | None = None
        self._fit_cells()

    def _runs(self, cells_each: int) -> list[slice]:
        units_each = len(self.panel.first) / self.panel.n_clusters
        return batches(self.panel.n_clusters, int(BATCH_CELLS / max(cells_each * units_each, 1)))

    def _units(self, run: slice) -> _Units:
        cells = self._cells
        bounds = np.searchsorted(self.panel.cluster, np.arange(run.start, run.stop + 1, dtype=np.int32))
        span = slice(bounds[0], bounds[-1])

        def at(table: Array, periods: Array) -> Array:
            return table[span].take(periods, axis=1)

        seen = at(self._weights, cells.base) * (self._weights[span] > 0).take(cells.period, axis=1)
        treated, compared = (seen * flags[self._cohort_of_unit[span]] for flags in self._roles())
        controls = at(self._controls, np.minimum(cells.period, cells.base))
        if self._roots is not None and controls.shape[2] == 1:
            controls *= self._roots[:, 0]
        elif self._roots is not None:
            controls = (controls.swapaxes(0, 1) @ self._roots).swapaxes(0, 1)
        changes = at(self._outcomes, cells.period) - at(self._outcomes, cells.base)
        return _Units(span, bounds[:-1] - bounds[0], treated, compared, controls, changes)

    def _roles(self) -> tuple[Array, Array]:
        """Cohorts × cells: whose cell it is, and who it is compared with."""
        cells, first = self._cells, self.panel.cohorts[:, None]
        is_later = first > self.panel.steps[np.maximum(cells.period, cells.base)] + self._anticipation
        return first == cells.cohort, is_later & (first != cells.cohort) & (self._uses_later | np.isinf(first))

    def _fit_cells(self) -> None:
        """Keep the cells whose cohort's mean change the comparison units can predict."""

        def sums(run: slice) -> tuple[Array, ...]:
            units = self._units(run)
            x, y = units.controls.swapaxes(0, 1), units.changes.swapaxes(0, 1)
            compared, treated = (x * units.compared.T[..., None]).mT, units.treated.T[:, None]
            return compared @ x, compared @ y, treated @ x, treated @ y, units.treated.sum(axis=0)

        width = self._controls.shape[2]
        grams, moved, needed, changes, mass = add_up(stream(sums, self._runs(len(self._cells.key) * width)))
        scale = 1 / np.sqrt(np.maximum(grams.diagonal(0, 1, 2), ROUNDING * grams[:, :1, 0]) + 1e-300)[..., None]
        values, vectors = eigenpairs(grams * scale * scale.mT)
        along, is_null = (needed @ (scale * vectors))[:, 0], values < ROUNDING
        kept = (
            (mass > 0)
            & (grams[:, 0, 0] > 0)
            & (np.abs(along * is_null).max(axis=1, initial=0) <= 1e-6 * np.abs(along).max(axis=1, initial=0))
        )
        roots = (scale * vectors / np.sqrt(np.where(is_null, np.inf, values))[:, None])[kept]
        self._cells, self._roots, self.mass = _Cells(*(part[kept] for part in self._cells)), roots, mass[kept]
        self._needed = (needed[kept] @ roots)[:, 0]
        self._outcome_sums = np.concatenate([changes[kept], roots.mT @ moved[kept]], axis=1)
        self.keys, self.term_of_atom = np.unique(self._cells.key, return_inverse=True)

    def rows_used(self) -> Array:
        seen, cells = self._weights > 0, self._cells
        used = np.zeros(seen.shape, bool)
        for cohort, takes_part in enumerate(np.logical_or(*self._roles())):
            pairs, units = np.zeros((seen.shape[1],) * 2, np.float32), self._cohort_of_unit == cohort
            pairs[cells.period[takes_part], cells.base[takes_part]] = 1
            used[units] = seen[units] @ (pairs + pairs.T) > 0
        return used[self.panel.unit, self.panel.period]

    def _weights_of(self, alpha: Array, needed: Array) -> Array:
        return np.concatenate([alpha[..., None], -alpha[..., None] * needed], axis=-1)

    def _flat_sums(self, support: ColumnSupport) -> Array:
        return self._outcome_sums[support.atoms].reshape(len(support.atoms), -1, self._outcomes.shape[2])

    def whole(self, support: ColumnSupport) -> tuple[Array, Array]:
        weights = self._weights_of(self._atom_weights(support), self._needed[support.atoms]).reshape(
            len(support.atoms), -1
        )
        if weights.shape[1] > _MOST_COLUMNS:
            raise TooLargeError(
                f"A term averages {support.atoms.shape[1]:,} cells of cohort and period, too many for the group-time "
                "estimator's jackknife. Use imputation, or longer periods."
            )
        return weights, (weights[:, None] @ self._flat_sums(support))[:, 0]

    def runs(self, support: ColumnSupport) -> list[slice]:
        width = self._controls.shape[2] + 1
        return self._runs(max(support.atoms.size, len(self.mass) * width // 2) * width)

    def _columns(self, units: _Units, support: ColumnSupport) -> Array:
        """Z, as combinations × units × cells × columns. Each entry multiplies that unit's y_t - y_b."""
        shape = len(units.treated), *support.atoms.shape, 1 + units.controls.shape[2]
        columns = np.empty(shape)
        columns[..., 0] = units.treated.take(support.atoms, axis=1)
        columns[..., 1:] = (units.compared[..., None] * units.controls).take(support.atoms, axis=1)
        return columns.swapaxes(0, 1)

    def _signs(self, support: ColumnSupport) -> Array:
        """Combinations × cells × periods."""
        periods = np.eye(len(self.panel.steps))
        return periods[self._cells.period[support.atoms]] - periods[self._cells.base[support.atoms]]

    def block(self, support: ColumnSupport, run: slice) -> ClusterBatch:
        units, atoms, alpha = self._units(run), support.atoms, self._atom_weights(support)
        x, whole = units.controls, self._weights_of(alpha, self._needed[atoms])
        grams = units.by_cluster((units.compared[..., None] * x)[..., None] * x[..., None, :])
        own_needed, own_mass = units.by_cluster(units.treated[..., None] * x), units.by_cluster(units.treated)

        def of_support(by_cell: Array) -> Array:
            return by_cell.take(atoms, axis=1).swapaxes(0, 1)

        everywhere = np.broadcast_to(whole[:, None], (len(whole), len(grams), *whole.shape[1:]))
        if self._is_analytic:
            own_share = of_support((self._by_term(own_mass) / self._by_term(self.mass))[:, self.term_of_atom])
            change, kept = -own_share[..., None] * everywhere, everywhere
            change[..., 1:] -= alpha[:, None, :, None] * of_support(
                own_needed - np.einsum("gcij,cj->gci", grams, self._needed)
            )
            is_lost = np.zeros(kept.shape[:2], bool)
        else:
            solved, is_identified = _without(grams, self._needed - own_needed)
            left_alpha, is_lost = self._atom_weights_without(support, (self.mass - own_mass) * is_identified)
            kept = self._weights_of(left_alpha, of_support(solved))
            change = everywhere - kept
            kept[is_lost] = change[is_lost] = 0
        columns, signs = self._columns(units, support), self._signs(support)
        homes = self.panel.cluster[units.span] - run.start

        def on_changes(weights: Array) -> Array:
            return np.einsum("mjnk,mjnk->mjn", columns, weights[:, homes])

        def times_gram(by_cell: Array) -> Array:
            back = (by_cell @ signs * self._variances[units.span]) @ signs.mT
            return units.by_cluster(columns * back[..., None], axis=1).reshape(*kept.shape[:2], -1)

        flat, own = (*kept.shape[:2], -1), on_changes(kept)
        scores = change.reshape(flat) @ self._flat_sums(support)
        scores += units.by_cluster(np.einsum("mjn,mjno->mjo", own, of_support(units.changes)), axis=1)
        is_treated = ((of_support(own_mass) > 0) & (alpha[:, None] != 0)).any(axis=2)
        of_whole = times_gram(on_changes(everywhere))
        return ClusterBatch(
            change.reshape(flat), kept.reshape(flat), times_gram(own), of_whole, scores, is_lost, is_treated
        )

    def gram(self, support: ColumnSupport, noise: Array) -> Array:
        signs, width = self._signs(support), self._controls.shape[2] + 1
        touched = [(at, period, np.flatnonzero(signs[at, :, period])) for at, period in np.argwhere(signs.any(axis=1))]

        def of_run(run: slice) -> Array:
            units, gram = self._units(run), np.zeros((len(signs), *[signs.shape[1] * width] * 2))
            columns = np.ascontiguousarray(self._columns(units, support).transpose(0, 2, 3, 1))
            spread = np.sqrt(self._variances[units.span].T * noise[self.panel.cluster[units.span]])
            for at, period, cells in touched:
                rows = (columns[at, cells] * spread[period]).reshape(-1, spread.shape[1])
                places, sign = (
                    (cells[:, None] * width + np.arange(width)).ravel(),
                    signs[at, cells, period].repeat(width),
                )
                gram[at, places[:, None], places] += rows @ rows.T * np.outer(sign, sign)
            return gram

        return add_up(stream(of_run, self._runs(max(support.atoms.size, len(self.mass)) * width // 4)))


def _without(grams: Array, needed: Array) -> tuple[Array, Array]:
    """(I - K_g)⁺ r for each cluster and cell, and whether the other clusters identify it."""
    if grams.shape[-1] == 1:
        is_identified = grams[..., 0] < 1 - ROUNDING
        return needed / np.where(is_identified, 1 - grams[..., 0], np.inf), is_identified[..., 0]
    width = needed.shape[-1]
    solved, is_lost = solved_without(grams.reshape(-1, width, width), needed.reshape(-1, 1, width))
    return solved.reshape(needed.shape), ~is_lost.reshape(needed.shape[:-1])
