"""About how often a fit's own test rejects a true null, under three of the audit's disturbance models.

They are `iid`, `correlated` and, under analytic weights, `weights`: population weights seldom are inverse variances.
The audit finds these rates exactly for one term. Here they are approximate, and cheap enough for every term of every
fit. A test rejects where |b| > critical × √Σ scores², with the scores corrected to some exponent. The notation is that
of `linear.score_model`.
"""

import contextlib

import numpy as np

from panelwise.design.names import Grouping
from panelwise.errors import TooLargeError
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

_WORTH_A_LOOK, _WORTH_AN_EXACT_RATE = 1.4, 1.2
"""Times the test's level: 7% and 6% of a 5% test, which leaves each approximation room below the caution's 8%."""
_SLIGHT = 0.05
"""Of a variance. A bound that is so small moves a rate by half a point at most."""
_MOST_EXACT = 24
"""Beyond so many, each cluster has under a 24th of the variance, and the χ² for their sum is close."""


def _models(sizes: Array, mean_weights: Array | None) -> list[tuple[float, Array]]:
    """Each row's own variance σ², and by cluster its shock's variance over its partial leverage.

    A cluster's score is a normal either way, so a variance that differs by cluster is entered as a shock.
    """
    models = [(1.0, 0 * sizes), (1 - CORRELATION, CORRELATION * sizes)]
    return models if mean_weights is None else [*models, (0.0, mean_weights / mean_weights.mean())]


def _rough_rates(influence: ClusterInfluence, critical: Array) -> tuple[Array, Array]:
    """Those of uncorrected scores, and whether each is close. The others are pessimistic.

    With v_g a cluster's part of the variance and f_g the part of its score that the model absorbs, Σ scores² has about
    the mean Σv(1 - f), and (Σv)²/Σv² - 1 degrees of freedom.
    """
    factors = np.array([noise + shock for noise, shock in _models(influence.sizes, influence.mean_weights)])
    leverage = influence.partial_leverage
    total, by_regressors = factors @ leverage, influence.absorbed_by_regressors(factors)
    mean, dof = (
        1 - (by_regressors + factors @ influence.absorbed_by_effects) / total,
        total**2 / (factors**2 @ leverage**2),
    )
    is_close = (dof > _MOST_EXACT).all(axis=0) & (influence.has_grams or (by_regressors < _SLIGHT * total).all(axis=0))
    return two_sided_p(critical * np.sqrt(np.maximum(mean, 0)), np.maximum(dof - 1, 0.1)).max(axis=0), is_close


def cluster_distributions(influence: ClusterInfluence, which: Array, exponent: float) -> JointDistribution:
    """Those of these contrasts' errors and scores, as a stack of models × contrasts.

    Arrays end in contrasts × clusters.
    """
    noise, shock = (np.array(part) for part in zip(*_models(influence.sizes, influence.mean_weights), strict=True))
    leverage, each = influence.partial_leverage[:, which].T, np.arange(len(which))[:, None]
    shocks = shock[:, None] * leverage
    parts = shocks + noise[:, None, None] * leverage
    importance = (parts / parts.sum(axis=2, keepdims=True)).max(axis=0)
    exact = np.argsort(-importance.round(12), axis=1, kind="stable")[:, :_MOST_EXACT]
    is_approximated = np.ones(leverage.shape, bool)
    is_approximated[each, exact] = False

    # Among the exact clusters, B'A = D(diag(γ) - A'HA) and B'B = B'A D, where D = (1 - f)^-exponent corrects the
    # scores.
    own, through_hat = leverage[each, exact], influence.through_hat(which, exact)
    absorbed = np.clip(np.diagonal(through_hat, 0, 1, 2) / np.maximum(own, NO_LEVERAGE), 0, 1)
    correction = inflation(absorbed, exponent)
    reach = correction[:, :, None] * (own[:, :, None] * np.eye(own.shape[1]) - through_hat)
    transfer = shock_transfer(reach, own, (leverage * is_approximated).sum(axis=1))
    covariance = shock_covariance(transfer, shocks[:, each, exact], (shocks * is_approximated).sum(axis=2))
    covariance[..., 1:, 1:] += noise[:, None, None, None] * (reach * correction[:, None, :])
    covariance[..., 0, 0] += noise[:, None]

    # For the others, the regressors' part of f is that of the least exact cluster, in proportion to their leverage.
    of_effects, least = influence.part_in_effects(slice(None), which).T, exact[:, -1:]
    relative = influence.regressor_leverage / np.maximum(influence.regressor_leverage[least], NO_LEVERAGE)
    of_regressors = np.maximum(absorbed[:, -1:] - of_effects[each, least], 0) * relative
    kept = np.clip(1 - of_effects - np.minimum(of_regressors, absorbed[:, -1:]), 1e-6, 1) ** (1 - 2 * exponent)
    # An error z in the estimate moves each cluster's score by -γz.
    through_estimate = leverage**2 * shocks[:, each, exact].sum(axis=2, keepdims=True)
    squares = is_approximated * kept * (parts + through_estimate)
    mean = squares.sum(axis=2)
    return JointDistribution(covariance, mean, np.maximum(mean**2 / np.maximum((squares**2).sum(axis=2), 1e-300), 1))


