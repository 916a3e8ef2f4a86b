"""The regression on the untreated rows, from which the treated rows' outcomes are imputed.

The largest fixed effect that is nested in the clusters, with its slopes, is partialled out level by level. Leaving out
a cluster then only removes some of its levels. All else is a column of X, and X̃ is what is left of X. With S = X̃'WX̃
over the untreated rows, `basis` is R with R'SR = I, so that U = X̃R is orthonormal there.
"""

import copy
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from panelwise.absorb.dense import NULL_EIGENVALUE, RANK_TOLERANCE, Spectrum, inverse_root
from panelwise.adoption.adoption_panel import AdoptionPanel
from panelwise.adoption.entries import Entries, add_times, products
from panelwise.design.group_values import by_group
from panelwise.errors import TooLargeError
from panelwise.runtime.jit import Array
from panelwise.runtime.seeds import generator

_MOST_COLUMNS = 12_000
"""S and R are dense, and take about a gigabyte each at this size. State-by-month effects for 20 years have so many."""
_MOST_NUMBERS = 3e8
"""In the table of the nested fixed effect's levels by the columns of X, which is 2.4 GB."""
_NO_DRIFT = 1e-4
"""The probes move a prediction that is not identified by about one, and any other by rounding."""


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
        self.panel, self.is_untreated = panel, (panel.event_times < -anticipation).ravel().take(panel.cohort_period)
        self.anticipation = anticipation
        self.weights = panel.weights * self.is_untreated
        self.largest_fe, self.cluster_index, self.columns = _split_effects(panel)
        self._check_size(sum(one.width for one in self.columns) + panel.controls.shape[1])
        self._own = Entries(None, 1, self.largest_fe.values)
        self.roots, self._level_nulls = _roots(self._by_level([self._own]))
        scale = list(map(self._squares, self.columns))
        if panel.controls.size:
            self.columns.append(Entries(None, 1, self._within(panel.controls)))
            # A control keeps its place if a thousandth as much of it is left as a dummy needs: little may vary within.
            scale.append(self.weights @ panel.controls**2 / 1e3 + 1e-300)
        self._scale = np.concatenate(scale)
        self.level_tables = self.roots.mT @ self._by_level(self.columns)
        """L: levels × their own orthonormal columns × columns of X. Then X̃'WX̃ = X'WX - L'L."""
        self._gram = self._cross(self.columns, self.level_tables)
        self.n_columns = len(self._gram)
        """Of X, without any leads."""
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
        other.columns, other.is_predicted = [*self.columns, leads], self.is_predicted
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

    @property
    def is_control_absorbed(self) -> Array:
        """By the nested fixed effect alone."""
        own = slice(self.n_columns - self.panel.controls.shape[1], self.n_columns)
        return self._gram.diagonal()[own] <= RANK_TOLERANCE * self._scale[own]

    def _check_size(self, width: int) -> None:
        if width > _MOST_COLUMNS or self.largest_fe.width * width > _MOST_NUMBERS:
            raise TooLargeError(
                f"The periods, controls and further fixed effects have {width:,} columns, for "
                f"{self.largest_fe.levels:,} "
                "units. That is too large for imputation: use fewer fixed effects, or coarser ones."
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
        """A step of Gram-Schmidt. False if the earlier columns span this one."""
        vector = np.eye(len(self._gram))[column] - self.basis @ (self.basis.T @ self._gram[column])
        if (length := vector @ self._gram @ vector) <= NULL_EIGENVALUE * max(
            self._gram[column, column], NULL_EIGENVALUE * self.weights.sum()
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
        return np.abs(drift, out=drift)[:, 0] <= _NO_DRIFT

    def rests_on(self, direction: Array) -> Array:
        """The rows whose prediction moves along this direction of U."""
        drift = self._drift(self.basis @ direction[:, None] / np.linalg.norm(direction))[:, 0]
        # An untreated row has U of about 1/√(all weights), and one that does not move has a millionth of that at most.
        return np.abs(drift) > 1e-6 / np.sqrt(self.weights.sum())

    def gram_under(self, noise: Array) -> Array:
        """U'ΩU, where Ω has each cluster's `noise` on its diagonal."""
        tables = self.level_tables * np.sqrt(noise)[self.cluster_index, None, None]
        gram = products(self.columns, self.columns, self.weights * noise[self.panel.row_cluster])[0]
        return self.basis.T @ (gram - np.tensordot(tables, tables, ((0, 1), (0, 1)))) @ self.basis

    def on_largest_fe(self, columns: Entries, weights: Array) -> Array:
        """The sums of these columns on the nested fixed effect's orthonormal columns, which are the rows."""
        sums = products([self._own], [columns], weights, self.largest_fe.codes, self.largest_fe.levels)
        return (self.roots.mT @ sums).reshape(self.largest_fe.width, columns.width)
