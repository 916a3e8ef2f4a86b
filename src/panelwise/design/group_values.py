"""What does not vary within groups, as a state does not within a county."""

import numpy as np

from panelwise.runtime.jit import Array


def by_group(values: Array, groups: Array) -> Array | None:
    """Each group's value, or None if some group has several. `groups` are codes from zero."""
    own = np.zeros(groups.max() + 1, values.dtype)
    own[groups] = values
    return own if (own.take(groups) == values).all() else None