def cluster_rates(influence: ClusterInfluence, exponent: float, tested: Tested) -> Array:
    """By contrast, the highest rate; zero where it is plainly low, or where the critical value is NaN."""
    critical, (rough, is_close) = tested.critical, _rough_rates(influence, tested.critical)
    is_close &= exponent == 0
    rates = np.where(is_close & np.isfinite(rough), rough, 0)
    if len(which := np.flatnonzero((rough > _WORTH_A_LOOK * tested.alpha) & ~is_close)):
        distributions = cluster_distributions(influence, which, exponent)
        # Satterthwaite's rate is pessimistic too, but closer. Only a high one is worth the eigenvalues.
        bias, dof = distributions.mean_and_dof()
        by_model = two_sided_p(critical[which] * np.sqrt(np.maximum(bias, 0)), dof)
        is_open = ~(by_model <= (_WORTH_AN_EXACT_RATE if exponent else _WORTH_A_LOOK) * tested.alpha)
        if is_open.any():
            by_model[is_open] = distributions.chosen(is_open).rejection_rate(critical[which][is_open.nonzero()[1]])
        rates[which] = by_model.max(axis=0)
    return rates


def exact_rate(estimate: LinearEstimate, exponent: float, critical: float) -> float:
    """The same as the audit finds it."""
    units, ones = estimate.units, np.ones(len(estimate.units.sizes))
    models = [(ones, 0 * ones), ((1 - CORRELATION) * ones, CORRELATION * units.sizes)]
    models += [] if units.mean_weights is None else [(units.mean_weights / units.mean_weights.mean(), 0 * ones)]
    parts = [(noise + shock) * units.partial_leverage for noise, shock in models]
    scores = estimate.score_model(np.max([part / part.sum() for part in parts], axis=0), 2 * _MOST_EXACT)
    found = (scores.distribution(exponent, noise, shock * units.partial_leverage) for noise, shock in models)
    return max(float(distribution.rejection_rate(critical)) for distribution in found)


def refined(rates: Array, regression: Regression, cluster: Grouping | None, tested: Tested, exponent: float) -> Array:
    """For corrected scores, the exact rate takes the place of each one that may be too high.

    The approximation is rougher for them, and their covariance has already paid for the exact route.
    """
    rates = rates.copy()
    for at in np.flatnonzero(rates > _WORTH_AN_EXACT_RATE * tested.alpha).tolist() if exponent else ():
        contrast = Contrast(regression, cluster, tested.combination(at, regression.ols.k))
        rates[at] = exact_rate(contrast, exponent, tested.critical[at])
    return rates


