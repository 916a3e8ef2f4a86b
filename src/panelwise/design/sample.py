"""What a fit asks for, and the rows that are complete for it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from panelwise.design.formula import Formula, Grouping
from panelwise.design.table import Table
from panelwise.design.values import as_weights, is_clean, missing_rows
from panelwise.errors import PanelwiseError, listed
from panelwise.runtime.jit import Array
from panelwise.runtime.threads import each


@dataclass(frozen=True)
class Request:
    formula: Formula
    clusters: tuple[Grouping, ...] = ()
    weights: str | None = None
    frequency: bool = False
    singletons: str = "drop"
    covariance_columns: tuple[str, ...] = ()

    @property
    def columns(self) -> list[str]:
        others = [name for cluster in self.clusters for name in cluster] + ([self.weights] if self.weights else [])
        return list(dict.fromkeys([*self.formula.columns, *others, *self.covariance_columns]))


@dataclass(frozen=True)
class Account:
    """Where the input's rows went."""

    input_rows: int
    missing: int
    missing_by_column: dict[str, int]
    zero_weight: int
    singleton_rounds: tuple[int, ...] = ()

    @property
    def singletons(self) -> int:
        return sum(self.singleton_rounds)

    def require_rows(self, dropping_singletons: bool) -> None:
        dropped = self.singletons if dropping_singletons else 0
        if self.input_rows == 0:
            raise PanelwiseError("The data have no rows.")
        if self.input_rows == self.missing + self.zero_weight + dropped:
            causes = {
                f"have a missing value (in {listed(self.missing_by_column)})": self.missing,
                "have weight zero": self.zero_weight,
                "are singletons, alone in a level of a fixed effect": dropped,
            }
            reasons = "; ".join(f"{count:,} {cause}" for cause, count in causes.items() if count)
            raise PanelwiseError(f"No rows are left of {self.input_rows:,}: {reasons}.")


class CompleteRows:
    """The rows with nothing missing and a positive weight."""

    def __init__(self, table: Table, request: Request, columns: list[str] | None = None) -> None:
        self._table, weights, columns = table, request.weights, columns or request.columns
        self.frame: pd.DataFrame = table.select(columns, request.formula.ids.union(*request.clusters))
        self.index, self.attrs = self.frame.index, self.frame.attrs
        self.mask: Array | None = None
        self.weights: Array | None = None

        self.clean = set[str]()
        """The columns that need no further check as numbers."""

        def gap_in(column: pd.Series) -> Array | None:
            if not is_clean(column):
                return missing_rows(column)
            self.clean.add(column.name)
            return None

        found = each(gap_in, [self.frame[name] for name in columns], len(self.frame))
        gaps = {name: gap for name, gap in zip(columns, found, strict=True) if gap is not None}
        if gaps:
            self._keep(~np.logical_or.reduce(list(gaps.values())))
        complete = len(self.frame)
        if weights is not None:
            self.weights = as_weights(self.frame[weights], request.frequency, self.name_row)
            if not self.weights.all():
                self._keep(self.weights > 0)
                self.weights = self.weights[self.weights > 0]
        by_column = {name: int(gap.sum()) for name, gap in gaps.items()}
        self.account = Account(len(self.index), len(self.index) - complete, by_column, complete - len(self.frame))

    def _keep(self, keep: Array) -> None:
        self.frame = self.frame[keep]
        if self.mask is None:
            self.mask = keep
        else:
            self.mask[self.mask.copy()] = keep

    @cached_property
    def positions(self) -> Array:
        """Each complete row's position in the input."""
        return np.arange(len(self.index)) if self.mask is None else np.flatnonzero(self.mask)

    def name_row(self, row: int) -> str:
        return self._table.name_row(row if self.mask is None else int(np.flatnonzero(self.mask)[row]), self.index)
