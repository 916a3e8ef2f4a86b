"""A model's rows on the workers: the complete ones, and the samples with and without singletons."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import Any

from panelwise.design.sample import Request
from panelwise.distributed.cells import CellEffects
from panelwise.distributed.clusters import DaskCensus
from panelwise.distributed.effects import Effects
from panelwise.distributed.groups import GroupedEffects
from panelwise.distributed.rowwise import lazy_series
from panelwise.distributed.shards import Piece, Shard, merge_accounts
from panelwise.distributed.source import DaskSource, Plan, cell_columns
from panelwise.distributed.spread import Spread
from panelwise.runtime.jit import Array


def _tally(shard: Shard) -> tuple[Any, float]:
    return shard.account, shard.rows if shard.copies is None else shard.copies.sum()


def _merge_tallies(parts: Sequence[tuple[Any, float]]) -> tuple[Any, float]:
    return merge_accounts([account for account, _ in parts]), sum(copies for _, copies in parts)


class Rowset:
    """`dropping` picks the sample without singletons or with them; None is the one that the request asks for."""

    def __init__(self, source: DaskSource, request: Request, plan: Plan) -> None:
        self.request, self.columns, self._source, self._plan = request, source.columns, source, plan
        effects, self._dropping = request.formula.effects, request.singletons == "drop"
        self._ids = set(cell_columns([*effects, *request.clusters]))
        self._shards = source.shards(request, plan, self._ids)
        account, self._complete = self._shards.reduce(_tally, _merge_tallies)
        account.require_rows(dropping_singletons=False)
        self.effects: Effects = (
            CellEffects(self._shards, effects, self._dropping)
            if plan.pivot is None
            else GroupedEffects(self._shards, effects, plan.pivot, self._dropping)
        )
        self.account = replace(account, singleton_rounds=self.effects.rounds)
        self._placements: dict[bool, Spread] = {}
        self._censuses: dict[bool, DaskCensus] = {}

    def _which(self, dropping: bool | None) -> bool:
        return self._dropping if dropping is None or not self.account.singletons else dropping

    def pieces(self, dropping: bool | None = None) -> Spread:
        if (dropping := self._which(dropping)) not in self._placements:
            self._placements[dropping] = self.effects.placements(self._shards, dropping).persist()
        return self._shards.join(self._placements[dropping], Piece)

    def census(self, dropping: bool | None = None) -> DaskCensus:
        if (dropping := self._which(dropping)) not in self._censuses:
            nobs, effects = int(self._complete) - dropping * self.account.singletons, self.request.formula.effects
            self._censuses[dropping] = DaskCensus(nobs, self.pieces(dropping), effects, self.effects, dropping)
        return self._censuses[dropping]

    def carry(self, ids: Collection[str]) -> None:
        """Make sure that the workers hold these id columns too. The rows and their order stay the same."""
        if not self._ids.issuperset(ids):
            self._shards = self._source.shards(self.request, self._plan, self._ids.union(ids))
            self._ids.update(ids)
            for dropping, census in self._censuses.items():
                census.pieces = self.pieces(dropping)

    def lazy(self, name: str, function: Callable[[Piece], Array] | None, dropping: bool | None = None) -> Any:
        original = self._source.select(self.request.columns[:1])
        return lazy_series(self.pieces(dropping), original, self._plan.pivot is not None, name, function)
