"""What any estimate must offer, to be computed again under other permutations."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from panelwise.cautions import Caution
from panelwise.inference.corrections.moments import Moments
from panelwise.inference.randomization.assignment_set import AssignmentSet, Permutations
from panelwise.runtime.jit import Array
from panelwise.runtime.progress import tracked
from panelwise.runtime.seeds import batches
from panelwise.runtime.threads import stream


class Permuted(ABC):
    """The estimate under a batch of permutations.

    Under the null θ₀ the outcome is u + (θ - θ₀)d, with u the residual.
    """

    @abstractmethod
    def lines(self) -> tuple[Array, Array]:
        """For the outcomes u and d: the estimates as permutations × 2, and their covariance as permutations × 2 × 2."""

    @property
    @abstractmethod
    def estimate(self) -> Array:
        """By permutation, for the outcome u, with the row weights scaled to length one. So are the members below."""

    @abstractmethod
    def scores(self, exponent: float) -> Array:
        """Clusters × permutations, corrected to this exponent."""

    @abstractmethod
    def moments(self, exponent: float) -> Moments:
        """By permutation, the trace and squares of the scores' covariance under iid disturbances."""

    def squares(self, exponent: float) -> Array:
        scores = self.scores(exponent)
        return np.einsum("gb,gb->b", scores, scores)


class Permuter(ABC):
    assignment_set: AssignmentSet
    value: float
    """The estimate on the data."""
    unit: str
    """What is permuted among, in words."""
    strata: str | None
    statistic: str
    """The name of the covariance that studentises."""
    cautions: Sequence[Caution] = ()
    q: float = 1.0
    """Its small-sample factor."""
    batch: int
    """How many permutes among take at once."""
    cost: float
    """About how many numbers one permutation touches."""
    is_exact: bool = True
    """Whether the corrections for leverage are those of a refit."""

    uses_threads: bool = True
    """Permutations that are mostly Python would only wait for one another."""

    @abstractmethod
    def permute(self, assignments: Array) -> Permuted: ...

    def observed(self) -> Permuted:
        return self.permute(self.assignment_set.assignment[None])

    def over(self, permutations: Permutations, function: Callable[[Permuted], tuple[Any, ...]]) -> list[Array]:
        """Join what the function gives for each batch: arrays with a row per permutation."""

        def run(batch: slice) -> tuple[Any, ...]:
            with np.errstate(divide="ignore", invalid="ignore"):  # A permutation that the model absorbs gives NaN.
                return function(self.permute(permutations.assignments(batch)))

        work = batches(permutations.count, self.batch)
        parts = tracked(stream(run, work) if self.uses_threads else map(run, work), len(work), "Deals")
        return [np.concatenate(same) for same in zip(*parts, strict=True)]
