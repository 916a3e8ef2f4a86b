"""One partition on a worker: its complete rows, and the order in which the kernels see them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from panelwise.absorb.layout import Layout
from panelwise.cautions import kept_in, muted
from panelwise.design.categories import Categories
from panelwise.design.coding import Coding, check_finite
from panelwise.design.columns import ColumnSet
from panelwise.design.expressions import Variables
from panelwise.design.factors import Factor, cross, encode
from panelwise.design.frames import PandasTable
from panelwise.design.names import Grouping
from panelwise.design.request import CompleteRows, InputColumns, Request, RowCounts
from panelwise.design.snapshot import checksum
from panelwise.design.values import among
from panelwise.distributed.spread import Spread
from panelwise.runtime.jit import Array

ORIGIN = "__panelwise_origin"
"""A row's partition in the high 32 bits, and its position there in the low ones."""


class _PartitionTable(PandasTable):
    def __init__(self, frame: pd.DataFrame, origin: Array | int) -> None:
        super().__init__(frame, snapshot=False)
        self._origin = origin

    def name_row(self, position: int, index: pd.Index) -> str:
        origin = self._origin + position if isinstance(self._origin, int) else int(self._origin[position])
        return f"row {origin & 0xFFFFFFFF} of partition {origin >> 32} (both counted from 0)"


def _bytes(*arrays: Any) -> int:
    return sum(int(getattr(array, "nbytes", 0)) for array in arrays)


def _narrow(codes: Array, size: int) -> Array:
    return codes.astype(np.min_scalar_type(size), copy=False)


class Shard:
    """All but the variables: small enough to stay in memory while those spill."""

    def __init__(
        self,
        rows: CompleteRows,
        origin: Array | int,
        frequency: bool,
        ids: Mapping[str, pd.Series],
        is_numeric: bool,
        checksums: list[int],
    ) -> None:
        self.checksums = checksums
        """Of the model's numeric columns, by which another reading is known to give the same rows."""
        self.cautions = rows.cautions
        self.row_counts, self.weights, self.rows = rows.row_counts, rows.weights, rows.count
        if rows.weights is not None and rows.mask is not None:
            self.weights = rows.weights[rows.mask]
        self.copies = self.weights if frequency else None
        self._origin, self._complete, self.is_numeric = origin, rows.mask, is_numeric
        self.missing = {name: column.isna().to_numpy() for name, column in ids.items() if column.hasnans}
        factors = {name: encode(column) for name, column in ids.items()}
        self._ids = {name: (_narrow(factor.codes, factor.size), factor.labels) for name, factor in factors.items()}

    def __sizeof__(self) -> int:
        return _bytes(*chain(*self._ids.values()), self.weights, self._origin, self._complete)

    def factor(self, grouping: Grouping) -> Factor:
        if not grouping:
            return Factor.constant(self.rows)
        return cross([Factor(codes.astype(np.int32), labels) for codes, labels in map(self._ids.__getitem__, grouping)])

    def id_labels(self) -> dict[str, pd.Index]:
        return {name: labels for name, (_, labels) in self._ids.items()}

    def origins(self) -> Array:
        whole = self._origin + np.arange(self.row_counts.input_rows) if isinstance(self._origin, int) else self._origin
        return whole if self._complete is None else whole[self._complete]

    def counts(self, factor: Factor, keep: Array | None = None) -> Array:
        """Rows by level, each as often as its frequency weight says."""
        if keep is None and self.copies is None:
            return factor.counts.astype(float)
        weights = (1.0 if keep is None else keep) * (1.0 if self.copies is None else self.copies)
        return np.bincount(factor.codes, weights, factor.size)


def read_shard(frame: pd.DataFrame, number: int, request: Request, ids: Collection[str]) -> tuple[Shard, Variables]:
    """The shard and its variables. `ids` may go beyond the request's columns; missing values in those drop no row."""
    origin: Array | int = number << 32
    if ORIGIN in frame:  # a shuffle's order varies between runs, and a partition that is rebuilt must not
        frame = frame.take(np.argsort(frame[ORIGIN].to_numpy(), kind="stable"))
        origin = frame[ORIGIN].to_numpy().copy()
    rows = CompleteRows(InputColumns(_PartitionTable(frame, origin), [request]), request)
    with kept_in(rows.cautions):
        variables = rows.variables(rows.mask) if rows.count else {}
        expressions = request.terms.expressions if variables else {}
        values = {code: expression.evaluate(variables) for code, expression in expressions.items()}
    check_finite(request.terms, values, among(rows.mask, rows.source.name_row))
    is_numeric = not any(isinstance(value, Categories) for value in values.values())
    columns = {name: frame[name] if rows.mask is None else frame[name][rows.mask] for name in ids}
    # Views would keep the whole partition alive, unknown to Dask's accounting of memory.
    owned = {a: v.copy() if isinstance(v, np.ndarray) and v.base is not None else v for a, v in variables.items()}
    checksums = [checksum(v) for v in owned.values() if isinstance(v, np.ndarray) and v.dtype.kind == "f"]
    return Shard(rows, origin, request.frequency, columns, is_numeric, checksums), owned


def merge_row_counts(counts: Sequence[RowCounts]) -> RowCounts:
    by_column: dict[str, int] = {}
    for row_counts in counts:
        by_column |= {name: by_column.get(name, 0) + count for name, count in row_counts.missing_by_column.items()}
    totals = np.sum([(a.input_rows, a.missing, a.zero_weight, a.outside) for a in counts], axis=0).tolist()
    return RowCounts(totals[0], totals[1], by_column, totals[2], totals[3])


@dataclass(frozen=True, eq=False)
class Placement:
    """The rows of one sample, in the kernels' order."""

    keep: Array | None
    layout: Layout
    weights: Array | None
    groups: Array
    """Each row's cell, numbered for all partitions; or its level of the largest fixed effect, numbered in this."""
    group_labels: pd.Index | None
    codes: dict[int, Array]
    """The other fixed effects' levels, numbered for all partitions."""

    def __sizeof__(self) -> int:
        return _bytes(
            self.keep, self.layout.position, self.weights, self.groups, self.group_labels, *self.codes.values()
        )


@dataclass(frozen=True, eq=False)
class Piece:
    shard: Shard
    placement: Placement
    variables: Variables = field(default_factory=dict)

    def factor(self, grouping: Grouping) -> Factor:
        return self.placement.layout.arrange(self.shard.factor(grouping))

    def columns(self, coding: Coding) -> ColumnSet:
        """Over the shard's rows, singletons too."""
        with muted():  # The shard has kept the cautions.
            return coding.columns(coding.evaluate(self.variables), self.shard.rows)


class Pieces(Spread):
    """The `Piece` of each partition."""

    def __init__(self, inputs: Sequence[tuple[Any, Any, Any]] | None) -> None:
        super().__init__(inputs, (Piece,))

    @property
    def ids(self) -> Spread:
        """The pieces without their variables, which makes a pass far cheaper once those have spilled."""
        return Spread([inputs[:2] for inputs in self._inputs], (Piece,))
