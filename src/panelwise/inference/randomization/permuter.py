"""What any estimate must offer, to be computed again under other assignments of its treatment."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from panelwise.cautions import Caution
from panelwise.inference.corrections.moments import Moments
from panelwise.inference.randomization.assignment import Assignment
from panelwise.inference.randomization.assignment_set import Permutations
from panelwise.runtime.jit import Array
from panelwise.runtime.progress import tracked
from panelwise.runtime.seeds import batches
from panelwise.runtime.threads import stream


class Permuted(ABC):
    """The estimate under a batch of permutations.

    Under the null θ₀, the outcome is y - θ₀d = (y - θd) + (θ - θ₀)d, where θ is the estimate and d the observed term.
    """

    @abstractmethod
    def lines(self) -> tuple[Array, Array]:
        """For the outcomes y - θd and d: the estimates as permutations × 2, and their covariance as ... × 2 × 2."""

    @property
    @abstractmethod
    def estimate(self) -> Array:
        """By permutation, for the first outcome, with the row weights scaled to length one.

        So are the members below.
        """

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
    assignment: Assignment
    value: float
    """The estimate on the data."""
    statistic: str
    """The name of the covariance that studentises."""
    q: float = 1.0
    """Its small-sample factor."""
    batch: int
    """How many permutations to take at once."""
    cost: float
    """About how many numbers one permutation touches."""
    n_restrictions: int = 1
    is_instrument: bool = False
    """Whether the permuted term is an instrument for d, and not d itself."""
    is_exact: bool = True
    """Whether the corrections for leverage are those of a refit."""
    uses_threads: bool = True
    """Permutations that are mostly Python would only wait for one another."""
    cautions: Sequence[Caution] = ()

    @abstractmethod
    def permute(self, assignments: Array) -> Permuted:
        """From permutations × units of paths."""

    def wald(self, assignments: Array, distance: Array) -> Array:
        """By permutation, the Wald statistic over q of the null that lies at this `distance` from the estimates."""
        raise NotImplementedError

    def for_placebos(self) -> Self:
        """The same, with the residuals as the first outcome: no term's estimated effect stays in it."""
        return self

    def observed(self) -> Permuted:
        return self.permute(self.assignment.paths[None])

    def over_batches(self, count: int, function: Callable[[slice], tuple[Any, ...]]) -> list[Array]:
        """Join what the function gives for each batch: arrays with a row per permutation."""

        def run(batch: slice) -> tuple[Any, ...]:
            with np.errstate(divide="ignore", invalid="ignore"):  # A permutation that the model absorbs gives NaN.
                return function(batch)

        work = batches(count, self.batch)
        parts = tracked(stream(run, work) if self.uses_threads else map(run, work), len(work), "Permutations")
        return [np.concatenate(same) for same in zip(*parts, strict=True)]

    def over(self, permutations: Permutations, function: Callable[[Permuted], tuple[Any, ...]]) -> list[Array]:
        return self.over_batches(
            permutations.count, lambda batch: function(self.permute(permutations.assignments(batch)))
        )
