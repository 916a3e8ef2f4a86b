"""Cautions about the outcome's own distribution."""

import math

from panelwise.cautions import Caution, Doubt, Severity

_RARE = 0.05


def rare_outcome(mean: float, variance: float) -> list[Caution]:
    """An outcome of 0 and 1, or of 0 and 100, is known by its variance, p(1 - p)."""
    for top in (1, 100):
        p = mean / top
        if 0 < (rarer := min(p, 1 - p)) <= _RARE and math.isclose(variance / top**2, p * (1 - p), rel_tol=1e-7):
            fact = (
                f"The outcome is binary, and its rarer value occurs {rarer:.1%} of the time. Such disturbances are "
                f"far from "
                "normal: unless the treated and the untreated each have dozens of events, any test may reject "
                "too often."
            )
            return [Caution(Doubt.SKEWED_ERRORS, fact, severity=Severity.NOTE)]
    return []
