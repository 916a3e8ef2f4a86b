"""The regression on the untreated rows, from which the treated rows' outcomes are imputed.

The largest fixed effect that is nested in the clusters, with its slopes, is partialled out level by level. All else is
a column of X, and U = X̃·basis is orthonormal on the untreated rows.
"""

import copy
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from panelwise.absorb.dense import Spectrum, inverse_root
from panelwise.adoption.adoption_panel import AdoptionPanel
from panelwise.adoption.entries import Entries, add_times, dense_products, products
from panelwise.adoption.estimator import ROUNDING
from panelwise.design.group_values import by_group
from panelwise.errors import TooLargeError
from panelwise.runtime.jit import Array
from panelwise.runtime.seeds import generator

_MOST_COLUMNS = 2_000
_MOST_WORK = 2e11
_MOST_CELLS = 3e8


def _split_effects(panel: AdoptionPanel) -> tuple[Entries, Array, list[Entries]]:
    """The largest nested fixed effect, with its levels in the order of their clusters; those; and the others."""
    units, periods = Entries(panel.unit, len(panel.first)), Entries(panel.period, len(panel.steps))
    if not panel.fixed_effects:
        return units, panel.cluster, [periods]

    def refines(fine: Entries, coarse: Entries) -> bool:
        assert fine.codes is not None and coarse.codes is not None
        return fine.levels >= coarse.levels and by_group(coarse.codes, fine.codes) is not None

    constants = [units, periods, *(effect for effect in panel.fixed_effects if effect.values is None)]
    clusters, kept = Entries(panel.row_cluster, panel.n_clusters), list[Entries]()
    for effect in sorted(constants, key=lambda effect: -effect.levels):
        kept += [] if any(refines(finer, effect) for finer in kept) else [effect]
    largest_fe = next((effect for effect in kept if refines(effect, clusters)), units)
    slopes = [effect for effect in panel.fixed_effects if effect.values is not None]
    own = [slope for slope in slopes if refines(slope, largest_fe) and refines(largest_fe, slope)]
    others = [effect for effect in (*kept, *slopes) if not any(effect is one for one in (largest_fe, *own))]
    assert largest_fe.codes is not None
    codes = np.unique(largest_fe.codes, return_inverse=True)[1]
    cluster_index = by_group(panel.row_cluster, codes)
    assert cluster_index is not None
    order = np.argsort(cluster_index, kind="stable")
    values = np.hstack([np.ones((len(codes), 1)), *(slope.values for slope in own)]) if own else None  # type: ignore[list-item]
    return Entries(np.argsort(order).astype(np.int32)[codes], len(order), values), cluster_index[order], others


def _roots(grams: Array) -> tuple[Array, Array]:
    """For each level's small cross-product G: R with RR' = G⁺, and a vector that G takes to zero."""
    if grams.shape[1] == 1:
        return 1 / np.sqrt(np.where(grams > 0, grams, np.inf)), 1.0 * (grams == 0)
    spectrum = Spectrum.scaled(grams, grams.diagonal(0, 1, 2))
    return spectrum.inverse_root, spectrum.null_vectors @ generator(0, 6).uniform(1, 2, (grams.shape[1], 1))


