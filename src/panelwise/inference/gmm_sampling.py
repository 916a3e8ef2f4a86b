"""What may be concluded from a singleton GMM estimate."""

import numpy as np

from panelwise.advice import Advice, vcov
from panelwise.cautions import Caution, Doubt, Severity
from panelwise.estimate.gmm_panel import GmmSolution
from panelwise.inference.distributions import chi2_p, f_p
from panelwise.inference.linear.student_rules import StudentRule
from panelwise.inference.sampling import Sampling

_FEW_PANEL_UNITS = 50
_UNITS_PER_MOMENT = 10
_FEWEST_FOR_A_VERDICT = 40


def panel_units(solution: GmmSolution) -> int:
    return solution.steps.n_units - solution.row_counts.singletons


def is_heterogeneous(solution: GmmSolution) -> bool | None:
    """None with few singletons or few other units, as the tests then reject a true null too often for a verdict."""
    steps, fewer = solution.steps, min(solution.row_counts.singletons, panel_units(solution))
    if fewer < max(_FEWEST_FOR_A_VERDICT, _UNITS_PER_MOMENT * steps.overidentified):
        return None
    j_p = chi2_p(float(steps.j), steps.overidentified)
    pooled_p = f_p(float(steps.f), steps.overidentified, steps.n_units - 1)
    # F is the more liberal, so alone it must be clearer.
    return j_p < 0.05 or pooled_p < 0.01


def gmm_sampling(solution: GmmSolution) -> Sampling:
    units, is_jackknife = panel_units(solution), solution.standard_errors == "jackknife"
    rule = StudentRule(0, 1.0, units - 1.0 if is_jackknife else np.inf)
    result = Sampling.from_meat(solution.terms, solution.coef, solution.vcov, rule)
    failures = {
        "the corrected variance is not positive, a sign of too few units": solution.vcov.diagonal() <= 0,
        "one unit alone identifies it, so it has no jackknife": solution.unidentified,
    }
    for cause, which in failures.items():
        result.void(which, "The standard error of ", f" is NaN: {cause}.")
    if units < _FEW_PANEL_UNITS and not is_jackknife:
        fact = (
            f"Only {units} units are seen more than once. With 20, 10 and 5 of them, this 5% test rejects about 10, 15 "
            "and 25% of true nulls."
        )
        result.cautions.append(Caution(Doubt.OVER_REJECTION, fact, Advice("Use {}.", vcov("jackknife"))))
    if not solution.row_counts.singletons:
        fact = "There are no singletons, so the GMM slopes are the fixed-effects slopes and homogeneity has no test."
        result.cautions.append(Caution(Doubt.MODEL, fact))
    elif is_heterogeneous(solution):
        fact = "Homogeneity is rejected at 5%: singletons differ from other units, so GMM is biased."
        result.cautions.append(Caution(Doubt.BIAS, fact, "Use FE.", severity=Severity.NOTE))
    return result
