"""Solving S x = b: directly when S is small, else by conjugate gradients on all columns at once."""

import time
from collections.abc import Callable
from functools import cache
from typing import Any, Protocol

import numpy as np
import scipy

from panelwise.absorb.banded import Banded, dense_factor, narrow_order
from panelwise.absorb.dense import inverse_root
from panelwise.absorb.laplacian import Laplacians, PairLaplacians, nearest_graph
from panelwise.runtime.jit import Array, Matrix, OutMatrix, kernel
from panelwise.runtime.progress import forewarn
from panelwise.runtime.strips import STRIP, load, repeat, store, strip_of
from panelwise.runtime.threads import add_up, each, for_chunks, row_lanes, sum_chunks, thread_count

TOLERANCE = 1e-10
MAX_ITERATIONS = 10_000
_DIRECT_LEVELS = 130
_DIRECT_COST_PER_ROW = 40
_CHEAP_COST_PER_ROW = 24
_BORDER_LEVELS = 48
_DENSE_LEVELS = 2_500
_CACHED_CELLS = 50_000
_CHEAPER = "Fewer regressors, or one fixed effect less, would be quicker."
_USUAL_ITERATIONS, _PATIENCE = 11, 25

Preconditioner = Callable[[Array], Array]


class Equations(Protocol):
    """What the solver needs of `Crosstabs`, or of their sum over partitions. Effects come largest first."""

    sizes: tuple[int, ...]

    @property
    def level_weights(self) -> Array: ...
    def dense_cost(self) -> float: ...
    def product_cost(self, n_large: int) -> float:
        """The entries that one multiplication reads; zero where the rows are far away, and S is never formed."""

    def border(self, n_large: int) -> Array: ...
    def block(self, n_large: int) -> Array: ...
    def diagonal(self, n_large: int) -> Array: ...
    def multiply(self, n_large: int, x: Array) -> Array: ...
    def links(self, n_large: int, effect: int) -> tuple[Any, Any]: ...

    def is_graph(self, effect: int) -> bool:
        """Whether the rows of this effect's own block of S add up to zero."""

    def is_laplacian(self, n_large: int) -> bool:
        """Whether the large block of S is that of one graph."""

    def explicit(self, n_large: int) -> Any:
        """The large block of S as a sparse matrix; None if forming it would cost too much."""

    def pair_links(self, n_large: int) -> Any:
        """D'WD of the large fixed effects, where they are all dummies; else None."""


def _count_large(equations: Equations, rows: int) -> int:
    """How many effects to iterate on. The others form one dense block, which is eliminated exactly."""
    sizes = equations.sizes
    if sum(sizes) <= _BORDER_LEVELS:
        return 0
    if sum(sizes) <= _DIRECT_LEVELS and equations.dense_cost() <= _DIRECT_COST_PER_ROW * rows + 1e7:
        return 0
    return next(count for count in range(1, len(sizes) + 1) if sum(sizes[count:]) <= _BORDER_LEVELS)


@kernel
def _sum_products(a: Matrix, b: Matrix, out: OutMatrix) -> None:
    for at in range(0, a.shape[1], STRIP):
        strip, summed = strip_of(a, at), repeat(0.0)
        for i in range(len(a)):
            summed += load(a, i, strip) * load(b, i, strip)
        store(out, 0, strip, summed)


def _column_dots(a: Array, b: Array) -> Array:
    out = np.empty((1, a.shape[1]))
    _sum_products(a, b, out)
    return out[0]


@kernel
def _mix_rows(target: OutMatrix, source: Matrix, factors: Matrix) -> None:
    for at in range(0, target.shape[1], STRIP):
        strip = strip_of(target, at)
        own, other = load(factors, 0, strip), load(factors, 1, strip)
        for i in range(len(target)):
            store(target, i, strip, own * load(target, i, strip) + other * load(source, i, strip))


def _mix(target: Array, own: Array, source: Array, other: Array) -> None:
    """By column: target = own * target + other * source."""
    _mix_rows(target, source, np.array([own, other]))


