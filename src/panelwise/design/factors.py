"""Ids of any type as the integer codes 0..G-1."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from panelwise.design.operators import kind_of
from panelwise.design.ranks import ranks, renumber, text_ranks
from panelwise.errors import PanelwiseError
from panelwise.runtime.jit import Array, Codes, Longs, OutCodes, OutLongs, Vector, kernel

_LABELLED = (pd.Series, pd.Index)


class Labels:
    """An index that is made when it is first looked at. Most fits never look."""

    def __init__(self, size: int, make: Callable[[], pd.Index]) -> None:
        self._size, self._make = size, make

    def __len__(self) -> int:
        return self._size

    @cached_property
    def index(self) -> pd.Index:
        return self._make()


def _index(source: "pd.Index | Labels") -> pd.Index:
    return source.index if isinstance(source, Labels) else source


def _among(source: "pd.Index | Labels", present: Array) -> pd.Index:
    return _index(source)[present]


@dataclass(frozen=True, eq=False)
class Factor:
    """A code per row and a label per code. Every level has a row."""

    codes: Array
    source: "pd.Index | Labels"

    @property
    def labels(self) -> pd.Index:
        return _index(self.source)

    @cached_property
    def size(self) -> int:
        return len(self.source)

    @cached_property
    def counts(self) -> Array:
        return count_codes(self.codes, self.size)

    @classmethod
    def counted(cls, codes: Array, source: "pd.Index | Labels", counts: Array) -> "Factor":
        """From codes whose counts are known. Levels without rows are dropped, and `codes` is renumbered in place."""
        if (size := int(np.count_nonzero(counts))) < len(counts):
            present = counts > 0
            renumber(codes, present.cumsum(dtype=np.int32) - np.int32(1))
            source, counts = Labels(size, partial(_among, source, present)), counts.compress(present)
        vars(factor := Factor(codes, source))["counts"] = counts
        return factor

    @classmethod
    def constant(cls, rows: int) -> "Factor":
        return cls(np.zeros(rows, np.int32), pd.RangeIndex(1))

    @classmethod
    def one_each(cls, labels: pd.Index) -> "Factor":
        return cls(np.arange(len(labels), dtype=np.int32), labels)

    def take(self, rows: Array) -> "Factor":
        return compact(self.codes[rows], self.source)


@kernel
def _count(codes: Codes, counts: OutCodes) -> None:
    for i in range(len(codes)):
        counts[np.uint32(codes[i])] += 1


@kernel
def _offset(values: Longs, low: int, codes: OutCodes, counts: OutCodes) -> None:
    for i in range(len(values)):
        codes[i] = code = values[i] - low
        counts[np.uint64(code)] += 1


@kernel
def _as_whole(values: Vector, out: OutLongs) -> bool:
    is_whole = True
    for i in range(len(values)):
        is_whole &= (abs(values[i]) < 2.0**62) & (np.floor(values[i]) == values[i])
        out[i] = values[i]
    return is_whole


@kernel
def _pair(first: Codes, second: Codes, size: int, keys: OutLongs) -> None:
    for i in range(len(keys)):
        keys[i] = np.int64(first[i]) * size + second[i]


def count_codes(codes: Array, size: int) -> Array:
    counts = np.zeros(size, np.int32)
    _count(codes, counts)
    return counts


def compact(codes: Array, labels: "pd.Index | Labels") -> Factor:
    """Drop the levels without rows. `codes` is renumbered in place."""
    return Factor.counted(codes, labels, count_codes(codes, len(labels)))


def _of_integers(values: Array) -> Factor:
    """By table lookup, when their range is not much wider than the rows."""
    low, high = int(values.min()), int(values.max())
    if high - low > min(4 * len(values) + 1024, 2**31 - 2) or high >= 2**62:
        codes, distinct = ranks(values)
        return Factor(codes, Labels(len(distinct), partial(pd.Index, distinct)))
    codes, counts = np.empty(len(values), np.int32), np.zeros(high + 1 - low, np.int32)
    _offset(values, low, codes, counts)
    return Factor.counted(codes, Labels(len(counts), partial(pd.RangeIndex, low, high + 1)), counts)


def _by_pandas(values: Any) -> Factor:
    try:
        codes, labels = pd.factorize(values, sort=True, use_na_sentinel=False)
    except TypeError:
        codes, labels = pd.factorize(values, use_na_sentinel=False)
    return Factor(codes.astype(np.int32), pd.Index(labels, tupleize_cols=False))


def _of_fractions(values: Array) -> Factor:
    """Floats sort as their bits do, once those of the negative ones are turned round."""

    def turned(bits: Array) -> Array:
        return np.where(bits < 0, bits ^ np.int64(2**63 - 1), bits)

    if np.isnan(values).any():
        return _by_pandas(values)
    codes, distinct = ranks(turned((values + 0.0).view(np.int64)))  # Adding zero makes -0.0 the same as 0.0.
    return Factor(codes, pd.Index(turned(distinct).view(float)))


def _taken(values: Any, rows: Array, as_objects: bool) -> pd.Index:
    return pd.Index(values.take(rows).to_numpy(object) if as_objects else values.take(rows))


def encode(column: Any, name: str | None = None) -> Factor:
    """Code a Series or an array, with its levels in sorted order."""
    values = bare(column)
    kind = values.dtype.kind if isinstance(values.dtype, np.dtype) and len(values) else ""
    if kind == "i" or (kind == "u" and values.dtype.itemsize < 8):
        return _of_integers(np.ascontiguousarray(values, np.int64))
    if kind == "f":
        values, whole = np.ascontiguousarray(values, float), np.empty(len(values), np.int64)
        return _of_integers(whole) if _as_whole(values, whole) else _of_fractions(values)
    if isinstance(values, pd.Categorical) and values.codes.min(initial=0) >= 0:
        return compact(values.codes.astype(np.int32), values.categories)
    is_python_text = kind == "O" and len(values) > 300 and pd.api.types.infer_dtype(values, skipna=False) == "string"
    with contextlib.suppress(UnicodeError):
        text = pd.array(values, "string[pyarrow]") if is_python_text else values
        if (found := text_ranks(text)) is not None:
            return Factor(found[0], Labels(len(found[1]), partial(_taken, text, found[1], is_python_text)))
    try:
        return _by_pandas(values)
    except (TypeError, NotImplementedError) as error:
        raise PanelwiseError(f"Column {name or column.name!r} cannot serve as an id: {error}.") from None


def bare(column: Any) -> Any:
    """A Series's values, as a NumPy array where that is what they are."""
    if not isinstance(column, _LABELLED):
        return column.to_numpy() if type(column) is pd.arrays.NumpyExtensionArray else column
    dtype = column.dtype
    return column.values if isinstance(dtype, np.dtype) and dtype.kind not in "mM" else column.array


