"""The worst-case test of one coefficient."""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from panelwise.advice import argument
from panelwise.cautions import Caution, Doubt, Severity
from panelwise.design.names import Grouping
from panelwise.errors import PanelwiseError
from panelwise.estimate.in_memory import in_memory
from panelwise.estimate.regression import Regression
from panelwise.inference.corrections.choose import corrected_weights, corrections_for
from panelwise.inference.exact.search import WorstLaw


def check_ratio(ratio: float) -> None:
    if isinstance(ratio, bool) or not isinstance(ratio, Real) or not ratio >= 1:
        raise PanelwiseError(
            f"{argument('variance_ratio')} is the largest variance over the smallest, so at least 1; got {ratio!r}."
        )


def jackknife_error(regression: Regression, cluster: Grouping | None, term: int) -> float:
    """The root of the summed squared shifts from leaving out each unit; NaN where those are only rounding."""
    error = _root_of_shifts(regression, cluster, term)
    classical = np.linalg.norm(regression.ols.transform[term]) * np.sqrt(regression.rss / regression.nobs)
    return error if error > 1e-8 * classical and not regression.fits_exactly else np.nan


def _root_of_shifts(regression: Regression, cluster: Grouping | None, term: int) -> float:
    """v = √Σ(b - b₍g₎)². A cluster without which the term is lost adds nothing."""
    contrast = regression.ols.transform[term]
    if cluster is not None:
        shifts, _ = corrections_for(regression, cluster).shifts(contrast[:, None])
        return float(np.linalg.norm(shifts))
    local = in_memory(regression, "A jackknife without clusters")
    shifts = corrected_weights(local, None, contrast, 1) * local.values[:, -1]
    return float(np.linalg.norm(shifts if local.copies is None else shifts / np.sqrt(local.copies)))


def pooling_note(law: WorstLaw, noun: str) -> list[Caution]:
    text = (
        f"The worst case is approximate: {len(law.reach) - 1} {noun} are followed one by one, and the other "
        f"{law.n_pooled:,} are pooled with one variance."
    )
    return [Caution(Doubt.APPROXIMATION, text, severity=Severity.NOTE)] if law.n_pooled else []


@dataclass(frozen=True, eq=False)
class Worst:
    statistic: float
    pvalue: float
    critical_value: float


def worst_case_test(law: WorstLaw, t: float, ratio: float, level: float) -> Worst:
    critical, patterns = law.critical_value(1 - level, ratio)
    return Worst(t, law.pvalue(t, ratio, patterns) if np.isfinite(t) else np.nan, critical)
