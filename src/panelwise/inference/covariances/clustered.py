"""CR0 and CR1 (Liang and Zeger 1986), also by several cluster variables (Cameron, Gelbach and Miller 2011)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from panelwise.advice import Advice, vcov
from panelwise.cautions import Caution, Doubt, Severity, naming_terms
from panelwise.design.names import Grouping, joined
from panelwise.estimate.regression import Regression
from panelwise.inference.covariances.by_cluster import ClusteredKind
from panelwise.inference.covariances.covariance import Covariance, CovarianceChoice, sandwich
from panelwise.runtime.jit import Array
from panelwise.runtime.threads import add_up, linalg

_WIDE_RANGE = 1e5
"""Of variances. Within it, any algorithm leaves the smallest about ten digits."""


def intersections(clusters: Sequence[Grouping]) -> Iterator[tuple[int, Grouping]]:
    """The signed terms of multiway clustering. The cluster variables themselves come first."""
    for size in range(1, len(clusters) + 1):
        for subset in combinations(clusters, size):
            yield (1 if size % 2 else -1), joined(*subset)


def weighted_intersections(regression: Regression, choice: CovarianceChoice) -> list[tuple[float, Grouping]]:
    """Cameron, Gelbach and Miller give each term its own G/(G - 1). Here that is over the one that q has for all."""
    terms = list[tuple[float, Grouping]](intersections(choice.clusters))
    if choice.ssc != "cgm" or not getattr(choice.kind, "has_factor", True):
        return terms
    factors = [(count := regression.level_counts().n_clusters(joint)) / (count - 1) for _, joint in terms]
    return [(sign * own / max(factors), joint) for (sign, joint), own in zip(terms, factors, strict=True)]


def without_negative_eigenvalues(matrix: Array) -> Array:
    """Where the terms' units differ widely, the small variances keep their digits only under the QR algorithm, and
    only if the large ones come first.
    """
    sizes = np.abs(matrix.diagonal())
    order = np.argsort(-sizes, kind="stable")
    graded, is_wide = matrix[order][:, order], sizes.max() > _WIDE_RANGE * sizes.min()
    values, vectors = linalg().eigh(graded, driver="ev", check_finite=False) if is_wide else np.linalg.eigh(graded)
    vectors = vectors[np.argsort(order)]
    return (vectors * np.maximum(values, 0)) @ vectors.T


@dataclass(frozen=True)
class CR1(ClusteredKind):
    """V = q M (Σ s_g s_g') M, with s_g = X̃_g'u_g and q = G/(G - 1) × (N - 1)/(N - K)."""

    name = "CR1"

    def check(self, choice: CovarianceChoice) -> None:
        choice.require_clusters(vcov(self.name))

    def estimate(self, regression: Regression, choice: CovarianceChoice) -> Covariance:
        counts = choice.counts(regression)
        counts = counts if self.has_factor else counts._replace(q=1.0)
        meats = [sign * regression.score_gram(joint) for sign, joint in weighted_intersections(regression, choice)]
        result = Covariance.of(regression, choice, counts, sandwich(regression, add_up(meats)))
        if len(meats) > 1 and regression.ols.k:
            _repair(result, meats)
        return result

    def from_parts(self, parts: Sequence[Array]) -> Array:
        scale = np.sqrt(np.abs(parts[0].diagonal())) + 1e-300
        is_sound = np.linalg.eigvalsh(parts[0] / scale / scale[:, None])[0] >= -1e-10
        return parts[0] if is_sound else without_negative_eigenvalues(parts[0])


class CR0(CR1):
    name, has_factor = "CR0", False


def _repair(result: Covariance, meats: Sequence[Array]) -> None:
    spectrum = np.linalg.eigvalsh(add_up(meats))
    if spectrum[0] >= -1e-12 * np.abs(spectrum).max():
        return
    result.matrix = without_negative_eigenvalues(result.matrix)
    text = (
        "The multiway covariance has negative eigenvalues, which were set to zero (Cameron, Gelbach and Miller "
        "2011). This is a sign of too few clusters; the repaired standard errors depend on the regressors' units."
    )
    result.cautions.append(Caution(Doubt.VARIANCE, text))
    one_way = [
        result.counts.q * sandwich(result.regression, meat).diagonal() for meat in meats[: len(result.choice.clusters)]
    ]
    shrunk = result.matrix.diagonal() < (1 - 1e-9) * np.max(one_way, axis=0)
    was_negative = result.parts[0].diagonal() <= 0
    result.cautions += Caution.of_terms(
        Doubt.VARIANCE,
        result.named(shrunk),
        naming_terms(
            "After that repair, the standard error of ",
            " is below its one-way standard error, so its p-value may be far too small.",
        ),
        Advice("Use {}, the two-way jackknife.", vcov("CR3")),
    )
    describe = naming_terms("The variance of ", " was negative before the repair, so its p-value cannot be trusted.")
    result.cautions += Caution.of_terms(Doubt.VARIANCE, result.named(was_negative), describe, severity=Severity.VOID)
