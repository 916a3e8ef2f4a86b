"""A regression under other assignments, without refitting (Frisch and Waugh 1933; MacKinnon and Webb 2020).

The regressors are of three kinds: those that are *tested*, the *others that move* with the treatment, and those that
are *fixed*, the fixed effects among them. Let H₀ be the fixed ones' hat matrix, and let A be an orthonormal basis of
what the moving ones add to it, so that H = H₀ + AA'. A permutation's columns are partialled by I - H₀, and then the
tested ones and the outcomes are partialled by the others that move.

`RowsPermuter` does that on the data's own rows. `SumsPermuter` does it on a few made-up rows for each cluster, which
have the same cross-products. That is forty times as fast on a million rows.
"""

import copy
from abc import abstractmethod
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from panelwise.absorb.dense import Spectrum, eigenpairs, square_root
from panelwise.absorb.graph import is_nested
from panelwise.absorb.layout import largest
from panelwise.absorb.sloped_absorber import absorber_for
from panelwise.absorb.sums import group_sums
from panelwise.design.group_values import by_group
from panelwise.design.names import Grouping
from panelwise.estimate.cluster_blocks import RowBlocks
from panelwise.estimate.in_memory import MemoryRegression
from panelwise.inference.bootstrap.wild import wald_of_draws
from panelwise.inference.corrections.choose import is_few_columns
from panelwise.inference.covariances.clustered import CR1, weighted_intersections
from panelwise.inference.covariances.covariance import CovarianceChoice
from panelwise.inference.covariances.robust import HC1
from panelwise.inference.randomization.permuted_regressor import PermutedMultiway, PermutedRegressor
from panelwise.inference.randomization.permuter import Permuted, Permuter
from panelwise.inference.randomization.regression_assignment import RegressionAssignment
from panelwise.runtime.jit import Array

_BATCH_CELLS = 1 << 17
"""A batch's columns take a megabyte, and stay in the cache."""
_MOST_STORED = 2e7
"""In the clusters' cross-products, which is 160 MB."""
_MOST_PATH_CELLS = 1e8
"""In the columns Z, which is 800 MB."""
_MOST_CONTEXTS = 2_000
"""Their cross-product's eigenvalues take a second at this size."""
_ABSORBED = 1e-6
"""A permuted column that keeps less than this part of the observed one's length has been absorbed by the model."""


class PermutedModel(NamedTuple):
    """Restrictions on a least-squares regression, and the estimates whose nulls they test."""

    rows: MemoryRegression
    restrictions: Array
    value: float
    """The first estimate."""
    first_stages: tuple[MemoryRegression, ...] = ()
    """With instruments, `rows` regresses y - Dθ on them, and these regress each column of D."""


def _less_others(columns: Array, others: Array) -> Array:
    """Both are rows × permutations × columns. The observed `others` are orthonormal, which gives their scale."""
    columns, others = columns.swapaxes(0, 1), others.swapaxes(0, 1)
    slopes = Spectrum.of(others.mT @ others).inverse @ (others.mT @ columns)
    return (columns - others @ slopes).swapaxes(0, 1)


