"""The instruments' diagnostics, and Anderson-Rubin sets, in words."""

import numpy as np

from panelwise.errors import PanelwiseError, listed
from panelwise.inference.instruments.anderson_rubin import Intervals, Inversion
from panelwise.inference.instruments.strength import Strength
from panelwise.report.document import number


def set_in_words(intervals: Intervals) -> str:
    if not intervals:
        return "empty: no value fits all the instruments, so some of them may be invalid"
    if intervals == [(-np.inf, np.inf)]:
        return "the whole line: the data rule out no value"

    def piece(low: float, high: float) -> str:
        if np.isinf(low):
            return f"up to {number(high)}"
        return f"from {number(low)} up" if np.isinf(high) else f"{number(low)} to {number(high)}"

    return ", and ".join(piece(*ends) for ends in intervals)


def _figure(value: float) -> str:
    return "not available" if np.isnan(value) else f"{value:.2f}"


def strength_lines(strength: Strength, in_full: bool) -> list[str]:
    def by_term(values: np.ndarray) -> str:
        return ", ".join(f"{name} {_figure(f)}" for name, f in zip(strength.endogenous, values, strict=True))

    lines = [
        f"Instruments for {listed(strength.endogenous, 12)}: {listed(strength.instruments, 12)}.",
        f"First-stage F: {by_term(strength.first_stage_f)}.",
    ]
    if strength.effective_f is None:
        lines += [f"Conditional F: {by_term(strength.conditional_f)}."]
        lines += [f"Kleibergen-Paap F: {_figure(strength.kleibergen_paap_f)}."]
    else:
        lines[1] += " Effective F: {} (critical value {}).".format(*map(_figure, strength.effective_f))
    tests = [strength.overidentification, strength.endogeneity if in_full else None]
    return lines + [
        line for test in tests if test is not None for line in repr(test).splitlines()[: None if in_full else 1]
    ]


def weak_lines(strength: Strength, level: float) -> list[str]:
    """The Anderson-Rubin set, where the t test's interval cannot be trusted."""
    if len(strength.endogenous) > 1 or not strength.is_weak or np.isnan(strength.first_stage_f[0]):
        return []
    try:
        intervals = Inversion(strength).at_level(level)
    except PanelwiseError:
        return []
    return [f"The {100 * level:g}% Anderson-Rubin set for {strength.endogenous[0]} is {set_in_words(intervals)}."]
