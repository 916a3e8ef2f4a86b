"""Whether disturbances are correlated beyond a covariance's lag or cutoff, and what that does to its test.

Each check gives the true variance over the stated one, and `BiasAndDof` turns that into a rejection rate. Arrays have a
column for each estimate, whose row weights a have length one. The residuals u have a mean square of one.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy

from panelwise.absorb.sums import group_sums
from panelwise.advice import Advice, vcov
from panelwise.cautions import Caution, Doubt, naming_terms
from panelwise.design.terms import INTERCEPT
from panelwise.estimate.products import column_squares
from panelwise.inference.constants import ALPHA
from panelwise.inference.distributions import two_sided_p
from panelwise.inference.safeguards.size_and_power import TOO_OFTEN, over_rejection
from panelwise.inference.sampling import Tested
from panelwise.runtime.jit import Array

N_BLOCKS = 6
"""Of time: few enough to outlast any persistence that a test could allow for, and enough for Hansen's jackknife."""
IN_BLOCKS_OF_TIME = Advice(
    f"Cut the periods into about {N_BLOCKS} blocks, and cluster by those under {{}}.", vcov("hansen")
)
_LEVEL, _LEVEL_IF_PRECISE = 0.04, 0.2
"""Of each check, shared among up to four terms.

A precise ratio seldom makes the rate too high by chance, so needs less.
"""
_LONGEST = 2_000
"""In periods. An autocorrelation of 0.99 has died out by then."""


class DiagnosticTest(NamedTuple):
    pvalue: Array
    ratio: Array
    """The true variance over the stated one."""
    where: str
    advice: Advice | str
    level: float = _LEVEL


class BiasAndDof(NamedTuple):
    """What the covariance's weights K do under iid disturbances.

    Here γ is the partial leverage of a period or a place.
    """

    mean: Array
    """E(stated variance)/(true variance) = 1 - γ'Kγ."""
    dof: Array

    @classmethod
    def of(cls, weighted: Array, squared: Array) -> "BiasAndDof":
        """From γ'Kγ, and the same with the weights squared. For equal clusters, this gives (G - 1)/G and G - 1."""
        mean = np.maximum(1 - weighted, 1e-6)
        return cls(mean, mean / np.maximum(squared, 1e-300))

    @classmethod
    def of_series(cls, partial_leverage: Array, lag: int) -> "BiasAndDof":
        """For Bartlett's weights on one series."""
        weighted = squared = (partial_leverage**2).sum(axis=0)
        for distance in range(1, min(lag + 1, len(partial_leverage))):
            pairs, weight = (
                2 * (partial_leverage[distance:] * partial_leverage[:-distance]).sum(axis=0),
                1 - distance / (lag + 1),
            )
            weighted, squared = weighted + weight * pairs, squared + weight**2 * pairs
        return cls.of(weighted, squared)

    def rate(self, critical: Array | float, ratio: Array | float = 1.0) -> Array:
        return two_sided_p(critical * np.sqrt(self.mean / ratio), self.dof)


def autoregressive_ratio(rho: Array, lag: int, length: float) -> Array:
    """For scores that are an AR(1), in series of this length: 1 + 2Σ(1 - j/T)ρ^j, over the same with Bartlett's
    weights.
    """
    distance = np.arange(1, int(min(length, _LONGEST)))[:, None]
    covariances = 2 * (1 - distance / length) * np.clip(rho, 0, 0.99) ** distance
    return (1 + covariances.sum(axis=0)) / (1 + np.maximum(1 - distance[:, 0] / (lag + 1), 0) @ covariances)


def autocorrelation_test(scores: Array, lag: int) -> DiagnosticTest:
    """Fit an AR(1) to the periods' scores, as Andrews (1991) does to choose a lag. Without any, ρ has the mean -1/T."""
    periods, products, total = len(scores), scores[1:] * scores[:-1], (scores**2).sum(axis=0)
    rho = products.sum(axis=0) / total + 1 / periods
    z = rho * total / np.linalg.norm(products, axis=0)
    return DiagnosticTest(
        scipy.special.ndtr(-z), autoregressive_ratio(rho, lag, periods), "over time", IN_BLOCKS_OF_TIME
    )


