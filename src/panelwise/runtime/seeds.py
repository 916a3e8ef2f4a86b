"""Random streams that depend on the seed and on a piece's number, never on who draws them."""

from numbers import Integral

import numpy as np

from panelwise.errors import PanelwiseError


def resolve_seed(seed: int | None) -> int:
    """The seed itself, or a fresh one that the result can report."""
    if seed is None:
        return int(np.random.default_rng().integers(2**32))
    if isinstance(seed, bool) or not isinstance(seed, Integral) or seed < 0:
        raise PanelwiseError(f"seed must be a whole number, zero or more; got {seed!r}.")
    return int(seed)


def generator(seed: int, *piece: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=piece))


def batches(reps: int, size: int) -> list[slice]:
    size = max(size, 1)
    return [slice(low, min(low + size, reps)) for low in range(0, reps, size)]