def _bound_on_row_rates(regression: Regression, contrasts: Array, of_effects: float, critical: Array) -> Array:
    """For uncorrected scores without analytic weights, from the Σa⁴ that the other checks have found.

    As no leverage r is above one, Σa²r ≤ √(k Σa⁴). A row adds at most 5/4 of its a⁴ to the squares.
    """
    fourths = regression.sums.row_table(contrasts).of_weights[1]
    trace = np.maximum(1 - of_effects - np.sqrt(regression.ols.k * fourths), 1e-6)
    return np.nan_to_num(two_sided_p(critical * np.sqrt(trace), trace**2 / (1.25 * fourths + fourths**2)))


def row_rates(regression: Regression, contrasts: Array, exponent: float, tested: Tested) -> Array:
    """Without clusters, by Satterthwaite's approximation to the distribution of the variance estimate.

    With b = a/(1 - h)^exponent, the scores have the covariance P = diag(b)(I - H)diag(b). The effects are taken to
    add their mean leverage e to the regressors' own, r. Off the diagonal H is aa', and a part that ties a row to those
    of its levels. These have about the same weight, and add e(1 - e - 2r) to the row's squares. Under the `weights`
    model, a²w takes the place of a².
    """
    of_effects = absorbed_df(regression.level_counts(), "reghdfe") / regression.nobs
    request, critical = regression.request, tested.critical
    if not exponent and tested.rows is None and not request.has_analytic_weights:
        with contextlib.suppress(TooLargeError):  # On Dask, that table may have too many levels.
            bounds = _bound_on_row_rates(regression, contrasts, of_effects, critical)
            if bounds.max() <= _WORTH_A_LOOK * tested.alpha:
                return bounds

    def sums(rows: Chunk) -> Array:
        copies = np.ones(len(rows.values)) if rows.copies is None else rows.copies
        leverage = np.einsum("ij,ij->i", rows.regressors, rows.regressors) / copies
        # A row that the regressors pull on cannot have much leverage from the effects too.
        effects = np.minimum(of_effects, max(of_effects, 0.75) * (1 - leverage))
        shared, leverage = effects * np.maximum(1 - effects - 2 * leverage, 0), leverage + effects
        a_squared = (rows.regressors @ contrasts) ** 2 / copies[:, None]
        if rows.weights is not None and rows.copies is None:
            a_squared = np.hstack(
                [a_squared, a_squared * rows.weights[:, None] * regression.nobs / regression.ols.weight]
            )
        a_fourth, correction = a_squared**2, inflation(leverage, 2 * exponent)
        seen = correction * (1 - leverage)
        return np.vstack(
            [
                (copies * np.array([np.ones(len(seen)), seen])) @ a_squared,
                (copies * np.array([seen**2 + correction**2 * shared, correction])) @ a_fourth,
                (copies * correction**2) @ a_fourth**2,
            ]
        )

    variance, trace, on_diagonal, along, along_on_diagonal = regression.row_total(sums).reshape(5, -1, len(critical))
    dof = trace**2 / np.maximum(on_diagonal + (along**2 - along_on_diagonal) / variance**2, 1e-300)
    return np.nan_to_num(two_sided_p(critical * np.sqrt(trace / variance), dof)).max(axis=0)


def joint_rate(influence: ClusterInfluence, exponent: float, critical: float) -> float:
    """For q orthonormal contrasts whose Wald statistic over q, without any factor, is compared with `critical`.

    The covariance is taken as a Wishart with the contrasts' mean bias and harmonic mean of degrees of freedom, so the
    statistic has Hotelling's distribution. It is NaN where those degrees of freedom are too few for that distribution.
    """
    n_restrictions, rates = influence.contrasts.shape[1], []
    for bias, dof in zip(
        *cluster_distributions(influence, np.arange(n_restrictions), exponent).mean_and_dof(), strict=True
    ):
        wishart = Wishart(1 / np.mean(1 / np.maximum(dof, 1e-9)), bias.mean())
        rates.append(wishart.rejection_rate(n_restrictions, critical))
    return float(np.max(rates))