def stratified_test(factors: Array, nested_blocks: Iterable[Array], where: str, advice: Advice | str) -> DiagnosticTest:
    """From cells × (each a, and u). Scores hide a correlation that their two factors each show plainly.

    Clifford, Richardson and Hémon (1989) sort the pairs of cells into strata by distance. If stratum k has N_k
    pairs, over which a_i a_j adds up to A_k and u_i u_j to U_k, then Var(Σau) = Σ A_k U_k/N_k. Here stratum k has
    the pairs that first share a block at step k, so each sum is the growth in Σ(block total)² at that step. For
    uncorrelated blocks with the totals t, U_k has the variance 2Σ(Σt²)² - 2Σt⁴, as in the score-variance test.
    """
    counts: Array = np.ones(len(factors))
    totals, parts, noise = factors, [], []
    squares, pairs = column_squares(totals), float(len(totals))
    own = squares[:-1] * squares[-1] / pairs
    for codes in nested_blocks:
        t_squared, squares_before, pairs_before = totals[:, -1] ** 2, squares, pairs
        totals, counts = group_sums(totals, codes, int(codes.max()) + 1), np.bincount(codes, counts)
        squares, pairs, within = column_squares(totals), float(counts @ counts), np.bincount(codes, t_squared)
        mean_of_a = (squares - squares_before)[:-1] / max(pairs - pairs_before, 1)
        parts.append(mean_of_a * (squares[-1] - squares_before[-1]))
        noise.append(mean_of_a**2 * 2 * max(within @ within - t_squared @ t_squared, 0))
    if len(parts) < 2:
        return DiagnosticTest(np.ones(len(own)), np.ones(len(own)), "", "")
    # The first blocks are as large as the covariance's reach. A quarter of the next stratum lies within it too, across
    # a border.
    seen = np.maximum(own + parts[0] + parts[1] / 4, own / 2)
    missed, variances = (
        np.cumsum([parts[1] * 3 / 4, *parts[2:]], axis=0),
        np.cumsum([noise[1] * 9 / 16, *noise[2:]], axis=0),
    )
    z = np.fmax.reduce(missed / np.sqrt(variances), axis=0)
    return DiagnosticTest(scipy.special.ndtr(-z), 1 + missed.max(axis=0) / seen, where, advice, _LEVEL_IF_PRECISE)


def dependence_cautions(
    method: str, tested: Tested, bias_and_dof: BiasAndDof, tests: Iterable[DiagnosticTest]
) -> list[Caution]:
    """The critical values are those of |b|/√(variance without its factor)."""
    names, cautions = np.array(tested.names), []
    is_open = np.isfinite(tested.critical) & ((names != INTERCEPT) | (len(names) == 1))
    n_terms = np.clip(is_open.sum(), 1, 4)
    for test in tests:
        fails = (
            is_open
            & (test.pvalue < test.level / n_terms)
            & (bias_and_dof.rate(tested.critical, test.ratio) / tested.alpha > TOO_OFTEN / ALPHA)
        )
        after = f" are correlated {test.where}, beyond what {method} allows for. Its test rejects too often."
        cautions += Caution.of_terms(
            Doubt.DEPENDENCE, names[fails].tolist(), naming_terms("The disturbances of ", after), test.advice
        )
        is_open &= ~fails
    return cautions


def hac_cautions(
    method: str,
    cause: str,
    advice: Advice | str,
    tested: Tested,
    bias_and_dof: BiasAndDof,
    tests: Iterable[DiagnosticTest],
) -> list[Caution]:
    """Also for a test that rejects too often under independent disturbances, for this `cause`."""
    rates = dict(zip(tested.names, np.nan_to_num(bias_and_dof.rate(tested.critical)), strict=True))
    return over_rejection(cause, method, rates, tested.alpha, advice) + dependence_cautions(
        method, tested, bias_and_dof, tests
    )
