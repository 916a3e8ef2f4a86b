"""A preconditioner for poorly connected fixed effects: approximate Cholesky (Kyng and Sachdeva 2016).

Eliminating a node of a graph Laplacian joins its neighbours in a clique. Here the clique is replaced by a random
tree with the same expectation (Gao, Kyng and Spielman 2023), so the factor stays about as sparse as the graph.
All columns are solved together, which is why this is not left to a library.
"""

from collections.abc import Sequence
from itertools import combinations, pairwise
from typing import Any

import numpy as np
import scipy

from panelwise.runtime.jit import (
    Array,
    Codes,
    Longs,
    OutCodes,
    OutCodeTable,
    OutLongs,
    OutMatrix,
    OutVector,
    Vector,
    kernel,
)
from panelwise.runtime.strips import AHEAD, STRIP, add_to, load, prefetch, repeat, store, strip_of

_COPIES = 2
"""Each edge is sampled as this many lighter ones, which steadies the approximation."""
_STEADY_DEGREE = 24
"""A node with this many neighbours averages enough samples without copies."""
_EDGES_PER_NODE = 10
_Factor = tuple[Array, Array, Array, Array, Array]


@kernel
def _eliminate(
    first: int,
    head: OutCodes,
    edges: OutCodeTable,
    strength: OutVector,
    uniform: Vector,
    slot: OutCodes,
    cursors: OutCodes,
    scratch: OutMatrix,
    starts: OutLongs,
    neighbours: OutCodes,
    shares: OutVector,
    pivots: OutVector,
) -> int:
    """Eliminate the nodes from `first` on, in order; return the node at which the factor ran out of room.

    An edge, (other end, next edge), is listed at its earlier end only. New edges reuse the node's old ones.
    """
    for node in range(first, len(head)):
        base, degree, total, edge = starts[node], 0, 0.0, head[node]
        if base + len(head) - node > len(neighbours):
            return node
        if node % AHEAD == 0:  # walk the next lists abreast, so that their cache misses overlap
            walking = min(AHEAD, len(head) - node)
            for a in range(walking):
                cursors[a] = head[node + a]
            while walking:
                left = 0
                for a in range(walking):
                    if cursors[a] >= 0:
                        prefetch(strength, cursors[a])
                        cursors[left] = edges[cursors[a], 1]
                        left += 1
                walking = left
        while edge >= 0:
            other = edges[edge, 0]
            if slot[other] < 0:
                slot[other], neighbours[base + degree], shares[base + degree] = degree, other, 0.0
                scratch[other, 1] = 0
                degree += 1
            shares[base + slot[other]] += strength[edge]
            scratch[other, 1] += 1
            total += strength[edge]
            edge = edges[edge, 1]
        gap = degree // 3 + 1
        while True:  # Shell sort, lightest first
            for a in range(base + gap, base + degree):
                other, weight, b = neighbours[a], shares[a], a
                while b - gap >= base and shares[b - gap] > weight:
                    neighbours[b], shares[b] = neighbours[b - gap], shares[b - gap]
                    b -= gap
                neighbours[b], shares[b] = other, weight
            if gap == 1:
                break
            gap = gap // 3 + 1
        running = 0.0
        for a in range(degree):
            running += shares[base + a]
            scratch[a, 0], slot[neighbours[base + a]] = running, -1
        spare, most_copies = head[node], _COPIES if degree < _STEADY_DEGREE else 1
        for a in range(degree - 1):
            heavier = running - scratch[a, 0]
            copies = min(int(scratch[neighbours[base + a], 1]), most_copies)
            for copy in range(copies):
                target = scratch[a, 0] + heavier * (copy + uniform[(base + a) % len(uniform)]) / copies
                left, right = a + 1, degree - 1
                while left < right:
                    middle = (left + right) // 2
                    if scratch[middle, 0] < target:
                        left = middle + 1
                    else:
                        right = middle
                one, other = neighbours[base + a], neighbours[base + left]
                edge, spare, earlier = spare, edges[spare, 1], min(one, other)
                edges[edge, 0], edges[edge, 1], head[earlier] = max(one, other), head[earlier], edge
                strength[edge] = shares[base + a] * heavier / (total * copies)
        for a in range(base, base + degree):
            shares[a] /= total
        starts[node + 1], pivots[node] = base + degree, 1 / total if degree else 0.0
    return len(head)


@kernel
def _list_edges(earlier: Codes, head: OutCodes, edges: OutCodeTable) -> None:
    for edge in range(len(earlier)):
        edges[edge, 1], head[earlier[edge]] = head[earlier[edge]], edge


@kernel
def _substitute(order: Codes, starts: Longs, neighbours: Codes, shares: Vector, pivots: Vector, x: OutMatrix) -> None:
    for column in range(0, x.shape[1], STRIP):
        strip = strip_of(x, column)
        for at in range(len(order)):
            own = load(x, order[at], strip)
            for a in range(np.uint64(starts[at]), np.uint64(starts[at + 1])):
                prefetch(x, neighbours[np.uint64(min(int(np.int64(a)) + AHEAD, len(neighbours) - 1))])
                add_to(x, neighbours[a], strip, own * repeat(shares[a]))
        for at in range(len(order) - 1, -1, -1):
            own = load(x, order[at], strip) * repeat(pivots[at])
            for a in range(np.uint64(starts[at]), np.uint64(starts[at + 1])):
                prefetch(x, neighbours[np.uint64(max(int(np.int64(a)) - 2 * AHEAD, 0))])
                own += load(x, neighbours[a], strip) * repeat(shares[a])
            store(x, order[at], strip, own)