def _in_bands(matrix: Any) -> list[Any]:
    return [matrix[lane] for lane in row_lanes(matrix.shape[0], 0, matrix.nnz // matrix.shape[0])]


class Solver:
    def __init__(self, equations: Equations, rows: int) -> None:
        self._equations, self._rows = equations, rows
        self._bands: list[Any] = []
        """The large block of S in runs of rows, once it has been formed."""
        self._n_large = _count_large(equations, rows)
        self._split = split = sum(equations.sizes[: self._n_large])
        has_small = self._n_large < len(equations.sizes)
        border = equations.border(self._n_large) if has_small else np.empty((split, 0))
        self._root = inverse_root(border[split:], equations.level_weights[split:])
        self._coupling = border[:split] @ self._root
        self._stage, self._slow = 0, list[int]()
        """The first preconditioner that has not proved too weak, and the effects in which the first one stalled."""
        self._preconditioners: dict[int, Preconditioner | None] = {}
        self._is_announced = False
        if self._n_large:
            diagonal = equations.diagonal(self._n_large)
            self._inverse_diagonal = (1 / np.where(diagonal > 0, diagonal, np.inf))[:, None]

    def solve(self, rhs: Array, squares: Array) -> Array:
        """A solution, good to `TOLERANCE` relative to columns whose sums of squares are `squares`."""
        small = self._root.T @ rhs[self._split :]
        if not self._n_large:
            return self._root @ small
        residual = np.ascontiguousarray(rhs[: self._split] - self._coupling @ small)
        large, goal = np.zeros(residual.shape), TOLERANCE**2 * squares
        for stage in range(self._stage, 3):
            if stage not in self._preconditioners:
                make = (self._quickest, self._for_slow_effects, self._for_all)[stage]
                self._preconditioners[stage] = make(rhs.shape[1])
            precondition, self._stage = self._preconditioners[stage], max(self._stage, stage)
            patience = (_PATIENCE, 3 * _PATIENCE, None)[stage]
            if precondition and self._iterate_by_strip(large, residual, goal, precondition, patience):
                break
            self._slow = self._slow or self._stalled(residual)
        return np.vstack([large, self._root @ (small - self._coupling.T @ large)])

    def _scale_by_diagonal(self, residual: Array) -> Array:
        return residual * self._inverse_diagonal

    def _stalled(self, residual: Array) -> list[int]:
        """The effects that hold much of what is left to solve."""
        energy = np.add.reduceat(residual**2 * self._inverse_diagonal, np.cumsum([0, *self._large_sizes[:-1]]))
        shares = (energy / np.maximum(energy.sum(axis=0), 1e-300)).mean(axis=1)
        return np.flatnonzero(shares >= 0.25 * shares.max()).tolist()

    @property
    def _large_sizes(self) -> tuple[int, ...]:
        return self._equations.sizes[: self._n_large]

    def _dense(self, width: int, iterations: float) -> Preconditioner | None:
        """The exact factor, if it costs less than so many iterations would. The costs are in nanoseconds."""
        equations, n = self._equations, self._split
        if n > _DENSE_LEVELS or not (entries := equations.product_cost(self._n_large)):
            return None
        each_iteration = ((3 if entries > 1e5 else 5) * entries + 20 * n) * -(-width // STRIP) + 5e4
        if 0.25 * equations.dense_cost() + 10 * self._rows + n**3 / 100 + 10 * n**2 > (iterations - 2) * each_iteration:
            return None
        matrix = equations.block(self._n_large)
        return dense_factor(matrix - self._coupling @ self._coupling.T, equations.level_weights[:n])

    def _quickest(self, width: int) -> Preconditioner:
        return self._dense(width, _USUAL_ITERATIONS) or self._scale_by_diagonal

    def _for_slow_effects(self, width: int) -> Preconditioner | None:
        """Where one of several effects is poorly connected, its graph's approximate factor."""
        if dense := self._dense(width, 2 * _PATIENCE):
            return dense
        if self._n_large == 1 or len(self._slow) != 1 or not self._equations.is_graph(self._slow[0]):
            return None
        graph = Laplacians([self._equations.links(self._n_large, self._slow[0])])
        first = sum(self._large_sizes[: self._slow[0]])
        own = slice(first, first + self._large_sizes[self._slow[0]])

        def precondition(residual: Array) -> Array:
            out = self._scale_by_diagonal(residual)
            out[own] = graph.precondition(residual[own])
            return out

        return precondition

    def _for_all(self, _width: int) -> Preconditioner:
        """The one graph's approximate factor, the exact factor in a band, or a sum over effects and their pairs."""
        equations, n_large = self._equations, self._n_large
        pair_links = cache(lambda: equations.pair_links(n_large))
        # S has all the links that single rows make. Where S is costly, see first whether those alone are too wide.
        is_costly = n_large > 1 and equations.dense_cost() > _CHEAP_COST_PER_ROW * self._rows
        is_wide = is_costly and pair_links() is not None and narrow_order(pair_links(), self._rows) is None
        matrix = None if is_wide or equations.is_laplacian(n_large) else equations.explicit(n_large)
        if matrix is not None and (banded := Banded.of(matrix, equations.level_weights[: self._split], self._rows)):
            return banded.precondition
        if matrix is not None and n_large == 1 and equations.is_graph(0):
            self._bands = _in_bands(matrix)
            return Laplacians([nearest_graph(matrix, equations.level_weights[: self._split])]).precondition
        links = [equations.links(n_large, effect) for effect in range(n_large)]
        graphs = Laplacians(links)
        if equations.is_laplacian(n_large):
            pairs, stars = links[0]
            if not stars.shape[0]:
                matrix = (scipy.sparse.diags_array(pairs @ np.ones(self._split)) - pairs).tocsr()
                self._bands = _in_bands(matrix)
            return graphs.precondition
        pairs = pair_links()
        other = self._scale_by_diagonal if pairs is None else PairLaplacians(pairs, self._large_sizes).precondition
        return lambda residual: add_up(each(lambda precondition: precondition(residual), [graphs.precondition, other]))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_preconditioners": {}}

    def _multiply(self, x: Array) -> Array:
        if self._bands:
            product = np.concatenate(each(lambda band: band @ x, self._bands))
        else:
            product = self._equations.multiply(self._n_large, x)
        if (coupling := self._coupling).size:
            small = sum_chunks(lambda span: coupling[span].T @ x[span], *x.shape)
            for_chunks(lambda span: np.subtract(product[span], coupling[span] @ small, out=product[span]), *x.shape)
        return product

    def _announce(self, elapsed: float, first: Array, now: Array, goal: Array) -> None:
        done = (np.log(first / now) / np.log(first / goal.clip(1e-300))).min()
        if not self._is_announced:
            self._is_announced = forewarn(
                "Absorbing poorly connected fixed effects", elapsed / max(done, 1e-3), _CHEAPER
            )

    def _iterate_by_strip(
        self, x: Array, residual: Array, goal: Array, precondition: Preconditioner, patience: int | None
    ) -> bool:
        """Many long columns are solved a few at a time: those stay in the cache, and give each thread its own."""
        is_cut = x.size > _CACHED_CELLS and self._equations.product_cost(self._n_large)
        strips = np.array_split(np.arange(len(goal)), -(-len(goal) // STRIP) if is_cut else 1)
        if len(strips) == 1:
            return self._iterate(x, residual, goal, precondition, patience, 1)

        def solve(strip: Array) -> bool:
            own = slice(strip[0], strip[-1] + 1)
            part, left = x[:, own].copy(), residual[:, own].copy()
            is_solved = self._iterate(part, left, goal[own], precondition, patience, turns)
            x[:, own], residual[:, own] = part, left
            return is_solved

        turns = -(-len(strips) // thread_count())
        return all(each(solve, strips))

    def _iterate(
        self, x: Array, residual: Array, goal: Array, precondition: Preconditioner, patience: int | None, turns: int
    ) -> bool:
        """Preconditioned conjugate gradients, in place. Gives up when its pace implies more than `patience` to come."""
        direction = precondition(residual)
        energy = _column_dots(residual, direction)
        active, ones, history = energy > goal, np.ones(len(goal)), []
        started = time.monotonic()
        for iteration in range(MAX_ITERATIONS if patience is None else 3 * patience):
            if not active.any():
                return True
            history.append(energy)
            if patience and iteration >= (lag := patience // 12):
                pace = np.minimum(energy[active] / history[-1 - lag][active], 1) ** (patience / lag)
                if (energy[active] * pace > goal[active]).any():
                    return False
            if patience is None and iteration > 2 and (elapsed := time.monotonic() - started) > 3:
                self._announce(turns * elapsed, history[0][active], energy[active], goal[active])
            product = self._multiply(direction)
            curvature = _column_dots(direction, product)
            active &= curvature > 0
            step = np.divide(energy, curvature, out=np.zeros(len(goal)), where=active)
            _mix(residual, ones, product, -step)
            _mix(x, ones, direction, step)
            previous, search = energy, precondition(residual)
            energy = _column_dots(residual, search)
            active &= energy > goal
            _mix(direction, np.divide(energy, previous, out=np.zeros(len(goal)), where=active), search, ones)
        return not active.any()
