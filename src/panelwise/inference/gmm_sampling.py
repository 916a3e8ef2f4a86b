"""What may be concluded from a singleton GMM estimate."""

import numpy as np

from panelwise.cautions import Caution
from panelwise.errors import listed, worded
from panelwise.estimate.gmm_panel import GmmSolution
from panelwise.inference.distributions import chi2_p, f_p
from panelwise.inference.sampling import Sampling

_FEW_PANEL_UNITS = 50
_UNITS_PER_MOMENT = 10
_FEWEST_FOR_A_VERDICT = 40
REJECTED = "Homogeneity is rejected at 5%: singletons differ from the other units, so GMM is biased. Use FE."


def panel_units(solution: GmmSolution) -> int:
    return solution.steps.n_units - solution.row_counts.singletons


def homogeneity(solution: GmmSolution) -> str:
    """With few singletons or few other units, the tests reject a true null too often for a verdict."""
    steps, fewer = solution.steps, min(solution.row_counts.singletons, panel_units(solution))
    if fewer < max(_FEWEST_FOR_A_VERDICT, _UNITS_PER_MOMENT * steps.overidentified):
        which = "singletons" if fewer == solution.row_counts.singletons else "units seen more than once"
        return f"No verdict on homogeneity: with {fewer:,} {which}, these tests reject sound samples too often."
    j_p = chi2_p(float(steps.j), steps.overidentified)
    pooled_p = f_p(float(steps.f), steps.overidentified, steps.n_units - 1)
    # F is the more liberal, so alone it must be clearer.
    if j_p < 0.05 or pooled_p < 0.01:
        return REJECTED
    return "Homogeneity is not rejected by J at 5%: the singletons' OLS bias looks like that of the other units."


def gmm_sampling(solution: GmmSolution) -> Sampling:
    units, is_jackknife = panel_units(solution), solution.errors == "jackknife"
    matrix = (solution.vcov + solution.vcov.T) / 2
    dof = units - 1.0 if is_jackknife else np.inf
    result = Sampling(terms=solution.terms, coef=solution.coef, matrix=matrix, dof=np.full(len(matrix), dof))
    failures = {
        "the corrected variance is not positive, a sign of too few units": matrix.diagonal() <= 0,
        "one unit alone identifies it, so it has no jackknife": solution.lost,
    }
    for cause, which in failures.items():
        if terms := result.named(which):
            result.cautions.append(
                Caution(f"The standard error of {listed(terms)} is NaN: {cause}.", terms, voids=True)
            )
            result.blank(which)
    if units < _FEW_PANEL_UNITS and not is_jackknife:
        text = (
            f"Only {units} units are seen more than once. With 20, 10 and 5 of them, this 5% test rejects about 10, 15 "
            f"and 25% of true nulls. Use {worded('vcov=' + repr('jackknife'), '--vcov jackknife')}."
        )
        result.cautions.append(Caution(text))
    if homogeneity(solution) == REJECTED:
        result.cautions.append(Caution(REJECTED, is_mild=True))
    return result
