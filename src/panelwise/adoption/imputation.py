"""The imputation estimator (Borusyak, Jaravel and Spiess 2024; Gardner 2022).

Z has the columns of U, and a column s for each atom: its rows' weights, less what the largest fixed effect's levels
carry over to the untreated rows. With r = Σ w x̃ over the atom, in the coordinates of U, a term has φ = (α, -Σ α r). A
lead has φ = (0, c).
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from panelwise.absorb.sums import group_sums
from panelwise.adoption.adoption_panel import Aggregation
from panelwise.adoption.entries import Entries, products
from panelwise.adoption.estimator import ClusterBatch, ColumnSupport, Estimator, solved_without
from panelwise.adoption.untreated import Untreated
from panelwise.adoption.untreated_fit import ClusterRun
from panelwise.runtime.jit import Array


class _Sums(NamedTuple):
    """Of each atom's columns, by cluster or over all. The arrays are (clusters ×) atoms × depth × something."""

    own: Array
    """Their cross-product over the treated rows."""
    on_basis: Array
    """r."""
    effects: Array
    """Σ w (y - prediction)."""


class Imputation(Estimator):
    def __init__(self, untreated: Untreated, aggregation: Aggregation) -> None:
        self._untreated, self._fit, self.panel = untreated, untreated.fit, untreated.fit.panel
        self._is_one_run, self._is_analytic = untreated.is_one_run, untreated.is_analytic
        keys = aggregation.keys(self.panel).ravel()
        is_untreated = (self.panel.event_times < -untreated.anticipation).ravel()
        is_lead = is_untreated & np.isfinite(keys)
        if len(leads := np.unique(keys[is_lead])[::-1]):
            lead_of_cell = np.where(is_lead, np.searchsorted(-leads, -keys), -1).astype(np.int32)
            self._fit = self._fit.with_leads(Entries(lead_of_cell.take(self.panel.cell), len(leads)))
        fit, atom_keys = self._fit, self._find_atoms(np.where(is_untreated, np.nan, keys))
        self.keys = np.unique([*leads[fit.leads], *atom_keys])
        self.term_of_atom = np.searchsorted(self.keys, atom_keys)
        self._directions = np.zeros((len(self.keys), fit.basis.shape[1]))
        self._directions[np.searchsorted(self.keys, leads[fit.leads])] = fit.lead_directions
        self._is_own = np.arange(fit.basis.shape[1]) < fit.rank
        self._known_run: ClusterRun | None = None
        self._known_sums: tuple[_Sums, Array] | None = None

    def _run(self, run: slice) -> ClusterRun:
        if not self._is_one_run:
            return ClusterRun(self._fit, run)
        self._known_run = self._known_run or ClusterRun(self._fit, run)
        return self._known_run

    def _find_atoms(self, keys: Array) -> Array:
        """The rows of one term that the same clusters support. For the analytic standard errors, those of one cell."""
        panel, has_term = self.panel, np.isfinite(keys)
        kind_of_cell = np.arange(len(keys)) if self._is_analytic else np.unique(keys, return_inverse=True)[1]
        codes: Array = np.where(has_term, kind_of_cell + 1, 0).astype(np.int32).take(panel.cell)
        codes *= self._untreated.fit.is_predicted
        dependent = {} if self._is_analytic else self._untreated.dependent_rows
        for rows in dependent.values():
            codes = np.unique(np.append(2 * codes + (rows & (codes > 0)), 0), return_inverse=True)[1][:-1]
        example = np.full(codes.max() + 1, -1, np.int32)
        example[codes] = np.arange(len(codes), dtype=np.int32)
        example[0] = -1
        number = (np.cumsum(example >= 0) - 1).astype(np.int32)
        example, squared_weights = example[example >= 0], None
        if self._is_analytic:
            squared_weights = np.column_stack(
                [
                    np.ones(len(codes)),
                    np.ones(len(codes)) if panel.squared_weights is None else panel.squared_weights / panel.weights,
                ]
            )
        self._atoms = Entries(number.take(codes), len(example), squared_weights)
        self._unidentified_without = {cluster: rows[example] for cluster, rows in dependent.items()}
        return keys[panel.cell[example]]

    def analytic_factors(self) -> Array:
        """The leads are those of a regression, and the authors' package gives them fixest's CR1 factor."""
        panel, clusters = self.panel, self.panel.n_clusters
        is_untreated = self._fit.is_untreated
        rows = np.count_nonzero(is_untreated) if panel.copies is None else panel.copies @ is_untreated
        factor = clusters / (clusters - 1) * (rows - 1) / max(rows - len(self._is_own) - 1, 1)
        return np.where(self._directions.any(axis=1), factor, 1.0)

    def rows_used(self) -> Array:
        fit, order = self._untreated.fit, self._untreated.order
        used = fit.is_untreated | fit.is_predicted
        return used if order is None else used[np.argsort(order)]

    def _sums(self, sums: ClusterRun) -> tuple[_Sums, Array]:
        """By cluster, with the atoms' loadings on the largest fixed effect."""
        if self._known_sums is not None:
            return self._known_sums
        atoms, weights, fit = self._atoms, self.panel.weights, self._fit
        on_largest_fe, shape = sums.on_largest_fe(atoms, weights), (sums.count, atoms.levels, atoms.depth, -1)
        effects = sums.sums(atoms, Entries(None, 1, fit.residuals), weights).reshape(shape)
        if self._is_analytic and (excess := self.panel.reweighted_excess) is not None:
            effects[:, :, 1] += sums.sums(atoms, Entries(None, 1, excess), weights).reshape(shape)[:, :, 1]
        own = sums.sums(atoms, Entries(None, 1, atoms.values), weights).reshape(shape)
        on_basis = (sums.on_basis(atoms, weights, on_largest_fe) * self._is_own).reshape(*shape[:3], len(self._is_own))
        found = _Sums(own, on_basis, effects), on_largest_fe.reshape(-1, atoms.levels, atoms.depth)
        self._known_sums = found if self._is_one_run else None
        return found

    @cached_property
    def _totals(self) -> _Sums:
        if self._is_one_run:
            return _Sums(*(part.sum(axis=0) for part in self._sums(self._run(slice(0, self.panel.n_clusters)))[0]))
        atoms, weights, fit = self._atoms, self.panel.weights, self._fit
        on_largest_fe = np.zeros((atoms.width, len(fit.basis)))
        for run in self._untreated.runs(atoms.width * fit.largest_fe.width // self.panel.n_clusters + 1):
            sums = self._run(run)
            on_largest_fe += sums.on_largest_fe(atoms, weights).T @ sums.tables
        shape = atoms.levels, atoms.depth, -1
        own, effects = (
            products([atoms], [Entries(None, 1, one)], weights)[0].reshape(shape)
            for one in (atoms.values, fit.residuals)
        )
        if self._is_analytic and (excess := self.panel.reweighted_excess) is not None:
            effects[:, 1] += products([atoms], [Entries(None, 1, excess)], weights)[0].reshape(shape)[:, 1]
        on_basis = (products([atoms], fit.columns, weights)[0] - on_largest_fe) @ fit.basis * self._is_own
        return _Sums(own, on_basis.reshape(*shape[:2], len(self._is_own)), effects)

    @cached_property
    def mass(self) -> Array:  # type: ignore[override]
        return self._totals.own[:, 0, 0]

    def _parts(self, support: ColumnSupport) -> tuple[Array, Array, Array]:
        """α, and the weights on U of the imputed terms and of the leads."""
        alpha = self._atom_weights(support)
        imputed = -np.einsum("mn,mnp->mp", alpha, self._totals.on_basis[support.atoms, 0])
        return alpha, imputed, support.contrasts @ self._directions

    def _stacked(self, on_atoms: Array, on_basis: Array) -> Array:
        """Weights on the atoms' first columns and on U, as one vector."""
        padded = np.zeros((*on_atoms.shape, self._atoms.depth))
        padded[..., 0] = on_atoms
        return np.concatenate([padded.reshape(*on_atoms.shape[:-1], -1), on_basis], axis=-1)

    def _outcome_sums(self, support: ColumnSupport) -> Array:
        """Z'y, as combinations × columns × outcomes."""
        effects, loadings = self._totals.effects[support.atoms], self._fit.loadings
        flat = effects.reshape(len(effects), -1, loadings.shape[1])
        return np.concatenate([flat, np.broadcast_to(loadings, (len(effects), *loadings.shape))], axis=1)

    def whole(self, support: ColumnSupport) -> tuple[Array, Array]:
        alpha, imputed, leads = self._parts(support)
        weights = self._stacked(alpha, imputed + leads)
        return weights, (weights[:, None] @ self._outcome_sums(support))[:, 0]

    def runs(self, support: ColumnSupport) -> list[slice]:
        width = len(self._fit.basis)
        return self._untreated.runs(max(width, support.atoms.size * self._atoms.depth, self._atoms.width) * width * 2)

    def _left_out(self, support: ColumnSupport, run: slice, own: _Sums, grams: Array) -> tuple[Array, Array, Array]:
        """α and the weights on U without each cluster, and whether the combination is then not identified."""
        rank, totals, left = self._fit.rank, self._totals, self.mass - own.own[..., 0, 0]
        for cluster, is_unidentified in self._unidentified_without.items():
            if run.start <= cluster < run.stop:
                left[cluster - run.start, is_unidentified] = 0
        alpha, is_unidentified = self._atom_weights_without(support, left)
        remaining = (totals.on_basis[:, 0, :rank] - own.on_basis[:, :, 0, :rank])[:, support.atoms]
        needed = (
            (alpha.swapaxes(0, 1)[:, :, None] @ remaining)[:, :, 0]
            if alpha.shape[2] > 1
            else alpha.swapaxes(0, 1) * remaining[:, :, 0]
        )
        on_basis = np.zeros((*needed.shape[:2], len(self._is_own)))
        leads = support.contrasts @ self._directions
        with_atoms, with_leads = (np.flatnonzero(part.any(axis=1)) for part in (support.weights, leads))
        own_grams = np.ascontiguousarray(grams[:, :rank, :rank])
        on_basis[:, with_atoms, :rank] = -solved_without(own_grams, needed.take(with_atoms, axis=1))[0]
        if len(with_leads):
            solved, is_lead_unidentified = solved_without(grams, np.tile(leads[with_leads], (len(grams), 1, 1)))
            on_basis[:, with_leads] += solved
            is_unidentified[with_leads] |= is_lead_unidentified.T
        return alpha, on_basis.swapaxes(0, 1), is_unidentified

    def _analytic_change(self, support: ColumnSupport, own: _Sums, grams: Array) -> Array:
        """A cluster's score is Σa(y - prediction), less its treated rows' weight times their cells' mean effects."""
        alpha, imputed, leads = self._parts(support)
        totals, atoms = self._totals, support.atoms
        on_means = -alpha[:, None] * (own.own[:, atoms, 0, 0] / totals.own[atoms, 1, 0]).swapaxes(0, 1)
        on_basis = -np.einsum("mn,gmnp->mgp", alpha, own.on_basis[:, atoms, 0])
        on_basis -= on_means @ totals.on_basis[atoms, 1]
        on_basis -= ((imputed @ grams) * self._is_own + leads @ grams).swapaxes(0, 1)
        on_atoms = np.stack([np.zeros(on_means.shape), on_means], axis=-1).reshape(*on_means.shape[:2], -1)
        return np.concatenate([on_atoms, on_basis], axis=-1)

    def block(self, support: ColumnSupport, run: slice) -> ClusterBatch:
        sums, fit, atoms = self._run(run), self._fit, support.atoms
        (own, on_largest_fe), grams = self._sums(sums), sums.grams
        alpha, imputed, leads = self._parts(support)
        whole_alpha = np.broadcast_to(alpha[:, None], (len(alpha), sums.count, alpha.shape[1]))
        whole_basis = np.broadcast_to((imputed + leads)[:, None], (*whole_alpha.shape[:2], len(self._is_own)))
        own_gram, loadings = own.own[..., 0][:, atoms].swapaxes(0, 1), on_largest_fe[:, atoms]

        def times_gram(alpha: Array, on_basis: Array) -> Array:
            carried = (
                np.einsum("lmn,mln->lm", loadings[..., 0], alpha[:, sums.cluster_index])[..., None, None] * loadings
            )
            carried = group_sums(carried.reshape(len(carried), -1), sums.cluster_index, sums.count)
            on_atoms = (own_gram * alpha[..., None]).reshape(*alpha.shape[:2], -1)
            on_atoms += carried.reshape(sums.count, len(alpha), -1).swapaxes(0, 1)
            return np.concatenate([on_atoms, (on_basis.swapaxes(0, 1) @ grams).swapaxes(0, 1)], axis=-1)

        of_whole = times_gram(whole_alpha, whole_basis)
        if self._is_analytic:
            kept_alpha, kept_basis, of_kept = whole_alpha, whole_basis, of_whole
            kept = self._stacked(kept_alpha, kept_basis)
            change = self._analytic_change(support, own, grams)
            is_unidentified = np.zeros(kept.shape[:2], bool)
        else:
            kept_alpha, kept_basis, is_unidentified = self._left_out(support, run, own, grams)
            kept_alpha[is_unidentified] = kept_basis[is_unidentified] = 0
            kept, of_kept = self._stacked(kept_alpha, kept_basis), times_gram(kept_alpha, kept_basis)
            change = self._stacked(alpha, imputed + leads)[:, None] - kept
            change[is_unidentified] = 0
        residuals = sums.on_basis(Entries(None, 1, fit.residuals), fit.weights, None)
        scores = change @ self._outcome_sums(support) + (kept_basis.swapaxes(0, 1) @ residuals.mT).swapaxes(0, 1)
        scores += np.einsum("mgn,gmno->mgo", kept_alpha, own.effects[:, atoms, 0])
        is_treated = ((own_gram[..., 0] > 0) & (alpha[:, None] != 0)).any(axis=2)
        return ClusterBatch(change, kept, of_kept, of_whole, scores, is_unidentified, is_treated)

    def gram(self, support: ColumnSupport, noise: Array) -> Array:
        atoms, depth, width = support.atoms, self._atoms.depth, len(self._is_own)
        size, is_even = atoms.shape[1] * depth, not np.ptp(noise)
        gram = np.zeros((len(atoms), size + width, size + width))
        gram[:, size:, size:] = noise[0] * np.eye(width) if is_even else 0
        for run in self.runs(support):
            sums, own_noise = self._run(run), noise[run]
            loadings = (
                sums.on_largest_fe(self._atoms, self.panel.weights) if self._known_sums is None else self._known_sums[1]
            )
            loadings = (
                loadings.reshape(len(loadings), -1, depth)[:, atoms]
                .reshape(len(loadings), len(atoms), size)
                .swapaxes(0, 1)
            )
            gram[:, :size, :size] += loadings.mT @ (loadings * own_noise[sums.cluster_index, None])
            if not is_even:
                gram[:, size:, size:] += np.tensordot(own_noise, sums.grams, 1)
        weights = self.panel.weights if is_even else self.panel.weights * noise[self.panel.row_cluster]
        own = (
            noise[0] * self._totals.own
            if is_even
            else products([self._atoms], [Entries(None, 1, self._atoms.values)], weights)[0]
        )
        own = own.reshape(-1, depth, depth)[atoms]
        gram[:, :size, :size] += np.einsum("mnab,nk->mnakb", own, np.eye(atoms.shape[1])).reshape(-1, size, size)
        return gram
