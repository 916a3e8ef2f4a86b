"""Solving S x = b: directly when S is small, else by conjugate gradients on all columns at once."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from panelwise.absorb.dense import inverse_root
from panelwise.runtime.jit import Array, Matrix, OutMatrix, OutVector, Vector, kernel

if TYPE_CHECKING:
    from panelwise.absorb.laplacian import Laplacians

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


def _count_large(equations: Equations, rows: int) -> int:
    """How many effects to iterate on. The others form one dense block, which is eliminated exactly."""
    sizes = equations.sizes
    if sum(sizes) <= _BORDER_LEVELS:
        return 0
    if sum(sizes) <= _DIRECT_LEVELS and equations.dense_cost() <= _DIRECT_COST_PER_ROW * rows + 1e7:
        return 0
    return next(count for count in range(1, len(sizes) + 1) if sum(sizes[count:]) <= _BORDER_LEVELS)


@kernel
def _add_products(a: Matrix, b: Matrix, out: OutVector) -> None:
    for i in range(len(a)):
        for j in range(len(out)):
            out[j] += a[i, j] * b[i, j]


def _column_dots(a: Array, b: Array) -> Array:
    out = np.zeros(a.shape[1])
    _add_products(a, b, out)
    return out


@kernel
def _mix(target: OutMatrix, own: Vector, source: Matrix, other: Vector) -> None:
    """By column: target = own * target + other * source."""
    for i in range(len(target)):
        for j in range(len(own)):
            target[i, j] = own[j] * target[i, j] + other[j] * source[i, j]


class Solver:
    def __init__(self, equations: Equations, rows: int) -> None:
        self._equations = equations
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
            self._iterate(large, residual, goal, self._laplacians.precondition, MAX_ITERATIONS)
        return np.vstack([large, self._root @ (small - self._coupling.T @ large)])

    def _scale_by_diagonal(self, residual: Array) -> Array:
        return residual * self._inverse_diagonal

    @cached_property
    def _laplacians(self) -> "Laplacians":
        from panelwise.absorb.laplacian import Laplacians

        return Laplacians([self._equations.links(self._n_large, effect) for effect in range(self._n_large)])

    def _multiply(self, x: Array) -> Array:
        explicit = None if self._well_connected else self._laplacians.matrix
        product = self._equations.multiply(self._n_large, x) if explicit is None else explicit @ x
        if self._coupling.size:
            product -= self._coupling @ (self._coupling.T @ x)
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
