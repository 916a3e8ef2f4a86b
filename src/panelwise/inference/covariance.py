"""The covariance estimators. Each gives a meat in the coordinates of Q, where the bread is the identity."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import numpy as np

from panelwise.design.formula import Grouping, grouping_name
from panelwise.errors import PanelwiseError, listed
from panelwise.estimate.regression import Regression, Rows
from panelwise.inference.small_sample import Counts, count
from panelwise.runtime.jit import Array

KINDS = ("iid", "HC0", "HC1", "HC2", "HC3", "CR0", "CR1", "CR2", "CR3", "moulton")
LEVERAGE_ONE = 1 - 1e-9
_VANISHING = 1e-16


@dataclass(frozen=True)
class Choice:
    kind: str
    clusters: tuple[Grouping, ...] = ()
    ssc: str = "reghdfe"
    seed: int = 0

    @property
    def is_clustered(self) -> bool:
        return self.kind.startswith("CR")

    def only_cluster(self, feature: str) -> Grouping:
        if not self.clusters:
            raise PanelwiseError(f"{feature} needs clusters: give cluster='column'.")
        if len(self.clusters) > 1:
            raise PanelwiseError(
                f"{feature} is defined for one cluster variable, and this fit has {len(self.clusters)}. Choose one, "
                f"as in with_vcov('CR1', cluster={grouping_name(self.clusters[0])!r}); multiway clustering has "
                "CR0 and CR1."
            )
        return self.clusters[0]


@dataclass(eq=False)
class Covariance:
    choice: Choice
    counts: Counts
    """With the q and df that were used."""
    matrix: Array
    dof: Array
    cautions: list[str] = field(default_factory=list)
    approximation: str | None = None


def scores(rows: Rows) -> tuple[Array, Array]:
    """Qu, and u² in a last column that is cheaper to carry than to cut off."""
    return rows.values, rows.residuals


def intersections(clusters: Sequence[Grouping]) -> Iterator[tuple[int, Grouping]]:
    """The signed terms of multiway clustering (Cameron, Gelbach and Miller 2011)."""
    for size in range(1, len(clusters) + 1):
        for subset in combinations(clusters, size):
            yield (1 if size % 2 else -1), tuple(dict.fromkeys(name for cluster in subset for name in cluster))


def inflation(leverage: Array, power: float) -> Array:
    """(1 - h)^-power, and zero where h = 1."""
    below = leverage < LEVERAGE_ONE
    return np.where(below, 1 - leverage, 1) ** -power * below


def _row_meat(power: int) -> Callable[[Rows], Array]:
    def meat(rows: Rows) -> Array:
        psi = rows.residuals**2 if rows.copies is None else rows.residuals**2 / rows.copies
        if rows.leverage is not None:
            psi *= inflation(rows.leverage, power)
        return (rows.values.T @ (rows.values * psi[:, None]))[:-1, :-1]

    return meat


def _sandwich(regression: Regression, meat: Array) -> Array:
    return regression.ols.transform @ meat @ regression.ols.transform.T


def classical(regression: Regression, counts: Counts) -> Array:
    return _sandwich(regression, np.eye(regression.ols.k)) * regression.rss / (counts.N - counts.K)


def _leverage_adjusted(regression: Regression, result: Covariance) -> Array:
    local = regression.in_memory(result.choice.kind)
    leverage, meat = local.leverage(result.choice.seed), _row_meat(int(result.choice.kind[-1]) - 1)
    matrix, *halves = (_sandwich(local, local.row_total(meat, h)) for h in (leverage.values, *leverage.halves))
    if halves:
        error = max(np.abs(np.sqrt(half.diagonal() / matrix.diagonal()) - 1).max() for half in halves)
        result.approximation = (
            f"{result.choice.kind} is approximate: leverage comes from random projections (seed {result.choice.seed}), "
            f"which leaves an error of about {100 * error:.2g}% in the standard errors."
        )
    return matrix


def _clustered(regression: Regression, result: Covariance) -> Array:
    clusters = result.choice.clusters
    meat = sum(sign * regression.cluster_gram(joint, scores)[0][:-1, :-1] for sign, joint in intersections(clusters))
    for cluster in clusters:
        lost = {term: [label] for term, label in regression.confined_terms(cluster).items()}
        result.cautions += lost_identification(regression, cluster, lost)
    matrix, spectrum = _sandwich(regression, np.asarray(meat)), np.linalg.eigvalsh(meat)
    if len(clusters) > 1 and spectrum[0] < -1e-12 * np.abs(spectrum).max():
        values, vectors = np.linalg.eigh(matrix)
        matrix = (vectors * np.maximum(values, 0)) @ vectors.T
        result.cautions.append(
            "The multiway covariance has negative eigenvalues, which were set to zero (Cameron, Gelbach and Miller "
            "2011). This is a sign of too few clusters; the repaired errors depend on the regressors' units."
        )
    return matrix


def lost_identification(regression: Regression, cluster: Grouping, lost: dict[int, list[Any]]) -> list[str]:
    if not lost:
        return []
    pairs = (
        f"{regression.ols.terms[term]} without {grouping_name(cluster)} = {listed(labels, 3)}"
        for term, labels in lost.items()
    )
    return [
        f"A coefficient is not identified without a single cluster, as with one treated cluster: {listed(pairs, 3)}. "
        "No cluster-robust standard error or p-value can be trusted for such a term."
    ]


def _corrected(regression: Regression, result: Covariance) -> Array:
    from panelwise.inference.corrections import corrections_for

    cluster = result.choice.only_cluster(result.choice.kind)
    corrections, n_clusters = corrections_for(regression, cluster), regression.census().n_clusters(cluster)
    if result.choice.kind == "CR2":
        matrix, result.dof, lost = corrections.bias_reduced(regression.ols.transform.T)
    else:
        matrix, lost = corrections.jackknife(regression.ols.transform.T)
        result.counts = result.counts._replace(q=(n_clusters - 1) / n_clusters, df=n_clusters - 1)
        result.dof = np.full(len(matrix), n_clusters - 1.0)
    if lost.any():
        labels = regression.cluster_labels(cluster)
        by_term = {int(term): list(labels[lost[:, term]]) for term in np.flatnonzero(lost.any(axis=0))}
        result.cautions += lost_identification(regression, cluster, by_term)
    return matrix


def _blank_vanished(regression: Regression, result: Covariance) -> None:
    """A variance of zero would print as certainty, so it becomes NaN."""
    if regression.rss <= (1e-4 * regression.ols.outcome_noise) ** 2 + 1e-26 * regression.ols.tss:
        vanished = np.ones(regression.ols.k, bool)
        result.cautions.append("The model fits the outcome exactly, so there are no standard errors.")
    else:
        vanished = result.matrix.diagonal() <= _VANISHING * classical(regression, result.counts).diagonal()
        if vanished.any():
            names = listed(np.array(regression.ols.terms)[vanished])
            result.cautions.append(f"The {result.choice.kind} variance of {names} is zero, so it is shown as NaN.")
    result.matrix[vanished], result.matrix[:, vanished] = np.nan, np.nan


def estimate(regression: Regression, choice: Choice) -> Covariance:
    if choice.is_clustered and not choice.clusters:
        choice.only_cluster(choice.kind)
    regression.check_clusters(choice.clusters)
    k, kind = regression.ols.k, choice.kind
    counts = count(regression.census(), k, choice.ssc, choice.clusters if choice.is_clustered else ())
    counts = counts if kind in ("HC1", "CR1") else counts._replace(q=1.0)
    result = Covariance(choice, counts, np.empty((k, k)), np.full(k, float(counts.df)))
    if kind == "iid":
        matrix = classical(regression, counts)
    elif kind == "moulton":
        from panelwise.inference.moulton import moulton_factors

        factor = moulton_factors(regression, choice.only_cluster("The Moulton factor")).factor
        matrix = classical(regression, counts) * np.outer(factor, factor)
    elif kind in ("HC0", "HC1"):
        matrix = _sandwich(regression, regression.row_total(_row_meat(0)))
    elif kind in ("HC2", "HC3"):
        matrix = _leverage_adjusted(regression, result)
    else:
        matrix = _clustered(regression, result) if kind in ("CR0", "CR1") else _corrected(regression, result)
    result.matrix = result.counts.q * (matrix + matrix.T) / 2
    _blank_vanished(regression, result)
    return result
