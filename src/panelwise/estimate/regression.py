"""What inference may ask of a fitted regression, wherever its rows are."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import pandas as pd

from panelwise.absorb.census import Census
from panelwise.absorb.sums import Summand
from panelwise.design.formula import Grouping
from panelwise.design.sample import Account, Request
from panelwise.design.terms import Terms
from panelwise.estimate.blocks import ClusterBlocks
from panelwise.estimate.ols import Solution
from panelwise.estimate.products import gram_and_total
from panelwise.runtime.jit import Array


class Chunk(NamedTuple):
    """Some rows of [Q, u], multiplied by the root of their weight."""

    values: Array
    weights: Array | None
    copies: Array | None
    """The weights again, if they are frequencies."""
    leverage: Array | None = None
    """Of one copy of each row, where it was asked for."""

    @property
    def regressors(self) -> Array:
        return self.values[:, :-1]

    @property
    def residuals(self) -> Array:
        return self.values[:, -1]


def scores(rows: Chunk) -> tuple[Array, Array]:
    """Qu, and u² in a last column that is cheaper to carry than to cut off."""
    return rows.values, rows.residuals


class Support(NamedTuple):
    """Where a regressor is not zero."""

    binary: bool
    clusters: Array


class Regression(ABC):
    request: Request
    terms: Terms
    account: Account
    ols: Solution
    rss: float
    columns: list[str]
    """Of the data, used or not."""
    attrs: dict[Any, Any]
    files: tuple[str, ...] = ()
    """The input, if it came from disk: never to be written over."""

    @property
    def nobs(self) -> int:
        return self.census().nobs

    @abstractmethod
    def census(self, singletons: str | None = None) -> Census:
        """Counts for the sample, or for the one with singletons "keep" or "drop"."""

    @abstractmethod
    def check_clusters(self, clusters: Sequence[Grouping]) -> None:
        """Refuse clusters that are missing in rows of the sample."""

    @abstractmethod
    def glimpse(self) -> pd.DataFrame:
        """A few thousand rows of the data, with every column that can be read."""

    @abstractmethod
    def load_ids(self, names: Sequence[str]) -> None:
        """Fetch at once these columns, which may be asked for as clusters."""

    @abstractmethod
    def regressor_sums(self, term: int, cluster: Grouping) -> Array:
        """By cluster: the rows, Σx and Σx² of a regressor as it came, without weights."""

    @abstractmethod
    def row_total(self, function: Callable[[Chunk], Any]) -> Any: ...

    @abstractmethod
    def cluster_sums(self, cluster: Grouping, function: Callable[[Chunk], Summand]) -> Array:
        """A row of sums per cluster, in the order of `cluster_labels`."""

    def cluster_gram(self, cluster: Grouping, function: Callable[[Chunk], Summand]) -> tuple[Array, Array]:
        """The cross-product and the total of those rows, which need not be gathered in one place."""
        return gram_and_total(self.cluster_sums(cluster, function))

    @abstractmethod
    def cluster_labels(self, cluster: Grouping) -> pd.Index: ...

    @abstractmethod
    def cluster_leverage(self, cluster: Grouping) -> tuple[Array, str | None]:
        """tr(H_gg), dummies included, and a caveat if it is not exact."""

    @abstractmethod
    def support(self, term: int, cluster: Grouping) -> Support | None:
        """None for a regressor that is hardly ever zero."""

    @abstractmethod
    def confined_terms(self, cluster: Grouping) -> dict[int, Any]:
        """The regressors that are zero outside one cluster, with that cluster."""

    @abstractmethod
    def blocks(self, cluster: Grouping) -> ClusterBlocks | None:
        """None when a large effect is not nested in the clusters."""

    @abstractmethod
    def sample(self) -> Any: ...

    @abstractmethod
    def residuals(self) -> Any: ...

    @abstractmethod
    def fitted(self) -> Any: ...

    @abstractmethod
    def fixed_effects(self) -> dict[str, Any]: ...

    @abstractmethod
    def predict(self, new: Any) -> Any: ...


def changes_sample(name: str, rows: int) -> str:
    return (
        f"Column {name!r} is missing in {rows:,} of the rows used, so using it would change the sample. "
        "Fit the model again with this covariance."
    )
