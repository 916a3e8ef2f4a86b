"""A test that all leads are zero, which keeps both its level and its power with few treated clusters.

A Wald test of many leads has next to no degrees of freedom left. So the leads are read as a polynomial in time: a
straight line first, and one more power for every few degrees of freedom that the clusters afford.
"""

import numpy as np

from panelwise.absorb.dense import Spectrum
from panelwise.adoption.effect_sampling import EffectSampling
from panelwise.adoption.treatment_effects import JACKKNIFE, TreatmentEffects
from panelwise.errors import PanelwiseError
from panelwise.inference.constants import ALPHA
from panelwise.inference.distributions import critical_value
from panelwise.inference.hypotheses import Restrictions
from panelwise.inference.linear.student_rules import hansen_rule
from panelwise.inference.wald import Test, wald_test
from panelwise.runtime.jit import Array

_DOF_FOR_EACH = 6
"""With fewer for each restriction, a further power of time costs the F test more than it can find."""
_HORIZONS = 6
"""How many spans of leads are tried, evenly in their logarithm. The best changes slowly with the span."""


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


def pretrend_test(sampling: EffectSampling) -> Test:
    """From an event study under Hansen's jackknife."""
    keys, method = sampling.effects.estimator().keys, sampling.effects.method
    leads = np.flatnonzero((keys < -method.anticipation) & np.isfinite(sampling.se))
    if not len(leads):
        raise PanelwiseError(
            "There is no lead to test: two treated clusters need two untreated periods each, and under imputation one "
            "of those must lie before the window."
        )
    # Imputation measures the leads against the earlier periods, and the group-time estimator against the last one.
    reference = keys[leads[0]] - 1 if method.name == "imputation" else -method.anticipation - 1
    distance = np.abs(keys[leads] - reference)
    line, dof = _sharpest_line(sampling.effects, leads, distance)
    rows, count = line[None], int(np.clip(dof // _DOF_FOR_EACH, 1, len(leads)))
    if count > 1:
        powers = np.polynomial.legendre.legvander(2 * distance / distance.max() - 1, count - 1)
        trend = distance / sampling.effects.scored(JACKKNIFE).lengths[leads] ** 2  # A noisy lead counts for less.
        rows = np.linalg.qr(powers * trend[:, None])[0].T @ np.eye(len(keys))[leads]
    tested = sampling.involved(rows)
    span = tested[0] + (f" to {tested[-1]}" if len(tested) > 1 else "")
    shape = "a straight line" if count == 1 else f"a curve of degree {count}"
    text = f"No pre-trend in {span}" + (f", against {shape}" if count < len(tested) else "")
    return wald_test(Restrictions(rows, np.zeros(count), text), sampling)