class UntreatedFit:
    def __init__(self, panel: AdoptionPanel, anticipation: int) -> None:
        self.panel, self.is_untreated = panel, (panel.event_times < -anticipation).ravel().take(panel.cell)
        self.weights = panel.weights * self.is_untreated
        self.largest_fe, self.cluster_index, self.columns = _split_effects(panel)
        self._check_size(sum(one.width for one in self.columns) + panel.controls.shape[1])
        self._own = Entries(None, 1, self.largest_fe.values)
        self.roots, self._level_nulls = _roots(self._by_level([self._own]))
        scale = list(map(self._squares, self.columns))
        if panel.controls.size:
            self.columns.append(Entries(None, 1, self._within(panel.controls)))
            scale.append(np.einsum("i,ij,ij->j", self.weights, panel.controls, panel.controls) / 1e3 + 1e-300)
        self._scale = np.concatenate(scale)
        self.level_tables = self.roots.mT @ self._by_level(self.columns)
        """Levels × largest fixed effect's columns × columns of X, in orthonormal coordinates."""
        self._gram = self._cross(self.columns, self.level_tables)
        self.basis = inverse_root(self._gram.copy(), self._scale)
        self.rank = self.basis.shape[1]
        self.residuals = self._within(panel.outcomes)
        """The outcome less its prediction, in every row."""
        sums = products(self.columns, [Entries(None, 1, self.residuals)], self.weights)[0]
        self._add_partialled(-self.basis @ (self.basis.T @ sums), self.residuals)
        self.loadings = np.zeros((self.rank, panel.outcomes.shape[1]))
        """U' times the residuals."""
        self.leads: list[int] = []
        """Those that are identified, given the earlier ones."""

    def with_leads(self, leads: Entries) -> "UntreatedFit":
        """The `leads` are further dummies. They extend the basis, and take no part in the imputation."""
        other, width, tables = copy.copy(self), len(self._gram), self.roots.mT @ self._by_level([leads])
        other.columns = [*self.columns, leads]
        other.level_tables = np.concatenate([self.level_tables, tables], axis=2)
        border = other._cross([leads], tables)
        other._gram = np.block([[self._gram, border[:, :width].T], [border]])
        other.basis = np.pad(self.basis, ((0, leads.width), (0, 0)))
        other.leads = [lead for lead in range(leads.width) if other._extend_basis(width + lead)]
        other.loadings = other.basis[width:].T @ products([leads], [Entries(None, 1, self.residuals)], self.weights)[0]
        return other

    @property
    def lead_directions(self) -> Array:
        """The leads' coefficients, in the coordinates of U."""
        return self.basis[[len(self._scale) + lead for lead in self.leads]]

    def _check_size(self, width: int) -> None:
        work, cells = self.panel.n_clusters * width**3, self.largest_fe.width * width
        if width > _MOST_COLUMNS or work > _MOST_WORK or cells > _MOST_CELLS:
            raise TooLargeError(
                f"Imputation leaves out each of {self.panel.n_clusters:,} clusters, and the periods, controls and "
                f"further fixed effects have {width:,} columns. That is too large: use fewer fixed effects, or "
                f"coarser ones."
            )

    def _squares(self, columns: Entries) -> Array:
        table = products([columns], [Entries(None, 1, columns.values)], self.weights)[0]
        return table.reshape(columns.levels, columns.depth, -1).diagonal(0, 1, 2).ravel()

    def _by_level(self, columns: Sequence[Entries]) -> Array:
        return products([self._own], columns, self.weights, self.largest_fe.codes, self.largest_fe.levels)

    def _cross(self, columns: Sequence[Entries], tables: Array) -> Array:
        """These columns times X, once the largest fixed effect is out of both. `tables` are their own level tables."""
        on_largest_fe = np.tensordot(tables, self.level_tables, ((0, 1), (0, 1)))
        return products(columns, self.columns, self.weights)[0] - on_largest_fe

    def _within(self, values: Array) -> Array:
        """Less what the largest fixed effect explains."""
        sums, within = self._by_level([Entries(None, 1, values)]), values.copy()
        add_times([self.largest_fe], -(self.roots @ (self.roots.mT @ sums)), within)
        return within

    def _extend_basis(self, column: int) -> bool:
        vector = np.eye(len(self._gram))[column] - self.basis @ (self.basis.T @ self._gram[column])
        if (length := vector @ self._gram @ vector) <= ROUNDING * max(
            self._gram[column, column], ROUNDING * self.weights.sum()
        ):
            return False
        self.basis = np.column_stack([self.basis, vector / np.sqrt(length)])
        return True

    def _add_partialled(self, coefficients: Array, out: Array) -> None:
        """out += X̃ times these, in every row."""
        add_times(self.columns, coefficients, out)
        add_times([self.largest_fe], -(self.roots @ (self.level_tables @ coefficients)), out)

    def _drift(self, change: Array) -> Array:
        """By row, how far the prediction moves with this change of the estimates."""
        self._add_partialled(change, drift := np.zeros((len(self.weights), 1)))
        return drift

    @cached_property
    def is_predicted(self) -> Array:
        """Not where the prediction moves with a change of the estimates that moves no untreated row's."""
        typical = np.sqrt(self._scale / self.weights.sum())
        probe = (generator(0, 7).uniform(1, 2, len(typical)) / np.where(typical > 1e-100, typical, 1))[:, None]
        drift = self._drift(probe - self.basis @ (self.basis.T @ (self._gram @ probe)))
        if self._level_nulls.any():
            add_times([self.largest_fe], self._level_nulls, drift)
        return np.abs(drift, out=drift)[:, 0] <= 1e-4

    def rests_on(self, unidentified: Array) -> Array:
        """The rows whose prediction needs the columns of U on which `unidentified` projects."""
        change = self.basis @ unidentified @ generator(0, 7).uniform(1, 2, (self.rank, 1))
        return np.abs(self._drift(change)[:, 0]) > 1e-6 / np.sqrt(self.weights.sum())


