"""The rows of a sample as members of groups: levels of effects, clusters, periods. No regressor is known here."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import pandas as pd

from panelwise.absorb.level_counts import LevelCounts
from panelwise.cautions import Caution
from panelwise.design.calendar import Calendar
from panelwise.design.names import Grouping, joined
from panelwise.design.panel import Panel
from panelwise.errors import PanelwiseError
from panelwise.runtime.jit import Array


class RowGroups(ABC):
    """Shared by a regression and all that are derived from it, in memory or on Dask."""

    @abstractmethod
    def level_counts(self, singletons: str | None = None) -> LevelCounts:
        """Counts for the sample, or for the one with singletons "keep" or "drop"."""

    @abstractmethod
    def check(self, groupings: Sequence[Grouping]) -> None:
        """Refuse groupings that are missing in rows of the sample."""

    def is_usable(self, grouping: Grouping) -> bool:
        """Whether every row has a level, and there are at least two."""
        try:
            self.check([grouping])
            return self.level_counts().n_clusters(grouping) > 1
        except PanelwiseError:
            return False

    def is_within(self, fine: Grouping, coarse: Grouping) -> bool:
        """Whether each level of the one lies in a single level of the other."""
        count = self.level_counts().n_clusters
        return count(coarse) <= count(fine) == count(joined(fine, coarse))

    @abstractmethod
    def labels(self, grouping: Grouping) -> pd.Index:
        """Sorted. Everything by group comes in this order."""

    @abstractmethod
    def sizes(self, grouping: Grouping) -> Array:
        """The rows of each group, each as often as its frequency weight says."""

    @abstractmethod
    def weights(self, grouping: Grouping) -> Array:
        """The total weight of each group."""

    @abstractmethod
    def calendar(self, panel: Panel) -> Calendar:
        """Of the rows used. Its labels are those of `labels`."""

    @abstractmethod
    def id_doubts(self, name: str) -> list[Caution]:
        """About the spelling of an effect's or a cluster's labels."""

    @abstractmethod
    def glimpse(self) -> pd.DataFrame:
        """A few thousand rows of every column. They can show that a column is no grouping, but never that it is one."""

    @abstractmethod
    def load(self, names: Sequence[str]) -> None:
        """Fetch at once these columns, which may be asked for as groupings."""


def changes_sample(name: str, rows: int) -> str:
    return (
        f"Column {name!r} is missing in {rows:,} of the rows used, so using it would change the sample. "
        "Fit the model again with this covariance."
    )
