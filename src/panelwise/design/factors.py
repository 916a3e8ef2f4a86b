"""Ids of any type as the integer codes 0..G-1."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from panelwise.design.operators import kind_of
from panelwise.errors import PanelwiseError
from panelwise.runtime.jit import Array, Codes, Longs, OutCodes, OutLongs, kernel


@dataclass(frozen=True, eq=False)
class Factor:
    """A code per row and a label per code. Every level has a row."""

    codes: Array
    labels: pd.Index

    @property
    def size(self) -> int:
        return len(self.labels)

    @cached_property
    def counts(self) -> Array:
        return count_codes(self.codes, self.size)

    @classmethod
    def constant(cls, rows: int) -> "Factor":
        return cls(np.zeros(rows, np.int32), pd.RangeIndex(1))

    def take(self, rows: Array) -> "Factor":
        return compact(self.codes[rows], self.labels)


@kernel
def _count(codes: Codes, counts: OutCodes) -> None:
    for i in range(len(codes)):
        counts[codes[i]] += 1


@kernel
def _value_range(values: Longs, out: OutLongs) -> None:
    low = high = values[0]
    for i in range(len(values)):
        low, high = min(low, values[i]), max(high, values[i])
    out[0], out[1] = low, high


@kernel
def _renumber(codes: OutCodes, table: Codes) -> None:
    for i in range(len(codes)):
        codes[i] = table[codes[i]]


def count_codes(codes: Array, size: int) -> Array:
    counts = np.zeros(size, np.int32)
    _count(codes, counts)
    return counts


def compact(codes: Array, labels: pd.Index) -> Factor:
    """Drop the levels without rows. `codes` is renumbered in place."""
    counts = count_codes(codes, len(labels))
    if not counts.all():
        present = counts > 0
        _renumber(codes, np.cumsum(present, dtype=np.int32) - np.int32(1))
        labels, counts = labels[present], counts[present]
    factor = Factor(codes, labels)
    factor.__dict__["counts"] = counts
    return factor


def _by_table(values: Array) -> Factor | None:
    """Code whole numbers by table lookup, when their range is not much wider than the rows."""
    bounds = np.empty(2, np.int64)
    _value_range(values, bounds)
    low, high = bounds.tolist()
    if high - low > min(4 * len(values) + 1024, 2**31 - 2) or high >= 2**62:
        return None
    codes = np.subtract(values, low, out=np.empty(len(values), np.int32), casting="unsafe")
    return compact(codes, pd.RangeIndex(low, high + 1))


def _by_hash(values: Any) -> Factor:
    try:
        codes, labels = pd.factorize(values, sort=True, use_na_sentinel=False)
    except TypeError:
        codes, labels = pd.factorize(values, use_na_sentinel=False)
    return Factor(codes.astype(np.int32), pd.Index(labels, tupleize_cols=False))


def encode(column: pd.Series) -> Factor:
    """Code one column, with its levels in sorted order."""
    kind = column.dtype.kind if isinstance(column.dtype, np.dtype) else ""
    if len(column) and (kind == "i" or (kind == "u" and column.dtype.itemsize < 8)):
        return _by_table(np.ascontiguousarray(column.to_numpy(), np.int64)) or _by_hash(column)
    if len(column) and kind == "f":
        values = column.to_numpy()
        if (values[:100] != np.floor(values[:100])).all():
            return _by_hash(column.astype(float))
        with np.errstate(invalid="ignore"):
            whole = values.astype(np.int64)
        if np.array_equal(whole, values):
            return _by_table(whole) or _by_hash(whole)
    if isinstance(column.dtype, pd.CategoricalDtype) and not column.hasnans:
        return compact(column.cat.codes.to_numpy().astype(np.int32), column.cat.categories)
    try:
        return _by_hash(column)
    except (TypeError, NotImplementedError) as error:
        raise PanelwiseError(f"Column {column.name!r} cannot serve as an id: {error}.") from None


def cross(factors: Sequence[Factor]) -> Factor:
    """The combinations that occur, labelled by a MultiIndex."""
    if len(factors) == 1:
        return factors[0]
    joint = factors[0]
    for factor in factors[1:]:
        keys = joint.codes.astype(np.int64) * factor.size + factor.codes
        joint = encode(pd.Series(keys, copy=False))
    example = np.empty(joint.size, np.int64)
    example[joint.codes] = np.arange(len(joint.codes))
    labels = pd.MultiIndex(
        [factor.labels.to_flat_index() for factor in factors],
        [factor.codes[example] for factor in factors],
        verify_integrity=False,
    )
    return Factor(joint.codes, labels)


def encode_where(column: pd.Series, gaps: Array | None) -> Factor:
    """The rows that are missing, and will not be used, take the first level."""
    if gaps is None or gaps.all():
        return encode(column)
    present, codes = (
        encode(pd.Series(column.array[~gaps], name=column.name, copy=False)),
        np.zeros(len(column), np.int32),
    )
    codes[~gaps] = present.codes
    return Factor(codes, present.labels)


def encode_grouping(frame: pd.DataFrame, grouping: Sequence[str]) -> Factor:
    return cross([encode(frame[name]) for name in grouping])


def _as_kind(labels: pd.Index, kind: str) -> pd.Index:
    if kind == "number":
        return pd.Index(pd.to_numeric(labels.astype(object), errors="coerce"))
    return pd.DatetimeIndex(
        pd.to_datetime(
            labels.astype(str) if kind_of(labels) == "text" else labels,
            errors="coerce",
            format="ISO8601" if kind_of(labels) == "text" else None,
        )
    )


def match_labels(known: pd.Index, labels: pd.Index) -> Array:
    """Each label's position among the `known`, or -1, also where one has 2 for "2" or a date for its text."""
    known, labels = (
        pd.Index(np.asarray(own)) if isinstance(own, pd.CategoricalIndex) else own for own in (known, labels)
    )
    kinds = {kind_of(known), kind_of(labels)}
    if isinstance(known, pd.PeriodIndex) and kinds == {"date", "text"}:
        known = known.astype(str)
    elif kinds in ({"number", "text"}, {"date", "text"}, {"date"}) and not isinstance(known, pd.PeriodIndex):
        with contextlib.suppress(TypeError, ValueError):
            one, other = (_as_kind(own, "number" if "number" in kinds else "date") for own in (known, labels))
            position = np.flatnonzero(one.notna() & ~one.duplicated(keep=False))
            return np.append(position, -1)[one[position].get_indexer(other)]
    elif kinds == {"number"} and "boolean" in (known.inferred_type, labels.inferred_type):
        known, labels = known.astype(float), labels.astype(float)
    return known.get_indexer(labels)


def look_up(labels: pd.Index, columns: Sequence[pd.Series]) -> Array:
    """Each row's position among `labels`, which have a level for each column; or -1."""
    factors = list(map(encode, columns))
    if not isinstance(labels, pd.MultiIndex):
        return match_labels(labels, factors[0].labels)[factors[0].codes]
    codes = [match_labels(level, own.labels)[own.codes] for level, own in zip(labels.levels, factors, strict=True)]
    return pd.MultiIndex.from_arrays(labels.codes).get_indexer(pd.MultiIndex.from_arrays(codes))
