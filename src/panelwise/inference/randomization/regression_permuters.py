"""A regression under other assignments, without refitting: from a few made-up rows per cluster, or its own rows."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from panelwise.absorb.dense import eigenpairs, square_root
from panelwise.absorb.graph import is_nested
from panelwise.absorb.layout import largest
from panelwise.absorb.sloped_absorber import absorber_for
from panelwise.absorb.sums import group_sums
from panelwise.advice import IN_MEMORY, argument
from panelwise.design.group_values import by_group
from panelwise.design.names import Grouping, grouping_name, joined
from panelwise.errors import PanelwiseError
from panelwise.estimate.cluster_blocks import RowBlocks
from panelwise.estimate.in_memory import MemoryRegression
from panelwise.inference.corrections.choose import is_few_columns
from panelwise.inference.covariances.clustered import CR1, intersections
from panelwise.inference.covariances.covariance import CovarianceChoice
from panelwise.inference.covariances.robust import HC1
from panelwise.inference.levels.time_column import time_columns
from panelwise.inference.linear.contrast import Contrast
from panelwise.inference.randomization.permuted_regressor import PermutedMultiway, PermutedRegressor
from panelwise.inference.randomization.permuted_term import PermutedTerm
from panelwise.inference.randomization.permuter import Permuted, Permuter
from panelwise.runtime.jit import Array

_BATCH_CELLS = 1 << 17
_MOST_STORED = 2e7
_MOST_PATH_CELLS = 1e8


class RegressionPermuter(Permuter):
    def __init__(self, term: PermutedTerm, choice: CovarianceChoice, strata: Grouping | None) -> None:
        self.term, self.choice, self._rows = term, choice, term.contrast.rows
        self.assignment_set, self.value = term.assignment_set(strata), term.contrast.value
        self.unit = grouping_name(term.by) if term.by else "row"
        self.strata = grouping_name(strata) if strata else None
        kind = CR1() if choice.clusters else HC1()
        self.statistic, self.q = kind.name, choice.using(kind).counts(self._rows).q
        self._least_length = 1e-6 / term.contrast.length


def _within_clusters(rows: MemoryRegression, cluster: Grouping, columns: Array) -> Array:
    """Less the effects that are nested in the clusters, and times the root of the weight."""
    effects = rows.absorber.effects if rows.absorber else []
    if nested := [effect for effect in effects if is_nested(effect, rows.factor(cluster))]:
        assert rows.absorber is not None
        if rows.absorber.effects[rows.absorber.largest_fe] is nested[largest_fe := largest(nested)]:
            absorber_for(nested, largest_fe, rows.weights).absorb(columns)
        else:  # An absorber needs the rows grouped by its largest fixed effect.
            order = np.argsort(nested[largest_fe].codes, kind="stable")
            weights, grouped = None if rows.weights is None else rows.weights[order], columns[order]
            absorber_for([effect.take(order) for effect in nested], largest_fe, weights).absorb(grouped)
            columns[order] = grouped
    return columns if rows.weights is None else columns * np.sqrt(rows.weights)[:, None]


def _path_basis(paths: Array) -> tuple[Array, Array]:
    """Few rows that span the paths, and each path's coordinates in them."""
    values, vectors = np.linalg.eigh(paths.T @ paths)
    basis = vectors[:, values > 1e-14 * values[-1]].T
    return basis, paths @ basis.T


