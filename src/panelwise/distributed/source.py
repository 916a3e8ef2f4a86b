"""A Dask frame: how its rows should be spread, and the shards that result."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from dask.dataframe.utils import make_meta

from panelwise.advice import IN_MEMORY
from panelwise.cautions import Caution, data_doubt
from panelwise.design.expressions import Variables
from panelwise.design.factors import Factor, cross, encode, encode_grouping
from panelwise.design.frames import Columns
from panelwise.design.names import Grouping
from panelwise.design.request import Request
from panelwise.design.subset import Subset
from panelwise.design.terms import Terms
from panelwise.distributed.hashed_labels import distinct, hashes, joint_hashes, smallest_hashes
from panelwise.distributed.row_order import has_shuffle, in_fixed_order
from panelwise.distributed.shards import ORIGIN, Shard, read_shard
from panelwise.distributed.spread import Spread
from panelwise.errors import PanelwiseError, TooLargeError
from panelwise.runtime.jit import Array

SHUFFLED_ROWS = 500_000
MAX_CELLS = 500_000
MAX_OTHER_LEVELS = 10_000_000
_KEY = "__panelwise_key"


def cell_columns(effects: Sequence[Grouping]) -> Grouping:
    return tuple(dict.fromkeys(name for effect in effects for name in effect))


def _sketch(factors: Sequence[Factor]) -> Array:
    if len(factors) == 1 or math.prod(factor.size for factor in factors) <= len(factors[0].codes):
        return smallest_hashes([hashes(cross(factors).labels)])
    return smallest_hashes([pd.unique(joint_hashes((factor.labels, factor.codes) for factor in factors))])


def _survey(frame: pd.DataFrame, effects: Sequence[Grouping], categorical: Sequence[str]) -> tuple[Any, ...]:
    coded = {name: encode(frame[name]) for name in cell_columns(effects)}
    groupings = [*effects, tuple(coded)] if effects else []
    sketches = [_sketch([coded[name] for name in grouping]) for grouping in groupings]
    examples = {
        name: factor.labels.dropna()[:1].tolist() + factor.labels.dropna()[-1:].tolist()
        for name, factor in coded.items()
    }
    return len(frame), sketches, [frame[name].astype("category").cat.categories for name in categorical], examples


def _union(parts: Sequence[pd.Index]) -> pd.Index:
    """In their own order where one partition has them all, and else sorted, so that the rows' order does not matter."""
    longest = max(parts, key=len)
    is_shared = all(part.equals(longest[longest.isin(part)]) for part in parts)
    return longest if is_shared else parts[0].append(list(parts[1:])).unique().sort_values()


def _merge_surveys(parts: Sequence[tuple[Any, ...]]) -> tuple[Any, ...]:
    rows, sketches, categories, examples = zip(*parts, strict=True)
    by_kind = {
        name: list({isinstance(one, str): one for part in examples for one in part[name]}.values())
        for name in examples[0]
    }
    unions = list(map(_union, zip(*categories, strict=True)))
    return sum(rows), [smallest_hashes(same) for same in zip(*sketches, strict=True)], unions, by_kind


def _tagged(frame: pd.DataFrame, number: int, largest_fe: Grouping) -> pd.DataFrame:
    """With each row's origin, and the key that sends a level's rows to one place."""
    origin, factor = (number << 32) + np.arange(len(frame)), encode_grouping(frame, largest_fe)
    key = (hashes(factor.labels) >> np.uint64(33)).astype(np.int32)[factor.codes]
    key = np.where(frame[list(largest_fe)].isna().any(axis=1), origin.astype(np.int32), key)  # else they would pile up
    plain = {
        name: np.asarray(column) for name, column in frame.items() if isinstance(column.dtype, pd.CategoricalDtype)
    }
    return frame.reset_index(drop=True).assign(**plain, **{ORIGIN: origin, _KEY: key})


def _shard(
    frame: pd.DataFrame, number: int, request: Request, ids: Collection[str], categories: Mapping[str, pd.Index]
) -> tuple[Shard, Variables]:
    known = {name: pd.Categorical(np.asarray(frame[name]), levels) for name, levels in categories.items()}
    return read_shard(frame.assign(**known) if known else frame, number, request, ids)


@dataclass(frozen=True, eq=False)
class Plan:
    rows: int
    largest_fe: int | None
    """The effect by which rows are shuffled; None when the fixed effects' cells are few enough to gather."""
    categories: dict[str, pd.Index]
    cautions: list[Caution]


def _levels(frame: pd.DataFrame, subset: Subset, split: str) -> pd.Series:
    return subset.levels(split, Columns.of(frame), lambda _: "a row")


