"""Wald tests and the delta method."""

from dataclasses import dataclass, field

import numpy as np

from panelwise.cautions import sentences
from panelwise.errors import PanelwiseError, check_level
from panelwise.inference.distributions import critical_value, f_p, two_sided_p
from panelwise.inference.hypotheses import Differentiated, Restrictions
from panelwise.inference.sampling import Sampling
from panelwise.runtime.jit import Array


def _with_cautions(line: str, cautions: list[str]) -> str:
    return "\n".join([line, *(f"Caution: {caution}" for caution in cautions)])


@dataclass(frozen=True, repr=False)
class Test:
    """A test's outcome. `df` is (numerator, denominator) for an F test, and one number for χ²."""

    __test__ = False
    hypothesis: str
    statistic: float
    df: tuple[int, float] | int
    pvalue: float
    cautions: list[str] = field(default_factory=list, hash=False)

    def __repr__(self) -> str:
        law = f"F({self.df[0]}, {self.df[1]:.7g})" if isinstance(self.df, tuple) else f"chi2({self.df})"
        return _with_cautions(f"{self.hypothesis}: {law} = {self.statistic:.6g}, p = {self.pvalue:.4g}", self.cautions)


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
    cautions: list[str] = field(default_factory=list, hash=False)

    def __repr__(self) -> str:
        return _with_cautions(
            f"{self.expression} = {self.estimate:.6g} (se {self.se:.4g}, p = {self.pvalue:.4g}, "
            f"{100 * self.level:g}% interval {self.ci[0]:.6g} to {self.ci[1]:.6g}; delta method)",
            self.cautions,
        )


def quadratic_form(gap: Array, variance: Array) -> float | None:
    """gap' V⁻¹ gap, or None if V is singular."""
    scale = np.sqrt(variance.diagonal())
    values, vectors = np.linalg.eigh(variance / scale / scale[:, None])
    if values[0] < 1e-13:
        return None
    rotated = (gap / scale) @ vectors
    return float(rotated**2 @ (1 / values))


def _untestable(restrictions: Restrictions) -> PanelwiseError:
    return PanelwiseError(
        f"{restrictions.text!r} cannot be tested: the covariance of its {len(restrictions.matrix)} restrictions is "
        "singular or has no degrees of freedom left, as when there are too few clusters."
    )


def wald_statistic(restrictions: Restrictions, sampling: Sampling) -> float:
    """(Rb - r)'(RVR')⁻¹(Rb - r)/q."""
    rows = restrictions.matrix
    gap = rows @ sampling.coef - restrictions.values
    variance = sampling.variance(rows)
    if np.isnan(variance).any():
        return np.nan
    wald = quadratic_form(gap, variance)
    if wald is None:
        raise _untestable(restrictions)
    return wald / len(rows)


def wald_test(restrictions: Restrictions, sampling: Sampling) -> Test:
    n_restrictions = len(restrictions.matrix)
    wald = wald_statistic(restrictions, sampling)
    dof, factor = sampling.reference(restrictions.matrix)
    if dof <= 0:
        raise _untestable(restrictions)
    statistic = factor * wald
    return Test(
        restrictions.text,
        statistic,
        (n_restrictions, dof),
        f_p(statistic, n_restrictions, dof),
        sentences(sampling.cautions_for(restrictions.matrix)),
    )


def delta_method(expression: str, function: Differentiated, sampling: Sampling, level: float) -> Delta:
    cautions = check_level(level)
    if not function.gradient.any():
        raise PanelwiseError(f"{expression!r} does not change with the coefficients, so it has no standard error.")
    estimate, gradient = float(function.value), function.gradient[None]
    se = float(np.sqrt(sampling.variance(gradient)[0, 0]))
    dof, factor = sampling.reference(gradient)
    scaled_se = se / np.sqrt(factor)
    margin = float(critical_value(level, dof) * scaled_se)
    pvalue = float(two_sided_p(estimate / scaled_se, dof))
    cautions += sentences(sampling.cautions_for(gradient))
    return Delta(expression, estimate, se, dof, pvalue, (estimate - margin, estimate + margin), level, cautions)
