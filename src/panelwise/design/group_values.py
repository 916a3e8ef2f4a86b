"""What does not vary within groups, as a state does not within a county."""

import numpy as np

from panelwise.runtime.jit import Array


def by_group(values: Array, groups: Array) -> Array | None:
    """Each group's value, or None if some group has several. `groups` are codes from zero."""
    own = np.zeros(groups.max() + 1, values.dtype)
    own[groups] = values
    return own if (own.take(groups) == values).all() else None


def places_among(chosen: Array, size: int) -> Array:
    """For each of so many groups, its place among the chosen ones, or -1."""
    places = np.full(size, -1, np.int32)
    places[chosen] = np.arange(len(chosen))
    return places