def _thinned(upper: Any, rng: np.random.Generator) -> Any:
    """A graph of many edges is well enough stood for by a weighted sample of them (Spielman and Srivastava 2011).

    An edge's chance is its share of its two ends' strength. Those that the sample needs to stay connected all stay.
    """
    size, one, other = upper.shape[0], upper.row, upper.col
    if upper.nnz < 2 * _EDGES_PER_NODE * size:
        return upper
    strength = np.bincount(one, upper.data, size) + np.bincount(other, upper.data, size)
    share = _EDGES_PER_NODE / np.where(strength > 0, strength, np.inf)
    chance = np.minimum(upper.data * (share[one] + share[other]), 1)
    drawn = np.flatnonzero(rng.random(upper.nnz) < chance)
    sample = scipy.sparse.coo_array((upper.data[drawn] / chance[drawn], (one[drawn], other[drawn])), upper.shape)
    count, component = scipy.sparse.csgraph.connected_components(sample, directed=False)
    bridges = np.flatnonzero(component[one] != component[other]) if count > 1 else drawn[:0]
    ends = np.append(sample.row, one[bridges]), np.append(sample.col, other[bridges])
    return scipy.sparse.coo_array((np.append(sample.data, upper.data[bridges]), ends), upper.shape)


def _factorise(upper: Any) -> _Factor:
    """The arguments of `_substitute` for the graph with these edges. Nodes with fewest links go first."""
    size, rng = upper.shape[0], np.random.default_rng(0)
    upper = _thinned(upper, rng)
    degree = np.bincount(upper.row, minlength=size) + np.bincount(upper.col, minlength=size)
    order = np.argsort(degree + rng.random(size)).astype(np.int32)  # in id order, lattices would fill in far more
    rank = np.empty(size, np.int32)
    rank[order] = np.arange(size)
    ends = rank[upper.row], rank[upper.col]
    head, edges = np.full(size, -1, np.int32), np.empty((_COPIES * upper.nnz, 2), np.int32)
    edges[:, 0] = np.repeat(np.maximum(*ends), _COPIES)
    _list_edges(np.repeat(np.minimum(*ends), _COPIES), head, edges)
    work = (head, edges, np.repeat(upper.data / _COPIES, _COPIES), rng.random(65_521), np.full(size, -1, np.int32))
    scratch, starts, pivots = np.empty((size, 2)), np.zeros(size + 1, np.int64), np.empty(size)
    neighbours, shares, done = np.empty(0, np.int32), np.empty(0), 0
    while done < size:
        neighbours.resize(2 * len(neighbours) + 4 * upper.nnz + size, refcheck=False)
        shares.resize(len(neighbours), refcheck=False)
        done = _eliminate(done, *work, np.empty(AHEAD, np.int32), scratch, starts, neighbours, shares, pivots)
    return order, starts, order[neighbours[: starts[-1]]], shares[: starts[-1]].copy(), pivots


def nearest_graph(matrix: Any, level_weights: Array) -> tuple[Any, Any]:
    """For a matrix whose rows add up to zero, but which has links of either sign. Rounding makes no link."""
    entries, scale = matrix.tocoo(), np.sqrt(level_weights)
    real = np.abs(entries.data) > 1e-12 * scale[entries.row] * scale[entries.col]
    pairs = scipy.sparse.coo_array((np.abs(entries.data[real]), (entries.row[real], entries.col[real])), matrix.shape)
    return pairs, scipy.sparse.csr_array((0, len(scale)))


class Laplacians:
    """The large fixed effects' diagonal blocks of S. Each is the Laplacian of the graph in which movers link levels."""

    def __init__(self, graphs: Sequence[tuple[Any, Any]]) -> None:
        pairs = (
            scipy.sparse.block_diag([pairs for pairs, _ in graphs], "coo") if len(graphs) > 1 else graphs[0][0].tocoo()
        )
        # A wide group stays a node of its own; eliminating it would give the same Laplacian, but dense.
        stars = scipy.sparse.block_diag([stars for _, stars in graphs], "coo")
        self._size, self._stars, above = pairs.shape[0], stars.shape[0], pairs.row < pairs.col
        ends = np.append(pairs.row[above], stars.col), np.append(pairs.col[above], stars.row + self._size)
        upper = scipy.sparse.coo_array(
            (np.append(pairs.data[above], stars.data), ends), (self._size + self._stars,) * 2
        )
        self._factor = _factorise(upper)

    def precondition(self, residual: Array) -> Array:
        x = np.concatenate([residual, np.zeros((self._stars, residual.shape[1]))])
        _substitute(*self._factor, x)
        return x[: self._size]


class PairLaplacians:
    """How each two large fixed effects are tied together by the rows that they share.

    With the sign of one of them turned, their block of D'WD is the Laplacian of a bipartite graph.
    """

    def __init__(self, crossed: Any, sizes: Sequence[int]) -> None:
        spans = [slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]).tolist())]
        self._pairs: list[tuple[slice, slice, _Factor]] = []
        for first, second in combinations(spans, 2):
            edges, offset = crossed[first, second].tocoo(), first.stop - first.start
            size = offset + second.stop - second.start
            upper = scipy.sparse.coo_array((edges.data, (edges.row, edges.col + offset)), (size, size))
            self._pairs.append((first, second, _factorise(upper)))

    def precondition(self, residual: Array) -> Array:
        out = np.zeros(residual.shape)
        for first, second, factor in self._pairs:
            x = np.concatenate([residual[first], -residual[second]])
            _substitute(*factor, x)
            out[first] += x[: first.stop - first.start]
            out[second] -= x[first.stop - first.start :]
        return out
