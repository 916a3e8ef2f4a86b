"""The imputation estimator of Borusyak, Jaravel and Spiess (2024), which is also Gardner's (2022) two-stage estimator.

Fit the model on the untreated rows. A treated row's effect is y less its prediction, and a term is a weighted mean of
those. In the notation of `estimator`, Z has

- for each cell, a column s: its rows' weights, less what the nested fixed effect carries over to the untreated rows;
- the columns of U, the untreated rows' orthonormal regressors.

With r = Σ w x̃ over a cell, in the coordinates of U, a term has φ = (α, -Σ α r). A lead is a coefficient c'U'y of the
untreated rows' regression, and has φ = (0, c). Without cluster g,

    φ_g = (α_g, -(I - K_g)⁺ Σ α_g (r - r_g)),    or    (0, (I - K_g)⁺c) for a lead.

The authors' analytic score is Σ a ε over the cluster. An untreated row's ε is its residual. A treated row's is its
effect less the mean effect of its cohort and period, weighted by w². For those means each cell has a second column of
Z, with w² in the place of w. So a cell has a *depth* of two columns there, and of one for the jackknife.
"""

from collections.abc import Callable
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from panelwise.absorb.sums import group_sums
from panelwise.adoption.adoption_panel import Aggregation
from panelwise.adoption.cluster_runs import ClusterRun, cluster_runs
from panelwise.adoption.entries import Entries, products
from panelwise.adoption.estimator import ClusterBatch, Combinations, Estimator, GramProduct
from panelwise.adoption.untreated_fit import UntreatedFit
from panelwise.design.factors import Factor
from panelwise.runtime.jit import Array


class _CellSums(NamedTuple):
    """Over each cell's rows: (clusters ×) cells × depth × something."""

    own: Array
    """The cross-product of the cell's columns. Its first entry is the mass."""
    effects: Array
    """Σ w (y - prediction), by outcome."""


