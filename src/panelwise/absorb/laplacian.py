"""A preconditioner for poorly connected effects: approximate Cholesky (Gao, Kyng and Spielman 2023)."""

from collections.abc import Sequence
from typing import Any

import approx_chol
import numpy as np
from scipy import sparse

from panelwise.runtime.jit import Array


class _Block:
    """One effect. Its block of S is the Laplacian of the graph in which movers link levels."""

    def __init__(self, pairs: Any, stars: Any) -> None:
        self.size = pairs.shape[0]
        # A wide group stays a node of its own; eliminating it would give the same Laplacian, but dense.
        upper = sparse.triu(pairs, 1)
        if stars.shape[0]:
            upper = sparse.block_array([[upper, stars.T], [None, sparse.csr_array((stars.shape[0],) * 2)]])
        links = (upper + upper.T).tocsr()
        degree = links @ np.ones(links.shape[0])
        linked = np.flatnonzero(degree > 0)
        self.levels = linked[linked < self.size]
        self.factor = None
        if len(linked):
            self.unit = degree[linked].mean()
            laplacian = (sparse.diags_array(degree) - links).tocsr()[linked][:, linked] / self.unit
            laplacian.sort_indices()
            self.factor = approx_chol.factorize(laplacian, approx_chol.Config(seed=0))

    def solve(self, rhs: Array, out: Array) -> None:
        if self.factor is None:
            return
        columns = np.zeros((rhs.shape[1], self.factor.shape[0]))
        columns[:, : len(self.levels)] = rhs[self.levels].T / self.unit
        solved = np.empty_like(columns)
        for column, solution in zip(columns, solved, strict=True):
            self.factor.solve_into(column, solution)
        out[self.levels] = solved[:, : len(self.levels)].T


class LaplacianPreconditioner:
    def __init__(self, graphs: Sequence[tuple[Any, Any]]) -> None:
        self._blocks = [_Block(*graph) for graph in graphs]

    def __call__(self, residual: Array) -> Array:
        out, start = np.zeros(residual.shape), 0
        for block in self._blocks:
            block.solve(residual[start : start + block.size], out[start : start + block.size])
            start += block.size
        return out
