"""Wald tests."""

from dataclasses import dataclass

import numpy as np

from panelwise.cautions import Caution, sentences
from panelwise.errors import PanelwiseError
from panelwise.inference.distributions import f_p
from panelwise.inference.hypotheses import Restrictions
from panelwise.inference.safeguards.size_and_power import joint_low_power
from panelwise.inference.sampling import Sampling
from panelwise.runtime.jit import Array


def with_cautions(line: str, cautions: list[str]) -> str:
    return "\n".join([line, *(f"Caution: {caution}" for caution in cautions)])


@dataclass(frozen=True, repr=False)
class Test:
    """A test's outcome. `df` is (numerator, denominator) for an F test, and one number for χ²."""

    __test__ = False
    hypothesis: str
    statistic: float
    df: tuple[int, float] | int
    pvalue: float
    _cautions: tuple[Caution, ...] = ()

    @property
    def cautions(self) -> list[str]:
        return sentences(self._cautions)

    def __repr__(self) -> str:
        distribution = f"F({self.df[0]}, {self.df[1]:.7g})" if isinstance(self.df, tuple) else f"chi2({self.df})"
        return with_cautions(
            f"{self.hypothesis}: {distribution} = {self.statistic:.6g}, p = {self.pvalue:.4g}", self.cautions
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
    cautions = sampling.cautions_for(restrictions.matrix, restrictions.text)
    if n_restrictions > 1:
        cautions += joint_low_power(n_restrictions, dof)
    return Test(
        restrictions.text, statistic, (n_restrictions, dof), f_p(statistic, n_restrictions, dof), tuple(cautions)
    )


def cautions_of_test(test: Test) -> list[Caution]:
    return list(test._cautions)
