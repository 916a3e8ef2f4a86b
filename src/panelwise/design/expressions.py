"""The part of a formula that needs formulaic: expressions, interactions and dummies."""

import ast
import contextlib
import re
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.algos.tokenize import tokenize
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from panelwise.design.formula import ALIAS, Formula
from panelwise.errors import PanelwiseError, listed
from panelwise.runtime.jit import Array

if TYPE_CHECKING:
    from panelwise.design.terms import Terms, Values

_FUNCTIONS = {"sqrt": np.sqrt, "log1p": np.log1p, "asinh": np.arcsinh, "ln": np.log}


@contextlib.contextmanager
def _explained(what: str) -> Iterator[None]:
    """An expression is the user's code, so whatever it raises is bad input."""
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (PanelwiseError, MemoryError):
        raise
    except Exception as error:
        cause = ALIAS.sub("a column", str(error).partition("\n")[0])
        raise PanelwiseError(f"Cannot {what}: {cause}") from error


def parse_terms(formula: Formula) -> tuple[str, tuple[tuple[str, ...], ...], bool, dict[str, str]]:
    """The outcome, each regressor's factors, whether there is a constant, and each factor as typed."""
    code = f"{formula.outcome} ~ {formula.regressors}"
    if re.search(r"(?<![\w.])lag\(", code):
        raise PanelwiseError("lag() would shift rows without regard to units or time. Compute the lag as a column.")
    with _explained(f"read the formula {formula.text!r}"):
        parsed: Any = formulaic.Formula(code)
        typed = {alias: formula.as_typed(alias) for alias in formula.variables}
        for token in tokenize(code):
            if token.kind is token.Kind.PYTHON:
                typed[ast.unparse(ast.parse(token.token.strip(), mode="eval"))] = formula.as_typed(token.token.strip())
    outcomes, products = ([tuple(f.expr for f in term.factors) for term in side] for side in (parsed.lhs, parsed.rhs))
    regressors = tuple(product for product in products if product != ("1",))
    if len(outcomes) != 1 or len(outcomes[0]) != 1:
        raise PanelwiseError("A formula has one outcome. For arithmetic, write it inside I(), as in I(a - b).")
    for expression in (expression for product in (*outcomes, *regressors) for expression in product):
        if expression not in typed or not ALIAS.search(expression):
            raise PanelwiseError(f"The term {expression} names no column. For arithmetic, write I(2 * x).")
    return outcomes[0][0], regressors, len(regressors) < len(products), typed


def _called(expression: str) -> set[str]:
    return {ast.unparse(node.func) for node in ast.walk(ast.parse(expression)) if isinstance(node, ast.Call)}


def is_stateful(expression: str) -> bool:
    return any(hasattr(TRANSFORMS.get(name), "__is_stateful_transform__") for name in _called(expression))


def is_rowwise(expression: str) -> bool:
    """Whether each row's value surely depends on that row alone."""
    safe = {"I", "C", "abs", "exp10", "np.where", "np.clip", "np.round", "np.isin", "Treatment", "Sum", "Helmert"}
    methods = ("astype", "isin", "abs", "clip", "round", "between", "startswith", "endswith")

    def allowed(name: str) -> bool:
        function = getattr(np, name[3:], None) if name.startswith("np.") else (TRANSFORMS | _FUNCTIONS).get(name)
        is_method = "." in name and not name.startswith("np.") and name.rpartition(".")[2] in methods
        elementwise = isinstance(function, np.ufunc) and function.signature is None
        return name in safe or name.startswith("contr.") or is_method or elementwise

    mixes_rows = any(isinstance(node, ast.Subscript | ast.MatMult) for node in ast.walk(ast.parse(expression)))
    return not mixes_rows and all(map(allowed, _called(expression)))


def evaluate(expression: str, typed: str, variables: "Values", spec: Any) -> Array | pd.Categorical:
    columns = {alias: pd.Series(variables[alias], copy=False) for alias in ALIAS.findall(expression)}
    state = {} if spec is None else spec.transform_state
    with _explained(f"evaluate {typed}"):
        result = stateful_eval(expression, TRANSFORMS | _FUNCTIONS | columns, None, state, spec)
        metadata = getattr(result, "__formulaic_metadata__", None)
        value = getattr(result, "__wrapped__", result)
        if isinstance(value, dict):
            value = np.column_stack([column for key, column in value.items() if not str(key).startswith("__")])
        if np.shape(value)[:1] != np.shape(next(iter(columns.values()))):
            raise PanelwiseError(f"{typed} does not give one value per row.")
        if (metadata and metadata.kind.value == "categorical") or value.dtype.kind not in "biuf":
            categories = pd.Categorical(value)
            if categories.isna().any():
                raise PanelwiseError(f"{typed} leaves {categories.isna().sum():,} rows without a category.")
            return categories
        return np.asarray(value, np.float64)


def _frame(variables: "Values") -> pd.DataFrame:
    def tidy(value: Any) -> Any:
        return value.remove_unused_categories() if isinstance(value, pd.Categorical) else value

    return pd.DataFrame({alias: tidy(value) for alias, value in variables.items()}, copy=False)


def learn_spec(terms: "Terms", variables: "Values") -> Any:
    frame = _frame(variables)
    if all(map(is_rowwise, terms.expressions)):  # only the levels matter, and one row of each shows them
        values = [evaluate(expression, terms.typed[expression], variables, None) for expression in terms.expressions]
        first = [np.flatnonzero(~pd.Series(v.codes).duplicated()) for v in values if isinstance(v, pd.Categorical)]
        frame = frame.iloc[np.unique(np.concatenate([[0], *first]))].reset_index(drop=True)
    with _explained(f"build the regressors of {terms.formula.text!r}"):
        matrix: Any = formulaic.model_matrix(
            terms.formula.regressors, frame, context=_FUNCTIONS, na_action="ignore", output="pandas"
        )
    for expression, (_, state) in matrix.model_spec.encoder_state.items():
        if "categories" in state and not is_stateful(expression):
            seen = evaluate(expression, terms.typed[expression], dict(frame.items()), None)
            if stray := set(pd.unique(seen)) - set(state["categories"]):
                raise PanelwiseError(f"{terms.typed[expression]} leaves out levels of the data: {listed(stray)}.")
    return matrix.model_spec


def code_regressors(spec: Any, variables: "Values") -> list[Array]:
    with _explained("build the regressors"):
        matrix = spec.get_model_matrix(_frame(variables), context=_FUNCTIONS)
        return [column.to_numpy(np.float64) for name, column in matrix.items() if name != "Intercept"]
