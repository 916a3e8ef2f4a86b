"""About how often a fit's own 5% test rejects a true null, under the audit's `iid` and `correlated` errors.

The audit finds these rates exactly for one term. Here they are approximate, and cheap enough for every term of every
fit. A test rejects where |b| > critical × √Σ scores², with the scores corrected to some exponent.
"""

import numpy as np

from panelwise.design.names import Grouping
from panelwise.estimate.regression import Chunk, Regression
from panelwise.inference.constants import CORRELATION, NO_LEVERAGE
from panelwise.inference.corrections.matrix_power import inflation
from panelwise.inference.distributions import two_sided_p
from panelwise.inference.exact.quadratic import JointDistribution, shock_covariance, shock_transfer
from panelwise.inference.linear.contrast import Contrast
from panelwise.inference.linear.linear_estimate import LinearEstimate
from panelwise.inference.safeguards.influence import ClusterInfluence
from panelwise.inference.sampling import Tested, Wishart
from panelwise.inference.small_sample import absorbed_df
from panelwise.runtime.jit import Array

WORTH_A_LOOK = 0.07
_WORTH_AN_EXACT_RATE = 0.06
_MOST_EXACT = 24


def _variance_parts(influence: ClusterInfluence) -> list[tuple[float, Array]]:
    """By disturbance model: each row's own variance, and what each cluster's shock adds to each estimate's variance."""
    shocks = CORRELATION * influence.partial_leverage * influence.sizes[:, None]
    return [(1.0, 0 * shocks), (1 - CORRELATION, shocks)]


def _rough_rates(influence: ClusterInfluence, critical: Array) -> Array:
    """Pessimistic, from the partial leverages alone. Most fits with many clusters need no more."""
    absorbed = np.minimum(influence.absorbed_by_regressors + influence.absorbed_by_effects, 1)
    # A cluster's part of the variance is its partial leverage, times this under each model.
    factors = np.stack([np.ones(len(influence.sizes)), 1 - CORRELATION + CORRELATION * influence.sizes])
    total, partial_leverage = factors @ influence.partial_leverage, influence.partial_leverage
    unidentified = (
        (factors * absorbed.T) @ partial_leverage if absorbed.shape[1] == 1 else factors @ (partial_leverage * absorbed)
    )
    mean, dof = 1 - unidentified / total, total**2 / (factors**2 @ partial_leverage**2)
    return two_sided_p(critical * np.sqrt(np.maximum(mean, 0)), np.maximum(dof - 1, 0.1)).max(axis=0)


def cluster_distributions(influence: ClusterInfluence, which: Array, exponent: float) -> list[JointDistribution]:
    """By disturbance model, the joint distributions of these contrasts' errors and scores.

    A correction divides a cluster's score by (1 - f)^exponent, where f is the part of its partial leverage that is
    absorbed.
    """
    partial_leverage, models = influence.partial_leverage[:, which].T, _variance_parts(influence)
    importance = np.maximum(partial_leverage, models[1][1][:, which].T / models[1][1][:, which].sum(axis=0)[:, None])
    exact = np.argsort(-importance.round(12), axis=1, kind="stable")[:, :_MOST_EXACT]
    is_approximated = np.ones(partial_leverage.shape, bool)
    np.put_along_axis(is_approximated, exact, False, axis=1)
    own, approximated_leverage = (
        np.take_along_axis(partial_leverage, exact, axis=1),
        (partial_leverage * is_approximated).sum(axis=1),
    )

    through_hat = influence.through_hat(which, exact)
    absorbed = np.clip(np.diagonal(through_hat, 0, 1, 2) / np.maximum(own, NO_LEVERAGE), 0, 1)
    correction = inflation(absorbed, exponent)
    reach = correction[:, :, None] * (own[:, :, None] * np.eye(own.shape[1]) - through_hat)
    transfer = shock_transfer(reach, own, approximated_leverage)
    of_noise = np.pad(reach * correction[:, None, :], ((0, 0), (1, 0), (1, 0)))
    of_noise[:, 0, 0] = 1

    # The regressors take as much of a approximated cluster's partial leverage, for its leverage, as they do of the
    # least exactly modelled one's.
    of_effects = np.broadcast_to(influence.absorbed_by_effects, influence.partial_leverage.shape)[:, which].T
    least = exact[:, -1:]
    leverage = influence.regressor_leverage / np.maximum(influence.regressor_leverage[least], NO_LEVERAGE)
    of_regressors = np.maximum(absorbed[:, -1:] - np.take_along_axis(of_effects, least, axis=1), 0) * leverage
    left = is_approximated * np.clip(1 - of_effects - np.minimum(of_regressors, absorbed[:, -1:]), 1e-6, 1) ** (
        1 - 2 * exponent
    )

    distributions = []
    for noise, shocks in models:
        shocks = shocks[:, which].T
        own_shocks = np.take_along_axis(shocks, exact, axis=1)
        covariance = noise * of_noise + shock_covariance(transfer, own_shocks, (shocks * is_approximated).sum(axis=1))
        seen = left * (noise * partial_leverage + shocks + partial_leverage**2 * own_shocks.sum(axis=1)[:, None])
        mean = seen.sum(axis=1)
        distributions.append(
            JointDistribution(covariance, mean, np.maximum(mean**2 / np.maximum((seen**2).sum(axis=1), 1e-300), 1))
        )
    return distributions


