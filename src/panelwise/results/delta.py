"""The result of `delta`."""

from dataclasses import dataclass

import numpy as np

from panelwise.cautions import Caution, check_level, sentences
from panelwise.errors import PanelwiseError
from panelwise.inference.distributions import critical_value, two_sided_p
from panelwise.inference.hypotheses import Differentiated
from panelwise.inference.sampling import Sampling
from panelwise.inference.wald import with_cautions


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
    _cautions: tuple[Caution, ...]

    @classmethod
    def _of(cls, expression: str, function: Differentiated, sampling: Sampling, level: float) -> "Delta":
        cautions = check_level(level)
        if not function.gradient.any():
            raise PanelwiseError(f"{expression!r} does not change with the coefficients, so it has no standard error.")
        estimate, gradient = float(function.value), function.gradient[None]
        se = float(np.sqrt(sampling.variance(gradient)[0, 0]))
        dof, factor = sampling.reference(gradient)
        scaled_se = se / np.sqrt(factor)
        margin = float(critical_value(level, dof) * scaled_se)
        pvalue = float(two_sided_p(estimate / scaled_se, dof))
        cautions += sampling.cautions_for(gradient, expression)
        return cls(
            expression, estimate, se, dof, pvalue, (estimate - margin, estimate + margin), level, tuple(cautions)
        )

    @property
    def cautions(self) -> list[str]:
        return sentences(self._cautions)

    def __repr__(self) -> str:
        return with_cautions(
            f"{self.expression} = {self.estimate:.6g} (se {self.se:.4g}, p = {self.pvalue:.4g}, "
            f"{100 * self.level:g}% interval {self.ci[0]:.6g} to {self.ci[1]:.6g}; delta method)",
            self.cautions,
        )
