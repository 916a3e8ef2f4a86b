"""Tail areas and quantiles. Infinite degrees of freedom give the normal and chi-squared limits."""

from functools import lru_cache
from typing import Any

import numpy as np
import scipy


def two_sided_p(t: Any, dof: Any) -> Any:
    return 2 * scipy.special.stdtr(dof, -np.abs(t))


def _upper_quantile(tail: float, dof: Any) -> Any:
    return np.where(np.isinf(dof), -scipy.special.ndtri(tail), -scipy.special.stdtrit(dof, tail))


@lru_cache(maxsize=256)
def _one_upper_quantile(tail: float, dof: float) -> float:
    """Each takes a search, and most tables have the same one in every row."""
    return float(_upper_quantile(tail, dof))


def critical_value(level: float, dof: Any) -> Any:
    tail = (1 - level) / 2
    if isinstance(dof, np.ndarray) and dof.size and (dof == dof.flat[0]).all():
        return np.full(dof.shape, _one_upper_quantile(float(tail), float(dof.flat[0])))
    return _upper_quantile(tail, dof)


def f_p(statistic: float, restrictions: int, dof: float) -> float:
    if np.isinf(dof):
        return chi2_p(statistic * restrictions, restrictions)
    return float(scipy.special.fdtrc(restrictions, dof, statistic))


def chi2_p(statistic: float, dof: int) -> float:
    return float(scipy.special.chdtrc(dof, statistic))
