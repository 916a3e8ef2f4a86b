"""Whether the scores are correlated beyond what a covariance allows for, and what that does to its test.

Two signs are read: the correlation of neighbouring periods, carried on as an AR(1); and the variance of sums over
blocks that are much wider than the lag or the cutoff. Each gives the ratio of the true variance to the stated one.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import scipy

from panelwise.absorb.sums import group_sums
from panelwise.advice import Advice, vcov
from panelwise.cautions import Caution, Doubt, naming_terms
from panelwise.estimate.products import column_squares
from panelwise.inference.distributions import two_sided_p
from panelwise.inference.safeguards.size_and_power import TOO_OFTEN, over_rejection
from panelwise.runtime.jit import Array

FEWEST_BLOCKS = 4
_FALSE_ALARMS = 0.08
"""Shared among the signs, and among up to four terms."""
IN_BLOCKS_OF_TIME = Advice("Cut the periods into about 6 blocks, and cluster by those under {}.", vcov("hansen"))


class ScoreSums(NamedTuple):
    """Sums over groups of the cells whose scores are paired, such as rows or places. Each is groups × terms."""

    scores: Array
    squares: Array
    fourths: Array
    partial_leverage: Array
    """γ, each group's part of the estimate's variance under iid disturbances."""

    @classmethod
    def of_cells(cls, scores: Array, partial_leverage: Array) -> "ScoreSums":
        squares = scores**2
        return cls(scores, squares, squares**2, partial_leverage)

    def merged(self, codes: Array) -> "ScoreSums":
        codes = codes.astype(np.int32, copy=False)
        return ScoreSums(*(group_sums(part, codes, int(codes.max()) + 1) for part in self))


class Neighbours(NamedTuple):
    """Sums over pairs of successive periods, by term."""

    products: Array
    squared_products: Array
    n_pairs: int

    @classmethod
    def of(cls, later: Array, earlier: Array) -> "Neighbours":
        return cls(np.einsum("ij,ij->j", later, earlier), column_squares(later * earlier), len(later))


class DiagnosticTest(NamedTuple):
    """Evidence of dependence, by term."""

    pvalue: Array
    ratio: Array
    """The true variance over the stated one."""
    where: str
    advice: Advice | str


class BiasAndDof(NamedTuple):
    """By term, what the covariance's weights K do under iid disturbances."""

    mean: Array
    """E(stated variance)/(true variance) = 1 - γ'Kγ."""
    dof: Array

    @classmethod
    def of(cls, weighted: Array, squared: Array) -> "BiasAndDof":
        """From γ'Kγ, and the same with the weights squared. For equal clusters, this gives (G - 1)/G and G - 1."""
        mean = np.maximum(1 - weighted, 1e-6)
        return cls(mean, mean / np.maximum(squared, 1e-300))

    def rate(self, critical: Array | float, ratio: Array | float = 1.0) -> Array:
        return two_sided_p(critical * np.sqrt(self.mean / ratio), self.dof)


def in_blocks(blocks: ScoreSums, stated: Array, fresh: float, where: str, advice: Advice | str) -> DiagnosticTest:
    """The clustered variance against the `stated` one. `fresh` is the share of its pairs that the latter lacks."""
    concentration = (blocks.partial_leverage**2).sum(axis=0)
    clustered = (blocks.scores**2).sum(axis=0) / np.maximum(1 - concentration, 1e-6)
    # Independent cells give each block's products the variance 2((Σs²)² - Σs⁴), and their sum the skewness of a χ².
    spread = 2 * np.maximum(blocks.squares**2 - blocks.fourths, 0)
    inflation = np.maximum(stated / blocks.squares.sum(axis=0), 1)
    z = (clustered - stated) * np.sqrt(1 - concentration) / (inflation * np.sqrt(fresh * spread.sum(axis=0)))
    dof = spread.sum(axis=0) ** 3 / (spread**1.5).sum(axis=0) ** 2
    pvalue = scipy.special.chdtrc(dof, np.maximum(dof + z * np.sqrt(2 * dof), 0))
    return DiagnosticTest(
        np.where(concentration * FEWEST_BLOCKS <= 1.3, pvalue, 1.0), clustered / stated, where, advice
    )


