"""When each unit's dummy is on, and when it is off."""

import numpy as np

from panelwise.design.factors import Factor
from panelwise.runtime.jit import Array, Codes, Flags, OutVector, Vector, kernel


@kernel
def _edges(units: Codes, periods: Codes, steps: Vector, is_on: Flags, first_on: OutVector, last_off: OutVector) -> None:
    first, last = np.inf, -np.inf
    for i in range(np.uint64(len(units))):
        step = steps[np.uint32(periods[i])]
        on, off = (step, -np.inf) if is_on[i] else (np.inf, step)
        first, last = on if on < first else first, off if off > last else last
        if i + np.uint64(1) == len(units) or units[i + np.uint64(1)] != units[i]:
            unit = np.uint32(units[i])
            first_on[unit] = first if first < first_on[unit] else first_on[unit]
            last_off[unit] = last if last > last_off[unit] else last_off[unit]
            first, last = np.inf, -np.inf


def switch_edges(unit: Factor, periods: Array, steps: Array, is_on: Array) -> tuple[Array, Array]:
    """By unit: the first step at which it is on, and the last at which it is off."""
    first_on, last_off = np.full(unit.size, np.inf), np.full(unit.size, -np.inf)
    _edges(unit.codes, periods, steps.astype(float), is_on, first_on, last_off)
    return first_on, last_off
