"""The wild bootstrap's verdict in each simulated sample."""

import numpy as np

from panelwise.inference.audit.replications import WildInputs
from panelwise.inference.bootstrap.multipliers import draw, sign_patterns
from panelwise.inference.bootstrap.wild_interval import TIE_TOLERANCE
from panelwise.runtime.jit import Array

_ENUMERATE_UP_TO = 12


class WildTest:
    """One set of draws, shared by a batch of samples. A approximated remainder gets a normal weight."""

    def __init__(self, rng: np.random.Generator, inputs: WildInputs, distribution: str) -> None:
        units = len(inputs.partial_leverage)
        self.is_random = units > _ENUMERATE_UP_TO or inputs.approximated is not None or distribution != "rademacher"
        if self.is_random:
            v = draw(distribution, rng, 999 if units <= 20 else 399 if units <= 40 else 199, units)
        else:
            v = sign_patterns(range(2 ** (units - 1)), units)  # -v gives the same |t|
        self._v = v if inputs.approximated is None else np.column_stack([v, rng.standard_normal(len(v))])
        self.draws = len(v)
        # v'Av for all samples and draws is one matrix product of the pairs' products with A's upper triangle.
        rows, columns = np.triu_indices(self._v.shape[1])
        self._upper = rows * self._v.shape[1] + columns
        transposed = np.ascontiguousarray(self._v.T)
        self._pairs = transposed[rows] * transposed[columns] * np.where(rows == columns, 1.0, 2.0)[:, None]

    def rejects(self, inputs: WildInputs, distance: Array, alpha: float) -> Array:
        parts = inputs.scores + distance[:, None] * inputs.partial_leverage
        transfer = inputs.transfer + distance[:, None, None] * inputs.slope
        approximated = np.zeros(len(distance)) if inputs.approximated is None else inputs.approximated
        if inputs.approximated is not None:
            parts = np.column_stack([parts, np.sqrt(approximated)])
            transfer = np.concatenate(
                [transfer, -np.outer(np.sqrt(approximated), inputs.partial_leverage)[:, :, None]], axis=2
            )
        variances = (transfer.mT @ transfer).reshape(len(distance), -1).take(
            self._upper, axis=1
        ) @ self._pairs + approximated[:, None]
        observed = (inputs.scores**2).sum(axis=1) + approximated
        beyond = (parts @ self._v.T) ** 2 * observed[:, None] >= variances * (distance**2 * (1 - TIE_TOLERANCE))[
            :, None
        ]
        return np.count_nonzero(beyond, axis=1) <= alpha * self.draws
