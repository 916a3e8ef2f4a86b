"""Fixed-length intervals where the difference in trends is nearly straight: |Dδ| ≤ M, for second differences D.

The estimators are m'Dβ. The Q last entries of m put the weights l on the effects, and the first P - 1 are free. The
worst bias is B = M‖m‖₁, and the variance is s² = m'DVD'm. The half-length is s c(B/s), where c(t) is the 1 - α
quantile of |N(t, 1)|.

The best m also minimises s² + κB² for some κ (Donoho 1994). With m = m₊ - m₋, that is non-negative least squares. At
the optimum both criteria trade s for B at the same rate, so κ = c'/(t(c - tc')), where c' = tanh(tc).
"""

import math
from functools import cached_property

import numpy as np
import scipy

from panelwise.inference.linear.student_rules import hansen_rule
from panelwise.inference.trends.restriction import EventStudy, Interval, Restriction
from panelwise.runtime.jit import Array

_LOG_KAPPA = (-25.0, 3.0)
"""κ is near one for a slight bias, and falls as 1/t."""
_LEAST_PENALTY = 1e-7
"""In standard errors. Where V is singular, it picks the least biased of the estimators that have the least variance."""


def folded_quantile(bias: float, deviation: float, alpha: float, dof: float = math.inf) -> float:
    """The 1 - α quantile of |bias + deviation × T|, where T has Student's distribution."""
    if not deviation > 0:
        return bias
    tail, shift = scipy.special.stdtr, 2 * bias / deviation
    one_sided, two_sided = -scipy.special.stdtrit(dof, [alpha, alpha / 2])
    margin = scipy.optimize.brentq(
        lambda x: tail(dof, -x) + tail(dof, -x - shift) - alpha, one_sided - 1, two_sided + 1
    )
    return bias + deviation * float(margin)


class Smoothness(Restriction):
    def __init__(self, study: EventStudy, level: float) -> None:
        super().__init__(study, level)
        self._second, leads = study.differences(2), study.n_leads
        self._fixed = np.linalg.solve(self._second[leads - 1 :, leads:].T, study.target[leads:])

    @property
    def _working_covariance(self) -> Array:
        """That under which m is chosen."""
        return self.study.vcov

    @cached_property
    def _root(self) -> Array:
        """R, with s = ‖Rm‖."""
        values, vectors = np.linalg.eigh(self._working_covariance)
        return (vectors * np.sqrt(np.maximum(values, 0))).T @ self._second.T

    @property
    def usual_bound(self) -> float:
        return float(self.study.deviation(self.study.target) / np.abs(self._fixed).sum())

    def _penalised(self, penalty: float) -> Array:
        """The m that minimises s² + (penalty × ‖m‖₁)², in units in which the numbers are near one."""
        count, root = self.study.n_leads - 1, self._root / self.usual_bound
        free, penalty = root[:, :count], max(penalty / self.usual_bound, _LEAST_PENALTY)
        matrix = np.vstack([np.hstack([free, -free]), np.full(2 * count, penalty)])
        wanted = -np.append(root[:, count:] @ self._fixed, penalty * np.abs(self._fixed).sum())
        parts = scipy.optimize.nnls(matrix, wanted, maxiter=100 * count)[0]
        return np.r_[parts[:count] - parts[count:], self._fixed]

    def _best(self, bound: float) -> Array:
        if self.study.n_leads == 1:
            return self._fixed

        def excess(log_kappa: float) -> float:
            """κ less the rate of exchange that the half-length has at κ's own solution, both times t(c - tc')."""
            m = self._penalised(bound * math.exp(log_kappa / 2))
            t = bound * np.abs(m).sum() / max(float(np.linalg.norm(self._root @ m)), 1e-8 * bound * np.abs(m).sum())
            c = folded_quantile(t, 1, self.alpha)
            return math.exp(log_kappa) * t * (c - t * math.tanh(t * c)) - math.tanh(t * c)

        if bound == 0 or excess(_LOG_KAPPA[1]) <= 0:  # Only at levels below a half is κ so large.
            return self._penalised(bound * math.exp(_LOG_KAPPA[1] / 2))
        return self._penalised(bound * math.exp(scipy.optimize.brentq(excess, *_LOG_KAPPA, xtol=1e-8) / 2))

    def _half_length(self, weights: Array, bias: float) -> float:
        return folded_quantile(bias, float(self.study.deviation(weights)), self.alpha)

    def interval(self, bound: float) -> Interval:
        m = self._best(bound)
        weights = m @ self._second
        centre, half = float(weights @ self.study.beta), self._half_length(weights, bound * float(np.abs(m).sum()))
        return centre - half, centre + half


class JackknifeSmoothness(Smoothness):
    """With few clusters, weights that are tuned to the estimated V overfit it.

    So m is chosen as if the path were a random walk, of which V gives only the scale. Hansen's (2025) degrees of
    freedom and scale for that one contrast then take the place of the normal distribution.
    """

    @property
    def _working_covariance(self) -> Array:
        steps = self.study.differences(1)
        to_path = np.linalg.inv(steps)
        return np.mean(self.study.deviation(steps) ** 2) * to_path @ to_path.T

    def _half_length(self, weights: Array, bias: float) -> float:
        assert self.study.jackknife is not None
        moments, squared_lengths = self.study.jackknife(weights[None])
        rule = hansen_rule(moments, np.sqrt(squared_lengths))
        return folded_quantile(bias, float(self.study.deviation(weights) / rule.scale[0]), self.alpha, rule.dof[0])
