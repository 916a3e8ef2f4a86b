"""Where no placebo treatment can be permuted: whether a few giant residuals carry the estimate."""

import numpy as np

from panelwise.cautions import Caution, Doubt
from panelwise.design.names import grouping_name
from panelwise.inference.constants import NO_LEVERAGE
from panelwise.inference.linear.linear_estimate import LinearEstimate

_SKEWED = 0.35
"""At this skewness a 5% t test rejects about 8%, by its Edgeworth expansion."""
_GIANT = 5.0
"""In typical residuals. Normal disturbances whose variances are nine times apart seldom reach it."""
_NORMAL_THIRD_MOMENT = 1.6
"""E|z|³."""


def skewed_scores(estimate: LinearEstimate) -> list[Caution]:
    """A t test errs at both tails in proportion to the square of the scores' skewness, Σs³/(Σs²)^1.5.

    That is read from the scores as they fell, and as they might have fallen if any unit could have had any residual.
    """
    units, scores = estimate.units, estimate.leave_one_out_changes()[0]
    squares, counted = units.copies * scores**2, units.partial_leverage > NO_LEVERAGE
    if not squares.sum() > 0 or counted.sum() < 5:
        return []
    partial_leverage = np.maximum(units.partial_leverage / units.copies, NO_LEVERAGE)
    residuals = counted * np.abs(scores) / np.sqrt(partial_leverage)
    second, third = (np.average(residuals**power, weights=counted * units.copies) for power in (2, 3))
    observed = abs(squares @ scores) / squares.sum() ** 1.5
    possible = (third / second**1.5 - _NORMAL_THIRD_MOMENT) * (units.copies @ partial_leverage**1.5)
    leader, typical = int(residuals.argmax()), np.quantile(residuals[counted], 0.68)
    if max(observed, possible) < _SKEWED or residuals[leader] < _GIANT * typical:
        return []
    who = f"{grouping_name(units.cluster)} = {estimate.labels()[leader]}" if units.cluster else "one row"
    fact = (
        f"The disturbances are far from normal: that of {who} is over {_GIANT:g} times the usual size, and few "
        f"{units.noun} "
        f"identify {estimate.name}. Every method here may then reject too often."
    )
    return [Caution(Doubt.SKEWED_ERRORS, fact, "Try the outcome in logs, or per head.", terms=(estimate.name,))]
