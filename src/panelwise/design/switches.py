"""When each unit's dummy is on, and when it is off."""

import numpy as np

from panelwise.design.factors import Factor
from panelwise.runtime.jit import Array, Codes, Flags, OutVector, Vector, kernel


@kernel
def _edges(units: Codes, periods: Codes, steps: Vector, is_on: Flags, first_on: OutVector, last_off: OutVector) -> None:
    for i in range(len(units)):
        if is_on[i]:
            first_on[units[i]] = min(first_on[units[i]], steps[periods[i]])
        else:
            last_off[units[i]] = max(last_off[units[i]], steps[periods[i]])


def switch_edges(unit: Factor, periods: Array, steps: Array, is_on: Array) -> tuple[Array, Array]:
    """By unit: the first step at which it is on, and the last at which it is off."""
    first_on, last_off = np.full(unit.size, np.inf), np.full(unit.size, -np.inf)
    _edges(unit.codes, periods, steps.astype(float), is_on, first_on, last_off)
    return first_on, last_off
