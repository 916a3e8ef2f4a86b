"""Wald tests and the delta method."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from panelwise.errors import PanelwiseError
from panelwise.inference.distributions import critical_value, f_p, two_sided_p
from panelwise.inference.hypotheses import Restrictions, Value
from panelwise.runtime.jit import Array

JointDof = Callable[[Array], tuple[float, float]]
"""From the rows of R to the test's denominator degrees of freedom and the factor on its F."""


@dataclass(frozen=True, repr=False)
class Test:
    """A test's outcome. `df` is (numerator, denominator) for an F test, and one number for χ²."""

    __test__ = False
    hypothesis: str
    statistic: float
    df: tuple[int, float] | int
    pvalue: float

    def __repr__(self) -> str:
        law = f"F({self.df[0]}, {self.df[1]:.7g})" if isinstance(self.df, tuple) else f"chi2({self.df})"
        return f"{self.hypothesis}: {law} = {self.statistic:.6g}, p = {self.pvalue:.4g}"


@dataclass(frozen=True, repr=False)
class Delta:
    """A function of the coefficients. `pvalue` tests that it is zero."""

    expression: str
    estimate: float
    se: float
    dof: float
    pvalue: float
    ci: tuple[float, float]
    level: float

    def __repr__(self) -> str:
        return (
            f"{self.expression} = {self.estimate:.6g} (se {self.se:.4g}, p = {self.pvalue:.4g}, "
            f"{100 * self.level:g}% interval {self.ci[0]:.6g} to {self.ci[1]:.6g}; delta method)"
        )


def _variance(rows: Array, vcov: Array) -> Array:
    """RVR', NaN only if a coefficient that it involves has no variance, or if nothing is left of it."""
    used = rows.any(axis=0)
    rows, vcov = rows[:, used], vcov[np.ix_(used, used)]
    variance = rows @ vcov @ rows.T
    cancelled = variance.diagonal() <= 1e-14 * (rows**2 @ vcov.diagonal())
    return variance * np.nan if cancelled.any() else variance


def quadratic_form(gap: Array, variance: Array) -> float | None:
    """gap' V⁻¹ gap, or None if V is singular."""
    scale = np.sqrt(variance.diagonal())
    values, vectors = np.linalg.eigh(variance / scale / scale[:, None])
    return None if values[0] < 1e-13 else float(((gap / scale) @ vectors) ** 2 @ (1 / values))


def wald_test(restrictions: Restrictions, coef: Array, vcov: Array, joint_dof: JointDof) -> Test:
    rows, q = restrictions.matrix, len(restrictions.matrix)
    variance = _variance(rows, vcov)
    wald = np.nan if np.isnan(variance).any() else quadratic_form(rows @ coef - restrictions.values, variance)
    dof, factor = joint_dof(rows) if wald is not None else (0.0, 0.0)
    if wald is None or dof <= 0:
        raise PanelwiseError(
            f"{restrictions.text!r} cannot be tested: the covariance of its {q} restrictions is singular or has no "
            "degrees of freedom left, as when there are too few clusters."
        )
    return Test(restrictions.text, factor * wald / q, (q, dof), f_p(factor * wald / q, q, dof))


def delta_method(expression: str, function: Value, vcov: Array, joint_dof: JointDof, level: float) -> Delta:
    if not function.gradient.any():
        raise PanelwiseError(f"{expression!r} does not change with the coefficients, so it has no standard error.")
    estimate, se = float(function.value), float(np.sqrt(_variance(function.gradient[None], vcov)[0, 0]))
    dof, _ = joint_dof(function.gradient[None])
    margin = float(critical_value(level, dof)) * se
    pvalue = float(two_sided_p(estimate / se, dof))
    return Delta(expression, estimate, se, dof, pvalue, (estimate - margin, estimate + margin), level)