class Imputation(Estimator):
    def __init__(
        self, untreated: UntreatedFit, dependent_rows: dict[int, Array] | None, aggregation: Aggregation
    ) -> None:
        """`dependent_rows` are those that cannot be predicted without some cluster; None for the analytic scores."""
        self._fit, self.panel, self._is_analytic = untreated, untreated.panel, dependent_rows is None
        keys = aggregation.keys(self.panel).ravel()
        is_untreated = (self.panel.event_times < -untreated.anticipation).ravel()
        is_lead = is_untreated & np.isfinite(keys) & (aggregation.kind == "event")
        # The nearest lead comes first, so that it is the farthest that is left out for collinearity.
        if len(leads := np.unique(keys[is_lead])[::-1]):
            lead_of_cell = np.where(is_lead, np.searchsorted(-leads, -keys), -1).astype(np.int32)
            self._fit = untreated.with_leads(Entries(lead_of_cell.take(self.panel.cohort_period), len(leads)))
        fit, cell_keys = (
            self._fit,
            self._find_cells(np.where(is_untreated, np.nan, keys), aggregation.subgroups, dependent_rows or {}),
        )
        self.keys = np.unique([*leads[fit.leads], *cell_keys])
        self.term_of_cell = np.searchsorted(self.keys, cell_keys)
        self._lead_directions = np.zeros((len(self.keys), fit.basis.shape[1]))
        """c, by term."""
        self._lead_directions[np.searchsorted(self.keys, leads[fit.leads])] = fit.lead_directions
        self._imputes = np.arange(fit.basis.shape[1]) < fit.rank
        """By column of U. Those that the leads add take no part in the predictions."""

    def _find_cells(self, keys: Array, subgroups: Factor | None, dependent_rows: dict[int, Array]) -> Array:
        """Number the rows by cell, and give each cell's key. `keys` is by cohort and period.

        For the jackknife, a cell is the rows of one term that depend on the same clusters. For the analytic scores, it
        is those of one cohort and period.
        """
        panel = self.panel
        kinds = np.arange(len(keys)) if self._is_analytic else np.unique(keys, return_inverse=True)[1]
        # Zero marks the rows that are in no cell.
        codes: Array = np.where(np.isfinite(keys), kinds + 1, 0).astype(np.int32).take(panel.cohort_period)
        codes *= self._fit.is_predicted
        if subgroups is not None:
            codes = np.unique(
                np.append((codes * np.int64(subgroups.size) + subgroups.codes) * (codes > 0), 0), return_inverse=True
            )[1][:-1]
        for rows in dependent_rows.values():
            codes = np.unique(np.append(2 * codes + (rows & (codes > 0)), 0), return_inverse=True)[1][:-1]
        example_row = np.full(codes.max() + 1, -1, np.int32)
        example_row[codes] = np.arange(len(codes), dtype=np.int32)
        example_row[0] = -1
        cell_of_code = (np.cumsum(example_row >= 0) - 1).astype(np.int32)
        example_row, values = example_row[example_row >= 0], None
        if self._is_analytic:
            values = np.ones((len(codes), 2))
            values[:, 1] = 1 if panel.squared_weights is None else panel.squared_weights / panel.weights
        self._cells = Entries(cell_of_code.take(codes), len(example_row), values)
        self._unidentified_without = {cluster: rows[example_row] for cluster, rows in dependent_rows.items()}
        return keys[panel.cohort_period[example_row]] + (0 if subgroups is None else subgroups.codes[example_row])

    def analytic_factors(self) -> Array:
        """The leads are those of a regression, and the authors' package gives them fixest's CR1 factor."""
        panel, n_clusters, is_untreated = self.panel, self.panel.n_clusters, self._fit.is_untreated
        rows = np.count_nonzero(is_untreated) if panel.copies is None else panel.copies @ is_untreated
        factor = n_clusters / (n_clusters - 1) * (rows - 1) / max(rows - len(self._imputes) - 1, 1)
        return np.where(self._lead_directions.any(axis=1), factor, 1.0)

    def rows_used(self) -> Array:
        return self._fit.is_untreated | self._fit.is_predicted

    def _cell_sums(self, total: Callable[[Entries], Array]) -> _CellSums:
        """`total` gives the weighted sums of the cells' columns times some others, over all rows or by cluster."""
        cells = self._cells

        def by_cell(values: Array | None) -> Array:
            sums = total(Entries(None, 1, values))
            return sums.reshape(*sums.shape[:-2], cells.levels, cells.depth, sums.shape[-1])

        effects = by_cell(self._fit.residuals)
        if self._is_analytic and (excess := self.panel.reweighted_excess) is not None:
            effects[..., 1, :] += by_cell(excess)[..., 1, :]
        return _CellSums(by_cell(cells.values), effects)

    @cached_property
    def _totals(self) -> _CellSums:
        return self._cell_sums(lambda other: products([self._cells], [other], self.panel.weights)[0])

    @cached_property
    def mass(self) -> Array:  # type: ignore[override]
        return self._totals.own[:, 0, 0]

    @cached_property
    def _carried(self) -> Array:
        """What each cell's columns put on the nested fixed effect: its orthonormal columns × (cells × depth)."""
        return self._fit.on_largest_fe(self._cells, self.panel.weights)

    @cached_property
    def _r(self) -> Array:
        """Cells × depth × columns of U."""
        fit, cells = self._fit, self._cells
        sums = products([cells], fit.columns, self.panel.weights)[0]
        sums -= self._carried.T @ fit.level_tables.reshape(len(self._carried), -1)
        return (sums @ fit.basis * self._imputes).reshape(cells.levels, cells.depth, len(self._imputes))

    def _phi_parts(self, combinations: Combinations) -> tuple[Array, Array, Array]:
        """α; and on U, the weights -Σ α r of the imputed terms, and those of the leads."""
        alpha = self._alpha(combinations)
        imputed = -(alpha[:, None] @ self._r[combinations.cells, 0])[:, 0]
        return alpha, imputed, combinations.contrasts @ self._lead_directions

    def _stacked(self, on_cells: Array, on_basis: Array, depth: int = 0) -> Array:
        """Weights on one of each cell's columns, and on U, as one vector over the columns of Z."""
        n_own = on_cells.shape[-1] * self._cells.depth
        stacked = np.zeros((*on_basis.shape[:-1], n_own + on_basis.shape[-1]))
        stacked[..., depth : n_own : self._cells.depth], stacked[..., n_own:] = on_cells, on_basis
        return stacked

    def _outcome_sums(self, combinations: Combinations) -> Array:
        """Z'y, as combinations × columns × outcomes. The fitted part of y is left out, as no estimate moves with it."""
        effects, loadings = self._totals.effects[combinations.cells], self._fit.loadings
        on_cells = effects.reshape(len(effects), effects.shape[1] * effects.shape[2], loadings.shape[1])
        return np.concatenate([on_cells, np.broadcast_to(loadings, (len(effects), *loadings.shape))], axis=1)

    def estimates(self, combinations: Combinations) -> tuple[Array, Array]:
        alpha, imputed, leads = self._phi_parts(combinations)
        phi = self._stacked(alpha, imputed + leads)
        return phi, (phi[:, None] @ self._outcome_sums(combinations))[:, 0]

    def runs(self, combinations: Combinations) -> list[slice]:
        n_combinations, n_cells = combinations.cells.shape
        n_sums = max(n_combinations, len(self.keys) if self._is_analytic else self._cells.levels)
        return cluster_runs(
            self._fit, 2 * (n_sums * len(self._fit.basis) + n_combinations * n_cells * self._cells.depth)
        )

    def _without_clusters(
        self, combinations: Combinations, run: slice, clusters: ClusterRun, own: _CellSums
    ) -> tuple[Array, Array, Array]:
        """The jackknife's φ_g on the cells and on U, and whether the combination is then not identified."""
        rank, mass_left = self._fit.rank, self.mass - own.own[..., 0, 0]
        for cluster, is_unidentified in self._unidentified_without.items():
            if run.start <= cluster < run.stop:
                mass_left[cluster - run.start, is_unidentified] = 0
        alpha, is_unidentified = self._alpha_without(combinations, mass_left)
        own_r = clusters.on_basis(self._cells, self.panel.weights, self._carried)
        r_left = (self._r[:, 0, :rank] - own_r[..., :rank])[:, combinations.cells]
        # From here on the clusters come first: clusters × combinations × columns of U.
        needed = np.einsum("mgc,gmcp->gmp", alpha, r_left)
        on_basis, leads = (
            np.zeros((*needed.shape[:2], len(self._imputes))),
            combinations.contrasts @ self._lead_directions,
        )
        if len(imputed := np.flatnonzero(combinations.weights.any(axis=1))):
            on_basis[:, imputed, :rank] = -clusters.solved_without(needed[:, imputed])[0]
        if len(with_leads := np.flatnonzero(leads.any(axis=1))):
            solved, is_lead_unidentified = clusters.solved_without(np.tile(leads[with_leads], (clusters.count, 1, 1)))
            on_basis[:, with_leads] += solved
            is_unidentified[with_leads] |= is_lead_unidentified.T
        return alpha, on_basis.swapaxes(0, 1), is_unidentified

    def _analytic_delta(self, combinations: Combinations, clusters: ClusterRun, own: _CellSums) -> Array:
        """Σ a ε is Z_gφ applied to y, less its fitted part and its cells' mean effects. δ_g takes those two off."""
        alpha, imputed, leads = self._phi_parts(combinations)
        cells = combinations.cells
        # The cluster's weight in a cell, times the cell's mean effect, which is its second column over its Σw².
        on_means = -alpha[:, None] * (own.own[:, cells, 0, 0] / self._totals.own[cells, 1, 0]).swapaxes(0, 1)
        on_basis = -on_means @ self._r[cells, 1]
        # The cluster's treated rows' predictions. α is the same throughout a term, so sums by term will do.
        by_term, carried = self._term_columns
        own_r = clusters.on_basis(by_term, self.panel.weights, carried) * self._imputes
        per_mass = combinations.contrasts.toarray() / np.where(self._term_mass > 0, self._term_mass, np.inf)
        on_basis -= (per_mass @ own_r).swapaxes(0, 1)
        # Its untreated rows' fitted values.
        for weights, columns in ((imputed, self._imputes), (leads, True)):
            on_basis -= (clusters.times_gram(np.tile(weights, (clusters.count, 1, 1))) * columns).swapaxes(0, 1)
        return self._stacked(on_means, on_basis, depth=1)

    @cached_property
    def _term_columns(self) -> tuple[Entries, Array]:
        """A dummy for each term's treated rows, and what those put on the nested fixed effect."""
        by_term = Entries(np.append(self.term_of_cell, -1).astype(np.int32).take(self._cells.codes), len(self.keys))  # type: ignore[arg-type]
        return by_term, self._fit.on_largest_fe(by_term, self.panel.weights)

    def _times_own_gram(
        self, combinations: Combinations, clusters: ClusterRun, own: _CellSums, alpha: Array, on_basis: Array
    ) -> Array:
        """K_gφ_g for φ_g = (α, on_basis). The cells' columns are orthogonal to U, so each block stands alone."""
        n_combinations, cluster_index = len(alpha), clusters.cluster_of_level
        # Levels × combinations × cells × depth.
        carried = self._carried[clusters.levels].reshape(len(cluster_index), -1, self._cells.depth)[
            :, combinations.cells
        ]
        on_level = (carried[..., 0] * alpha[:, cluster_index].swapaxes(0, 1)).sum(axis=2)
        untreated = group_sums(
            (carried * on_level[..., None, None]).reshape(len(cluster_index), -1), cluster_index, clusters.count
        )
        treated = own.own[..., 0][:, combinations.cells] * alpha.swapaxes(0, 1)[..., None]
        shape = clusters.count, n_combinations, alpha.shape[2] * self._cells.depth
        on_cells = treated.reshape(shape) + untreated.reshape(shape)
        return np.concatenate([on_cells, clusters.times_gram(on_basis.swapaxes(0, 1))], axis=-1).swapaxes(0, 1)

    def batch(self, combinations: Combinations, run: slice) -> ClusterBatch:
        clusters, fit = ClusterRun(self._fit, run), self._fit
        own = self._cell_sums(lambda other: clusters.sums(self._cells, other, self.panel.weights))
        whole_alpha, imputed, leads = self._phi_parts(combinations)
        alpha, on_basis = (np.repeat(part[:, None], clusters.count, axis=1) for part in (whole_alpha, imputed + leads))
        phi = phi_without = self._stacked(alpha, on_basis)
        gram_phi = gram_phi_without = self._times_own_gram(combinations, clusters, own, alpha, on_basis)
        if self._is_analytic:
            delta, is_unidentified = self._analytic_delta(combinations, clusters, own), np.zeros(phi.shape[:2], bool)
        else:
            alpha, on_basis, is_unidentified = self._without_clusters(combinations, run, clusters, own)
            alpha[is_unidentified] = on_basis[is_unidentified] = phi[is_unidentified] = 0
            phi_without = self._stacked(alpha, on_basis)
            gram_phi_without = self._times_own_gram(combinations, clusters, own, alpha, on_basis)
            delta = phi - phi_without
        # B_g'y = δ_g'Z'y + φ_g'Z_g'y, with the latter on U and on the cells.
        own_residuals = clusters.on_basis(Entries(None, 1, fit.residuals), fit.weights, None)
        scores = delta @ self._outcome_sums(combinations)
        scores += (on_basis.swapaxes(0, 1) @ own_residuals.mT).swapaxes(0, 1)
        scores += np.einsum("mgc,gmco->mgo", alpha, own.effects[:, combinations.cells, 0])
        is_treated = ((own.own[:, combinations.cells, 0, 0] > 0) & (whole_alpha != 0)).any(axis=2).T
        return ClusterBatch(delta, phi_without, gram_phi_without, gram_phi, scores, is_unidentified, is_treated)

    def gram(self, combinations: Combinations, noise: Array) -> GramProduct:
        """On the cells it is their treated rows' own cross-product, plus L'ΩL for what they carry over."""
        fit, cells, is_even = self._fit, self._cells, not np.ptp(noise)
        own, on_basis = noise[0] * self._totals.own, None if is_even else fit.gram_under(noise)
        if not is_even:
            own = products(
                [cells], [Entries(None, 1, cells.values)], self.panel.weights * noise[self.panel.row_cluster]
            )
        chosen = combinations.cells[:1] if combinations.have_same_cells else combinations.cells
        own, n_own = own.reshape(-1, cells.depth, cells.depth)[chosen], chosen.shape[1] * cells.depth
        columns = (chosen[..., None] * cells.depth + np.arange(cells.depth)).reshape(len(chosen), n_own)
        roots = np.sqrt(np.repeat(noise[fit.cluster_index], fit.largest_fe.depth))
        carried = (self._carried[:, columns] * roots[:, None, None]).swapaxes(0, 1)
        # L'L is formed only where it is the smaller.
        factors = [carried.mT @ carried] if n_own <= len(roots) else [carried.mT, carried]

        def multiply(vectors: Array, which: slice = slice(None)) -> Array:
            which = slice(None) if combinations.have_same_cells else which
            on_cells, on_u = vectors[..., :n_own], vectors[..., n_own:]
            by_cell = on_cells.reshape(*vectors.shape[:2], chosen.shape[1], cells.depth)
            treated = (by_cell[..., None] * own[which, None]).sum(axis=-2).reshape(on_cells.shape)
            untreated = reduce(np.matmul, (factor[which] for factor in factors), on_cells)
            return np.concatenate(
                [treated + untreated, noise[0] * on_u if on_basis is None else on_u @ on_basis], axis=-1
            )

        return multiply