class RegressionPermuter(Permuter):
    assignment: RegressionAssignment
    _outcomes: Array
    """Rows × (u, y - Dθ, each column of D), partialled by I - H₀."""

    def __init__(self, tested: PermutedModel, assignment: RegressionAssignment, choice: CovarianceChoice) -> None:
        self.assignment, self.choice, self.rows, self.value = assignment, choice, tested.rows, tested.value
        self.n_restrictions, self.is_instrument = len(tested.restrictions), bool(tested.first_stages)
        kind, ols, terms = CR1() if choice.clusters else HC1(), tested.rows.ols, assignment.terms
        self.statistic, self.q = kind.name, choice.using(kind).counts(self.rows).q
        compared = np.unique(assignment.paths[assignment.is_compared])
        split = terms.split(tested.restrictions[:, terms.positions], compared)
        # The moving columns' coefficients are L'A'y, with L triangular. Times L', those columns partial to A itself.
        self._directions, triangle = np.linalg.qr((split.coefficients @ ols.transform[terms.positions]).T)
        self._length = triangle[0, 0]
        self._split = split._replace(columns=split.columns @ triangle.T)
        to_a = np.linalg.inv(triangle.T)
        # The outcomes are mixes of [A, u], and of the first stages' residuals where there are any.
        coefficients = [split.coefficients @ one.ols.coef[terms.positions] for one in (self.rows, *tested.first_stages)]
        if not self.is_instrument:
            coefficients[0][: self.n_restrictions] = 0
            coefficients += list(np.eye(len(to_a))[: self.n_restrictions])
        self._further = [one.values[:, -1:] for one in tested.first_stages]
        on_residuals = np.eye(1 + len(self._further), len(coefficients))
        on_a = self._directions @ to_a @ np.transpose(coefficients)
        self._mix = np.column_stack([np.eye(ols.k + len(on_residuals))[:, ols.k], np.vstack([on_a, on_residuals])])
        self._first_outcome, self.is_exact = 1, self.is_exact and len(to_a) == 1

    def for_placebos(self) -> Self:
        other = copy.copy(self)
        other._first_outcome = 0
        return other

    @abstractmethod
    def _columns(self, assignments: Array) -> Array:
        """Rows × permutations × moving columns, partialled by I - H₀."""

    @abstractmethod
    def _by_cluster(self, values: Array) -> list[tuple[float, Array]]:
        """Sums of rows × columns under each term of the covariance, with that term's sign."""

    def partialled(self, assignments: Array, outcomes: Array) -> tuple[Array, Array]:
        """The tested columns and these outcomes, less the others that move: rows × permutations (or one) × columns."""
        columns, outcomes, n_tested = self._columns(assignments), outcomes[:, None], self.n_restrictions
        if columns.shape[2] == n_tested:
            return columns, outcomes
        both = np.concatenate([columns[..., :n_tested], np.repeat(outcomes, len(assignments), axis=1)], axis=2)
        both = _less_others(both, columns[..., n_tested:])
        return both[..., :n_tested], both[..., n_tested:]

    def single(self, assignments: Array) -> tuple[Array, Array, Array]:
        """For one restriction: x in the term's own units, and the two outcomes.

        Each is rows × permutations (or one).
        """
        x, outcomes = self.partialled(assignments, self._outcomes[:, [self._first_outcome, 2]])
        return x[..., 0] / self._length, *(np.ascontiguousarray(outcomes[..., at]) for at in (0, 1))  # type: ignore[return-value]

    @property
    def _least_length(self) -> float:
        return _ABSORBED / abs(self._length)

    def wald(self, assignments: Array, distance: Array) -> Array:
        outcome = self._outcomes[:, 1] + self._outcomes[:, 2:] @ distance
        tested, outcomes = self.partialled(assignments, outcome[:, None])
        # From here on, permutations × rows × columns. Orthonormal columns have the bread I.
        tested, outcomes = tested.swapaxes(0, 1), outcomes.swapaxes(0, 1)
        tested = tested @ Spectrum.of(tested.mT @ tested).inverse_root
        estimates = tested.mT @ outcomes
        scores = (tested * (outcomes - tested @ estimates)).swapaxes(0, 1)
        covariance = np.zeros((len(tested), self.n_restrictions, self.n_restrictions))
        for sign, sums in self._by_cluster(scores.reshape(len(scores), -1)):
            sums = sums.reshape(len(sums), len(tested), -1).swapaxes(0, 1)
            covariance += sign * sums.mT @ sums
        return wald_of_draws(estimates[..., 0], self.q * covariance)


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


def _basis(potential: Array) -> tuple[Array, Array]:
    """From vectors × contexts: few rows that span them, and each vector's coordinates in those."""
    if len(potential) < potential.shape[1] and potential.shape[1] > _MOST_CONTEXTS:
        return potential, np.eye(len(potential))
    spectrum = Spectrum.of(potential.T @ potential, largest=None)
    # Only what is zero but for rounding may go: a path's small difference from the others is all that is tested.
    basis = spectrum.vectors[:, spectrum.values > 1e-14 * spectrum.values[-1]].T
    return basis, potential @ basis.T


