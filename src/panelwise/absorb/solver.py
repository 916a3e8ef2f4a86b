"""Solving S x = b: directly when S is small, else by conjugate gradients on all columns at once."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from panelwise.absorb.banded import Banded
from panelwise.absorb.dense import inverse_root
from panelwise.absorb.laplacian import Laplacians, PairLaplacians
from panelwise.runtime.jit import Array, Matrix, OutMatrix, kernel
from panelwise.runtime.strips import STRIP, load, repeat, store, strip_of
from panelwise.runtime.threads import add_up, each, for_chunks, sum_chunks

TOLERANCE = 1e-10
MAX_ITERATIONS = 10_000
_DIRECT_LEVELS = 400
_DIRECT_COST_PER_ROW = 40
_BORDER_LEVELS = 48
_DIAGONAL_ITERATIONS = 30


class Equations(Protocol):
    """What the solver needs of `Crosstabs`, or of their sum over partitions. Effects come largest first."""

    sizes: tuple[int, ...]

    @property
    def level_weights(self) -> Array: ...
    def dense_cost(self) -> float: ...
    def border(self, n_large: int) -> Array: ...
    def diagonal(self, n_large: int) -> Array: ...
    def multiply(self, n_large: int, x: Array) -> Array: ...
    def links(self, n_large: int, effect: int) -> tuple[Any, Any]: ...

    def is_laplacian(self, n_large: int) -> bool:
        """Whether the large block of S is that of one graph."""

    def explicit(self, n_large: int) -> Any:
        """The large block of S as a sparse matrix; None if forming it would cost too much."""

    def pair_links(self, n_large: int) -> Any:
        """D'WD of the large effects, where they are all dummies; else None."""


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


class Solver:
    def __init__(self, equations: Equations, rows: int) -> None:
        self._equations, self._rows = equations, rows
        self._explicit: Laplacians | None = None
        self._n_large = _count_large(equations, rows)
        self._split = split = sum(equations.sizes[: self._n_large])
        has_small = self._n_large < len(equations.sizes)
        border = equations.border(self._n_large) if has_small else np.empty((split, 0))
        self._root = inverse_root(border[split:], equations.level_weights[split:])
        self._coupling = border[:split] @ self._root
        self._well_connected = True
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
        if self._well_connected:
            self._well_connected = self._iterate(large, residual, goal, self._scale_by_diagonal, _DIAGONAL_ITERATIONS)
        if not self._well_connected:
            self._iterate(large, residual, goal, self._strong_preconditioner, MAX_ITERATIONS)
        return np.vstack([large, self._root @ (small - self._coupling.T @ large)])

    def _scale_by_diagonal(self, residual: Array) -> Array:
        return residual * self._inverse_diagonal

    @cached_property
    def _strong_preconditioner(self) -> Callable[[Array], Array]:
        """For poorly connected effects: the one graph's approximate factor, the exact one, or a sum of several."""
        equations, n_large = self._equations, self._n_large
        matrix = None if equations.is_laplacian(n_large) else equations.explicit(n_large)
        if matrix is not None and (banded := Banded.of(matrix, equations.level_weights[: self._split], self._rows)):
            return banded.precondition
        graphs = Laplacians([equations.links(n_large, effect) for effect in range(n_large)])
        if equations.is_laplacian(n_large):
            self._explicit = graphs
            return graphs.precondition
        pairs = equations.pair_links(n_large)
        other = (
            self._scale_by_diagonal if pairs is None else PairLaplacians(pairs, equations.sizes[:n_large]).precondition
        )
        return lambda residual: add_up(each(lambda precondition: precondition(residual), [graphs.precondition, other]))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_strong_preconditioner"}

    def _multiply(self, x: Array) -> Array:
        explicit = None if self._explicit is None else self._explicit.multiply(x)
        product = self._equations.multiply(self._n_large, x) if explicit is None else explicit
        if (coupling := self._coupling).size:
            small = sum_chunks(lambda span: coupling[span].T @ x[span], *x.shape)
            for_chunks(lambda span: np.subtract(product[span], coupling[span] @ small, out=product[span]), *x.shape)
        return product

    def _iterate(
        self, x: Array, residual: Array, goal: Array, precondition: Callable[[Array], Array], most: int
    ) -> bool:
        """Preconditioned conjugate gradients, in place. Gives up early on a pace that will not get there."""
        direction = precondition(residual)
        start = energy = _column_dots(residual, direction)
        active, ones = energy > goal, np.ones(len(goal))
        for iteration in range(most):
            if not active.any():
                return True
            if iteration >= 2 and most <= _DIAGONAL_ITERATIONS:
                on_pace = (goal[active] / start[active]) ** (iteration / most)
                if (energy[active] / start[active] > on_pace).any():
                    return False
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
