"""(I - H_gg)^-exponent times each cluster's rows, where a large fixed effect is not nested in the clusters.

Each cluster takes the first route that serves: a single row needs only its leverage; a cluster of slight leverage
takes the series; a small one takes the eigenvalues of its own block of H; and a large one takes Lanczos's iteration.
"""

from itertools import pairwise
from typing import Any

import numpy as np
import scipy

from panelwise.absorb.layout import Layout, first_rows
from panelwise.absorb.sums import group_sums
from panelwise.design.names import Grouping
from panelwise.estimate.in_memory import MemoryRegression
from panelwise.inference.corrections.matrix_power import LEVERAGE_ONE, by_eigenvalues, by_lanczos, inflation
from panelwise.inference.corrections.series import by_series
from panelwise.runtime.jit import Array
from panelwise.runtime.progress import tracked
from panelwise.runtime.threads import stream

DENSE_ROWS = 400
_BATCH_ROWS = 128
_MANY_LONE_ROWS = 1_000
_CHEAPER = "CR1 needs none, and clusters that nest the large fixed effects are much quicker."


class WideBlocks:
    def __init__(self, regression: MemoryRegression, cluster: Grouping) -> None:
        self._regression, self._cluster = regression, regression.factor(cluster)
        self._order = Layout.grouped_by(self._cluster).source_rows()
        self._starts = first_rows(self._cluster.counts)

    def _batches(self, clusters: Array) -> list[list[int]]:
        """Runs of small clusters, whose blocks are cut from one larger block; a large cluster comes alone."""
        runs: list[list[int]] = []
        rows = 0
        for cluster, size in zip(clusters.tolist(), self._cluster.counts[clusters].tolist(), strict=True):
            if not runs or rows + size > min(_BATCH_ROWS, DENSE_ROWS):
                runs.append([])
                rows = 0
            runs[-1].append(cluster)
            rows += size
        return runs

    def _adjust_lone_rows(self, exponent: float, x: Array, unidentified_mass: Array) -> Array:
        """Where many clusters are single rows, their leverage is all that is needed. Returns which were done."""
        is_lone = self._cluster.counts == 1
        if is_lone.sum() < _MANY_LONE_ROWS or (leverage := self._regression.leverage()).halves:
            return np.zeros(len(is_lone), bool)
        rows, copies = self._order[self._starts[:-1][is_lone]], self._regression.copies
        h = leverage.values[rows] * (1 if copies is None else copies[rows])
        unidentified_mass[is_lone] = x[rows] ** 2 * (h >= LEVERAGE_ONE)[:, None]
        x[rows] *= inflation(h, exponent)[:, None]
        return is_lone

    def adjust(self, x: Array, exponent: float, regressors: Array | None = None) -> tuple[Array, Array]:
        """(I - H_gg)^-exponent x in every cluster, and by cluster how much of x lies where H_gg is one.

        H is that of the effects and of these orthonormal regressors, by default the fit's.
        """
        out = np.array(x, order="C")
        unidentified_mass = np.zeros((self._cluster.size, x.shape[1]))
        if regressors is None:
            done = self._adjust_lone_rows(exponent, out, unidentified_mass)
            columns = self._regression.values
            k = self._regression.ols.k
        else:
            done = np.zeros(self._cluster.size, bool)
            columns = np.ascontiguousarray(regressors)
            k = regressors.shape[1]
        if done.all():
            return out, unidentified_mass
        effects = self._regression.effects_hat
        by_series(effects, columns, k, self._order, self._starts, exponent, out, done)

        def run(clusters: list[int]) -> None:
            members = [self._order[self._starts[cluster] : self._starts[cluster + 1]] for cluster in clusters]
            rows = np.concatenate(members)
            of_effects, slopes = effects.block(rows), columns[rows, :k]
            if len(rows) > DENSE_ROWS:
                out[rows], unidentified_mass[clusters[0]] = by_lanczos(
                    lambda v: of_effects(v) + slopes @ (slopes.T @ v), x[rows], exponent
                )
                return
            hat = of_effects(np.eye(len(rows))) + slopes @ slopes.T
            edges = pairwise(first_rows(self._cluster.counts[clusters]).tolist())
            for cluster, own, (low, high) in zip(clusters, members, edges, strict=True):
                out[own], unidentified_mass[cluster] = by_eigenvalues(hat[low:high, low:high], x[own], exponent)

        work = self._batches(np.flatnonzero(~done))
        for _ in tracked(stream(run, work), len(work), "Cluster leverage", _CHEAPER):
            pass
        return out, unidentified_mass

    def by_cluster(self, weights: Array) -> Any:
        """The sparse B' that has each cluster's weights in a row of its own."""
        parts = weights[self._order], self._order, self._starts
        return scipy.sparse.csr_array(parts, (self._cluster.size, len(weights)))

    def sums(self, values: Array, scale: Array) -> Array:
        return group_sums((values, scale), self._cluster.codes, self._cluster.size)
