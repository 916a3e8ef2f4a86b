"""One factor of a term: its value in some rows, and what it learns from the sample to code others the same way."""

import ast
import contextlib
import copy
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from panelwise.cautions import data_doubt, muted, warn
from panelwise.design.categories import Categories, categories
from panelwise.design.expression_code import compiled
from panelwise.design.formula import ALIAS
from panelwise.design.functions import SEES_GAPS, STATEFUL, Namespace, is_arithmetic, is_rowwise
from panelwise.design.operators import kind_of
from panelwise.design.values import looks_like_numbers
from panelwise.errors import PanelwiseError, PanelwiseWarning, TooLargeError
from panelwise.runtime.jit import Array

_MOST_COPIES = 50_000_000
_BY_ROW_ORDER = re.compile(r"\b(shift|diff|pct_change|cum[a-z]+|roll|rolling|ffill|bfill|interpolate)\(")
Variables = Mapping[str, Any]
"""By alias, an array over the same rows."""


class Basis(NamedTuple):
    """Several columns of numbers, such as a spline's."""

    columns: dict[str, Array]
    spans_intercept: bool = False


Value = Array | Basis | Categories


@lru_cache(maxsize=1024)
def _traits(code: str) -> tuple[bool, bool]:
    if ALIAS.fullmatch(code):
        return True, False
    tree = ast.parse(code, mode="eval").body
    return is_rowwise(tree), any(isinstance(node, ast.Attribute) and node.attr in SEES_GAPS for node in ast.walk(tree))


@lru_cache(maxsize=1024)
def _is_arithmetic(code: str) -> bool:
    return is_arithmetic(ast.parse(code, mode="eval").body)


def _holds_floats(column: Any) -> bool:
    return isinstance(column, np.ndarray) and column.dtype == float