class SumsPermuter(RegressionPermuter):
    """Each cluster lies within one unit, so its part of any permutation is a mix of a few columns Z, one for each basic
    path.

    With U spanning the other regressors, x_g = Z_g c_g - U_g Σ_h U_h'Z_h c_h. Cross-products by cluster give that.
    """

    def __init__(self, term: PermutedTerm, choice: CovarianceChoice, strata: Grouping | None, homes: Array) -> None:
        super().__init__(term, choice, strata)
        rows, (cluster,), direction = self._rows, choice.clusters, term.contrast.direction
        factor, k, dummies = rows.factor(cluster), len(direction), rows.groups.basis(cluster, rows.ols.k)
        assert dummies is not None
        basic_paths, self._coordinates = _path_basis(term.paths)
        columns = _within_clusters(rows, cluster, np.ascontiguousarray(basic_paths.T)[term.periods])
        grams = RowBlocks(dummies, np.hstack([rows.values, columns]), factor).grams(np.arange(factor.size))
        made_up = square_root(grams)[:, -int(factor.counts.max()) :]
        of_effects, regressors, residual, z = np.split(made_up, np.cumsum([dummies.width, k, 1]), axis=2)
        others = np.linalg.qr(direction[:, None], mode="complete")[0][:, 1:]
        basis = np.concatenate([of_effects, regressors @ others], axis=2)
        self._leverage, vectors = eigenpairs(basis @ basis.mT)
        own_term = regressors @ direction[:, None] / term.contrast.length
        self._basis, self._residual, self._term, self._z = (vectors.mT @ one for one in (basis, residual, own_term, z))
        self._through = np.concatenate(self._basis.mT @ self._z, axis=1)
        self._homes, self.cost = homes, made_up.shape[0] * made_up.shape[1]
        self.batch = int(np.clip(_BATCH_CELLS // self.cost, 8, 512))

    def permute(self, assignments: Array) -> PermutedRegressor:
        c = np.ascontiguousarray(self._coordinates[assignments.T[self._homes]].mT)
        x = self._z @ c
        x -= np.tensordot(self._basis, self._through @ c.reshape(-1, len(assignments)), 1)
        return PermutedRegressor(x, self._residual, self._term, self._leverage, self._basis, self._least_length)


class RowsPermuter(RegressionPermuter):
    """Any effects, units and clusters: each permutation's column is built, and partialled as the data were."""

    is_exact = False
    uses_leverage = False
    """Whether rows get their leverage, which Fisher's test does not need."""

    def __init__(self, term: PermutedTerm, choice: CovarianceChoice, strata: Grouping | None) -> None:
        super().__init__(term, choice, strata)
        rows = self._rows
        self._a = rows.values[:, :-1] @ term.contrast.direction
        self._root = None if rows.weights is None else np.sqrt(rows.weights)[:, None]
        self.residual = self._by_copy(rows.values[:, -1:])
        self._term = self._by_copy(self._a[:, None]) / term.contrast.length
        self.cost = 4 * len(term.units)
        self.batch = int(np.clip(_BATCH_CELLS // len(term.units), 4, 256))

    def _by_copy(self, values: Array) -> Array:
        return values if self.term.source is None else (values / self._root)[self.term.source]

    @cached_property
    def leverage(self) -> Array:
        """Of each row, in the model without the term."""
        own = self._a**2 if self._rows.copies is None else self._a**2 / self._rows.copies
        return (self._rows.leverage().values - own)[slice(None) if self.term.source is None else self.term.source]

    def _partialled(self, columns: Array) -> Array:
        """The model's residual, with the observed term's part put back."""
        columns = columns if self._root is None else columns * self._root
        along = self._a @ columns
        self._rows.residualise(columns)
        columns += self._a[:, None] * along
        return columns

    def regressor(self, assignments: Array) -> Array:
        """Rows × permutations."""
        term = self.term
        permuted = term.paths.ravel().take(
            assignments.T[term.units] * np.int64(term.paths.shape[1]) + term.periods[:, None]
        )
        permuted = np.ascontiguousarray(permuted)
        if term.source is None:
            return self._partialled(permuted)
        # The copies of a row share all else, so their mean is partialled and their differences stay.
        assert self._rows.copies is not None
        means = group_sums(permuted, term.source.astype(np.int32), len(self._a)) / self._rows.copies[:, None]
        return permuted - means[term.source] + self._by_copy(self._partialled(means))

    def _by_cluster(self, x: Array, cluster: Grouping) -> PermutedRegressor:
        """Each cluster becomes the one row that lies along its x."""
        factor = self._rows.factor(cluster)
        codes = factor.codes if self.term.source is None else factor.codes[self.term.source]
        length = np.sqrt(group_sums(x * x, codes, factor.size))
        residual, term = (
            group_sums((x, column[:, 0]), codes, factor.size) / np.maximum(length, 1e-300)
            for column in (self.residual, self._term)
        )
        no_leverage = np.zeros((factor.size, 1))
        return PermutedRegressor(
            length[:, None], residual[:, None], term[:, None], no_leverage, None, self._least_length
        )

    def permute(self, assignments: Array) -> Permuted:
        x = self.regressor(assignments)
        if not self.choice.clusters:
            leverage = self.leverage[:, None] if self.uses_leverage else np.zeros((len(x), 1))
            return PermutedRegressor(
                x[:, None], self.residual[:, None], self._term[:, None], leverage, None, self._least_length
            )
        signs, groupings = zip(*intersections(self.choice.clusters), strict=True)
        parts = [self._by_cluster(x, grouping) for grouping in groupings]
        return parts[0] if len(parts) == 1 else PermutedMultiway(list(signs), parts)


def _units_of_clusters(term: PermutedTerm, choice: CovarianceChoice) -> Array | None:
    """Each cluster's unit, where sums by cluster will do and take less room than the rows."""
    rows = term.contrast.rows
    if len(choice.clusters) != 1 or term.by is None or term.paths.shape[1] > 2_000:
        return None
    factor = rows.factor(choice.clusters[0])
    if (homes := by_group(term.units, factor.codes)) is None or not is_few_columns(rows, choice.clusters[0]):
        return None
    dummies, rank = rows.groups.basis(choice.clusters[0], rows.ols.k), min(term.paths.shape)
    assert dummies is not None
    width = dummies.width + rows.ols.k + 1 + rank
    return homes if factor.size * width**2 <= _MOST_STORED and rank * len(term.units) <= _MOST_PATH_CELLS else None


def permuter_for(term: PermutedTerm, choice: CovarianceChoice, strata: Grouping | None) -> RegressionPermuter:
    homes = _units_of_clusters(term, choice)
    return RowsPermuter(term, choice, strata) if homes is None else SumsPermuter(term, choice, strata, homes)


def named_permuter(
    contrast: Contrast, choice: CovarianceChoice, by: Sequence[Grouping], strata: Sequence[Grouping]
) -> RegressionPermuter:
    """For the units and strata that the user names. By default the units are the clusters, or else the rows."""
    feature = "The randomization test"
    contrast.regression.require_least_squares(feature, "Test the instrument in the reduced form.")
    if not isinstance(contrast.regression, MemoryRegression):
        raise PanelwiseError(f"{feature} needs the rows in memory. {IN_MEMORY}.")
    if not by:
        choice.require_independent_units(feature)
    if len(units := by or choice.clusters) > 1:
        raise PanelwiseError(f"{feature} permutes among one kind of unit. Name it with {argument('by')}.")
    contrast.regression.groups.check([*by, *strata])
    unit = units[0] if units else None
    if unit is not None and contrast.regression.level_counts().n_clusters(unit) < 2:
        raise PanelwiseError(f"{feature} needs at least two levels of {grouping_name(unit)}.")
    return permuter_for(PermutedTerm.of(contrast, choice, unit), choice, joined(*strata) or None)


def placebo_permuter(contrast: Contrast, choice: CovarianceChoice) -> RegressionPermuter:
    """By the first cluster variable that will do, and within the strata that the fixed effects imply."""
    if not isinstance(contrast.regression, MemoryRegression):
        raise PanelwiseError(f"They need the rows in memory. {IN_MEMORY}.")
    level_counts, refusals = contrast.regression.level_counts(), []
    times = time_columns(contrast, choice)[:1] if len(choice.clusters) > 1 else []
    units = sorted(choice.clusters, key=lambda cluster: (list(cluster) == times, level_counts.n_clusters(cluster)))
    for unit in [*units] if units else [None]:
        try:
            term = PermutedTerm.of(contrast, choice, unit)
        except PanelwiseError as error:
            refusals.append(error)
        else:
            permuter = permuter_for(term, choice, term.implied_strata())
            if isinstance(permuter, RowsPermuter):
                permuter.uses_leverage = True
            return permuter
    raise refusals[0]
