"""The groups of rows that stay on the workers."""

import contextlib
from collections.abc import Sequence

import numpy as np
import pandas as pd

from panelwise.cautions import Caution
from panelwise.design.calendar import Calendar, needs_units
from panelwise.design.factors import Factor, encode
from panelwise.design.names import Grouping, joined
from panelwise.design.panel import Panel
from panelwise.design.time_labels import read_times, stated_order
from panelwise.distributed.dask_level_counts import DaskLevelCounts
from panelwise.distributed.source import cell_columns
from panelwise.distributed.worker_data import WorkerData
from panelwise.errors import PanelwiseError
from panelwise.estimate.row_groups import RowGroups, changes_sample
from panelwise.runtime.jit import Array


class DaskGroups(RowGroups):
    def __init__(self, data: WorkerData) -> None:
        self.data = data

    def level_counts(self, singletons: str | None = None) -> DaskLevelCounts:
        return self.data.level_counts(None if singletons is None else singletons == "drop")

    def check(self, groupings: Sequence[Grouping]) -> None:
        self.data.carry(cell_columns(groupings))
        for grouping in groupings:
            for name, count in self.level_counts().facts(grouping).missing.items():
                if count:
                    raise PanelwiseError(changes_sample(name, count))

    def is_within(self, fine: Grouping, coarse: Grouping) -> bool:
        counts, effects = self.level_counts(), self.data.request.formula.fixed_effects
        if fine in effects:
            return counts.is_nested(effects.index(fine), coarse)
        # If one partition shows that it is not, the combinations need no counting, which may take a shuffle.
        return counts.facts(joined(fine, coarse)).entries == counts.facts(fine).entries and super().is_within(
            fine, coarse
        )

    def labels(self, grouping: Grouping) -> pd.Index:
        return self.level_counts().labels(grouping)

    def sizes(self, grouping: Grouping) -> Array:
        return self.level_counts().totals(grouping)[:, int(self.data.request.frequency)]

    def weights(self, grouping: Grouping) -> Array:
        return self.level_counts().totals(grouping)[:, 1]

    def calendar(self, panel: Panel) -> Calendar:
        labels = self.labels((panel.time,))
        order = stated_order(self.data.dtype_of(panel.time))
        if panel.unit and needs_units(panel, read_times(labels, panel.time, order)):
            # With gaps in the unit, or too many rows, the dates are one series.
            with contextlib.suppress(PanelwiseError):
                self.check([(panel.unit,)])
                cells = self.labels((panel.unit, panel.time))
                time = Factor(labels.get_indexer(cells.get_level_values(1)).astype(np.int32), labels)
                return Calendar.of(panel, time, encode(cells.get_level_values(0), panel.unit), order)
        return Calendar.of(panel, Factor.one_each(labels), None, order)

    def id_doubts(self, name: str) -> list[Caution]:
        return self.data.doubts.get(name, [])

    def glimpse(self) -> pd.DataFrame:
        return self.data.glimpse()

    def load(self, names: Sequence[str]) -> None:
        self.data.carry(names)