class DaskSource:
    def __init__(self, frame: Any) -> None:
        if not hasattr(frame, "columns") or not hasattr(frame, "to_delayed"):
            raise PanelwiseError(f"A Dask collection must be a DataFrame; got a {type(frame).__name__}.")
        self._frame, self._index_name = frame.copy(), frame.index.name
        self.columns = [str(name) for name in frame.columns]
        self.has_shuffle = has_shuffle(frame)
        self._is_renamed = self.columns != list(frame.columns)
        if isinstance(self._index_name, str) and self._index_name not in self.columns:
            self.columns.append(self._index_name)
        if len(set(self.columns)) < len(self.columns):
            raise PanelwiseError("The data have duplicate column names. Rename all but one of each.")

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_frame": None}

    def select(self, names: Sequence[str]) -> Any:
        if self._frame is None:
            Spread(None).tasks()
        frame = self._frame.rename(columns=str) if self._is_renamed else self._frame
        if self._index_name in names and self._index_name not in frame.columns:
            frame = frame.assign(**{self._index_name: frame.index})
        return frame[list(dict.fromkeys(names))]

    def levels(self, subset: Subset, split: str) -> pd.Series:
        """The distinct values of a column within the subset."""
        subset.require_rowwise()
        partitions = Spread.of(self.select([*subset.columns, split]))
        return partitions.reduce(partial(_levels, subset=subset, split=split), pd.concat).drop_duplicates()

    def plan(self, request: Request, largest_fe: int | None = None) -> Plan:
        """One pass over the id columns, which estimates how many levels each effect has."""
        formula, terms = request.formula, request.terms
        require_rowwise(terms)
        if request.subset:
            request.subset.require_rowwise()
        regressors = self.select(formula.columns_in(*terms.expressions))
        categorical = [name for name, dtype in regressors.dtypes.items() if isinstance(dtype, pd.CategoricalDtype)]
        bare = formula.columns_in(*(code for code, expression in terms.expressions.items() if expression.is_column))
        cautions = [
            data_doubt(
                f"Column {name!r} is categorical, as Dask makes a folder's partition columns, so it becomes dummies.",
                f"For a slope, convert it with astype(int). C({name}) says that dummies are meant.",
            )
            for name in categorical
            if name in bare and regressors.dtypes[name].categories.dtype.kind in "iuf"
        ]
        if not formula.fixed_effects and not categorical:
            return Plan(0, None, {}, cautions)
        survey = partial(_survey, effects=formula.fixed_effects, categorical=categorical)
        partitions = Spread.of(self.select([*cell_columns(formula.fixed_effects), *categorical]))
        rows, sketches, categories, examples = partitions.reduce(survey, _merge_surveys)
        for name, kinds in examples.items():
            if len(kinds) > 1:
                raise PanelwiseError(
                    f"Column {name!r} has ids such as {kinds[0]!r} and {kinds[1]!r}, so one id may be there both as a "
                    "value and as the text of it. Give the whole column one type."
                )
        *levels, cells = map(distinct, sketches) if sketches else [1.0]
        few_cells = cells <= min(MAX_CELLS, rows / 8) or (cells <= MAX_CELLS / 5 and max(levels, default=0) <= 200)
        if largest_fe is None and not few_cells:
            largest_fe = int(np.argmax(levels))
        if largest_fe is not None and (others := sum(levels) - levels[largest_fe]) > MAX_OTHER_LEVELS:
            raise TooLargeError(
                f"On Dask, the fixed effects other than the largest may have {MAX_OTHER_LEVELS:,} levels, since the "
                f"driver "
                f"holds a row for each; these have about {others:,.0f}."
            )
        return Plan(rows, largest_fe, dict(zip(categorical, categories, strict=True)), cautions)

    def shards(self, request: Request, plan: Plan, ids: Collection[str]) -> Spread:
        """Each partition's shard and variables."""
        frame = self.select([*request.columns, *sorted(ids)])
        partitions = Spread.of(frame)
        if self.has_shuffle:
            partitions = partitions.map(partial(in_fixed_order, request.columns))
        if plan.largest_fe is not None:
            tag = partial(_tagged, largest_fe=request.formula.fixed_effects[plan.largest_fe])
            tagged = partitions.join(range(len(partitions)), tag).to_dask(tag(make_meta(frame), 0))
            count = max(math.ceil(plan.rows / SHUFFLED_ROWS), min(len(partitions), 4))
            partitions = Spread.of(tagged.shuffle(_KEY, npartitions=count, ignore_index=True))
        build = partial(_shard, request=request, ids=ids, categories=plan.categories)
        return partitions.join(range(len(partitions)), build)


def require_rowwise(terms: Terms) -> None:
    if terms.formula.slopes:
        raise PanelwiseError(f"Varying slopes are not available on a Dask frame. {IN_MEMORY}.")
    for typed in [*terms.formula.shifts, *(one.typed for one in terms.expressions.values() if not one.is_rowwise)]:
        raise PanelwiseError(
            f"On a Dask frame, {typed} is refused: its value may depend on other rows, and would then differ between "
            "partitions. Compute it as a column first."
        )
