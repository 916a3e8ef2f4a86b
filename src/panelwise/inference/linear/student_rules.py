"""The t tests whose variance is a sum of squared scores. Fits and the audit take each test's rule from here."""

from typing import Any, NamedTuple

import numpy as np

from panelwise.inference.constants import ALPHA
from panelwise.inference.corrections.moments import Moments
from panelwise.inference.distributions import critical_value


class StudentRule(NamedTuple):
    """With the scores corrected to `exponent`, se = √(q Σ scores²), and scale × b/se has Student's distribution on
    `dof`.
    """

    exponent: float
    q: Any
    dof: Any
    scale: Any = 1.0

    @property
    def critical(self) -> Any:
        """The 5% test rejects where |b| exceeds this times √Σ scores²."""
        return critical_value(1 - ALPHA, self.dof) * np.sqrt(self.q) / self.scale


def bias_reduced_rule(moments: Moments) -> StudentRule:
    """CR2, on Satterthwaite's degrees of freedom tr(P)²/‖P‖²."""
    return StudentRule(0.5, 1.0, moments.dof)


def jackknife_rule(n_clusters: int) -> StudentRule:
    """CR3, with q = (G - 1)/G on G - 1 degrees of freedom."""
    return StudentRule(1, (n_clusters - 1) / n_clusters, n_clusters - 1)


def hansen_rule(moments: Moments, lengths: Any) -> StudentRule:
    """Hansen (2025): K = tr(P)²/‖P‖² and scale² = tr(P)/a'a, where `lengths` is √(a'a)."""
    return StudentRule(1, 1.0, moments.dof, np.sqrt(moments.trace) / lengths)
