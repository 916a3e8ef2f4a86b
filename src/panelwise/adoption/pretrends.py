"""A test that all leads are zero, which keeps both its level and its power with few treated clusters.

A Wald test of many leads has next to no degrees of freedom left. So the leads are read as a polynomial in time: a
straight line first, and one more power for every few degrees of freedom that the clusters afford.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import scipy

from panelwise.absorb.dense import Spectrum
from panelwise.adoption.effect_sampling import EffectSampling
from panelwise.adoption.treatment_effects import JACKKNIFE, ONE_STEP, Estimators, TreatmentEffects
from panelwise.errors import PanelwiseError
from panelwise.inference.constants import ALPHA
from panelwise.inference.distributions import critical_value
from panelwise.inference.hypotheses import Restrictions
from panelwise.inference.linear.student_rules import hansen_rule
from panelwise.inference.wald import Test, quadratic_form, wald_test
from panelwise.runtime.jit import Array

_DOF_FOR_EACH = 6
"""With fewer for each restriction, a further power of time costs the F test more than it can find."""
_HORIZONS = 6
"""How many spans of leads are tried, evenly in their logarithm. The best changes slowly with the span."""
_FEWEST_DOF, _POWER = 5, 0.8
"""On fewer degrees of freedom, an F test's critical value is over twice the χ²'s. The power is the usual one."""


@dataclass(frozen=True, repr=False)
class PretrendTest(Test):
    detectable_slope: float = np.nan
    """That of the straight trend, per period, which the test would find 80% of the time."""

    def __repr__(self) -> str:
        line, _, cautions = super().__repr__().partition("\n")
        verdict = (
            "Parallel trends before adoption are rejected at 5%."
            if self.pvalue < ALPHA
            else "That is not rejected at 5%."
        )
        power = f"The test would find a trend of {self.detectable_slope:.3g} a period {_POWER:.0%} of the time."
        return "\n".join(filter(None, [line, f"{verdict} {power}", cautions]))


def _sharpest_line(effects: TreatmentEffects, leads: Array, distance: Array) -> tuple[Array, float]:
    """The combination of the leads that finds the slightest straight trend, and its degrees of freedom.

    The most precise one, V⁻¹ × distance, leans on the few clusters with the longest past, and so has few degrees of
    freedom. So the far leads are left out, or the leads are taken as independent, where that does better. The choice
    sees the design, and never the outcome.
    """
    each_lead = np.eye(len(effects.estimator().keys))[leads]
    covariance, candidates = effects.estimator().iid_covariance(each_lead), []
    for count in np.unique(np.geomspace(1, len(leads), _HORIZONS).round().astype(int)):
        near = slice(len(leads) - count, None)
        own = covariance[near, near]
        for precision in (Spectrum.of(own, largest=None).inverse, np.diag(1 / own.diagonal())):
            weights = precision @ distance[near]
            candidates.append(weights / (weights @ distance[near]) @ each_lead[near])
    scored = effects.scored(JACKKNIFE, np.array(candidates))
    rule = hansen_rule(scored.moments, scored.lengths)
    # About the slope that would be found four times in five.
    detectable = scored.lengths * (critical_value(1 - ALPHA, rule.dof) + critical_value(0.6, rule.dof))
    best = int(np.nan_to_num(detectable / detectable[0], nan=np.inf).round(9).argmin())
    return candidates[best], float(rule.dof[best])


def _curve(sampling: EffectSampling, leads: Array, distance: Array, degree: int) -> Array:
    powers = np.polynomial.legendre.legvander(2 * distance / distance.max() - 1, degree - 1)
    trend = distance / sampling.effects.scored(JACKKNIFE).lengths[leads] ** 2  # A noisy lead counts for less.
    return np.linalg.qr(powers * trend[:, None])[0].T @ np.eye(len(sampling.terms))[leads]


def _response_to_trend(effects: TreatmentEffects, leads: Array, distance: Array) -> Array:
    """What the leads would be, were the treated units to gain one on the never treated in each period.

    Without any of those, it is a line of slope one through the event study.
    """
    panel = effects.panel
    if np.isfinite(panel.first).all():
        return distance
    trend = np.isfinite(panel.first)[panel.unit] * panel.steps[panel.period]
    estimator = Estimators(effects.method, replace(panel, outcomes=trend[:, None], reweighted_excess=None)).of(
        effects.aggregation, ONE_STEP
    )
    return estimator.estimates(estimator.combinations(None))[1][leads, 0]


def _detectable(sampling: EffectSampling, rows: Array, response: Array) -> float:
    """Under a slope c, the F statistic has the noncentrality c² (Rd)'(RVR')⁻¹(Rd). Hotelling's factor unbiases c²."""
    count, (dof, factor) = len(rows), sampling.reference(rows)
    per_slope = (quadratic_form(rows @ response, sampling.variance(rows)) or 0) * factor
    needed = scipy.special.ncfdtrinc(count, dof, 1 - _POWER, scipy.special.fdtri(count, dof, 1 - ALPHA))
    return float(np.sqrt(needed / per_slope)) if per_slope > 0 else np.inf


def pretrend_test(sampling: EffectSampling) -> PretrendTest:
    """From an event study under Hansen's jackknife."""
    keys, method = sampling.effects.estimator().keys, sampling.effects.method
    leads = np.flatnonzero((keys < -method.anticipation) & np.isfinite(sampling.se))
    if not len(leads):
        raise PanelwiseError(
            "There is no lead to test: two treated clusters need two untreated periods each, and under imputation one "
            "of those must lie before the window."
        )
    # Imputation measures the leads against the earlier periods, and the group-time estimator against the last one.
    reference = keys[leads[0]] - 1 if method.is_imputation else -method.anticipation - 1
    distance = np.abs(keys[leads] - reference)
    line, dof = _sharpest_line(sampling.effects, leads, distance)
    rows, count = line[None], int(np.clip(dof // _DOF_FOR_EACH, 1, len(leads)))
    # Far leads that few clusters reach would take the curve's degrees of freedom, so the line's own leads are tried
    # too.
    for degree, used in product(range(count, 1, -1), (slice(None), line[leads] != 0)):
        if (
            degree <= len(leads[used])
            and sampling.reference(curve := _curve(sampling, leads[used], distance[used], degree)).dof >= _FEWEST_DOF
        ):
            rows = curve
            break
    tested, count = sampling.involved(rows), len(rows)
    span = tested[0] + (f" to {tested[-1]}" if len(tested) > 1 else "")
    shape = "a straight line" if count == 1 else f"a curve of degree {count}"
    text = f"Test that the leads are zero ({span}{f', against {shape}' if count < len(tested) else ''})"
    test = wald_test(Restrictions(rows, np.zeros(count), text), sampling)
    response = np.zeros(len(keys))
    response[leads] = _response_to_trend(sampling.effects, leads, distance)
    return PretrendTest(**vars(test), detectable_slope=_detectable(sampling, rows, response))
