"""A test that all leads are zero, which keeps both its level and its power with few treated clusters.

A Wald test of many leads has next to no degrees of freedom left. So the leads are read as a polynomial in time: a
straight line first, and one more power for every few degrees of freedom that the clusters afford.
"""

import numpy as np

from panelwise.adoption.effect_sampling import EffectSampling
from panelwise.errors import PanelwiseError
from panelwise.inference.hypotheses import Restrictions
from panelwise.inference.wald import Test, wald_test

_DOF_FOR_EACH = 6


def pretrend_test(sampling: EffectSampling) -> Test:
    """From an event study under Hansen's jackknife."""
    keys, method = sampling.effects.estimator().keys, sampling.effects.method
    leads = np.flatnonzero((keys < -method.anticipation) & np.isfinite(sampling.se))
    if not len(leads):
        raise PanelwiseError("There is no lead to test: two treated clusters need two untreated periods each.")
    # Imputation measures the leads against the earlier periods, and the group-time estimator against the last one.
    distance = (
        keys[leads] - keys[leads[0]] + 1 if method.name == "imputation" else -method.anticipation - 1 - keys[leads]
    )
    # A lead that few clusters identify is noisy, and counts for less.
    precision = 1 / sampling.effects.scored(1).lengths[leads] ** 2
    trend = np.zeros((1, len(keys)))
    trend[0, leads] = distance * precision
    count = int(np.clip(sampling.reference(trend).dof // _DOF_FOR_EACH, 1, len(leads)))
    powers = np.polynomial.legendre.legvander(2 * distance / distance.max() - 1, count - 1)
    rows = np.zeros((count, len(keys)))
    rows[:, leads] = np.linalg.qr(powers * trend[0, leads, None])[0].T
    shape = "a straight line" if count == 1 else f"a curve of degree {count}"
    span = sampling.terms[leads[0]] + (f" to {sampling.terms[leads[-1]]}" if len(leads) > 1 else "")
    text = f"No pre-trend in {span}" + (f", against {shape}" if count < len(leads) else "")
    return wald_test(Restrictions(rows, np.zeros(count), text), sampling)
