"""A model's rows on the workers: the complete ones, and the samples with and without singletons."""

import contextlib
import threading
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from operator import attrgetter, itemgetter
from typing import Any, NamedTuple

import pandas as pd

from panelwise.cautions import Caution, warn
from panelwise.design.frames import GLIMPSED_ROWS
from panelwise.design.request import Request, RowCounts
from panelwise.distributed.cell_effects import CellEffects
from panelwise.distributed.dask_level_counts import DaskLevelCounts
from panelwise.distributed.effects import Effects
from panelwise.distributed.groups import GroupedEffects
from panelwise.distributed.id_spellings import LabelTally, spelling_doubts
from panelwise.distributed.rowwise import lazy_series
from panelwise.distributed.shards import Piece, Pieces, Shard, merge_row_counts
from panelwise.distributed.source import DaskSource, Plan, cell_columns
from panelwise.distributed.spread import Spread
from panelwise.errors import PanelwiseError
from panelwise.runtime.jit import Array


class _Tally(NamedTuple):
    row_counts: RowCounts
    copies: float
    is_numeric: bool
    labels: dict[str, LabelTally]
    cautions: list[Caution]


def _tally(shard: Shard) -> _Tally:
    copies = shard.rows if shard.copies is None else shard.copies.sum()
    labels = {name: LabelTally.of(own) for name, own in shard.id_labels().items()}
    return _Tally(shard.row_counts, copies, shard.is_numeric, labels, shard.cautions)


def _merge_tallies(parts: Sequence[_Tally]) -> _Tally:
    counts, copies, numeric, labels, cautions = zip(*parts, strict=True)
    merged = {name: LabelTally.merged([part[name] for part in labels]) for name in labels[0]}
    return _Tally(merge_row_counts(counts), sum(copies), all(numeric), merged, sorted(set(chain(*cautions)), key=str))


class WorkerData:
    """`dropping` picks the sample without singletons or with them; None is the one that the request asks for."""

    def __init__(self, source: DaskSource, request: Request, plan: Plan) -> None:
        self.request, self.columns, self._source, self._plan = request, source.columns, source, plan
        effects, self._dropping = request.formula.fixed_effects, request.singletons == "drop"
        self._ids = set(cell_columns([*effects, *request.clusters, request.covariance_columns]))
        self._shards, self._variables = source.shards(request, plan, self._ids).persist_apart()
        row_counts, self._complete, self.is_numeric, spellings, cautions = self._shards.reduce(_tally, _merge_tallies)
        row_counts.require_rows(dropping_singletons=False)
        self.cautions = [*plan.cautions, *cautions]
        self.doubts = {name: spelling_doubts(name, tally, self._shards) for name, tally in spellings.items()}
        self.effects: Effects = (
            CellEffects(self._shards, effects, self._dropping)
            if plan.largest_fe is None
            else GroupedEffects(self._shards, effects, plan.largest_fe, self._dropping)
        )
        self.row_counts = replace(row_counts, singleton_rounds=self.effects.rounds)
        self._carrying = threading.Lock()
        self._placements: dict[bool, Spread] = {}
        self._level_counts: dict[bool, DaskLevelCounts] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_carrying": contextlib.nullcontext()}

    def _which(self, dropping: bool | None) -> bool:
        return self._dropping if dropping is None or not self.row_counts.singletons else dropping

    def pieces(self, dropping: bool | None = None) -> Pieces:
        if (dropping := self._which(dropping)) not in self._placements:
            self._placements[dropping] = self.effects.placements(self._shards, dropping).persist()
        parts = self._shards, self._placements[dropping], self._variables
        return Pieces(list(zip(*(part.tasks() for part in parts), strict=True)))

    def level_counts(self, dropping: bool | None = None) -> DaskLevelCounts:
        if (dropping := self._which(dropping)) not in self._level_counts:
            nobs = int(self._complete) - dropping * self.row_counts.singletons
            effects = self.request.formula.fixed_effects
            self._level_counts[dropping] = DaskLevelCounts(nobs, self.pieces(dropping), effects, self.effects, dropping)
        return self._level_counts[dropping]

    def carry(self, ids: Collection[str]) -> None:
        """Make sure that the workers hold these id columns too. The rows and their order stay the same."""
        with self._carrying:
            if self._ids.issuperset(ids):
                return
            shards = self._source.shards(self.request, self._plan, self._ids.union(ids))
            shards = shards.map(itemgetter(0)).persist()
            if shards.collect(attrgetter("checksums")) != self._shards.collect(attrgetter("checksums")):
                raise PanelwiseError(
                    "The Dask frame no longer gives the rows that were fitted, in their order, so no further column "
                    "can be matched to them. Call .persist() on it, and fit the model again."
                )
            self._shards = shards
            self._ids.update(ids)
            for dropping, level_counts in self._level_counts.items():
                level_counts.pieces = self.pieces(dropping)

    def frame(self) -> Any:
        return self._source.select(self.request.columns)

    def dtype_of(self, name: str) -> object:
        return self._source.select([name]).dtypes[name]

    def glimpse(self) -> pd.DataFrame:
        partitions = Spread.of(self._source.select(self.columns))
        head = partial(pd.DataFrame.head, n=GLIMPSED_ROWS)
        rows = partitions.glimpse().reduce(head, pd.concat)
        return rows if len(rows) else partitions.reduce(head, lambda parts: head(pd.concat(parts)))

    def lazy(self, name: str, function: Callable[[Piece], Array] | None, dropping: bool | None = None) -> Any:
        if reordered := self._source.has_shuffle:
            warn(
                "Dask shuffles this frame, so its rows may come in another order each time. Where its index does not "
                "tell them apart, call .persist() on it before the fit, or row results will not line up with it."
            )
        original = self.frame() if reordered else self._source.select(self.request.columns[:1])
        return lazy_series(
            self.pieces(dropping), original, self._plan.largest_fe is not None, reordered, name, function
        )