class SumsPermuter(RegressionPermuter):
    """Each cluster lies within one unit, so its part of any permuted column is a mix Z_g c_g of a few columns Z.

    With U spanning the fixed regressors, x_g = Z_g c_g - U_g Σ_h U_h'Z_h c_h. Cross-products by cluster give that.
    """

    def __init__(
        self, tested: PermutedModel, assignment: RegressionAssignment, choice: CovarianceChoice, units: Array
    ) -> None:
        """`units` has each cluster's."""
        super().__init__(tested, assignment, choice)
        rows, (cluster,), table = self.rows, choice.clusters, assignment.terms.table
        factor, dummies = rows.factor(cluster), rows.groups.basis(cluster, rows.ols.k)
        assert dummies is not None and table is not None
        potential = (table @ self._split.columns).mT
        basis, coordinates = _basis(potential.reshape(-1, potential.shape[2]))
        self._coordinates = coordinates.reshape(*potential.shape[:2], -1)
        """Paths × moving columns × columns of Z."""
        z = _within_clusters(rows, cluster, np.ascontiguousarray(basis.T)[assignment.contexts])
        grams = RowBlocks(dummies, np.hstack([rows.values, *self._further, z]), factor).grams(np.arange(factor.size))
        # From here on, clusters × made-up rows × columns.
        made_up = square_root(grams)[:, -int(factor.counts.max()) :]
        of_effects, values, z = np.split(made_up, np.cumsum([dummies.width, len(self._mix)]), axis=2)
        fixed = np.linalg.qr(self._directions, mode="complete")[0][:, self._directions.shape[1] :]
        u = np.concatenate([of_effects, values[..., : rows.ols.k] @ fixed], axis=2)
        self._leverage, turn = eigenpairs(u @ u.mT)
        self._u, self._z = turn.mT @ u, turn.mT @ z
        self._outcomes = (turn.mT @ values @ self._mix).reshape(-1, self._mix.shape[1])
        self._u_z = np.concatenate(self._u.mT @ self._z, axis=1)
        self._units, self.cost = units, len(self._outcomes) * potential.shape[1]
        self.batch = int(np.clip(_BATCH_CELLS // self.cost, 8, 512))

    def _columns(self, assignments: Array) -> Array:
        # Clusters × columns of Z × (permutations × moving columns).
        c = self._coordinates[assignments.T[self._units]].reshape(len(self._units), -1, self._z.shape[2])
        c = np.ascontiguousarray(c.mT)
        x = self._z @ c
        x -= np.tensordot(self._u, self._u_z @ c.reshape(-1, c.shape[2]), 1)
        return x.reshape(len(self._outcomes), len(assignments), -1)

    def _by_cluster(self, values: Array) -> list[tuple[float, Array]]:
        return [(1, values.reshape(*self._leverage.shape, -1).sum(axis=1))]

    def permute(self, assignments: Array) -> PermutedRegressor:
        x, outcome, term = (part.reshape(*self._leverage.shape, -1) for part in self.single(assignments))
        return PermutedRegressor(x, outcome, term, self._leverage, self._u, self._least_length)


class RowsPermuter(RegressionPermuter):
    """Any fixed effects, units and clusters: each permutation's columns are built, and partialled as the data were."""

    is_exact = False

    def __init__(self, tested: PermutedModel, assignment: RegressionAssignment, choice: CovarianceChoice) -> None:
        super().__init__(tested, assignment, choice)
        rows = self.rows
        self._a = rows.values[:, :-1] @ self._directions
        self._root = None if rows.weights is None else np.sqrt(rows.weights)[:, None]
        self._outcomes = self._by_copy(np.hstack([rows.values, *self._further]) @ self._mix)
        numbers = len(assignment.units) * self._a.shape[1]
        # Building, partialling and summing a column touch it about four times.
        self.cost, self.batch = 4 * numbers, int(np.clip(_BATCH_CELLS // numbers, 4, 256))

    def _by_copy(self, values: Array) -> Array:
        return values if self.assignment.source is None else (values / self._root)[self.assignment.source]

    @cached_property
    def leverage(self) -> Array:
        """Of each row, under H₀."""
        own = (self._a**2).sum(axis=1) / (1 if self.rows.copies is None else self.rows.copies)
        return (self.rows.leverage().values - own)[
            slice(None) if self.assignment.source is None else self.assignment.source
        ]

    def _less_fixed(self, columns: Array) -> Array:
        """(I - H₀)x = (I - H)x + AA'x."""
        columns = columns if self._root is None else columns * self._root
        along = self._a.T @ columns
        self.rows.residualise(columns)
        columns += self._a @ along
        return columns

    def _columns(self, assignments: Array) -> Array:
        design = self.assignment
        built = design.terms.values(assignments.T[design.units], design.contexts[:, None], self._split)
        columns = np.ascontiguousarray(built.reshape(len(built), -1))
        if design.source is None:
            return self._less_fixed(columns).reshape(built.shape)
        # The copies of a row share all else, so their mean is partialled and their differences stay.
        assert self.rows.copies is not None
        means = group_sums(columns, design.source.astype(np.int32), len(self._a)) / self.rows.copies[:, None]
        return (columns - means[design.source] + self._by_copy(self._less_fixed(means))).reshape(built.shape)

    def _sums(self, values: Array, cluster: Grouping) -> Array:
        factor, source = self.rows.factor(cluster), self.assignment.source
        return group_sums(values, factor.codes if source is None else factor.codes[source], factor.size)

    def _by_cluster(self, values: Array) -> list[tuple[float, Array]]:
        terms = weighted_intersections(self.rows, self.choice)
        return [(sign, self._sums(values, cluster)) for sign, cluster in terms] or [(1, values)]

    def _along_x(self, x: Array, outcomes: list[Array], cluster: Grouping) -> PermutedRegressor:
        """Each cluster becomes the one row that lies along its x."""
        length = np.sqrt(self._sums(x * x, cluster))
        outcome, term = (self._sums(x * column, cluster) / np.maximum(length, 1e-300) for column in outcomes)
        no_leverage = np.zeros((len(length), 1))
        return PermutedRegressor(
            length[:, None], outcome[:, None], term[:, None], no_leverage, None, self._least_length
        )

    def permute(self, assignments: Array) -> Permuted:
        x, outcome, term = self.single(assignments)
        if not self.choice.clusters:
            # Only the placebos' jackknife needs the leverage, which can be costly.
            leverage = self.leverage[:, None] if self._first_outcome == 0 else np.zeros((len(x), 1))
            return PermutedRegressor(x[:, None], outcome[:, None], term[:, None], leverage, None, self._least_length)
        signs, groupings = zip(*weighted_intersections(self.rows, self.choice), strict=True)
        parts = [self._along_x(x, [outcome, term], grouping) for grouping in groupings]
        return parts[0] if len(parts) == 1 else PermutedMultiway(list(signs), parts)


def _units_of_clusters(
    rows: MemoryRegression, assignment: RegressionAssignment, choice: CovarianceChoice
) -> Array | None:
    """Each cluster's unit, where sums by cluster will do and take less room than the rows."""
    if len(choice.clusters) != 1 or assignment.by is None or (table := assignment.terms.table) is None:
        return None
    (cluster,), rank = choice.clusters, min(table.shape[0] * table.shape[2], table.shape[1])
    factor = rows.factor(cluster)
    if (
        rank > _MOST_CONTEXTS
        or (units := by_group(assignment.units, factor.codes)) is None
        or not is_few_columns(rows, cluster)
    ):
        return None
    dummies = rows.groups.basis(cluster, rows.ols.k)
    assert dummies is not None
    width = dummies.width + rows.ols.k + 1 + rank
    return (
        units if factor.size * width**2 <= _MOST_STORED and rank * len(assignment.units) <= _MOST_PATH_CELLS else None
    )


def regression_permuter(
    tested: PermutedModel, assignment: RegressionAssignment, choice: CovarianceChoice
) -> RegressionPermuter:
    units = _units_of_clusters(tested.rows, assignment, choice)
    return (
        RowsPermuter(tested, assignment, choice) if units is None else SumsPermuter(tested, assignment, choice, units)
    )