@dataclass(frozen=True, eq=False)
class Expression:
    code: str
    typed: str
    name: str
    """In the terms' names. The factors of `i()` are named by their columns."""
    names: Mapping[str, str]
    """The columns as they were typed, by alias."""
    statistics: Mapping[str, Any] = field(default_factory=dict)
    """Those of the sample, such as a mean, by the name that now stands for each in `code`."""
    states: Mapping[int, Any] = field(default_factory=dict)
    """What the stateful transforms learnt."""
    mixes_rows: bool = False

    @property
    def is_column(self) -> bool:
        return self.code in self.names

    @property
    def is_rowwise(self) -> bool:
        return _traits(self.code)[0]

    @property
    def sees_gaps(self) -> bool:
        """Whether it says what a missing value is to become."""
        return _traits(self.code)[1]

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        """An expression is the user's code, so whatever it raises is bad input."""
        try:
            with np.errstate(all="ignore"):
                yield
        except (TooLargeError, MemoryError, PanelwiseWarning):
            raise
        except Exception as error:
            cause = ALIAS.sub(lambda alias: self.names.get(alias[0], "a column"), str(error).partition("\n")[0])
            cause = re.sub(r"\b(categories|indicators|second_factor|_stateful|<lambda>)\(\)", "the function", cause)
            if isinstance(error, NameError):
                cure = f"Write np.{error.name}()" if hasattr(np, error.name or "") else "Compute the term as a column"
                cause = f"there is no function {error.name}(). {cure}"
            raise PanelwiseError(f"Cannot evaluate {self.typed}: {cause.rstrip('.')}.") from error

    def _run(self, code: str, variables: Variables, states: Mapping[int, Any]) -> Any:
        columns = {alias: variables[alias] for alias in self.names}
        if not (_is_arithmetic(code) and all(map(_holds_floats, columns.values()))):
            columns = {alias: pd.Series(column, copy=False) for alias, column in columns.items()}
        with self._explained():
            return eval(compiled(code), {}, Namespace(columns, _states=states, **self.statistics))

    def _as_value(self, result: Any, rows: int) -> Value:
        spans_intercept = getattr(getattr(result, "__formulaic_metadata__", None), "spans_intercept", False)
        names = getattr(getattr(result, "__formulaic_metadata__", None), "column_names", None)
        result = getattr(result, "__wrapped__", result)
        if isinstance(result, dict | pd.DataFrame):
            columns = {str(key): column for key, column in result.items() if not str(key).startswith("__")}
            return Basis({key: np.asarray(column, float) for key, column in columns.items()}, spans_intercept)
        if np.shape(result.codes if isinstance(result, Categories) else result)[:1] != (rows,):
            raise PanelwiseError(f"{self.typed} does not give one value per row.")
        if isinstance(result, Categories):
            return result
        if np.ndim(result) == 2:
            return Basis(dict(zip(map(str, names or range(result.shape[1])), np.asarray(result, float).T, strict=True)))
        if (dtype := getattr(result, "dtype", None)) is not None and dtype.kind in "biuf":
            return (
                result.to_numpy(float, na_value=np.nan) if isinstance(result, pd.Series) else np.asarray(result, float)
            )
        column = pd.Series(result, name=self.typed)
        if kind_of(column) == "number" and not isinstance(column.dtype, pd.CategoricalDtype):
            return column.to_numpy(float, na_value=np.nan)
        if kind_of(column) == "text" and looks_like_numbers(column.dropna()) and not self.is_column:
            fact = f"{self.typed} gives text that looks like numbers, so it becomes dummies."
            warn(data_doubt(fact, "C() says that this is meant."))
        if column.dtype.kind in "mM":
            fact = f"{self.typed} gives dates or durations, so it becomes dummies."
            warn(data_doubt(fact, "For a number, add .dt.days or .dt.year."))
        with self._explained():
            return categories(column)

    def evaluate(self, variables: Variables) -> Value:
        if self.is_column and _holds_floats(variables[self.code]):
            return variables[self.code]
        rows = len(variables[next(iter(self.names))])
        return self._as_value(self._run(self.code, variables, copy.deepcopy(self.states)), rows)

    def gaps(self, variables: Variables) -> Array:
        """For an expression that sees missing values: the rows in which it is still missing."""
        was_missing = np.any([pd.isna(variables[alias]) for alias in self.names], axis=0)
        tree = ast.parse(self.code, mode="eval").body
        while isinstance(tree, ast.Call) and ast.unparse(tree.func) in ("C", "_i", "_i2", *STATEFUL):
            tree = tree.args[0]
        return was_missing & np.asarray(pd.isna(self._run(ast.unparse(tree), variables, {})))

    def _with_statistics(self, variables: Variables, rows: int) -> "Expression":
        """Each largest part that sums the rows up becomes a constant."""
        statistics: dict[str, Any] = {}

        def frozen(node: ast.AST) -> ast.AST:
            if is_rowwise(node) or isinstance(node, ast.Lambda):
                return node
            code = ast.unparse(node)
            if isinstance(node, ast.Call | ast.Attribute | ast.Subscript) and not re.search(
                rf"\b({'|'.join(STATEFUL)})\(", code
            ):
                value = self._run(code, variables, {})
                is_short = isinstance(value, np.ndarray | pd.Series) and value.shape[:1] != (rows,)
                is_scalar = isinstance(value, Real | np.generic | tuple | pd.Timestamp | str)
                if is_short or (is_scalar and not isinstance(value, Categories)):
                    statistics[name := f"_statistic{len(statistics)}"] = value
                    return ast.Name(name, ast.Load())
            return _Children(frozen).generic_visit(node)

        code = ast.unparse(frozen(ast.parse(self.code, mode="eval").body))
        return replace(self, code=code, statistics=statistics)

    def _agrees_on_parts(self, variables: Variables, whole: Value, rows: int) -> bool:
        """Whether a few parts of the rows, by themselves, get the values that they have in the whole."""
        shuffled = np.random.default_rng(0).permutation(np.unique(np.linspace(0, rows - 1, 200).astype(int)))
        for part in (shuffled[:1], shuffled[1:4], shuffled[::2]):
            try:
                with muted():
                    own = self.evaluate(take_rows(variables, self.names, part)) if len(part) else whole
            except PanelwiseError:
                return False
            if len(part) and not _are_close(_comparable(own), _comparable(whole)[part]):
                return False
        return True

    def learn(self, variables: Variables, copies: Array | None) -> tuple["Expression", Value]:
        """The expression with the sample's statistics, each row counted `copies` times; and its value there."""
        if self.is_rowwise:
            return self, self.evaluate(variables)
        rows, repeated = len(variables[next(iter(self.names))]), variables
        if copies is not None:
            if copies.sum() > _MOST_COPIES:
                raise TooLargeError(
                    f"{self.typed} counts each copy of a row, for at most {_MOST_COPIES:,}. Compute it as a column."
                )
            repeated = take_rows(variables, self.names, np.repeat(np.arange(rows), copies.astype(int)))
        total, states = rows if copies is None else int(copies.sum()), dict[int, Any]()
        learnt = self._with_statistics(repeated, total)
        whole = learnt._as_value(learnt._run(learnt.code, repeated, states), total)
        learnt = replace(learnt, states=states)
        learnt = replace(learnt, mixes_rows=not learnt._agrees_on_parts(repeated, whole, total))
        if learnt.mixes_rows and _BY_ROW_ORDER.search(self.code):
            fact = f"{self.typed} goes by the order of the rows used, and not by the calendar."
            warn(data_doubt(fact, "For lags, write l(x, 1)."))
        if copies is None:
            return learnt, whole
        first_copy = np.cumsum(copies.astype(int)) - copies.astype(int)
        if not _are_close(_comparable(whole)[np.repeat(first_copy, copies.astype(int))], _comparable(whole)):
            raise PanelwiseError(f"{self.typed} differs between the copies of a row. Compute it as a column.")
        return learnt, in_rows(whole, first_copy)


class _Children(ast.NodeTransformer):
    def __init__(self, function: Callable[[ast.AST], ast.AST]) -> None:
        self._function = function

    def visit(self, node: ast.AST) -> ast.AST:
        return self._function(node)


def take_rows(variables: Variables, aliases: Iterable[str], rows: Array) -> dict[str, Any]:
    return {alias: variables[alias][rows] for alias in aliases}


def in_rows(value: Value, rows: Array) -> Value:
    if isinstance(value, Basis):
        return value._replace(columns=take_rows(value.columns, value.columns, rows))
    return value._replace(codes=value.codes[rows]) if isinstance(value, Categories) else value[rows]


def _comparable(value: Value) -> Array:
    if isinstance(value, Categories):
        return value.levels.labels.to_numpy(object)[value.codes]
    return np.column_stack(list(value.columns.values())) if isinstance(value, Basis) else value


def _are_close(one: Array, other: Array) -> bool:
    if one.shape != other.shape or object in (one.dtype, other.dtype):
        return np.array_equal(one, other)
    return np.allclose(one, other, rtol=1e-9, atol=1e-9 * np.nanmax(np.abs(other), initial=0), equal_nan=True)
