"""What a simulation returns for each disturbance model."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from panelwise.runtime.jit import Array


class WildInputs(NamedTuple):
    """For the explicit units: a draw's scores are Jv, and J is linear in the distance from the null."""

    scores: Array
    """Replications × units."""
    transfer: Array
    """Replications × units × units: J at distance zero."""
    slope: Array
    """Units × units: its change with the distance."""
    partial_leverage: Array
    approximated: Array | None
    """The other units' sum of squared scores."""


class Replications(NamedTuple):
    errors: Array
    squares: dict[str, Array]
    """By replication: "rss", "between" (clusters), and the meats "HC0" and "HC3"."""
    wild: WildInputs | None


class Simulator(Protocol):
    batch: int
    approximations: list[str]

    def __call__(self, rng: np.random.Generator, reps: int) -> Iterator[Replications]:
        """One set per disturbance model, from common random numbers."""
