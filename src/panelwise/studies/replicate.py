"""Running a study's replications."""

from collections.abc import Callable, Sequence

import numpy as np

from panelwise.cautions import muted
from panelwise.errors import check_reps
from panelwise.runtime.jit import Array
from panelwise.runtime.progress import tracked
from panelwise.runtime.seeds import generator, resolve_seed


def replicate(one: Callable[[np.random.Generator], Sequence[float]], reps: int, seed: int, description: str) -> Array:
    """Replications × figures. The studies keep singletons on purpose, so the warnings about that are off."""
    check_reps(reps)
    seed = resolve_seed(seed)
    with muted():
        return np.array([one(generator(seed, rep)) for rep in tracked(range(reps), reps, description)])


def per_cent(events: Array) -> tuple[float, float]:
    """How often, and the simulation error of that."""
    rate = float(np.mean(events))
    return 100 * rate, 100 * float(np.sqrt(rate * (1 - rate) / len(events)))