def _combinations(factors: Sequence[Factor], codes: Array, size: int) -> pd.Index:
    example = np.empty(size, np.int64)
    example[codes] = np.arange(len(codes))
    levels = [factor.labels.to_flat_index() for factor in factors]
    return pd.MultiIndex(levels, [factor.codes[example] for factor in factors], verify_integrity=False)


def cross(factors: Sequence[Factor]) -> Factor:
    """The combinations that occur, labelled by a MultiIndex."""
    if len(factors) == 1:
        return factors[0]
    joint = factors[0]
    for factor in factors[1:]:
        _pair(joint.codes, factor.codes, factor.size, keys := np.empty(len(joint.codes), np.int64))
        joint = encode(keys)
    labels = Labels(joint.size, partial(_combinations, factors, joint.codes, joint.size))
    return Factor.counted(joint.codes, labels, joint.counts)


def pair_codes(first: Factor, second: Factor) -> tuple[Array, ...]:
    """A code for each row's pair of levels, and by code the two levels. Some codes may have no rows."""
    if (pairs := first.size * second.size) <= len(first.codes):
        return first.codes * np.int32(second.size) + second.codes, *np.divmod(np.arange(pairs), second.size)
    _pair(first.codes, second.codes, second.size, keys := np.empty(len(first.codes), np.int64))
    joint = encode(keys)
    return joint.codes, *np.divmod(joint.labels.to_numpy(), second.size)


def encode_where(values: Any, gaps: Array | None, name: str) -> Factor:
    """The rows that are missing, and will not be used, take the first level."""
    if gaps is None or gaps.all():
        return encode(values, name)
    present, codes = encode(values[~gaps], name), np.zeros(len(values), np.int32)
    codes[~gaps] = present.codes
    return Factor(codes, present.source)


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
