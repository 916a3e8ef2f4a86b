"""The wild bootstrap's random weights v: mean zero, variance one."""

from dataclasses import dataclass

import numpy as np

from panelwise.runtime.jit import Array
from panelwise.runtime.seeds import batches, generator

DISTRIBUTIONS = ("rademacher", "webb", "mammen", "normal")
_BATCH_CELLS = 1 << 22
_SIGNS_OF_BYTE = 1.0 - 2 * np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1)
_WEBB = np.sqrt([1.5, 1, 0.5, 0.5, 1, 1.5]) * [-1, -1, -1, 1, 1, 1]


def draw(distribution: str, rng: np.random.Generator, reps: int, units: int) -> Array:
    cells = reps * units
    if distribution == "rademacher":
        octets = np.frombuffer(rng.bytes(-(-cells // 8)), np.uint8)
        values = _SIGNS_OF_BYTE.take(octets, axis=0).ravel()[:cells]
    elif distribution == "webb":
        values = _WEBB.take(rng.integers(0, 6, cells, np.uint8))
    elif distribution == "mammen":
        values = np.where(rng.random(cells) < (5 + 5**0.5) / 10, (1 - 5**0.5) / 2, (1 + 5**0.5) / 2)
    else:
        values = rng.standard_normal(cells)
    return values.reshape(reps, units)


def sign_patterns(numbers: range, units: int) -> Array:
    return 1.0 - 2 * ((np.array(numbers)[:, None] >> np.arange(units)) & 1)


@dataclass(frozen=True)
class Multipliers:
    distribution: str
    units: int
    reps: int
    seed: int
    enumerated: bool
    own_units: Array | None = None
    """Where several fits share the draws: those of the units that this one has."""

    @classmethod
    def plan(cls, distribution: str, units: int, reps: int, seed: int) -> "Multipliers":
        enumerated = distribution == "rademacher" and units < 40 and 2**units <= reps
        return cls(distribution, units, 2**units if enumerated else reps, seed, enumerated)

    @property
    def batches(self) -> list[slice]:
        return batches(self.reps, min(max(_BATCH_CELLS // self.units, 2), 2048))

    def of(self, batch: slice) -> Array:
        """Draws × units."""
        if self.enumerated:
            drawn = sign_patterns(range(batch.start, batch.stop), self.units)
        else:
            drawn = draw(self.distribution, generator(self.seed, batch.start), batch.stop - batch.start, self.units)
        return drawn if self.own_units is None else drawn.take(self.own_units, axis=1)