def from_neighbours(pairs: Neighbours, total: Array, lag: int, length: float, advice: Advice | str) -> DiagnosticTest:
    """From the scores of successive periods, in series of about this `length`. `total` is Σs² over all periods."""
    rho = np.clip(pairs.products / total * length / max(length - 1, 1) + 1 / pairs.n_pairs, 0, 0.99)
    z = (pairs.products + total / pairs.n_pairs) / np.sqrt(pairs.squared_products)
    distance = np.arange(1, int(min(length, 2_000)))[:, None]
    covariances = 2 * (1 - distance / length) * rho**distance
    kept = np.maximum(1 - distance / (lag + 1), 0)
    ratio = (1 + covariances.sum(axis=0)) / (1 + (kept * covariances).sum(axis=0))
    return DiagnosticTest(scipy.special.ndtr(-z), ratio, "over time", advice)


def dependence_cautions(
    method: str,
    names: Sequence[str],
    critical: Array,
    bias_and_dof: BiasAndDof,
    diagnostic_tests: Iterable[tuple[float, DiagnosticTest]],
) -> list[Caution]:
    """`critical` is that of |b|/√(unscaled variance). Each sign comes with its part of the false alarms."""
    alpha = _FALSE_ALARMS / min(len(names), 4)
    cautions, is_open = [], np.isfinite(critical)
    for part, test in diagnostic_tests:
        fails = is_open & (test.pvalue < part * alpha) & (bias_and_dof.rate(critical, test.ratio) > TOO_OFTEN)
        describe = naming_terms(
            "The disturbances of ",
            f" are correlated {test.where}, beyond what {method} allows for. Its test rejects too often.",
        )
        cautions += Caution.of_terms(Doubt.DEPENDENCE, np.array(names)[fails].tolist(), describe, test.advice)
        is_open &= ~fails
    return cautions


def hac_cautions(
    method: str,
    cause: str,
    advice: Advice | str,
    names: Sequence[str],
    critical: Array,
    bias_and_dof: BiasAndDof,
    diagnostic_tests: Iterable[tuple[float, DiagnosticTest]],
) -> list[Caution]:
    """Also for a test that rejects too often under independent disturbances, for this `cause`."""
    rates = dict(zip(names, np.nan_to_num(bias_and_dof.rate(critical)), strict=True))
    return over_rejection(cause, method, rates, advice) + dependence_cautions(
        method, names, critical, bias_and_dof, diagnostic_tests
    )


def in_both_factors(
    factors: Array, nested_blocks: Iterable[tuple[Array, Array | None]], where: str, advice: Advice | str
) -> DiagnosticTest:
    """Scores are products, and hide a persistence that the row weights a and the residuals each show plainly.

    `factors` has both, with the residuals last.

    The `nested_blocks` has codes that merge the cells into blocks as wide as the bandwidth, and then those into ever
    wider ones. The pairs that a step joins add Σ a_i a_j times the residuals' mean product over them to the variance.
    Beside the codes may stand each new block's period, where the blocks of one period err together.
    """
    sums, counts, energy = factors, None, column_squares(factors)
    pairs, added, noise, togetherness = float(len(factors)), [], [], 1.0
    own = energy[:-1] * energy[-1] / pairs
    for step, (codes, periods) in enumerate(nested_blocks):
        squares, energy_before, pairs_before = sums[:, -1] ** 2, energy, pairs
        sums, counts = group_sums(sums, codes, int(codes.max()) + 1), np.bincount(codes, counts).astype(float)
        energy, pairs = column_squares(sums), float(counts @ counts)
        joined = (energy - energy_before)[:-1] / max(pairs - pairs_before, 1)
        within = np.bincount(codes, squares)
        if step == 1 and periods is not None:
            products = sums[:, -1] ** 2 - within
            by_period = np.bincount(periods, products - products.mean())
            togetherness = max(by_period @ by_period / (products @ products), 1)
        added.append(joined * (energy[-1] - energy_before[-1]))
        noise.append(joined**2 * 2 * togetherness * max(within @ within - squares @ squares, 0))
    if len(added) < 2:
        return DiagnosticTest(np.ones(len(own)), np.ones(len(own)), where, advice)
    # Half of the pairs that the second step joins lie across a border, and within the bandwidth all the same.
    seen = np.maximum(own + added[0] + added[1] / 2, own / 2)
    missed = np.cumsum([added[1] / 2, *added[2:]], axis=0)
    variances = np.cumsum([noise[1] / 4, *noise[2:]], axis=0)
    z = np.fmax.reduce(missed / np.sqrt(variances), axis=0)
    return DiagnosticTest(2 * scipy.special.ndtr(-z), 1 + missed.max(axis=0) / seen, where, advice)
