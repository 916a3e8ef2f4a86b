"""The names that an expression may use, and which of them work on each row by itself."""

import ast
from functools import partial
from typing import Any

import numpy as np

from panelwise.design import operators
from panelwise.design.categories import Treatment, categories, indicators, second_factor
from panelwise.design.formula import ALIAS
from panelwise.errors import TooLargeError

MAX_COLUMNS = 5_000
MAX_CELLS = 1_000_000_000
STATEFUL = ("bs", "cc", "cr", "cs", "poly", "center", "scale", "standardize")
"""formulaic's transforms that learn from the rows, and keep what they learnt."""
_UFUNCS = {
    name: getattr(np, name)
    for name in ("log", "log10", "log2", "log1p", "exp", "exp2", "sqrt", "floor", "ceil", "sign")
}
_UFUNCS |= {"ln": np.log, "asinh": np.arcsinh}
_ROWWISE = {
    "I",
    "C",
    "c",
    "abs",
    "round",
    "range",
    "list",
    "exp10",
    "hashed",
    "Treatment",
    "Sum",
    "Helmert",
    "Diff",
    "Poly",
    "_i",
    "_i2",
}
_ROWWISE |= {f"np.{name}" for name in ("where", "clip", "round", "select", "nan_to_num", "datetime64")}
_ROWWISE_METHODS = {
    "abs",
    "clip",
    "round",
    "between",
    "where",
    "mask",
    "fillna",
    "isna",
    "notna",
    "isnull",
    "notnull",
    "astype",
    "pow",
}
_LOOKUPS = {"isin", "map", "replace"}
_MIXING_ACCESSORS = {"cat", "get_dummies", "freq", "codes"}
SEES_GAPS = {"fillna", "isna", "notna", "isnull", "notnull", "isnan", "nan_to_num", "fmax", "fmin", "combine_first"}


def _hashed(data: Any, levels: int, contrasts: Any = None, spans_intercept: bool = False) -> Any:
    from formulaic.transforms import hashed

    bins = hashed(data, levels).__wrapped__
    return categories(bins, contrasts, levels=range(levels), spans_intercept=spans_intercept)


def _stateful(name: str, data: Any, *arguments: Any, **options: Any) -> Any:
    from formulaic.transforms import TRANSFORMS

    sizes = [value for value in (*arguments[:1], options.get("df"), options.get("degree")) if isinstance(value, int)]
    width = max([1, *sizes, len(options.get("knots") if options.get("knots") is not None else ())])  # type: ignore[arg-type]
    if width > MAX_COLUMNS or width * len(data) > MAX_CELLS:
        raise TooLargeError(
            f"{name}() would have {width:,} columns of {len(data):,} rows; the limits are {MAX_COLUMNS:,} columns and "
            f"{MAX_CELLS:,} cells."
        )
    return TRANSFORMS[name](data, *arguments, **options)


class Namespace(dict[str, Any]):
    """formulaic is slow to import, so its names are fetched when one is used."""

    def __missing__(self, name: str) -> Any:
        if name in ("contr", "Sum", "Helmert", "Diff", "Poly"):
            from formulaic.transforms import TRANSFORMS

            return TRANSFORMS[name]
        return FUNCTIONS[name]


FUNCTIONS: dict[str, Any] = {
    "np": np,
    "I": lambda value: value,
    "C": categories,
    "c": lambda *values: [one for value in values for one in (value if isinstance(value, range | list) else [value])],
    "exp10": lambda x: 10.0**x,
    "hashed": _hashed,
    "Treatment": Treatment,
    "_i": indicators,
    "_i2": second_factor,
    "_operators": operators,
    **_UFUNCS,
    **{name: partial(_stateful, name) for name in STATEFUL},
}


def ufunc_named(name: str) -> np.ufunc | None:
    function = getattr(np, name[3:], None) if name.startswith("np.") else _UFUNCS.get(name)
    return function if isinstance(function, np.ufunc) and function.signature is None else None


def names_a_column(node: ast.AST) -> bool:
    return any(isinstance(part, ast.Name) and ALIAS.fullmatch(part.id) for part in ast.walk(node))


def _is_accessor(node: ast.AST) -> bool:
    return isinstance(node, ast.Attribute) and node.attr in ("dt", "str")


def _is_rowwise_call(node: ast.Call) -> bool:
    name = ast.unparse(node.func)
    arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
    if not all(map(is_rowwise, arguments)):
        return False
    if name == "np.isin":
        return not any(map(names_a_column, arguments[1:]))
    if name in _ROWWISE or ufunc_named(name):
        return True
    if not isinstance(node.func, ast.Attribute) or not is_rowwise(node.func.value):
        return False
    method = node.func.attr
    if _is_accessor(node.func.value):
        return method not in _MIXING_ACCESSORS
    if method in _LOOKUPS:
        return not any(map(names_a_column, arguments))
    return method in _ROWWISE_METHODS and not {"limit", "method"} & {keyword.arg for keyword in node.keywords}


def is_rowwise(node: ast.AST) -> bool:
    """Whether each row's value surely depends on that row alone."""
    if not names_a_column(node):
        return True
    match node:
        case ast.Call():
            return _is_rowwise_call(node)
        case ast.Attribute(value=value, attr=name):
            is_plain = name in ("dt", "str", "values") or (_is_accessor(value) and name not in _MIXING_ACCESSORS)
            return is_plain and is_rowwise(value)
        case ast.Subscript(value=value, slice=index):
            return _is_accessor(value) and is_rowwise(value) and not names_a_column(index)
        case ast.Compare(ops=signs, comparators=sides) if any(isinstance(sign, ast.In | ast.NotIn) for sign in signs):
            return not any(map(names_a_column, sides)) and is_rowwise(node.left)
        case ast.BinOp(op=ast.MatMult()):
            return False
        case ast.Name() | ast.BinOp() | ast.UnaryOp() | ast.BoolOp() | ast.Compare() | ast.List() | ast.Tuple():
            return all(map(is_rowwise, ast.iter_child_nodes(node)))
    return False


def is_arithmetic(node: ast.AST) -> bool:
    """Whether it means the same for plain arrays of floats as for pandas' series, which cost far more to make."""
    match node:
        case ast.BinOp(op=ast.Add() | ast.Sub() | ast.Mult() | ast.Div() | ast.Pow()):
            return is_arithmetic(node.left) and is_arithmetic(node.right)
        case ast.Call(keywords=[]):
            is_plain = (name := ast.unparse(node.func)) == "I" or ufunc_named(name) is not None
            return is_plain and all(map(is_arithmetic, node.args))
    return isinstance(node, ast.Name | ast.Constant)
