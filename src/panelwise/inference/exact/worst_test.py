"""The worst-case test of one estimate."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real

import numpy as np

from panelwise.advice import argument
from panelwise.cautions import Caution, Doubt, Severity
from panelwise.errors import PanelwiseError
from panelwise.inference.exact.search import Pattern, WorstCaseDistribution


def check_ratio(ratio: float) -> None:
    if isinstance(ratio, bool) or not isinstance(ratio, Real) or not ratio >= 1:
        raise PanelwiseError(
            f"{argument('variance_ratio')} is the largest variance over the smallest, so at least 1; got {ratio!r}."
        )


def approximation_note(distribution: WorstCaseDistribution, noun: str) -> list[Caution]:
    text = (
        f"The worst case is approximate: {len(distribution.reach) - 1} {noun} are modelled exactly, and the other "
        f"{distribution.n_approximated:,} are approximated with one variance."
    )
    return [Caution(Doubt.APPROXIMATION, text, severity=Severity.NOTE)] if distribution.n_approximated else []


@dataclass(frozen=True, eq=False)
class Worst:
    statistic: float
    pvalue: float
    critical_value: float


def worst_case_test(
    distribution: WorstCaseDistribution, t: float, ratio: float, level: float, known: Sequence[Pattern] = ()
) -> Worst:
    critical, patterns = distribution.critical_value(1 - level, ratio, known)
    return Worst(t, distribution.pvalue(t, ratio, patterns) if np.isfinite(t) else np.nan, critical)
