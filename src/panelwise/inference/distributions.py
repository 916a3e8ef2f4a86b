"""Tail areas and quantiles. Infinite degrees of freedom give the normal and chi-squared limits."""

from typing import Any

import numpy as np
import scipy


def two_sided_p(t: Any, dof: Any) -> Any:
    return 2 * scipy.special.stdtr(dof, -np.abs(t))


def critical_value(level: float, dof: Any) -> Any:
    tail = (1 - level) / 2
    return np.where(np.isinf(dof), -scipy.special.ndtri(tail), -scipy.special.stdtrit(dof, tail))


def f_p(statistic: float, restrictions: int, dof: float) -> float:
    if np.isinf(dof):
        return chi2_p(statistic * restrictions, restrictions)
    return float(scipy.special.fdtrc(restrictions, dof, statistic))


def chi2_p(statistic: float, dof: int) -> float:
    return float(scipy.special.chdtrc(dof, statistic))