def cluster_rates(influence: ClusterInfluence, exponent: float, critical: Array) -> Array:
    """By contrast, the higher of the two rates; zero where it is plainly low, or where the critical value is NaN."""
    rates = np.zeros(len(critical))
    if len(which := np.flatnonzero(_rough_rates(influence, critical) > WORTH_A_LOOK)):
        distributions = cluster_distributions(influence, which, exponent)
        rates[which] = np.max([distribution.rejection_rate(critical[which]) for distribution in distributions], axis=0)
    return rates


def exact_rate(estimate: LinearEstimate, exponent: float, critical: float) -> float:
    """The same as the audit finds it."""
    units = estimate.units
    shocks = CORRELATION * units.partial_leverage * units.sizes
    scores = estimate.score_model(np.maximum(units.partial_leverage, shocks / shocks.sum()), 2 * _MOST_EXACT)
    ones = np.ones(len(shocks))
    distributions = (
        scores.distribution(exponent, ones, 0 * shocks),
        scores.distribution(exponent, (1 - CORRELATION) * ones, shocks),
    )
    return max(float(distribution.rejection_rate(critical)) for distribution in distributions)


def refined(rates: Array, regression: Regression, cluster: Grouping | None, tested: Tested, exponent: float) -> Array:
    """For corrected scores, the exact rate takes the place of each one that may be too high.

    The approximation is rougher for them, and their covariance has already paid for the exact route.
    """
    rates = rates.copy()
    for at in np.flatnonzero(rates > _WORTH_AN_EXACT_RATE).tolist() if exponent else ():
        contrast = Contrast(regression, cluster, tested.combination(at, regression.ols.k))
        rates[at] = exact_rate(contrast, exponent, tested.critical[at])
    return rates


def row_rates(regression: Regression, contrasts: Array, exponent: float, critical: Array) -> Array:
    """Without clusters, under iid disturbances, by Satterthwaite's approximation to the distribution of the variance
    estimate.

    With b = a/(1 - h)^exponent, the scores have the covariance P = diag(b)(I - H)diag(b). The effects are taken to
    add their mean leverage e to the regressors' own, r. Off the diagonal H is aa', and a part that ties a row to those
    of its levels. These have about the same weight, and add e(1 - e - 2r) to the row's squares.
    """
    of_effects = absorbed_df(regression.level_counts(), "reghdfe") / regression.nobs

    def sums(rows: Chunk) -> Array:
        copies = np.ones(len(rows.values)) if rows.copies is None else rows.copies
        leverage = np.einsum("ij,ij->i", rows.regressors, rows.regressors) / copies
        # A row that the regressors pull on cannot have much leverage from the effects too.
        effects = np.minimum(of_effects, max(of_effects, 0.75) * (1 - leverage))
        shared, leverage = effects * np.maximum(1 - effects - 2 * leverage, 0), leverage + effects
        a_squared = (rows.regressors @ contrasts) ** 2 / copies[:, None]
        a_fourth, correction = a_squared**2, inflation(leverage, 2 * exponent)
        seen = correction * (1 - leverage)
        return np.array(
            [
                (copies * seen) @ a_squared,
                (copies * (seen**2 + correction**2 * shared)) @ a_fourth,
                (copies * correction) @ a_fourth,
                (copies * correction**2) @ a_fourth**2,
            ]
        )

    trace, on_diagonal, along, along_on_diagonal = regression.row_total(sums)
    dof = trace**2 / np.maximum(on_diagonal + along**2 - along_on_diagonal, 1e-300)
    return np.nan_to_num(two_sided_p(critical * np.sqrt(trace), dof))


def joint_rate(influence: ClusterInfluence, exponent: float, critical: float) -> float:
    """For q orthonormal contrasts whose Wald statistic over q, without any factor, is compared with `critical`.

    The covariance is taken as a Wishart with the contrasts' mean bias and harmonic mean of degrees of freedom, so the
    statistic has Hotelling's distribution. It is NaN where those degrees of freedom are too few for that distribution.
    """
    n_restrictions, rates = influence.contrasts.shape[1], []
    for distribution in cluster_distributions(influence, np.arange(n_restrictions), exponent):
        bias, dof = distribution.mean_and_dof()
        wishart = Wishart(1 / np.mean(1 / np.maximum(dof, 1e-9)), bias.mean())
        rates.append(wishart.rejection_rate(n_restrictions, critical))
    return float(np.max(rates))