class ClusterRun:
    """Sums by cluster, for a run of clusters whose rows lie together."""

    def __init__(self, fit: UntreatedFit, run: slice) -> None:
        self._fit, self.count = fit, run.stop - run.start
        row_cluster, is_all = fit.panel.row_cluster, self.count == fit.panel.n_clusters
        ends = np.array([run.start, run.stop], np.int32)
        self.rows = slice(None) if is_all else slice(*np.searchsorted(row_cluster, ends))
        self._levels = slice(*np.searchsorted(fit.cluster_index, ends))
        self._groups = row_cluster if is_all else row_cluster[self.rows] - np.int32(run.start)
        self.cluster_index = np.repeat(fit.cluster_index[self._levels] - np.int32(run.start), fit.largest_fe.depth)
        """Of each of the largest fixed effect's orthonormal columns."""
        self._columns = [one.of_rows(self.rows) for one in fit.columns]
        self.tables = fit.level_tables[self._levels].reshape(len(self.cluster_index), -1)

    def sums(self, left: Entries, right: Entries, weights: Array) -> Array:
        left, right = left.of_rows(self.rows), right.of_rows(self.rows)
        return products([left], [right], weights[self.rows], self._groups, self.count)

    def on_largest_fe(self, columns: Entries, weights: Array) -> Array:
        """The largest fixed effect's orthonormal columns × these columns."""
        largest_fe = self._fit.largest_fe.of_rows(self.rows)
        codes, levels = largest_fe.codes - np.int32(self._levels.start), self._levels.stop - self._levels.start  # type: ignore[operator]
        sums = products(
            [Entries(None, 1, largest_fe.values)], [columns.of_rows(self.rows)], weights[self.rows], codes, levels
        )
        return (self._fit.roots[self._levels].mT @ sums).reshape(len(self.cluster_index), -1)

    def on_basis(self, columns: Entries, weights: Array, on_largest_fe: Array | None) -> Array:
        """Clusters × these columns × columns of U. `on_largest_fe` is None for columns that are already partialled."""
        sums = products([columns.of_rows(self.rows)], self._columns, weights[self.rows], self._groups, self.count)
        if on_largest_fe is not None:
            sums -= dense_products(on_largest_fe, self.tables, self.cluster_index, self.count)
        return np.tensordot(sums, self._fit.basis, 1)

    def raw_grams(self) -> Array:
        """X̃_g'X̃_g over the untreated rows."""
        grams = products(self._columns, self._columns, self._fit.weights[self.rows], self._groups, self.count)
        grams -= dense_products(self.tables, self.tables, self.cluster_index, self.count)
        return grams

    @cached_property
    def grams(self) -> Array:
        """U_g'U_g."""
        return self._fit.basis.T @ np.tensordot(self.raw_grams(), self._fit.basis, 1)
