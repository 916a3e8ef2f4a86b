"""The groups of rows that stay on the workers."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from panelwise.cautions import Caution
from panelwise.design.names import Grouping
from panelwise.distributed.dask_census import DaskCensus
from panelwise.distributed.effects import row_weights
from panelwise.distributed.shards import Piece
from panelwise.distributed.source import cell_columns
from panelwise.distributed.worker_data import WorkerData
from panelwise.errors import PanelwiseError
from panelwise.estimate.row_groups import RowGroups, changes_sample
from panelwise.runtime.jit import Array


def _ones(piece: Piece) -> Array:
    return np.ones((piece.placement.layout.rows, 1))


def _weights(piece: Piece) -> Array:
    return _ones(piece) * np.reshape(row_weights(piece.placement), (-1, 1))


class DaskGroups(RowGroups):
    def __init__(self, data: WorkerData) -> None:
        self.data = data

    def census(self, singletons: str | None = None) -> DaskCensus:
        return self.data.census(None if singletons is None else singletons == "drop")

    def check(self, groupings: Sequence[Grouping]) -> None:
        self.data.carry(cell_columns(groupings))
        for grouping in groupings:
            for name, count in self.census().facts(grouping).missing.items():
                if count:
                    raise PanelwiseError(changes_sample(name, count))

    def labels(self, grouping: Grouping) -> pd.Index:
        return self.census().labels(grouping)

    def sizes(self, grouping: Grouping) -> Array:
        return self.census().gathered(grouping, _weights if self.data.request.frequency else _ones).to_numpy()[:, 0]

    def weights(self, grouping: Grouping) -> Array:
        return self.census().gathered(grouping, _weights).to_numpy()[:, 0]

    def id_doubts(self, name: str) -> list[Caution]:
        return self.data.doubts.get(name, [])

    def glimpse(self) -> pd.DataFrame:
        return self.data.glimpse()

    def load(self, names: Sequence[str]) -> None:
        self.data.carry(names)
